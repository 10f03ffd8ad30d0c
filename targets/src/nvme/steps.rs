//! Commands that take several requests, one after the other: Dataset Management, Copy, Verify, and the
//! flush of every namespace. All their ranges are checked before the first request.

use std::collections::VecDeque;

use spillway_engine::{BLOCK_BYTES, Buffer, IoError, Lun, LunKey, Operation, Request};
use spillway_nvme::wire::command::{CDW11_DEALLOCATE, CopyRange, DatasetRange};
use spillway_nvme::wire::{Command, Status};
use zerocopy::FromBytes;

use super::nvm::status_of;
use super::plan::{Work, byte_range, range_count};
use super::session::Session;
use super::task::{Data, State, Tag, Task, Tasks};
use crate::net::Io;

/// What one Copy may list, and move in all.
pub const COPY_RANGES_MAX: usize = 128;
pub const COPY_RANGE_MAX_BLOCKS: u16 = 32_768;
pub const COPY_MAX_BYTES: u64 = 128 << 20;
const CHUNK_BYTES: u64 = 256 << 10;
const COPY_FORMAT_MASK: u32 = 0xf << 8;

#[derive(Clone, Copy, Debug)]
enum Action {
    Flush,
    Unmap,
    Verify,
    /// `range` is the index in the command, which a failure reports.
    CopyRead {
        to: u64,
        range: u8,
    },
    CopyWrite {
        to: u64,
        range: u8,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    action: Action,
    lun: LunKey,
    offset: u64,
    length: u64,
}

impl Step {
    /// How much of the step its next request covers.
    fn chunk(&self) -> u64 {
        match self.action {
            Action::Flush | Action::Unmap => self.length,
            _ => self.length.min(CHUNK_BYTES),
        }
    }
}

fn listed<'a, T: FromBytes + zerocopy::Immutable>(command: &Command, data: &'a [u8]) -> &'a [T] {
    <[T]>::ref_from_prefix_with_elems(data, range_count(command)).map_or(&[], |(ranges, _)| ranges)
}

fn deallocations(command: &Command, data: &[u8], lun: &Lun) -> Result<VecDeque<Step>, Status> {
    let mut steps = VecDeque::new();
    for range in listed::<DatasetRange>(command, data).iter().filter(|range| range.nlb.get() > 0) {
        let (offset, length) = byte_range(lun, range.slba.get(), range.nlb.get().into())?;
        if command.cdw11.get() & CDW11_DEALLOCATE != 0 {
            steps.push_back(Step { action: Action::Unmap, lun: lun.key, offset, length });
        }
    }
    Ok(steps)
}

fn copies(command: &Command, data: &[u8], lun: &Lun) -> Result<VecDeque<Step>, Status> {
    if command.cdw12.get() & COPY_FORMAT_MASK != 0 {
        return Err(Status::INVALID_FIELD);
    }
    let ranges = listed::<CopyRange>(command, data);
    let blocks = |range: &CopyRange| u64::from(range.nlb.get()) + 1;
    let total: u64 = ranges.iter().map(blocks).sum();
    if ranges.len() > COPY_RANGES_MAX
        || ranges.iter().any(|range| blocks(range) > COPY_RANGE_MAX_BLOCKS.into())
        || total * u64::from(lun.sector_bytes) > COPY_MAX_BYTES
    {
        return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED);
    }
    let (mut to, _) = byte_range(lun, command.slba(), total)?;
    let mut steps = VecDeque::new();
    for (range, source) in (0..).zip(ranges) {
        let (offset, length) = byte_range(lun, source.slba.get(), blocks(source))?;
        steps.push_back(Step { action: Action::CopyRead { to, range }, lun: lun.key, offset, length });
        to += length;
    }
    Ok(steps)
}

fn fail(tasks: &mut Tasks, tag: Tag, status: Status) {
    match tasks[tag].steps.front().map(|step| step.action) {
        Some(Action::CopyRead { range, .. } | Action::CopyWrite { range, .. }) => {
            tasks.fail_with(tag, status, range.into());
        }
        _ => tasks.fail(tag, status),
    }
}

impl Session {
    fn steps(&self, task: &Task, data: &[u8]) -> Result<VecDeque<Step>, Status> {
        let lun = || self.namespaces.get(task.command.nsid.get()).ok_or(Status::INVALID_NAMESPACE);
        let step = |action, lun, offset, length| Step { action, lun, offset, length };
        match task.plan.work {
            Work::DatasetManagement => deallocations(&task.command, data, lun()?),
            Work::Copy => copies(&task.command, data, lun()?),
            Work::Verify => {
                Ok([step(Action::Verify, task.plan.lun, task.plan.offset, task.plan.length)].into())
            }
            _ => Ok(self.namespaces.iter().map(|each| step(Action::Flush, each.key, 0, 1)).collect()),
        }
    }

    /// A task that is none of the other three kinds flushes every namespace.
    #[cold]
    pub(super) fn start_steps(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) {
        let data = tasks[tag].buffer.take();
        match self.steps(&tasks[tag], data.as_deref().unwrap_or_default()) {
            Ok(steps) => tasks[tag].steps = steps,
            Err(status) => return tasks.fail(tag, status),
        }
        self.go_on(tasks, io, tag);
    }

    fn go_on(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) {
        if tasks[tag].steps.is_empty() {
            match tasks[tag].plan.work {
                Work::Copy => self.counters.count_copy(),
                Work::Control => self.complete_shutdown(),
                _ => {}
            }
            tasks.succeed(tag, 0, Data::None);
        } else if !self.take_step(tasks, io, tag) {
            tasks[tag].state = State::Waiting;
            tasks.waiting.push_back(tag);
        }
    }

    /// Submits the next request, or fails the task. False if it must wait for buffers.
    pub(super) fn take_step(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) -> bool {
        let task = &mut tasks[tag];
        let step = task.steps[0];
        let is_flush = matches!(step.action, Action::Flush);
        if let Some(status) = task.doom.or_else(|| self.authorize(task).err().filter(|_| !is_flush)) {
            fail(tasks, tag, status);
            return true;
        }
        let (mut offset, length) = (step.offset, step.chunk());
        let (operation, buffer) = match step.action {
            Action::Flush => (Operation::Flush, None),
            Action::Unmap => (Operation::Unmap { fua: self.is_write_through() }, None),
            Action::Verify | Action::CopyRead { .. } => {
                let Some(buffer) = io.buffer(offset, length as usize) else { return false };
                if let Action::CopyRead { to, .. } = step.action
                    && to % BLOCK_BYTES != offset % BLOCK_BYTES
                {
                    let Some(spare) = io.buffer(to, length as usize) else { return false };
                    task.spare = Some(spare);
                }
                (Operation::Read, Some(buffer))
            }
            Action::CopyWrite { to, .. } => {
                offset = to;
                (Operation::Write { fua: self.is_fua(&task.command) }, task.buffer.take())
            }
        };
        task.state = State::Running;
        io.submit(Request { lun: step.lun, operation, offset, length, buffer, tag: tag.into() });
        true
    }

    #[cold]
    pub(super) fn complete_step(
        &mut self,
        tasks: &mut Tasks,
        io: &mut Io<'_>,
        tag: Tag,
        result: Result<(), IoError>,
        buffer: Option<Buffer>,
    ) {
        let task = &mut tasks[tag];
        let step = &mut task.steps[0];
        let chunk = step.chunk();
        match (step.action, result) {
            // A LUN that was deleted meanwhile has nothing to flush.
            (Action::Flush, Err(IoError::NoLun)) | (Action::Flush | Action::Unmap, Ok(())) => {}
            (action, Err(error)) => {
                let is_write = !matches!(action, Action::Verify | Action::CopyRead { .. });
                return fail(tasks, tag, status_of(error, is_write));
            }
            (Action::Verify, Ok(())) => self.counters.count_bytes(chunk, 0),
            (Action::CopyRead { to, range }, Ok(())) => {
                step.action = Action::CopyWrite { to, range };
                if let (Some(spare), Some(read)) = (&mut task.spare, &buffer) {
                    spare.copy_from_slice(read);
                }
                task.buffer = task.spare.take().or(buffer);
                return self.go_on(tasks, io, tag);
            }
            (Action::CopyWrite { to, range }, Ok(())) => {
                step.action = Action::CopyRead { to: to + chunk, range };
                self.counters.count_bytes(chunk, chunk);
            }
        }
        drop(buffer);
        (step.offset, step.length) = (step.offset + chunk, step.length - chunk);
        if step.length == 0 {
            task.steps.pop_front();
        }
        self.go_on(tasks, io, tag);
    }
}
