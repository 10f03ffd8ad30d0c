//! Deciding whether a change fits, before anything is written.
//!
//! Two sums are kept. *User space* is what LUNs may fill; the rest is a reserve, which keeps overwrites
//! and unmaps going on a full volume. *Free blocks* must always cover the next consistency point.
//! Until a point has merged them, changes count at their worst. A change that does not fit on those
//! terms goes through alone, and waits for a point if that could alter the answer.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::format::{DATA_HEIGHT, GROUP_BLOCKS, GROUP_FIXED_BLOCKS, InodeId};
use super::{Fault, Store, point};
use crate::task::{Scheduler, Turnstile};

const RESERVE_SHARE: u64 = 16;
const RESERVE_MIN_BLOCKS: u64 = 1536;
/// Tree nodes and a log header, for a change that is not in the overlay yet.
const CHANGE_OVERHEAD_BLOCKS: u64 = 17;
/// Free blocks that writes leave for unmaps.
const CLEARING_BLOCKS: u64 = 96;

/// How far into the volume a write may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    /// User space that is not promised.
    User,
    /// User space, promised or not.
    Promised,
    /// A third of the reserve as well.
    Reserve,
    /// Any free block, for a write that must not fail now that part of it is stored.
    Committed,
}

/// What a change counts for from its admission until it has ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Charge {
    blocks: u64,
    pub growth: u64,
    pub weight: u64,
}

/// In blocks.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Usage {
    pub size: u64,
    /// As of the last consistency point.
    pub used: u64,
    /// The most that changes since then, and promises, add to that.
    pub pending: u64,
}

pub struct Admission {
    charged: Cell<Charge>,
    /// Changes that did not fit at once. While there are any, later ones queue behind them.
    doubtful: Cell<usize>,
    turn: Turnstile,
}

impl Admission {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { charged: Cell::default(), doubtful: Cell::new(0), turn: Turnstile::new(scheduler) }
    }

    fn add(&self, charge: Charge) -> Charge {
        let Charge { blocks, growth, weight } = self.charged.get();
        self.charged.set(Charge {
            blocks: blocks + charge.blocks,
            growth: growth + charge.growth,
            weight: weight + charge.weight,
        });
        charge
    }

    pub fn release(&self, charge: Charge) {
        let Charge { blocks, growth, weight } = self.charged.get();
        self.charged.set(Charge {
            blocks: blocks - charge.blocks,
            growth: growth - charge.growth,
            weight: weight - charge.weight,
        });
    }
}

impl Store {
    /// Blocks that can be allocated.
    pub(super) fn capacity(&self) -> u64 {
        let blocks = self.disk.blocks();
        blocks - blocks.div_ceil(GROUP_BLOCKS) * GROUP_FIXED_BLOCKS
    }

    pub fn usage(&self) -> Usage {
        let (map, capacity) = (self.map.borrow(), self.capacity());
        Usage {
            size: capacity - (capacity / RESERVE_SHARE).max(RESERVE_MIN_BLOCKS),
            used: map.root.space.count(),
            pending: map.active.growth
                + map.frozen.growth
                + self.admission.charged.get().growth
                + self.promised.get(),
        }
    }

    /// Sets user space aside for writes with [`Allowance::Promised`].
    pub fn promise(&self, blocks: u64) {
        self.promised.update(|promised| promised + blocks);
    }

    pub fn release_promise(&self, blocks: u64) {
        self.promised.update(|promised| promised - blocks);
    }

    /// Whether `blocks` more would fit in user space, after a consistency point if that is in doubt.
    pub async fn has_room(&self, blocks: u64) -> Result<bool, Fault> {
        if self.room(Allowance::User) < blocks + self.unmerged_nodes() {
            self.settle().await?;
        }
        Ok(self.room(Allowance::User) >= blocks)
    }

    pub(super) fn room(&self, allowance: Allowance) -> u64 {
        let Usage { size, used, pending } = self.usage();
        let extra = match allowance {
            Allowance::User => 0,
            Allowance::Promised => self.promised.get(),
            Allowance::Reserve => self.promised.get() + (self.capacity() - size) / 3,
            Allowance::Committed => self.promised.get() + self.capacity() - size,
        };
        (size + extra).saturating_sub(used + pending)
    }

    fn unmerged_nodes(&self) -> u64 {
        let map = self.map.borrow();
        map.active.nodes() + map.frozen.nodes() + map.inodes.changed_blocks
    }

    /// Free blocks that nothing has a claim on, beyond those kept for unmaps if `writing`.
    pub(super) fn spare_blocks(&self, writing: bool) -> u64 {
        let claimed =
            self.allocator.borrow().taken() + self.admission.charged.get().blocks + self.unmerged_nodes();
        self.capacity().saturating_sub(claimed + if writing { CLEARING_BLOCKS } else { 0 })
    }

    fn overlay_has_room(&self) -> bool {
        let active = &self.map.borrow().active;
        active.weight + self.admission.charged.get().weight < point::weight_max(self.points.trigger())
            && active.nodes() < point::nodes_max(self.settings.point_blocks)
    }

    fn can_log(&self, charge: Charge, writing: bool) -> bool {
        !self.log.borrow().broken && self.overlay_has_room() && self.spare_blocks(writing) >= charge.blocks
    }

    pub(super) async fn admit_write(
        &self,
        inode: InodeId,
        range: Range<u64>,
        allowance: Allowance,
    ) -> Result<Charge, Fault> {
        let count = range.end - range.start;
        let charge = Charge { blocks: count + CHANGE_OVERHEAD_BLOCKS, growth: count, weight: count };
        let surely_fits = || self.room(allowance) >= charge.blocks + self.unmerged_nodes();
        if self.admission.doubtful.get() == 0 && surely_fits() && self.can_log(charge, true) {
            return Ok(self.admission.add(charge));
        }
        let growth = if surely_fits() { count } else { self.growth_of(inode, range).await? };
        self.admit_alone(Charge { growth, ..charge }, allowance, true).await
    }

    pub(super) async fn admit_clearing(&self, weight: u64, frees: bool) -> Result<Charge, Fault> {
        self.admit_alone(
            Charge { blocks: CHANGE_OVERHEAD_BLOCKS, growth: 0, weight },
            Allowance::Reserve,
            !frees,
        )
        .await
    }

    /// The blocks that writing `range` would add to those in use.
    pub async fn growth_of(&self, inode: InodeId, range: Range<u64>) -> Result<u64, Fault> {
        if self.shares_blocks(inode) {
            return Box::pin(self.growth_among_kin(inode, range)).await;
        }
        let (mut index, mut growth) = (range.start, 0);
        while index < range.end {
            let (kind, end) = self.extent(inode, index..range.end).await?;
            growth += if kind == super::Kind::Block { 0 } else { end - index };
            index = end;
        }
        Ok(growth)
    }

    pub fn shares_blocks(&self, inode: InodeId) -> bool {
        !self.map.borrow().inodes.is_alone(inode)
    }

    async fn growth_among_kin(&self, inode: InodeId, range: Range<u64>) -> Result<u64, Fault> {
        let (mut pointers, mut growth) = (Vec::new(), 0);
        let _reader = self.locate(inode, range.clone(), &mut pointers).await?;
        let kin = self.kin_trees(inode);
        for (index, pointer) in range.zip(pointers) {
            growth += u64::from(!pointer.is_block() || self.is_shared(&kin, index, pointer).await?);
        }
        Ok(growth)
    }

    async fn admit_alone(
        &self,
        charge: Charge,
        allowance: Allowance,
        writing: bool,
    ) -> Result<Charge, Fault> {
        self.admission.doubtful.update(|count| count + 1);
        let failures = self.points.failures();
        let _alone = self.admission.turn.enter().await;
        let mut exact = false;
        let verdict = loop {
            let nodes = if exact { 0 } else { self.unmerged_nodes() + u64::from(DATA_HEIGHT) };
            let fits = charge.growth == 0 || self.room(allowance) >= charge.growth + nodes;
            if fits && self.can_log(charge, writing) {
                break Ok(self.admission.add(charge));
            }
            if self.points.failures() != failures {
                break Err(Fault::Device);
            }
            self.logged.until(|| self.log.borrow().is_idle()).await;
            if self.log.borrow().broken || !self.overlay_has_room() {
                // Either state has requested a point already.
                let unblocked = || !self.log.borrow().broken && self.overlay_has_room();
                self.advanced.until(|| unblocked() || self.points.failures() != failures).await;
            } else if exact {
                break Err(Fault::NoSpace);
            } else if !(fits && self.can_log(charge, writing)) {
                exact = self.settle().await.is_ok();
            }
        };
        self.admission.doubtful.update(|count| count - 1);
        verdict
    }
}
