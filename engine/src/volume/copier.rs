//! Filling a part that has been cut over to this volume, from the backing part that it left behind.
//!
//! The copier writes only blocks that are still absent under the range lock, so it never replaces what
//! a host wrote or unmapped. It keeps no position on the device: after a crash it starts again, and
//! passes quickly over what is there.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::holdings::Target;
use super::read::present;
use super::{Volume, blocks_of};
use crate::job::{Answer, Data, Mask, Share, Task, Work};
use crate::store::{Allowance, BLOCK, Fault, Kind, Pointer};
use crate::task::{Alarm, join_all};
use crate::{BLOCK_BYTES, IoError, Operation, TRANSFER_MAX_BYTES};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The longest that the copier stands back for hosts after one step.
const COURTESY_MAX: Duration = Duration::from_millis(5);

/// Which claim to fill.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FillOrder {
    pub share: Share,
    pub range: Range<u64>,
    /// The claim's, which tells this move from a later one of the same range.
    pub epoch: u64,
}

/// A move as the management side sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub order: FillOrder,
    pub total_bytes: Option<u64>,
    pub copied_bytes: u64,
    /// The data is whole and durable on the destination.
    pub done: bool,
    /// Why the copier is stuck.
    pub trouble: Option<IoError>,
}

impl Progress {
    pub fn new(order: FillOrder) -> Self {
        Self { order, total_bytes: None, copied_bytes: 0, done: false, trouble: None }
    }
}

pub type Fill = RefCell<Progress>;

struct Copier<'a> {
    volume: &'a Volume,
    share: Share,
    /// What is still to do.
    range: Range<u64>,
    bytes_per_second: u64,
    progress: &'a Fill,
    /// Blocks of the store's promise that are ours.
    promised: u64,
    pointers: Vec<Pointer>,
}

impl Volume {
    /// Starts a copier, unless the claim has one. `alarm` rings when it is done, stuck, or going again.
    pub fn fill(self: Rc<Self>, order: FillOrder, bytes_per_second: u64, alarm: Alarm) {
        if self.fills().iter().all(|progress| progress.order != order) {
            let fill = Rc::new(Fill::new(Progress::new(order)));
            self.fills.borrow_mut().push(fill.clone());
            self.scheduler
                .clone()
                .spawn(async move { self.run_copier(&fill, bytes_per_second, alarm).await });
        }
    }

    /// Of the claims that are still being filled, or that nobody has declared whole yet.
    pub(super) fn fills(&self) -> Vec<Progress> {
        let mut fills = self.fills.borrow_mut();
        fills.retain(|fill| self.filling(&fill.borrow().order).is_some());
        fills.iter().map(|fill| fill.borrow().clone()).collect()
    }

    /// Runs until the range is whole or no longer this volume's to fill.
    async fn run_copier(&self, progress: &Fill, bytes_per_second: u64, alarm: Alarm) {
        let order = progress.borrow().order.clone();
        let (share, range, pointers) = (order.share, order.range.clone(), Vec::new());
        let mut copier =
            Copier { volume: self, share, range, bytes_per_second, progress, promised: 0, pointers };
        while let Some(target) = self.filling(&order) {
            let result = copier.step(&target).await;
            let (trouble, done) = (result.err(), result == Ok(false));
            progress.borrow_mut().done = done;
            if std::mem::replace(&mut progress.borrow_mut().trouble, trouble) != trouble || done {
                alarm();
            }
            match result {
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => self.scheduler.sleep(RETRY_INTERVAL).await,
            }
        }
        copier.release_promise(u64::MAX);
    }

    /// Adds the proof to the descriptor, if the claim is still the volume's.
    fn note_filled(&self, order: &FillOrder) -> Result<(), Fault> {
        let Some(mut holding) = self.holding(order.share) else { return Ok(()) };
        let claim = holding.claim_at(order.range.start).filter(|claim| holding.is_unfilled(claim));
        let claim = claim.filter(|claim| (&claim.range, claim.epoch) == (&order.range, order.epoch));
        holding.filled.extend(claim.cloned());
        self.set_holding(holding).map(drop)
    }

    /// The claim is served by a route of its own epoch, and by no older one.
    fn filling(&self, &FillOrder { share, ref range, epoch }: &FillOrder) -> Option<Target> {
        let task = Task { work: Work::Host(Operation::Read), share, range: range.clone(), data: None };
        self.find_target(&task, epoch).ok().filter(|target| target.source.is_some())
    }
}

impl Copier<'_> {
    /// Returns false once everything is copied and durable.
    async fn step(&mut self, target: &Target) -> Result<bool, IoError> {
        let (store, offset) = (&self.volume.store, self.range.start);
        let failed = |fault: Fault| fault.at(offset);
        if self.progress.borrow().total_bytes.is_none() {
            let Answer::Blocks(blocks) = self.ask(target, Work::Measure, self.range.clone()).await? else {
                return Err(IoError::Invalid);
            };
            let present = self.volume.measure(self.share, self.range.clone()).await.map_err(failed)?;
            self.promised = blocks.saturating_sub(present);
            store.promise(self.promised);
            let mut progress = self.progress.borrow_mut();
            progress.copied_bytes = (blocks - self.promised) * BLOCK_BYTES;
            progress.total_bytes = Some(blocks * BLOCK_BYTES);
        }
        if self.range.is_empty() {
            self.volume.note_filled(&self.progress.borrow().order).map_err(failed)?;
            return store.checkpoint().await.map(|()| false).map_err(failed);
        }
        self.volume.scheduler.yield_turn().await;
        let (kind, alike) = store.extent(target.inode, blocks_of(&self.range)).await.map_err(failed)?;
        if kind != Kind::Absent {
            self.range.start = alike * BLOCK_BYTES;
        } else {
            match self.ask(target, Work::Survey, self.range.clone()).await? {
                Answer::Extent { mapped: false, end } => self.range.start = end,
                Answer::Lost(end) => {
                    // The claim can have gone during the survey, and its inode with it.
                    if self.volume.filling(&self.progress.borrow().order).is_some() {
                        self.volume
                            .lose_absent(target.inode, blocks_of(&(offset..end)))
                            .await
                            .map_err(failed)?;
                    }
                    self.range.start = end;
                    return Ok(true);
                }
                _ => {}
            }
        }
        let chunk =
            self.range.start..self.range.end.min((self.range.start + 1).next_multiple_of(TRANSFER_MAX_BYTES));
        if !chunk.is_empty() {
            self.range.start = self.copy(target, chunk).await?;
        }
        Ok(true)
    }

    async fn ask(&self, target: &Target, work: Work, range: Range<u64>) -> Result<Answer, IoError> {
        self.volume.call(target.source, Task { work, share: self.share, range, data: None }, &mut None).await
    }

    async fn absent(&mut self, target: &Target, blocks: Range<u64>) -> Result<Mask, Fault> {
        self.volume.store.locate(target.inode, blocks, &mut self.pointers).await?;
        Ok((0..self.pointers.len()).filter(|&block| self.pointers[block].kind() == Kind::Absent).collect())
    }

    /// Copies the start of `chunk`, and returns how far it got.
    async fn copy(&mut self, target: &Target, chunk: Range<u64>) -> Result<u64, IoError> {
        let (volume, failed) = (self.volume, |fault: Fault| fault.at(chunk.start));
        let wanted = self.absent(target, blocks_of(&chunk)).await.map_err(failed)?;
        if wanted.is_empty() {
            return Ok(chunk.end);
        }
        let _alone = volume.copying.enter().await;
        let began = volume.scheduler.now();
        let mut pages = Some(Data {
            buffer: volume.store.scratch((chunk.end - chunk.start) as usize),
            offset: chunk.start,
        });
        let fetch = Task {
            work: Work::Fetch { wanted, copier: true },
            share: self.share,
            range: chunk.clone(),
            data: None,
        };
        let fetched = volume.call(target.source, fetch, &mut pages).await?;
        let Answer::Fetched { data, lost, end, contended } = fetched else { return Err(IoError::Invalid) };
        let copied = self
            .store(target, blocks_of(&(chunk.start..end)), &present(&mut pages).buffer, data, lost)
            .await
            .map_err(failed)?;
        self.release_promise(copied);
        self.progress.borrow_mut().copied_bytes += copied * BLOCK_BYTES;

        let now = volume.scheduler.now();
        let allowed = Duration::from_secs_f64((copied * BLOCK_BYTES) as f64 / self.bytes_per_second as f64);
        volume.copy_after.set(volume.copy_after.get().max(began) + allowed);
        let courtesy = if contended || volume.backlog().0 > 0 {
            (now - began).min(COURTESY_MAX)
        } else {
            Duration::ZERO
        };
        volume.scheduler.sleep(volume.copy_after.get().saturating_duration_since(now).max(courtesy)).await;
        Ok(end)
    }

    /// Stores the fetched blocks that are still absent. A damaged block stays damaged, rather than zero.
    async fn store(
        &mut self,
        target: &Target,
        blocks: Range<u64>,
        fetched: &[u8],
        data: Mask,
        lost: Mask,
    ) -> Result<u64, Fault> {
        let (volume, store) = (self.volume, &self.volume.store);
        let _lock = volume.locks.lock(target.inode, blocks.clone(), false).await;
        if volume.filling(&self.progress.borrow().order).is_none() {
            return Ok(0);
        }
        let absent = self.absent(target, blocks.clone()).await?;
        let kind = |&block: &usize| match absent.contains(block) {
            true if data.contains(block) => Kind::Block,
            true if lost.contains(block) => Kind::Lost,
            _ => Kind::Absent,
        };
        let all: Vec<usize> = (0..self.pointers.len()).collect();
        join_all(all.chunk_by(|a, b| kind(a) == kind(b)).map(async |run| {
            let range = blocks.start + run[0] as u64..blocks.start + (run[0] + run.len()) as u64;
            match kind(&run[0]) {
                Kind::Block => {
                    let mut pages = store.scratch(run.len() * BLOCK);
                    pages.copy_from_slice(&fetched[run[0] * BLOCK..][..run.len() * BLOCK]);
                    store.write(target.inode, range, (pages, 0), Allowance::Promised).await.1
                }
                Kind::Lost => store.clear(target.inode, range, Kind::Lost, false).await,
                Kind::Absent | Kind::Hole => Ok(()),
            }
        }))
        .await?;
        Ok(all.iter().filter(|block| kind(block) == Kind::Block).count() as u64)
    }

    fn release_promise(&mut self, blocks: u64) {
        let blocks = blocks.min(self.promised);
        self.promised -= blocks;
        self.volume.store.release_promise(blocks);
    }
}
