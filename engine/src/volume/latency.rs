//! A volume's queue latency: the time from a host's job joining the queue to the volume starting it.
//! Every job is measured.

use std::time::{Duration, Instant};

use crate::histogram::Histogram;

const RECENT_SECONDS: usize = 5;

pub struct Latency {
    start: Instant,
    /// The end of the second that `peaks[0]` is for.
    second_ends: Instant,
    /// The highest of each recent second, the latest first.
    peaks: [Duration; RECENT_SECONDS],
    /// The highest since the volume last published its activity.
    pub unreported_peak: Duration,
    pub waits: Histogram,
}

impl Latency {
    pub fn new(now: Instant) -> Self {
        let peaks = Default::default();
        Self {
            start: now,
            second_ends: now + Duration::from_secs(1),
            peaks,
            unreported_peak: Duration::ZERO,
            waits: Histogram::default(),
        }
    }

    pub fn record(&mut self, waited: Duration, now: Instant) {
        self.age(now);
        self.peaks[0] = self.peaks[0].max(waited);
        self.unreported_peak = self.unreported_peak.max(waited);
        self.waits.record(waited);
    }

    /// The highest of the last five seconds.
    pub fn peak(&mut self, now: Instant) -> Duration {
        self.age(now);
        self.peaks.into_iter().max().unwrap_or_default()
    }

    fn age(&mut self, now: Instant) {
        if now >= self.second_ends {
            let passed = ((now - self.second_ends).as_secs() as usize + 1).min(RECENT_SECONDS);
            self.peaks.rotate_right(passed);
            self.peaks[..passed].fill(Duration::ZERO);
            self.second_ends = self.start + Duration::from_secs((now - self.start).as_secs() + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_is_remembered_for_five_seconds() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let mut latency = Latency::new(start);
        latency.record(ms(9), start + ms(500));
        latency.record(ms(4), start + ms(2500));
        let peaks = [4900, 5100, 6900, 7100].map(|after| latency.peak(start + ms(after)));
        assert_eq!(peaks, [ms(9), ms(4), ms(4), ms(0)]);
        assert_eq!((latency.waits.count(), latency.waits.total_ns), (2, 13_000_000));
    }
}
