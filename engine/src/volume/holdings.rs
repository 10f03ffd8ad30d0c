//! What the volume holds of each LUN, and which inode a job works on. `assign` changes that.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::space::group_of;
use super::{Volume, blocks_of};
use crate::catalog::Summary;
use crate::job::{Advisory, Answer, Share, Task, VolumeId, Work};
use crate::layout::{Claim, Holding, Role};
use crate::store::{Fault, InodeId, Kind, OpenError};
use crate::stripe::Lane;
use crate::task::{Scheduler, Turnstile};
use crate::{IoError, LUN_MAX_BYTES, LunKey};

/// What an inode is for, as stored with it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Descriptor {
    Share(Box<Holding>),
    Reminders,
}

/// The inode that a job works on.
pub struct Target {
    pub inode: InodeId,
    pub share: Share,
    /// Where the claim ends.
    pub end: u64,
    /// The volume with the backing part, while the claim is being filled.
    pub source: Option<VolumeId>,
    pub group: Option<u64>,
}

impl Target {
    /// An inode that belongs to no LUN.
    pub fn private(inode: InodeId) -> Self {
        Self {
            inode,
            share: Share { lun: LunKey(0), lane: Lane(0) },
            end: u64::MAX,
            source: None,
            group: None,
        }
    }
}

struct Held {
    inode: InodeId,
    holding: Holding,
    group: Option<u64>,
}

pub struct Holdings {
    held: RefCell<HashMap<Share, Held>>,
    pub(super) assigning: Turnstile,
    /// The consistency point that stores the latest range to be assigned.
    pub(super) gain_point: Cell<u64>,
}

impl Holdings {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { held: RefCell::default(), assigning: Turnstile::new(scheduler), gain_point: Cell::new(0) }
    }
}

fn encode(descriptor: &Descriptor) -> Vec<u8> {
    serde_json::to_vec(descriptor).expect("a descriptor is plain data")
}

impl Volume {
    pub(super) async fn load_holdings(&self) -> Result<(), OpenError> {
        let logged = self.store.logged_inodes();
        for (inode, bytes) in self.store.descriptors() {
            match serde_json::from_slice(&bytes).map_err(|_| Fault::Corrupt)? {
                Descriptor::Reminders => self.reminders.set(Some(inode)),
                Descriptor::Share(mut holding) => {
                    if !holding.proposed.is_empty() && logged.contains(&inode) {
                        self.confirm_written(inode, &mut holding).await;
                    }
                    // A snapshot has no garbage until it is deleted.
                    if !holding.is_frozen() || holding.is_empty() {
                        self.discard(holding.share(), inode, holding.unheld(0..LUN_MAX_BYTES));
                    }
                    self.hold_in_memory(inode, *holding);
                }
            }
        }
        Ok(())
    }

    /// A proposal that hosts have written to was confirmed, though the crash came before that was stored.
    async fn confirm_written(&self, inode: InodeId, holding: &mut Holding) {
        let is_new = holding.claims.is_empty();
        for claim in std::mem::take(&mut holding.proposed) {
            if is_new || !self.is_absent(inode, &claim).await {
                holding.claims.push(claim);
            } else {
                holding.proposed.push(claim);
            }
        }
        holding.claims.sort_by_key(|claim| claim.range.start);
    }

    async fn is_absent(&self, inode: InodeId, claim: &Claim) -> bool {
        let mut blocks = blocks_of(&claim.range);
        while !blocks.is_empty() {
            let Ok((Kind::Absent, end)) = self.store.extent(inode, blocks.clone()).await else {
                return false;
            };
            blocks.start = end;
        }
        true
    }

    fn hold_in_memory(&self, inode: InodeId, holding: Holding) {
        let held = Held { inode, group: group_of(&holding), holding };
        self.holdings.held.borrow_mut().insert(held.holding.share(), held);
    }

    /// Makes this the inode's descriptor, from the next consistency point on. A new share gets an inode.
    pub(super) fn set_holding(&self, holding: Holding) -> Result<InodeId, Fault> {
        let inode = self.inode(holding.share()).or_else(|| self.store.free_inode()).ok_or(Fault::NoSpace)?;
        self.store.describe(inode, encode(&Descriptor::Share(Box::new(holding.clone()))));
        self.hold_in_memory(inode, holding);
        Ok(inode)
    }

    /// Its inode has been cleared.
    pub(super) fn remove_holding(&self, share: Share) {
        self.holdings
            .held
            .borrow_mut()
            .remove(&share)
            .into_iter()
            .for_each(|held| self.store.remove(held.inode));
    }

    /// Returns whether the inode for reminders is new.
    pub(super) fn provide_reminders(&self) -> Result<bool, Fault> {
        if self.reminders.get().is_some() {
            return Ok(false);
        }
        let inode = self.store.free_inode().ok_or(Fault::NoSpace)?;
        self.store.describe(inode, encode(&Descriptor::Reminders));
        self.reminders.set(Some(inode));
        Ok(true)
    }

    pub(super) fn regroup_holdings(&self) {
        self.regroup(self.holdings.held.borrow().values().map(|held| &held.holding));
    }

    pub(super) fn holding(&self, share: Share) -> Option<Holding> {
        self.holdings.held.borrow().get(&share).map(|held| held.holding.clone())
    }

    /// In order of lane.
    pub(super) fn holdings_of(&self, lun: LunKey) -> Vec<Holding> {
        let lanes = (0..crate::stripe::STRIPE_VOLUMES_MAX as u16).map(Lane);
        lanes.filter_map(|lane| self.holding(Share { lun, lane })).collect()
    }

    /// The latest that the volume has been given, if any.
    pub fn summary(&self) -> Option<Summary> {
        Summary::decode(&self.store.summary())
    }

    /// If it is newer than the last, the next consistency point stores it.
    pub fn note_summary(&self, summary: &Summary) {
        if self.summary().is_none_or(|last| last.stamp < summary.stamp) {
            self.store.set_summary(summary.encode());
        }
    }

    /// In order of inode.
    pub fn holdings(&self) -> Vec<(InodeId, Holding)> {
        let mut all: Vec<_> =
            self.holdings.held.borrow().values().map(|held| (held.inode, held.holding.clone())).collect();
        all.sort_by_key(|&(inode, _)| inode);
        all
    }

    pub(super) fn inode(&self, share: Share) -> Option<InodeId> {
        self.holdings.held.borrow().get(&share).map(|held| held.inode)
    }

    pub(super) fn lun_name(&self, share: Share) -> String {
        self.holdings
            .held
            .borrow()
            .get(&share)
            .map(|held| held.holding.description.lun.name.clone())
            .unwrap_or_default()
    }

    /// Whether a flush by a route of `epoch` reaches every volume that this one has given a part to.
    pub(super) fn is_route_complete(&self, share: Share, epoch: u64) -> bool {
        let is_current = |holding: &Holding| !holding.claims.is_empty() && holding.description.moved <= epoch;
        self.holdings.held.borrow().get(&share).is_some_and(|held| is_current(&held.holding))
    }

    /// The inode for a task, or else the answer to give.
    pub(super) fn find_target(&self, task: &Task, epoch: u64) -> Result<Target, Result<Answer, IoError>> {
        let all = self.holdings.held.borrow();
        let found =
            all.get(&task.share).and_then(|held| Some((held, held.holding.claim_at(task.range.start)?)));
        let wants_backing = matches!(task.work, Work::Fetch { .. } | Work::Survey | Work::Measure);
        let Some((held, claim)) = found else {
            return Err(if wants_backing { Err(IoError::NoLun) } else { Ok(Answer::Moved(None)) });
        };
        let source = match (claim.role, wants_backing) {
            (Role::Active, false) | (Role::Backing(_), true) => None,
            // Only a route that is as new as the claim proves that the source has stopped serving.
            (Role::Filling(source), false) if epoch >= claim.epoch => Some(source),
            (Role::Filling(_), false) => return Err(Ok(Answer::Moved(None))),
            (Role::Backing(volume), false) => {
                let advisory =
                    Advisory { share: task.share, range: claim.range.clone(), volume, epoch: claim.epoch };
                return Err(Ok(Answer::Moved(Some(advisory))));
            }
            (Role::Active | Role::Filling(_), true) => return Err(Err(IoError::NoLun)),
        };
        Ok(Target { inode: held.inode, share: task.share, end: claim.range.end, source, group: held.group })
    }

    /// The data blocks in a range of a lane, after a consistency point if one can be had.
    pub async fn measure(&self, share: Share, range: Range<u64>) -> Result<u64, Fault> {
        // A volume that cannot write any more can still be measured, and emptied.
        let _ = self.store.settle().await;
        self.count(share, range).await
    }

    /// The data blocks in a range of a lane as of the last consistency point.
    pub async fn count(&self, share: Share, range: Range<u64>) -> Result<u64, Fault> {
        let Some(inode) = self.inode(share) else { return Ok(0) };
        self.store.count(inode, blocks_of(&range)).await
    }

    /// Waits for the jobs of a LUN that have started.
    pub async fn drain(&self, lun: LunKey) {
        self.workers.drain(lun, self.workers.started()).await;
    }
}
