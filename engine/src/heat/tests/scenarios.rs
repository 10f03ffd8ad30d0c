//! What the rebalancer promises, against the model of the queues. Each volume serves 1,000 jobs a second
//! unless a test says otherwise, so a rate is also the multiple of one volume's.

use spillway_config::{Algorithm, MIB, Rebalance, TIB};

use super::lun;
use super::queues::{Host, Node, Pattern, WINDOW_MS};
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::stripe::Rules;

const SIZE: u64 = 256 * MIB;
const SEEDS: std::ops::Range<u64> = 0..4;
const UNIFORM: Pattern = |random, _| random.u64(..SIZE);
/// Nine tenths of the requests go to an eighth of the LUN.
const SKEWED: Pattern =
    |random, _| if random.u8(..10) < 9 { random.u64(..SIZE / 8) } else { random.u64(..SIZE) };

fn host(key: u64, volume: u16, pattern: Pattern) -> Host {
    Host { layout: lun(key, SIZE, volume), pattern, depth: 64, pace: None }
}

fn node(hosts: impl IntoIterator<Item = Host>, seed: u64) -> Node {
    Node::new(&[1; 4], hosts.into_iter().collect(), Rebalance::default(), seed)
}

fn striped(volumes: [u16; 2]) -> Host {
    let mut description = lun(0, SIZE, 0).description;
    let (set, algorithm) = ("wide".into(), Algorithm::Permuted);
    description.rules = Some(Rules { set, epoch: 1, algorithm, width_bytes: MIB, lanes: 2 });
    description.homes = volumes.map(VolumeId).into();
    Host { layout: Layout::new(description), ..host(0, 0, UNIFORM) }
}

fn moved_bytes(node: &Node) -> u64 {
    node.moves.iter().map(|moved| moved.spot.bytes).sum()
}

/// Runs until the load should be spread, and then as long again, in which nothing may move.
fn settle(node: &mut Node, windows: u64) -> f64 {
    node.run(windows);
    let moves = node.moves.len();
    let rate = node.run(windows);
    assert_eq!(node.moves.len(), moves, "data moves under steady load");
    rate
}

#[test]
fn four_hot_luns_get_a_volume_each_within_two_windows() {
    for seed in SEEDS {
        let mut node = node((0..4).map(|key| host(key, 0, UNIFORM)), seed);
        let start_ms = node.now_ms();
        assert_eq!(settle(&mut node, 7), 4.0);
        assert_eq!((node.moves.len(), moved_bytes(&node)), (3, 3 * SIZE));
        assert!(node.moves[2].at_ms - start_ms < 2 * WINDOW_MS);
    }
}

#[test]
fn one_hot_lun_is_split_and_only_its_hot_ranges_move() {
    for seed in SEEDS {
        for (pattern, least_bytes) in [(UNIFORM, SIZE * 3 / 4), (SKEWED, SIZE / 8 * 82 / 100)] {
            let mut node = node([host(0, 0, pattern)], seed);
            let rate = settle(&mut node, 8);
            assert!(rate > 3.4 && moved_bytes(&node) < least_bytes * 5 / 4, "{rate}, {}", moved_bytes(&node));
        }
    }
}

#[test]
fn a_hot_range_of_a_vast_lun_is_spread() {
    let pattern: Pattern = |random, _| 5 * TIB + random.u64(..SIZE);
    let mut node = node([Host { layout: lun(0, 16 * TIB, 0), ..host(0, 0, pattern) }], 1);
    assert!(settle(&mut node, 8) > 3.4 && moved_bytes(&node) < SIZE);
}

#[test]
fn heat_that_is_scattered_over_a_lun_is_spread() {
    // Zipf's law over the blocks, which are shuffled.
    let pattern: Pattern = |random, _| {
        let bits = random.u32(..16);
        random.u64(1 << bits..2 << bits) * 40_503 % (SIZE >> 12) * 4096
    };
    for seed in SEEDS {
        let mut node = node([host(0, 0, pattern)], seed);
        let rate = settle(&mut node, 10);
        assert!(rate > 3.2 && moved_bytes(&node) < SIZE, "{rate}, {}", moved_bytes(&node));
    }
}

#[test]
fn a_hot_spot_that_shifts_is_followed() {
    let pattern: Pattern = |random, now_ms| now_ms / 16_000 * SIZE / 4 + random.u64(..SIZE / 8);
    for seed in SEEDS {
        let mut node = node([host(0, 0, pattern)], seed);
        for _ in 0..3 {
            assert!(node.run(7) > 3.0);
            node.run(1);
        }
    }
}

#[test]
fn the_lanes_of_a_striped_lun_spread_to_idle_volumes() {
    let mut node = node([striped([0, 1])], 1);
    assert!(settle(&mut node, 10) > 3.4);
}

#[test]
fn a_faster_volume_ends_up_with_more() {
    let mut node = Node::new(&[1, 3], vec![host(0, 0, UNIFORM)], Rebalance::default(), 1);
    let rate = settle(&mut node, 20);
    assert!(rate > 3.3, "{rate}");
}

#[test]
fn nothing_moves_under_even_load_light_load_or_a_stall() {
    for seed in SEEDS {
        let light = || [Host { pace: Some(0.5), ..host(0, 0, SKEWED) }];
        let mut stalled = node(light(), seed);
        stalled.stall_ms = 4100..7000;
        let even = node((0..4).map(|key| Host { depth: 8 << key, ..host(key, key as u16, UNIFORM) }), seed);
        let wandering = Node::new(&[1; 2], vec![striped([0, 1])], Rebalance::default(), seed);
        for mut node in [even, wandering, node(light(), seed), stalled] {
            assert!(node.run(8) > 0.4 && node.moves.is_empty());
        }
    }
}

#[test]
fn data_returns_home_once_the_heat_is_gone_and_only_if_so_configured() {
    for return_home in [false, true] {
        let settings = Rebalance { return_home, cooldown_windows: 3, ..Rebalance::default() };
        let mut node = Node::new(&[1; 4], vec![host(0, 0, SKEWED)], settings, 1);
        assert!(settle(&mut node, 8) > 3.4);
        node.hosts[0].pace = Some(0.2);
        node.run(8);
        let parts = &node.hosts[0].layout.parts;
        assert_eq!(parts.len() == 1 && parts[0].volume == VolumeId(0), return_home);
    }
}
