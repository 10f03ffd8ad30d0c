//! Snapshots, clones and restores, with QEMU and Linux checking the data.

use std::fs;
use std::ops::Range;

use serde_json::{Value, json};
use spillway_perf::{Load, Until, Workload};

use crate::support::{Guest, Node, ONE_LUN, in_private_network, qemu_io, verifying_load, wait_until};

const MIB: u64 = 1 << 20;
/// A move of the 8 MiB that these tests write lasts until the node gets another configuration.
const SLOW_MOVES: &str = "rebalance: { enabled: false, copy_rate: 64KiB }";

/// Does `verb` to these mebibytes, with a byte that tells each one and each generation from the others.
fn transfer(node: &Node, lun: u32, verb: &str, generation: u64, mebibytes: Range<u64>) {
    let commands: Vec<_> =
        mebibytes.map(|at| format!("{verb} -P {} {at}M 1M", 16 * generation + at)).collect();
    qemu_io(&node.iscsi_url(lun), &commands.iter().map(String::as_str).collect::<Vec<_>>()).succeeds();
}

fn write(node: &Node, lun: u32, generation: u64, mebibytes: Range<u64>) {
    transfer(node, lun, "write", generation, mebibytes);
}

fn expect(node: &Node, lun: u32, generation: u64, mebibytes: Range<u64>) {
    transfer(node, lun, "read", generation, mebibytes);
}

fn wait_for_moves(node: &Node) {
    wait_until("the moves end", || node.json("status")["moves"]["active"] == json!([]));
}

fn used_bytes(node: &Node) -> u64 {
    let status = node.json("status");
    status["volumes"].as_array().unwrap().iter().map(|volume| volume["used_bytes"].as_u64().unwrap()).sum()
}

#[test]
#[ignore = "needs qemu-io"]
fn snapshots_and_clones_of_plain_and_striped_luns_keep_their_data_and_return_their_space() {
    let mut node = Node::serving(ONE_LUN.split("luns:").next().unwrap());
    node.run("stripe-set create wide --volumes v0,v1").succeeds();
    for place in ["--volume v0", "--stripe-set wide"] {
        let parent = node.json(&format!("lun create db --id 1 --size 64MiB {place}"));
        write(&node, 1, 1, 0..8);
        node.run("snapshot create db first").succeeds();
        write(&node, 1, 2, 2..5);
        node.run("snapshot create db second").succeeds();
        write(&node, 1, 3, 4..6);
        node.crash_and_restart();

        let listed = node.json("snapshot list db");
        let held = |snapshot: &Value| json!([snapshot["name"], snapshot["own_bytes"]]);
        assert_eq!([held(&listed[0]), held(&listed[1])], [json!(["first", 3 * MIB]), json!(["second", MIB])]);
        assert!(node.run("snapshot list db").succeeds().contains("3 MiB"));
        assert!(node.run("lun show db").succeeds().contains("first, second"));

        assert_ne!(node.json("lun clone db copy --snapshot first --id 7")["uuid"], parent["uuid"]);
        write(&node, 7, 4, 0..1);
        assert_eq!(node.json("snapshot restore db second --yes")["uuid"], parent["uuid"]);
        for (generation, mebibytes) in [(1, 0..2), (2, 2..5), (1, 5..8)] {
            expect(&node, 1, generation, mebibytes);
        }
        node.run("snapshot delete db second --yes").succeeds();
        node.run("snapshot restore db first --yes").succeeds();
        expect(&node, 1, 1, 0..8);

        node.run("lun delete db").fails_with(&["its snapshot \"first\"", "--yes"]);
        node.run("lun delete db --yes").succeeds();
        node.crash_and_restart();
        expect(&node, 7, 4, 0..1);
        expect(&node, 7, 1, 1..8);
        node.run("lun delete copy --yes").succeeds();
        wait_until("the space is back", || used_bytes(&node) < MIB / 2);
    }
    node.stop_and_check();
}

#[test]
#[ignore = "needs qemu-io"]
fn a_snapshot_taken_in_mid_move_survives_the_loss_of_the_catalog_and_the_end_of_the_move() {
    let mut node = Node::serving(&format!("{ONE_LUN}{SLOW_MOVES}"));
    write(&node, 1, 1, 0..8);
    node.run("snapshot create db before").succeeds();
    node.run("lun move db --to v1 --no-wait").succeeds();
    write(&node, 1, 2, 3..5);
    node.run("snapshot create db during").succeeds();
    write(&node, 1, 3, 4..6);
    assert_eq!(node.json("snapshot list db")[1]["volumes"], json!(["v0", "v1"]));
    node.kill();

    fs::remove_dir_all(node.path("state")).unwrap();
    let said = node.run("recover").succeeds();
    assert!(
        said.contains("snapshots: 2") && said.contains("next start: 1") && !said.contains("warning"),
        "{said}"
    );
    node.configure(ONE_LUN);
    node.start();
    wait_for_moves(&node);
    assert_eq!(node.json("lun show db")["parts"][0]["volume"], "v1");
    for (generation, mebibytes) in [(1, 0..3), (2, 3..4), (3, 4..6), (1, 6..8)] {
        expect(&node, 1, generation, mebibytes);
    }
    node.run("lun clone db old --snapshot before --id 2").succeeds();
    node.run("snapshot restore db during --yes").succeeds();
    expect(&node, 2, 1, 0..8);
    for (generation, mebibytes) in [(1, 0..3), (2, 3..5), (1, 5..8)] {
        expect(&node, 1, generation, mebibytes);
    }
    wait_for_moves(&node);
    node.stop_and_check();
}

#[test]
fn a_host_notices_nothing_of_snapshots_clones_and_moves() {
    let mut node = Node::serving(&format!("{ONE_LUN}rebalance: {{ enabled: false }}"));
    node.run("stripe-set create wide --volumes v0,v1").succeeds();
    node.run("lun create striped --id 2 --size 64MiB --stripe-set wide").succeeds();
    // The slower the machine, the more is written before each move, and scattered blocks are copied few at a time.
    let load = |lun, span_bytes, rate| Workload { span_bytes, rate, ..verifying_load(&node, lun) };
    let scattered = load(1, Some(MIB), Some(2000));
    let crossing = Workload { block_bytes: 96 << 10, depth: 4, ..load(2, Some(4 * MIB), Some(200)) };
    let mut loads = [scattered, crossing].map(|load| Load::connect(load).unwrap().spawn());
    for round in 1..=4 {
        node.run(&format!("lun move db --to v{} --no-wait", round % 2)).succeeds();
        for (lun, load) in ["db", "striped"].into_iter().zip(&mut loads) {
            node.run(&format!("snapshot create {lun} s{round}")).succeeds();
            load.wait_for_writes(50).unwrap();
            node.run(&format!("lun clone {lun} {lun}{round} --snapshot s{round}")).succeeds();
            if round > 1 {
                node.run(&format!("snapshot delete {lun} s{} --yes", round - 1)).succeeds();
            }
        }
        wait_for_moves(&node);
    }
    for load in loads {
        assert!(load.finish().unwrap().checked_blocks > 0);
    }
    node.stop_and_check();
}

#[test]
fn a_restore_needs_force_only_while_a_host_that_the_lun_admits_is_connected() {
    let host = "nqn.2026-12.local.spillway:busy";
    let mut node = Node::serving(ONE_LUN);
    node.run("lun create other --size 8MiB --hosts nqn.other").succeeds();
    node.run("snapshot create db empty").succeeds();
    node.run("snapshot create other empty").succeeds();
    let busy = Workload { host_name: Some(host.into()), span_bytes: Some(MIB), ..verifying_load(&node, 1) };
    let mut load = Load::connect(busy.clone()).unwrap().spawn();
    load.wait_for_writes(100).unwrap();
    node.run("snapshot restore db empty --yes").fails_with(&["\"db\"", host, "NVMe", "--force"]);
    node.run("snapshot restore other empty --yes").succeeds();
    assert!(load.finish().unwrap().checked_blocks > 0);

    let reader = Workload { read_percent: 100, pattern: "sequential".parse().unwrap(), ..busy };
    let mut connected = Load::connect(reader).unwrap();
    node.run("snapshot restore db empty --yes --force").succeeds();
    assert_eq!(connected.run(Until::Passes(1)).unwrap().failed, 0, "it reads zeros again");
    drop(connected);
    node.run("snapshot restore db empty --yes").succeeds();
    node.stop_and_check();
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    let mut node = Node::serving(ONE_LUN);
    node.run("snapshot create db nightly").succeeds();
    let before = node.json("lun list");
    for (command, words) in [
        ("snapshot create db nightly", &["\"nightly\" already"][..]),
        ("snapshot create bd x", &["no LUN \"bd\"", "\"db\""]),
        ("snapshot create db a/b", &["a/b"]),
        ("snapshot list bd", &["no LUN \"bd\""]),
        ("snapshot restore db nightly", &["discards", "--yes"]),
        ("snapshot restore db nightly --force", &["--yes"]),
        ("snapshot restore db nighty --yes", &["\"nighty\"", "\"nightly\""]),
        ("snapshot delete db nightly", &["--yes"]),
        ("snapshot delete db nighty", &["\"nighty\"", "\"nightly\""]),
        ("lun clone db db --snapshot nightly", &["\"db\""]),
        ("lun clone db copy --snapshot nightly --id 1", &["ID 1"]),
        ("lun clone db copy --snapshot weekly", &["\"weekly\""]),
        ("lun clone db copy", &["--snapshot"]),
    ] {
        node.run(command).fails_with(words);
    }
    assert_eq!(node.json("lun list"), before);
    node.stop_and_check();
}

#[test]
#[ignore = "needs the Linux guest, nvme-cli, open-iscsi and sg3_utils"]
fn linux_reads_the_restored_data_and_tells_a_clone_from_its_parent_on_both_protocols() {
    in_private_network(|| {
        let mut node = Node::serving(ONE_LUN);
        write(&node, 1, 1, 0..1);
        node.run("snapshot create db first").succeeds();
        node.run("lun clone db copy --snapshot first").succeeds();
        let mut guest = Guest::start(include_str!("snapshots/restore.sh"));
        guest.wait_for("restore the LUN");
        let hosts = ["iqn.2026-12.local.spillway:guest", "nqn.2026-12.local.spillway:guest"];
        node.run("snapshot restore db first --yes").fails_with(&hosts);
        node.run("snapshot restore db first --yes --force").succeeds();
        guest.succeeds();
        node.stop_and_check();
    });
}
