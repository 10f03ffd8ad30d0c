//! What the catalog does not know is kept, and what no device has is an error: promises 9 and 3.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::crashes::ROOMY;
use super::node::{Death, MIB, Node};
use crate::catalog::Summary;
use crate::job::VolumeId;
use crate::steward::Errand;
use crate::volume::Assignment;
use crate::{Adoption, IoError, LunId, LunUpdate, MoveSpec, Operation, lock};

const PAIR: &str = "
aggregates:
  - { name: one, devices: [{ memory: 48MiB }], volumes: [v0] }
  - { name: two, devices: [{ memory: 48MiB }], volumes: [v1] }
luns: [{ name: db, size: 4MiB, volume: v0 }]
rebalance: { enabled: false, copy_rate: 1MiB }
";

fn move_range(node: &mut Node, mebibytes: Range<u64>) {
    let (offset, length) = (Some(mebibytes.start * MIB), Some((mebibytes.end - mebibytes.start) * MIB));
    node.control().move_lun("db", &MoveSpec { to: "v1".into(), from: None, offset, length }).unwrap();
}

fn write(node: &mut Node, id: u32, mebibyte: u64, value: u8) {
    let data = vec![value; MIB as usize];
    node.request(LunId(id), Operation::Write { fua: true }, mebibyte * MIB, MIB, &data).unwrap();
}

/// The value that fills each of the first four MiB, or `None` for a medium error.
fn values(node: &mut Node, id: u32) -> [Option<u8>; 4] {
    [0, 1, 2, 3].map(|at| match node.request(LunId(id), Operation::Read, at * MIB, MIB, &[]) {
        Ok(bytes) => {
            Some(bytes[0]).filter(|first| bytes.iter().all(|byte| byte == first)).or_else(|| panic!("mixed"))
        }
        Err(error) => {
            assert_eq!(error, IoError::Corrupt { offset: at * MIB });
            None
        }
    })
}

/// LUN 1 holds 1, 2, 3 and 4.
fn filled() -> Node {
    let mut node = Node::started(PAIR, MIB, 1);
    (0..4).for_each(|at| write(&mut node, 1, at, at as u8 + 1));
    node
}

/// Follows the manual for a lost aggregate. Returns what brings it back.
fn lose_aggregate(node: &mut Node, index: usize) -> impl FnOnce(&mut Node) + use<> {
    node.crash(Death::Kill);
    let (aggregate, device) = (node.config.aggregates.remove(index), node.devices.remove(index));
    node.config.luns.clear();
    node.lose_catalog();
    assert!(node.recover().warnings[0].contains("some of LUN \"db\" is on none of these devices"));
    node.start().unwrap();
    move |node| {
        node.crash(Death::Kill);
        node.config.aggregates.insert(index, aggregate);
        node.devices.insert(index, device);
        node.start().unwrap();
    }
}

fn adopt_as(node: &mut Node, name: &str) -> u32 {
    let [orphan] = &node.control().orphans()[..] else { panic!("{:?}", node.control().orphans()) };
    node.control().adopt_orphan(orphan.number, &Adoption { name: Some(name.into()), id: None }).unwrap();
    node.control().catalog.lun(name).unwrap().lun().id.0
}

#[test]
fn a_lun_whose_record_is_gone_is_kept_and_comes_back_whole_with_its_snapshot() {
    let mut node = Node::started(ROOMY, 2 * MIB, 1);
    node.fill(2);
    node.control().create_snapshot("striped", "s").unwrap();
    node.fill(2);
    let lun = node.lun(2);
    node.crash(Death::Kill);
    lock(&node.records.contents).retain(|key, _| !["lun/3", "lun/4"].contains(&key.as_str()));
    for _ in 0..2 {
        node.crash(Death::Kill);
        node.start().unwrap();
        let status = node.status();
        let orphans = Vec::from_iter(status.orphans.iter().map(|orphan| (orphan.number, orphan.used_bytes)));
        assert_eq!((orphans, status.luns.len()), (vec![(3, 2 * MIB), (4, 2 * MIB)], 2));
        assert!(
            node.has_event("kept as orphan 3")
                && node.has_event("\"striped\" of the configuration is not created")
        );
    }
    let error = node.control().adopt_orphan(4, &Adoption::default()).unwrap_err().to_string();
    assert!(error.contains("adopt the LUN first"), "{error}");
    node.control().adopt_orphan(3, &Adoption::default()).unwrap();
    assert_eq!((node.lun(2), node.control().snapshots("striped").unwrap().len()), (lun, 1));
    node.verify().unwrap();
    node.restart(Death::PowerLoss);
    node.assert_nothing_leaks();
}

#[test]
fn a_snapshot_that_is_adopted_as_a_lun_can_be_written_beside_its_relatives() {
    let mut node = filled();
    for (name, value) in [("a", 5), ("b", 6), ("c", 7)] {
        node.control().create_snapshot("db", name).unwrap();
        write(&mut node, 1, 0, value);
    }
    node.crash(Death::Kill);
    lock(&node.records.contents).remove("lun/3");
    node.start().unwrap();
    let id = adopt_as(&mut node, "was-b");
    (1..3).for_each(|at| write(&mut node, id, at, 9));
    node.control().delete_snapshot("db", "c").unwrap();
    (1..4).for_each(|at| write(&mut node, 1, at, 8));
    node.status();
    node.crash(Death::Kill);
    node.assert_sound();
    node.start().unwrap();
    node.control().clone_lun("db", "a", "was-a", Some(9)).unwrap();
    assert_eq!(
        [values(&mut node, id), values(&mut node, 9)],
        [[5, 9, 9, 4].map(Some), [1, 2, 3, 4].map(Some)]
    );
    node.assert_nothing_leaks();
}

#[test]
fn a_volume_frees_nothing_on_an_order_without_proof() {
    let mut node = filled();
    let (key, summary): (_, Summary) = (node.lun(0).key, node.control().catalog.summary());
    let errand = |_| Errand::Assign(summary.clone(), vec![Assignment::new(key, Vec::new())]);
    let error = node.control().crew.on_all(&[VolumeId(1)].into(), errand).unwrap_err().to_string();
    assert!(error.contains("does not record as deleted or moved"), "{error}");
    node.status();
    assert_eq!(values(&mut node, 1), [1, 2, 3, 4].map(Some));
}

#[test]
fn a_change_that_the_catalog_refuses_leaves_no_orphan() {
    let mut node = filled();
    node.records.is_full.store(true, Relaxed);
    let grow = LunUpdate { size_bytes: Some(8 * MIB), ..LunUpdate::default() };
    assert!(
        node.control().create_snapshot("db", "s").is_err() && node.control().update_lun("db", grow).is_err()
    );
    assert!(node.control().move_lun("db", &MoveSpec { to: "v1".into(), ..MoveSpec::default() }).is_err());
    node.records.is_full.store(false, Relaxed);
    node.crash(Death::PowerLoss);
    node.start().unwrap();
    assert_eq!(values(&mut node, 1), [1, 2, 3, 4].map(Some));
    node.assert_nothing_leaks();
}

#[test]
fn a_lost_range_is_an_error_through_snapshots_and_moves_until_it_is_written_and_its_return_is_kept() {
    let mut node = filled();
    move_range(&mut node, 1..3);
    assert!(node.quiesce());
    node.status();
    let bring_back = lose_aggregate(&mut node, 1);
    assert!(node.has_event("has lost data of LUN \"db\" within bytes 1048576 to 3145728"));
    assert_eq!(values(&mut node, 1), [Some(1), None, None, Some(4)]);
    node.control().create_snapshot("db", "s").unwrap();
    write(&mut node, 1, 1, 9);

    bring_back(&mut node);
    let old = adopt_as(&mut node, "old");
    node.control().clone_lun("db", "s", "then", Some(9)).unwrap();
    move_range(&mut node, 0..4);
    assert!(node.quiesce());
    node.crash(Death::PowerLoss);
    node.start().unwrap();
    assert_eq!(values(&mut node, 1), [Some(1), Some(9), None, Some(4)]);
    assert_eq!(values(&mut node, 9), [Some(1), None, None, Some(4)]);
    assert_eq!(values(&mut node, old), [None, Some(2), Some(3), None]);
    node.assert_nothing_leaks();
}

#[test]
fn the_source_of_a_move_whose_destination_is_lost_is_not_served_and_not_freed() {
    let mut node = filled();
    move_range(&mut node, 1..4);
    write(&mut node, 1, 3, 9);
    node.control().create_snapshot("db", "s").unwrap();
    assert_eq!(node.control().moves().active.len(), 1);
    drop(lose_aggregate(&mut node, 1));
    node.control().clone_lun("db", "s", "then", Some(9)).unwrap();
    assert_eq!([values(&mut node, 1), values(&mut node, 9)], [[Some(1), None, None, None]; 2]);
    let of_snapshot = node.control().orphans().into_iter().find(|orphan| orphan.snapshot.is_some()).unwrap();
    node.control().delete_orphan(of_snapshot.number).unwrap();
    node.crash(Death::PowerLoss);
    node.start().unwrap();
    let old = adopt_as(&mut node, "old");
    assert_eq!(values(&mut node, old), [1, 2, 3, 4].map(Some));
    node.assert_nothing_leaks();
}

#[test]
fn the_destination_of_a_move_whose_source_is_lost_keeps_what_it_has_and_invents_nothing() {
    let mut node = filled();
    move_range(&mut node, 0..4);
    write(&mut node, 1, 3, 9);
    drop(lose_aggregate(&mut node, 0));
    let found = values(&mut node, 1);
    assert!([Some(1), None].contains(&found[0]) && found[2..] == [None, Some(9)], "{found:?}");
    node.assert_nothing_leaks();
}

#[test]
fn a_crash_while_a_loss_is_being_marked_never_leaves_zeros() {
    for events in (0..).step_by(3) {
        let mut node = filled();
        move_range(&mut node, 2..3);
        assert!(node.quiesce());
        node.status();
        node.crash(Death::Kill);
        drop((node.config.aggregates.pop(), node.devices.pop()));
        node.lose_catalog();
        node.recover();
        node.fuse.set(events);
        let has_started = node.start().is_ok();
        node.crash(Death::PowerLoss);
        node.start().unwrap();
        assert_eq!(values(&mut node, 1), [Some(1), Some(2), None, Some(4)], "after {events} events");
        if has_started {
            break;
        }
    }
}

#[test]
fn a_source_that_a_rebuild_did_not_find_is_not_taken_for_one_that_had_finished() {
    for is_old_image in [false, true] {
        let mut node =
            Node::started(&PAIR.replace("luns: [{ name: db, size: 4MiB, volume: v0 }]", ""), MIB, 1);
        node.crash(Death::Kill);
        let image = node.images().remove(0);
        node.config.luns = Node::started(PAIR, MIB, 1).config.luns.clone();
        node.start().unwrap();
        (0..4).for_each(|at| write(&mut node, 1, at, at as u8 + 1));
        move_range(&mut node, 0..4);
        node.crash(Death::Kill);
        let (aggregate, device) = (node.config.aggregates.remove(0), node.devices.remove(0));
        let put_back = |node: &mut Node| {
            node.config.aggregates.insert(0, aggregate.clone());
            node.devices.insert(0, device.clone());
        };
        if is_old_image {
            device.medium().restore(&image);
            put_back(&mut node);
        }
        node.lose_catalog();
        assert!(node.recover().warnings[0].contains("is on none of these devices"));
        if !is_old_image {
            put_back(&mut node);
        }
        node.start().unwrap();
        assert_eq!(values(&mut node, 1)[2..], [None, None]);
    }
}

#[test]
fn a_move_that_has_ended_needs_no_source_however_soon_the_crash_comes() {
    for events in (0..).step_by(2) {
        let mut node = Node::started(&PAIR.replace("copy_rate: 1MiB", "copy_rate: 1GiB"), MIB, 1);
        write(&mut node, 1, 1, 2);
        node.fuse.set(events);
        _ = node.control().move_lun("db", &MoveSpec { to: "v1".into(), ..MoveSpec::default() });
        let has_ended = node.quiesce();
        node.crash(Death::PowerLoss);
        if events % 4 == 0 {
            node.lose_catalog();
            node.recover();
        }
        node.start().unwrap();
        assert_eq!(values(&mut node, 1), [0, 2, 0, 0].map(Some), "after {events} events");
        if has_ended {
            break;
        }
    }
}

#[test]
fn of_two_luns_with_one_key_each_stays_whole() {
    let mut node = Node::started(&PAIR.replace("luns: [{ name: db, size: 4MiB, volume: v0 }]", ""), MIB, 1);
    node.crash(Death::Kill);
    let (catalog, blank) = (lock(&node.records.contents).clone(), node.images());
    let mut images = Vec::new();
    for (index, name) in ["first", "second"].into_iter().enumerate() {
        *lock(&node.records.contents) = catalog.clone();
        node.devices.iter().zip(&blank).for_each(|(device, image)| device.medium().restore(image));
        let yaml = PAIR
            .replace("name: db", &format!("name: {name}"))
            .replace("volume: v0", &format!("volume: v{index}"));
        node.config.luns = Node::started(&yaml, MIB, 1).config.luns.clone();
        node.start().unwrap();
        write(&mut node, 1, 0, index as u8 + 1);
        node.crash(Death::Kill);
        images.push(node.images().remove(index));
    }
    node.devices.iter().zip(images).for_each(|(device, image)| device.medium().restore(&image));
    node.config.luns.clear();
    node.lose_catalog();
    assert!(node.recover().warnings[0].contains("is kept as an orphan"));
    node.start().unwrap();
    let [orphan] = &node.control().orphans()[..] else { panic!("{:?}", node.control().orphans()) };
    let name = node.control().adopt_orphan(orphan.number, &Adoption::default()).unwrap();
    assert!(!orphan.is_outdated_copy && node.control().catalog.lun(&name).unwrap().lun().uuid == orphan.uuid);
    for (name, value) in [("first", 1), ("second", 2)] {
        let id = node.control().catalog.lun(name).unwrap().lun().id.0;
        assert_eq!(values(&mut node, id), [value, 0, 0, 0].map(Some));
    }
}
