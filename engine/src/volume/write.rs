//! Changes for hosts. Each holds the range lock from its first read to its log record.

use std::ops::Range;

use super::holdings::Target;
use super::read::present;
use super::worker::Desk;
use super::{Volume, blocks_of};
use crate::job::{Answer, Data, Task};
use crate::store::{Allowance, BLOCK, Fault, Kind};
use crate::{BLOCK_BYTES, IoError};

/// The bytes of `block` that `range` covers.
fn within(block: u64, range: &Range<u64>) -> Range<usize> {
    let start = block * BLOCK_BYTES;
    (range.start.max(start) - start) as usize..(range.end.min(start + BLOCK_BYTES) - start) as usize
}

impl Volume {
    /// Runs `store` under the lock of `range`, unless the stripe set is out of space.
    async fn change(
        &self,
        target: &Target,
        range: Range<u64>,
        fua: bool,
        store: impl AsyncFnOnce() -> Result<(), IoError>,
    ) -> Result<(), IoError> {
        self.pass_gate(target)?;
        let lock = self.locks.lock(target.inode, blocks_of(&range), false).await;
        store().await?;
        drop(lock);
        self.flush_if(fua, range.start).await
    }

    pub(super) async fn write(
        &self,
        target: &Target,
        task: &mut Task,
        fua: bool,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        self.change(target, task.range.clone(), fua, async || {
            self.complete_edges(target, &task.range, present(&mut task.data), desk).await?;
            self.put(target, &task.range, &mut task.data, Allowance::User).await
        })
        .await
    }

    /// Fills what `range` leaves of its first and last block from what they hold now.
    pub(super) async fn complete_edges(
        &self,
        target: &Target,
        range: &Range<u64>,
        data: &mut Data,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        let blocks = blocks_of(range);
        let edges = [blocks.start, blocks.end - 1];
        for &block in &edges[..(blocks.end - blocks.start).min(2) as usize] {
            let covered = within(block, range);
            if covered.len() < BLOCK {
                let old = self.read_block(target, block, desk).await?.buffer;
                let page = data.blocks_mut(&(block..block + 1));
                page[..covered.start].copy_from_slice(&old[..covered.start]);
                page[covered.end..].copy_from_slice(&old[covered.end..]);
                desk.block = Some(old);
            }
        }
        Ok(())
    }

    /// Stores the blocks that `range` touches.
    pub(super) async fn put(
        &self,
        target: &Target,
        range: &Range<u64>,
        data: &mut Option<Data>,
        allowance: Allowance,
    ) -> Result<(), IoError> {
        let blocks = blocks_of(range);
        let page = present(data).page_of(blocks.start);
        let Some(Data { buffer, offset }) = data.take() else { return Err(IoError::Invalid) };
        let (buffer, result) = self.store.write(target.inode, blocks, (buffer, page), allowance).await;
        *data = Some(Data { buffer, offset });
        if result == Err(Fault::NoSpace) {
            self.mark_low(target);
        }
        result.map_err(|fault| fault.at(range.start))
    }

    pub(super) async fn compare_and_write(
        &self,
        target: &Target,
        task: &mut Task,
        fua: bool,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        self.change(target, task.range.clone(), fua, async || {
            let first = task.range.start / BLOCK_BYTES;
            let mut block = self.read_block(target, first, desk).await?;
            let stored = &mut block.buffer[within(first, &task.range)];
            let (expected, new) = present(&mut task.data).buffer.split_at(stored.len());
            if let Some(at) = stored.iter().zip(expected).position(|(stored, expected)| stored != expected) {
                return Err(IoError::Miscompare { at: at as u32 });
            }
            stored.copy_from_slice(&new[..stored.len()]);
            self.put_block(target, &task.range, block, Allowance::User, desk).await
        })
        .await
    }

    pub(super) async fn or(
        &self,
        target: &Target,
        task: &mut Task,
        fua: bool,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        self.change(target, task.range.clone(), fua, async || {
            for block in blocks_of(&task.range) {
                let old = self.read_block(target, block, desk).await?.buffer;
                let (covered, page) =
                    (within(block, &task.range), present(&mut task.data).blocks_mut(&(block..block + 1)));
                page[..covered.start].fill(0);
                page[covered.end..].fill(0);
                page.iter_mut().zip(old.iter()).for_each(|(new, old)| *new |= old);
                desk.block = Some(old);
            }
            self.put(target, &task.range, &mut task.data, Allowance::User).await
        })
        .await
    }

    /// Does a partial block at the start of `range`, or else the whole blocks. The router comes back
    /// for the rest.
    pub(super) async fn unmap(
        &self,
        target: &Target,
        range: Range<u64>,
        fua: bool,
        desk: &mut Desk,
    ) -> Result<Answer, IoError> {
        let first = range.start / BLOCK_BYTES;
        let partial = within(first, &range).len() < BLOCK;
        let blocks = first..if partial { first + 1 } else { range.end / BLOCK_BYTES };
        let lock = self.locks.lock(target.inode, blocks.clone(), false).await;
        let mut rest_of_block = None;
        if partial {
            let mut block = self.read_block(target, first, desk).await?;
            block.buffer[within(first, &range)].fill(0);
            rest_of_block = block.buffer.iter().any(|&byte| byte != 0).then_some(block);
        }
        if let Some(block) = rest_of_block {
            self.put_block(target, &range, block, Allowance::Reserve, desk).await?;
        } else {
            // While the device may say that the part is filling, a rebuilt catalog would fill absent blocks.
            let may_fill = target.source.is_some() || !self.store.is_described(target.inode);
            let kind = if may_fill { Kind::Hole } else { Kind::Absent };
            self.store
                .clear(target.inode, blocks.clone(), kind, !self.store.shares_blocks(target.inode))
                .await
                .map_err(|fault| fault.at(range.start))?;
        }
        drop(lock);
        self.flush_if(fua, range.start).await?;
        Ok(Answer::Through(range.end.min(blocks.end * BLOCK_BYTES)))
    }

    /// Stores the desk's block, which holds the first block of `range`.
    async fn put_block(
        &self,
        target: &Target,
        range: &Range<u64>,
        block: Data,
        allowance: Allowance,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        let mut block = Some(block);
        let result = self.put(target, &(range.start..range.start + 1), &mut block, allowance).await;
        desk.block = block.map(|data| data.buffer);
        result
    }
}
