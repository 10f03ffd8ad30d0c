//! Freeing the blocks that lie outside an inode's claims, in the background.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use super::{Volume, blocks_of};
use crate::LunKey;
use crate::job::Share;
use crate::layout::Holding;
use crate::store::{Fault, InodeId, Kind};
use crate::task::{Scheduler, Signal};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Garbage {
    share: Share,
    inode: InodeId,
    range: Range<u64>,
    /// Jobs numbered below this may still be using it.
    jobs: u64,
}

pub struct Reaper {
    garbage: RefCell<VecDeque<Garbage>>,
    freeing: Cell<bool>,
    reaped: Signal,
}

impl Reaper {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { garbage: RefCell::default(), freeing: Cell::new(false), reaped: Signal::new(scheduler) }
    }
}

impl Volume {
    pub(super) fn discard(&self, share: Share, inode: InodeId, ranges: Vec<Range<u64>>) {
        let garbage = |range| Garbage { share, inode, range, jobs: self.workers.started() };
        self.reaper.garbage.borrow_mut().extend(ranges.into_iter().map(garbage));
        self.reaper.reaped.notify();
    }

    pub(super) fn has_garbage(&self, share: Share) -> bool {
        self.reaper.garbage.borrow().iter().any(|garbage| garbage.share == share)
    }

    /// Waits until none of the garbage is `in_the_way`, unless the store fails first.
    async fn until_none(&self, in_the_way: impl Fn(&Garbage) -> bool) -> Result<(), Fault> {
        let is_clean = || !self.reaper.garbage.borrow().iter().any(&in_the_way);
        self.reaper.reaped.until(|| is_clean() || self.store.is_failing()).await;
        if is_clean() { Ok(()) } else { Err(Fault::Device) }
    }

    /// A range is claimed only once it is absent throughout.
    pub(super) async fn until_clean(&self, holding: &Holding) -> Result<(), Fault> {
        self.until_none(|garbage| {
            garbage.share == holding.share()
                && holding.unclaimed(garbage.range.clone()).first() != Some(&garbage.range)
        })
        .await
    }

    pub(super) async fn until_reaped(&self, lun: LunKey) -> Result<(), Fault> {
        self.until_none(|garbage| garbage.share.lun == lun).await
    }

    /// Whether there is garbage that has not been freed, or not been counted as free yet.
    pub fn is_reaping(&self) -> bool {
        !self.reaper.garbage.borrow().is_empty() || self.reaper.freeing.get()
    }

    /// Waits until all garbage is freed and everything is in a consistency point.
    pub async fn settle(&self) -> Result<(), Fault> {
        // A store that is failing says so itself.
        let _ = self.until_none(|_| true).await;
        self.store.settle().await
    }

    async fn reap(&self, Garbage { share, inode, range, .. }: Garbage) -> Result<(), Fault> {
        // After a crash the device must not claim a range that has been cleared.
        if !self.store.is_described(inode) {
            self.store.settle().await?;
        }
        if self.holding(share).is_some_and(|holding| holding.is_empty() || holding.is_frozen()) {
            self.store.doom(inode).await?;
        }
        // A copier may be in the middle of a step.
        let _lock = self.locks.lock(inode, blocks_of(&range), false).await;
        self.store.clear(inode, blocks_of(&range), Kind::Absent, true).await?;
        if self.store.shares_blocks(inode) { self.store.settle().await } else { Ok(()) }
    }

    pub(super) async fn run_reaper(self: Rc<Self>) {
        let Reaper { garbage, freeing, reaped } = &self.reaper;
        loop {
            let next = reaped.wait_for(|| garbage.borrow().front().cloned()).await;
            let share = next.share;
            self.workers.drain(share.lun, next.jobs).await;
            let cleared = self.reap(next).await;
            reaped.notify();
            if cleared.is_err() {
                self.scheduler.sleep(RETRY_INTERVAL).await;
                continue;
            }
            garbage.borrow_mut().pop_front();
            if self.holding(share).is_some_and(|holding| holding.is_empty()) && !self.has_garbage(share) {
                self.remove_holding(share);
            }
            if garbage.borrow().is_empty() {
                freeing.set(true);
                // The next point, whenever it succeeds, frees the blocks just as well.
                let _ = self.store.settle().await;
                freeing.set(false);
            }
        }
    }
}
