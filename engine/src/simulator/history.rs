//! Promises 3 and 9 when the past comes back to a lone node: an old or empty catalog, or an old device.
//!
//! The oracle: a start is refused with nothing written, or else every acknowledged write and every snapshot
//! that was reported is served. After a refusal, the documented way back ends with the same.

use std::time::Duration;

use super::crashes::{ROOMY, move_something};
use super::for_seeds;
use super::node::{Death, MIB, Node};
use super::snapshots::Album;
use crate::{LunId, MoveSpec, Operation, lock};

fn started(seed: u64) -> Node {
    Node::started(&ROOMY.replace("size: 32MiB", "size: 64MiB").replace("48MiB }", "64MiB }"), 2 * MIB, seed)
}

/// Load, moves and snapshots, until the node dies at some point of one of them.
fn live(node: &mut Node, album: &mut Album) {
    let events = node.random.u64(..2500);
    node.fuse.set(events);
    while !node.fuse.has_blown() {
        node.hosts().habits.depth = 6;
        match node.run_requests(12).then(|| node.random.bool()) {
            Some(true) => move_something(node),
            Some(false) => _ = album.step(node),
            None => {}
        }
    }
    let death = node.random_death();
    node.crash(death);
}

fn verify(node: &mut Node, album: &mut Album) {
    album.delete_the_unpromised(node);
    album.reopen(node);
    node.verify().unwrap();
    // Whatever is an orphan now was being deleted or replaced, so none of the checks may need it.
    node.delete_orphans();
    album.verify_all(node);
}

#[test]
fn an_old_or_empty_catalog_frees_nothing_and_the_rebuilt_one_serves_everything() {
    let refusals = for_seeds(7000..7008, |seed| {
        let (mut node, mut album, mut refusals) = (started(seed), Album::default(), 0);
        for _ in 0..4 {
            live(&mut node, &mut album);
            let backups = lock(&node.records.backups).clone();
            // Mostly a recent one, which is the hardest to notice.
            let back =
                if node.random.bool() { node.random.usize(..4) } else { node.random.usize(..=backups.len()) };
            *lock(&node.records.contents) = backups.iter().rev().nth(back).cloned().unwrap_or_default();
            let before = node.images();
            if let Err(error) = node.start() {
                node.crash(Death::Kill);
                assert!(error.to_string().contains("spillway recover") && before == node.images(), "{error}");
                node.lose_catalog();
                node.recover();
                node.start().unwrap();
                refusals += 1;
            }
            verify(&mut node, &mut album);
        }
        node.assert_nothing_leaks();
        refusals
    });
    assert!(refusals > 0);
}

#[test]
fn an_old_image_of_any_device_is_refused_and_harms_no_other() {
    for_seeds(7100..7108, |seed| {
        let (mut node, mut album) = (started(seed), Album::default());
        live(&mut node, &mut album);
        // These two hold the roots.
        let device = node.random.choice([0, 1]).unwrap();
        let old = node.images().remove(device);
        node.start().unwrap();
        verify(&mut node, &mut album);
        node.fill(2);
        match node.random.bool() {
            true => node.steward().stop().unwrap(),
            false => assert!(node.run_for(Duration::from_secs(8))),
        }
        let death = node.random_death();
        node.crash(death);
        let current = node.images().remove(device);
        node.devices[device].medium().restore(&old);
        assert!(!node.check().sound && node.refusal().contains("holds an older copy"));
        node.devices[device].medium().restore(&current);
        node.start().unwrap();
        verify(&mut node, &mut album);
        node.assert_nothing_leaks();
        0
    });
}

#[test]
fn an_image_from_a_moment_before_a_move_or_a_snapshot_is_noticed_without_the_generations() {
    let changes: [fn(&mut Node); 2] = [
        |node| {
            drop(
                node.control().move_lun("odd", &MoveSpec { to: "v2".into(), ..MoveSpec::default() }).unwrap(),
            )
        },
        |node| node.control().create_snapshot("striped", "s").unwrap(),
    ];
    for change in changes {
        let mut node = started(1);
        node.status();
        let old = node.images();
        change(&mut node);
        node.crash(Death::Kill);
        (1..3).for_each(|device| node.devices[device].medium().restore(&old[device]));
        assert!(node.refusal().contains("volume \"v2\" is older than the catalog"));
    }
}

#[test]
fn a_catalog_that_went_its_own_way_is_refused_however_many_commits_it_has() {
    let mut node = started(2);
    node.status();
    node.crash(Death::Kill);
    let (catalog, images) = (lock(&node.records.contents).clone(), node.images());
    node.start().unwrap();
    node.control().create_snapshot("odd", "s").unwrap();
    node.crash(Death::Kill);
    let real = node.images();

    // A copy of the whole machine runs for a while.
    *lock(&node.records.contents) = catalog;
    node.devices.iter().zip(&images).for_each(|(device, image)| device.medium().restore(image));
    node.start().unwrap();
    (0..50).for_each(|count| {
        node.control()
            .pause_rebalancing(count % 2 == 0)
            .or(node.control().witness_notes(crate::LunKey(1)))
            .unwrap()
    });
    node.crash(Death::Kill);

    node.devices.iter().zip(&real).for_each(|(device, image)| device.medium().restore(image));
    assert!(node.refusal().contains("the catalog is older than volume"));
}

#[test]
fn a_catalog_from_before_a_reservation_is_refused() {
    let mut node = started(3);
    node.request(LunId(2), Operation::Write { fua: true }, 0, 512, &[1; 512]).unwrap();
    let (key, before) = (node.lun(1).key, lock(&node.records.contents).clone());
    node.control().witness_notes(key).unwrap();
    assert!(node.run_for(Duration::from_millis(200)));
    node.crash(Death::PowerLoss);
    *lock(&node.records.contents) = before;
    assert!(node.refusal().contains("the catalog is older than volume \"v0\""));
}
