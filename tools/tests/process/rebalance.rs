//! The rebalancer of a real node, and its commands.

use serde_json::Value;
use spillway_perf::{Load, Until, Workload};

use crate::support::{Node, ONE_LUN, wait_until};

/// Two slow volumes, and one LUN of 8 MiB on the first.
const SLOW: &str = "
aggregates:
  - { name: a, devices: [{ path: a.img, size: 1GiB, max_iops: 300 }], volumes: [v0] }
  - { name: b, devices: [{ path: b.img, size: 1GiB, max_iops: 300 }], volumes: [v1] }
luns: [{ name: db, id: 1, size: 8MiB, volume: v0 }]
rebalance: { window: 1s }
";

/// Writes the whole LUN, and starts a verifying load that mostly reads.
fn reader(node: &Node) -> spillway_perf::Running {
    let workload = Workload { namespaces: vec![1], ..Workload::new(node.nvme_tcp) };
    let pattern = spillway_perf::Pattern::Sequential;
    let fill = Workload { read_percent: 0, block_bytes: 1 << 20, depth: 2, pattern, ..workload.clone() };
    Load::connect(fill).unwrap().run(Until::Passes(1)).unwrap();
    Load::connect(Workload { read_percent: 90, verify: true, ..workload }).unwrap().spawn()
}

/// A window that the load has barely reached can end with another decision.
fn wait_for_decision(node: &Node, key: &str, value: &str) -> Value {
    let mut decision = Value::Null;
    wait_until(&format!("the rebalancer decides with {key} {value:?}"), || {
        decision = node.json("rebalance explain")["decisions"][0].clone();
        decision[key] == value
    });
    decision
}

#[test]
fn a_hot_lun_is_split_under_load_but_not_while_paused() {
    let mut node = Node::serving(SLOW);
    node.run("rebalance pause").succeeds();
    node.crash_and_restart();
    assert!(node.run("rebalance explain").succeeds().contains("paused"));

    let load = reader(&node);
    let decision = wait_for_decision(&node, "to", "v1");
    assert_eq!((&decision["lun"], &decision["moved"]), (&"db".into(), &false.into()));
    assert!(decision["points"].as_f64().unwrap() > 0.0);
    assert_eq!(node.json("lun show db")["parts"].as_array().unwrap().len(), 1);

    assert_eq!(node.json("rebalance resume")["mode"], "on");
    wait_until("a move has ended", || node.json("status")["moves"]["completed"] != 0);
    let parts = node.json("lun show db")["parts"].to_string();
    assert!(parts.contains("v0") && parts.contains("v1"), "{parts}");
    let events = node.run("events").succeeds();
    assert!(
        ["is a bottleneck", "points", "has resumed"].iter().all(|text| events.contains(text)),
        "{events}"
    );
    load.finish().unwrap();
    node.stop_and_check();
}

#[test]
fn a_pinned_lun_stays_and_the_refusal_is_recorded() {
    let node = Node::serving(&SLOW.replace("volume: v0", "volume: v0, pinned: true"));
    let load = reader(&node);
    assert_eq!(wait_for_decision(&node, "reason", "the LUN is pinned")["moved"], false);
    assert!(node.run("events").succeeds().contains("the LUN is pinned"));
    assert_eq!(node.json("lun show db")["parts"].as_array().unwrap().len(), 1);
    load.finish().unwrap();
}

#[test]
fn resume_names_the_setting_when_the_file_turns_rebalancing_off() {
    let node = Node::serving(&format!("{ONE_LUN}rebalance: {{ enabled: false }}"));
    assert_eq!(node.json("rebalance explain")["mode"], "off");
    node.run("rebalance resume").fails_with(&["rebalance.enabled"]);
}
