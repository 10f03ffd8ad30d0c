//! Changing what the volume holds, on the leader's order. The same order twice changes nothing.
//!
//! Whatever the order says, two rules hold here:
//!
//! - A claim is given up only for a [`Release`], or once its data has been set aside under another key.
//!   Only a proposal, which nobody has been served from, needs neither.
//! - A range that the volume is said to hold and does not is *lost*: a medium error, and not zeros. New
//!   ranges are proposed before the catalog has them, so the volume always knows those.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Volume, blocks_of};
use crate::catalog::Summary;
use crate::job::{Reply, Share, Work};
use crate::layout::{Claim, Holding, Release, Role};
use crate::store::{Fault, Fork, InodeId, Kind, Lineage};
use crate::stripe::Lane;
use crate::{LUN_MAX_BYTES, LunKey, Operation};

/// All that the volume is to hold of one LUN.
#[derive(Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub lun: LunKey,
    pub holdings: Vec<Holding>,
    /// The catalog does not have this yet. Ranges that the volume lacks are taken, and nothing else changes.
    pub is_proposal: bool,
    /// The ranges that the volume lacks have never been written.
    pub is_blank: bool,
    /// Refuse unless this many blocks of user space are free.
    pub room_blocks: u64,
    pub releases: Vec<Release>,
    /// Those of other volumes. Until a source has acted on its own, this one keeps the proof that it was filled.
    pub others_releases: Vec<Release>,
    /// First keep a copy of all that the volume holds of the LUN, with this key and UUID.
    pub set_aside: Option<(LunKey, Uuid)>,
    /// Claimed ranges whose data is not the LUN's latest. They become lost, and need `set_aside`.
    pub outdated: Vec<(Lane, Range<u64>)>,
    /// Ranges whose move has ended before they were filled. Their absent blocks become lost.
    pub unfilled: Vec<(Lane, Range<u64>)>,
}

impl Assignment {
    /// Of what the catalog says.
    pub fn new(lun: LunKey, holdings: Vec<Holding>) -> Self {
        let (releases, others_releases, outdated, unfilled) = Default::default();
        Self {
            lun,
            holdings,
            is_proposal: false,
            is_blank: false,
            room_blocks: 0,
            releases,
            others_releases,
            set_aside: None,
            outdated,
            unfilled,
        }
    }

    /// Of a change that makes new, blank ranges.
    pub fn proposal(lun: LunKey, holdings: Vec<Holding>) -> Self {
        Self { is_proposal: true, is_blank: true, ..Self::new(lun, holdings) }
    }

    fn awaits_source(&self, claim: &Claim) -> bool {
        let mut releases = self.others_releases.iter();
        releases.any(|release| claim.role == Role::Filling(release.volume) && claim.range == release.range)
    }

    fn holding(&self, lane: Lane) -> Option<&Holding> {
        self.holdings.iter().find(|holding| holding.lane == lane)
    }
}

/// What `old` becomes when `wanted` is proposed.
fn with_proposal(old: Option<Holding>, wanted: &Holding) -> Holding {
    let mut holding = old.unwrap_or_else(|| wanted.emptied());
    // An orphan that is being adopted as another LUN.
    if holding.description.lun.uuid != wanted.description.lun.uuid {
        holding.description = wanted.description.clone();
    }
    for claim in &wanted.claims {
        let pieces = holding.unheld(claim.range.clone());
        holding.proposed.extend(pieces.into_iter().map(|range| Claim { range, ..*claim }));
    }
    holding
}

impl Volume {
    /// Afterwards no job starts under the old claims, and any range that was gained is held durably.
    pub async fn assign(&self, summary: &Summary, assignments: Vec<Assignment>) -> Result<(), Fault> {
        let (points, unsettled) = (self.store.points(), &self.holdings.gain_point);
        if self.claim(summary, assignments).await? {
            unsettled.set(points.next());
        }
        if !self.store.is_all_described() {
            points.request();
        }
        // An earlier call that gained the range may have failed, or still be waiting.
        if points.has_settled(unsettled.get()) { Ok(()) } else { self.store.settle().await }
    }

    /// As `assign`, but the new claims are in memory alone. Returns whether any range was gained.
    pub(super) async fn claim(&self, summary: &Summary, assignments: Vec<Assignment>) -> Result<bool, Fault> {
        let _alone = self.holdings.assigning.enter().await;
        if !assignments.iter().all(|assignment| self.is_proven(assignment)) {
            return Err(Fault::Unproven);
        }
        let mut gained = false;
        for assignment in &assignments {
            for holding in &assignment.holdings {
                self.until_clean(holding).await?;
            }
            if assignment.room_blocks > 0 && !self.store.has_room(assignment.room_blocks).await? {
                return Err(Fault::NoSpace);
            }
            if let Some(copy) = assignment.set_aside {
                self.set_aside(assignment.lun, copy).await?;
            }
            for holding in &assignment.holdings {
                gained |= self.mark_losses(assignment, holding).await?;
            }
        }
        // Nothing waits from here on, so one consistency point takes the claims and the stamp that vouches for them.
        let gained =
            assignments.iter().try_fold(gained, |gained, assignment| Ok(self.apply(assignment)? | gained));
        if gained.is_ok() {
            self.note_summary(summary);
        }
        self.regroup_holdings();
        self.turn_away();
        gained
    }

    fn is_proven(&self, assignment: &Assignment) -> bool {
        let is_covered = |old: &Holding| {
            let is_same = |new: &&Holding| new.description.lun.uuid == old.description.lun.uuid;
            let new = assignment.holding(old.lane).filter(is_same);
            let kept = || new.iter().flat_map(|new| &new.claims).map(|claim| claim.range.clone());
            old.claims.iter().all(|claim| old.unreleased(claim, kept(), &assignment.releases).is_empty())
        };
        assignment.set_aside.is_some()
            || assignment.outdated.is_empty()
                && (assignment.is_proposal || self.holdings_of(assignment.lun).iter().all(is_covered))
    }

    /// Makes a durable copy of a LUN's inodes that shares their blocks, unless there is one already.
    async fn set_aside(&self, lun: LunKey, (key, uuid): (LunKey, Uuid)) -> Result<(), Fault> {
        self.prepare_fork(lun).await?;
        for old in self.holdings_of(lun).into_iter().filter(|old| !old.claims.is_empty()) {
            let is_displaced = uuid == old.description.lun.uuid;
            let (proposed, members) = Default::default();
            let mut copy =
                Holding { proposed, members, set_aside_from: Some(lun), is_displaced, ..old.clone() };
            (copy.description.lun.key, copy.description.lun.uuid) = (key, uuid);
            if let (Some(source), None) = (self.inode(old.share()), self.inode(copy.share())) {
                let lineage = if old.is_frozen() { Lineage::Clone } else { Lineage::Snapshot };
                self.store.fork(Fork { source, copy: self.set_holding(copy)?, lineage });
            }
        }
        self.store.settle().await
    }

    /// Marks what is lost of a holding, before it is claimed. Returns whether anything was.
    async fn mark_losses(&self, assignment: &Assignment, wanted: &Holding) -> Result<bool, Fault> {
        let (share, old) = (wanted.share(), self.holding(wanted.share()));
        let in_lane = |all: &[(Lane, Range<u64>)]| {
            Vec::from_iter(all.iter().filter(|(lane, _)| *lane == share.lane).map(|(_, range)| range.clone()))
        };
        let (mut lost, unfilled) = (in_lane(&assignment.outdated), in_lane(&assignment.unfilled));
        for Claim { range, .. } in wanted.claims.iter().filter(|_| !assignment.is_blank) {
            lost.extend(old.as_ref().map_or_else(|| vec![range.clone()], |old| old.unheld(range.clone())));
        }
        let has_losses = !lost.is_empty() || !unfilled.is_empty();
        if let (Some(old), Some(inode)) = (&old, self.inode(share))
            && old.is_frozen()
            && (has_losses || !wanted.is_frozen())
        {
            self.store.doom(inode).await?;
        }
        if !has_losses {
            return Ok(false);
        }
        // Until the range is claimed its marks are garbage, so a crash leaves none half made.
        self.until_reaped(share.lun).await?;
        let inode = self.set_holding(self.holding(share).unwrap_or_else(|| wanted.emptied()))?;
        self.store.settle().await?;
        for range in lost {
            let _lock = self.locks.lock(inode, blocks_of(&range), false).await;
            self.store.clear(inode, blocks_of(&range), Kind::Lost, false).await?;
        }
        for range in unfilled {
            self.lose_absent(inode, blocks_of(&range)).await?;
        }
        Ok(true)
    }

    /// Makes lost those of the blocks that are absent.
    pub(super) async fn lose_absent(&self, inode: InodeId, mut blocks: Range<u64>) -> Result<(), Fault> {
        let _lock = self.locks.lock(inode, blocks.clone(), false).await;
        while !blocks.is_empty() {
            let (kind, end) = self.store.extent(inode, blocks.clone()).await?;
            if kind == Kind::Absent {
                self.store.clear(inode, blocks.start..end, Kind::Lost, false).await?;
            }
            blocks.start = end;
            self.scheduler.yield_turn().await;
        }
        Ok(())
    }

    /// Returns whether the volume now holds or serves something that it did not.
    fn apply(&self, assignment: &Assignment) -> Result<bool, Fault> {
        let is_striped = assignment.holdings.iter().any(|holding| holding.description.rules.is_some());
        let mut gained = is_striped && self.provide_reminders()?;
        if assignment.is_proposal {
            for wanted in &assignment.holdings {
                let old = self.holding(wanted.share());
                let new = with_proposal(old.clone(), wanted);
                gained |= old.as_ref() != Some(&new);
                self.set_holding(new)?;
            }
            return Ok(gained);
        }
        let held = self.holdings_of(assignment.lun);
        let dropped = held.iter().filter(|old| assignment.holding(old.lane).is_none()).map(Holding::emptied);
        for mut new in assignment.holdings.iter().cloned().chain(dropped) {
            let (share, old) = (new.share(), held.iter().find(|old| old.lane == new.lane));
            let filled = old.iter().flat_map(|old| &old.filled);
            let is_needed = |claim: &&Claim| new.claims.contains(claim) || assignment.awaits_source(claim);
            new.filled = filled.filter(is_needed).cloned().collect();
            let is_gained =
                |claim: &Claim| old.is_none_or(|old| !old.unclaimed(claim.range.clone()).is_empty());
            gained |= new.claims.iter().any(is_gained)
                || old.is_some_and(|old| old.is_frozen() && !new.is_frozen());
            if new.claims.iter().any(|claim| claim.role.is_backing()) {
                self.cutover_jobs.set(Some(self.workers.started()));
            }
            let garbage = self.garbage_of(share, old, &new);
            self.discard(share, self.set_holding(new)?, garbage);
        }
        Ok(gained)
    }

    fn garbage_of(&self, share: Share, old: Option<&Holding>, new: &Holding) -> Vec<Range<u64>> {
        match old {
            Some(old) if new.is_empty() && !(old.is_empty() && self.has_garbage(share)) => {
                std::iter::once(0..LUN_MAX_BYTES).collect()
            }
            Some(old) => old.all_claims().flat_map(|claim| new.unheld(claim.range.clone())).collect(),
            None => Vec::new(),
        }
    }

    /// Answers at once the waiting jobs whose data has gone elsewhere.
    fn turn_away(&self) {
        self.from_hosts.borrow_mut().retain_mut(|job| {
            let is_flush = job.task.work == Work::Host(Operation::Flush);
            let Some(result) = self.find_target(&job.task, job.epoch).err().filter(|_| !is_flush) else {
                return true;
            };
            self.replies.borrow_mut().push_back(Reply {
                sender: job.sender,
                data: job.task.data.take(),
                result,
            });
            false
        });
    }
}
