//! Giving unmapped space back to the device, in the background.
//!
//! Only unmaps start a pass. Space that overwrites free is about to be used again, and discarding it
//! would make the device allocate it anew.

use std::rc::Rc;
use std::time::Duration;

use super::format::{BlockAddress, GROUP_BLOCKS};
use super::{Fault, Store};

const DELAY: Duration = Duration::from_secs(1);
const RUN_MIN_BLOCKS: usize = 128;
/// A discard can hold up every command of the disk, for a time that grows with its length.
const STEP_BLOCKS: usize = 1024;
/// After a discard, the disk is left alone this many times as long as it took.
const REST_FACTOR: u32 = 3;
const REST_MAX: Duration = Duration::from_millis(50);

impl Store {
    pub(super) async fn run_trimmer(self: Rc<Self>) {
        loop {
            self.advanced.until(|| self.points.freed.borrow().1).await;
            self.scheduler.sleep(DELAY).await;
            let (groups, _) = self.points.freed.take();
            for group in groups.into_iter().filter(|&group| group < self.groups()) {
                self.trim(group).await;
            }
        }
    }

    async fn trim(&self, group: u64) {
        let mut next = Some(0);
        while let Some(from) = next {
            let began = self.scheduler.now();
            // The device has reported its error, and the space is still ours to use.
            next = self.discard_next(group, from).await.unwrap_or_default();
            self.allocator.borrow_mut().set_trimming(None);
            self.advanced.notify();
            self.scheduler.yield_turn().await;
            self.scheduler.sleep(((self.scheduler.now() - began) * REST_FACTOR).min(REST_MAX)).await;
        }
    }

    /// Discards the first free blocks of a group from `from` on, and returns where they end.
    async fn discard_next(&self, group: u64, from: usize) -> Result<Option<usize>, Fault> {
        let bitmap = {
            let _alone = self.surveying.enter().await;
            let tree = self.allocator.borrow().space();
            let mut bitmap = Box::new(self.bitmap(self.descend(tree, group, 0).await?).await?);
            let mut allocator = self.allocator.borrow_mut();
            allocator.set_trimming(Some(group));
            allocator.mask(group, &mut bitmap);
            bitmap
        };
        let mut runs = bitmap.free_runs(self.group_blocks(group));
        let Some(run) = runs.find(|run| run.len() >= RUN_MIN_BLOCKS && run.end > from) else {
            return Ok(None);
        };
        let start = run.start.max(from);
        let end = run.end.min((start + 1).next_multiple_of(STEP_BLOCKS));
        self.disk.discard(BlockAddress(group * GROUP_BLOCKS + start as u64), (end - start) as u64).await?;
        Ok(Some(end))
    }
}
