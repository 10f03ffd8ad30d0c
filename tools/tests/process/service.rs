//! A node as a service: readiness, its log, and settings that change while it serves.

use std::os::unix::fs::chown;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::{Value, json};
use spillway_perf::{Load, Workload};

use crate::support::{Node, ONE_LUN, PATIENCE, Running, run, spillway, verifying_load, wait_until};

#[test]
fn the_service_manager_hears_of_readiness_and_of_the_stop() {
    let node = Node::new(ONE_LUN);
    let manager = UnixDatagram::bind(node.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut bytes = [0; 512];
        let length = manager.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    };
    let serve = Running::start(node.command("serve").env("NOTIFY_SOCKET", node.path("notify")));
    assert!(hear().starts_with("READY=1\n"));
    node.run("status").succeeds();
    serve.signal(Signal::TERM);
    assert_eq!(hear(), "STOPPING=1");
    serve.finish().succeeds();
}

#[test]
fn a_node_serves_without_root() {
    const NOBODY: u32 = 65534;
    let mut node = Node::new(ONE_LUN);
    // The build's folder may be closed to other users.
    run(Command::new("cp").arg(spillway().get_program()).arg(node.path("spillway"))).succeeds();
    let mut serve = Command::new(node.path("spillway"));
    if rustix::process::geteuid().is_root() {
        chown(node.path("."), Some(NOBODY), Some(NOBODY)).unwrap();
        serve.uid(NOBODY).gid(NOBODY);
    }
    node.start_with(serve.args(node.command("serve").get_args()));
    assert_ne!(node.proc_numbers("status", "\nUid:")[0], 0);
    let mut load = Load::connect(verifying_load(&node, 1)).unwrap().spawn();
    load.wait_for_writes(100).unwrap();
    assert!(load.finish().unwrap().checked_blocks > 0);
    node.stop_and_check();
}

#[test]
fn the_packaged_configuration_is_the_demo() {
    let resolved = |file: &str| {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
        serde_json::from_str::<Value>(
            &run(spillway().args(["config", "check", "--json"]).arg(file)).succeeds(),
        )
        .unwrap()
    };
    let (packaged, demo) = (resolved("packaging/spillway.yaml"), resolved("../config/demo.yaml"));
    for key in ["iscsi", "nvme_tcp", "metrics", "luns"] {
        assert_eq!(packaged[key], demo[key]);
    }
}

#[test]
fn a_json_log_has_one_object_on_each_line_even_for_the_last_error() {
    let mut node = Node::new(ONE_LUN);
    node.start_with(&mut node.command("serve --log-format json"));
    let entries =
        |log: &str| log.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    wait_until("the LUN is logged", || node.process().stderr().contains("created LUN"));
    let created =
        entries(&node.process().stderr()).into_iter().find(|entry| entry["event"] == "lun").unwrap();
    assert!(created["level"] == "INFO" && created["timestamp"].is_string() && created["message"].is_string());
    let refused = entries(&node.run("serve --log-format json").stderr).pop().unwrap();
    assert!(refused["level"] == "ERROR" && refused["message"].to_string().contains("in use"), "{refused}");
}

#[test]
fn a_reload_changes_hosts_limits_and_rebalancing_under_load() {
    let mut node = Node::serving(ONE_LUN);
    node.run("lun create other --size 16MiB").succeeds();
    let load = Load::connect(verifying_load(&node, 2)).unwrap().spawn();
    let reach_db =
        |node: &Node| Load::connect(Workload { namespaces: vec![1], ..Workload::new(node.nvme_tcp) }).is_ok();
    assert!(reach_db(&node));

    let changed = ONE_LUN.replace("hosts: any", "hosts: none, max_iops: 500");
    node.configure(&format!("{changed}cache: 8MiB\nrebalance: {{ window: 200ms }}"));
    assert_eq!(node.json("config reload")["needs_restart"], json!(["cache"]));
    assert!(!reach_db(&node));
    assert_eq!(node.json("lun show db")["max_iops"], 500);
    wait_until("short windows pass", || node.json("rebalance explain")["windows"].as_u64() > Some(3));

    node.configure(&format!("{ONE_LUN}rebalance: {{ windw: 1s }}"));
    let state = node.path("state");
    run(spillway().args(["config", "reload", "--state-dir"]).arg(state))
        .fails_with(&["node.yaml:4", "windw"]);
    assert!(!reach_db(&node));

    node.configure(&format!("{ONE_LUN}rebalance: {{ enabled: false }}"));
    node.process().signal(Signal::HUP);
    wait_until("the signal is heard", || node.json("rebalance explain")["mode"] == "off");
    assert!(reach_db(&node) && node.json("lun show db")["max_iops"].is_null());
    assert_eq!(load.finish().unwrap().reconnects, 0);
    node.stop_and_check();
}

#[test]
fn a_limit_binds_all_connections_together_and_is_no_queue_latency() {
    let node = Node::serving(ONE_LUN);
    node.run("lun set db --max-bandwidth 100").fails_with(&["64 KiB"]);
    assert!(node.run("lun set db --max-iops 200").succeeds().contains("200 IOPS"));
    let began = Instant::now();
    let mut load =
        Load::connect(Workload { connections: 4, depth: 4, read_percent: 0, ..verifying_load(&node, 1) })
            .unwrap()
            .spawn();
    load.wait_for_writes(200).unwrap();
    // However slow the machine is, it cannot be faster than the limit.
    assert!(began.elapsed().as_millis() > 900);
    let status = node.json("status");
    let (held, queued) =
        (&status["luns"][0]["traffic"]["limited_time_us"], &status["volumes"][0]["queue_time_us"]);
    assert!(held.as_u64() > queued.as_u64(), "{held} {queued}");
    assert!(node.json("lun set db --max-iops none")["max_iops"].is_null());
    load.finish().unwrap();
}
