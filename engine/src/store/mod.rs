//! A volume's write-anywhere store: inodes that map block indexes to checksummed blocks.
//!
//! A write goes to free blocks together with a log record (`log`), and its mapping to an overlay in
//! memory. A consistency point (`point`) merges the overlay into new copies of the trees and switches
//! the root. Only that task changes trees or bitmaps, so both are immutable to everyone else.
//!
//! The caller keeps changes to the same block from running at the same time.

mod admission;
mod allocator;
mod bitmap;
mod cache;
mod check;
mod cleaner;
mod disk;
pub mod format;
mod geometry;
mod heal;
mod inodes;
mod kin;
mod log;
mod lookup;
mod mark;
mod merge;
mod mirror;
mod overlay;
mod point;
mod recovery;
mod scatter;
mod scrub;
mod space;
mod tree;
mod trim;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;

use spillway_nvme::buffer::{Buffer, Pool};

pub use self::admission::{Allowance, Usage};
pub use self::cache::WARM_BLOCKS;
pub use self::check::Finding;
pub use self::disk::{Disk, Queues, Traffic};
pub use self::format::{BLOCK, InodeId, Kind, Pointer, SummaryBytes, is_sealed, seal};
pub use self::geometry::{Geometry, HEAD_BYTES, Place};
pub use self::kin::{Fork, Lineage};
pub use self::mirror::{Legs, Registrar, Registration};
pub use self::recovery::{OpenError, first_blocks};
pub use self::scatter::Price;
use self::{admission::Admission, allocator::Allocator, cache::Cache, format::Root, inodes::Inodes};
use self::{log::Log, lookup::Readers, mark::Marker, overlay::Overlay, point::Points, scatter::Scatter};
use crate::task::{Scheduler, Signal, Turnstile};

/// Room for log headers, consistency points, the cleaner, and the volume's own blocks and copies.
const SCRATCH_BYTES: usize = 128 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error)]
pub enum Fault {
    #[error("a device command failed")]
    Device,
    #[error("a block does not match its checksum")]
    Corrupt,
    #[error("the volume is out of space")]
    NoSpace,
    /// An order to the volume was refused, and nothing has changed.
    #[error("it was told to free data that the catalog does not record as deleted or moved")]
    Unproven,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub cache_bytes: usize,
    /// Logged blocks after which a consistency point starts. It bounds replay.
    pub point_blocks: u64,
    /// Stands in for the measured price of a device command.
    pub price: Option<Price>,
    /// For the log's tokens.
    pub seed: u64,
    /// False for a store that is only being checked.
    pub writable: bool,
    /// The legs of a mirror that the catalog knows to have missed writes.
    pub stale: Legs,
}

/// Where each block of each inode is now: the active overlay, else the frozen one, else the trees.
struct Map {
    active: Overlay,
    frozen: Overlay,
    inodes: Inodes,
    root: Root,
    /// For the next root.
    summary: SummaryBytes,
    /// The number of the consistency point that stores the latest change to a descriptor.
    described_by: u64,
}

pub struct Store {
    disk: Disk,
    scheduler: Rc<Scheduler>,
    settings: Settings,
    cache: Cache,
    scratch: RefCell<Pool>,
    map: RefCell<Map>,
    readers: Readers,
    log: RefCell<Log>,
    allocator: RefCell<Allocator>,
    scatter: RefCell<Scatter>,
    admission: Admission,
    points: Points,
    marker: Marker,
    /// There are changes for a scribe to log.
    gathered: Signal,
    /// A log record has ended.
    logged: Signal,
    /// A consistency point has started, ended or failed, or a trim has ended.
    advanced: Signal,
    /// Held to read or replace the allocator's bitmaps.
    surveying: Turnstile,
    flushing: Turnstile,
    inspecting: Turnstile,
    scrubbing: Turnstile,
    /// The inodes that a scrub has yet to finish.
    unscrubbed: RefCell<BTreeSet<InodeId>>,
    scrubbed: Cell<u64>,
    repaired: Cell<u64>,
    /// Blocks set aside for data that is on its way here.
    promised: Cell<u64>,
}

impl Store {
    /// A store that holds nothing until [`Self::recover`].
    pub fn new(disk: Disk, settings: Settings, scheduler: &Rc<Scheduler>) -> io::Result<Self> {
        let overlay = || {
            Overlay::new(
                point::weight_max(settings.point_blocks) as usize,
                point::nodes_max(settings.point_blocks) as usize,
            )
        };
        let root = Root::empty([0; 16], recovery::first_position(0));
        Ok(Self {
            disk,
            scheduler: scheduler.clone(),
            settings,
            cache: Cache::new(settings.cache_bytes, scheduler)?,
            scratch: RefCell::new(Pool::new(SCRATCH_BYTES)?),
            map: RefCell::new(Map {
                active: overlay(),
                frozen: overlay(),
                inodes: Inodes::default(),
                root,
                summary: root.summary,
                described_by: 0,
            }),
            readers: Readers::new(scheduler),
            log: RefCell::new(Log::new(root.log, settings.seed)),
            allocator: RefCell::default(),
            scatter: RefCell::new(Scatter::new()),
            admission: Admission::new(scheduler),
            points: Points::new(settings.point_blocks, scheduler),
            marker: Marker::new(scheduler),
            gathered: Signal::new(scheduler),
            logged: Signal::new(scheduler),
            advanced: Signal::new(scheduler),
            surveying: Turnstile::new(scheduler),
            flushing: Turnstile::new(scheduler),
            inspecting: Turnstile::new(scheduler),
            scrubbing: Turnstile::new(scheduler),
            unscrubbed: RefCell::default(),
            scrubbed: Cell::new(0),
            repaired: Cell::new(0),
            promised: Cell::new(0),
        })
    }

    /// Starts the tasks that write.
    pub async fn begin(self: &Rc<Self>) -> Result<(), Fault> {
        self.secure_root().await?;
        for _ in 0..log::SCRIBES {
            self.scheduler.spawn(self.clone().run_scribe());
        }
        self.scheduler.spawn(self.clone().run_points());
        self.scheduler.spawn(self.clone().run_marker());
        self.scheduler.spawn(self.clone().run_trimmer());
        Ok(())
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn points(&self) -> &Points {
        &self.points
    }

    /// Of the root that is on the devices.
    pub fn generation(&self) -> u64 {
        self.map.borrow().root.generation.get()
    }

    pub fn summary(&self) -> SummaryBytes {
        self.map.borrow().summary
    }

    /// Takes effect on the device at the next consistency point, together with the descriptors.
    pub fn set_summary(&self, summary: SummaryBytes) {
        self.map.borrow_mut().summary = summary;
        self.points.note_change(self.scheduler.now());
    }

    /// The new geometry extends the old one.
    pub fn grow(&self, geometry: Geometry) {
        self.disk.grow(geometry);
        self.allocator.borrow_mut().start_over();
    }

    /// Working memory. Its users are few and their needs fixed, so it does not run out.
    pub fn scratch(&self, bytes: usize) -> Buffer {
        self.scratch.borrow_mut().take(bytes).expect("the scratch pool covers all of its users")
    }
}
