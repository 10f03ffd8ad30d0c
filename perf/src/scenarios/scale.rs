//! How the time for a request, memory and a restart grow with ten times the LUN size, the LUNs or the
//! connections, and when the metadata does not fit in the cache.

use std::fs;
use std::time::{Duration, Instant};

use spillway_perf::{Load, Until, Workload};

use super::node::{NO_REBALANCING, Node, Rig, luns, sleep_until, volumes};
use super::{Figures, quantile};
use crate::Failure;

const LUN_MIB: u64 = 256;
/// Over all connections.
const DEPTH: u16 = 40;
const RUNS: usize = 3;
const RUN: Duration = Duration::from_millis(500);

fn yaml(lun_count: u32, lun_mib: u64, cache: &str) -> String {
    let sizes = luns((0..lun_count).map(|_| format!("size: {lun_mib}MiB")));
    format!("{}{sizes}cache: {cache}\n{NO_REBALANCING}", volumes(1, "path: device.img, size: 16GiB"))
}

fn resident_mib(node: &Node) -> Result<f64, Failure> {
    let status = fs::read_to_string(format!("/proc/{}/status", node.process.id()))?;
    let kib = status.split_once("VmRSS:").and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(kib.ok_or("the node has ended")?.parse::<f64>()? / 1024.0)
}

/// Measures a node, kills it under writes, and starts it again with `next` as its configuration.
fn measure(
    rig: &Rig,
    node: Node,
    (title, lun_count, connections): (&str, u32, u16),
    next: &str,
    figures: &Figures,
) -> Result<Node, Failure> {
    let depth = DEPTH / connections / lun_count as u16;
    let load =
        |read_percent| Workload { read_percent, connections, seed: None, ..node.reads(1..=lun_count, depth) };
    let time_us = |read_percent| -> Result<f64, Failure> {
        let run = |_| Ok(1e6 / node.run(load(read_percent), Until::Elapsed(RUN))?.total.iops);
        Ok(quantile(&(0..RUNS).map(run).collect::<Result<Vec<_>, Failure>>()?, 0.5))
    };
    let (read_us, write_us) = (time_us(100)?, time_us(0)?);
    node.get("status")?;
    let writing = node.spawn(Load::connect(load(0))?)?;
    sleep_until(Instant::now() + RUN)?;
    let (resident, killed) = (resident_mib(&node)?, Instant::now());
    let node = node.restart(rig, next)?;
    let restart = killed.elapsed().as_secs_f64();
    drop(writing);
    figures.show(title, format!("{read_us:.1} µs, {write_us:.1} µs, {resident:.0} MiB, {restart:.2} s"));
    node.get("status")?;
    Ok(node)
}

pub fn tenfold(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!(
        "4 KiB at random on a file, {DEPTH} at once: time for a read and a write, memory, restart after a kill"
    );
    let filled =
        |yaml: &str, count| Node::start(rig, yaml).and_then(|node| node.fill(1..=count).map(|()| node));
    let small = yaml(1, LUN_MIB, "256MiB");
    let node =
        measure(rig, filled(&small, 1)?, ("one LUN of 256 MiB, one connection", 1, 1), &small, figures)?;
    measure(rig, node, ("ten connections", 1, 10), &small, figures)?;
    let many = yaml(10, LUN_MIB, "256MiB");
    measure(rig, filled(&many, 10)?, ("ten LUNs, a connection each", 10, 1), &many, figures)?;
    let (large, starved) = (yaml(1, 10 * LUN_MIB, "256MiB"), yaml(1, 10 * LUN_MIB, "1MiB"));
    let node = measure(rig, filled(&large, 1)?, ("ten times the size", 1, 1), &starved, figures)?;
    measure(rig, node, ("  with 1 MiB of cache for 10 MiB of nodes", 1, 1), &starved, figures).map(drop)
}
