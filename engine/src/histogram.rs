//! Counts of durations in fixed buckets, cheap enough to take every request.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Durations since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Histogram {
    /// How many took up to 10, 25, 50, 100, 250 and 500 µs, then 1, 2.5, 5, 10, 25, 50, 100, 250 and
    /// 500 ms, then 1 s, and how many took longer. Each is counted once.
    pub counts: [u64; 17],
    pub total_ns: u64,
}

impl Histogram {
    pub const BOUNDS_US: [u64; 16] = [
        10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
        1_000_000,
    ];

    #[inline]
    pub fn record(&mut self, duration: Duration) {
        let nanoseconds = duration.as_nanos() as u64;
        self.counts[Self::BOUNDS_US.iter().take_while(|&&bound| bound * 1000 < nanoseconds).count()] += 1;
        self.total_ns = self.total_ns.wrapping_add(nanoseconds);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_the_bucket_below_it() {
        let mut histogram = Histogram::default();
        [0, 10_000, 10_001, 3_000_000_000]
            .map(Duration::from_nanos)
            .into_iter()
            .for_each(|d| histogram.record(d));
        assert_eq!((&histogram.counts[..3], histogram.counts[16]), (&[2, 1, 0][..], 1));
        assert_eq!((histogram.count(), histogram.total_ns), (4, 3_000_020_001));
    }
}
