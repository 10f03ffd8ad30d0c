//! Loads that the rebalancer should spread, and loads that it should leave alone.

use std::time::{Duration, Instant, SystemTime};

use rustix::process::Signal;
use serde_json::json;
use spillway_perf::{Load, Report, Until, Workload};

use super::chart::{Line, Panel};
use super::cluster::Cluster;
use super::node::{MIB, Node, Rig, items, luns, number, sleep_until, volumes};
use super::{Figures, mean};
use crate::Failure;

pub const DEVICE: &str = "memory: 1GiB, max_iops: 2000";
const WINDOW_SECONDS: f64 = 2.0;
/// Shared by the LUNs.
const DEPTH: u16 = 128;
const TOTAL_MIB: u64 = 256;
/// A figure for a settled node is the mean over this long.
const SETTLED_SECONDS: f64 = 4.0;

struct Case {
    title: &'static str,
    luns: u32,
    pattern: &'static str,
    /// Each lasts this long, and the hot spot shifts between them.
    phases: (u32, f64),
    goal: f64,
    /// The least share of the data that evens the load out, over all phases.
    least: f64,
}

/// A hot tenth has 91% of the load, of which 75 points must go.
const HOT_TENTH: f64 = 0.1 * 75.0 / 91.0;
const CASES: [Case; 4] = [
    Case {
        title: "Four hot LUNs on one volume",
        luns: 4,
        pattern: "random",
        phases: (1, 24.0),
        goal: 3.2,
        least: 0.75,
    },
    Case {
        title: "One hot LUN, uniform",
        luns: 1,
        pattern: "random",
        phases: (1, 24.0),
        goal: 2.5,
        least: 0.75,
    },
    Case {
        title: "One hot LUN, 90% of reads to a tenth",
        luns: 1,
        pattern: "hot:90/10@40",
        phases: (1, 24.0),
        goal: 2.5,
        least: HOT_TENTH,
    },
    Case {
        title: "A hot tenth that shifts every 12 s",
        luns: 1,
        pattern: "hot:90/10/12s",
        phases: (3, 12.0),
        goal: 2.5,
        least: 3.0 * HOT_TENTH,
    },
];

struct Run {
    iops: Vec<(f64, f64)>,
    /// In seconds since the load began.
    cutovers: Vec<f64>,
    /// What the devices were written under a load that only reads: the copies, and their trees.
    written_mib: f64,
}

fn rebalance(enabled: bool) -> String {
    format!("rebalance: {{ enabled: {enabled}, window: {WINDOW_SECONDS}s }}")
}

fn start(rig: &Rig, places: impl Iterator<Item = u32> + Clone, enabled: bool) -> Result<Node, Failure> {
    let count = places.clone().count() as u32;
    let lun = |volume| format!("size: {}MiB, volume: v{volume}", TOTAL_MIB / u64::from(count));
    let rebalance = rebalance(enabled);
    let node = Node::start(rig, &format!("{}{}{rebalance}", volumes(4, DEVICE), luns(places.map(lun))))?;
    node.fill(1..=count)?;
    Ok(node)
}

fn written_mib(node: &Node) -> Result<f64, Failure> {
    let status = node.get("status")?;
    Ok(items(&status["volumes"]).iter().map(|volume| number(&volume["device"]["written_bytes"])).sum::<f64>()
        / MIB as f64)
}

fn timeline(report: &Report) -> Vec<(f64, f64)> {
    report.timeline.iter().map(|interval| (interval.end_seconds, interval.traffic.iops)).collect()
}

fn measure(rig: &Rig, case: &Case, enabled: bool) -> Result<Run, Failure> {
    run(&start(rig, (0..case.luns).map(|_| 0), enabled)?, case)
}

/// The host talks to the node of the first volume alone.
fn measure_across_nodes(rig: &Rig, case: &Case, enabled: bool) -> Result<Run, Failure> {
    let cluster = Cluster::start(rig, 4, |index, _| {
        let aggregate = format!("name: a{index}, devices: [{{ {DEVICE} }}], volumes: [v{index}]");
        format!("aggregates: [{{ {aggregate} }}]\n{}", rebalance(enabled))
    })?;
    let (first, size_bytes) = (&cluster.nodes[0], TOTAL_MIB * MIB / u64::from(case.luns));
    for id in 1..=case.luns {
        first.post(
            "luns",
            &json!({ "name": format!("lun{id}"), "id": id, "size_bytes": size_bytes, "volume": "v0" }),
        )?;
    }
    first.fill(1..=case.luns)?;
    run(first, case)
}

fn run(node: &Node, case: &Case) -> Result<Run, Failure> {
    let workload =
        Workload { pattern: case.pattern.parse()?, ..node.reads(1..=case.luns, DEPTH / case.luns as u16) };
    let (before, began) = (written_mib(node)?, SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
    let report =
        node.run(workload, Until::Elapsed(case.phases.0 * Duration::from_secs_f64(case.phases.1)))?;
    let cutovers = node.cutovers()?.into_iter().map(|at| at - began).collect();
    Ok(Run { iops: timeline(&report), cutovers, written_mib: written_mib(node)? - before })
}

pub fn hot(rig: &Rig, figures: &mut Figures) -> Result<Vec<Panel>, Failure> {
    compare(&CASES, |case, enabled| measure(rig, case, enabled), figures)
}

pub fn hot_node(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("Four nodes with a volume each");
    compare(&CASES[..3], |case, enabled| measure_across_nodes(rig, case, enabled), figures).map(drop)
}

fn compare(
    cases: &[Case],
    measure: impl Fn(&Case, bool) -> Result<Run, Failure>,
    figures: &mut Figures,
) -> Result<Vec<Panel>, Failure> {
    let mut panels = Vec::new();
    for case in cases {
        println!("{}", case.title);
        let (off, on) = (measure(case, false)?, measure(case, true)?);
        let (base, (phases, seconds)) = (mean(&off.iops, 0.0, f64::MAX), case.phases);
        for end in (1..=phases).map(|phase| f64::from(phase) * seconds) {
            let iops = mean(&on.iops, end - SETTLED_SECONDS + 0.25, end + 0.25);
            let figure = format!("{base:.0} to {iops:.0}: {:.2} times", iops / base);
            let what = format!("IOPS off, and on in the {SETTLED_SECONDS} s up to {end} s");
            figures.judge(&what, figure, &format!("{} times", case.goal), iops >= case.goal * base);
        }
        let first = on.cutovers.first().copied().unwrap_or(f64::INFINITY);
        figures.judge("first cutover", format!("{first:.1} s"), "two windows", first <= 2.0 * WINDOW_SECONDS);
        let least = case.least * TOTAL_MIB as f64;
        let moved =
            format!("{} moves, {:.1} MiB; the least is {least:.1} MiB", on.cutovers.len(), on.written_mib);
        figures.show("moved", moved);
        if phases == 1 {
            let late = on.cutovers.iter().filter(|&&at| at > seconds / 2.0).count();
            figures.judge("moves in the second half", late.to_string(), "none", late == 0);
        }
        let lines = vec![
            Line { name: "rebalancing off", points: off.iops },
            Line { name: "rebalancing on", points: on.iops },
        ];
        panels.push(Panel { title: case.title, unit: "IOPS", lines, cutovers: on.cutovers });
    }
    Ok(panels)
}

pub fn quiet(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("Loads that need no move, for eight windows each");
    let window = Duration::from_secs_f64(WINDOW_SECONDS);
    for (what, is_spread, rate, stalls) in [
        ("even: a saturating LUN on each volume", true, None, false),
        ("light: half of one volume's cap", false, Some(1000), false),
        ("light, with the node stopped for 3 s", false, Some(1000), true),
    ] {
        let mut node = start(rig, (0..4).map(|index| if is_spread { index } else { 0 }), true)?;
        let load = node.spawn(Load::connect(Workload { rate, ..node.reads(1..=4, DEPTH / 4) })?)?;
        let began = Instant::now();
        if stalls {
            sleep_until(began + 2 * window)?;
            node.process.signal(Signal::STOP)?;
            sleep_until(began + 2 * window + Duration::from_secs(3))?;
            node.process.signal(Signal::CONT)?;
        }
        sleep_until(began + 8 * window)?;
        let (total, moves) = (load.finish()?.total, node.cutovers()?.len());
        figures.judge(what, format!("{moves} moves at {:.0} IOPS", total.iops), "none", moves == 0);
    }
    Ok(())
}
