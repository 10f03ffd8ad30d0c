//! A volume's part in a snapshot or clone: holding a LUN still for a moment, and forking its inodes.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use super::{Assignment, Volume, blocks_of};
use crate::LunKey;
use crate::catalog::Summary;
use crate::job::Share;
use crate::store::{Fault, Fork, Lineage};

/// Hosts go on after this, should the node that asked for the snapshot have died.
const HOLD_MAX: Duration = Duration::from_secs(10);

impl Volume {
    /// Waits for what would otherwise lengthen the hold, or put garbage into the copy.
    pub async fn prepare_fork(&self, lun: LunKey) -> Result<(), Fault> {
        self.until_reaped(lun).await?;
        self.store.finish_point().await
    }

    /// Starts no further host job of the LUN until `resume`, and waits for those that have started.
    /// Other volumes' jobs go on, so that a cross-stripe write ends whole.
    pub async fn hold(self: Rc<Self>, lun: LunKey) {
        self.resume();
        let (held, others) = self.from_hosts.take().into_iter().partition(|job| job.task.share.lun == lun);
        self.from_hosts.replace(others);
        self.held.replace(Some((lun, held)));
        let number = self.holds.get() + 1;
        self.holds.set(number);
        self.drain(lun).await;
        self.scheduler.clone().spawn(async move {
            self.scheduler.sleep(HOLD_MAX).await;
            if self.holds.get() == number {
                self.resume();
            }
        });
    }

    /// Returns whether a LUN was still held.
    pub fn resume(&self) -> bool {
        let Some((_, held)) = self.held.take() else { return false };
        held.into_iter().rev().for_each(|job| self.from_hosts.borrow_mut().push_front(job));
        true
    }

    /// Gives the assignment's new inodes all that `source` has in the same lanes. On return that moment
    /// is fixed, and the consistency point under way makes it durable.
    pub async fn fork(
        &self,
        summary: &Summary,
        source: LunKey,
        lineage: Lineage,
        assignment: Assignment,
    ) -> Result<(), Fault> {
        let shares: Vec<Share> = assignment.holdings.iter().map(|holding| holding.share()).collect();
        // Nothing waits between these, so one consistency point takes the descriptors and the forks.
        self.claim(summary, vec![assignment]).await?;
        for share in shares {
            if let Some((source, copy)) = self.inode(Share { lun: source, ..share }).zip(self.inode(share)) {
                self.store.fork(Fork { source, copy, lineage });
            }
        }
        self.store.begin_point().await
    }

    /// The data blocks in a range of a lane that no snapshot or clone has too.
    pub async fn count_unshared(&self, share: Share, range: Range<u64>) -> Result<u64, Fault> {
        let Some(inode) = self.inode(share) else { return Ok(0) };
        self.store.count_unshared(inode, blocks_of(&range)).await
    }
}
