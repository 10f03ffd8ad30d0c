//! A write that crosses from one stripe into the next is stored whole or not at all, unless a device fails it.
//!
//! The first stripe's volume locks its half, and stores and flushes a *reminder* that holds the whole
//! write. It sends the second half on, writes its own, and drops the reminder. A reminder that is found
//! at start-up is carried through before the volume serves any host.

use std::ops::Range;
use std::time::Duration;

use spillway_nvme::checksum::crc32c;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::holdings::Target;
use super::read::present;
use super::worker::Desk;
use super::{Volume, blocks_of};
use crate::job::{Answer, Data, Share, Task, Work};
use crate::store::{Allowance, BLOCK, Fault, InodeId, Kind};
use crate::stripe::Lane;
use crate::{BLOCK_BYTES, IoError, LunKey, TRANSFER_MAX_BYTES};

/// Each worker has this many blocks of the reminder inode: a header, then the data.
const SLOT_BLOCKS: u64 = 512;
const SLOTS_MAX: u64 = 1 << 16;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Reminder {
    lun: U64,
    start: U64,
    boundary: U64,
    end: U64,
    /// Of the data's blocks. It tells a reminder that power loss cut short, before either half began.
    checksum: U32,
}

impl Volume {
    fn half(&self, lun: LunKey, range: Range<u64>, last: bool) -> Task {
        let work = Work::Half { from: self.id, last };
        Task { work, share: Share { lun, lane: Lane(0) }, range, data: None }
    }

    pub(super) async fn write_across(
        &self,
        target: &Target,
        task: &mut Task,
        boundary: u64,
        desk: &mut Desk,
    ) -> Result<(), IoError> {
        self.pass_gate(target)?;
        let own = task.range.start..boundary;
        let inode = self.reminders.get().ok_or(IoError::Device)?;
        let slot = desk.number as u64 * SLOT_BLOCKS..(desk.number as u64 + 1) * SLOT_BLOCKS;
        let _lock = self.locks.lock(target.inode, blocks_of(&own), false).await;
        if target.source.is_some() {
            // An earlier try may still be under way there, and its second half would undo later writes.
            let survey = Task { work: Work::Survey, share: target.share, range: own.clone(), data: None };
            self.call(target.source, survey, &mut None).await?;
        }
        self.complete_edges(target, &own, present(&mut task.data), desk).await?;

        let result = async {
            let failed = |fault: Fault| fault.at(own.start);
            // Our half must not find the volume full once the other is stored.
            let growth = self.store.growth_of(target.inode, blocks_of(&own)).await.map_err(failed)?;
            if !self.store.has_room(growth).await.map_err(failed)? {
                self.mark_low(target);
                return Err(IoError::NoSpace);
            }
            self.remind(inode, slot.start, task, boundary, desk).await.map_err(failed)?;
            let rest = self.half(target.share.lun, boundary..task.range.end, false);
            if self.call(None, rest, &mut task.data).await? == (Answer::Stored { low: true }) {
                self.mark_low(target);
            }
            self.put(target, &own, &mut task.data, Allowance::Committed).await
        }
        .await;

        // While the reminder may be on the device, the write is not over: carried through after a crash,
        // it would undo whatever the host wrote next.
        while self.drop_reminder(inode, slot.clone()).await.is_err() {
            if self.notice_fence() {
                return Err(IoError::Unreachable);
            }
            self.scheduler.sleep(RETRY_INTERVAL).await;
        }
        result
    }

    async fn remind(
        &self,
        inode: InodeId,
        slot: u64,
        task: &mut Task,
        boundary: u64,
        desk: &mut Desk,
    ) -> Result<(), Fault> {
        let blocks = blocks_of(&task.range);
        let reminder = Reminder {
            lun: task.share.lun.0.into(),
            start: task.range.start.into(),
            boundary: boundary.into(),
            end: task.range.end.into(),
            checksum: crc32c(present(&mut task.data).blocks_mut(&blocks)).into(),
        };
        let Data { buffer, offset } = task.data.take().ok_or(Fault::Device)?;
        let places = slot + 1..slot + 1 + (blocks.end - blocks.start);
        let (buffer, result) = self.store.write(inode, places, (buffer, 0), Allowance::Reserve).await;
        task.data = Some(Data { buffer, offset });
        result?;

        let mut header = self.take_block(desk);
        header.fill(0);
        header[..size_of::<Reminder>()].copy_from_slice(reminder.as_bytes());
        let (header, result) = self.store.write(inode, slot..slot + 1, (header, 0), Allowance::Reserve).await;
        desk.block = Some(header);
        result?;
        self.store.flush().await
    }

    /// Our own half is flushed first, so that power loss cannot keep the drop and lose the half.
    async fn drop_reminder(&self, inode: InodeId, slots: Range<u64>) -> Result<(), Fault> {
        self.store.flush().await?;
        self.store.clear(inode, slots, Kind::Absent, true).await?;
        self.store.flush().await
    }

    pub(super) async fn write_half(
        &self,
        target: &Target,
        task: &mut Task,
        last: bool,
        desk: &mut Desk,
    ) -> Result<Answer, IoError> {
        let (offset, failed) = (task.range.start, |fault: Fault| fault.at(task.range.start));
        let lock = self.locks.lock(target.inode, blocks_of(&task.range), true).await;
        self.complete_edges(target, &task.range, present(&mut task.data), desk).await?;
        let growth = self.store.growth_of(target.inode, blocks_of(&task.range)).await.map_err(failed)?;
        let low = !self.store.has_room(growth).await.map_err(failed)?;
        if low {
            self.mark_low(target);
        }
        let allowance = if last { Allowance::Committed } else { Allowance::Reserve };
        self.put(target, &task.range, &mut task.data, allowance).await.inspect_err(|&error| {
            if error == IoError::NoSpace {
                self.note_refused_half(target);
            }
        })?;
        drop(lock);
        self.flush_if(true, offset).await?;
        Ok(Answer::Stored { low })
    }

    /// Finishes the cross-stripe writes that a crash interrupted. The other volumes must be serving.
    pub(super) async fn carry_reminders(&self, restarted: bool) -> Result<(), IoError> {
        let Some(inode) = self.reminders.get() else { return Ok(()) };
        let (mut index, end, mut found) = (0, SLOTS_MAX * SLOT_BLOCKS, false);
        while index < end {
            let (kind, alike) = self.store.extent(inode, index..end).await.map_err(|fault| fault.at(0))?;
            if kind != Kind::Absent && index.is_multiple_of(SLOT_BLOCKS) {
                self.carry(inode, index, restarted).await?;
            }
            found |= kind != Kind::Absent;
            index = alike;
        }
        if found { self.drop_reminder(inode, 0..end).await.map_err(|fault| fault.at(0)) } else { Ok(()) }
    }

    async fn carry(&self, inode: InodeId, slot: u64, restarted: bool) -> Result<(), IoError> {
        let target = Target::private(inode);
        let mut desk = Desk { number: 0, pointers: Vec::new(), block: None };
        let header = self.read_block(&target, slot, &mut desk).await?.buffer;
        let (reminder, _) = Reminder::read_from_prefix(&header).map_err(|_| IoError::Invalid)?;
        let (start, boundary, end) = (reminder.start.get(), reminder.boundary.get(), reminder.end.get());
        if start >= boundary || boundary >= end || end - start > TRANSFER_MAX_BYTES {
            return Err(IoError::Invalid);
        }
        let blocks = blocks_of(&(start..end));
        let stored = (slot + 1) * BLOCK_BYTES..(slot + 1 + blocks.end - blocks.start) * BLOCK_BYTES;
        let mut data =
            Some(Data { buffer: self.store.scratch(blocks.clone().count() * BLOCK), offset: stored.start });
        self.read(&target, stored, &mut data, &mut desk).await?;
        if crc32c(&present(&mut data).buffer) != reminder.checksum.get() {
            return Ok(());
        }
        present(&mut data).offset = blocks.start * BLOCK_BYTES;
        let lun = LunKey(reminder.lun.get());
        let is_stored = if restarted {
            self.call(None, self.half(lun, boundary..end, false), &mut data).await.map(|_| true)
        } else {
            // Hosts may have written there since, and so the other half is only ever looked at.
            self.is_stored(lun, boundary..end, present(&mut data)).await
        };
        match is_stored {
            // A half that was stored before needs no room. So this one was not, and neither was ours.
            Ok(false) | Err(IoError::NoSpace | IoError::NoLun) => Ok(()),
            Err(error) => Err(error),
            Ok(true) => self.call(None, self.half(lun, start..boundary, true), &mut data).await.map(drop),
        }
    }

    /// `range` starts on a block.
    async fn is_stored(&self, lun: LunKey, range: Range<u64>, written: &mut Data) -> Result<bool, IoError> {
        let (bytes, blocks) = ((range.end - range.start) as usize, blocks_of(&range));
        let mut found = Some(Data { buffer: self.store.scratch(bytes), offset: range.start });
        match self.call(None, Task { work: Work::Recall, ..self.half(lun, range, false) }, &mut found).await {
            Err(IoError::Corrupt { .. }) => Ok(false),
            recalled => {
                recalled.map(|_| present(&mut found).buffer[..] == written.blocks_mut(&blocks)[..bytes])
            }
        }
    }
}
