//! Starting and stopping a node, and each reason to refuse a start.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::process::Signal;
use serde_json::Value;
use spillway_perf::{Load, Until, Workload};

use crate::support::{Node, ONE_LUN, Running, run, spillway};

/// Enough of each file below `folder` to show any change.
fn survey(folder: &Path) -> BTreeMap<PathBuf, (u64, SystemTime)> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let metadata = entry.metadata().unwrap();
        if metadata.is_dir() {
            files.extend(survey(&entry.path()));
        }
        files.insert(entry.path(), (metadata.len(), metadata.modified().unwrap()));
    }
    files
}

#[track_caller]
fn assert_refused_without_change(node: &Node, words: &[&str]) {
    let before = survey(&node.path(""));
    node.run("serve").fails_with(words);
    assert_eq!(survey(&node.path("")), before);
}

#[test]
fn either_signal_stops_the_node_cleanly() {
    let node = Node::new(ONE_LUN);
    for signal in [Signal::TERM, Signal::INT] {
        let mut process = Running::start(&mut node.command("serve"));
        process.wait_for("ready");
        process.signal(signal);
        process.finish().succeeds();
        assert!(!node.path("state/control.sock").exists());
        node.run("check").succeeds();
    }
}

#[test]
fn a_faulty_configuration_gets_its_line_and_changes_nothing() {
    let node = Node::new(&ONE_LUN.replace("volume: v0", "volume: v9"));
    assert_refused_without_change(&node, &["node.yaml:3:", "no volume \"v9\"", "the nearest is"]);
    node.run("config check").fails_with(&["node.yaml:3:"]);
}

#[test]
fn a_missing_secret_is_refused_by_name_and_changes_nothing() {
    let node = Node::new(&format!(
        "{ONE_LUN}nvme_tcp: {{ $NVME_TCP, auth: [{{ host: nqn.h, secret_file: h.key }}] }}"
    ));
    assert_refused_without_change(&node, &["h.key"]);
    node.run("config check").fails_with(&["h.key"]);
}

#[test]
fn a_busy_port_is_refused_by_name_and_changes_nothing() {
    let node = Node::new(ONE_LUN);
    let _holder = TcpListener::bind(node.nvme_tcp).unwrap();
    assert_refused_without_change(&node, &[&node.nvme_tcp.to_string(), "in use"]);
}

#[test]
fn a_core_that_the_machine_lacks_is_refused_and_changes_nothing() {
    assert_refused_without_change(&Node::new(&format!("{ONE_LUN}cores: [1023]")), &["core 1023"]);
}

#[test]
fn a_state_folder_admits_one_process() {
    let node = Node::serving(ONE_LUN);
    let (folder, holder) = (node.path("state"), format!("process {}", node.process().id()));
    let rivals = ["serve", "check", "recover"].map(|command| Running::start(&mut node.command(command)));
    for rival in rivals {
        rival.finish().fails_with(&[folder.to_str().unwrap(), &holder]);
    }
    node.run("status").succeeds();
}

#[test]
fn a_device_of_another_node_is_refused_by_name_whether_that_runs_or_not() {
    let mut first = Node::serving(ONE_LUN);
    let device = first.path("a.img").display().to_string();
    let second = Node::new(&ONE_LUN.replace("a.img", &device));
    assert_refused_without_change(
        &second,
        &[&device, &format!("in use by process {}", first.process().id())],
    );
    first.stop();
    assert_refused_without_change(&second, &["spillway recover"]);
    first.run("check").succeeds();
}

#[test]
fn a_foreign_device_is_erased_only_by_force() {
    let mut node = Node::new(ONE_LUN);
    let device = File::create(node.path("a.img")).unwrap();
    device.set_len(64 << 20).unwrap();
    device.write_all_at(b"someone's file system", 1080).unwrap();
    assert_refused_without_change(&node, &["a.img", "--force"]);
    node.start_with(&mut node.command("serve --force"));
    node.stop_and_check();
}

#[test]
fn a_device_of_a_newer_format_is_refused_by_name() {
    const VERSION_OFFSET: u64 = 8;
    let mut node = Node::serving(ONE_LUN);
    node.stop();
    let device = File::options().write(true).open(node.path("a.img")).unwrap();
    device.write_all_at(&99u32.to_le_bytes(), VERSION_OFFSET).unwrap();
    let written = device.metadata().unwrap().modified().unwrap();
    for command in ["serve", "check"] {
        node.run(command).fails_with(&["a.img", "format version 99", "upgrade"]);
    }
    assert_eq!(device.metadata().unwrap().modified().unwrap(), written);
}

#[test]
fn a_device_that_has_gone_is_not_replaced_by_an_empty_one() {
    let mut node = Node::serving(ONE_LUN);
    node.stop();
    fs::rename(node.path("a.img"), node.path("elsewhere.img")).unwrap();
    node.run("serve").fails_with(&["a.img"]);
    assert!(!node.path("a.img").exists());
    fs::rename(node.path("elsewhere.img"), node.path("a.img")).unwrap();
    node.start();
}

#[test]
fn a_deep_state_folder_with_an_awkward_name_works_and_is_private() {
    let name = format!("it's a $(state)/{}", "deep".repeat(40));
    let node = Node::new(&format!("{ONE_LUN}state_dir: \"{name}\""));
    let mut process = Running::start(&mut node.command("serve"));
    process.wait_for("# Manage");
    let printed = process.line().unwrap();
    assert!(run(std::process::Command::new("sh").args(["-c", &printed])).succeeds().contains("db"));
    let mode = |path: PathBuf| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(node.path(&name)), mode(node.path(&name).join("control.sock"))), (0o700, 0o600));
}

#[test]
fn the_state_folder_alone_finds_the_node() {
    let mut node = Node::serving(ONE_LUN);
    node.stop();
    let state = node.path("state");
    node.start_with(spillway().arg("--state-dir").arg(&state).arg("serve"));
    assert_eq!(node.json("lun list")[0]["name"], "db");
    node.stop();
    fs::remove_file(node.path("node.yaml")).unwrap();
    assert!(run(spillway().arg("check").arg("--state-dir").arg(&state)).succeeds().ends_with("sound\n"));
    run(spillway().arg("check").arg("--state-dir").arg(node.path("none")))
        .fails_with(&["no node has served"]);
}

#[test]
fn port_zero_is_reported_as_the_port_that_was_taken() {
    let node = Node::new("");
    fs::write(node.path("node.yaml"), format!("{ONE_LUN}nvme_tcp: {{ listen: \"127.0.0.1:0\" }}")).unwrap();
    let mut process = Running::start(&mut node.command("serve --json"));
    process.wait_for("ready");
    let endpoints: Value = serde_json::from_str(&process.line().unwrap()).unwrap();
    assert!(endpoints["iscsi"].is_null());
    let address = endpoints["nvme_tcp"]["listen"][0].as_str().unwrap().parse().unwrap();
    let workload = Workload { span_bytes: Some(1 << 20), ..Workload::new(address) };
    assert_eq!(Load::connect(workload).unwrap().run(Until::Passes(1)).unwrap().reads.requests, 256);
}
