//! Mirrors of real files that are overwritten, cut, stale and replaced under verifying load.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};
use spillway_perf::{Load, Running, Until, Workload};

use crate::support::{Finished, Node, PATIENCE, run, verifying_load, wait_until};

const MIB: u64 = 1 << 20;
const DEVICE_BYTES: u64 = 128 * MIB;
const MIRROR: &str = "
aggregates:
  - { name: m, layout: mirror, devices: [{ path: a.img, size: 128MiB }, { path: b.img, size: 128MiB }], volumes: [v0] }
luns: [{ name: db, id: 1, size: 32MiB }]
";

/// A load that has written a good part of its 4 MiB, and outlives restarts.
fn load(node: &Node) -> Running {
    let (reconnect, span_bytes) = (Some(PATIENCE), Some(4 * MIB));
    let workload = Workload { reconnect, span_bytes, rate: Some(3000), ..verifying_load(node, 1) };
    let mut load = Load::connect(workload).unwrap().spawn();
    load.wait_for_writes(1000).unwrap();
    load
}

fn finish(load: Running) {
    let report = load.finish().unwrap();
    assert!(report.failed == 0 && report.checked_blocks > 0);
}

/// Writes the second half of the LUN, which the load leaves alone.
fn write_cold_data(node: &Node, span_bytes: u64) {
    let workload = Workload {
        read_percent: 0,
        block_bytes: 256 << 10,
        pattern: "sequential".parse().unwrap(),
        offset_bytes: Some(16 * MIB),
        span_bytes: Some(span_bytes),
        ..verifying_load(node, 1)
    };
    Load::connect(workload).unwrap().run(Until::Passes(1)).unwrap();
}

fn open(node: &Node, file: &str) -> File {
    File::options().read(true).write(true).open(node.path(file)).unwrap()
}

/// Ruins every block that a load has written, and counts them. Its sectors are stamped with their offsets.
fn rot(node: &Node, file: &str) -> u64 {
    let (device, mut block, mut count) = (open(node, file), [0; 4096], 0);
    for offset in (0..device.metadata().unwrap().len()).step_by(block.len()) {
        device.read_exact_at(&mut block, offset).unwrap();
        let stamp = |sector: usize| u64::from_le_bytes(*block[512 * sector + 16..].first_chunk().unwrap());
        if (1..8).all(|sector| stamp(sector).wrapping_sub(stamp(0)) == 512 * sector as u64) {
            device.write_all_at(b"rot", offset + 99).unwrap();
            count += 1;
        }
    }
    count
}

fn mirror(node: &Node) -> Value {
    node.json("status")["aggregates"][0].take()
}

fn states(node: &Node) -> Value {
    let mirror = mirror(node);
    json!([mirror["state"], mirror["devices"][0]["state"], mirror["devices"][1]["state"]])
}

fn wait_until_whole(node: &Node) {
    wait_until("the mirror is whole", || mirror(node)["state"] == "online");
}

/// Runs in the node's folder, where relative paths lead to its files.
fn replace(node: &Node, words: &str) -> Finished {
    run(node.command(&format!("aggregate replace m {words}")).current_dir(node.path("")))
}

/// Takes one file away for good, so that the load finds its writes on the other or nowhere.
fn finish_without(mut node: Node, mut load: Running, file: &str, reconnects_so_far: u64) {
    node.kill();
    fs::remove_file(node.path(file)).unwrap();
    fs::create_dir(node.path(file)).unwrap();
    node.start();
    load.wait_for_reconnects(reconnects_so_far + 1).unwrap();
    assert_eq!(mirror(&node)["state"], "degraded");
    assert!(node.run("aggregate scrub m").succeeds().contains("To rebuild it: spillway aggregate replace m"));
    finish(load);
    node.stop();
}

#[test]
fn a_host_sees_no_error_when_one_file_is_overwritten() {
    let node = Node::serving(MIRROR);
    let mut load = load(&node);
    for (file, length) in [("a.img", DEVICE_BYTES / 2), ("b.img", DEVICE_BYTES)] {
        let repaired = mirror(&node)["repaired_blocks"].as_u64();
        let device = open(&node, file);
        device.write_all_at(&vec![0x5a; length as usize], 0).unwrap();
        // If a buffered write meets a direct one, Linux fails everyone's next flush, and the node drops the leg.
        _ = device.sync_data();
        load.wait_for_writes(1000).unwrap();
        if mirror(&node)["state"] == "degraded" {
            replace(&node, &format!("{file} {file}")).succeeds();
        } else {
            assert!(mirror(&node)["repaired_blocks"].as_u64() > repaired, "reads repair what they meet");
            node.run("aggregate scrub m").succeeds();
        }
        assert_eq!(node.json("aggregate scrub m")["scrub"]["repaired_blocks"], 0);
    }
    finish(load);
}

#[test]
fn a_host_sees_no_error_when_one_file_is_truncated() {
    let node = Node::serving(MIRROR);
    let mut load = load(&node);
    open(&node, "a.img").set_len(0).unwrap();
    load.wait_for_writes(1000).unwrap();
    assert!(replace(&node, "a.img a.img").succeeds().contains("is online"));
    finish_without(node, load, "b.img", 0);
}

#[test]
fn a_stale_file_alone_is_not_served() {
    let mut node = Node::serving(MIRROR);
    node.stop();
    fs::rename(node.path("a.img"), node.path("stale.img")).unwrap();
    fs::create_dir(node.path("a.img")).unwrap();
    node.start();
    write_cold_data(&node, MIB);
    assert_eq!(states(&node), json!(["degraded", "failed", "online"]));
    assert!(node.run("status").succeeds().contains("a.img (failed)"));
    assert!(node.run("events").succeeds().contains("is degraded"));
    replace(&node, "b.img c.img").fails_with(&["b.img", "last good copy"]);
    assert!(!node.path("c.img").exists());
    node.stop();

    fs::remove_dir(node.path("a.img")).unwrap();
    fs::rename(node.path("stale.img"), node.path("a.img")).unwrap();
    fs::rename(node.path("b.img"), node.path("good.img")).unwrap();
    node.run("serve").fails_with(&["v0"]);
    fs::rename(node.path("good.img"), node.path("b.img")).unwrap();
    node.start();
    wait_until_whole(&node);
    node.stop_and_check();
}

#[test]
fn starts_that_are_refused_do_not_make_a_stale_files_label_the_newest() {
    let mut node =
        Node::serving(&MIRROR.replace("128MiB", "256MiB").replace("[v0]", "[{ name: v0, size: 64MiB }]"));
    node.stop();
    fs::rename(node.path("a.img"), node.path("stale.img")).unwrap();
    fs::create_dir(node.path("a.img")).unwrap();
    node.start();
    node.run("volume grow v0 --size 192MiB").succeeds();
    let size = |node: &Node| node.json("status")["volumes"][0]["size_bytes"].as_u64().unwrap();
    let grown = size(&node);
    node.stop();

    fs::remove_dir(node.path("a.img")).unwrap();
    fs::rename(node.path("stale.img"), node.path("a.img")).unwrap();
    fs::rename(node.path("b.img"), node.path("good.img")).unwrap();
    for _ in 0..4 {
        node.run("serve").fails_with(&["v0", "in use last"]);
        _ = fs::remove_file(node.path("b.img"));
    }
    fs::rename(node.path("good.img"), node.path("b.img")).unwrap();
    node.start();
    assert_eq!(size(&node), grown);
    wait_until_whole(&node);
    node.stop_and_check();
}

#[test]
fn a_rebuild_copies_only_what_is_in_use_and_resumes_after_a_kill() {
    let mut node = Node::serving(MIRROR);
    write_cold_data(&node, 8 * MIB);
    node.stop();
    node.configure(&MIRROR.replace("size: 128MiB", "size: 128MiB, max_bandwidth: 2MiB"));
    node.start();
    let mut load = load(&node);
    let said = replace(&node, "b.img c.img --no-wait").succeeds();
    assert!(said.contains("c.img") && said.contains("configuration"), "{said}");
    wait_until("the rebuild is under way", || mirror(&node)["scrub"]["verified_bytes"].as_u64() > Some(0));
    assert_eq!(states(&node), json!(["degraded", "online", "rebuilding"]));
    assert!(node.run("status").succeeds().contains("Rebuilding m"));
    replace(&node, "1 d.img").fails_with(&["last good copy"]);

    node.configure(MIRROR);
    node.crash_and_restart();
    wait_until_whole(&node);
    let mirror = mirror(&node);
    assert_eq!(mirror["devices"][1]["name"], json!(node.path("c.img")));
    let copied = mirror["scrub"]["verified_bytes"].as_u64().unwrap();
    assert!((8 * MIB..16 * MIB).contains(&copied), "{copied}");
    node.configure(&MIRROR.replace("b.img", "c.img"));
    load.wait_for_reconnects(1).unwrap();
    finish_without(node, load, "a.img", 1);
}

#[test]
fn a_replacement_that_is_too_small_holds_data_or_is_in_use_is_refused() {
    let single = "  - { name: s, devices: [{ path: s.img, size: 128MiB }], volumes: [v1] }\nluns:";
    let mut node = Node::serving(&MIRROR.replace("luns:", single));
    File::create(node.path("small.img")).unwrap().set_len(64 * MIB).unwrap();
    let used = File::create(node.path("used.img")).unwrap();
    used.set_len(DEVICE_BYTES).and_then(|()| used.write_all_at(b"precious", 77 * MIB + 5000)).unwrap();
    for (words, expected) in [
        ("a.img small.img", &["small.img", "64 MiB", "larger"][..]),
        ("a.img small.img --force", &["larger"]),
        ("a.img used.img", &["used.img", "holds data", "--force"]),
        ("a.img b.img --force", &["b.img", "in use"]),
        ("a.img s.img --force", &["s.img", "in use"]),
        ("x.img new.img", &["x.img", "the nearest"]),
        ("3 new.img", &["no device"]),
    ] {
        replace(&node, words).fails_with(expected);
        assert_eq!(states(&node), json!(["online", "online", "online"]), "{words}");
    }
    node.run("aggregate replace s 1 new.img").fails_with(&["not a mirror"]);
    node.run("aggregate scrub n").fails_with(&["no aggregate \"n\""]);
    assert_eq!(&fs::read(node.path("used.img")).unwrap()[77 * MIB as usize + 5000..][..8], b"precious");
    assert_eq!(fs::metadata(node.path("small.img")).unwrap().len(), 64 * MIB);

    let folder = node.path("").file_name().unwrap().display().to_string();
    replace(&node, &format!("../{folder}/a.img used.img --force")).succeeds();
    node.stop_and_check();
}

#[test]
fn a_scrub_repairs_on_demand_and_on_schedule_and_names_what_it_cannot() {
    let mut node = Node::serving(MIRROR);
    write_cold_data(&node, MIB);
    node.run("aggregate scrub m").succeeds();
    assert_eq!(rot(&node, "a.img"), 256);
    assert!(node.run("aggregate scrub m").succeeds().contains("256 blocks repaired"));

    node.stop_and_check();
    rot(&node, "b.img");
    node.configure(&format!("{MIRROR}scrub: {{ interval: 1s }}"));
    node.start();
    wait_until("a scrub has repaired it all", || mirror(&node)["repaired_blocks"] == 256);
    node.stop_and_check();

    rot(&node, "a.img");
    rot(&node, "b.img");
    node.configure(MIRROR);
    node.start();
    let range = format!("bytes {} to {} of LUN \"db\"", 16 * MIB, 17 * MIB);
    node.run("aggregate scrub m").fails_with(&[&range, "backup"]);
    assert!(node.run("status").succeeds().contains(&range));
    let failed = node.run("aggregate scrub m --json");
    assert!(!failed.status.success());
    assert_eq!(serde_json::from_str::<Value>(&failed.stdout).unwrap()["name"], "m");
    write_cold_data(&node, MIB);
    node.run("aggregate scrub m").succeeds();
    node.stop_and_check();
}
