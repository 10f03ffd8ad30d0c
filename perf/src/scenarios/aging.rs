//! What writing anywhere costs on a file, fresh and aged: device bytes, later reads, FUA, and the tail of
//! latency while background work runs.

use std::time::{Duration, Instant};

use serde_json::json;
use spillway_perf::{Load, Pattern, Until, Workload};

use super::Figures;
use super::node::{MIB, NO_REBALANCING, Node, Rig, items, luns, number, sleep_until, volumes};
use crate::Failure;

const LUN_MIB: u64 = 512;
const RUN: Duration = Duration::from_secs(1);
/// Too short for the steady load to start a consistency point by itself.
const WINDOW: Duration = Duration::from_secs(2);
const WINDOWS: usize = 3;
const POINT_INTERVAL: Duration = Duration::from_millis(500);
const STEADY_IOPS: u32 = 10_000;
/// Slow enough for a volume to clean as much as it ever does.
const CAP_IOPS: u32 = 5000;

/// A LUN on `v0`, with a second volume to move it to. `settings` are for each device.
fn layout(settings: &str) -> String {
    let device = |index| format!("path: device{index}.img, {settings}");
    let devices = volumes(2, &device(0)).replacen(&device(0), &device(1), 1);
    format!("{devices}{}{NO_REBALANCING}", luns([format!("size: {LUN_MIB}MiB, volume: v0")]))
}

fn filled(rig: &Rig, settings: &str) -> Result<Node, Failure> {
    let node = Node::start(rig, &layout(settings))?;
    node.fill([1])?;
    Ok(node)
}

fn writes(node: &Node, depth: u16) -> Workload {
    Workload { read_percent: 0, seed: None, ..node.reads([1], depth) }
}

/// Runs a load, and shows its rate and what the device moved for each of its bytes.
fn amplification(node: &Node, title: &str, workload: Workload, figures: &Figures) -> Result<(), Failure> {
    let moved = || -> Result<_, Failure> {
        let status = node.get("status")?;
        Ok(["written_bytes", "read_bytes"].map(|key| number(&status["volumes"][0]["device"][key])))
    };
    let (before, block_bytes) = (moved()?, workload.block_bytes);
    let total = node.run(workload, Until::Elapsed(2 * RUN))?.total;
    let (after, host_bytes) = (moved()?, (total.requests * block_bytes) as f64);
    let [written, read] = [0, 1].map(|index| (after[index] - before[index]) / host_bytes);
    let (iops, p999_ms) = (total.iops, total.latency.p999_us / 1e3);
    figures
        .show(title, format!("{iops:.0} IOPS, p99.9 {p999_ms:.1} ms; {written:.2} written, {read:.2} read"));
    Ok(())
}

fn read_in_order(node: &Node, title: &str, figures: &Figures) -> Result<(), Failure> {
    let workload = Workload { block_bytes: MIB / 8, pattern: Pattern::Sequential, ..node.reads([1], 16) };
    let total = node.run(workload, Until::Elapsed(RUN))?.total;
    figures.show(title, format!("{:.0} MiB/s", total.mib_per_second));
    Ok(())
}

/// Shows the middle one of a few windows of steady load, each of which lasts while `act` runs.
fn tail(
    (node, iops): (&Node, u32),
    title: &str,
    figures: &Figures,
    act: impl Fn(usize) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut windows = Vec::new();
    for window in 0..WINDOWS {
        node.get("status")?;
        // So deep that a stall delays every request that falls into it, and not just the first few.
        let workload = Workload { read_percent: 70, rate: Some(iops), ..writes(node, 127) };
        let load = node.spawn(Load::connect(workload)?)?;
        act(window)?;
        windows.push(load.finish()?.total.latency);
    }
    windows.sort_by(|a, b| a.p999_us.total_cmp(&b.p999_us));
    let latency = windows[WINDOWS / 2];
    let [p50, p99, p999] = [latency.p50_us, latency.p99_us, latency.p999_us].map(|us| us / 1e3);
    figures.show(title, format!("p50 {p50:.2} ms, p99 {p99:.2} ms, p99.9 {p999:.2} ms"));
    Ok(())
}

/// An exact status takes a consistency point.
fn take_points(node: &Node) -> Result<(), Failure> {
    for _ in 0..WINDOW.as_millis() / POINT_INTERVAL.as_millis() {
        sleep_until(Instant::now() + POINT_INTERVAL)?;
        node.get("status")?;
    }
    Ok(())
}

fn move_to(node: &Node, volume: usize) -> Result<(), Failure> {
    node.post("luns/lun1/move", &json!({ "to": format!("v{volume}") }))?;
    while !items(&node.get("moves")?["active"]).is_empty() {
        sleep_until(Instant::now() + Duration::from_millis(20))?;
    }
    Ok(())
}

pub fn fresh(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("A fresh volume, an eighth full. Device bytes are for each host byte");
    let node = filled(rig, &format!("size: {}MiB", 8 * LUN_MIB))?;
    read_in_order(&node, "128 KiB reads in order", figures)?;
    let large = Workload { block_bytes: MIB / 8, pattern: Pattern::Sequential, ..writes(&node, 16) };
    amplification(&node, "128 KiB writes in order", large, figures)?;
    for (depth, fua) in [(32, false), (32, true), (1, false), (1, true)] {
        let title = format!("4 KiB random writes, depth {depth}{}", if fua { ", FUA" } else { "" });
        amplification(&node, &title, Workload { fua, ..writes(&node, depth) }, figures)?;
    }
    println!("Latency at {STEADY_IOPS} random requests a second, 30% of them writes");
    let steady = (&node, STEADY_IOPS);
    tail(steady, "quiet", figures, |_| sleep_until(Instant::now() + WINDOW))?;
    tail(steady, "with two consistency points a second", figures, |_| take_points(&node))?;
    tail(steady, "during a move", figures, |window| move_to(&node, 1 - window % 2))
}

pub fn aged(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("A volume that is 80% full, and overwritten twice at random");
    let size = format!("size: {}MiB", LUN_MIB / 4 * 5);
    let node = filled(rig, &size)?;
    node.run(writes(&node, 32), Until::Passes(2))?;
    amplification(&node, "4 KiB random writes, depth 32", writes(&node, 32), figures)?;
    read_in_order(&node, "128 KiB reads in order", figures)?;
    tail((&node, STEADY_IOPS), "latency with those points", figures, |_| take_points(&node))?;

    println!("The same volume with its device held to {CAP_IOPS} commands a second, so that it cleans");
    let (cap, iops) = (format!("max_iops: {CAP_IOPS}"), CAP_IOPS / 2);
    let node = node.restart(rig, &layout(&format!("{size}, {cap}")))?;
    node.run(writes(&node, 32), Until::Passes(1))?;
    amplification(&node, "4 KiB random writes, depth 32", writes(&node, 32), figures)?;
    println!("Latency with that limit at {iops} requests a second, and with those points");
    tail((&node, iops), "while it cleans", figures, |_| take_points(&node))?;
    drop(node);
    let node = filled(rig, &format!("size: {}MiB, {cap}", 8 * LUN_MIB))?;
    tail((&node, iops), "on a fresh volume", figures, |_| take_points(&node))
}
