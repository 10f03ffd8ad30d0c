//! What snapshots cost: the time to take one, and the speed of a LUN that has a hundred.

use std::time::{Duration, Instant};

use serde_json::json;
use spillway_perf::{Load, Until, Workload};

use super::node::{NO_REBALANCING, Node, Rig, luns, sleep_until, volumes};
use super::{Figures, quantile};
use crate::Failure;

const TIMINGS: u32 = 20;
/// Between two timed snapshots, so that a load has new data for each.
const PAUSE: Duration = Duration::from_millis(100);
const GOAL_MS: f64 = 50.0;
/// Blocks that are written all over the sparse LUN.
const SCATTERED_BLOCKS: u64 = 16384;
const SNAPSHOTS: u32 = 100;
const WRITES_BETWEEN: u64 = 1000;
const ROUNDS: usize = 2;
const PAIRS: usize = 6;
const WARM_UP: Duration = Duration::from_secs(4);
const TURN: Duration = Duration::from_millis(500);

/// Returns the milliseconds that it took.
fn snapshot(node: &Node, id: u32, name: String) -> Result<f64, Failure> {
    let began = Instant::now();
    node.post(&format!("luns/lun{id}/snapshots"), &json!({ "name": name }))?;
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

fn write_at_random(node: &Node, id: u32, count: u64) -> Result<(), Failure> {
    let workload = Workload { read_percent: 0, seed: None, ..node.reads([id], 8) };
    let mut load = node.spawn(Load::connect(workload)?)?;
    load.wait_for_writes(count)?;
    Ok(load.finish().map(drop)?)
}

pub fn taking(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("{TIMINGS} snapshots of each LUN, on a file: the median and the longest");
    let sizes = luns(["16MiB", "1GiB", "64TiB"].map(|size| format!("size: {size}")));
    let device = volumes(1, "path: device.img, size: 16GiB");
    let node = Node::start(rig, &format!("{device}{sizes}{NO_REBALANCING}"))?;
    node.fill([1, 2])?;
    write_at_random(&node, 3, SCATTERED_BLOCKS)?;
    for (id, title) in [(1, "full 16 MiB"), (2, "full 1 GiB"), (3, "sparse 64 TiB")] {
        for state in ["idle", "loaded"] {
            // An exact status waits for what earlier loads have left to store.
            node.get("status")?;
            let workload = Workload { read_percent: 70, rate: Some(10_000), ..node.reads([id], 32) };
            let load = (state == "loaded").then(|| node.spawn(Load::connect(workload)?)).transpose()?;
            let time = |number| {
                sleep_until(Instant::now() + PAUSE)?;
                snapshot(&node, id, format!("{state}{number}"))
            };
            let times: Vec<f64> = (0..TIMINGS).map(time).collect::<Result<_, _>>()?;
            let [median, longest] = [0.5, 1.0].map(|share| quantile(&times, share));
            let figure = format!("{median:.1} ms, {longest:.1} ms");
            figures.judge(&format!("{title}, {state}"), figure, "50 ms", longest < GOAL_MS);
            if let Some(load) = load {
                let longest_ms = load.finish()?.total.latency.max_us / 1e3;
                figures.show("  the host's longest wait", format!("{longest_ms:.1} ms"));
            }
        }
    }
    Ok(())
}

/// A node whose LUN has had the same writes either way, so that its data is equally scattered.
fn aged(rig: &Rig, has_snapshots: bool) -> Result<Node, Failure> {
    let lun = luns(["size: 256MiB".into()]);
    let node = Node::start(rig, &format!("{}{lun}{NO_REBALANCING}", volumes(1, "memory: 2GiB")))?;
    node.fill([1])?;
    let workload = Workload { read_percent: 0, rate: Some(20_000), ..node.reads([1], 8) };
    let mut load = node.spawn(Load::connect(workload)?)?;
    for number in 0..SNAPSHOTS {
        load.wait_for_writes(WRITES_BETWEEN)?;
        if has_snapshots {
            snapshot(&node, 1, format!("s{number}"))?;
        }
    }
    load.finish()?;
    // Memory is slow when it is first touched, and the node with snapshots touches more of it.
    node.run(Workload { read_percent: 0, ..node.reads([1], 128) }, Until::Elapsed(WARM_UP))?;
    node.get("status")?;
    Ok(node)
}

pub fn hundred(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("Peak IOPS with {SNAPSHOTS} snapshots against none, in {} pairs of turns", ROUNDS * PAIRS);
    let mut loads = [("4 KiB random reads", 100, Vec::new()), ("4 KiB random writes", 0, Vec::new())];
    for round in 0..ROUNDS {
        let nodes = [aged(rig, false)?, aged(rig, true)?];
        for (_, read_percent, pairs) in &mut loads {
            for pair in round..round + PAIRS {
                let mut iops = [0.0; 2];
                for index in [pair % 2, 1 - pair % 2] {
                    let (read_percent, seed) = (*read_percent, Some(2 + pair as u64));
                    let workload =
                        Workload { read_percent, seed, spin: true, ..nodes[index].reads([1], 128) };
                    iops[index] = nodes[index].run(workload, Until::Elapsed(TURN))?.total.iops;
                    // The nodes share a core, so this one must be at rest before the other's turn.
                    nodes[index].get("status")?;
                }
                pairs.push(iops);
            }
        }
    }
    for (what, _, pairs) in loads {
        let median = |index: usize| quantile(&pairs.iter().map(|iops| iops[index]).collect::<Vec<_>>(), 0.5);
        figures.show(&format!("{what}, median"), format!("{:.0} to {:.0} IOPS", median(0), median(1)));
        let costs: Vec<f64> = pairs.iter().map(|[none, many]| 100.0 * (1.0 - many / none)).collect();
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&costs, share));
        let figure = format!("{median:.1}% ({low:.1} to {high:.1})");
        figures.judge("  cost, median and quartiles", figure, "10%", median < 10.0);
    }
    Ok(())
}
