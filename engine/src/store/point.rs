//! Consistency points: the one task that turns logged changes into a new root, beside host I/O.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::format::{
    BLOCK, BlockAddress, DATA_HEIGHT, DESCRIPTOR_BLOCKS, InodeId, Pointer, Position, Root, SummaryBytes,
    TABLE_HEIGHT, span,
};
use super::kin::{Fork, Kin, Relatives};
use super::merge::{Merger, Role};
use super::overlay::{Edit, Overlay};
use super::tree::Tree;
use super::{Fault, Settings, Store};
use crate::task::{Scheduler, Signal};

/// A point starts when changes have paused this long, or the oldest is this old.
const PAUSE: Duration = Duration::from_secs(1);
const AGE_MAX: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Writes wait while the active overlay is this heavy.
pub fn weight_max(point_blocks: u64) -> u64 {
    point_blocks * 3 / 2
}

/// Writes wait while the active overlay would rewrite this many nodes.
pub fn nodes_max(point_blocks: u64) -> u64 {
    weight_max(point_blocks) / 4 + 64
}

pub struct Points {
    requested: Cell<bool>,
    trigger: Cell<u64>,
    /// When the first and the latest change since the last point began were made.
    changes: Cell<Option<(Instant, Instant)>>,
    begun: Cell<u64>,
    settled: Cell<u64>,
    failures: Cell<u64>,
    failing: Cell<bool>,
    due: Signal,
    /// Groups in which blocks have become free, and whether any was unmapped, since the last trim.
    pub freed: RefCell<(BTreeSet<u64>, bool)>,
}

impl Points {
    pub fn new(trigger: u64, scheduler: &Rc<Scheduler>) -> Self {
        Self {
            requested: Cell::new(true),
            trigger: Cell::new(trigger),
            changes: Cell::new(None),
            begun: Cell::new(0),
            settled: Cell::new(0),
            failures: Cell::new(0),
            failing: Cell::new(false),
            due: Signal::new(scheduler),
            freed: RefCell::default(),
        }
    }

    pub fn request(&self) {
        self.requested.set(true);
        self.due.notify();
    }

    pub fn note_change(&self, now: Instant) {
        let first = self.changes.get().map(|(first, _)| first);
        self.changes.set(Some((first.unwrap_or(now), now)));
        if first.is_none() {
            self.due.notify();
        }
    }

    /// Requests a point if the active overlay has grown enough.
    pub fn consider(&self, active: &Overlay, settings: Settings) {
        if active.weight >= self.trigger() || active.nodes() >= nodes_max(settings.point_blocks) * 2 / 3 {
            self.request();
        }
    }

    /// The weight of changes that starts a point.
    pub fn trigger(&self) -> u64 {
        self.trigger.get()
    }

    /// The number of the point that will store what changes now.
    pub fn next(&self) -> u64 {
        self.begun.get() + 1
    }

    pub fn has_settled(&self, number: u64) -> bool {
        self.settled.get() >= number
    }

    /// Attempts that have failed so far.
    pub fn failures(&self) -> u64 {
        self.failures.get()
    }
}

/// What a point stores besides the frozen overlay.
struct Frozen {
    log: Position,
    restarts_log: bool,
    descriptors: Vec<(InodeId, Vec<u8>)>,
    summary: SummaryBytes,
    /// As they were before the forks, which follow the frozen changes.
    relatives: Relatives,
    forks: Vec<Fork>,
}

struct Merged {
    root: Root,
    roots: BTreeMap<InodeId, Pointer>,
    retired: Vec<BlockAddress>,
    groups: Vec<u64>,
    unmapped: bool,
}

impl Store {
    /// Waits for a consistency point that includes everything done so far.
    pub async fn checkpoint(&self) -> Result<(), Fault> {
        self.points.request();
        self.await_point(self.points.next()).await
    }

    /// As `checkpoint`, but starts no point if there is nothing new to store.
    pub async fn settle(&self) -> Result<(), Fault> {
        if self.points.changes.get().is_some() || self.points.requested.get() {
            return self.checkpoint().await;
        }
        self.finish_point().await
    }

    /// Waits for the point under way, if there is one.
    pub async fn finish_point(&self) -> Result<(), Fault> {
        self.await_point(self.points.begun.get()).await
    }

    /// Waits until a point has begun that includes everything done so far, and nothing done later.
    pub async fn begin_point(&self) -> Result<(), Fault> {
        let (points, number, failures) = (&self.points, self.points.next(), self.points.failures());
        points.request();
        self.advanced.until(|| points.begun.get() >= number || points.failures() != failures).await;
        if points.begun.get() >= number { Ok(()) } else { Err(Fault::Device) }
    }

    /// Whether the latest attempt at a consistency point failed.
    pub fn is_failing(&self) -> bool {
        self.points.failing.get()
    }

    async fn await_point(&self, number: u64) -> Result<(), Fault> {
        let (points, failures) = (&self.points, self.points.failures());
        self.advanced.until(|| points.has_settled(number) || points.failures() != failures).await;
        if points.has_settled(number) { Ok(()) } else { Err(Fault::Device) }
    }

    pub(super) async fn run_points(self: Rc<Self>) {
        let mut rotor = 0;
        loop {
            self.until_due().await;
            let frozen = self.insist(async || self.freeze().await).await;
            if !frozen.restarts_log
                && frozen.forks.is_empty()
                && let Err(fault) = self.clean(&mut rotor, frozen.log.sequence() - 1).await
            {
                self.disk.complain(format_args!("cleaning was cut short: {fault}"));
            }
            let merge = async || {
                self.merge(&frozen).await.inspect_err(|_| self.allocator.borrow_mut().drop_tentative())
            };
            let merged = self.insist(merge).await;
            // The device may hold the new root even if writing it fails, so there is no way back.
            self.insist(async || self.write_root(&merged.root).await).await;
            self.unscrubbed.borrow_mut().extend(frozen.forks.iter().map(|fork| fork.copy));
            self.adopt(merged, frozen.restarts_log).await;
        }
    }

    async fn until_due(&self) {
        let points = &self.points;
        points.due.until(|| points.requested.get() || points.changes.get().is_some()).await;
        while let Some((first, latest)) = points.changes.get() {
            let deadline = (first + AGE_MAX).min(latest + PAUSE);
            if points.requested.get() || self.scheduler.now() >= deadline {
                break;
            }
            points.due.until_by(deadline, || points.requested.get()).await;
        }
    }

    async fn insist<T>(&self, step: impl AsyncFn() -> Result<T, Fault>) -> T {
        loop {
            match step().await {
                Ok(value) => return value,
                Err(fault) => self.disk.complain(format_args!("a consistency point failed: {fault}")),
            }
            self.points.failing.set(true);
            self.points.failures.update(|count| count + 1);
            self.advanced.notify();
            self.scheduler.sleep(RETRY_INTERVAL).await;
        }
    }

    async fn freeze(&self) -> Result<Frozen, Fault> {
        let restarts_log = self.log.borrow().broken;
        if restarts_log {
            self.logged.until(|| self.log.borrow().is_idle()).await;
            self.find_space(1).await?;
            let mut log = self.log.borrow_mut();
            let address = self.allocator.borrow_mut().take_for_record(log.head.sequence() + 1);
            log.restart(address);
        }
        let map = &mut *self.map.borrow_mut();
        std::mem::swap(&mut map.active, &mut map.frozen);
        self.points.requested.set(false);
        self.points.changes.set(None);
        self.points.begun.update(|count| count + 1);
        self.advanced.notify();
        let (relatives, forks) = (map.inodes.all_relatives(), std::mem::take(&mut map.inodes.forks));
        forks.iter().for_each(|&fork| map.inodes.link_fork(fork));
        Ok(Frozen {
            log: self.log.borrow().applied,
            restarts_log,
            descriptors: map.inodes.take_changed(),
            summary: map.summary,
            relatives,
            forks,
        })
    }

    async fn merge(&self, frozen: &Frozen) -> Result<Merged, Fault> {
        let (mut root, changed, nodes) = {
            let map = self.map.borrow();
            (map.root, map.frozen.inodes(), map.frozen.nodes())
        };
        let table = |root| Tree { root, height: TABLE_HEIGHT };
        let mut merger = Merger::new(self, nodes);

        let mut roots = BTreeMap::new();
        let root_of = |roots: &BTreeMap<_, _>, inode| {
            roots.get(&inode).copied().unwrap_or_else(|| self.map.borrow().inodes.tree(inode).root)
        };
        for inode in changed {
            let relatives = frozen.relatives.get(&inode).map_or(&[][..], Vec::as_slice);
            if relatives.iter().any(|relative| roots.contains_key(relative)) {
                // Their new nodes are about to be read.
                merger.write_staged().await?;
            }
            let kin = Kin::new(relatives.iter().map(|&relative| root_of(&roots, relative)));
            let (tree, edits) = (
                Tree { root: root_of(&roots, inode), height: DATA_HEIGHT },
                self.frozen_edits(inode, &mut merger).await,
            );
            roots.insert(inode, merger.merge(Role::Data(inode), tree, kin, &edits).await?);
        }
        for fork in &frozen.forks {
            roots.insert(fork.copy, root_of(&roots, fork.source));
        }
        let edits: Vec<_> = roots.iter().map(|(inode, &root)| Edit::point(inode.0.into(), root)).collect();
        root.inodes = merger.merge(Role::Inodes, table(root.inodes), Kin::default(), &edits).await?;

        let mut edits = Vec::new();
        for (inode, bytes) in &frozen.descriptors {
            let first = u64::from(inode.0) * DESCRIPTOR_BLOCKS;
            let mut blocks = bytes.chunks_exact(BLOCK);
            for index in first..first + DESCRIPTOR_BLOCKS {
                let mut pointer = Pointer::ABSENT;
                if let Some(block) = blocks.next() {
                    let address = merger.allocate().await?;
                    pointer = merger.put(address, block, 1, 0).await?;
                }
                edits.push(Edit::point(index, pointer));
            }
        }
        root.descriptors =
            merger.merge(Role::Descriptors, table(root.descriptors), Kin::default(), &edits).await?;

        merger.merge_space(&mut root).await?;
        merger.write_staged().await?;
        self.flush_devices().await?;
        root.generation += 1;
        root.log = frozen.log;
        root.summary = frozen.summary;
        Ok(Merged {
            root,
            roots,
            groups: merger.space.groups(),
            retired: merger.retired,
            unmapped: merger.unmapped,
        })
    }

    async fn frozen_edits(&self, inode: InodeId, merger: &mut Merger<'_>) -> Vec<Edit> {
        let leaves = self.map.borrow().frozen.leaves_of(inode);
        let (mut edits, mut from) = (Vec::new(), 0);
        for leaf in leaves {
            from = self.map.borrow().frozen.leaf_edits(inode, from, leaf, &mut edits);
            merger.pace().await;
        }
        self.map.borrow().frozen.fill_edits(inode, from..span(DATA_HEIGHT), &mut edits);
        edits
    }

    /// One copy after the other: at every moment one is whole, and afterwards no older root is left.
    async fn write_root(&self, root: &Root) -> Result<(), Fault> {
        let mut block = self.scratch(BLOCK);
        root.encode(&mut block);
        for place in self.disk.geometry().root_places() {
            self.disk.write_at(place, &block).await?;
            self.flush_devices().await?;
        }
        Ok(())
    }

    /// Switches to the new trees, and frees what the old ones alone held once no read can reach it.
    async fn adopt(&self, merged: Merged, restarts_log: bool) {
        let Merged { root, roots, retired, groups, unmapped } = merged;
        {
            let mut map = self.map.borrow_mut();
            roots.into_iter().for_each(|(inode, root)| map.inodes.set_root(inode, root));
            map.root = root;
            map.frozen.clear();
        }
        self.readers.outlast().await;
        for batch in retired.chunks(512) {
            self.cache.forget(batch);
            self.scheduler.yield_turn().await;
        }
        let _alone = self.surveying.enter().await;
        let (freed, any_unmapped) = &mut *self.points.freed.borrow_mut();
        freed.extend(groups);
        *any_unmapped |= unmapped;
        self.allocator.borrow_mut().settle(root.space, root.log.sequence(), |group| _ = freed.insert(group));
        if restarts_log {
            self.log.borrow_mut().broken = false;
        }
        self.points.trigger.set(self.fitting_trigger());
        self.points.consider(&self.map.borrow().active, self.settings);
        self.points.failing.set(false);
        self.points.settled.update(|count| count + 1);
        self.advanced.notify();
    }
}
