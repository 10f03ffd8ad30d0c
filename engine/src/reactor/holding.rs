//! Requests that wait for their volume to come back, and when they are given up.
//!
//! A request must never arrive after its host has given it up and written the same place through another
//! path. So only a node that is sure of its lease holds one for long.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cluster::Lease;

/// Long enough for a takeover, and shorter than the 30 s for which Linux waits.
const HOST_MAX: Duration = Duration::from_secs(20);
/// For a node without a lease, and for a volume's call, whose host's request is then held in its place.
const BRIEF_MAX: Duration = Duration::from_secs(2);
const RETRY_MIN: Duration = Duration::from_micros(200);
const RETRY_MAX: Duration = Duration::from_millis(20);

/// What is remembered of a request from one try to the next.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    held_since: Option<Instant>,
    /// Its host may have gone elsewhere.
    pub is_abandoned: bool,
    /// An earlier try may have been carried out.
    pub is_in_doubt: bool,
}

pub struct Holding<T> {
    /// Absent for a node on its own.
    pub lease: Option<Arc<Lease>>,
    /// The router's limit on requests bounds it.
    held: VecDeque<T>,
    retry_at: Instant,
    stalled_at: Option<Instant>,
}

impl<T> Holding<T> {
    pub fn new(now: Instant) -> Self {
        Self { lease: None, held: VecDeque::new(), retry_at: now, stalled_at: None }
    }

    /// Gives back a request that has waited too long.
    pub fn hold(
        &mut self,
        request: T,
        standing: &mut Standing,
        is_from_host: bool,
        now: Instant,
    ) -> Result<(), T> {
        let waited = now.saturating_duration_since(*standing.held_since.get_or_insert(now));
        let is_member = self.lease.as_ref().is_none_or(|lease| lease.is_held(now));
        if standing.is_abandoned || waited >= if is_from_host && is_member { HOST_MAX } else { BRIEF_MAX } {
            return Err(request);
        }
        let due = now + (waited / 4).clamp(RETRY_MIN, RETRY_MAX);
        self.retry_at = if self.held.is_empty() { due } else { due.min(self.retry_at) };
        self.held.push_back(request);
        Ok(())
    }

    /// There is news that may let the requests through.
    pub fn retry_by(&mut self, now: Instant) {
        self.retry_at = now;
    }

    /// How many requests `next` is to be asked for.
    #[inline]
    pub fn due(&self, now: Instant) -> usize {
        if now >= self.retry_at { self.held.len() } else { 0 }
    }

    pub fn next(&mut self) -> Option<T> {
        self.held.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        (!self.held.is_empty()).then_some(self.retry_at)
    }

    pub fn note_stall(&mut self, now: Instant) {
        self.stalled_at = Some(now);
    }

    pub fn has_just_stalled(&self, now: Instant) -> bool {
        self.stalled_at.is_some_and(|at| now < at + BRIEF_MAX)
    }
}
