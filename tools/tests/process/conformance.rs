//! libiscsi's suite, on each kind of LUN. docs/conformance.md explains the scores.

use std::process::Command;
use std::thread;

use crate::support::{Node, PATIENCE, Running, rig, run};

const PASSES: &str = "205";

fn node(lun: &str) -> Node {
    Node::serving(&format!(
        "
aggregates: [{{ name: a, devices: [{{ path: a.img, size: 2GiB }}], volumes: [v0, v1] }}]
stripe_sets: [{{ name: wide, volumes: [v0, v1], width: 1MiB }}]
rebalance: {{ enabled: false }}
luns: [{{ name: db, id: 1, size: 64MiB, {lun} }}]"
    ))
}

fn score(url: &str, kind: &str, options: &[&str]) {
    let mut suite =
        Running::start(rig("scsi-conformance").args(["--timeout", "120"]).args(options).args([url, url]));
    suite.patience = 10 * PATIENCE;
    println!("{kind}: {}", suite.finish().succeeds().lines().last().unwrap());
}

/// The three run side by side, since the suite spends much of its time waiting.
#[test]
#[ignore = "needs iscsi-test-cu"]
fn libiscsi_passes_on_a_plain_a_striped_and_a_moving_lun() {
    let [plain, striped, moving] = ["volume: v0", "stripe_set: wide", "volume: v0"].map(node);
    let urls = [&plain, &striped, &moving].map(|node| node.iscsi_url(1));
    thread::scope(|scope| {
        scope.spawn(|| score(&urls[0], "plain LUN", &["--at-least", PASSES]));
        scope.spawn(|| score(&urls[1], "striped LUN", &["--at-least", PASSES]));
        let suite = scope.spawn(|| score(&urls[2], "moving LUN", &["--at-least", PASSES]));
        let volumes = ["v1", "v0"].iter().cycle().take_while(|_| !suite.is_finished());
        let moves =
            volumes.map(|volume| moving.run(&format!("lun move db --to {volume}")).succeeds()).count();
        assert!(moves >= 2, "the LUN moved only {moves} times");
        println!("the moving LUN moved {moves} times");
    });
    for mut node in [plain, striped, moving] {
        node.stop_and_check();
    }
}

#[test]
#[ignore = "needs iscsi-test-cu"]
fn a_read_only_lun_refuses_every_kind_of_write() {
    score(&node("read_only: true").iscsi_url(1), "read-only LUN", &["--only", "ReadOnly"]);
}

#[test]
#[ignore = "needs iscsi-test-cu"]
fn a_selection_passes_with_sectors_of_4096_bytes() {
    let node = node("sector_size: 4096");
    let only = r"Inquiry|Capacity|Residuals\.[RW]\w+16R|CompareAndWrite\.Dpo|Atomic16\.VPD|Unmap\.VPD";
    score(&node.iscsi_url(1), "4096-byte sectors", &["--only", only, "--at-least", "18"]);
}

/// The score skips this test. Up to its wrong demand it is sound, and that much must pass.
#[test]
#[ignore = "needs iscsi-test-cu"]
fn unmap_single_fails_only_where_it_expects_the_status_of_another_lba() {
    let node = node("volume: v0");
    let test = ["--dataloss", "--test", "ALL.GetLBAStatus.UnmapSingle", &node.iscsi_url(1)];
    let said = run(Command::new("iscsi-test-cu").args(test)).stdout;
    let failures: Vec<_> = said.lines().filter(|line| line.contains("unmap_single.c:")).collect();
    assert!(matches!(failures[..], [only] if only.contains("unmap_single.c:135 ")), "{said}");
}
