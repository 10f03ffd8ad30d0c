//! A real controller, through the kernel's VFIO.
//!
//! The kernel lets one process open an IOMMU group. When that process dies, it stops the controller's DMA
//! and resets it before the group can be opened again: that is the device's lock.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::ptr::{NonNull, null_mut};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Instant;

use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use vfio_bindings::bindings::vfio::{
    VFIO_BASE, VFIO_DMA_MAP_FLAG_READ, VFIO_DMA_MAP_FLAG_WRITE, VFIO_GROUP_FLAGS_VIABLE,
    VFIO_PCI_BAR0_REGION_INDEX, VFIO_PCI_CONFIG_REGION_INDEX, VFIO_TYPE, VFIO_TYPE1v2_IOMMU,
    vfio_group_status, vfio_iommu_type1_dma_map, vfio_iommu_type1_dma_unmap, vfio_region_info,
};

use super::Hardware;
use super::dma::{Iommu, Space};
use super::ring::barrier;
use crate::device::OpenError;
use crate::device::open::{LOCK_RETRY, LOCK_WAIT};
use crate::wire::register;

/// The requests of `linux/vfio.h`, counted from `VFIO_BASE`.
#[derive(Clone, Copy)]
enum Request {
    SetIommu = 2,
    GroupGetStatus = 3,
    GroupSetContainer = 4,
    GroupGetDeviceFd = 6,
    DeviceGetRegionInfo = 8,
    IommuMapDma = 13,
    IommuUnmapDma = 14,
}

/// The command register in PCI configuration space, and its bits.
const PCI_COMMAND: u64 = 4;
const PCI_MEMORY: u16 = 1 << 1;
const PCI_BUS_MASTER: u16 = 1 << 2;
const PCI_NO_INTERRUPT: u16 = 1 << 10;
/// The registers, and the doorbells of every queue unless they lie far apart.
const REGISTERS_MAX_BYTES: u64 = 2 * register::DOORBELLS as u64;
const RAISE_LIMIT: &str = "lift the locked-memory limit (`ulimit -l unlimited`, or LimitMEMLOCK=infinity)";

/// # Safety
/// `argument` must be what the request takes.
unsafe fn ioctl<T>(file: &File, request: Request, argument: *const T) -> io::Result<i32> {
    let number = u32::from(VFIO_TYPE) << 8 | (VFIO_BASE + request as u32);
    // SAFETY: the caller answers for the argument.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), number as libc::Ioctl, argument) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

struct Container(File);

impl Iommu for Container {
    fn map(&self, memory: Range<usize>, bus_address: u64) -> io::Result<()> {
        let map = vfio_iommu_type1_dma_map {
            argsz: size_of::<vfio_iommu_type1_dma_map>() as u32,
            flags: VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE,
            vaddr: memory.start as u64,
            iova: bus_address,
            size: memory.len() as u64,
        };
        // SAFETY: the request takes this structure. The controller touches only what a command names.
        unsafe { ioctl(&self.0, Request::IommuMapDma, &raw const map) }.map(drop).map_err(|error| {
            io::Error::other(format!("memory cannot be pinned for DMA: {error}; free some, or {RAISE_LIMIT}"))
        })
    }

    fn unmap(&self, bus: Range<u64>) {
        let argsz = size_of::<vfio_iommu_type1_dma_unmap>() as u32;
        let mut unmap = vfio_iommu_type1_dma_unmap {
            argsz,
            iova: bus.start,
            size: bus.end - bus.start,
            ..Default::default()
        };
        // SAFETY: the request takes this structure. It fails only if the group, and so every mapping, is gone.
        let _ = unsafe { ioctl(&self.0, Request::IommuUnmapDma, &raw mut unmap) };
    }
}

/// The controllers of one IOMMU group share it.
struct Group {
    file: File,
    space: Arc<Space>,
}

fn open_node(path: &str) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).open(path)
}

/// Whether a process has the group open.
pub fn is_group_busy(number: u32) -> bool {
    open_node(&format!("/dev/vfio/{number}")).is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
}

fn failed(name: &str, action: &str) -> impl Fn(io::Error) -> OpenError {
    move |cause| {
        let remedy = match Errno::from_io_error(&cause) {
            Some(Errno::ACCESS) => "let this user read and write it, or run as root",
            Some(Errno::PERM) => "turn on interrupt remapping in the firmware, and see the kernel's log",
            _ => "run `modprobe -a vfio-pci vfio_iommu_type1`, and see the kernel's log",
        };
        OpenError::Nvme { name: name.into(), problem: format!("cannot {action}: {cause}; {remedy}") }
    }
}

impl Group {
    fn open(name: &str, number: u32) -> Result<Self, OpenError> {
        // A dead owner's memory is unpinned and its controller reset first, which takes longer than for a file.
        let (path, deadline) = (format!("/dev/vfio/{number}"), Instant::now() + 2 * LOCK_WAIT);
        let file = loop {
            match open_node(&path) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < deadline => {
                    std::thread::sleep(LOCK_RETRY);
                }
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    return Err(OpenError::InUse {
                        path: name.into(),
                        holder: super::sysfs::opener(|open| open == path),
                    });
                }
                other => break other.map_err(failed(name, &format!("open {path}")))?,
            }
        };
        let mut status = vfio_group_status { argsz: size_of::<vfio_group_status>() as u32, flags: 0 };
        // SAFETY: the request takes this structure.
        unsafe { ioctl(&file, Request::GroupGetStatus, &raw mut status) }
            .map_err(failed(name, "query its IOMMU group"))?;
        if status.flags & VFIO_GROUP_FLAGS_VIABLE == 0 {
            let problem = format!(
                "it shares IOMMU group {number} with a device that a kernel driver has; hand all of \
                 /sys/kernel/iommu_groups/{number}/devices to vfio-pci, or move the drive to another slot"
            );
            return Err(OpenError::Nvme { name: name.into(), problem });
        }
        let container = open_node("/dev/vfio/vfio").map_err(failed(name, "open /dev/vfio/vfio"))?;
        // SAFETY: the first request takes the address of a descriptor, and the second a number.
        unsafe {
            ioctl(&file, Request::GroupSetContainer, &container.as_raw_fd()).and_then(|_| {
                ioctl(
                    &container,
                    Request::SetIommu,
                    std::ptr::without_provenance::<u8>(VFIO_TYPE1v2_IOMMU as usize),
                )
            })
        }
        .map_err(failed(name, "set up its IOMMU"))?;
        Ok(Self { file, space: Space::new(Container(container)) })
    }
}

pub struct Vfio {
    registers: NonNull<u32>,
    register_bytes: usize,
    device: File,
    configuration_offset: u64,
    /// Counts as a use of the controller's address.
    _claim: Arc<()>,
    group: Arc<Group>,
}

// SAFETY: registers are accessed one whole word at a time, which any thread may do.
unsafe impl Send for Vfio {}
// SAFETY: as above.
unsafe impl Sync for Vfio {}

/// Memory is pinned as it comes into use, so a limit that is high enough now would fail commands later.
fn check_locked_memory_limit() -> Result<(), String> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Memlock);
    // Anyone may raise the limit this far.
    let _ = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
    let is_exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    match maximum.filter(|_| !is_exempt) {
        Some(bytes) => {
            Err(format!("DMA pins memory, and this process may lock only {} KiB; {RAISE_LIMIT}", bytes >> 10))
        }
        None => Ok(()),
    }
}

pub fn open(name: &str, address: &str, group_number: u32) -> Result<Vfio, OpenError> {
    type Open = (BTreeMap<u32, Weak<Group>>, BTreeMap<String, Weak<()>>);
    static OPEN: Mutex<Open> = Mutex::new((BTreeMap::new(), BTreeMap::new()));
    let (groups, claims) = &mut *OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    if claims.get(address).is_some_and(|claim| claim.strong_count() > 0) {
        return Err(OpenError::InUse { path: name.into(), holder: Some(std::process::id()) });
    }
    let group = match groups.get(&group_number).and_then(Weak::upgrade) {
        Some(group) => group,
        None => Arc::new(Group::open(name, group_number)?),
    };
    check_locked_memory_limit().map_err(|problem| OpenError::Nvme { name: name.into(), problem })?;
    let claim = Arc::new(());
    groups.insert(group_number, Arc::downgrade(&group));
    claims.insert(address.into(), Arc::downgrade(&claim));
    Vfio::new(address, group, claim).map_err(failed(name, "map its registers"))
}

impl Vfio {
    fn new(address: &str, group: Arc<Group>, claim: Arc<()>) -> io::Result<Self> {
        let address = CString::new(address)?;
        // SAFETY: the request takes a string, and gives a new descriptor.
        let device =
            unsafe { File::from_raw_fd(ioctl(&group.file, Request::GroupGetDeviceFd, address.as_ptr())?) };
        let region = |index| {
            let mut region =
                vfio_region_info { argsz: size_of::<vfio_region_info>() as u32, index, ..Default::default() };
            // SAFETY: the request takes this structure.
            unsafe { ioctl(&device, Request::DeviceGetRegionInfo, &raw mut region) }.map(|_| region)
        };
        let (bar, configuration) =
            (region(VFIO_PCI_BAR0_REGION_INDEX)?, region(VFIO_PCI_CONFIG_REGION_INDEX)?);
        let register_bytes = bar.size.min(REGISTERS_MAX_BYTES) as usize;
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        let registers = unsafe {
            mmap(
                null_mut(),
                register_bytes,
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::SHARED,
                &device,
                bar.offset,
            )
        }?;
        let registers = NonNull::new(registers.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let vfio = Self {
            registers,
            register_bytes,
            device,
            configuration_offset: configuration.offset,
            _claim: claim,
            group,
        };
        vfio.change_command(|command| command | PCI_MEMORY | PCI_BUS_MASTER | PCI_NO_INTERRUPT)?;
        Ok(vfio)
    }

    fn change_command(&self, change: impl FnOnce(u16) -> u16) -> io::Result<()> {
        let (mut command, offset) = ([0; 2], self.configuration_offset + PCI_COMMAND);
        self.device.read_exact_at(&mut command, offset)?;
        self.device.write_all_at(&change(u16::from_le_bytes(command)).to_le_bytes(), offset)?;
        // The answer to a read comes after whatever the controller wrote before it.
        self.device.read_exact_at(&mut command, offset)
    }

    fn register(&self, offset: u32) -> NonNull<u32> {
        assert!(offset.is_multiple_of(4) && (offset as usize) < self.register_bytes);
        // SAFETY: the offset is inside the mapping.
        unsafe { self.registers.byte_add(offset as usize) }
    }
}

impl Hardware for Vfio {
    fn read(&self, offset: u32) -> u32 {
        // SAFETY: the register is mapped and aligned.
        u32::from_le(unsafe { self.register(offset).read_volatile() })
    }

    fn write(&self, offset: u32, value: u32) {
        barrier();
        // SAFETY: the register is mapped and aligned.
        unsafe { self.register(offset).write_volatile(value.to_le()) };
    }

    fn register_bytes(&self) -> usize {
        self.register_bytes
    }

    fn isolate(&self) {
        // This fails only if the controller is gone, which isolates it too.
        let _ = self.change_command(|command| command & !PCI_BUS_MASTER);
    }

    fn space(&self) -> &Arc<Space> {
        &self.group.space
    }
}

impl Drop for Vfio {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and nothing borrows it any more.
        let _ = unsafe { munmap(self.registers.as_ptr().cast(), self.register_bytes) };
    }
}
