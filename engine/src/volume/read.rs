//! Reads and probes, for hosts and for volumes that are filling from a backing part here.

use std::collections::VecDeque;
use std::ops::Range;

use super::holdings::Target;
use super::worker::Desk;
use super::{Volume, blocks_of};
use crate::job::{Answer, Data, Job, Mask, Task, Work};
use crate::store::{BLOCK, Kind, Pointer, WARM_BLOCKS};
use crate::{BLOCK_BYTES, IoError, Operation};

/// Device commands in one fetch of a copier, which a host's job may have to wait behind.
const COPIER_COMMANDS_MAX: usize = 16;

impl Data {
    /// The number of the page that holds a block of the LUN.
    pub fn page_of(&self, block: u64) -> usize {
        (block - self.offset / BLOCK_BYTES) as usize
    }

    pub fn blocks_mut(&mut self, blocks: &Range<u64>) -> &mut [u8] {
        let pages = self.page_of(blocks.start)..self.page_of(blocks.end);
        &mut self.buffer.pages_mut()[pages.start * BLOCK..pages.end * BLOCK]
    }
}

/// The router lets no transfer through without its buffer.
pub fn present(data: &mut Option<Data>) -> &mut Data {
    data.as_mut().expect("a transfer has a buffer")
}

impl Volume {
    /// Prepares the lookups of the reads at the front of `queue`. Returns how many jobs that covers.
    pub(super) fn warm(&self, queue: &VecDeque<Job>) -> usize {
        let count = queue.len().clamp(1, WARM_BLOCKS);
        if count > 1 {
            let tasks = queue.range(..count).map(|job| &job.task);
            let mut reads = tasks.filter(|task| task.work == Work::Host(Operation::Read)).peekable();
            if let Some(&&Task { share, .. }) = reads.peek()
                && let Some(inode) = self.inode(share)
            {
                let alike = reads.filter(|task| task.share == share);
                self.store.warm(inode, alike.map(|task| task.range.start / BLOCK_BYTES));
            }
        }
        count
    }

    /// Fills every block that `range` touches.
    pub(super) async fn read(
        &self,
        target: &Target,
        range: Range<u64>,
        data: &mut Option<Data>,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        let (blocks, failed) = (blocks_of(&range), |fault: crate::store::Fault| fault.at(range.start));
        let pages = present(data).blocks_mut(&blocks);
        let reader =
            self.store.locate(target.inode, blocks.clone(), &mut desk.pointers).await.map_err(failed)?;
        self.store.fetch(&mut desk.pointers, pages).await.map_err(failed)?;
        drop(reader);

        let corrupt = |block: usize| IoError::Corrupt {
            offset: ((blocks.start + block as u64) * BLOCK_BYTES).max(range.start),
        };
        let mut absent = Mask::default();
        for (block, (pointer, page)) in desk.pointers.iter().zip(pages.chunks_exact_mut(BLOCK)).enumerate() {
            match pointer.kind() {
                Kind::Block => {}
                Kind::Lost => return Err(self.report_damage(corrupt(block), target)),
                Kind::Absent if target.source.is_some() => absent.insert(block),
                Kind::Absent | Kind::Hole => page.fill(0),
            }
        }
        if absent.is_empty() {
            return Ok(());
        }
        let task = Task {
            work: Work::Fetch { wanted: absent, copier: false },
            share: target.share,
            range: range.clone(),
            data: None,
        };
        let Answer::Fetched { lost, .. } = self.call(target.source, task, data).await? else {
            return Err(IoError::Device);
        };
        (0..desk.pointers.len())
            .find(|&block| lost.contains(block))
            .map_or(Ok(()), |block| Err(corrupt(block)))
    }

    /// The caller gives the buffer back to the desk.
    pub(super) async fn read_block(
        &self,
        target: &Target,
        block: u64,
        desk: &mut Desk,
    ) -> Result<Data, IoError> {
        let offset = block * BLOCK_BYTES;
        let mut data = Some(Data { buffer: self.take_block(desk), offset });
        self.read(target, offset..offset + BLOCK_BYTES, &mut data, desk).await?;
        data.ok_or(IoError::Device)
    }

    fn report_damage(&self, error: IoError, target: &Target) -> IoError {
        self.store.disk().complain(format_args!("LUN {:?}: {error}", self.lun_name(target.share)));
        error
    }

    pub(super) async fn fetch(
        &self,
        target: &Target,
        task: &mut Task,
        wanted: Mask,
        copier: bool,
        desk: &mut Desk,
    ) -> Result<Answer, IoError> {
        let (blocks, offset) = (blocks_of(&task.range), task.range.start);
        self.locks.until_free(target.inode, blocks.clone()).await;
        self.flush_backing().await;
        let pointers = &mut desk.pointers;
        let _reader = self
            .store
            .locate(target.inode, blocks.clone(), pointers)
            .await
            .map_err(|fault| fault.at(offset))?;
        (0..pointers.len())
            .filter(|&block| !wanted.contains(block))
            .for_each(|block| pointers[block] = Pointer::ABSENT);
        let starts_command = |&block: &usize| {
            pointers[block].is_block() && (block == 0 || !pointers[block].follows(pointers[block - 1]))
        };
        if let Some(excess) =
            (0..pointers.len()).filter(starts_command).nth(COPIER_COMMANDS_MAX).filter(|_| copier)
        {
            pointers.truncate(excess);
        }
        let pages = present(&mut task.data).blocks_mut(&blocks);
        self.store.fetch(pointers, pages).await.map_err(|fault| fault.at(offset))?;

        let (mut data, mut lost) = (Mask::default(), Mask::default());
        for (block, (pointer, page)) in pointers.iter().zip(pages.chunks_exact_mut(BLOCK)).enumerate() {
            match pointer.kind() {
                Kind::Block => data.insert(block),
                Kind::Lost => lost.insert(block),
                Kind::Absent | Kind::Hole if wanted.contains(block) => page.fill(0),
                Kind::Absent | Kind::Hole => {}
            }
        }
        let end = (blocks.start + pointers.len() as u64) * BLOCK_BYTES;
        Ok(Answer::Fetched { data, lost, end, contended: self.backlog().0 > 0 })
    }

    /// Flushes the last writes that a backing part took. The destination can make a piece of such a write
    /// durable, and power loss must not then take the rest of it from here.
    async fn flush_backing(&self) {
        let Some(jobs) = self.cutover_jobs.get() else { return };
        let is_last = !self.workers.is_serving_before(jobs);
        // A volume that cannot flush must still give its data up.
        let _ = Box::pin(self.store.flush()).await;
        if is_last && self.cutover_jobs.get() == Some(jobs) {
            self.cutover_jobs.set(None);
        }
    }

    pub(super) async fn probe(&self, target: &Target, task: &Task) -> Result<Answer, IoError> {
        let (blocks, Range { start, end }) = (blocks_of(&task.range), task.range.clone());
        if task.work == Work::Survey {
            self.locks.until_free(target.inode, blocks.clone()).await;
        }
        let (kind, alike) = self.store.extent(target.inode, blocks).await.map_err(|fault| fault.at(start))?;
        let end = end.min(alike * BLOCK_BYTES);
        if kind == Kind::Absent && target.source.is_some() {
            let survey = Task { work: Work::Survey, share: target.share, range: start..end, data: None };
            return match self.call(target.source, survey, &mut None).await? {
                Answer::Lost(end) => Ok(Answer::Extent { mapped: true, end }),
                answer => Ok(answer),
            };
        } else if kind == Kind::Lost && task.work == Work::Survey {
            return Ok(Answer::Lost(end));
        }
        Ok(Answer::Extent { mapped: matches!(kind, Kind::Block | Kind::Lost), end })
    }

    pub(super) async fn measure_backing(&self, target: &Target, task: &Task) -> Result<Answer, IoError> {
        self.locks.until_free(target.inode, blocks_of(&task.range)).await;
        let blocks = self.measure(target.share, task.range.clone()).await;
        blocks.map(Answer::Blocks).map_err(|fault| fault.at(task.range.start))
    }
}
