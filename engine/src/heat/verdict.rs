//! What the policy decides, and why, in words for the administrator.

use std::collections::BTreeMap;
use std::fmt;

use super::Spot;
use crate::job::VolumeId;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub verdicts: BTreeMap<VolumeId, Verdict>,
    pub decisions: Vec<Decision>,
}

/// What became of a volume.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Healthy,
    Moving,
    Passing { persistence: f64 },
    UnderHighWater,
    NoDestination,
    OnlyLessProtected,
    Excluded,
    Balanced { gain: f64 },
    NothingMovable,
    Relieved { gain: f64 },
}

/// What became of a spot, or of a piece of one.
#[derive(Clone, Debug)]
pub struct Decision {
    pub spot: Spot,
    /// With the integral and derivative terms.
    pub points: f64,
    pub outcome: Result<Transfer, Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transfer {
    pub to: VolumeId,
    /// Absent for data that returns home.
    pub balance: Option<Balance>,
}

/// In seconds of the source's time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Balance {
    pub benefit: f64,
    pub cost: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    Pinned,
    NotAllowed,
    LessProtected,
    Fragmented,
    TooFewAccesses,
    JustLeft,
    NoRoom,
    Indivisible,
    TooCostly(Balance),
    TooLittleGain,
    TooManyMoves,
    StillWarm,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Healthy => f.write_str("its level is healthy"),
            Self::Moving => f.write_str("a move to or from it has to end first"),
            Self::Passing { persistence } => write!(
                f,
                "its level does not rest on lasting backlog (it had some for {:.0}% of the window)",
                persistence * 100.0
            ),
            Self::UnderHighWater => f.write_str("its level is under the high-water mark"),
            Self::NoDestination => f.write_str(
                "no other volume can absorb load: each is busy, moving, full, failing or on the same device",
            ),
            Self::OnlyLessProtected => f.write_str(
                "each volume that could absorb load would lower the data's protection: it survives fewer \
                 failed devices, or is in memory",
            ),
            Self::Excluded => {
                f.write_str("it, or each volume that could absorb load, is not in `rebalance.volumes`")
            }
            Self::Balanced { gain } => {
                write!(f, "evening out would take only {:.0}% of its load, under min_gain", gain * 100.0)
            }
            Self::NothingMovable => f.write_str("it is a bottleneck, but none of its hot ranges can move"),
            Self::Relieved { gain } => {
                write!(f, "it is a bottleneck, and {:.0}% of its load can go", gain * 100.0)
            }
        }
    }
}

impl fmt::Display for Balance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it saves {:.1} s for a copy of {:.1} s", self.benefit, self.cost)
    }
}

impl fmt::Display for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.balance {
            Some(balance) => balance.fmt(f),
            None => f.write_str("the heat is gone, so it returns home"),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pinned => "the LUN is pinned",
            Self::NotAllowed => {
                "the LUN's allowed volumes, or `rebalance.volumes`, leave out those that could take it"
            }
            Self::LessProtected => "its home would lower its protection",
            Self::Fragmented => "the LUN has too many parts to be split again",
            Self::TooFewAccesses => "its count is under min_count",
            Self::JustLeft => "it has just left the volumes that could take it",
            Self::NoRoom => "the destination has no room for it",
            Self::Indivisible => "it cannot be split, and would only take the bottleneck along",
            Self::TooCostly(balance) => return write!(f, "{balance}, which does not pay yet"),
            Self::TooLittleGain => "all that can move is under min_gain",
            Self::TooManyMoves => "max_moves have been started",
            Self::StillWarm => "it is still too warm to return home",
        })
    }
}
