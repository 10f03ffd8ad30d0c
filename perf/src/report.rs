//! Counts and latencies of a run, in total and for each interval.

use std::fmt;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::PathReport;

const LATENCY_MAX_NS: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub mean_us: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}

/// Requests that succeeded.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub requests: u64,
    pub iops: f64,
    pub mib_per_second: f64,
    pub latency: Latency,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NamespaceRate {
    pub id: u32,
    pub iops: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interval {
    /// Since the run began.
    pub end_seconds: f64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub namespaces: Vec<NamespaceRate>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub seed: u64,
    pub seconds: f64,
    pub total: Traffic,
    pub reads: Traffic,
    pub writes: Traffic,
    /// Requests that ended with an error status.
    pub failed: u64,
    pub reconnects: u64,
    /// Written blocks that were read back and found right, over all passes.
    pub checked_blocks: u64,
    pub timeline: Vec<Interval>,
    /// The longest that a connection, or its set of paths, had requests outstanding and finished none.
    pub pause_max_ms: f64,
    /// Empty unless there are several.
    pub paths: Vec<PathReport>,
}

pub struct Recorder {
    /// Where the counts of failures, reconnections and checks are kept meanwhile.
    pub report: Report,
    block_bytes: u64,
    step: Duration,
    start: Instant,
    interval_start: Instant,
    pub interval_end: Instant,
    interval: Histogram<u64>,
    /// Reads, then writes.
    whole: [Histogram<u64>; 2],
    /// Each namespace's ID, and its requests in this interval.
    namespaces: Vec<(u32, u64)>,
}

impl Recorder {
    pub fn new(block_bytes: u64, step: Duration, namespaces: impl Iterator<Item = u32>) -> Self {
        let histogram = || Histogram::new_with_bounds(16, LATENCY_MAX_NS, 3).expect("the bounds are valid");
        let (interval, whole, start) = (histogram(), [histogram(), histogram()], Instant::now());
        let namespaces = namespaces.map(|id| (id, 0)).collect();
        let report = Report::default();
        Self {
            report,
            block_bytes,
            step,
            start,
            interval_start: start,
            interval_end: start + step,
            interval,
            whole,
            namespaces,
        }
    }

    pub fn record(&mut self, namespace_index: usize, is_write: bool, latency: Duration) {
        self.interval.saturating_record(latency.as_nanos() as u64);
        self.whole[usize::from(is_write)].saturating_record(latency.as_nanos() as u64);
        self.namespaces[namespace_index].1 += 1;
    }

    /// Ends the interval. After a pause it is longer than a step.
    pub fn end_interval(&mut self, now: Instant) -> &Interval {
        let seconds = (now - self.interval_start).as_secs_f64();
        let traffic = self.traffic(&self.interval, seconds);
        let rate = |(id, count): &mut (u32, u64)| NamespaceRate {
            id: *id,
            iops: std::mem::take(count) as f64 / seconds,
        };
        let namespaces = self.namespaces.iter_mut().map(rate).collect();
        self.interval.reset();
        self.interval_start = now;
        while self.interval_end <= now {
            self.interval_end += self.step;
        }
        self.report.timeline.push_mut(Interval {
            end_seconds: (now - self.start).as_secs_f64(),
            traffic,
            namespaces,
        })
    }

    /// Fills in the totals. A last interval of under half a step stays out of the timeline, as mostly noise.
    pub fn end_run(&mut self, now: Instant) {
        if now - self.interval_start >= self.step / 2 {
            self.end_interval(now);
        }
        let seconds = (now - self.start).as_secs_f64();
        let [reads, writes] = &self.whole;
        self.report.total = self.traffic(&(reads.clone() + writes), seconds);
        self.report.reads = self.traffic(reads, seconds);
        self.report.writes = self.traffic(writes, seconds);
        self.report.seconds = seconds;
    }

    fn traffic(&self, latencies: &Histogram<u64>, seconds: f64) -> Traffic {
        if latencies.is_empty() {
            return Traffic::default();
        }
        let at = |quantile| latencies.value_at_quantile(quantile) as f64 / 1e3;
        let iops = latencies.len() as f64 / seconds;
        Traffic {
            requests: latencies.len(),
            iops,
            mib_per_second: iops * self.block_bytes as f64 / f64::from(1 << 20),
            latency: Latency {
                mean_us: latencies.mean() / 1e3,
                p50_us: at(0.5),
                p99_us: at(0.99),
                p999_us: at(0.999),
                max_us: at(1.0),
            },
        }
    }
}

impl Traffic {
    /// The heading of the columns that `Display` writes.
    pub const HEADING: &str = "     IOPS     MiB/s   mean µs    p50 µs    p99 µs  p99.9 µs    max µs";
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Latency { mean_us, p50_us, p99_us, p999_us, max_us } = self.latency;
        write!(f, "{:9.0}", self.iops)?;
        [self.mib_per_second, mean_us, p50_us, p99_us, p999_us, max_us]
            .iter()
            .try_for_each(|value| write!(f, " {value:9.1}"))
    }
}
