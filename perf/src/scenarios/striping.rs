//! What striping gains, and what the order of the volumes does to writers that keep in step.

use std::time::{Duration, Instant};

use serde_json::Value;
use spillway_perf::{Load, Pattern, Until, Workload};

use super::chart::{Line, Panel};
use super::node::{MIB, Node, Rig, items, luns, number, sleep_until, volumes};
use super::rebalancing::DEVICE;
use super::{Figures, mean};
use crate::Failure;

const WRITERS: u32 = 16;
const LANES: u32 = 8;
const WIDTH_BYTES: u64 = 2 * MIB;
const BLOCK_BYTES: u64 = 64 << 10;
/// Whole rounds of the lanes, so that a writer that wraps keeps its order.
const SPAN_BYTES: u64 = 4 * LANES as u64 * WIDTH_BYTES;
const STEP: Duration = Duration::from_millis(500);
const STEPS: u32 = 40;

fn stripe_set(lanes: u32, algorithm: &str) -> String {
    let names = (0..lanes).map(|index| format!("v{index}")).collect::<Vec<_>>().join(", ");
    format!(
        "stripe_sets: [{{ name: wide, volumes: [{names}], width: {WIDTH_BYTES}, algorithm: {algorithm} }}]\n\
         rebalance: {{ enabled: false }}\n"
    )
}

pub fn wide(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("One LUN on one volume, and over four");
    let places = || luns(["volume: v0", "stripe_set: wide"].map(|place| format!("size: 64MiB, {place}")));
    for (what, device, read_percent, block_bytes, pattern) in [
        ("4 KiB random reads, IOPS", DEVICE, 100, 4096, Pattern::Random),
        (
            "256 KiB sequential writes, IOPS",
            "memory: 1GiB, max_bandwidth: 25MiB",
            0,
            MIB / 4,
            Pattern::Sequential,
        ),
    ] {
        let node =
            Node::start(rig, &format!("{}{}{}", volumes(4, device), stripe_set(4, "permuted"), places()))?;
        node.fill((1..=2).filter(|_| read_percent > 0))?;
        let iops = |id| {
            let workload = Workload { read_percent, block_bytes, pattern, ..node.reads([id], 64) };
            node.run(workload, Until::Elapsed(Duration::from_secs(6))).map(|report| report.total.iops)
        };
        let (one, four) = (iops(1)?, iops(2)?);
        figures.judge(
            what,
            format!("{one:.0} to {four:.0}: {:.2} times", four / one),
            "3.6 times",
            four >= 3.6 * one,
        );
    }
    Ok(())
}

/// Timelines from the volumes' own counters.
#[derive(Default)]
struct Convoy {
    mib_per_second: Vec<(f64, f64)>,
    /// The mean queue latency of the volume where that is highest.
    busiest_ms: Vec<(f64, f64)>,
    /// The highest queue latency of any volume in the five seconds before.
    peaks_ms: Vec<f64>,
}

impl Convoy {
    fn record(&mut self, (then, before): &(f64, Value), (now, after): &(f64, Value)) {
        let (mut jobs, mut busiest_us, mut peak_us) = (0.0, 0f64, 0f64);
        for (before, after) in items(&before["volumes"]).iter().zip(items(&after["volumes"])) {
            let rise = |key| number(&after[key]) - number(&before[key]);
            jobs += rise("jobs");
            busiest_us = busiest_us.max(rise("queue_time_us") / rise("jobs").max(1.0));
            peak_us = peak_us.max(number(&after["queue_latency_us"]));
        }
        self.mib_per_second.push((*now, jobs * BLOCK_BYTES as f64 / MIB as f64 / (now - then)));
        self.busiest_ms.push((*now, busiest_us / 1e3));
        self.peaks_ms.push(peak_us / 1e3);
    }
}

#[expect(clippy::cast_sign_loss, reason = "IDs and inodes are not negative")]
fn write_in_step(rig: &Rig, algorithm: &str) -> Result<Convoy, Failure> {
    let devices = volumes(LANES, "memory: 1GiB, max_bandwidth: 20MiB");
    let writers = luns((0..WRITERS).map(|_| format!("size: {}, stripe_set: wide", 2 * SPAN_BYTES)));
    let node = Node::start(rig, &format!("{devices}{}{writers}", stripe_set(LANES, algorithm)))?;
    let mut last = (0.0, node.get("status")?);
    let connect = |lun: &Value| {
        // In either order, stripe s is on the first volume when inode + s is a multiple of the lanes.
        let inode = number(&lun["inode"]) as u64;
        Load::connect(Workload {
            read_percent: 0,
            block_bytes: BLOCK_BYTES,
            pattern: Pattern::Sequential,
            offset_bytes: Some((inode.next_multiple_of(LANES.into()) - inode) * WIDTH_BYTES),
            span_bytes: Some(SPAN_BYTES),
            ..node.reads([number(&lun["id"]) as u32], 2)
        })
    };
    let loads: Vec<Load> = items(&last.1["luns"]).iter().map(connect).collect::<Result<_, _>>()?;
    let (began, mut convoy) = (Instant::now(), Convoy::default());
    let running: Vec<_> = loads.into_iter().map(|load| node.spawn(load)).collect::<Result<_, _>>()?;
    for step in 1..=STEPS {
        sleep_until(began + STEP * step)?;
        let next = (began.elapsed().as_secs_f64(), node.get("status/recent")?);
        convoy.record(&last, &next);
        last = next;
    }
    running.into_iter().try_for_each(|load| load.finish().map(drop))?;
    Ok(convoy)
}

pub fn convoy(rig: &Rig, figures: &mut Figures) -> Result<Vec<Panel>, Failure> {
    let panel = |title, unit| Panel { title, unit, lines: Vec::new(), cutovers: Vec::new() };
    let mut throughput = panel("Sixteen writers in step over eight volumes", "MiB/s");
    let mut latency = panel("Mean queue latency of the busiest volume", "ms");
    for (name, algorithm) in [("round robin", "round_robin"), ("permuted", "permuted")] {
        println!("Sixteen sequential writers in step over eight volumes, {name}");
        let Convoy { mib_per_second, busiest_ms, peaks_ms } = write_in_step(rig, algorithm)?;
        let both = |points| {
            let [start, all, end] =
                [(0.0, 5.25), (0.0, f64::MAX), (15.25, f64::MAX)].map(|(from, to)| mean(points, from, to));
            format!("{all:.1}; {start:.1} in the first 5 s, and {end:.1} in the last")
        };
        figures.show("MiB/s", both(&mib_per_second));
        figures.show("mean queue latency of the busiest volume, ms", both(&busiest_ms));
        let (peak, last) = (peaks_ms.iter().copied().fold(0.0, f64::max), peaks_ms[peaks_ms.len() - 1]);
        figures.show("peak queue latency, ms", format!("{peak:.1}; {last:.1} in the last 5 s"));
        throughput.lines.push(Line { name, points: mib_per_second });
        latency.lines.push(Line { name, points: busiest_ms });
    }
    Ok(vec![throughput, latency])
}
