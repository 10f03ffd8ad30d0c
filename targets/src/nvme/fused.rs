//! Fused Compare and Write.
//!
//! The two are paired in order of submission, whenever their data arrives. Once both have theirs they
//! become one request, which the engine runs atomically.

use spillway_engine::{IoError, Operation};
use spillway_nvme::wire::Status;
use spillway_nvme::wire::command::flags::{FUSE_FIRST, FUSE_MASK, FUSE_SECOND};

use super::nvm::status_of;
use super::session::Session;
use super::task::{Data, State, Tag, Tasks};
use crate::net::Io;

#[derive(Default)]
pub struct Pairing {
    /// The previous command, if it was the first of a pair.
    first: Option<Tag>,
}

impl Pairing {
    /// Sees each command of an I/O queue as it arrives.
    #[inline]
    pub fn note(&mut self, tasks: &mut Tasks, tag: Tag) {
        let fuse = tasks[tag].command.flags & FUSE_MASK;
        if fuse == 0 && self.first.is_none() {
            return;
        }
        match (self.first.take(), fuse) {
            (Some(first), FUSE_SECOND) => {
                (tasks[first].partner, tasks[tag].partner) = (Some(tag), Some(first));
            }
            (None, FUSE_SECOND) => tasks[tag].doom = Some(Status::MISSING_FUSED_COMMAND),
            (Some(first), _) if tasks[first].state == State::Parked => {
                tasks.fail(first, Status::MISSING_FUSED_COMMAND);
            }
            (Some(first), _) => tasks[first].doom = Some(Status::MISSING_FUSED_COMMAND),
            (None, _) => {}
        }
        if fuse == FUSE_FIRST {
            self.first = Some(tag);
        }
    }

    /// Whether the task has a partner or may yet get one.
    #[inline]
    pub fn involves(&self, tasks: &Tasks, tag: Tag) -> bool {
        self.first == Some(tag) || tasks[tag].partner.is_some()
    }
}

impl Session {
    /// One of a pair has its data, or has failed.
    #[cold]
    pub(super) fn start_fused(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) {
        let task = &mut tasks[tag];
        task.state = State::Parked;
        if task.doom.is_some() {
            task.buffer = None;
        }
        let is_first = task.command.flags & FUSE_MASK == FUSE_FIRST;
        let Some(partner) = task.partner.filter(|&partner| tasks[partner].state == State::Parked) else {
            return;
        };
        let (first, second) = if is_first { (tag, partner) } else { (partner, tag) };
        let range = |tag: Tag| (tasks[tag].plan.lun, tasks[tag].plan.offset, tasks[tag].plan.length);
        let faults = match (tasks[first].doom, tasks[second].doom) {
            (None, None) if range(first) != range(second) => [Some(Status::INVALID_FIELD); 2],
            (None, None) => [first, second].map(|tag| self.authorize(&tasks[tag]).err()),
            (first, second) => [first, second],
        };
        if faults != [None, None] {
            tasks.fail(first, faults[0].unwrap_or(Status::FAILED_FUSED_COMMAND));
            return tasks.fail(second, faults[1].unwrap_or(Status::FAILED_FUSED_COMMAND));
        }
        let mut both = tasks[first].buffer.take().expect("the comparison has its data");
        let new = tasks[second].buffer.take().expect("the write has its data");
        both[new.len()..].copy_from_slice(&new);
        let fua = self.is_fua(&tasks[second].command);
        tasks[first].submit(io, first, Operation::CompareAndWrite { fua }, Some(both));
    }

    #[cold]
    pub(super) fn complete_fused(&mut self, tasks: &mut Tasks, first: Tag, result: Result<(), IoError>) {
        let second = tasks[first].partner.expect("a running pair is linked");
        match result {
            Ok(()) => {
                self.counters.count_read(tasks[first].plan.length);
                self.counters.count_write(tasks[first].plan.length);
                tasks.succeed(first, 0, Data::None);
                tasks.succeed(second, 0, Data::None);
            }
            Err(error @ (IoError::NoSpace | IoError::Device)) => {
                tasks.fail(first, Status::FAILED_FUSED_COMMAND);
                tasks.fail(second, status_of(error, true));
            }
            Err(error) => {
                tasks.fail(first, status_of(error, false));
                tasks.fail(second, Status::FAILED_FUSED_COMMAND);
            }
        }
    }
}
