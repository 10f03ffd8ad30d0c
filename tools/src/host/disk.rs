//! One path: a SCSI disk, and the questions that are put to it through `SG_IO`.
//!
//! The vendor-specific command goes only to a disk that has just named its vendor and LUN.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, io, ptr};

use spillway_nvme::direct::{Record, RecordError, SCSI_OPCODE, VENDOR};
use spillway_nvme::wire::text;

const TIMEOUT_MS: u32 = 10_000;

/// `sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct SgIo {
    interface_id: i32,
    dxfer_direction: i32,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: u32,
    dxferp: *mut u8,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: u32,
    flags: u32,
    pack_id: i32,
    usr_ptr: *mut u8,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: u32,
    duration: u32,
    info: u32,
}

/// While it is open, its number can pass to no other disk.
pub struct Disk {
    /// As `MAJOR:MINOR`.
    pub number: String,
    path: PathBuf,
    file: File,
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display().to_string().escape_debug())
    }
}

impl Disk {
    pub fn open(path: &Path) -> Result<Self, String> {
        let refusal = || format!("{path:?} is not a whole SCSI disk; name the iSCSI paths, such as /dev/sda");
        let unopened =
            |cause| format!("cannot open {path:?}: {cause}; log in to the target, and run as root");
        if !fs::metadata(path).map_err(unopened)?.file_type().is_block_device() {
            return Err(refusal());
        }
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).map_err(unopened)?;
        let device = file.metadata().map_err(unopened)?.rdev();
        let number = format!("{}:{}", libc::major(device), libc::minor(device));
        let disk = Self { number, path: path.to_owned(), file };
        disk.attribute("device/scsi_level").ok_or_else(refusal).map(|_| disk)
    }

    pub fn with_number(number: &str) -> Result<Self, String> {
        let folder = fs::read_link(format!("/sys/dev/block/{number}")).ok();
        let name = folder.as_deref().and_then(Path::file_name);
        let disk = name.map(|name| Self::open(&Path::new("/dev").join(name))).transpose()?;
        disk.filter(|disk| disk.number == number)
            .ok_or_else(|| format!("disk {number} is gone; log in and attach again"))
    }

    fn attribute(&self, name: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/sys/dev/block/{}/{name}", self.number)).ok()?;
        Some(text.trim().to_owned())
    }

    /// In units of 512 bytes.
    pub fn sectors(&self) -> u64 {
        self.attribute("size").and_then(|size| size.parse().ok()).unwrap_or(0)
    }

    /// The names of the mapped devices that are built on it.
    pub fn holders(&self) -> Vec<String> {
        let holders = fs::read_dir(format!("/sys/dev/block/{}/holders", self.number)).into_iter().flatten();
        let name = |holder: fs::DirEntry| fs::read_to_string(holder.path().join("dm/name")).ok();
        holders.flatten().filter_map(name).map(|name| name.trim().to_owned()).collect()
    }

    /// A command to a disk whose session is down would wait for it to return.
    pub fn check_session(&self) -> Result<(), String> {
        match self.attribute("device/state").as_deref() {
            Some("running") => Ok(()),
            state => Err(format!("{self} is {}", state.unwrap_or("gone"))),
        }
    }

    /// Fails unless it is one of our LUNs.
    pub fn serial_number(&self) -> Result<String, String> {
        let inquire = |flags, page| {
            let mut data = vec![0; 96];
            let count = self.ask(&[0x12, flags, page, 0, data.len() as u8, 0], &mut data)?;
            data.truncate(count);
            Ok::<_, String>(data)
        };
        let standard = inquire(0, 0)?;
        let vendor = standard.get(8..16).and_then(text).unwrap_or_default();
        if vendor != VENDOR {
            return Err(format!(
                "{self} is a disk of the vendor {vendor:?}, not a {VENDOR} LUN; use multipathd for it"
            ));
        }
        let page = inquire(1, 0x80)?;
        let is_ours =
            |serial: &&str| serial.len() == 32 && serial.bytes().all(|byte| byte.is_ascii_hexdigit());
        let serial = page.get(4..).and_then(text).filter(is_ours);
        serial.map(String::from).ok_or_else(|| format!("{self} has no serial number of a {VENDOR} LUN"))
    }

    /// `lun` is what [`Self::serial_number`] has just said.
    pub fn record(&self, lun: &str) -> Result<Record, RecordError> {
        let record = Record::fetch(|offset, page| {
            let length = (page.len() as u32).to_be_bytes();
            let cdb = [&[SCSI_OPCODE, 0][..], &offset.to_be_bytes(), &length, &[0, 0]].concat();
            self.ask(&cdb, page).map_err(RecordError::Unreadable)
        })?;
        let is_of_lun = u128::from_str_radix(lun, 16) == Ok(u128::from_be_bytes(record.lun));
        is_of_lun.then_some(record).ok_or(RecordError::OtherLun)
    }

    /// Runs a command that returns data, and says how much.
    fn ask(&self, cdb: &[u8], data: &mut [u8]) -> Result<usize, String> {
        const SG_IO: libc::Ioctl = 0x2285;
        const FROM_DEVICE: i32 = -3;
        self.check_session()?;
        let mut sense = [0; 32];
        let mut request = SgIo {
            interface_id: b'S'.into(),
            dxfer_direction: FROM_DEVICE,
            cmd_len: cdb.len() as u8,
            mx_sb_len: sense.len() as u8,
            iovec_count: 0,
            dxfer_len: data.len() as u32,
            dxferp: data.as_mut_ptr(),
            cmdp: cdb.as_ptr(),
            sbp: sense.as_mut_ptr(),
            timeout: TIMEOUT_MS,
            flags: 0,
            pack_id: 0,
            usr_ptr: ptr::null_mut(),
            status: 0,
            masked_status: 0,
            msg_status: 0,
            sb_len_wr: 0,
            host_status: 0,
            driver_status: 0,
            resid: 0,
            duration: 0,
            info: 0,
        };
        // SAFETY: each pointer leads to as many bytes as its length says, and outlives the call.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), SG_IO, &raw mut request) } < 0 {
            return Err(format!("cannot send a command to {self}: {}", io::Error::last_os_error()));
        }
        let [key, code, qualifier] = if sense[0] & 0x7e == 0x72 {
            [sense[1], sense[2], sense[3]]
        } else {
            [sense[2], sense[12], sense[13]]
        };
        match (request.host_status, request.status) {
            (0, 0) => Ok(data.len().saturating_sub(request.resid as usize)),
            (0, status) => Err(format!(
                "{self} refused command {:#04x} with status {status:#04x} and sense {key:02x}/{code:02x}/{qualifier:02x}",
                cdb[0]
            )),
            (status, _) => Err(format!("{self} did not answer; its transport's status is {status}")),
        }
    }
}
