//! `kill -9` under verifying load. The load never resends, and reads every acknowledged write back after
//! each reconnection.

use serde_json::json;
use spillway_perf::{Load, Workload};

use crate::support::{Node, ONE_LUN, PATIENCE, verifying_load, wait_until};

const KILLS: u64 = 6;

/// Kills the node again and again under each shape of load at once, one on each LUN.
fn survive_kills(mut node: Node, mut before_kill: impl FnMut(&Node, u64)) {
    node.run("stripe-set create wide --volumes v0,v1").succeeds();
    node.run("lun create striped --id 2 --size 64MiB --stripe-set wide").succeeds();
    node.run("lun create sectors --id 3 --size 64MiB --volume v1").succeeds();
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let base = |lun| Workload { reconnect: Some(PATIENCE), seed: Some(seed), ..verifying_load(&node, lun) };
    let shapes = [
        Workload { connections: 2, ..base(1) },
        Workload { block_bytes: 96 << 10, depth: 4, digests: true, ..base(2) },
        Workload { block_bytes: 1536, span_bytes: Some(1 << 20), ..base(3) },
    ];
    let mut loads = shapes.map(|workload| Load::connect(workload).unwrap().spawn());
    for kill in 1..=KILLS {
        loads.iter_mut().for_each(|load| load.wait_for_writes(random.u64(20..400)).unwrap());
        before_kill(&node, kill);
        if kill % 3 == 0 {
            node.kill();
            node.run("check").succeeds();
            node.start();
        } else {
            node.crash_and_restart();
        }
        loads.iter_mut().for_each(|load| load.wait_for_reconnects(kill).unwrap());
    }
    for load in loads {
        assert!(load.finish().unwrap().checked_blocks > 0);
    }
    node.stop_and_check();
}

#[test]
fn acknowledged_writes_survive_repeated_kills() {
    survive_kills(Node::serving(ONE_LUN), |_, _| {});
}

#[test]
fn acknowledged_writes_survive_repeated_kills_without_io_uring() {
    let mut node = Node::new(ONE_LUN);
    node.environment.push(("SPILLWAY_IO", "threads"));
    node.start();
    survive_kills(node, |_, _| {});
}

#[test]
fn a_move_that_a_kill_interrupts_resumes_and_loses_nothing() {
    let node = Node::serving(&format!("{ONE_LUN}rebalance: {{ enabled: false, copy_rate: 8MiB }}"));
    survive_kills(node, |node, kill| {
        wait_until("the last move ends", || node.json("status")["moves"]["active"] == json!([]));
        assert_eq!(node.json("status")["moves"]["completed"], kill - 1);
        node.run(&format!("lun move db --to v{} --no-wait", kill % 2)).succeeds();
    });
}
