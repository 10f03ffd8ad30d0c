//! What the leader has one volume do, as plain data, since the volume may be on another node.

use std::ops::Range;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::order::to_value;
use crate::catalog::Summary;
use crate::job::Share;
use crate::layout::{Holding, Part};
use crate::store::{Fault, Lineage};
use crate::task::Alarm;
use crate::volume::{Assignment, FillOrder, Gate, Volume};
use crate::{ATOMIC_BOUNDARY_BYTES, BLOCK_BYTES, LunKey};

/// Each gives a `Result` of [`Fault`], with the value named here or with none.
#[derive(Clone, Serialize, Deserialize)]
pub enum Errand {
    /// Gives an [`Inventory`].
    Inventory,
    /// Tells the volume all that it holds, and lets other volumes in.
    Reconcile(Summary, Vec<Assignment>),
    /// Lets hosts in. Gives a `Result` of [`crate::IoError`].
    Open {
        restarted: bool,
    },
    Assign(Summary, Vec<Assignment>),
    /// Has the volume remember a commit, durably.
    Stamp(Summary),
    /// Waits for the jobs of a LUN that have started.
    Drain(LunKey),
    /// Waits until the space figures are exact.
    Settle,
    /// Gives the data blocks in a range, after a consistency point.
    Measure(Share, Range<u64>),
    /// Gives the data blocks in a range that no snapshot or clone has too.
    CountUnshared(Share, Range<u64>),
    /// Gives [`Claimed`] for each claim of a LUN.
    CountClaims,
    /// Gives the bytes of data in each range, and those of them that are shared.
    Weigh(Vec<(Share, Range<u64>)>),
    /// Gives the end of the fullest of the parts, with no more than so many blocks, if there is one.
    ChooseSurplus(Vec<(LunKey, Part)>, u64),
    /// With the bytes a second.
    Fill(FillOrder, u64),
    PrepareFork(LunKey),
    Hold(LunKey),
    Fork(Summary, LunKey, Lineage, Box<Assignment>),
    /// Ends a hold, and waits until the forks are durable. Gives whether the hold had lasted.
    Resume,
}

/// All that a volume says that it holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inventory {
    /// Absent if it is new, or was last served in format version 1.
    pub summary: Option<Summary>,
    pub holdings: Vec<Holding>,
}

/// A claim by its share and start, and its data blocks.
pub type Claimed = ((Share, u64), u64);

impl Errand {
    /// `None` if the volume has yet to be told what it holds.
    pub async fn run(self, volume: Rc<Volume>, alarm: Alarm) -> Option<Result<Value, Fault>> {
        Some(match self {
            Self::Inventory => Ok(to_value(inventory(&volume))),
            Self::Reconcile(summary, assignments) => {
                volume.reconcile(&summary, assignments).await.map(to_value)
            }
            _ if matches!(volume.gate(), Gate::Unready | Gate::Closed) => return None,
            Self::Open { restarted } => Ok(to_value(volume.open(restarted).await)),
            Self::Assign(summary, assignments) => volume.assign(&summary, assignments).await.map(to_value),
            Self::Stamp(summary) => {
                volume.note_summary(&summary);
                volume.store.settle().await.map(to_value)
            }
            Self::Drain(lun) => {
                volume.drain(lun).await;
                Ok(Value::Null)
            }
            Self::Settle => volume.settle().await.map(to_value),
            Self::Measure(share, range) => volume.measure(share, range).await.map(to_value),
            Self::CountUnshared(share, range) => volume.count_unshared(share, range).await.map(to_value),
            Self::CountClaims => Ok(to_value(count_claims(&volume).await)),
            Self::Weigh(ranges) => Ok(to_value(weigh(&volume, ranges).await)),
            Self::ChooseSurplus(parts, blocks) => Ok(to_value(choose_surplus(&volume, parts, blocks).await)),
            Self::Fill(order, bytes_per_second) => {
                volume.fill(order, bytes_per_second.max(1), alarm);
                Ok(Value::Null)
            }
            Self::PrepareFork(lun) => volume.prepare_fork(lun).await.map(to_value),
            Self::Hold(lun) => {
                volume.hold(lun).await;
                Ok(Value::Null)
            }
            Self::Fork(summary, source, lineage, assignment) => {
                volume.fork(&summary, source, lineage, *assignment).await.map(to_value)
            }
            Self::Resume => {
                let was_held = volume.resume();
                volume.store.finish_point().await.map(|()| to_value(was_held))
            }
        })
    }
}

fn inventory(volume: &Volume) -> Inventory {
    let holdings = volume.holdings().into_iter().map(|(_, holding)| holding).collect();
    Inventory { summary: volume.summary(), holdings }
}

async fn count_claims(volume: &Volume) -> Vec<Claimed> {
    let mut counts = Vec::new();
    for (_, holding) in
        volume.holdings().into_iter().filter(|(_, holding)| holding.description.snapshot.is_none())
    {
        for claim in &holding.claims {
            let blocks = volume.count(holding.share(), claim.range.clone()).await.unwrap_or(0);
            counts.push(((holding.share(), claim.range.start), blocks));
        }
    }
    counts
}

async fn weigh(volume: &Volume, ranges: Vec<(Share, Range<u64>)>) -> Vec<(u64, u64)> {
    let mut bytes = Vec::new();
    for (share, range) in ranges {
        let in_bytes =
            |blocks: Result<u64, _>| blocks.map_or(range.end - range.start, |blocks| blocks * BLOCK_BYTES);
        let all = in_bytes(volume.count(share, range.clone()).await);
        bytes.push((all, all.saturating_sub(in_bytes(volume.count_unshared(share, range.clone()).await))));
    }
    bytes
}

async fn choose_surplus(
    volume: &Volume,
    parts: Vec<(LunKey, Part)>,
    blocks_max: u64,
) -> Option<(LunKey, Part)> {
    let count = async |lun, part: &Part| {
        volume.count(Share { lun, lane: part.lane }, part.range.clone()).await.unwrap_or(0)
    };
    let mut fullest: Option<(u64, LunKey, Part)> = None;
    for (lun, part) in parts {
        // What a snapshot or clone has too would stay here all the same.
        let blocks =
            volume.count_unshared(Share { lun, lane: part.lane }, part.range.clone()).await.unwrap_or(0);
        if blocks * 2 >= count(lun, &part).await && fullest.as_ref().map_or(0, |&(most, ..)| most) < blocks {
            fullest = Some((blocks, lun, part));
        }
    }
    let (_, lun, mut part) = fullest?;
    let (mut low, mut high) =
        (part.range.start / ATOMIC_BOUNDARY_BYTES, part.range.end / ATOMIC_BOUNDARY_BYTES);
    while low < high {
        let middle = low.midpoint(high);
        part.range.start = middle * ATOMIC_BOUNDARY_BYTES;
        if count(lun, &part).await <= blocks_max { high = middle } else { low = middle + 1 }
    }
    part.range.start = low * ATOMIC_BOUNDARY_BYTES;
    (count(lun, &part).await > 0).then_some((lun, part))
}
