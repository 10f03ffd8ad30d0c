//! Promise 5: a full volume or stripe set is an orderly state. And an aged volume cleans when that pays.

use std::time::Duration;

use super::for_seeds;
use super::model::SECTOR;
use super::node::{Death, MIB, Node};
use crate::job::VolumeId;
use crate::store::Traffic;
use crate::{BLOCK_BYTES, EventKind, IoError, LunId, MoveSpec, Operation, Port, Request};

const WRITE: Operation = Operation::Write { fua: false };
const POLL: Duration = Duration::from_secs(1);

const UNEQUAL: &str = "
aggregates:
  - { name: one, devices: [{ memory: 160MiB }], volumes: [{ name: big, size: 64MiB }, { name: small, size: 16MiB }, { name: other, size: 32MiB }] }
stripe_sets: [{ name: wide, volumes: [big, small] }, { name: apart, volumes: [big, other] }]
luns:
  - { name: striped, size: 40MiB, stripe_set: wide }
  - { name: plain, size: 1MiB, volume: big }
  - { name: elsewhere, size: 2MiB, stripe_set: apart }
rebalance: { enabled: false }
";

/// Writes a window in order until a write is refused. Returns the sectors that were written.
fn fill_up(node: &mut Node, step: u64) -> u64 {
    node.hosts().habits.may_fill = true;
    let (mut start, refusals) = (0, node.hosts().tally.no_space);
    loop {
        node.perform(0, WRITE, start..start + step);
        if node.hosts().tally.no_space > refusals {
            node.hosts().habits.may_fill = false;
            return start;
        }
        start += step;
    }
}

fn flags(node: &mut Node) -> Vec<(bool, bool)> {
    node.control()
        .status()
        .unwrap()
        .volumes
        .iter()
        .map(|volume| (volume.low_in_space, volume.low_in_space_required))
        .collect()
}

#[test]
fn a_full_volume_refuses_only_growth() {
    let yaml = UNEQUAL.replace("40MiB, stripe_set: wide", "40MiB, volume: small");
    let mut node = Node::started(&yaml, 40 * MIB, 1);
    let written = fill_up(&mut node, 64);
    let volume = node.status().volumes.remove(1);
    assert!(
        volume.size_bytes - volume.used_bytes < 64 * SECTOR && volume.size_bytes - written * SECTOR < MIB / 4,
        "{volume:?}"
    );

    // Several times the reserve, so freed blocks must come round.
    for round in 0..100 {
        node.perform(0, WRITE, round % 7 * 2048 + 3..round % 7 * 2048 + 900);
    }
    node.restart(Death::Kill);
    node.perform(0, Operation::Unmap { fua: false }, 5..1030);
    node.perform(0, WRITE, written..written + 512);
    fill_up(&mut node, 64);
    node.control().move_lun("striped", &MoveSpec { to: "big".into(), ..MoveSpec::default() }).unwrap();
    node.perform(0, WRITE, 30_000..32_000);
    assert!(node.quiesce());
    node.restart(Death::Kill);
    node.assert_nothing_leaks();
}

#[test]
fn a_low_member_closes_its_set_alone_and_space_opens_it_within_two_polls() {
    for_seeds(0..6, |seed| {
        let mut node = Node::started(UNEQUAL, 40 * MIB, seed);
        // Most of these steps make writes cross stripes.
        let written = fill_up(&mut node, [2048, 2000, 1531, 777, 1999, 1024][seed as usize % 6]);
        assert!(node.run_for(2 * POLL));
        assert_eq!(flags(&mut node), [(false, true), (true, true), (false, false)]);
        for offset in [0, MIB, 38 * MIB, 39 * MIB] {
            assert_eq!(node.request(LunId(1), WRITE, offset, 512, &[1; 512]), Err(IoError::NoSpace));
        }
        node.fill(1);
        node.fill(2);
        node.verify().unwrap();
        let events = node.control().events.list();
        assert!(
            events
                .iter()
                .any(|event| event.kind == EventKind::Space && event.message.contains("\"small\" is low")),
            "{events:?}"
        );

        if seed % 2 == 0 {
            node.perform(0, Operation::Unmap { fua: false }, 0..written / 2);
        } else {
            node.control().grow_volume("small", 32 * MIB).unwrap();
        }
        assert!(node.run_for(2 * POLL));
        assert_eq!(flags(&mut node), [(false, false); 3]);
        node.perform(0, WRITE, written..written + 2048);
        node.restart(Death::Kill);
        node.assert_nothing_leaks();
        0
    });
}

#[test]
fn a_half_that_lands_in_the_reserve_is_stored_and_makes_both_volumes_low() {
    let mut node = Node::started(&format!("{UNEQUAL}space: {{ poll: 10m }}"), 40 * MIB, 3);
    let layout = node.control().catalog.lun("striped").unwrap().clone();
    let on_small: Vec<u64> =
        (1..40).filter(|stripe| layout.locate(stripe * MIB).0.0 == 1).map(|stripe| stripe * 2048).collect();
    on_small[..8].iter().for_each(|&start| node.perform(0, WRITE, start..start + 2048));
    assert_eq!(flags(&mut node), [(false, false); 3]);
    node.perform(0, WRITE, on_small[9] - 8..on_small[9] + 2040);
    assert_eq!(flags(&mut node), [(true, false), (true, false), (false, false)]);
    node.restart(Death::PowerLoss);
}

#[test]
fn a_crash_at_every_step_of_a_cross_stripe_write_leaves_it_whole_or_undone() {
    for death in [Death::Kill, Death::PowerLoss] {
        let mut outcomes = [0, 0];
        for events in 0.. {
            let mut node = Node::started(&UNEQUAL.replace("40MiB", "2MiB"), 2 * MIB, events);
            node.perform(0, Operation::Write { fua: true }, 2000..2020);
            node.fuse.set(events);
            node.perform(0, WRITE, 2011..2099);
            if !node.fuse.has_blown() {
                break;
            }
            node.restart(death);
            outcomes
                [usize::from(node.request(LunId(1), Operation::Read, MIB, 512, &[]).unwrap() != [0; 512])] +=
                1;
        }
        assert!(outcomes[0] > 0 && outcomes[1] > 3, "undone and carried through: {outcomes:?}");
    }
}

#[test]
fn past_the_soft_threshold_hosts_are_warned_and_parts_leave_before_the_gate_closes() {
    let yaml = UNEQUAL.replace("enabled: false", "enabled: true") + "space: { soft_threshold: 60 }";
    let mut node = Node::started(&yaml, 40 * MIB, 4);
    let mut warnings = Vec::new();
    for start in (0..40 * 2048).step_by(1024) {
        node.perform(0, WRITE, start..start + 1024);
        assert!(node.run_for(Duration::from_millis(1200)));
        let table = node.world().reactors[0].router.table().clone();
        warnings.push(table.luns().iter().map(|lun| lun.space_warnings).collect::<Vec<_>>());
    }
    warnings.dedup();
    assert_eq!(warnings[..2], [[0, 0, 0], [1, 0, 0]]);
    let status = node.status();
    assert!(
        status.moves.completed > 0 && status.volumes.iter().all(|volume| !volume.low_in_space),
        "{status:#?}"
    );
    node.restart(Death::Kill);
}

#[test]
fn unmapped_space_goes_back_to_the_device_and_overwritten_space_does_not() {
    let mut node = Node::started(UNEQUAL, 40 * MIB, 5);
    (0..2).for_each(|_| node.fill(1));
    assert!(node.run_for(5 * POLL));
    assert_eq!(node.devices[0].medium().longest_discard_bytes, 0);
    let held = node.devices[0].medium().blocks().len();
    let (key, table) = (node.lun(1).key, node.steward().bulletin().table());
    assert_eq!(table.used_bytes(key), MIB);
    node.perform(1, Operation::Unmap { fua: false }, 0..2048);
    assert!(node.run_for(5 * POLL));
    assert_eq!(table.used_bytes(key), 0);
    assert!(held - node.devices[0].medium().blocks().len() > 400);
    assert_eq!(node.devices[0].medium().longest_discard_bytes, 4 * MIB, "hosts wait behind a discard");
    node.restart(Death::PowerLoss);
}

#[test]
fn overlapping_writes_and_unmaps_take_effect_in_order_and_free_each_block_once() {
    for_seeds(0..4, |seed| {
        let mut node = Node::started(UNEQUAL, MIB, seed);
        let (lun, mut expected) = (node.lun(1).key, vec![0; MIB as usize]);
        for tag in 1..=200_u8 {
            let first = node.random.usize(..256);
            let range = first * 4096..node.random.usize(first + 1..=256.min(first + 40)) * 4096;
            let (offset, length, unmaps) = (range.start as u64, range.len() as u64, node.random.u8(..3) > 0);
            expected[range].fill(if unmaps { 0 } else { tag });
            let port = &mut node.world().reactors[0].router;
            let mut buffer = port.buffer(offset, length as usize).filter(|_| !unmaps);
            buffer.iter_mut().for_each(|buffer| buffer.fill(tag));
            let operation = if unmaps { Operation::Unmap { fua: false } } else { WRITE };
            port.submit(Request { lun, operation, offset, length, buffer, tag: u64::MAX - u64::from(tag) })
                .unwrap();
        }
        assert!(node.run_until(|node| node.hosts().foreign.len() == 200));
        assert!(node.hosts().foreign.values().all(|completion| completion.result.is_ok()));
        assert!(node.read_all(LunId(2), 0, MIB).unwrap() == expected);
        node.assert_nothing_leaks();
        0
    });
}

/// The device's commands, and the blocks that it reads and writes, for each small write to a volume that is three
/// quarters full and has been overwritten twice.
fn cost_when_aged(device: &str, cache_bytes: usize) -> (f64, f64) {
    const WRITES: u64 = 10_000;
    let yaml = format!(
        "aggregates: [{{ name: one, devices: [{device}], volumes: [v0] }}]\nluns: [{{ name: db, size: 118MiB }}]"
    );
    let mut node = Node::new(&yaml, 118 * MIB, 6);
    (node.point_blocks, node.cache_bytes, node.price) = (1500, cache_bytes, None);
    node.start().unwrap();
    node.fill(0);
    (node.hosts().habits.depth, node.hosts().habits.only_small_writes) = (32, true);
    let [before, after] = [60_000, WRITES].map(|requests| {
        assert!(node.run_requests(requests));
        let world = node.world();
        let volume = world.reactors.iter().find_map(|reactor| reactor.volume(VolumeId(1))).unwrap();
        let Traffic { commands, read_bytes, written_bytes, .. } = volume.store.disk().traffic();
        [commands, (read_bytes + written_bytes) / BLOCK_BYTES]
    });
    node.restart(Death::Kill);
    node.crash(Death::Kill);
    node.assert_sound();
    let each = |index: usize| (after[index] - before[index]) as f64 / WRITES as f64;
    (each(0), each(1))
}

const SLOW_DEVICE: &str = "{ memory: 160MiB, max_iops: 3000 }";

#[test]
fn an_aged_volume_gathers_writes_where_commands_are_dear() {
    let (commands, _) = cost_when_aged(SLOW_DEVICE, 4 << 20);
    assert!(commands < 0.4, "{commands}");
}

#[test]
fn an_aged_volume_fills_holes_where_commands_are_cheap_or_its_leaves_are_not_cached() {
    for (device, cache_bytes) in [("{ memory: 160MiB }", 4 << 20), (SLOW_DEVICE, 1)] {
        let (_, blocks) = cost_when_aged(device, cache_bytes);
        assert!(blocks < 2.0, "{blocks} on {device}");
    }
}
