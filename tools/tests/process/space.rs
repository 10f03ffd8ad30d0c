//! Running out of space as hosts see it, and getting it back.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use spillway_perf::{Load, Until, Workload};

use crate::support::{Node, qemu_io, verifying_load, wait_until};

const MIB: u64 = 1 << 20;
const UNEQUAL: &str = "
aggregates: [{ name: a, devices: [{ path: a.img, size: 96MiB }], volumes: [{ name: big, size: 64MiB }, { name: small, size: 32MiB }] }]
stripe_sets: [{ name: wide, volumes: [big, small] }]
luns:
  - { name: db, id: 1, size: 128MiB, stripe_set: wide }
  - { name: spare, id: 2, size: 16MiB, volume: small }
  - { name: plain, id: 3, size: 8MiB, volume: big }
rebalance: { enabled: false }
";

fn gate_is(node: &Node, closed: bool) -> bool {
    let status = node.json("status");
    status["volumes"].as_array().unwrap().iter().all(|volume| volume["low_in_space_required"] == closed)
}

/// Writes until a write is refused, in pieces of which most cross a stripe. Returns the bytes written.
fn fill(node: &Node, from: u64) -> u64 {
    const PIECE: u64 = 768 << 10;
    let writes: Vec<String> =
        (0..60).map(|piece| format!("write -P 0x5a {} {PIECE}", from + piece * PIECE)).collect();
    let said = qemu_io(&node.iscsi_url(1), &writes.iter().map(String::as_str).collect::<Vec<_>>());
    // libiscsi names 07/27/07 by its sense key and code.
    assert!(said.stderr.contains("DATA PROTECTION(7)") && said.stderr.contains("0x2707"), "{}", said.stderr);
    let (written, _) = said.stdout.split_once("No space left on device").expect(&said.stdout);
    written.matches("wrote ").count() as u64 * PIECE
}

#[test]
#[ignore = "needs qemu-io"]
fn a_full_stripe_set_refuses_writes_keeps_its_data_and_opens_when_space_returns() {
    let mut node = Node::serving(UNEQUAL);
    let succeeds = |lun, command: &str| qemu_io(&node.iscsi_url(lun), &[command]).succeeds();
    succeeds(2, "write 0 12M");
    let written = fill(&node, 0);
    assert!(written > 16 * MIB, "{written}");
    wait_until("every member refuses writes", || gate_is(&node, true));
    let one_block =
        Workload { read_percent: 0, expect_zeros: false, span_bytes: Some(MIB), ..verifying_load(&node, 1) };
    let refusal = Load::connect(one_block).unwrap().run(Until::Passes(1)).unwrap_err().to_string();
    assert!(refusal.to_lowercase().contains("capacity exceeded"), "{refusal}");
    succeeds(1, &format!("read -P 0x5a 0 {written}"));
    succeeds(1, &format!("read -P 0 {written} 768k"));
    succeeds(3, "write 0 8M");
    wait_until("it is an event", || node.run("events").succeeds().contains("\"small\" is low in space"));

    let reopens = || {
        wait_until("the set takes writes", || gate_is(&node, false));
        let more = fill(&node, 64 * MIB);
        wait_until("the set is full again", || gate_is(&node, true));
        more
    };
    node.run("lun delete spare --yes").succeeds();
    assert!(reopens() > 16 * MIB);
    succeeds(1, "discard 64M 64M");
    assert!(reopens() > 16 * MIB);

    File::options().write(true).open(node.path("a.img")).unwrap().set_len(128 * MIB).unwrap();
    node.run("volume grow small --size 64MiB").succeeds();
    wait_until("the set takes writes", || gate_is(&node, false));
    succeeds(1, "write -P 0x77 112M 8M");
    succeeds(1, &format!("read -P 0x5a 0 {written}"));

    node.run("lun delete db --yes").succeeds();
    wait_until("the file has holes again", || {
        node.path("a.img").metadata().unwrap().blocks() * 512 < 24 * MIB
    });
    node.stop_and_check();
}
