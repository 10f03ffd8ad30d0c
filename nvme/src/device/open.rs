//! Opens, creates and locks the file or block device at a path. Nothing here ever shortens a file.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, OFlags, SeekFrom, fcntl_setfl, flock, major, minor, seek};
use rustix::io::Errno;

use super::file::{Backend, FileDevice, LockedFile};
use super::{Device, Fence};
use crate::buffer::PAGE_BYTES;

/// Long enough for a killed owner's writes in flight to end.
pub(super) const LOCK_WAIT: Duration = Duration::from_secs(2);
pub(super) const LOCK_RETRY: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("device {path:?} does not exist; {remedy}")]
    Missing { path: PathBuf, remedy: &'static str },
    #[error("device {path:?} is neither a file nor a block device; correct its `path`")]
    WrongKind { path: PathBuf },
    #[error("device {path:?} is in use by {}", describe_holder(*.holder))]
    InUse { path: PathBuf, holder: Option<u32> },
    /// `holder` ends with the remedy.
    #[error("device {name:?} is reserved by {holder}")]
    Reserved { name: String, holder: String },
    #[error("device {path:?} has {actual_bytes} bytes, not {size_bytes}; lower its `size` or leave it out")]
    TooSmall { path: PathBuf, actual_bytes: u64, size_bytes: u64 },
    #[error("cannot {action} device {path:?}: {cause}; {}", remedy(.cause))]
    System { path: PathBuf, action: &'static str, cause: io::Error },
    #[error(
        "cannot make a memory device of {size_bytes} bytes: {cause}; give `memory` a size that fits this machine"
    )]
    Memory { size_bytes: u64, cause: io::Error },
    /// A PCIe controller or a remote namespace. The problem ends with its remedy.
    #[error("device {name:?}: {problem}")]
    Nvme { name: String, problem: String },
}

impl OpenError {
    /// Whether the device has another owner.
    pub fn is_in_use(&self) -> bool {
        matches!(self, Self::InUse { .. } | Self::Reserved { .. })
    }
}

fn describe_holder(holder: Option<u32>) -> String {
    match holder {
        Some(pid) if pid == std::process::id() => "this node already; name each device only once".into(),
        Some(pid) => format!("process {pid}; stop that process or choose another device"),
        None => "another process, a mount or a RAID or LVM set; release it or choose another device".into(),
    }
}

fn remedy(cause: &io::Error) -> &'static str {
    match Errno::from_io_error(cause) {
        Some(Errno::ACCESS | Errno::PERM) => "let this user read and write it, or run as a user who can",
        Some(Errno::NOENT | Errno::NOTDIR) => "create its folder or correct its `path`",
        Some(Errno::ROFS) => "make it writable or choose another place",
        Some(Errno::NOSPC | Errno::DQUOT) => "free some space on its file system",
        Some(Errno::FBIG | Errno::INVAL) => "lower its `size`, or use a file system that allows such a file",
        Some(Errno::MFILE | Errno::NFILE) => "raise the limit on open files (`ulimit -n`)",
        Some(Errno::NOLCK) => "use a file system that has locks",
        _ => "check its `path` and the kernel's log",
    }
}

fn failed<E: Into<io::Error>>(path: &Path, action: &'static str) -> impl Fn(E) -> OpenError {
    move |cause| OpenError::System { path: path.into(), action, cause: cause.into() }
}

/// A locked file or block device.
pub struct Opened {
    pub device: Arc<dyn Device>,
    /// The file was missing or empty, so it holds nothing of anyone's.
    pub created: bool,
    path: PathBuf,
    locked: Arc<LockedFile>,
}

impl Opened {
    /// Lengthens a file to `size_bytes`, durably. A longer one is left alone.
    pub fn extend(&self, size_bytes: u64) -> Result<(), OpenError> {
        let Self { path, locked, .. } = self;
        let actual_bytes = seek(&locked.file, SeekFrom::End(0)).map_err(failed(path, "measure"))?;
        if actual_bytes >= size_bytes {
            return Ok(());
        }
        if locked.is_block {
            return Err(OpenError::TooSmall { path: path.clone(), actual_bytes, size_bytes });
        }
        rustix::fs::ftruncate(&locked.file, size_bytes).map_err(failed(path, "extend"))?;
        locked.file.sync_all().map_err(failed(path, "sync"))?;
        let real_path = fs::canonicalize(path).map_err(failed(path, "find"))?;
        let folder = File::open(real_path.parent().unwrap_or(&real_path));
        folder.and_then(|folder| folder.sync_all()).map_err(failed(path, "sync the folder of"))
    }
}

/// Opens and locks a device. With `create` and a size, a missing file is made, sparse, and a shorter one is
/// extended. Of a block device, no more than the size is used.
pub fn open_path(path: &Path, size_bytes: Option<u64>, create: bool) -> Result<Opened, OpenError> {
    open_path_with(path, size_bytes, create, Backend::from_environment())
}

/// [`open_path`] that does not wait for a lock that is held.
pub fn try_open_path(path: &Path, size_bytes: Option<u64>, create: bool) -> Result<Opened, OpenError> {
    open_within(path, size_bytes, create, Backend::from_environment(), Duration::ZERO)
}

/// [`open_path`] with a choice of back end.
pub fn open_path_with(
    path: &Path,
    size_bytes: Option<u64>,
    create: bool,
    backend: Backend,
) -> Result<Opened, OpenError> {
    open_within(path, size_bytes, create, backend, LOCK_WAIT)
}

fn open_within(
    path: &Path,
    size_bytes: Option<u64>,
    create: bool,
    backend: Backend,
    wait: Duration,
) -> Result<Opened, OpenError> {
    let metadata = match fs::metadata(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => create_empty(path, size_bytes, create)?,
        other => other.map_err(failed(path, "open"))?,
    };
    let is_block = metadata.file_type().is_block_device();
    if !is_block && !metadata.is_file() {
        return Err(OpenError::WrongKind { path: path.into() });
    }
    let file = lock(path, &metadata, wait)?;
    let created = !is_block && file.metadata().map_err(failed(path, "measure"))?.len() == 0;
    let is_direct = go_direct(&file);
    if !is_direct {
        tracing::info!(
            "device {path:?} refuses direct I/O in 4 KiB blocks, so it goes through the page cache"
        );
    }
    let locked = Arc::new(LockedFile { file, is_block, is_direct, has_lost_writes: AtomicBool::new(false) });
    let device = Arc::new(FileDevice {
        locked: locked.clone(),
        backend,
        size_max_bytes: size_bytes.filter(|_| is_block).unwrap_or(u64::MAX),
        numa_node: numa_node(if is_block { metadata.rdev() } else { metadata.dev() }),
        fence: Fence::of_file(&metadata),
    });
    let opened = Opened { device, created, path: path.into(), locked };
    if let Some(size_bytes) = size_bytes.filter(|_| create || is_block) {
        opened.extend(size_bytes)?;
    }
    Ok(opened)
}

fn create_empty(path: &Path, size_bytes: Option<u64>, create: bool) -> Result<Metadata, OpenError> {
    let missing = |remedy| Err(OpenError::Missing { path: path.into(), remedy });
    // A file made in place of an absent drive would live in memory, and vanish at the next boot.
    if !create || (path.starts_with("/dev") && !path.starts_with("/dev/shm")) {
        return missing("attach it or correct its `path`");
    }
    if size_bytes.is_none() {
        return missing("correct its `path`, or give it a `size` to have it created");
    }
    let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path);
    file.and_then(|file| file.metadata()).map_err(failed(path, "create"))
}

fn lock(path: &Path, metadata: &Metadata, wait: Duration) -> Result<File, OpenError> {
    let exclusive = if metadata.is_file() { 0 } else { libc::O_EXCL };
    let deadline = Instant::now() + wait;
    loop {
        match OpenOptions::new().read(true).write(true).custom_flags(exclusive).open(path) {
            Ok(file) => match flock(&file, FlockOperation::NonBlockingLockExclusive) {
                Ok(()) => return Ok(file),
                Err(Errno::WOULDBLOCK | Errno::INTR) => {}
                Err(errno) => return Err(failed(path, "lock")(errno)),
            },
            Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {}
            Err(cause) => return Err(failed(path, "open")(cause)),
        }
        if Instant::now() >= deadline {
            return Err(OpenError::InUse { path: path.into(), holder: holder(metadata) });
        }
        std::thread::sleep(LOCK_RETRY);
    }
}

/// The process that locked a file, from a line such as `1: FLOCK ADVISORY WRITE 812 fe:00:5243 0 EOF`.
fn holder(metadata: &Metadata) -> Option<u32> {
    let identity = format!("{:02x}:{:02x}:{}", major(metadata.dev()), minor(metadata.dev()), metadata.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file == identity => pid.parse().ok().filter(|&pid| pid != 0),
            _ => None,
        }
    })
}

/// Turns direct I/O on, unless it is refused outright or for transfers as small as ours.
fn go_direct(file: &File) -> bool {
    #[repr(align(4096))]
    struct Page([u8; PAGE_BYTES]);

    if fcntl_setfl(file, OFlags::DIRECT).is_err() {
        return false;
    }
    let probe = file.read_at(&mut Page([0; PAGE_BYTES]).0, PAGE_BYTES as u64);
    let is_refused = probe.is_err_and(|cause| cause.kind() == io::ErrorKind::InvalidInput);
    !(is_refused && fcntl_setfl(file, OFlags::empty()).is_ok())
}

/// The node of the nearest ancestor in sysfs that has one, which is the drive's PCI function.
fn numa_node(device: u64) -> Option<u32> {
    let place = fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device))).ok()?;
    place
        .ancestors()
        .find_map(|folder| fs::read_to_string(folder.join("numa_node")).ok())?
        .trim()
        .parse()
        .ok()
}
