//! A host with several paths to a LUN.

mod direct;
mod initiators;

use spillway_perf::{Load, Policy, Workload};

use crate::support::{Node, ONE_LUN, verifying_load};

#[test]
fn a_load_with_two_paths_sends_its_requests_again_after_losing_both() {
    let mut node = Node::serving(ONE_LUN);
    let workload =
        Workload { paths: vec![node.nvme_tcp], policy: Policy::RoundRobin, ..verifying_load(&node, 1) };
    let mut load = Load::connect(workload).unwrap().spawn();
    load.wait_for_writes(500).unwrap();
    node.crash_and_restart();
    load.wait_for_writes(500).unwrap();
    let report = load.finish().unwrap();
    assert!(report.paths.iter().all(|path| path.requests > 0 && path.losses == 1), "{:?}", report.paths);
    assert!(report.paths.iter().any(|path| path.resent > 0) && report.pause_max_ms > 0.0);
    node.stop_and_check();
}

#[test]
fn paths_to_different_luns_are_refused() {
    let nodes = [ONE_LUN; 2].map(Node::serving);
    let workload = Workload { paths: vec![nodes[1].nvme_tcp], ..verifying_load(&nodes[0], 1) };
    let refusal = Load::connect(workload).err().unwrap().to_string();
    assert!(refusal.contains(&format!("at {} is another LUN", nodes[1].nvme_tcp)), "{refusal}");
}
