//! How long hosts wait when an aggregate changes owner, by relocation and by takeover.

use std::time::{Duration, Instant, SystemTime};

use serde_json::json;
use spillway_perf::{Load, Policy, Running, Workload};

use super::cluster::Cluster;
use super::node::{MIB, NO_REBALANCING, Rig, items, number, sleep_until};
use super::{Figures, quantile};
use crate::Failure;

const LUN_MIB: u64 = 256;
const RATE: u32 = 5000;
const RELOCATIONS: usize = 50;
/// Between two changes, so that the load has new data for each.
const PAUSE: Duration = Duration::from_millis(200);
const TAKEOVERS: usize = 5;

/// Three nodes that reach one file, which `n1` serves. `n0` leads.
fn start(rig: &Rig) -> Result<Cluster, Failure> {
    let cluster = Cluster::start(rig, 3, |_, shared| {
        let device = format!("{{ path: {:?}, size: 2GiB }}", shared.join("device.img"));
        format!(
            "aggregates: [{{ name: ssd, owner: n1, devices: [{device}], volumes: [v0] }}]\n{NO_REBALANCING}"
        )
    })?;
    cluster.nodes[0].post("luns", &json!({ "name": "db", "id": 1, "size_bytes": LUN_MIB * MIB }))?;
    cluster.nodes[0].fill([1])?;
    Ok(cluster)
}

/// A verifying load through these nodes in turn.
fn load(cluster: &Cluster, first: usize, others: &[usize]) -> Result<Running, Failure> {
    let (node, paths) = (&cluster.nodes[first], others.iter().map(|&at| cluster.nodes[at].address).collect());
    let workload = Workload { paths, policy: Policy::RoundRobin, rate: Some(RATE), ..node.reads([1], 32) };
    node.spawn(Load::connect(Workload { read_percent: 70, verify: true, ..workload })?)
}

pub fn relocation(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!(
        "{RELOCATIONS} relocations of a full {LUN_MIB} MiB LUN, under {RATE} verified requests a second"
    );
    let cluster = start(rig)?;
    let (load, mut pauses) = (load(&cluster, 0, &[1, 2])?, Vec::new());
    for round in 0..RELOCATIONS {
        sleep_until(Instant::now() + PAUSE)?;
        let to = json!({ "to": format!("n{}", (round + 2) % 3) });
        pauses.push(number(&cluster.nodes[0].post("aggregates/ssd/relocate", &to)?["pause_us"]) / 1e3);
    }
    let report = load.finish()?;
    let [median, longest] = [0.5, 1.0].map(|share| quantile(&pauses, share));
    figures.show("by the leader's clock: median, longest", format!("{median:.0} ms, {longest:.0} ms"));
    let wait_ms = report.total.latency.max_us / 1e3;
    figures.judge("the host's longest wait", format!("{wait_ms:.0} ms"), "250 ms", wait_ms < 250.0);
    let resent: u64 = report.paths.iter().map(|path| path.resent).sum();
    figures.judge("requests that a path failed", resent.to_string(), "none", resent == 0);
    Ok(())
}

pub fn takeover(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!(
        "{TAKEOVERS} takeovers after kill -9, under that load through the survivors: median and longest"
    );
    let (mut waits, mut lags) = (Vec::new(), Vec::new());
    for round in 0..TAKEOVERS {
        let mut cluster = start(rig)?;
        // In every other round the node that dies is the leader too.
        let victim = round % 2;
        if victim == 0 {
            cluster.nodes[0].post("aggregates/ssd/relocate", &json!({ "to": "n0" }))?;
        }
        let mut load = load(&cluster, 2, &[1 - victim])?;
        // The kills fall at different points between two renewals of the lease.
        sleep_until(Instant::now() + PAUSE * (5 + round as u32))?;
        let lease_ended = cluster.kill(victim)?;
        load.wait_for_writes(100)?;
        let events = cluster.nodes[2].get("events")?;
        let is_takeover = |message: &str| message.contains("has taken aggregate");
        let event = items(&events).iter().find(|event| event["message"].as_str().is_some_and(is_takeover));
        let served = number(&event.ok_or("no event names the takeover")?["time_unix_ms"]) / 1e3;
        lags.push(served - lease_ended.duration_since(SystemTime::UNIX_EPOCH)?.as_secs_f64());
        waits.push(load.finish()?.total.latency.max_us / 1e6);
    }
    for (what, times, goal) in [("from the lease's end", lags, 2.0), ("the host's wait", waits, 5.0)] {
        let [median, longest] = [0.5, 1.0].map(|share| quantile(&times, share));
        figures.judge(what, format!("{median:.2} s, {longest:.2} s"), &format!("{goal} s"), longest < goal);
    }
    Ok(())
}
