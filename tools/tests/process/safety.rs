//! What a node does when its catalog or a device is not what it was, and what it never does by itself.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use spillway_perf::{Load, Workload};

use crate::support::{Guest, Node, ONE_LUN, in_private_network, qemu_io, run, verifying_load, wait_until};

const CATALOG: &str = "state/catalog.redb";
/// As `qemu-io` prints that sense code.
const UNRECOVERED_READ_ERROR: &str = "(0x1100)";
const FIRST: &str = "{ name: a, devices: [{ path: a.img, size: 256MiB }], volumes: [v0] }";
const SECOND: &str = "{ name: b, devices: [{ path: b.img, size: 256MiB }], volumes: [v1] }";
const MIRROR: &str = "{ name: m, layout: mirror, volumes: [safe], devices: [
    { path: m0.img, size: 256MiB }, { path: m1.img, size: 256MiB }] }";

fn aggregates(list: &[&str]) -> String {
    format!("aggregates: [{}]", list.join(", "))
}

fn copy(node: &Node, from: &str, to: &str) {
    run(Command::new("cp").args(["--sparse=always", from, to]).current_dir(node.path(""))).succeeds();
}

fn recover(node: &Node) -> Value {
    fs::remove_file(node.path(CATALOG)).unwrap();
    node.json("recover")
}

fn ids(node: &Node) -> Vec<u64> {
    let mut ids: Vec<_> =
        node.json("lun list").as_array().unwrap().iter().map(|lun| lun["id"].as_u64().unwrap()).collect();
    ids.sort_unstable();
    ids
}

#[test]
#[ignore = "needs qemu-io"]
fn an_old_catalog_or_device_is_refused_and_the_remedy_serves_everything() {
    let mut node = Node::serving(&aggregates(&[FIRST, SECOND]));
    node.run("lun create old --id 1 --size 8MiB --volume v0").succeeds();
    qemu_io(&node.iscsi_url(1), &["write -P 1 0 1M"]).succeeds();
    node.stop();
    copy(&node, CATALOG, "old.redb");
    copy(&node, "b.img", "old.img");
    node.start();
    node.run("lun move old --to v1").succeeds();
    node.run("lun create new --id 2 --size 8MiB --volume v0").succeeds();
    qemu_io(&node.iscsi_url(2), &["write -P 2 0 1M"]).succeeds();
    node.kill();

    copy(&node, "b.img", "new.img");
    copy(&node, "old.img", "b.img");
    node.run("serve").fails_with(&["b.img", "older"]);
    copy(&node, "new.img", "b.img");
    copy(&node, "old.redb", CATALOG);
    for _ in 0..2 {
        node.run("serve").fails_with(&["older", "spillway recover"]);
    }
    recover(&node);
    node.start();
    qemu_io(&node.iscsi_url(1), &["read -P 1 0 1M"]).succeeds();
    qemu_io(&node.iscsi_url(2), &["read -P 2 0 1M"]).succeeds();
    node.stop_and_check();
}

#[test]
#[ignore = "needs qemu-io"]
fn a_lost_aggregate_is_a_medium_error_and_what_it_brings_back_is_kept() {
    let mut node = Node::serving(&aggregates(&[FIRST, SECOND]));
    node.run("lun create db --id 1 --size 8MiB --volume v0").succeeds();
    node.run("lun create away --id 2 --size 8MiB --volume v1").succeeds();
    qemu_io(&node.iscsi_url(1), &["write -P 1 0 8M"]).succeeds();
    qemu_io(&node.iscsi_url(2), &["write -P 2 0 1M"]).succeeds();
    node.run("lun move db --to v1 --offset 4MiB --length 4MiB").succeeds();
    node.stop();

    node.configure(&aggregates(&[FIRST]));
    assert!(recover(&node)["warnings"].to_string().contains("medium error"));
    node.start();
    qemu_io(&node.iscsi_url(1), &["read 4M 4k"]).fails_with(&[UNRECOVERED_READ_ERROR]);
    let mending =
        ["write -P 3 4M 4k", "discard 5M 1M", "read -P 3 4M 4k", "read -P 0 5M 1M", "read -P 1 0 4M"];
    qemu_io(&node.iscsi_url(1), &mending).succeeds();
    node.crash_and_restart();
    qemu_io(&node.iscsi_url(1), &["read 4100k 4k"]).fails_with(&[UNRECOVERED_READ_ERROR]);
    node.stop();

    node.configure(&aggregates(&[FIRST, SECOND]));
    node.start();
    wait_until("both are found", || node.json("orphan list").as_array().unwrap().len() == 2);
    assert!(node.run("status").succeeds().contains("away"));
    assert!(node.run("events").succeeds().contains("orphan"));
    let number = |name: &str| {
        let orphans = node.json("orphan list");
        orphans.as_array().unwrap().iter().find(|orphan| orphan["lun"] == name).unwrap()["number"].clone()
    };
    node.run(&format!("orphan adopt {}", number("away"))).succeeds();
    qemu_io(&node.iscsi_url(2), &["read -P 2 0 1M"]).succeeds();
    node.run(&format!("orphan delete {}", number("db"))).fails_with(&["--yes"]);
    node.run(&format!("orphan adopt {} --as earlier --id 3", number("db"))).succeeds();
    qemu_io(&node.iscsi_url(3), &["read -P 1 4M 4M"]).succeeds();
    qemu_io(&node.iscsi_url(1), &["read -P 3 4M 4k"]).succeeds();
    assert_eq!(node.json("orphan list"), json!([]));
    node.stop();
    node.run("check").fails_with(&["bytes 6291456 to 8388608 of LUN \"db\""]);
}

#[test]
#[ignore = "needs qemu-io"]
fn only_what_was_made_in_memory_and_stayed_there_starts_blank() {
    let mut node =
        Node::serving(&aggregates(&[FIRST, "{ name: r, devices: [{ memory: 128MiB }], volumes: [ram] }"]));
    for (id, words) in [(1, "scratch --volume ram"), (2, "came --volume v0"), (3, "left --volume ram")] {
        node.run(&format!("lun create {words} --id {id} --size 8MiB")).succeeds();
        qemu_io(&node.iscsi_url(id), &["write -P 1 0 64k"]).succeeds();
    }
    for words in ["lun move came --to ram", "snapshot create left s", "lun move left --to v0"] {
        node.run(words).succeeds();
    }
    node.crash_and_restart();
    assert!(node.run("events").succeeds().contains("has lost data of snapshot \"s\""));
    assert!(node.run("lun clone left copy --snapshot s --id 4").succeeds().contains("survives no restart"));
    qemu_io(&node.iscsi_url(1), &["read -P 0 0 64k"]).succeeds();
    qemu_io(&node.iscsi_url(3), &["read -P 1 0 64k"]).succeeds();
    for id in [2, 4] {
        qemu_io(&node.iscsi_url(id), &["read 0 4k"]).fails_with(&[UNRECOVERED_READ_ERROR]);
    }
}

#[test]
fn an_orphan_that_takes_an_id_of_the_configuration_stops_no_start() {
    let all =
        format!("{}\nluns: [{{ name: db, id: 2, size: 8MiB, volume: v1 }}]", aggregates(&[FIRST, SECOND]));
    let mut node = Node::serving(&all);
    node.stop();
    node.configure(&aggregates(&[FIRST]));
    recover(&node);
    node.start();
    node.run("lun create new --size 8MiB").succeeds();
    node.stop();
    node.configure(&all);
    node.start();
    node.run(&format!("orphan adopt {} --as other", node.json("orphan list")[0]["number"])).succeeds();
    node.crash_and_restart();
    assert_eq!(ids(&node), [2, 3]);
}

#[test]
fn placement_keeps_protection_and_a_move_that_lowers_it_says_so() {
    let mut node = Node::serving(&aggregates(&[FIRST, SECOND, MIRROR]));
    for name in ["x", "y"] {
        node.run(&format!("lun create {name} --size 8MiB")).succeeds();
        assert_eq!(node.json(&format!("lun show {name}"))["parts"][0]["volume"], "safe");
    }
    node.run("lun set x --allowed-volumes safe,v1").succeeds();
    node.run("lun move x --to v0").fails_with(&["\"v0\"", "allowed"]);
    assert!(node.run("lun move x --to v1").succeeds().contains("warning: the data of LUN \"x\""));
    node.stop();
    recover(&node);
    node.start();
    node.run("lun move x --to v0").fails_with(&["allowed"]);
}

#[test]
fn no_id_is_given_out_twice_and_a_delete_names_the_hosts() {
    let mut node = Node::serving(ONE_LUN);
    let create = |node: &Node, words: &str| node.run(&format!("lun create {words} --size 16MiB")).succeeds();
    create(&node, "x");
    let host = Load::connect(Workload { rate: Some(1), ..verifying_load(&node, 2) }).unwrap();
    node.run("lun delete x").fails_with(&["nqn.2014-08.org.nvmexpress:uuid:", "--yes"]);
    drop(host);
    node.run("lun delete x --yes").succeeds();
    assert!(node.run("lun delete db --yes").succeeds().contains("out of the configuration file"));
    create(&node, "y");
    assert_eq!(ids(&node), [3]);
    node.run("lun delete y --yes").succeeds();
    node.stop();
    recover(&node);
    node.start();
    create(&node, "z");
    create(&node, "chosen --id 2");
    assert_eq!(ids(&node), [1, 2, 4]);
}

#[test]
#[ignore = "needs QEMU, nvme-cli, open-iscsi and sg3-utils"]
fn what_linux_has_set_outlasts_resets_a_crash_and_the_catalog() {
    in_private_network(|| {
        let mut node = Node::serving(ONE_LUN);
        let script = [include_str!("nvme/functions.sh"), include_str!("safety/settings.sh")].concat();
        let mut guest = Guest::start(&script);
        guest.wait_for("restart the node");
        node.crash_and_restart();
        guest.wait_for("restart the node");
        node.stop();
        recover(&node);
        node.start();
        guest.wait_for("reset the modes");
        node.run("node reset-write-caches").fails_with(&["--yes"]);
        node.run("node reset-write-caches --yes").succeeds();
        node.run("lun set db --reset-modes").succeeds();
        guest.succeeds();
        node.stop_and_check();
    });
}
