//! Mirrors: with one good copy nothing is lost, and a stale device is never trusted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::crashes::move_something;
use super::device::{Faults, SimulatedDevice};
use super::for_seeds;
use super::node::{Death, MIB, Node};
use super::snapshots::Album;
use crate::aggregate::{Aggregate, Drive};
use crate::catalog::AggregateRecord;
use crate::status::{DeviceState, ScrubStatus, State};
use crate::steward::order::Order;
use crate::store::BLOCK;
use crate::{Error, IoError, LunId, NodeId, Operation, lock};

const MIRRORED: &str = "
aggregates: [{ name: pair, layout: mirror, devices: [{ memory: 192MiB }, { memory: 192MiB }], volumes: [v0, v1, v2] }]
stripe_sets: [{ name: wide, volumes: [v0, v1, v2] }]
luns: [{ name: db, size: 258MiB, volume: v0 }, { name: striped, size: 3MiB, stripe_set: wide }]
rebalance: { enabled: false }
";
const DEAD: Faults = Faults { write_errors: 1000, read_errors: 1000, lost_writes: 0 };

fn states(node: &mut Node) -> (State, Vec<DeviceState>) {
    let aggregate = node.control().status().unwrap().aggregates.remove(0);
    (aggregate.state, aggregate.devices.iter().map(|device| device.state).collect())
}

/// Puts a blank device in a leg's place.
fn replace(node: &mut Node, leg: usize) -> Result<(), Error> {
    let device = SimulatedDevice::new(192 * MIB, &node.fuse, node.random.u64(..));
    let drive = Drive::new(format!("device{leg}"), Arc::new(device.clone()));
    let old = std::mem::replace(&mut node.devices[leg], device);
    let replaced = node.steward().replace((0, leg), Some(drive), false);
    if replaced.is_err() {
        node.devices[leg] = old;
    }
    replaced
}

/// Waits for the scrub or rebuild that is under way.
fn finish_scrub(node: &mut Node) -> Option<ScrubStatus> {
    loop {
        let status = node.control().status();
        match node.excuse(status)?.aggregates.remove(0).scrub {
            Some(ScrubStatus { running: true, .. }) => {
                node.run_for(std::time::Duration::from_millis(20)).then_some(())?
            }
            scrub => return Some(scrub.unwrap_or_default()),
        }
    }
}

/// Rot, and writes that went to the wrong place.
fn damage(node: &mut Node, leg: usize, count: usize) {
    let blocks: Vec<_> = node.devices[leg].medium().blocks().into_iter().collect();
    for _ in 0..count.min(blocks.len()) {
        let ((block, _), (_, other)) =
            (node.random.choice(&blocks).unwrap(), node.random.choice(&blocks).unwrap());
        let mut data = **other;
        data[node.random.usize(16..BLOCK)] ^= node.random.u8(..2);
        node.devices[leg].medium().overwrite(*block, data);
    }
}

#[test]
fn with_one_good_copy_nothing_is_lost_whatever_befalls_the_other() {
    let repaired = for_seeds(6000..6008, |seed| {
        let (mut node, mut album, mut repaired) =
            (Node::started(MIRRORED, 2 * MIB, seed), Album::default(), 0);
        for _ in 0..3 {
            let leg = node.random.usize(..2);
            for _ in 0..3 {
                let events = node.random.u64(..5000);
                node.fuse.set(events);
                while !node.fuse.has_blown() {
                    node.hosts().habits.depth = 6;
                    match node.run_requests(12).then(|| node.random.u8(..12)) {
                        Some(0 | 1) => damage(&mut node, leg, 100),
                        Some(2) => {
                            node.devices[leg].medium().faults =
                                Faults { lost_writes: 100, ..Faults::default() }
                        }
                        Some(3) if node.random.bool() => node.devices[leg].medium().faults = DEAD,
                        Some(4) => {
                            let replaced = replace(&mut node, leg);
                            node.excuse(replaced);
                        }
                        Some(5 | 6) => move_something(&mut node),
                        Some(7..10) => _ = album.step(&mut node),
                        _ => {}
                    }
                }
                let death = node.random_death();
                node.crash(death);
                if node.random.bool() {
                    node.set_faults(Faults::default());
                }
                node.start().unwrap();
                album.reopen(&mut node);
                node.verify().unwrap();
            }
            // Once this leg is sound again, the other may be the one to suffer.
            node.set_faults(Faults::default());
            node.hosts().habits.depth = 2;
            finish_scrub(&mut node).unwrap();
            if states(&mut node).0 == State::Online {
                node.steward().scrub("pair").unwrap()
            } else {
                replace(&mut node, leg).unwrap()
            }
            let scrub = finish_scrub(&mut node).unwrap();
            assert!(scrub.problems.is_empty() && states(&mut node).0 == State::Online, "{scrub:?}");
            repaired += scrub.repaired_blocks;
            assert!(node.quiesce());
            node.status();
            node.crash(Death::Kill);
            node.assert_sound();
            node.start().unwrap();
            node.verify().unwrap();
        }
        album.verify_all(&mut node);
        node.assert_nothing_leaks();
        repaired
    });
    assert!(repaired > 0);
}

#[test]
fn a_device_that_comes_back_stale_is_rebuilt_and_never_served_alone() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 1);
    node.fill(0);
    node.devices[0].medium().faults = DEAD;
    node.fill(0);
    assert!(node.run_for(std::time::Duration::from_secs(2)));
    assert_eq!(states(&mut node), (State::Degraded, vec![DeviceState::Failed, DeviceState::Online]));
    assert!(
        node.control()
            .events
            .list()
            .iter()
            .any(|event| event.message.contains("is degraded: device \"device0\""))
    );
    let error = replace(&mut node, 1).unwrap_err().to_string();
    assert!(error.contains("last good copy"), "{error}");

    node.crash(Death::Kill);
    (node.devices[0].medium().faults, node.devices[1].medium().faults) = (Faults::default(), DEAD);
    let error = node.start().unwrap_err().to_string();
    assert!(error.contains("has missed writes"), "{error}");

    node.set_faults(Faults::default());
    node.restart(Death::Kill);
    finish_scrub(&mut node).unwrap();
    assert_eq!(states(&mut node).0, State::Online);
    node.devices[1].medium().faults = DEAD;
    node.restart(Death::Kill);
}

#[test]
fn a_rebuild_of_the_catalog_is_not_misled_by_a_stale_device_and_warns_of_an_absent_one() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 1);
    node.devices[0].medium().faults = DEAD;
    node.fill(0);
    node.restart(Death::Kill);
    node.control().create_snapshot("db", "s").unwrap();
    node.crash(Death::Kill);
    let record = AggregateRecord::load(&*node.records, "pair").unwrap().unwrap();
    for dead in [0, 1] {
        node.set_faults(Faults::default());
        node.devices[dead].medium().faults = DEAD;
        node.lose_catalog();
        assert_eq!(node.recover().warnings.iter().any(|text| text.contains("cannot be told")), dead == 1);
        assert_eq!(node.inspect()[0].volume_behind(&record).is_some(), dead == 1);
    }
    node.set_faults(Faults::default());
    node.lose_catalog();
    node.recover();
    node.restart(Death::Kill);
}

#[test]
fn devices_that_were_replaced_are_refused_without_the_catalog() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 1);
    let old = node.devices.clone();
    for leg in [0, 1] {
        replace(&mut node, leg).unwrap();
        finish_scrub(&mut node).unwrap();
    }
    node.crash(Death::Kill);
    for devices in [&old[..], &old[..1], &old[1..]] {
        let drives = devices.iter().map(|device| Drive::new("old".into(), Arc::new(device.clone())));
        let error = Aggregate::inspect("pair", drives.collect()).err().unwrap().to_string();
        assert!(error.contains("has been replaced"), "{error}");
    }
}

#[test]
fn a_rebuilt_device_serves_alone_from_the_moment_that_it_shows_as_online() {
    for_seeds(6100..6106, |seed| {
        let mut node = Node::started(MIRRORED, 2 * MIB, seed);
        node.devices[0].medium().faults = DEAD;
        node.fill(0);
        assert!(node.run_until(|node| !node.recorded("pair").stale.is_empty()));
        node.set_faults(Faults::default());
        if seed % 2 == 0 {
            node.restart(Death::Kill);
        } else {
            replace(&mut node, 0).unwrap();
        }
        assert!(node.run_until(|node| states(node).0 == State::Online));
        node.devices[1].medium().faults = DEAD;
        let death = node.random_death();
        node.restart(death);
        0
    });
}

#[test]
fn a_device_that_is_taken_out_or_fails_just_before_a_close_or_crash_is_never_served_alone() {
    fn miss_a_write(node: &mut Node) {
        node.devices[0].medium().faults = DEAD;
        node.perform(0, Operation::Write { fua: false }, 0..8);
    }
    let losses: [fn(&mut Node); 4] = [
        miss_a_write,
        |node| node.steward().replace((0, 0), None, false).unwrap(),
        |node| {
            miss_a_write(node);
            node.steward().stop().unwrap();
        },
        |node| {
            miss_a_write(node);
            let release = Order::Release { aggregate: "pair".into(), to: Some(node.config.node.clone()) };
            node.control().crew.ask::<()>(NodeId::default(), release).unwrap();
        },
    ];
    for lose in losses {
        let mut node = Node::started(MIRRORED, 2 * MIB, 4);
        node.status();
        lose(&mut node);
        node.crash(Death::Kill);
        (node.devices[0].medium().faults, node.devices[1].medium().faults) = (Faults::default(), DEAD);
        let error = node.start().unwrap_err().to_string();
        assert!(error.contains("has missed writes"), "{error}");
    }
}

#[test]
fn a_leg_that_missed_a_write_is_known_stale_on_the_others_without_the_catalog() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 4);
    node.status();
    let before = lock(&node.records.contents).clone();
    node.devices[0].medium().faults = DEAD;
    node.perform(0, Operation::Write { fua: false }, 0..8);
    node.crash(Death::Kill);
    *lock(&node.records.contents) = before;
    assert!(node.recorded("pair").stale.is_empty());
    node.set_faults(Faults::default());
    assert!(
        node.check().volumes[0]
            .problems
            .iter()
            .any(|problem| problem.contains("\"device0\" has missed writes"))
    );
}

#[test]
fn no_write_that_a_leg_has_missed_is_acknowledged_while_the_catalog_cannot_hear_of_it() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 5);
    node.status();
    node.hosts().habits.may_fail = true;
    node.records.is_full.store(true, Relaxed);
    node.devices[0].medium().faults = DEAD;
    let write = |node: &mut Node| node.request(LunId(1), Operation::Write { fua: false }, 0, 512, &[1; 512]);
    assert_eq!(write(&mut node), Err(IoError::Device));
    node.records.is_full.store(false, Relaxed);
    assert!(node.run_for(std::time::Duration::from_secs(2)));
    write(&mut node).unwrap();
    assert!(!node.recorded("pair").stale.is_empty());
}

#[test]
fn an_old_image_of_one_leg_is_rebuilt_and_not_read() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 6);
    node.fill(0);
    node.status();
    let old = node.devices[0].medium().image();
    node.fill(0);
    node.steward().stop().unwrap();
    node.crash(Death::Kill);
    node.devices[0].medium().restore(&old);
    node.restart(Death::Kill);
    assert!(node.has_event("began a rebuild") && finish_scrub(&mut node).unwrap().problems.is_empty());
    node.devices[1].medium().faults = DEAD;
    node.restart(Death::Kill);
}

#[test]
fn a_rebuild_copies_only_what_is_in_use_and_a_bad_replacement_is_refused() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 2);
    (0..4).for_each(|_| node.fill(0));
    let small = SimulatedDevice::new(64 * MIB, &node.fuse, 0);
    let used = SimulatedDevice::new(192 * MIB, &node.fuse, 0);
    used.medium().overwrite(1, [1; BLOCK]);
    for (device, cause) in [(small, "the mirror needs 192"), (used, "holds data")] {
        let error = node
            .steward()
            .replace((0, 0), Some(Drive::new("new".into(), Arc::new(device))), false)
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause) && states(&mut node).0 == State::Online, "{error}");
    }
    replace(&mut node, 0).unwrap();
    finish_scrub(&mut node).unwrap();
    let blocks = node.devices[0].medium().blocks().len();
    assert!((512..900).contains(&blocks), "{blocks} blocks on the new device");
    node.devices[1].medium().faults = DEAD;
    node.restart(Death::Kill);
}

#[test]
fn with_no_good_copy_a_read_fails_and_a_scrub_names_the_range() {
    let mut node = Node::started(MIRRORED, 2 * MIB, 3);
    node.request(LunId(1), Operation::Write { fua: false }, 8192, 4096, &[7; BLOCK]).unwrap();
    node.status();
    for device in &node.devices {
        let (block, _) = device.medium().blocks().into_iter().find(|(_, data)| **data == [7; BLOCK]).unwrap();
        device.medium().overwrite(block, [8; BLOCK]);
    }
    assert_eq!(
        node.request(LunId(1), Operation::Read, 0, 16384, &[]),
        Err(IoError::Corrupt { offset: 8192 })
    );
    node.steward().scrub("pair").unwrap();
    assert_eq!(
        finish_scrub(&mut node).unwrap().problems,
        ["bytes 8192 to 12288 of LUN \"db\" are damaged, and have no good copy"]
    );
}
