//! Promises 1, 2 and 4 under random load, management and crashes, the crashes of recovery included.

use std::time::Duration;

use spillway_config::{self as config, Hosts, Placement};

use super::device::Faults;
use super::for_seeds;
use super::model::SECTOR;
use super::node::{Death, MIB, Node};
use crate::{LunId, LunUpdate, MoveSpec, Operation};

const LIVES: u64 = 25;
const VOLUMES: [&str; 3] = ["v0", "v1", "v2"];

/// One LUN straddles a node of the fourth level, one ends within a block, and one is striped.
pub const ROOMY: &str = "
aggregates:
  - { name: one, devices: [{ memory: 128MiB }], volumes: [{ name: v0, size: 32MiB }, { name: v1, size: 32MiB }] }
  - { name: two, devices: [{ memory: 16MiB }, { memory: 48MiB }], volumes: [{ name: v2, size: 32MiB }] }
stripe_sets: [{ name: wide, volumes: [v0, v1, v2], width: 1MiB }]
luns:
  - { name: tall, size: 65538MiB, volume: v0 }
  - { name: odd, size: 3147264, volume: v0 }
  - { name: striped, size: 258MiB, stripe_set: wide }
rebalance: { enabled: false }
";

/// Volumes that the LUNs overfill.
const CRAMPED: &str = "
aggregates: [{ name: one, devices: [{ memory: 48MiB }], volumes: [v0, v1, v2] }]
stripe_sets: [{ name: wide, volumes: [v1, v0], width: 2MiB, algorithm: permuted_by_region }]
luns:
  - { name: tall, size: 65538MiB, volume: v0 }
  - { name: odd, size: 7341568, volume: v0 }
  - { name: striped, size: 258MiB, stripe_set: wide }
space: { poll: 20ms, soft_threshold: 100 }
rebalance: { enabled: false }
";

/// Moves a random range of a random LUN's window, unless that is on its way already.
pub fn move_something(node: &mut Node) {
    let windows = node.hosts().windows.len();
    let window = node.random.usize(..windows);
    let (lun, start) = (node.lun(window), node.hosts().windows[window].start);
    let bytes = node.hosts().windows[window].model.sectors() * SECTOR;
    let offset = start + node.random.u64(..bytes.div_ceil(MIB)) * MIB;
    let length = (node.random.u64(1..4) * MIB).min(lun.size_bytes - offset);
    let mut spec = MoveSpec { to: node.random.choice(VOLUMES).unwrap().into(), ..MoveSpec::default() };
    if node.random.u8(..4) > 0 {
        (spec.offset, spec.length) = (Some(offset), Some(length));
    }
    if node.control().moves().active.iter().all(|moving| moving.lun != lun.name) {
        let moved = node.control().move_lun(&lun.name, &spec);
        node.excuse(moved);
    }
}

/// Changes what the hosts do not look at.
fn manage_something(node: &mut Node) {
    let exists = node.control().catalog.lun("scratch").is_ok();
    let result = match node.random.u8(..4) {
        0 if exists => node.control().delete_lun("scratch"),
        0 => {
            let lun = config::Lun {
                name: "scratch".into(),
                id: Some(9),
                size_bytes: MIB,
                placement: Placement::Automatic,
                hosts: Hosts::Any,
                sector_bytes: 4096,
                read_only: false,
                pinned: false,
                limits: Default::default(),
            };
            node.control().create_luns(&[lun])
        }
        1 => {
            let size_bytes =
                node.control().catalog.lun("tall").unwrap().lun().size_bytes + node.random.u64(1..4000) * 512;
            node.control()
                .update_lun("tall", LunUpdate { size_bytes: Some(size_bytes), ..LunUpdate::default() })
        }
        2 if node.config.aggregates.len() > 1 => {
            let volume = node.random.choice(VOLUMES).unwrap();
            node.control().grow_volume(volume, 48 * MIB)
        }
        _ => {
            // A pause, in which timers fire: idle points, trims and polls.
            let depth = std::mem::take(&mut node.hosts().habits.depth);
            node.run_for(Duration::from_millis(2500));
            node.hosts().habits.depth = depth;
            Ok(())
        }
    };
    node.excuse(result);
}

/// Runs a node to its death again and again. Returns the number of crashes.
fn live_and_die(node: &mut Node, faults: Faults, managed: bool) -> u64 {
    for _ in 0..LIVES {
        let events = if node.random.u8(..4) == 0 { node.random.u64(..250) } else { node.random.u64(..2000) };
        node.fuse.set(events);
        let started = node.start();
        assert!(started.is_ok() || node.fuse.has_blown(), "{started:?}");
        let verified = started.is_ok()
            && node.verify().inspect_err(|error| assert!(node.fuse.has_blown(), "{error}")).is_ok();
        if verified {
            node.set_faults(faults);
            let depth = node.random.choice([1, 4, 24, 24]).unwrap();
            node.hosts().habits.depth = depth;
            while node.run_requests(20) {
                match node.random.u8(..8) {
                    0 | 1 if managed => move_something(node),
                    2 if managed => manage_something(node),
                    _ => {}
                }
            }
        }
        let death = node.random_death();
        node.crash(death);
        node.set_faults(Faults::default());
        if node.random.u8(..4) == 0 {
            node.assert_sound();
        }
    }
    node.start().unwrap();
    node.verify().unwrap();
    node.assert_nothing_leaks();
    LIVES
}

fn formatted(yaml: &str, window_bytes: u64, seed: u64) -> Node {
    let mut node = Node::started(yaml, window_bytes, seed);
    node.crash(Death::Kill);
    node
}

#[test]
fn writes_survive_kills_and_flushed_writes_survive_power_loss() {
    let crashes =
        for_seeds(0..16, |seed| live_and_die(&mut formatted(ROOMY, 4 * MIB, seed), Faults::default(), false));
    println!("{crashes} crashes");
}

#[test]
fn they_survive_moves_resizes_and_growth_as_well() {
    let crashes = for_seeds(1000..1016, |seed| {
        live_and_die(&mut formatted(ROOMY, 4 * MIB, seed), Faults::default(), true)
    });
    println!("{crashes} crashes");
}

#[test]
fn they_survive_on_full_volumes_and_a_refused_write_leaves_no_trace() {
    let refusals = for_seeds(2000..2008, |seed| {
        let mut node = Node::started(CRAMPED, 7 * MIB, seed);
        node.hosts().habits.may_fill = true;
        (0..3).rev().for_each(|window| node.fill(window));
        node.crash(Death::Kill);
        live_and_die(&mut node, Faults::default(), seed % 2 == 0);
        node.hosts().tally.no_space
    });
    assert!(refusals > 0);
}

#[test]
fn they_survive_commands_that_fail() {
    let errors = for_seeds(3000..3008, |seed| {
        let mut node = formatted(ROOMY, 4 * MIB, seed);
        node.hosts().habits.may_fail = true;
        live_and_die(&mut node, Faults { write_errors: 15, read_errors: 5, lost_writes: 0 }, seed % 2 == 0);
        node.hosts().tally.device_errors
    });
    assert!(errors > 0);
}

#[test]
fn a_kill_at_any_point_of_formatting_leaves_a_node_that_starts() {
    let mut refused = 0;
    for events in 0.. {
        let mut node = Node::new(ROOMY, MIB, events);
        node.fuse.set(events);
        if node.start().is_ok() {
            assert!(events > 100 && refused < events / 20, "{refused} of {events}");
            break;
        }
        node.crash(Death::Kill);
        match node.start() {
            Ok(()) => node.verify().unwrap(),
            // The very first label was torn, which cannot be told from someone else's data.
            Err(error) => {
                assert!(error.to_string().contains("--force"), "after {events} events: {error}");
                refused += 1;
            }
        }
    }
}

#[test]
fn a_lost_catalog_is_rebuilt_from_the_devices_in_the_middle_of_moves() {
    let interrupted = for_seeds(4000..4040, |seed| {
        let mut node = Node::started(ROOMY, 4 * MIB, seed);
        node.fill(seed as usize % 3);
        node.hosts().habits.depth = 8;
        let events = node.random.u64(100..2500);
        node.fuse.set(events);
        while node.run_requests(15) {
            move_something(&mut node);
        }
        let moving = node.control().moves().active.len() as u64;
        let identities: Vec<_> =
            node.control().catalog.luns.values().map(|layout| layout.lun().clone()).collect();
        let death = node.random_death();
        node.crash(death);
        node.lose_catalog();
        assert!(node.start().unwrap_err().to_string().contains("spillway recover"));
        node.recover();
        node.start().unwrap();
        node.verify().unwrap();
        assert!(node.control().catalog.luns.values().map(|layout| layout.lun()).eq(&identities));
        assert!(node.quiesce());
        node.restart(Death::Kill);
        node.assert_nothing_leaks();
        moving
    });
    assert!(interrupted > 0);
}

#[test]
fn recovery_reads_the_root_and_the_log_and_not_the_trees() {
    let mut node = Node::started(ROOMY, MIB, 1);
    let leaves = 600;
    for leaf in 0..leaves {
        node.request(LunId(1), Operation::Write { fua: true }, leaf * 100 * MIB, 512, &[1; 512]).unwrap();
    }
    node.status();
    node.crash(Death::PowerLoss);
    node.start().unwrap();
    let blocks = node
        .steward()
        .staff
        .readings()
        .unwrap()
        .values()
        .map(|reading| reading.traffic.read_bytes / 4096)
        .max();
    assert!(blocks.unwrap() < leaves / 4, "{blocks:?} blocks were read");
}
