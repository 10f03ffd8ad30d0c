//! Holds this build to what releases have left in `tests/releases`: their devices, catalog, configuration
//! and JSON. `make release-fixture` stores those of this one.

mod cluster;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Node, qemu_io, run, spillway, wait_until};

const NODE: &str = "node: fixture
aggregates:
  - { name: a, devices: [{ path: a.img, size: 160MiB }], volumes: [v0, v1] }
  - { name: b, layout: mirror, devices: [{ path: b.img, size: 96MiB }, { path: c.img, size: 96MiB }], volumes: [v2] }
stripe_sets: [{ name: wide, volumes: [v0, v1, v2] }]
luns:
  - { name: plain, id: 1, size: 1TiB, volume: v0, hosts: any, max_iops: 50000, pinned: true }
  - { name: striped, id: 2, size: 8MiB, stripe_set: wide, sector_size: 4096 }
  - { name: moving, id: 3, size: 8MiB, volume: v1 }
";
const EXAMPLE: &str = include_str!("../../../config/example.yaml");
/// Each LUN's data, as `qemu-io` writes and reads it. Only the first of LUN 1 is in its snapshot.
const DATA: [(u32, &[&str]); 3] = [
    (1, &["-P 1 0 64k", "-P 2 1023G 1536"]),
    (2, &["-P 3 1020k 8k", "-P 4 2M 16k", "-P 5 7M 4k"]),
    (3, &["-P 6 0 2M"]),
];
const COMMANDS: [&str; 7] = [
    "status",
    "events",
    "lun list",
    "snapshot list plain",
    "stripe-set list",
    "rebalance explain",
    "top -i 100ms",
];
const SETTINGS: [&str; 9] =
    ["name", "id", "uuid", "size_bytes", "sector_bytes", "hosts", "pinned", "max_iops", "snapshots"];

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases")
}

/// The folders that have this file.
fn releases(file: &str) -> Vec<PathBuf> {
    let folders = fs::read_dir(stored()).unwrap().map(|entry| entry.unwrap().path());
    let folders: Vec<_> = folders.filter(|folder| folder.join(file).exists()).collect();
    assert!(!folders.is_empty());
    folders
}

/// Where this build's fixture goes.
fn destination(scratch: &TempDir, suffix: &str) -> PathBuf {
    let keeps = env::var_os("SPILLWAY_STORE_RELEASE").is_some();
    let version = run(spillway().arg("--version")).succeeds().replace("spillway", "");
    if keeps { stored().join(version.trim().to_owned() + suffix) } else { scratch.path().to_owned() }
}

fn pack(archive: &Path, from: &Path, files: &[&str]) {
    let mut tar = Command::new("tar");
    tar.args(["--sparse", "--owner=0", "--group=0", "--numeric-owner", "-czf"]).arg(archive);
    run(tar.args(files).current_dir(from)).succeeds();
}

fn unpack(archive: &Path, into: &Path) {
    run(Command::new("tar").arg("-xzof").arg(archive).current_dir(into)).succeeds();
}

/// Makes the LUNs, and leaves a slow move under way. The caller writes the rest of `DATA` and then kills.
fn prepare(node: &Node) {
    node.run("rebalance pause").succeeds();
    transfer(node, 1, "write", &DATA[0].1[..1]);
    node.run("snapshot create plain first").succeeds();
    node.run("lun clone plain clone --snapshot first --id 4").succeeds();
    node.run("lun create private --id 5 --size 1GiB --hosts iqn.2026-12.com.example:a --read-only")
        .succeeds();
    transfer(node, 3, "write", DATA[2].1);
    node.run("aggregate scrub b").succeeds();
    node.run("lun move moving --to v2 --no-wait").succeeds();
}

/// Asserts that a node serves the LUNs that `lun list` once gave, with their data.
fn assert_serves(node: &Node, luns: &Value) {
    wait_until("the move ends", || node.json("status")["moves"]["active"] == json!([]));
    let (old, new) = (luns.as_array().unwrap(), node.json("lun list"));
    for (index, key) in (0..old.len()).flat_map(|index| SETTINGS.map(|key| (index, key))) {
        assert_eq!(old[index][key], new[index][key], "{key}");
    }
    DATA.iter().for_each(|(lun, pieces)| transfer(node, *lun, "read", pieces));
    transfer(node, 4, "read", &[DATA[0].1[0], "-P 0 1023G 4k"]);
    transfer(node, 4, "write", &["-P 7 1M 4k"]);
    assert_eq!(node.json("orphan list"), json!([]));
}

fn transfer(node: &Node, lun: u32, verb: &str, pieces: &[&str]) {
    let commands: Vec<_> = pieces.iter().map(|piece| format!("{verb} {piece}")).collect();
    qemu_io(&node.iscsi_url(lun), &commands.iter().map(String::as_str).collect::<Vec<_>>()).succeeds();
}

/// What a configuration comes to, with its paths as from `/`.
fn resolve(folder: &Path) -> Value {
    let text =
        run(spillway().args(["config", "check", "--json"]).arg(folder.join("example.yaml"))).succeeds();
    serde_json::from_str(&text.replace(folder.to_str().unwrap(), "")).unwrap()
}

/// Stores a node that was killed in mid-move, with writes in its log.
fn store(folder: &Path) {
    let mut node = Node::serving(&format!("{NODE}rebalance: {{ window: 100ms, copy_rate: 64KiB }}"));
    prepare(&node);
    let mut answers: Value = COMMANDS.iter().map(|&command| (command, node.json(command))).collect();
    DATA[..2].iter().for_each(|(lun, pieces)| transfer(&node, *lun, "write", pieces));
    node.kill();
    answers["check"] = node.json("check");

    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("node.yaml"), NODE).unwrap();
    fs::write(folder.join("example.yaml"), EXAMPLE).unwrap();
    answers["config check"] = resolve(folder);
    let text = serde_json::to_string_pretty(&answers).unwrap().replace(node.path("").to_str().unwrap(), "/");
    fs::write(folder.join("answers.json"), text + "\n").unwrap();
    pack(&folder.join("node.tar.gz"), &node.path(""), &["a.img", "b.img", "c.img", "state/catalog.redb"]);
}

/// Asserts that `new` has every field of `old`, with the same value if `exact` and else of the same type.
fn assert_keeps(old: &Value, new: &Value, exact: bool, place: &str) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old.iter().for_each(|(key, old)| {
            let place = format!("{place}: {key}");
            assert_keeps(old, new.get(key).unwrap_or_else(|| panic!("{place} is gone")), exact, &place);
        }),
        (Value::Array(old), Value::Array(new)) => {
            assert!(!exact || old.len() == new.len(), "{place}");
            old.iter().zip(new).for_each(|(old, new)| assert_keeps(old, new, exact, place));
        }
        _ if exact => assert_eq!(old, new, "{place}"),
        (Value::Null, _) | (_, Value::Null) => {}
        _ => assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{place}"),
    }
}

fn open(folder: &Path) {
    println!("opening {folder:?}");
    let text = |name| fs::read_to_string(folder.join(name)).unwrap();
    let answers: Value = serde_json::from_str(&text("answers.json")).unwrap();
    assert_keeps(&answers["config check"], &resolve(folder), true, "example.yaml");

    let mut node =
        Node::new(&format!("{}rebalance: {{ window: 100ms, copy_rate: 64KiB }}", text("node.yaml")));
    unpack(&folder.join("node.tar.gz"), &node.path(""));
    assert_keeps(&answers["check"], &node.json("check"), true, "check");
    node.start();
    COMMANDS.iter().for_each(|command| assert_keeps(&answers[command], &node.json(command), false, command));
    assert_eq!(node.json("rebalance explain")["mode"], "paused");
    node.stop();

    node.configure(&text("node.yaml"));
    for is_recovered in [false, true] {
        if is_recovered {
            fs::remove_file(node.path("state/catalog.redb")).unwrap();
            node.run("recover").succeeds();
        }
        node.start();
        assert_serves(&node, &answers["lun list"]);
        node.stop_and_check();
    }
}

#[test]
#[ignore = "needs qemu-io"]
fn what_each_release_left_is_opened_and_read() {
    releases("node.tar.gz").iter().for_each(|folder| open(folder));
}

#[test]
#[ignore = "needs qemu-io"]
fn this_build_makes_a_fixture_that_it_opens() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = destination(&scratch, "");

    store(&folder);
    open(&folder);
}
