//! How long this node is sure to be a member, in a form that reactors can read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub struct Lease {
    pub length: Duration,
    origin: Instant,
    /// From `origin`.
    ends_us: AtomicU64,
}

impl Lease {
    /// One that has not been granted yet.
    #[cfg(any(feature = "cluster", test))]
    pub fn new(length: Duration, now: Instant) -> Self {
        Self { length, origin: now, ends_us: AtomicU64::new(0) }
    }

    /// `asked` is when the renewal was sent, since etcd counts from some moment after that.
    #[cfg(any(feature = "cluster", test))]
    pub fn renew(&self, asked: Instant) {
        self.ends_us.store((asked - self.origin + self.length).as_micros() as u64, Relaxed);
    }

    pub fn is_held(&self, now: Instant) -> bool {
        now < self.origin + Duration::from_micros(self.ends_us.load(Relaxed))
    }
}
