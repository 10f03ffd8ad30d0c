//! Clusters of real processes on a real etcd, under verifying load.

mod etcd;
mod failures;
mod joining;
mod paths;
mod relocation;

use std::time::Duration;

use spillway_perf::{Load, Report, Running, Workload};

/// Longer than a lease, as the manual asks of hosts.
const PATH_TIMEOUT: Duration = Duration::from_secs(6);

/// Light, and with writes that cross stripes.
fn spawn(workload: Workload) -> Running {
    Load::connect(Workload { depth: 8, rate: Some(400), block_bytes: 24 << 10, ..workload }).unwrap().spawn()
}

/// How often a request had to be sent again, or a path was lost.
fn troubles(report: &Report) -> u64 {
    report.failed + report.reconnects + report.paths.iter().map(|path| path.resent + path.losses).sum::<u64>()
}
