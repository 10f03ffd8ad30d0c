//! Promises 3 and 6: damage is an error and never wrong data, and foreign devices are left alone.

use std::time::Duration;

use super::for_seeds;
use super::node::{Death, MIB, Node};
use crate::offline::truncate_volume;
use crate::store::BLOCK;
use crate::{IoError, LunId, MoveSpec, Operation};

const SMALL: &str = "
aggregates: [{ name: one, devices: [{ memory: 32MiB }], volumes: [v0, v1] }]
luns: [{ name: db, size: 2MiB, volume: v0 }]
rebalance: { enabled: false }
";

/// A node that is down, with everything in its trees.
fn settled(seed: u64) -> Node {
    let mut node = Node::started(SMALL, 2 * MIB, seed);
    node.hosts().habits.depth = 4;
    assert!(node.run_requests(40) && node.quiesce());
    node.status();
    node.crash(Death::Kill);
    node
}

/// The blocks of the LUN that cannot be read. The others must be right.
fn unreadable(node: &mut Node) -> Vec<u64> {
    let now = node.hosts().tick();
    let is_unreadable = |&block: &u64| match node.request(LunId(1), Operation::Read, block * 4096, 4096, &[])
    {
        Ok(bytes) => {
            node.hosts().windows[0].model.check_read(block * 8, &bytes, now);
            false
        }
        Err(error) => {
            assert_eq!(error, IoError::Corrupt { offset: block * 4096 });
            true
        }
    };
    (0..2 * MIB / 4096).filter(is_unreadable).collect()
}

#[test]
fn rot_and_misdirected_writes_give_errors_that_check_foretells() {
    let noticed = for_seeds(0..60, |seed| {
        let mut node = settled(seed);
        let blocks: Vec<_> = node.devices[0].medium().blocks().into_iter().collect();
        for _ in 0..12 {
            let ((block, data), (_, other)) =
                (node.random.choice(&blocks).unwrap(), node.random.choice(&blocks).unwrap());
            let mut damaged = if node.random.bool() { **data } else { **other };
            damaged[node.random.usize(16..BLOCK)] ^= 1 << node.random.u8(..8);
            // One copy of the label is always left.
            if *block > 0 {
                node.devices[0].medium().overwrite(*block, damaged);
            }
        }
        let is_sound = node.check().sound;
        if let Err(error) = node.start() {
            assert!(!is_sound && error.to_string().contains("cannot be opened"), "{error}");
            return 1;
        }
        let lost = unreadable(&mut node);
        assert!(lost.is_empty() || !is_sound);

        // A move neither hides the damage nor spreads it, and writing heals it.
        node.control().move_lun("db", &MoveSpec { to: "v1".into(), ..MoveSpec::default() }).unwrap();
        assert!(node.quiesce());
        assert_eq!(unreadable(&mut node), lost);
        node.fill(0);
        node.restart(Death::Kill);
        u64::from(!lost.is_empty())
    });
    assert!(noticed > 0);
}

/// A node that has died with two flushed writes in its log alone: ones to block 0, and then twos.
fn died_after_a_flush(seed: u64) -> Node {
    let mut node = Node::started(SMALL, 2 * MIB, seed);
    node.status();
    for value in [1, 2] {
        node.request(LunId(1), Operation::Write { fua: true }, 0, 4096, &[value; BLOCK]).unwrap();
    }
    assert!(node.run_for(Duration::from_millis(300)));
    node.crash(Death::Kill);
    node
}

fn damage_last(node: &Node, is_wanted: impl Fn(&[u8; BLOCK]) -> bool) {
    let mut medium = node.devices[0].medium();
    let (block, data) = medium.blocks().into_iter().rfind(|(_, data)| is_wanted(data)).unwrap();
    medium.overwrite(block, data.map(|byte| byte ^ 4));
}

#[test]
fn damage_to_the_last_flushed_write_is_an_error_and_not_the_version_before() {
    for_seeds(0..4, |seed| {
        let mut node = died_after_a_flush(seed);
        damage_last(&node, |data| *data == [2; BLOCK]);
        node.start().unwrap();
        assert_eq!(
            node.request(LunId(1), Operation::Read, 0, 4096, &[]),
            Err(IoError::Corrupt { offset: 0 })
        );
        0
    });
}

#[test]
fn a_damaged_record_of_a_flushed_write_is_refused_until_the_log_is_truncated() {
    for_seeds(0..4, |seed| {
        let mut node = died_after_a_flush(seed);
        let truncate = |node: &Node| truncate_volume(&node.config, &node.inspect()[0], "v0");
        assert!(truncate(&node).unwrap_err().to_string().contains("has no damaged log"));
        damage_last(&node, |data| data[8..16] == *b"SPILLLOG");
        assert!(!node.check().sound && node.refusal().contains("spillway volume truncate-log"));
        truncate(&node).unwrap();
        node.start().unwrap();
        assert_eq!(node.request(LunId(1), Operation::Read, 0, 4096, &[]).unwrap(), [1; BLOCK]);
        0
    });
}

#[test]
fn either_copy_of_the_label_and_of_the_root_is_enough() {
    for (label, root) in [(0, 128), (64, 192)] {
        let mut node = settled(1);
        [label, root].into_iter().for_each(|block| node.devices[0].medium().overwrite(block, [0x55; BLOCK]));
        node.start().unwrap();
        node.verify().unwrap();
    }
}

#[test]
fn a_copy_of_the_log_in_a_lun_is_not_taken_for_the_log() {
    let mut node =
        Node::new(&SMALL.replace("luns: [", "luns: [{ name: image, size: 8MiB, id: 2, volume: v0 }, "), 0, 2);
    node.hosts().windows.clear();
    node.start().unwrap();
    for round in 1..=30 {
        node.request(LunId(1), Operation::Write { fua: false }, 0, 4096, &[round; 4096]).unwrap();
        let records =
            node.devices[0].medium().blocks().into_values().filter(|data| data[8..16] == *b"SPILLLOG");
        let image: Vec<u8> = records.take(256).flat_map(|data| *data).collect();
        node.request(LunId(2), Operation::Write { fua: false }, 0, image.len() as u64, &image).unwrap();
        node.crash(Death::Kill);
        node.start().unwrap();
        assert_eq!(node.request(LunId(1), Operation::Read, 0, 4096, &[]).unwrap(), [round; 4096]);
    }
}

#[test]
fn foreign_newer_short_and_replaced_devices_are_refused_untouched() {
    let refusal = |node: &mut Node| {
        let before = node.devices[0].medium().blocks();
        let error = node.start().unwrap_err().to_string();
        assert!(error.contains("device0") && before == node.devices[0].medium().blocks(), "{error}");
        error
    };
    for block in [0, 16, 32 * MIB / 4096 - 1] {
        let mut node = Node::new(SMALL, MIB, 1);
        node.devices[0].medium().overwrite(block, [1; BLOCK]);
        assert!(refusal(&mut node).contains("not Spillway's"));
    }

    let mut node = settled(2);
    node.devices[0].medium().size_bytes -= 16 * MIB;
    assert!(refusal(&mut node).contains("shorter"));
    node.devices[0].medium().size_bytes += 16 * MIB;
    let mut label = *node.devices[0].medium().blocks()[&0];
    label[8] += 1;
    node.devices[0].medium().overwrite(0, label);
    assert!(refusal(&mut node).contains("format version 3"));
    node.devices = Node::new(SMALL, MIB, 3).devices;
    assert!(refusal(&mut node).contains("does not hold aggregate \"one\""));
}
