//! What a second hop costs, and what the direct path saves.

use std::time::Duration;

use serde_json::json;
use spillway_perf::{Policy, Traffic, Until, Workload};

use super::cluster::Cluster;
use super::node::{MIB, Rig};
use super::{Figures, quantile};
use crate::Failure;

const TURN: Duration = Duration::from_secs(1);
const ROUNDS: usize = 3;

/// The median of each figure over the turns of one contender.
struct Measure {
    iops: f64,
    mean_us: f64,
    p99_us: f64,
    forwarded_percent: f64,
    link_bytes_each: f64,
}

/// The workloads take turns, so that a drift of the machine falls on all alike.
fn compare<const N: usize>(cluster: &Cluster, workloads: [Workload; N]) -> Result<[Measure; N], Failure> {
    let mut turns = [const { Vec::new() }; N];
    let counters = || cluster.requests(["local", "forwarded", "link_sent_bytes"]);
    for index in (0..ROUNDS).flat_map(|_| 0..N) {
        let before = counters()?;
        let Traffic { iops, latency, .. } =
            cluster.nodes[0].run(workloads[index].clone(), Until::Elapsed(TURN))?.total;
        let after = counters()?;
        let [local, forwarded, bytes] = [0, 1, 2].map(|counter| after[counter] - before[counter]);
        let requests = local + forwarded;
        turns[index].push([
            iops,
            latency.mean_us,
            latency.p99_us,
            100.0 * forwarded / requests,
            bytes / requests,
        ]);
    }
    Ok(turns.map(|turns| {
        let median =
            |figure: usize| quantile(&turns.iter().map(|turn| turn[figure]).collect::<Vec<_>>(), 0.5);
        let [iops, mean_us, p99_us, forwarded_percent, link_bytes_each] = [0, 1, 2, 3, 4].map(median);
        Measure { iops, mean_us, p99_us, forwarded_percent, link_bytes_each }
    }))
}

pub fn policies(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    let cluster = Cluster::start(rig, 3, |index, _| {
        format!(
            "aggregates: [{{ name: a{index}, owner: n{index}, devices: [{{ memory: 1GiB }}], volumes: [v{index}] }}]\n\
             rebalance: {{ enabled: false }}"
        )
    })?;
    let first = &cluster.nodes[0];
    first.post("stripe-sets", &json!({ "name": "wide", "volumes": ["v0", "v1", "v2"] }))?;
    first.post(
        "luns",
        &json!({ "name": "striped", "id": 1, "size_bytes": 192 * MIB, "stripe_set": "wide" }),
    )?;
    first.post("luns", &json!({ "name": "plain", "id": 2, "size_bytes": 64 * MIB, "volume": "v0" }))?;
    first.fill([1, 2])?;

    let paths: Vec<_> = cluster.nodes[1..].iter().map(|node| node.address).collect();
    for (what, block_bytes, read_percent) in
        [("4 KiB reads", 4096, 100), ("4 KiB writes", 4096, 0), ("128 KiB reads", 128 << 10, 100)]
    {
        println!("A LUN in memory, striped over three nodes: random {what} at depth 32");
        let policies = [Policy::RoundRobin, Policy::LeastDepth, Policy::Direct];
        let workload = |policy| Workload {
            paths: paths.clone(),
            policy,
            block_bytes,
            read_percent,
            ..first.reads([1], 32)
        };
        let measures = compare(&cluster, policies.map(workload))?;
        for (policy, Measure { iops, mean_us, p99_us, forwarded_percent, link_bytes_each }) in
            policies.iter().zip(&measures)
        {
            let figure = format!(
                "{iops:.0} IOPS, mean {mean_us:.0} µs, p99 {p99_us:.0} µs, {forwarded_percent:.1}% forwarded, \
                 {link_bytes_each:.0} link bytes a request"
            );
            figures.show(policy.name(), figure);
        }
        let share = measures[2].forwarded_percent;
        figures.judge("forwarded on the direct path", format!("{share:.2}%"), "under 1%", share < 1.0);
    }

    println!("A LUN on one node, through that node and through another");
    for (what, depth, read_percent) in [("reads", 32, 100), ("writes", 32, 0), ("reads", 1, 100)] {
        let workload = |node: usize| Workload { read_percent, ..cluster.nodes[node].reads([2], depth) };
        let [near, far] = compare(&cluster, [0, 1].map(workload))?;
        let figure = format!(
            "{:.0} to {:.0} IOPS: {:.2} times; mean {:.0} to {:.0} µs",
            near.iops,
            far.iops,
            far.iops / near.iops,
            near.mean_us,
            far.mean_us
        );
        figures.show(&format!("4 KiB random {what} at depth {depth}"), figure);
    }
    Ok(())
}
