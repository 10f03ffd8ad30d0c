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

impl Store {
    pub(super) async fn run_trimmer(self: Rc<Self>) {
        loop {
            self.advanced.until(|| self.points.freed.borrow().1).await;
            self.scheduler.sleep(DELAY).await;
            let (groups, _) = self.points.freed.take();
            for group in groups.into_iter().filter(|&group| group < self.groups()) {
                // The device has reported its error, and the space is still ours to use.
                let _ = self.trim(group).await;
                self.allocator.borrow_mut().set_trimming(None);
                self.advanced.notify();
                self.scheduler.yield_turn().await;
            }
        }
    }

    async fn trim(&self, group: u64) -> Result<(), Fault> {
        let bitmap = {
            let _alone = self.surveying.enter().await;
            let tree = self.allocator.borrow().space();
            let mut bitmap = Box::new(self.bitmap(self.descend(tree, group, 0).await?).await?);
            let mut allocator = self.allocator.borrow_mut();
            allocator.set_trimming(Some(group));
            allocator.mask(group, &mut bitmap);
            bitmap
        };
        for run in bitmap.free_runs(self.group_blocks(group)).filter(|run| run.len() >= RUN_MIN_BLOCKS) {
            self.disk
                .discard(BlockAddress(group * GROUP_BLOCKS + run.start as u64), run.len() as u64)
                .await?;
        }
        Ok(())
    }
}
