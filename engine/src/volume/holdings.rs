//! What the volume holds of each LUN, and giving up what it no longer does.
//!
//! The catalog is the authority: it tells each volume its holdings, and telling them again changes
//! nothing. Blocks outside an inode's claims are garbage, which the reaper frees.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::space::group_of;
use super::{Volume, blocks_of};
use crate::job::{Advisory, Answer, Reply, Share, Task, VolumeId, Work};
use crate::layout::{Holding, Role};
use crate::store::{Fault, InodeId, Kind, OpenError};
use crate::stripe::Lane;
use crate::task::{Scheduler, Signal, Turnstile};
use crate::{IoError, LUN_MAX_BYTES, LunKey, Operation};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// What an inode is for, as stored with it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Descriptor {
    Share(Box<Holding>),
    Reminders,
}

/// All that the volume is to hold of one LUN.
#[derive(Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub lun: LunKey,
    pub holdings: Vec<Holding>,
    /// Refuse unless this many blocks of user space are free.
    pub room_blocks: u64,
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

#[derive(Clone)]
struct Garbage {
    share: Share,
    inode: InodeId,
    range: Range<u64>,
    /// Jobs numbered below this may still be using it.
    jobs: u64,
}

pub struct Holdings {
    held: RefCell<HashMap<Share, Held>>,
    garbage: RefCell<VecDeque<Garbage>>,
    freeing: Cell<bool>,
    reaped: Signal,
    assigning: Turnstile,
    /// The consistency point that stores the latest range to be assigned.
    gain_point: Cell<u64>,
}

impl Holdings {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        let (reaped, assigning) = (Signal::new(scheduler), Turnstile::new(scheduler));
        Self {
            held: RefCell::default(),
            garbage: RefCell::default(),
            freeing: Cell::new(false),
            reaped,
            assigning,
            gain_point: Cell::new(0),
        }
    }
}

fn encode(descriptor: &Descriptor) -> Vec<u8> {
    serde_json::to_vec(descriptor).expect("a descriptor is plain data")
}

impl Volume {
    pub(super) fn load_holdings(&self) -> Result<(), OpenError> {
        for (inode, bytes) in self.store.descriptors() {
            match serde_json::from_slice(&bytes).map_err(|_| Fault::Corrupt)? {
                Descriptor::Reminders => self.reminders.set(Some(inode)),
                Descriptor::Share(holding) => {
                    // A snapshot has no garbage until it is deleted.
                    if holding.description.snapshot.is_none() || holding.claims.is_empty() {
                        self.discard(inode, &holding, holding.unclaimed(0..LUN_MAX_BYTES));
                    }
                    self.holdings.held.borrow_mut().insert(
                        holding.share(),
                        Held { inode, group: group_of(&holding), holding: *holding },
                    );
                }
            }
        }
        Ok(())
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

    /// Afterwards no job starts under the old claims, and any range that was gained is claimed durably.
    pub async fn assign(&self, assignments: Vec<Assignment>) -> Result<(), Fault> {
        let (points, unsettled) = (self.store.points(), &self.holdings.gain_point);
        if self.claim(assignments).await? {
            unsettled.set(points.next());
        }
        // An earlier call that gained the range may have failed, or still be waiting.
        if points.has_settled(unsettled.get()) { Ok(()) } else { self.store.settle().await }
    }

    /// As `assign`, in memory alone. Returns whether any range was gained.
    pub(super) async fn claim(&self, assignments: Vec<Assignment>) -> Result<bool, Fault> {
        let _alone = self.holdings.assigning.enter().await;
        for assignment in &assignments {
            for holding in &assignment.holdings {
                self.until_clean(holding).await?;
            }
            if assignment.room_blocks > 0 && !self.store.has_room(assignment.room_blocks).await? {
                return Err(Fault::NoSpace);
            }
        }
        let gained = assignments
            .into_iter()
            .try_fold(false, |gained, assignment| Ok(self.apply(assignment)? | gained));
        self.regroup(self.holdings.held.borrow().values().map(|held| &held.holding));
        self.turn_away();
        gained
    }

    /// Waits for the jobs of a LUN that have started.
    pub async fn drain(&self, lun: LunKey) {
        self.workers.drain(lun, self.workers.started()).await;
    }

    /// A range is claimed only once it is absent throughout.
    async fn until_clean(&self, holding: &Holding) -> Result<(), Fault> {
        let is_in_the_way = |garbage: &Garbage| {
            garbage.share == holding.share()
                && holding.unclaimed(garbage.range.clone()).first() != Some(&garbage.range)
        };
        let is_clean = || !self.holdings.garbage.borrow().iter().any(is_in_the_way);
        self.holdings.reaped.until(|| is_clean() || self.store.is_failing()).await;
        if is_clean() { Ok(()) } else { Err(Fault::Device) }
    }

    /// Returns whether the volume now claims something that it did not.
    fn apply(&self, Assignment { lun, mut holdings, .. }: Assignment) -> Result<bool, Fault> {
        let mut gained = false;
        let mut all = self.holdings.held.borrow_mut();
        if holdings.iter().any(|holding| holding.description.rules.is_some())
            && self.reminders.get().is_none()
        {
            let inode = self.store.free_inode().ok_or(Fault::NoSpace)?;
            self.store.describe(inode, encode(&Descriptor::Reminders));
            self.reminders.set(Some(inode));
            gained = true;
        }
        for lane in (0..crate::stripe::STRIPE_VOLUMES_MAX as u16).map(Lane) {
            if let Some(held) =
                all.get(&Share { lun, lane }).filter(|_| holdings.iter().all(|holding| holding.lane != lane))
            {
                holdings.push(Holding { claims: Vec::new(), members: Vec::new(), ..held.holding.clone() });
            }
        }
        for holding in holdings {
            let old = all.get(&holding.share());
            let inode = old.map(|old| old.inode).or_else(|| self.store.free_inode()).ok_or(Fault::NoSpace)?;
            gained |= holding
                .claims
                .iter()
                .any(|claim| old.is_none_or(|old| !old.holding.unclaimed(claim.range.clone()).is_empty()));
            let claimed = old.iter().flat_map(|old| &old.holding.claims);
            self.discard(
                inode,
                &holding,
                claimed.flat_map(|claim| holding.unclaimed(claim.range.clone())).collect(),
            );
            self.store.describe(inode, encode(&Descriptor::Share(Box::new(holding.clone()))));
            all.insert(holding.share(), Held { inode, group: group_of(&holding), holding });
        }
        Ok(gained)
    }

    fn discard(&self, inode: InodeId, holding: &Holding, ranges: Vec<Range<u64>>) {
        let garbage = |range| Garbage { share: holding.share(), inode, range, jobs: self.workers.started() };
        self.holdings.garbage.borrow_mut().extend(ranges.into_iter().map(garbage));
        self.holdings.reaped.notify();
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

    pub(super) async fn until_reaped(&self, lun: LunKey) {
        let is_reaped = || self.holdings.garbage.borrow().iter().all(|garbage| garbage.share.lun != lun);
        self.holdings.reaped.until(|| is_reaped() || self.store.is_failing()).await;
    }

    /// Whether there is garbage that has not been freed, or not been counted as free yet.
    pub fn is_reaping(&self) -> bool {
        !self.holdings.garbage.borrow().is_empty() || self.holdings.freeing.get()
    }

    /// Waits until all garbage is freed and everything is in a consistency point.
    pub async fn settle(&self) -> Result<(), Fault> {
        self.holdings
            .reaped
            .until(|| self.holdings.garbage.borrow().is_empty() || self.store.is_failing())
            .await;
        self.store.settle().await
    }

    async fn reap(&self, inode: InodeId, range: Range<u64>, whole: bool) -> Result<(), Fault> {
        if whole {
            self.store.doom(inode).await?;
        }
        // A copier may be in the middle of a step.
        let _lock = self.locks.lock(inode, blocks_of(&range), false).await;
        self.store.clear(inode, blocks_of(&range), Kind::Absent, true).await?;
        if self.store.shares_blocks(inode) { self.store.settle().await } else { Ok(()) }
    }

    pub(super) async fn run_reaper(self: Rc<Self>) {
        let Holdings { held, garbage, freeing, reaped, .. } = &self.holdings;
        loop {
            let Garbage { share, inode, range, jobs } =
                reaped.wait_for(|| garbage.borrow().front().cloned()).await;
            self.workers.drain(share.lun, jobs).await;
            let is_empty = || held.borrow()[&share].holding.claims.is_empty();
            let cleared = self.reap(inode, range, is_empty()).await;
            reaped.notify();
            if cleared.is_err() {
                self.scheduler.sleep(RETRY_INTERVAL).await;
                continue;
            }
            garbage.borrow_mut().pop_front();
            if is_empty() && garbage.borrow().iter().all(|garbage| garbage.share != share) {
                held.borrow_mut().remove(&share);
                self.store.remove(inode);
            }
            if garbage.borrow().is_empty() {
                freeing.set(true);
                // The next point, whenever it succeeds, frees the blocks just as well.
                let _ = self.store.settle().await;
                freeing.set(false);
            }
        }
    }
}
