//! The machine's NVMe controllers as the kernel shows them, and handing one to VFIO and back.
//!
//! Every error is a sentence that ends with its remedy.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::vfio::is_group_busy;

const BUS: &str = "/sys/bus/pci";
const NVME_CLASS: &str = "0x010802";
const VFIO_DRIVER: &str = "vfio-pci";
const KERNEL_DRIVER: &str = "nvme";

/// A PCI function that is an NVMe controller.
#[derive(Clone, Debug)]
pub struct Function {
    pub address: String,
    pub driver: Option<String>,
    pub iommu_group: Option<u32>,
    pub numa_node: Option<u32>,
    /// Known while the kernel's driver has it. Otherwise the PCI vendor and device numbers.
    pub model: String,
    /// The kernel's block devices for its namespaces, such as `nvme0n1`.
    pub disks: Vec<String>,
    /// The kernel's name for the controller, such as `nvme0`.
    controller: Option<String>,
    folder: PathBuf,
}

fn names_in(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

fn link_name(path: PathBuf) -> Option<String> {
    Some(fs::read_link(path).ok()?.file_name()?.to_str()?.to_owned())
}

/// A process that has open a path that `is_wanted`.
pub(super) fn opener(is_wanted: impl Fn(&str) -> bool) -> Option<u32> {
    names_in("/proc").iter().filter_map(|name| name.parse().ok()).find(|pid: &u32| {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let mut paths = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
        *pid != std::process::id() && paths.any(|path| path.to_str().is_some_and(&is_wanted))
    })
}

/// `nvme0n1` for itself, and for `nvme0c2n1`, which is one path to it.
fn disk_name(entry: &str) -> Option<String> {
    let (subsystem, namespace) = entry.strip_prefix("nvme")?.split_once('n')?;
    Some(format!("nvme{}n{namespace}", subsystem.split('c').next()?))
}

/// Every NVMe controller on PCI, in order of address.
pub fn list() -> Vec<Function> {
    names_in(Path::new(BUS).join("devices"))
        .iter()
        .filter_map(|address| Function::find(address).ok())
        .collect()
}

impl Function {
    pub fn find(address: &str) -> Result<Self, String> {
        Self::at(Path::new(BUS).join("devices").join(address), address)
    }

    fn at(folder: PathBuf, address: &str) -> Result<Self, String> {
        if read(folder.join("class")).as_deref() != Some(NVME_CLASS) {
            return Err(
                "there is no NVMe controller at this address; `spillway device list` shows them".into()
            );
        }
        let controller = names_in(folder.join("nvme")).pop();
        let kernel_folder = controller.as_ref().map(|name| folder.join("nvme").join(name));
        let number = |name| read(folder.join(name)).unwrap_or_default().replace("0x", "");
        Ok(Self {
            address: address.into(),
            driver: link_name(folder.join("driver")),
            iommu_group: link_name(folder.join("iommu_group")).and_then(|name| name.parse().ok()),
            numa_node: number("numa_node").parse().ok(),
            model: (kernel_folder.as_ref().and_then(|folder| read(folder.join("model"))))
                .unwrap_or_else(|| format!("{}:{}", number("vendor"), number("device"))),
            disks: kernel_folder.iter().flat_map(names_in).filter_map(|entry| disk_name(&entry)).collect(),
            controller,
            folder,
        })
    }

    fn has_driver(&self, name: &str) -> bool {
        self.driver.as_deref() == Some(name)
    }

    fn group(&self) -> Result<u32, String> {
        self.iommu_group.ok_or_else(|| {
            "no IOMMU covers it; turn on VT-d or AMD-Vi in the firmware and boot with `intel_iommu=on`, or use the \
             drive through its `path`"
                .into()
        })
    }

    /// Its IOMMU group, if VFIO has it.
    pub(super) fn vfio_group(&self) -> Result<u32, String> {
        let group = self.group()?;
        if self.has_driver(VFIO_DRIVER) {
            return Ok(group);
        }
        let driver = self.driver.as_deref().unwrap_or("none");
        Err(format!("its driver is {driver}, not {VFIO_DRIVER}; run `spillway device bind {}`", self.address))
    }

    /// Keeps its disks from being mounted or claimed for as long as the files stay open, or says who uses it.
    fn claim(&self) -> Result<Vec<File>, String> {
        if let Some(group) =
            self.iommu_group.filter(|&group| self.has_driver(VFIO_DRIVER) && is_group_busy(group))
        {
            let user = opener(|path| path == format!("/dev/vfio/{group}"));
            let user = user.map_or("another process".into(), |pid| format!("process {pid}"));
            return Err(format!("it is in use by {user}; stop that first"));
        }
        let claim = |disk: &String| {
            let opened =
                OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(format!("/dev/{disk}"));
            opened.map_err(|error| match error.kind() {
                io::ErrorKind::ResourceBusy => {
                    format!("/dev/{disk} is in use by a mount, swap, a RAID or LVM set or a process; release it first")
                }
                _ => format!("cannot tell whether /dev/{disk} is in use: {error}; run this as root"),
            })
        };
        let claims = self.disks.iter().map(claim).collect::<Result<_, _>>()?;
        if let Some(pid) = self.controller.as_ref().and_then(|_| opener(|path| self.has_node(path))) {
            return Err(format!("it is in use by process {pid}; stop that first"));
        }
        let is_on_it = |name: &String| {
            read(format!("/sys/block/{name}/loop/backing_file")).is_some_and(|path| self.has_node(&path))
        };
        match names_in("/sys/block").into_iter().find(is_on_it) {
            Some(name) => Err(format!("it is in use by /dev/{name}; detach that first")),
            None => Ok(claims),
        }
    }

    /// Whether the path is the controller, one of its namespaces or a partition.
    fn has_node(&self, path: &str) -> bool {
        let Some(name) = path.strip_prefix("/dev/") else { return false };
        let disk = name.split('p').next().unwrap_or(name).replace("ng", "nvme");
        self.controller.as_deref() == Some(name) || self.disks.contains(&disk)
    }

    /// Hands it to VFIO, unless it is in use.
    pub fn bind(&self) -> Result<Self, String> {
        self.group()?;
        self.hand_to(VFIO_DRIVER, VFIO_DRIVER)
    }

    /// Hands it back to the kernel's driver, unless it is in use.
    pub fn unbind(&self) -> Result<Self, String> {
        self.hand_to(KERNEL_DRIVER, "\n")
    }

    fn hand_to(&self, driver: &str, driver_override: &str) -> Result<Self, String> {
        if self.has_driver(driver) {
            return Ok(self.clone());
        }
        if let Some(other) =
            self.driver.as_deref().filter(|other| ![KERNEL_DRIVER, VFIO_DRIVER].contains(other))
        {
            return Err(format!("the driver {other} has it, and may be using it; unbind it from that first"));
        }
        let _claims = self.claim()?;
        let driver_folder = Path::new(BUS).join("drivers").join(driver);
        if !driver_folder.exists() {
            // The folder tells whether this worked.
            let _ = Command::new("modprobe").arg(driver).stderr(Stdio::null()).status();
        }
        if !driver_folder.exists() {
            return Err(format!("the driver {driver} is not loaded; run `modprobe {driver}` as root"));
        }
        let write = |path: PathBuf, text: &str| {
            fs::write(&path, text)
                .map_err(|error| format!("cannot write {path:?}: {error}; run this as root"))
        };
        write(self.folder.join("driver_override"), driver_override)?;
        if self.driver.is_some() {
            write(self.folder.join("driver/unbind"), &self.address)?;
        }
        write(Path::new(BUS).join("drivers_probe"), &self.address)?;
        let now = Self::find(&self.address)?;
        if now.has_driver(driver) {
            return Ok(now);
        }
        Err(format!("the driver {driver} did not take it; see the kernel's log"))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_missing_controller_or_iommu_and_a_wrong_driver_each_get_their_remedy() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        let find = || Function::at(folder.path().into(), "0000:5e:00.0");
        assert!(find().unwrap_err().contains("spillway device list"));
        fs::write(path("class"), "0x010802\n").unwrap();
        assert!(find().unwrap().vfio_group().unwrap_err().contains("intel_iommu=on"));
        symlink("../iommu_groups/7", path("iommu_group")).unwrap();
        symlink("../drivers/nvme", path("driver")).unwrap();
        assert!(find().unwrap().vfio_group().unwrap_err().contains("spillway device bind 0000:5e:00.0"));

        fs::create_dir_all(path("nvme/nvme2/nvme1c2n1")).unwrap();
        fs::create_dir_all(path("nvme/nvme2/ng2n1")).unwrap();
        let function = find().unwrap();
        assert_eq!(function.disks, ["nvme1n1"]);
        for (name, is_its) in
            [("nvme2", true), ("nvme1n1p3", true), ("ng1n1", true), ("nvme1n10", false), ("nvme1", false)]
        {
            assert_eq!(function.has_node(&format!("/dev/{name}")), is_its, "{name}");
        }
    }
}
