//! Promise 4: a move is invisible, wherever a crash or a failure cuts it.

use std::time::Duration;

use super::crashes::{ROOMY, move_something};
use super::device::Faults;
use super::for_seeds;
use super::host::Habits;
use super::node::{Death, MIB, Node, World};
use crate::{Error, IoError, LunId, LunUpdate, MoveSpec, Operation, Port, Request};

const PAIR: &str = "
aggregates:
  - { name: one, devices: [{ memory: 32MiB }], volumes: [v0] }
  - { name: two, devices: [{ memory: 16MiB }], volumes: [v1] }
luns: [{ name: db, size: 12MiB, volume: v0 }]
rebalance: { enabled: false, copy_rate: 8MiB }
";

fn to(volume: &str, mebibytes: Option<(u64, u64)>) -> MoveSpec {
    let (offset, length) = mebibytes.map(|(offset, length)| (offset * MIB, length * MIB)).unzip();
    MoveSpec { to: volume.into(), from: None, offset, length }
}

fn parts(node: &mut Node) -> Vec<(u64, u64, String)> {
    node.status().luns[0]
        .parts
        .iter()
        .map(|part| (part.offset / MIB, part.length / MIB, part.volume.clone()))
        .collect()
}

#[test]
fn a_crash_at_every_step_of_a_move_resumes_or_rolls_back_with_no_block_leaked() {
    let (mut rolled_back, mut resumed) = (0, 0);
    for events in 0.. {
        let mut node = Node::started(&PAIR.replace(", copy_rate: 8MiB", ""), 2 * MIB, 7);
        node.perform(0, Operation::Write { fua: false }, 1500..2900);
        node.hosts().habits.depth = 2;

        node.fuse.set(events);
        let moved = node.control().move_lun("db", &to("v1", None));
        node.excuse(moved);
        if node.run_until(|node| node.control().moves().completed == 1) && node.run_requests(10) {
            println!("{events} crash points");
            assert!(rolled_back > 5 && resumed > 50, "{rolled_back} rolled back and {resumed} resumed");
            break;
        }
        node.crash(if events % 2 == 0 { Death::PowerLoss } else { Death::Kill });
        node.assert_sound();
        node.start().unwrap();
        resumed += node.control().moves().active.len();
        node.verify().unwrap();
        assert!(node.quiesce());
        let status = node.status();
        let [only] = &status.luns[0].parts[..] else { panic!("{status:?}") };
        rolled_back += usize::from(only.volume == "v0");
        let left = status.volumes.iter().find(|volume| volume.name != only.volume).unwrap();
        assert_eq!(left.used_bytes, 0, "after {events} events");
        node.restart(Death::PowerLoss);
        node.crash(Death::Kill);
        node.assert_sound();
    }
}

/// The source has a write in its device's cache alone, and the destination makes a piece of it durable.
#[test]
fn an_atomic_write_from_before_a_move_is_whole_or_absent_after_power_loss() {
    for_seeds(0..12, |seed| {
        let mut node = Node::started(PAIR, 4 * MIB, seed);
        node.fill(0);
        node.status();

        // Measuring the part settles the source, so only a write during the framing is still in its cache.
        node.hosts().habits = Habits { depth: 2, only_sectors: Some((8002, 8100)), ..Habits::default() };
        node.control().move_lun("db", &to("v1", None)).unwrap();
        node.pause_hosts().unwrap();
        node.perform(0, Operation::Write { fua: true }, 8000..8001);
        node.restart(Death::PowerLoss);
        0
    });
}

#[test]
fn parts_split_move_onward_and_back_and_merge_again() {
    let mut node = Node::started(PAIR, 4 * MIB, 1);
    node.fill(0);
    for (spec, expected) in [
        (to("v1", Some((9, 1))), vec![(0, 9, "v0"), (9, 1, "v1"), (10, 2, "v0")]),
        (to("v1", Some((10, 2))), vec![(0, 9, "v0"), (9, 3, "v1")]),
        (to("v0", Some((8, 3))), vec![(0, 11, "v0"), (11, 1, "v1")]),
        (to("v0", None), vec![(0, 12, "v0")]),
    ] {
        node.hosts().habits.depth = 8;
        node.control().move_lun("db", &spec).unwrap();
        assert!(node.run_requests(50) && node.quiesce());
        assert_eq!(
            parts(&mut node),
            expected.iter().map(|&(at, length, volume)| (at, length, volume.to_owned())).collect::<Vec<_>>()
        );
    }
    assert_eq!(node.status().moves.completed, 4);
    node.restart(Death::Kill);
    node.assert_nothing_leaks();
}

#[test]
fn a_bad_move_is_refused_before_anything_changes() {
    let mut node = Node::started(PAIR, 12 * MIB, 2);
    node.fill(0);
    let revision = node.control().catalog.head.revision;
    for (spec, cause) in [
        (to("v9", None), "there is no volume \"v9\""),
        (to("v1", Some((11, 2))), "not a range of LUN"),
        (MoveSpec { offset: Some(4096), ..to("v1", None) }, "multiples of 1 MiB"),
        (to("v1", None), "volume \"v1\" has too little room"),
    ] {
        let error = node.control().move_lun("db", &spec).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    node.devices[1].medium().faults = Faults { write_errors: 1000, ..Faults::default() };
    let error = node.control().move_lun("db", &to("v1", Some((0, 1)))).unwrap_err().to_string();
    assert!(error.contains("volume \"v1\" is failing"), "{error}");
    assert_eq!(node.control().catalog.head.revision, revision);
    node.hosts().habits.depth = 4;
    assert!(node.run_requests(100));
}

#[test]
fn a_destination_that_fails_after_the_cutover_stalls_the_move_and_loses_nothing() {
    let mut node = Node::started(PAIR, 4 * MIB, 3);
    node.fill(0);
    node.control().move_lun("db", &to("v1", None)).unwrap();
    assert!(matches!(node.control().move_lun("db", &to("v0", None)), Err(Error::Conflict(_))));
    node.perform(0, Operation::Write { fua: false }, 5000..5100);
    node.devices[1].medium().faults = Faults { write_errors: 1000, ..Faults::default() };
    assert!(node.run_until(|node| node.control().moves().active[0].stalled.is_some()));
    assert!(node.control().events.list().iter().any(|event| event.message.contains("has stalled")));
    node.verify().unwrap();

    node.devices[1].medium().faults = Faults::default();
    assert!(node.quiesce());
    assert_eq!(parts(&mut node), [(0, 12, "v1".to_owned())]);
    node.restart(Death::PowerLoss);
}

#[test]
fn a_lun_can_grow_or_be_deleted_while_it_moves() {
    let mut node = Node::started(PAIR, 4 * MIB, 4);
    node.fill(0);
    node.control().move_lun("db", &to("v1", None)).unwrap();
    node.control()
        .update_lun("db", LunUpdate { size_bytes: Some(20 * MIB), ..LunUpdate::default() })
        .unwrap();
    node.request(LunId(1), Operation::Write { fua: false }, 12 * MIB - 512, 0x400, &[7; 0x400]).unwrap();
    assert_eq!(node.control().moves().active.len(), 1);
    assert!(node.quiesce());
    assert_eq!(parts(&mut node), [(0, 20, "v1".to_owned())]);
    assert_eq!(node.request(LunId(1), Operation::Read, 12 * MIB - 512, 0x400, &[]).unwrap(), [7; 0x400]);

    node.control().move_lun("db", &to("v0", None)).unwrap();
    assert!(node.run_for(Duration::from_millis(100)));
    assert_eq!(node.control().moves().active.len(), 1);
    node.assert_nothing_leaks();
}

#[test]
fn the_copier_keeps_to_its_rate_and_copies_no_hole() {
    let mut node = Node::started(&PAIR.replace("12MiB", "1TiB"), 4 * MIB, 5);
    node.fill(0);
    let written = node.status().volumes[1].device.written_bytes;
    let began = node.world().now;
    node.control().move_lun("db", &to("v1", None)).unwrap();
    assert!(node.quiesce());
    let took = node.world().now - began;
    assert!(
        (Duration::from_millis(500)..Duration::from_secs(1)).contains(&took),
        "{took:?} of simulated time"
    );
    assert!((4 * MIB..5 * MIB).contains(&(node.status().volumes[1].device.written_bytes - written)));
}

/// Hosts on every reactor race to raise one counter while it moves about.
#[test]
fn compare_and_write_stays_atomic_across_reactors_and_moves() {
    for_seeds(0..6, |seed| {
        let mut node = Node::started(ROOMY, MIB, seed);
        let (id, offset) = (LunId(seed as u32 % 3 + 1), node.hosts().windows[seed as usize % 3].start + 512);
        for count in 0..120_u8 {
            let tags: Vec<u64> = (0..4).map(|_| node.hosts().tick()).collect();
            for (racer, &tag) in tags.iter().enumerate() {
                let World { reactors, .. } = &mut *node.world();
                let index = racer % reactors.len();
                let port = &mut reactors[index].router;
                let mut buffer = port.buffer(offset, 1024).unwrap();
                buffer[..512].fill(count);
                buffer[512..].fill(count + 1);
                let (lun, operation) =
                    (port.table().get(id).unwrap().key, Operation::CompareAndWrite { fua: false });
                port.submit(Request { lun, operation, offset, length: 512, buffer: Some(buffer), tag })
                    .unwrap();
            }
            if count % 2 == 0 {
                move_something(&mut node);
            }
            node.run_until(|node| node.hosts().foreign.len() == tags.len());
            let results: Vec<_> = std::mem::take(&mut node.hosts().foreign)
                .into_values()
                .map(|completion| completion.result)
                .collect();
            assert_eq!(
                results.iter().filter(|&&result| result == Err(IoError::Miscompare { at: 0 })).count(),
                3,
                "{results:?}"
            );
            assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 1);
        }
        0
    });
}
