//! What rebalancing costs: the pause at a cutover, counting at peak IOPS, and an idle node's CPU.

use std::time::{Duration, Instant};

use serde_json::json;
use spillway_perf::{Load, Until, Workload};

use super::node::{Node, Rig, items, luns, number, sleep_until, volumes};
use super::{Figures, quantile};
use crate::Failure;
use crate::bench::cpu_seconds;

/// The host is watched for this long before a move is asked for, and after it has been answered.
const MARGIN: Duration = Duration::from_millis(10);
/// Blocks that are written all over the sparse LUN, 256 MiB apart on average.
const SCATTERED_BLOCKS: u64 = 4096;
const PAIRS: usize = 30;
const TURN: Duration = Duration::from_millis(500);
const IDLE: Duration = Duration::from_secs(10);

/// The longest wait, in milliseconds, of a host that sends one request at a time while `act` runs.
fn longest_wait(node: &Node, id: u32, act: impl FnOnce() -> Result<(), Failure>) -> Result<f64, Failure> {
    let load = node.spawn(Load::connect(Workload { read_percent: 70, ..node.reads([id], 1) })?)?;
    sleep_until(Instant::now() + MARGIN)?;
    act()?;
    sleep_until(Instant::now() + MARGIN)?;
    Ok(load.finish()?.total.latency.max_us / 1e3)
}

pub fn cutover(rig: &Rig, count: u32, figures: &mut Figures) -> Result<(), Failure> {
    let sizes = ["1GiB", "1TiB"].map(|size| format!("size: {size}, volume: v0"));
    let rebalance = "rebalance: { enabled: false, copy_rate: 4GiB }";
    let node = Node::start(rig, &format!("{}{}{rebalance}", volumes(2, "memory: 2GiB"), luns(sizes)))?;
    node.fill([1])?;
    let mut scatter =
        node.spawn(Load::connect(Workload { read_percent: 0, rate: Some(8000), ..node.reads([2], 4) })?)?;
    scatter.wait_for_writes(SCATTERED_BLOCKS)?;
    scatter.finish()?;

    for (id, title) in [(1, "a full 1 GiB LUN"), (2, "a sparse 1 TiB LUN")] {
        println!("{count} cutovers of {title}");
        let (mut waits, mut controls, mut cutovers) = (Vec::new(), Vec::new(), Vec::new());
        for round in 1..=count {
            let (destination, mut took) = (json!({ "to": format!("v{}", round % 2) }), Duration::ZERO);
            waits.push(longest_wait(&node, id, || {
                let began = Instant::now();
                node.post(&format!("luns/lun{id}/move"), &destination)?;
                cutovers.extend(
                    items(&node.get("moves")?["active"]).iter().map(|one| number(&one["cutover_us"]) / 1e3),
                );
                took = began.elapsed();
                Ok(())
            })?);
            while !items(&node.get("moves")?["active"]).is_empty() {
                sleep_until(Instant::now() + MARGIN)?;
            }
            // This waits for the source to free its copy.
            node.get("status")?;
            controls.push(longest_wait(&node, id, || sleep_until(Instant::now() + took))?);
        }
        let spread =
            |values: &[f64]| format!("{:.2} ms, p99 {:.2} ms", quantile(values, 0.5), quantile(values, 0.99));
        figures.judge(
            "a host's longest wait at each, median",
            spread(&waits),
            "10 ms",
            quantile(&waits, 0.99) < 10.0,
        );
        figures.show("the same for as long with no move", spread(&controls));
        figures.show("cutover_us", spread(&cutovers));
    }
    Ok(())
}

pub fn counting(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("Peak IOPS with and without counting, in {PAIRS} pairs of turns");
    let start = |enabled| {
        let lun = luns(["size: 256MiB".into()]);
        let yaml =
            format!("{}{lun}rebalance: {{ enabled: {enabled}, window: 2s }}", volumes(1, "memory: 1GiB"));
        Node::start(rig, &yaml).and_then(|node| node.fill([1]).map(|()| node))
    };
    let (mut rates, mut costs) = (Vec::new(), Vec::new());
    // Two processes of one binary differ a little for as long as they live, so they are replaced often.
    for round in 0..PAIRS / 3 {
        let nodes = [start(false)?, start(true)?];
        for pair in 0..3 {
            let mut iops = [0.0; 2];
            for index in [(round + pair) % 2, 1 - (round + pair) % 2] {
                let workload = Workload { spin: true, ..nodes[index].reads([1], 128) };
                iops[index] = nodes[index].run(workload, Until::Elapsed(TURN))?.total.iops;
            }
            rates.push(iops[0]);
            costs.push(100.0 * (1.0 - iops[1] / iops[0]));
        }
    }
    // Turns that scatter widely show nothing, wherever their median falls.
    let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&costs, share));
    figures.show("without counting, median", format!("{:.0} IOPS", quantile(&rates, 0.5)));
    figures.judge(
        "cost, median and quartiles",
        format!("{median:.1}% ({low:.1} to {high:.1})"),
        "2%, within 10",
        median < 2.0 && high - low < 10.0,
    );
    Ok(())
}

pub fn idle(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("An idle node of four volumes");
    for window in ["30s", "1s"] {
        let node =
            Node::start(rig, &format!("{}rebalance: {{ window: {window} }}", volumes(4, "memory: 1GiB")))?;
        let used = || cpu_seconds(node.process.id()).ok_or("the node has ended");
        let before = used()?;
        sleep_until(Instant::now() + IDLE)?;
        let percent = 100.0 * (used()? - before) / IDLE.as_secs_f64();
        figures.judge(
            &format!("CPU with a window of {window}"),
            format!("{percent:.2}%"),
            "1%",
            percent < 1.0,
        );
    }
    Ok(())
}
