//! Which volume holds which stripe. The arithmetic is in [`spillway_nvme::direct`], where hosts share it.

use serde::{Deserialize, Serialize};
use spillway_config::Algorithm;
use spillway_nvme::direct::{self, Striping};

pub const STRIPE_VOLUMES_MAX: usize = direct::LANES_MAX as usize;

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
    /// How the LUN numbered `inode` is striped.
    pub fn striping(&self, inode: u64) -> Striping {
        let algorithm = match self.algorithm {
            Algorithm::RoundRobin => direct::Algorithm::RoundRobin,
            Algorithm::Permuted => direct::Algorithm::Permuted,
            Algorithm::PermutedByRegion => direct::Algorithm::PermutedByRegion,
        };
        Striping { algorithm, width_bytes: self.width_bytes, lanes: self.lanes, inode }
    }

    /// The lane of the stripe at `offset` of the LUN numbered `inode`.
    pub fn locate(&self, inode: u64, offset: u64) -> Lane {
        Lane(self.striping(inode).locate(offset))
    }

    /// Where the stripe at `offset` ends.
    pub fn stripe_end(&self, offset: u64) -> u64 {
        (offset / self.width_bytes + 1) * self.width_bytes
    }
}
