//! A LUN's limits, and settings that change while the node serves.

use std::time::Duration;

use super::for_seeds;
use super::node::{Death, MIB, Node};
use crate::LunUpdate;
use crate::explain::Mode;
use crate::status::LunTraffic;

const LIMITED: &str = "
aggregates:
  - { name: a0, devices: [{ memory: 256MiB }], volumes: [v0] }
  - { name: a1, devices: [{ memory: 256MiB }], volumes: [v1] }
luns: [{ name: db, size: 8MiB, volume: v0, max_iops: 100 }]
rebalance: { window: 500ms }
";
const SPAN: Duration = Duration::from_secs(2);

/// Requests that the limits count, and bytes, in each second of a deep load.
fn rates(node: &mut Node) -> (u64, u64) {
    let totals = |node: &mut Node| {
        let LunTraffic { reads, writes, read_bytes, written_bytes, .. } =
            node.control().status().unwrap().luns[0].traffic;
        (reads + writes, read_bytes + written_bytes)
    };
    (node.hosts().habits.depth, node.hosts().habits.only_small_writes) = (16, true);
    node.run_for(SPAN / 4);
    let before = totals(node);
    node.run_for(SPAN);
    let after = totals(node);
    ((after.0 - before.0) / SPAN.as_secs(), (after.1 - before.1) / SPAN.as_secs())
}

fn limit(node: &mut Node, max_iops: u64, max_bandwidth: u64) {
    let (max_iops, max_bandwidth) = (Some(max_iops), Some(max_bandwidth));
    node.control().update_lun("db", LunUpdate { max_iops, max_bandwidth, ..LunUpdate::default() }).unwrap();
}

#[test]
fn limits_hold_across_reactors_and_restarts_and_their_wait_is_no_bottleneck() {
    for_seeds(0..3, |seed| {
        let mut node = Node::started(LIMITED, 2 * MIB, seed);
        limit(&mut node, 200, 0);
        node.restart(Death::Kill);
        let (iops, _) = rates(&mut node);
        assert!((180..=220).contains(&iops), "{iops}");
        let status = node.status();
        assert!(status.luns[0].traffic.limited_time_us > 10 * status.volumes[0].queue_time_us);
        assert_eq!((status.moves.active.len(), status.moves.completed), (0, 0));
        assert!(node.control().explain().volumes[0].backlog < 1.0);
        assert!(status.luns[0].parts[0].heat_iops > 50.0);

        limit(&mut node, 0, 400_000);
        let (_, bytes) = rates(&mut node);
        assert!((360_000..=440_000).contains(&bytes), "{bytes}");
        0
    });
}

#[test]
fn lifting_a_limit_lets_go_of_what_waits() {
    let mut node = Node::started(&LIMITED.replace("max_iops: 100", "max_iops: 1"), 2 * MIB, 1);
    rates(&mut node);
    let began = node.world().now;
    limit(&mut node, 0, 0);
    node.pause_hosts().unwrap();
    assert!(node.world().now - began < Duration::from_secs(1));
}

#[test]
fn a_new_window_takes_over_from_the_old() {
    let mut node = Node::started(&LIMITED.replace("window: 500ms", "enabled: false"), 2 * MIB, 1);
    let mut config = node.config.clone();
    for window_ms in [200, 500] {
        (config.rebalance.enabled, config.rebalance.window) = (true, Duration::from_millis(window_ms));
        let settings =
            crate::control::Settings { rebalance: Some(config.rebalance.clone()), ..Default::default() };
        node.control().configure(settings).unwrap();
        let before = node.control().explain().windows;
        node.run_for(Duration::from_millis(2100));
        let explanation = node.control().explain();
        assert_eq!((explanation.mode, explanation.windows - before), (Mode::On, 2100 / window_ms));
    }
}
