//! One device of an aggregate, as management threads use it: opened, examined and labelled.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{SeekFrom, seek};
use spillway_config::{self as config, Backing};
use spillway_nvme::buffer::Pool;
use spillway_nvme::device::{self, Caps, Device, Fence, Opened, Queue, Remote};
use uuid::Uuid;

use super::label::{Copy, FORMAT_VERSION, LABEL_BYTES, Label};
use crate::Error;
use crate::store::{BLOCK, Disk, Fault, Geometry, HEAD_BYTES, Place};
use crate::task::Executor;

/// Known signatures lie in the first and last of these. The rest of the device is sampled.
const PROBE_BYTES: u64 = 1 << 20;
const SAMPLES: u64 = 64;
/// Of a file's allocated data, this much is searched too.
const FILE_SEARCH_BYTES: usize = 256 << 20;

pub struct Drive {
    /// For messages: the path, or the kind.
    pub name: String,
    pub device: Arc<dyn Device>,
    /// What volumes use: the device behind its caps.
    pub capped: Arc<dyn Device>,
    /// Its contents do not outlive the process.
    pub volatile: bool,
    /// Why a leg of a mirror cannot be used. Such a drive has no queue.
    pub absent: Option<String>,
    /// `max_iops` and `max_bandwidth`, which a replacement inherits.
    pub caps: (Option<u64>, Option<u64>),
    /// With the size that the configuration gives it.
    file: Option<(Opened, Option<u64>)>,
    /// The file was made by opening it, and is removed again unless it gets a label.
    provisional: Option<Box<Path>>,
}

/// Who opens a device, and how.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub node: &'a str,
    /// A missing file is made.
    pub create: bool,
    /// A reservation that another node holds is taken from it. A lock never is.
    pub seize: bool,
    /// A file or block device that is locked gets a moment for a dead owner's writes to end.
    pub wait: bool,
}

/// Makes sure, as far as that takes no lock and disturbs no owner, that a device can be used and holds an
/// aggregate. Returns the fence that it has once it is open.
pub fn inspect_device(config: &config::Device, node: &str, aggregate: Uuid) -> Result<Fence, Error> {
    Ok(match &config.backing {
        Backing::Memory { .. } => Fence::of_memory(),
        Backing::Path { path, .. } => {
            let refuse = |problem| Error::Device { device: config.backing.name(), problem };
            let mut head = vec![0; 2 * LABEL_BYTES];
            let read = File::options()
                .read(true)
                .write(true)
                .open(path)
                .and_then(|file| file.read_exact_at(&mut head, 0));
            read.map_err(|cause| refuse(format!("cannot be read and written: {cause}")))?;
            let is_own =
                |copy| matches!(Label::decode(copy), Copy::Label { label, .. } if label.uuid == aggregate);
            if !head.chunks(LABEL_BYTES).any(is_own) {
                return Err(refuse("does not hold the aggregate; correct its path".into()));
            }
            Fence::of_path(path)
        }
        Backing::Pci { address, .. } => Fence::of_pci(address),
        &Backing::NvmeTcp { address, ref subsystem, namespace, ref host } => {
            Remote { name: &config.backing.name(), address, subsystem, namespace, host, node }.probe()?
        }
    })
}

struct Nothing;

impl Device for Nothing {
    fn size_bytes(&self) -> io::Result<u64> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Err(io::ErrorKind::NotFound.into())
    }
}

pub enum Contents {
    Blank,
    Label {
        label: Label,
        device: Uuid,
    },
    /// Says what the device is, or holds, and what to do.
    Foreign(String),
}

impl Drive {
    pub fn new(name: String, device: Arc<dyn Device>) -> Self {
        Self {
            name,
            capped: device.clone(),
            device,
            volatile: false,
            absent: None,
            caps: (None, None),
            file: None,
            provisional: None,
        }
    }

    pub fn absent(name: String, cause: String) -> Self {
        let mut drive = Self::new(name, Arc::new(Nothing));
        drive.absent = Some(cause);
        drive
    }

    pub fn unopened(device: &config::Device, error: &device::OpenError) -> Self {
        Self::absent(device.backing.name(), format!("cannot be opened ({error})"))
    }

    /// Locks the device. An existing file is left as it is until [`Self::extend_to`].
    pub fn open(
        config: &config::Device,
        Access { node, create, seize, wait }: Access,
    ) -> Result<Self, Error> {
        let mut drive;
        let name = config.backing.name();
        match &config.backing {
            Backing::Memory { size_bytes } => {
                drive = Self::new(name, device::memory(*size_bytes)?);
                drive.volatile = true;
            }
            Backing::Path { path, size_bytes } => {
                let create = create && !path.exists();
                let open = if wait { device::open_path } else { device::try_open_path };
                let opened = open(path, *size_bytes, create)?;
                drive = Self::new(name, opened.device.clone());
                drive.provisional = (create && opened.created).then(|| path.as_path().into());
                drive.file = Some((opened, *size_bytes));
            }
            Backing::Pci { address, namespace } => {
                drive = Self::new(name.clone(), device::pcie::open(&name, address, *namespace)?);
            }
            &Backing::NvmeTcp { address, ref subsystem, namespace, ref host } => {
                let device = Remote { name: &name, address, subsystem, namespace, host, node }.open(seize)?;
                drive = Self::new(name, device);
            }
        }
        Ok(drive.with_caps_of(config))
    }

    pub fn with_caps_of(mut self, config: &config::Device) -> Self {
        let limit = |value: Option<u64>| value.and_then(|value| value.try_into().ok());
        let caps = Caps { max_iops: limit(config.max_iops), max_bandwidth: limit(config.max_bandwidth) };
        self.caps = (config.max_iops, config.max_bandwidth);
        self.capped = device::capped(self.device.clone(), caps);
        self
    }

    pub fn error(&self, problem: impl Into<String>) -> Error {
        Error::Device { device: self.name.clone(), problem: problem.into() }
    }

    pub fn size_bytes(&self) -> Result<u64, Error> {
        self.device.size_bytes().map_err(|cause| self.error(format!("cannot be measured: {cause}")))
    }

    /// The size that it has after [`Self::extend_to`].
    pub fn planned_bytes(&self) -> Result<u64, Error> {
        Ok(self.size_bytes()?.max(self.file.as_ref().and_then(|&(_, size)| size).unwrap_or(0)))
    }

    /// Takes the device for good, at its configured size and no less than `least_bytes`.
    pub fn extend_to(&mut self, least_bytes: u64) -> Result<(), Error> {
        if let Some((opened, size_bytes)) = &self.file {
            opened.extend(size_bytes.unwrap_or(0).max(least_bytes))?;
        }
        self.provisional = None;
        Ok(())
    }

    pub fn examine(&self) -> Result<Contents, Error> {
        if let Some(cause) = &self.absent {
            return Ok(Contents::Foreign(cause.clone()));
        }
        if self.volatile || self.provisional.is_some() {
            return Ok(Contents::Blank);
        }
        let size = self.size_bytes()? / BLOCK as u64 * BLOCK as u64;
        let head = self.read([(0, size.min(PROBE_BYTES))].into_iter())?;
        let (mut best, mut damaged) = (None::<(Label, Uuid)>, false);
        for copy in head.chunks(LABEL_BYTES).take(2).map(Label::decode) {
            match copy {
                Copy::Newer(version) => {
                    let problem = format!(
                        "has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade Spillway"
                    );
                    return Ok(Contents::Foreign(problem));
                }
                Copy::Label { label, device }
                    if best.as_ref().is_none_or(|(best, _)| best.generation < label.generation) =>
                {
                    best = Some((label, device));
                }
                Copy::Damaged => damaged = true,
                Copy::Label { .. } | Copy::Other => {}
            }
        }
        if let Some((label, device)) = best {
            return Ok(Contents::Label { label, device });
        }
        let samples = (0..SAMPLES.min(size))
            .map(|sample| (size / BLOCK as u64 * sample / SAMPLES * BLOCK as u64, BLOCK as u64));
        let rest = self.read(samples.chain([(size.saturating_sub(PROBE_BYTES), size.min(PROBE_BYTES))]))?;
        let is_blank =
            is_zero(&head) && is_zero(&rest) && (self.file.is_none() || !file_holds_data(&self.name));
        Ok(match (is_blank, damaged) {
            (true, _) => Contents::Blank,
            (false, true) => Contents::Foreign(
                "has two damaged labels; restore it, or erase it with `serve --force`".into(),
            ),
            (false, false) => Contents::Foreign(
                "holds data that is not Spillway's; choose another, or erase it with `serve --force`".into(),
            ),
        })
    }

    /// Reads each offset and length, one after the other.
    pub fn read(&self, ranges: impl Iterator<Item = (u64, u64)>) -> Result<Vec<u8>, Error> {
        let ranges: Vec<_> = ranges.filter(|&(_, bytes)| bytes > 0).collect();
        let mut pages = self.pages(ranges.iter().map(|&(_, bytes)| bytes as usize).sum())?;
        self.run("read", async |disk| {
            let (mut transfers, mut rest) = (disk.transfers(), &mut pages[..]);
            for &(offset, bytes) in &ranges {
                transfers.read_at(
                    Place { device: 0, offset },
                    rest.split_off_mut(..bytes as usize).ok_or(Fault::Device)?,
                );
            }
            transfers.finish().await
        })?;
        Ok(pages.to_vec())
    }

    /// Writes whole blocks at each offset in turn, flushing after each.
    pub fn write(&self, offsets: &[u64], blocks: &[u8]) -> Result<(), Error> {
        let mut pages = self.pages(blocks.len())?;
        pages.copy_from_slice(blocks);
        self.run("written", async |disk| {
            for &offset in offsets {
                disk.write_at(Place { device: 0, offset }, &pages).await?;
                disk.flush().await?;
            }
            Ok(())
        })
    }

    fn pages(&self, bytes: usize) -> Result<spillway_nvme::buffer::Buffer, Error> {
        let mut pool = Pool::new(bytes.max(BLOCK)).map_err(Error::system("map memory"))?;
        Ok(pool.take(bytes).expect("the pool was made for this buffer"))
    }

    fn run(&self, verb: &str, work: impl AsyncFnOnce(&Disk) -> Result<(), Fault>) -> Result<(), Error> {
        let queue = self.device.queue().map_err(|cause| self.error(format!("cannot be used: {cause}")))?;
        let (mut executor, mut geometry) = (Executor::new(Instant::now()), Geometry::default());
        geometry.push(Place { device: 0, offset: 0 }, HEAD_BYTES);
        let disk = Disk::new(&self.name, vec![Some(queue)], false, geometry, executor.scheduler());
        let mut work = pin!(work(&disk));
        loop {
            executor.begin_turn(Instant::now());
            if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return result.map_err(|_| {
                    self.error(format!("cannot be {verb}: {}", disk.last_complaint().unwrap_or_default()))
                });
            }
            if !disk.poll() {
                wait_for(&disk);
            }
        }
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        if let Some(path) = &self.provisional {
            // At worst an empty sparse file stays behind.
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Sleeps until a command may have ended.
fn wait_for(disk: &Disk) {
    match disk.descriptors().as_deref() {
        Ok([descriptor]) if disk.deadline().is_none_or(|at| at > Instant::now()) => {
            // An interruption is as good a reason to look as any.
            _ = poll(
                &mut [PollFd::new(descriptor, PollFlags::IN)],
                Some(&Timespec { tv_sec: 0, tv_nsec: 1_000_000 }),
            );
        }
        _ => std::thread::yield_now(),
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(BLOCK).all(|chunk| *chunk == [0; BLOCK][..chunk.len()])
}

/// Finds data anywhere in a sparse file, however little.
fn file_holds_data(path: &str) -> bool {
    let Some(file) =
        File::open(path).ok().filter(|file| file.metadata().is_ok_and(|metadata| metadata.is_file()))
    else {
        return false;
    };
    let (mut chunk, mut offset) = (vec![0; PROBE_BYTES as usize], 0);
    for _ in 0..FILE_SEARCH_BYTES / chunk.len() {
        let Ok(start) = seek(&file, SeekFrom::Data(offset)) else { return false };
        let Ok(count @ 1..) = file.read_at(&mut chunk, start) else { return false };
        if !is_zero(&chunk[..count]) {
            return true;
        }
        offset = start + count as u64;
    }
    false
}
