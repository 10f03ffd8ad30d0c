//! Which volume holds which stripe. The answers of [`Rules::locate`] are part of the stored format.

use serde::{Deserialize, Serialize};
use spillway_config::Algorithm;

pub const STRIPE_VOLUMES_MAX: usize = 64;
/// A region is this many rounds of all the lanes.
const REGION_ROUNDS: u64 = 64;

/// One volume's share of a LUN's stripes. A LUN that is not striped has lane 0 alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lane(pub u16);

/// A stripe set's rules at one epoch. A LUN keeps those that it was created under.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub set: String,
    pub epoch: u32,
    pub algorithm: Algorithm,
    pub width_bytes: u64,
    /// From 1 to 64.
    pub lanes: u16,
}

impl Rules {
    /// The lane of the stripe at `offset` of the LUN numbered `inode`.
    pub fn locate(&self, inode: u64, offset: u64) -> Lane {
        let (lanes, stripe) = (u64::from(self.lanes), offset / self.width_bytes);
        let (start, multiplier) = match self.algorithm {
            Algorithm::RoundRobin => (inode, 1),
            Algorithm::Permuted => (inode, multiplier(self.lanes, mix(inode))),
            Algorithm::PermutedByRegion => {
                let hash = mix(mix(inode) ^ (stripe / (lanes * REGION_ROUNDS)));
                (hash >> 32, multiplier(self.lanes, hash & u64::from(u32::MAX)))
            }
        };
        walk(lanes, start, multiplier, stripe)
    }

    /// Where the stripe at `offset` ends.
    pub fn stripe_end(&self, offset: u64) -> u64 {
        (offset / self.width_bytes + 1) * self.width_bytes
    }
}

fn walk(lanes: u64, start: u64, multiplier: u64, stripe: u64) -> Lane {
    Lane(((start % lanes + stripe) % lanes * multiplier % lanes) as u16)
}

/// The finaliser of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// For each count of lanes, a bit for each smaller number that is coprime with it.
const COPRIMES: [u64; 65] = {
    let mut table = [0; 65];
    let mut pair = 0;
    while pair < 65 * 64 {
        let (lanes, candidate) = (pair / 64, pair % 64);
        let (mut a, mut b) = (lanes, candidate);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        if a == 1 && candidate < lanes {
            table[lanes] |= 1 << candidate;
        }
        pair += 1;
    }
    table
};

/// Picks among the coprimes of `lanes`, in rising order.
fn multiplier(lanes: u16, hash: u64) -> u64 {
    let coprimes = COPRIMES[usize::from(lanes)];
    (0..hash % u64::from(coprimes.count_ones()))
        .fold(coprimes, |left, _| left & (left - 1))
        .trailing_zeros()
        .into()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use spillway_config::Algorithm::*;

    use super::*;

    const WIDTH: u64 = 2 << 20;

    fn order(algorithm: Algorithm, lanes: u16, inode: u64, first_stripe: u64) -> Vec<u16> {
        let rules = Rules { set: "wide".into(), epoch: 1, algorithm, width_bytes: WIDTH, lanes };
        (first_stripe..)
            .take(lanes.into())
            .map(|stripe| rules.locate(inode, stripe * WIDTH + 511).0)
            .collect()
    }

    #[test]
    fn five_lanes_from_inode_seven_walk_as_in_the_worked_example() {
        let with = |multiplier| (0..5).map(|stripe| walk(5, 7, multiplier, stripe).0).collect::<Vec<_>>();
        assert_eq!((with(1), with(3)), (vec![2, 3, 4, 0, 1], vec![1, 4, 2, 0, 3]));
    }

    #[test]
    fn every_round_of_every_order_visits_each_lane_once() {
        let mut random = fastrand::Rng::with_seed(4);
        for (lanes, algorithm) in
            (1..=64).flat_map(|lanes| [RoundRobin, Permuted, PermutedByRegion].map(|a| (lanes, a)))
        {
            for _ in 0..20 {
                let (inode, round) = (random.u64(..), random.u64(..1 << 22));
                let mut visited = order(algorithm, lanes, inode, round * u64::from(lanes));
                visited.sort_unstable();
                assert!(
                    visited.into_iter().eq(0..lanes),
                    "{algorithm:?}, {lanes} lanes, inode {inode}, round {round}"
                );
            }
        }
    }

    #[test]
    fn eight_lanes_have_thirty_two_orders_among_luns_and_among_regions() {
        let among_luns: BTreeSet<_> = (1..500).map(|inode| order(Permuted, 8, inode, 0)).collect();
        let among_regions: BTreeSet<_> =
            (0..500).map(|region| order(PermutedByRegion, 8, 1, region * 8 * REGION_ROUNDS)).collect();
        assert_eq!((among_luns.len(), among_regions.len()), (32, 32));
    }

    /// Stored LUNs depend on these answers: they can never change.
    #[test]
    fn locate_gives_the_recorded_answers() {
        assert_eq!(order(RoundRobin, 8, 3, 0), [3, 4, 5, 6, 7, 0, 1, 2]);
        assert_eq!(order(Permuted, 8, 1, 0), [3, 6, 1, 4, 7, 2, 5, 0]);
        assert_eq!(order(PermutedByRegion, 7, 9, 4480), [4, 3, 2, 1, 0, 6, 5]);
        let mut all = Vec::new();
        for (lanes, algorithm) in
            (2..=64).flat_map(|lanes| [RoundRobin, Permuted, PermutedByRegion].map(|a| (lanes, a)))
        {
            all.extend(
                (1..20).flat_map(|inode| order(algorithm, lanes, inode, inode * 1000)).map(|lane| lane as u8),
            );
        }
        assert_eq!(spillway_nvme::checksum::crc32c(&all), 0x3b31_560d);
    }
}
