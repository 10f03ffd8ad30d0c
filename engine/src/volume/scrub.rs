//! Scrubbing a volume at a pace that leaves the device to hosts, and saying whose data is damaged.

use std::cell::Cell;
use std::time::Duration;

use super::Volume;
use crate::BLOCK_BYTES;
use crate::store::{Fault, Finding};

/// While hosts are waiting, a scrub rests this many times as long as its last step took.
const REST_FACTOR: u32 = 4;
const REST_MAX: Duration = Duration::from_millis(200);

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
        findings.into_iter().map(describe).collect()
    }
}
