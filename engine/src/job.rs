//! The messages between a router and a volume, on one reactor, across a ring or between nodes.

use std::ops::Range;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use spillway_nvme::buffer::Buffer;

use crate::store::Fault;
use crate::stripe::Lane;
use crate::{IoError, LunKey, Operation};

/// A volume's number in the catalog, fixed for its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u16);

/// One lane of one LUN. Each volume that holds any of it has one inode for it, indexed by LUN address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Share {
    pub lun: LunKey,
    pub lane: Lane,
}

/// A bit for each block of one transfer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mask([u32; 9]);

impl Mask {
    pub fn insert(&mut self, block: usize) {
        self.0[block / 32] |= 1 << (block % 32);
    }

    pub fn contains(&self, block: usize) -> bool {
        self.0[block / 32] >> (block % 32) & 1 == 1
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl FromIterator<usize> for Mask {
    fn from_iter<I: IntoIterator<Item = usize>>(blocks: I) -> Self {
        let mut mask = Self::default();
        blocks.into_iter().for_each(|block| mask.insert(block));
        mask
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    Host(Operation),
    /// A host's write that runs past `boundary` into the next stripe. The first volume sees to both halves.
    Cross {
        boundary: u64,
    },
    /// One half of such a write, sent on by that volume. It is flushed, and may use the reserve: all of
    /// it, if the other half is stored already.
    Half {
        from: VolumeId,
        last: bool,
    },
    /// Reads the wanted blocks of a backing part. A copier's fetch may be cut short, for the hosts' sake.
    Fetch {
        wanted: Mask,
        copier: bool,
    },
    /// As [`Operation::Probe`], of a backing part.
    Survey,
    /// Counts the data blocks of a backing part.
    Measure,
    /// From a stripe set's master: tries a fictitious write, or with `require`, sets the other flag.
    Space {
        group: u64,
        require: Option<bool>,
    },
    /// A read, by a volume that has found a reminder and asks whether the other half was stored.
    Recall,
}

impl Work {
    /// Work from other volumes never waits for a free worker, since a worker there may be waiting for it.
    pub fn is_from_host(self) -> bool {
        matches!(self, Self::Host(_) | Self::Cross { .. })
    }
}

/// What is asked of a volume.
#[derive(Debug)]
pub struct Task {
    pub work: Work,
    pub share: Share,
    /// In bytes of the LUN. The volume may do only the first of it.
    pub range: Range<u64>,
    pub data: Option<Data>,
}

/// A buffer, and the LUN address of its payload.
#[derive(Debug)]
pub struct Data {
    pub buffer: Buffer,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub reactor: u16,
    /// Of a flight, or of a guest.
    pub number: u32,
    /// The job came to that reactor from another node.
    pub is_guest: bool,
}

#[derive(Debug)]
pub struct Job {
    pub task: Task,
    pub volume: VolumeId,
    /// The epoch of the part that the sender routed by, or for a flush that of the LUN.
    pub epoch: u64,
    pub sender: Sender,
    /// When it joined the volume's queue, or the ring that leads there.
    pub since: Instant,
}

impl Job {
    pub fn reply(self, result: Result<Answer, IoError>) -> Reply {
        Reply { sender: self.sender, data: self.task.data, result }
    }
}

/// News of data that has moved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advisory {
    pub share: Share,
    pub range: Range<u64>,
    pub volume: VolumeId,
    pub epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// Done up to this address.
    Through(u64),
    /// A half is stored; `low` if that took from the reserve.
    Stored {
        low: bool,
    },
    Extent {
        mapped: bool,
        end: u64,
    },
    /// Of the wanted blocks before `end`, these hold data and these are damaged. The rest are zeros.
    Fetched {
        data: Mask,
        lost: Mask,
        end: u64,
        contended: bool,
    },
    Blocks(u64),
    Flags {
        low: bool,
        required: bool,
    },
    /// The range is not here. Nothing was done.
    Moved(Option<Advisory>),
    /// The volume is not there, or not serving, for now. The job was not done, unless it is `in_doubt`.
    Away {
        in_doubt: bool,
    },
    /// A survey has found the range lost up to this address.
    Lost(u64),
}

impl Answer {
    pub const AWAY: Self = Self::Away { in_doubt: false };
}

#[derive(Debug)]
pub struct Reply {
    pub sender: Sender,
    pub data: Option<Data>,
    pub result: Result<Answer, IoError>,
}

impl Fault {
    /// The fault as a host hears of it, for a request at `offset`.
    pub(crate) fn at(self, offset: u64) -> IoError {
        match self {
            Self::Device | Self::Unproven => IoError::Device,
            Self::Corrupt => IoError::Corrupt { offset },
            Self::NoSpace => IoError::NoSpace,
        }
    }
}
