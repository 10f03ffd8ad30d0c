//! What happened between two statuses, for each second. A count that has gone down, as after a restart,
//! gives a rate of zero.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;
use spillway_engine::Status;
use spillway_engine::status::{Histogram, LunStatus, LunTraffic, ReactorStatus, VolumeStatus};

#[derive(Clone, Debug, Serialize)]
pub struct Rates {
    pub reactors: Vec<ReactorRate>,
    /// In the order of the later status.
    pub volumes: Vec<VolumeRate>,
    /// The busiest first.
    pub luns: Vec<LunRate>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ReactorRate {
    pub node: String,
    pub core: usize,
    pub busy_percent: f64,
    pub iops: u64,
    pub latency_mean_us: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct VolumeRate {
    pub name: String,
    pub iops: u64,
    pub queue_latency_mean_us: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct LunRate {
    pub name: String,
    pub iops: u64,
    pub read_bytes_per_second: u64,
    pub written_bytes_per_second: u64,
    /// The mean wait of a request for the LUN's own limits.
    pub limit_wait_mean_us: u64,
}

impl Rates {
    pub fn between(before: &Status, after: &Status, elapsed: Duration) -> Self {
        let elapsed_us = elapsed.as_micros().max(1);
        let per_second = |count: u64| (u128::from(count) * 1_000_000 / elapsed_us) as u64;
        let reactor = |now: &ReactorStatus| {
            let then = before.reactors.iter().find(|then| (&then.node, then.core) == (&now.node, now.core));
            let then = then.unwrap_or(now);
            let (count, latency_mean_us) = growth(&then.request_latency, &now.request_latency);
            let busy = now.busy_us.saturating_sub(then.busy_us) as f64 / elapsed_us as f64;
            let (node, busy_percent) = (now.node.clone(), (busy * 100.0).round().min(100.0));
            ReactorRate { node, core: now.core, busy_percent, iops: per_second(count), latency_mean_us }
        };
        let volume = |now: &VolumeStatus| {
            let then = before.volumes.iter().find(|then| then.name == now.name).unwrap_or(now);
            let (count, queue_latency_mean_us) = growth(&then.queue_latency, &now.queue_latency);
            VolumeRate { name: now.name.clone(), iops: per_second(count), queue_latency_mean_us }
        };
        let earlier: HashMap<_, _> = before.luns.iter().map(|lun| (lun.uuid, lun.traffic)).collect();
        let lun = |now: &LunStatus| {
            let then = earlier.get(&now.uuid).unwrap_or(&now.traffic);
            let more = |of: fn(&LunTraffic) -> u64| of(&now.traffic).saturating_sub(of(then));
            let requests = more(|traffic| traffic.reads + traffic.writes + traffic.others);
            LunRate {
                name: now.name.clone(),
                iops: per_second(requests),
                read_bytes_per_second: per_second(more(|traffic| traffic.read_bytes)),
                written_bytes_per_second: per_second(more(|traffic| traffic.written_bytes)),
                limit_wait_mean_us: more(|traffic| traffic.limited_time_us) / requests.max(1),
            }
        };
        let mut luns: Vec<_> = after.luns.iter().map(lun).collect();
        luns.sort_by_key(|lun| std::cmp::Reverse(lun.iops));
        Self {
            reactors: after.reactors.iter().map(reactor).collect(),
            volumes: after.volumes.iter().map(volume).collect(),
            luns,
        }
    }
}

/// How many durations were added, and their mean in microseconds.
fn growth(before: &Histogram, after: &Histogram) -> (u64, u64) {
    let count = after.count().saturating_sub(before.count());
    (count, after.total_ns.saturating_sub(before.total_ns).checked_div(count * 1000).unwrap_or(0))
}

pub fn format_microseconds(microseconds: u64) -> String {
    match microseconds {
        ..1000 => format!("{microseconds} µs"),
        1000..1_000_000 => format!("{:.1} ms", microseconds as f64 / 1e3).replace(".0", ""),
        _ => format!("{:.1} s", microseconds as f64 / 1e6).replace(".0", ""),
    }
}
