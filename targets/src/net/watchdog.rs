//! Notices a peer that keeps us waiting. It is consulted once a tick, so the data path only counts.

use std::time::{Duration, Instant};

/// Watches one thing that a peer owes.
pub(super) struct Watchdog {
    /// A trickle of less than this is not progress.
    step: u64,
    mark: u64,
    since: Option<Instant>,
}

impl Watchdog {
    pub fn new(step: u64) -> Self {
        Self { step, mark: 0, since: None }
    }

    /// For how long the peer has owed something while `total` has all but stood still.
    pub fn stalled_for(&mut self, is_owed: bool, total: u64, now: Instant) -> Duration {
        match self.since {
            Some(since) if is_owed && total - self.mark < self.step => now - since,
            _ => {
                self.mark = total;
                self.since = is_owed.then_some(now);
                Duration::ZERO
            }
        }
    }
}
