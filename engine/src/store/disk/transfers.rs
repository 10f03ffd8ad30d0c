//! Building device commands from borrowed memory, and waiting for them.

use std::marker::PhantomData;
use std::ptr::NonNull;

use spillway_nvme::device::{SEGMENTS_MAX, Segment};

use super::{Disk, Group, Staged, Verb};
use crate::store::format::{BLOCK, BlockAddress};
use crate::store::{Fault, Place};
use crate::task::park;

const COMMAND_BYTES_MAX: u64 = (1 << 20) + 2 * BLOCK as u64;

/// Commands that one task waits for together. Neighbours on the device become one command.
pub struct Transfers<'a> {
    disk: &'a Disk,
    group: usize,
    leg: Option<usize>,
    changes: bool,
    memory: PhantomData<&'a mut [u8]>,
}

impl Disk {
    pub fn transfers(&self) -> Transfers<'_> {
        let group = Group { pending: 0, failed: false, task: self.scheduler.current() };
        Transfers {
            disk: self,
            group: self.state.borrow_mut().groups.insert(group),
            leg: None,
            changes: false,
            memory: PhantomData,
        }
    }
}

impl<'a> Transfers<'a> {
    /// The commands that have not ended.
    pub fn commands(&self) -> usize {
        self.disk.state.borrow().groups[self.group].pending
    }

    /// Keeps the commands to one leg of a mirror.
    pub fn on(mut self, leg: Option<usize>) -> Self {
        self.leg = leg;
        self
    }

    pub fn read(&mut self, address: BlockAddress, into: &'a mut [u8]) {
        let blocks = (into.len() / BLOCK) as u64;
        self.stage_blocks(Verb::Read, address, Some(NonNull::from(into).cast()), blocks);
    }

    pub fn write(&mut self, address: BlockAddress, from: &'a [u8]) {
        self.stage_blocks(
            Verb::Write,
            address,
            Some(NonNull::from(from).cast()),
            (from.len() / BLOCK) as u64,
        );
    }

    /// For what lies outside the volume's blocks: roots and labels.
    pub fn read_at(&mut self, place: Place, into: &'a mut [u8]) {
        let bytes = into.len() as u64;
        self.stage(Verb::Read, place, Some(NonNull::from(into).cast()), bytes);
    }

    pub fn write_at(&mut self, place: Place, from: &'a [u8]) {
        self.stage(Verb::Write, place, Some(NonNull::from(from).cast()), from.len() as u64);
    }

    pub fn discard(&mut self, address: BlockAddress, blocks: u64) {
        self.stage_blocks(Verb::Discard, address, None, blocks);
    }

    pub fn flush(&mut self) {
        let devices = self.disk.state.borrow().geometry.devices();
        devices.iter().for_each(|device| self.stage(Verb::Flush, Place { device, offset: 0 }, None, 0));
    }

    /// A change is done once it is on every whole leg, and no other leg is recorded as whole.
    pub async fn finish(self) -> Result<(), Fault> {
        let (disk, changes) = (self.disk, self.changes);
        self.end().await?;
        if changes && disk.mirror().is_some_and(|mirror| !mirror.is_recorded()) {
            Box::pin(disk.record_legs()).await?;
        }
        Ok(())
    }

    /// Waits for the commands alone.
    pub async fn end(self) -> Result<(), Fault> {
        park(|| {
            let group = &self.disk.state.borrow().groups[self.group];
            (group.pending == 0).then_some(if group.failed { Err(Fault::Device) } else { Ok(()) })
        })
        .await
    }

    fn stage_blocks(&mut self, verb: Verb, address: BlockAddress, memory: Option<NonNull<u8>>, blocks: u64) {
        let mut done = 0;
        while done < blocks {
            let Some((place, room)) = self.disk.state.borrow().geometry.place(address.plus(done)) else {
                break;
            };
            let count = room.min(blocks - done);
            // SAFETY: `done` is less than the number of blocks in the caller's slice.
            let start = memory.map(|start| unsafe { start.add(done as usize * BLOCK) });
            self.stage(verb, place, start, count * BLOCK as u64);
            done += count;
        }
        // Only damaged metadata names a block beyond the volume.
        self.disk.state.borrow_mut().groups[self.group].failed |= done < blocks;
    }

    fn stage(&mut self, verb: Verb, place: Place, memory: Option<NonNull<u8>>, bytes: u64) {
        self.changes |= matches!(verb, Verb::Write | Verb::Flush);
        let state = &mut *self.disk.state.borrow_mut();
        let segment = memory.map(|start| Segment { start, bytes: bytes as usize });
        if let Some(segment) = segment
            && let (Some(last), Some(tail)) = (state.staged.back_mut(), state.segments.back_mut())
            && (last.group, last.verb, last.place.device) == (self.group, verb, place.device)
            && last.place.offset + last.bytes == place.offset
            && last.bytes + bytes <= COMMAND_BYTES_MAX
        {
            if tail.start.addr().get() + tail.bytes == segment.start.addr().get() {
                tail.bytes += segment.bytes;
                last.bytes += bytes;
                return;
            }
            if verb == Verb::Write && last.segments < SEGMENTS_MAX {
                state.segments.push_back(segment);
                last.segments += 1;
                last.bytes += bytes;
                return;
            }
        }
        state.segments.extend(segment);
        state.staged.push_back(Staged {
            group: self.group,
            verb,
            leg: self.leg,
            place,
            bytes,
            segments: segment.iter().len(),
        });
        state.groups[self.group].pending += 1;
    }
}

impl Drop for Transfers<'_> {
    fn drop(&mut self) {
        let state = &mut *self.disk.state.borrow_mut();
        if state.groups.remove(self.group).pending == 0 {
            return;
        }
        // The volume is being torn down: every other command is given up too.
        state.queues.iter_mut().flatten().for_each(|queue| queue.drain());
        state.loads.fill(0);
        state.staged.clear();
        state.segments.clear();
        state.in_flight = 0;
        for (_, group) in &mut state.groups {
            group.failed |= std::mem::take(&mut group.pending) > 0;
        }
    }
}
