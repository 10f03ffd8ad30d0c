//! The management commands, on a node that is at work and with bad input.

use std::fs;

use serde_json::{Value, json};
use spillway_nvme::host::{Controller, Settings};
use spillway_perf::{Load, Until, Workload};

use crate::support::{NQN, Node, ONE_LUN, run, spillway, verifying_load};

const MIB: u64 = 1 << 20;

/// The ID and size of each LUN that a host of this name sees.
fn seen_by(node: &Node, host: &str) -> Vec<(u32, u64)> {
    let settings = Settings { host_name: host.into(), ..Settings::new(node.nvme_tcp, NQN, [7; 16]) };
    let mut controller = Controller::connect(&settings, 0).unwrap();
    let ids = controller.namespace_ids().unwrap();
    ids.into_iter().map(|id| (id, controller.namespace(id).unwrap().size_bytes)).collect()
}

/// Without the counters, which a restart clears.
fn stored_luns(node: &Node) -> Value {
    let mut luns = node.json("lun list");
    for lun in luns.as_array_mut().unwrap() {
        lun["traffic"].take();
        lun["parts"].as_array_mut().unwrap().iter_mut().for_each(|part| drop(part["heat_iops"].take()));
    }
    luns
}

#[test]
fn status_has_the_documented_fields() {
    let node = Node::serving(&format!("node: a{ONE_LUN}"));
    let workload = Workload {
        read_percent: 0,
        span_bytes: Some(MIB),
        pattern: "sequential".parse().unwrap(),
        ..Workload::new(node.nvme_tcp)
    };
    Load::connect(workload).unwrap().run(Until::Passes(1)).unwrap();
    let status = node.json("status");
    for (pointer, expected) in [
        ("/node", json!("a")),
        ("/aggregates/0/owner", json!("a")),
        ("/aggregates/0/state", json!("online")),
        ("/volumes/1/name", json!("v1")),
        ("/volumes/0/low_in_space", json!(false)),
        ("/volumes/0/low_in_space_required", json!(false)),
        ("/luns/0/size_bytes", json!(256 * MIB)),
        ("/luns/0/used_bytes", json!(MIB)),
        ("/luns/0/hosts", json!("any")),
        ("/luns/0/parts", json!([{ "offset": 0, "length": 256 * MIB, "volume": "v0" }])),
        ("/moves", json!({ "active": [], "completed": 0 })),
        ("/requests/local", json!(256)),
        ("/requests/forwarded", json!(0)),
        ("/nvme_tcp", json!({ "name": NQN, "listen": [node.nvme_tcp] })),
    ] {
        assert_eq!(status.pointer(pointer), Some(&expected), "{pointer}");
    }
    for field in ["core", "size_bytes", "used_bytes", "queue_latency_us"] {
        assert!(status["volumes"][0][field].is_u64(), "{field}");
    }
    let text = node.run("status").succeeds();
    let row = ["db", "1", "256", "MiB", "1", "MiB", "0", "v0", "read-write", "any"];
    assert!(text.lines().any(|line| line.split_whitespace().eq(row)), "{text}");
}

#[test]
fn luns_are_created_resized_moved_and_deleted_under_load() {
    let mut node = Node::serving(ONE_LUN);
    let mut load = Load::connect(verifying_load(&node, 1)).unwrap().spawn();
    for command in [
        "lun create a --size 64MiB --volume v0",
        "lun create b --size 4GB --id 9",
        "lun resize db --size 1g",
        "lun move db --to v1 --offset 4MiB --length 8MiB",
        "lun set db --pinned --hosts loopback",
        "stripe-set create wide --volumes v0,v1 --width 2MiB",
        "lun create c --size 8MiB --stripe-set wide --sector-size 4096",
        "lun delete a --yes",
        "lun move db --to v1",
    ] {
        load.wait_for_writes(300).unwrap();
        node.run(command).succeeds();
    }
    assert!(load.finish().unwrap().checked_blocks > 0);
    assert!(node.run("events").succeeds().contains("deleted LUN \"a\""));

    let before = stored_luns(&node);
    node.crash_and_restart();
    assert_eq!(stored_luns(&node), before);
    assert_eq!(seen_by(&node, "nqn.h"), [(1, 1024 * MIB), (3, 8 * MIB), (9, 4_000_000_000)]);
    let db = node.json("lun show db");
    assert_eq!(db["parts"], json!([{ "offset": 0, "length": 1024 * MIB, "volume": "v1" }]));
    assert_eq!((&db["pinned"], &db["hosts"]), (&json!(true), &json!("loopback")));
    node.stop_and_check();
}

#[test]
fn a_bad_command_names_its_cause_and_changes_nothing() {
    let node = Node::serving(ONE_LUN);
    let before = (node.json("lun list"), node.json("stripe-set list"));
    for (command, cause) in [
        ("lun create db --size 1G", "exists already"),
        ("lun create x --size 1G --id 1", "which LUN \"db\" has"),
        ("lun create x --size 1G --id 0", "from 1 to 16383"),
        ("lun create x --size 0", "whole 512-byte sectors"),
        ("lun create x --size 1000", "whole 512-byte sectors"),
        ("lun create x --size big", "is not a size"),
        ("lun create x --size 15E", "the largest size"),
        ("lun create x", "--size"),
        ("lun create ../x --size 1G", "not a valid name"),
        ("lun create x --size 1G --volume v7", "no volume \"v7\""),
        ("lun create x --size 1G --stripe-set s", "no stripe set \"s\""),
        ("lun create x --size 1G --volume v0 --stripe-set s", "cannot be used with"),
        ("lun create x --size 1G --hosts 10.0.0.1", "is not a host"),
        ("lun show dv", "the nearest is \"db\""),
        ("lun resize db --size 1M", "would lose data"),
        ("lun resize x --size 1G", "no LUN \"x\""),
        ("lun set db", "--hosts"),
        ("lun delete db", "add --yes"),
        ("lun delete x --yes", "no LUN \"x\""),
        ("lun move db --to v7", "no volume \"v7\""),
        ("lun move db --to v1 --offset 1G", "not a range"),
        ("lun move db --to v1 --length 4096", "multiples of 1 MiB"),
        ("stripe-set create s --volumes v0,v0", "\"v0\" twice"),
        ("stripe-set create s --volumes v0,v7", "no volume \"v7\""),
        ("stripe-set create s --volumes v0,v1 --width 64k", "multiple of 1 MiB"),
        ("stripe-set add s --volumes v0", "no stripe set \"s\""),
        ("volume grow v0 --size 1T", "\"v0\""),
    ] {
        node.run(command).fails_with(&[cause]);
    }
    assert_eq!((node.json("lun list"), node.json("stripe-set list")), before);
}

#[test]
fn common_options_work_in_any_position_and_failures_are_json_too() {
    let mut node = Node::serving(ONE_LUN);
    let in_folder = |words: &str| run(spillway().current_dir(node.path("")).args(words.split(' ')));
    for words in [
        "--json --config node.yaml lun show db",
        "lun --state-dir state show --json db",
        "lun show db --json --state-dir=./state/",
    ] {
        assert_eq!(serde_json::from_str::<Value>(&in_folder(words).succeeds()).unwrap()["id"], 1, "{words}");
    }
    let refusal: Value = serde_json::from_str(&node.run("lun show x --json").stdout).unwrap();
    assert!(refusal["error"].as_str().unwrap().contains("no LUN \"x\""));
    in_folder("status --config absent.yaml").fails_with(&["absent.yaml"]);
    node.kill();
    node.run("status").fails_with(&["no node is serving", "spillway serve"]);
}

#[test]
fn hosts_see_only_their_own_luns_and_a_change_applies_at_once() {
    let node = Node::serving(ONE_LUN);
    node.run("lun create own --size 32MiB --hosts nqn.alice,iqn.alice").succeeds();
    assert_eq!(seen_by(&node, "nqn.alice"), [(1, 256 * MIB), (2, 32 * MIB)]);
    assert_eq!(seen_by(&node, "nqn.bob"), [(1, 256 * MIB)]);

    let alice = Workload { host_name: Some("nqn.alice".into()), ..verifying_load(&node, 2) };
    let mut load = Load::connect(alice).unwrap().spawn();
    load.wait_for_writes(100).unwrap();
    node.run("lun set own --hosts nqn.bob").succeeds();
    let refusal = load.finish().unwrap_err().to_string();
    assert!(refusal.contains("namespace 2 failed"), "{refusal}");
    assert_eq!(seen_by(&node, "nqn.alice"), [(1, 256 * MIB)]);
    assert_eq!(seen_by(&node, "nqn.bob"), [(1, 256 * MIB), (2, 32 * MIB)]);
}

#[test]
fn a_read_only_lun_refuses_writes_until_it_is_writable_again() {
    let node = Node::serving(ONE_LUN);
    let load = |read_percent| {
        let workload = Workload { read_percent, span_bytes: Some(MIB), ..Workload::new(node.nvme_tcp) };
        Load::connect(workload).unwrap().run(Until::Passes(1))
    };
    node.run("lun set db --read-only").succeeds();
    assert!(load(0).unwrap_err().to_string().contains("a write at byte"));
    load(100).unwrap();
    assert_eq!(node.json("lun show db")["used_bytes"], 0);
    node.run("lun set db --read-only false").succeeds();
    load(0).unwrap();
}

#[test]
fn volumes_grow_and_stripe_sets_take_more_of_them() {
    let volumes = "[{ name: v0, size: 256MiB }, { name: v1, size: 256MiB }, { name: v2, size: 256MiB }]";
    let mut node = Node::serving(&ONE_LUN.replace("[v0, v1]", volumes));
    assert_eq!(node.json("volume grow v0 --size 512MiB")["raw_bytes"], 512 * MIB);
    node.run("stripe-set create s --volumes v0,v1 --algorithm Round-Robin").succeeds();
    node.run("stripe-set add s --volumes v2").succeeds();
    node.crash_and_restart();
    assert_eq!(node.json("status")["volumes"][0]["raw_bytes"], 512 * MIB);
    let set = json!({ "name": "s", "epoch": 2, "algorithm": "round_robin", "width_bytes": MIB, "volumes": ["v0", "v1", "v2"] });
    assert_eq!(node.json("stripe-set list"), json!([set]));
    node.stop_and_check();
}

#[test]
fn a_lost_catalog_is_recovered_from_the_devices() {
    let mut node = Node::serving(ONE_LUN);
    node.run("lun create extra --size 32MiB --volume v1").succeeds();
    Load::connect(Workload { span_bytes: Some(MIB), ..verifying_load(&node, 2) })
        .unwrap()
        .run(Until::Passes(2))
        .unwrap();
    let before = stored_luns(&node);
    node.stop();
    fs::remove_dir_all(node.path("state")).unwrap();
    node.run("check").fails_with(&["spillway recover"]);
    node.run("serve").fails_with(&["spillway recover"]);
    assert_eq!(node.json("recover")["luns"], json!(["db", "extra"]));
    node.start();
    assert_eq!(stored_luns(&node), before);
}
