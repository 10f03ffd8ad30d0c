//! Scrubbing a volume at a pace that leaves the device to hosts, and saying whose data is damaged.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use super::Volume;
use crate::BLOCK_BYTES;
use crate::layout::Holding;
use crate::store::{Fault, Finding};

/// While hosts are waiting, a scrub rests this many times as long as its last step took.
const REST_FACTOR: u32 = 4;
const REST_MAX: Duration = Duration::from_millis(200);

/// Whether hosts read any of these blocks of a holding.
fn is_reachable(Holding { description, lane, .. }: &Holding, blocks: &Range<u64>) -> bool {
    let bytes = blocks.start * BLOCK_BYTES..(blocks.end * BLOCK_BYTES).min(description.lun.size_bytes);
    let Some(rules) = &description.rules else { return !bytes.is_empty() };
    let mut stripes = std::iter::successors(Some(bytes.start), |&at| Some(rules.stripe_end(at)))
        .take_while(|&at| at < bytes.end);
    stripes.any(|at| rules.locate(description.inode, at) == *lane)
}

impl Volume {
    /// Returns what could not be repaired.
    pub async fn scrub(&self) -> Result<Vec<String>, Fault> {
        let began = Cell::new(self.scheduler.now());
        let pause = async || {
            if self.backlog().0 > 0 {
                self.scheduler
                    .sleep(((self.scheduler.now() - began.get()) * REST_FACTOR).min(REST_MAX))
                    .await;
            }
            self.scheduler.yield_turn().await;
            began.set(self.scheduler.now());
        };
        Ok(self.describe(self.store.scrub(pause).await?))
    }

    pub fn describe(&self, findings: Vec<Finding>) -> Vec<String> {
        let holdings = self.holdings();
        let describe = |finding| match finding {
            Finding::Metadata(text) => text,
            Finding::Unreadable(inode, blocks) => match holdings.iter().find(|&&(own, _)| own == inode) {
                Some((_, holding)) => {
                    let end = (blocks.end * BLOCK_BYTES).min(holding.description.lun.size_bytes);
                    format!(
                        "bytes {} to {end} of {} are damaged, and have no good copy",
                        blocks.start * BLOCK_BYTES,
                        holding.description
                    )
                }
                None => "the reminder of a cross-stripe write is damaged".to_owned(),
            },
        };
        // A lost range of a lane also spans what hosts can never write: other lanes' stripes, and the LUN's tail.
        let matters = |finding: &Finding| match finding {
            Finding::Unreadable(inode, blocks) => {
                holdings.iter().all(|(own, holding)| own != inode || is_reachable(holding, blocks))
            }
            Finding::Metadata(_) => true,
        };
        findings.into_iter().filter(matters).map(describe).collect()
    }
}
