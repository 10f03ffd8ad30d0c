//! Which lane holds which stripe. The answers of [`Striping::locate`] are part of the stored format, and
//! hosts compute them too.

pub const LANES_MAX: u16 = 64;
/// A region is this many rounds of all the lanes.
const REGION_ROUNDS: u64 = 64;

/// The numbers are those of the location record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    RoundRobin = 1,
    Permuted = 2,
    PermutedByRegion = 3,
}

/// How one LUN is striped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Striping {
    pub algorithm: Algorithm,
    /// Not zero.
    pub width_bytes: u64,
    /// From 1 to [`LANES_MAX`].
    pub lanes: u16,
    /// Picks the order of the lanes.
    pub inode: u64,
}

impl Striping {
    /// The lane of the stripe at `offset`.
    #[inline]
    pub fn locate(&self, offset: u64) -> u16 {
        let (lanes, stripe, inode) = (u64::from(self.lanes), offset / self.width_bytes, self.inode);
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
}

fn walk(lanes: u64, start: u64, multiplier: u64, stripe: u64) -> u16 {
    ((start % lanes + stripe) % lanes * multiplier % lanes) as u16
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

    use super::Algorithm::*;
    use super::*;

    const WIDTH: u64 = 2 << 20;

    fn order(algorithm: Algorithm, lanes: u16, inode: u64, first_stripe: u64) -> Vec<u16> {
        let striping = Striping { algorithm, width_bytes: WIDTH, lanes, inode };
        (first_stripe..).take(lanes.into()).map(|stripe| striping.locate(stripe * WIDTH + 511)).collect()
    }

    #[test]
    fn five_lanes_from_inode_seven_walk_as_in_the_worked_example() {
        let with = |multiplier| (0..5).map(|stripe| walk(5, 7, multiplier, stripe)).collect::<Vec<_>>();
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
        assert_eq!(crate::checksum::crc32c(&all), 0x3b31_560d);
    }
}
