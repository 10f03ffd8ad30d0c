//! The direct path, by the nodes' own counters.

use std::time::Duration;

use spillway_perf::{Load, Policy, Until, Workload};

use crate::support::{Cluster, THREE_NODES};

/// The local and the forwarded requests of all nodes.
fn counts(cluster: &Cluster) -> [u64; 2] {
    let statuses = cluster.nodes.each_ref().map(|node| node.json("status"));
    ["local", "forwarded"]
        .map(|kind| statuses.iter().map(|status| status["requests"][kind].as_u64().unwrap()).sum())
}

/// The percentage that is forwarded of the next 1,500 requests or so.
fn forwarded_percent(cluster: &Cluster, load: &mut Load) -> f64 {
    let before = counts(cluster);
    load.run(Until::Passes(2)).unwrap();
    let [local, forwarded] = std::array::from_fn({
        let after = counts(cluster);
        move |kind| (after[kind] - before[kind]) as f64
    });
    100.0 * forwarded / (local + forwarded)
}

/// Each `place` is a range of its own.
fn connect(cluster: &Cluster, policy: Policy, refresh: Duration, place: u64) -> Load {
    let paths = cluster.load(&[0, 1, 2], 2);
    let (offset_bytes, span_bytes) = (Some(place * (12 << 20)), Some(12 << 20));
    let workload =
        Workload { policy, refresh, offset_bytes, span_bytes, block_bytes: 16 << 10, depth: 4, ..paths };
    Load::connect(Workload { read_percent: 90, ..workload }).unwrap()
}

#[test]
#[ignore = "needs etcd, and the cluster feature"]
fn forwarding_falls_from_two_thirds_to_nothing_and_stays_there_as_data_moves() {
    const NEVER: Duration = Duration::from_secs(3600);
    const REFRESH: Duration = Duration::from_secs(1);
    let mut cluster = Cluster::serving(THREE_NODES);
    let blind = forwarded_percent(&cluster, &mut connect(&cluster, Policy::RoundRobin, NEVER, 2));
    assert!((60.0..73.0).contains(&blind), "{blind}");
    let [mut polling, mut prompted] =
        [(REFRESH, 0), (NEVER, 1)].map(|(refresh, place)| connect(&cluster, Policy::Direct, refresh, place));
    assert_eq!(forwarded_percent(&cluster, &mut polling), 0.0);
    for change in
        ["lun move logs --from vb --to vc --offset 6MiB --length 12MiB", "aggregate relocate ssd_a --to b"]
    {
        cluster.nodes[2].run(change).succeeds();
        // This one is idle meanwhile, so only its two refreshes can tell it.
        std::thread::sleep(2 * REFRESH);
        let refreshed = forwarded_percent(&cluster, &mut polling);
        // This one never refreshes but for replies that say that they were forwarded.
        let detours: u64 =
            prompted.run(Until::Passes(1)).unwrap().paths.iter().map(|path| path.forwarded).sum();
        let corrected = forwarded_percent(&cluster, &mut prompted);
        println!(
            "{change}: {blind:.1}% blindly, {refreshed}% after two refreshes, {corrected}% after {detours} detours"
        );
        assert!(refreshed < 1.0 && detours > 0 && corrected < 1.0);
    }
    drop((polling, prompted));
    cluster.stop_and_check();
}
