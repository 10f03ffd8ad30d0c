//! The NVM command set: from a task that has its data to a request, and from its completion to a reply.

use spillway_engine::{Buffer, Completion, IoError, Operation, Request};
use spillway_nvme::direct::RESULT_FORWARDED;
use spillway_nvme::wire::{Command, Status};

use super::plan::Work;
use super::session::Session;
use super::task::{Data, State, Tag, Task, Tasks};
use crate::net::Io;
use crate::placement;
use crate::reservation::Rights;

impl Task {
    /// Hands the planned range to the engine.
    #[inline]
    pub fn submit(&mut self, io: &mut Io<'_>, tag: Tag, operation: Operation, buffer: Option<Buffer>) {
        self.state = State::Running;
        let (lun, offset, length) = (self.plan.lun, self.plan.offset, self.plan.length.max(1));
        io.submit(Request { lun, operation, offset, length, buffer, tag: tag.into() });
    }
}

pub fn status_of(error: IoError, is_write: bool) -> Status {
    match error {
        IoError::NoSpace => Status::CAPACITY_EXCEEDED,
        IoError::Corrupt { .. } | IoError::Device if is_write => Status::WRITE_FAULT,
        IoError::Corrupt { .. } | IoError::Device => Status::UNRECOVERED_READ_ERROR,
        IoError::Unreachable => Status::ASYMMETRIC_ACCESS_INACCESSIBLE,
        IoError::Miscompare { .. } => Status::COMPARE_FAILURE,
        IoError::NoLun => Status::INVALID_NAMESPACE,
        IoError::OutOfRange => Status::LBA_OUT_OF_RANGE,
        IoError::Invalid => Status::INVALID_FIELD,
    }
}

impl Session {
    /// Whether the task may touch its LUN now, which can be long after it was planned.
    #[inline]
    pub(super) fn authorize(&mut self, task: &Task) -> Result<(), Status> {
        let lun = self.namespaces.get(task.command.nsid.get()).filter(|lun| lun.key == task.plan.lun);
        let lun = lun.ok_or(Status::INVALID_NAMESPACE)?;
        let needed = match task.plan.work {
            Work::Read | Work::Compare | Work::FusedCompare | Work::Verify => Rights::Read,
            Work::Reservation => Rights::NoData,
            Work::Flush => Rights::Full,
            _ if lun.read_only => return Err(Status::NAMESPACE_WRITE_PROTECTED),
            _ => Rights::Full,
        };
        if self.member.rights(lun.key) >= needed { Ok(()) } else { Err(Status::RESERVATION_CONFLICT) }
    }

    #[inline]
    pub(super) fn is_fua(&self, command: &Command) -> bool {
        command.is_fua() || self.is_write_through()
    }

    #[inline]
    pub(super) fn is_write_through(&self) -> bool {
        self.namespaces.is_write_through || self.controller.is_write_through()
    }

    /// The result of a read or write. It stays zero, as the standard has it, unless the host asked.
    #[inline]
    fn detour(&self, task: &Task) -> u64 {
        let is_told = self.controller.knows_locations()
            && placement::is_forwarded(self.namespaces.table(), task.plan.lun, task.plan.offset);
        if is_told { RESULT_FORWARDED } else { 0 }
    }

    #[inline]
    pub(super) fn start_nvm(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) {
        let task = &mut tasks[tag];
        if task.plan.work != Work::FlushAll
            && let Err(status) = self.authorize(task)
        {
            return tasks.fail(tag, status);
        }
        let (operation, buffer) = match task.plan.work {
            Work::Read => (Operation::Read, task.buffer.take()),
            Work::Write => (Operation::Write { fua: self.is_fua(&task.command) }, task.buffer.take()),
            Work::Compare => (Operation::Read, task.spare.take()),
            Work::WriteZeroes => (Operation::Unmap { fua: self.is_fua(&task.command) }, None),
            Work::Flush => (Operation::Flush, None),
            Work::Reservation => return self.start_reservation(tasks, io, tag),
            _ => return self.start_steps(tasks, io, tag),
        };
        task.submit(io, tag, operation, buffer);
    }

    #[inline]
    pub(super) fn complete(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, completion: Completion) {
        let Completion { tag, buffer, result } = completion;
        let (tag, result) = (tag as Tag, result.map(drop));
        if let Err(IoError::Corrupt { .. } | IoError::Device) = result {
            self.subsystem.health.count_media_error();
        }
        let task = &tasks[tag];
        if result == Err(IoError::Unreachable) {
            self.controller.outages.note(task.command.nsid.get(), io.now);
        }
        match (task.plan.work, result, buffer) {
            (Work::Read, Ok(()), Some(buffer)) => {
                self.counters.count_read(task.plan.length);
                tasks.succeed(tag, self.detour(task), Data::Buffer(buffer));
            }
            (Work::Write, Ok(()), _) => {
                self.counters.count_write(task.plan.length);
                tasks.succeed(tag, self.detour(task), Data::None);
            }
            (Work::Compare, Ok(()), stored) => {
                self.counters.count_read(task.plan.length);
                if stored.as_deref() == task.buffer.as_deref() {
                    tasks.succeed(tag, 0, Data::None);
                } else {
                    tasks.fail(tag, Status::COMPARE_FAILURE);
                }
            }
            (Work::WriteZeroes | Work::Flush, Ok(()), _) => tasks.succeed(tag, 0, Data::None),
            (Work::Read | Work::Compare, Err(error), _) => tasks.fail(tag, status_of(error, false)),
            (Work::Write | Work::WriteZeroes | Work::Flush, Err(error), _) => {
                tasks.fail(tag, status_of(error, true));
            }
            (Work::FusedCompare, result, _) => self.complete_fused(tasks, tag, result),
            (_, result, buffer) => self.complete_step(tasks, io, tag, result, buffer),
        }
    }
}
