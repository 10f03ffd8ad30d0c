//! A queue once it is connected: its place in a controller, and what it does between commands.

use std::sync::Arc;
use std::time::Instant;

use spillway_engine::{HostSetting, LunKey};
use spillway_nvme::wire::fabrics::{self, fctype};
use spillway_nvme::wire::{Command, Status};

use super::admin::Admin;
use super::auth::Authentication;
use super::controller::Controller;
use super::health::Counters;
use super::namespaces::Namespaces;
use super::task::{Data, State, Tag, Tasks};
use super::{Subsystem, abort};
use crate::net::{Close, Io, Peer};
use crate::reservation::{Action, Change, Member};
use crate::settings::Saving;

/// How an admin or fabrics command succeeds.
pub enum Answer {
    Value(u64),
    Bytes(Vec<u8>),
    /// Something else finishes the task.
    Later,
    /// The task is finished once every namespace is flushed.
    AfterFlush,
    /// The task is finished once this state of the write cache is saved, and a cache that is off is flushed.
    AfterSaving {
        write_through: bool,
    },
    /// The task is finished once the reservations of these LUNs have changed.
    AfterChange(Vec<LunKey>, Action),
}

pub struct Session {
    pub subsystem: Arc<Subsystem>,
    pub controller: Arc<Controller>,
    pub peer: Peer,
    pub namespaces: Namespaces,
    pub auth: Authentication,
    pub counters: Arc<Counters>,
    pub member: Member,
    /// The tasks that wait for changes of reservations.
    pub changes: Vec<(Tag, Vec<Change>)>,
    /// The tasks that wait for the state of the write cache to be saved, each with whether that is off.
    pub savings: Vec<(Tag, Saving, bool)>,
    /// Present on an admin queue.
    pub admin: Option<Box<Admin>>,
    /// Whether a command has arrived since the last wake.
    pub was_heard: bool,
}

impl Session {
    /// Whether a command can be taken now. If not, the queue is woken when it may be.
    #[inline]
    pub(super) fn may_take(&mut self, command: &Command, now: Instant) -> Result<bool, Close> {
        self.was_heard = true;
        if self.peer.handle.is_closed() {
            Err(Close::Done)
        } else if command.opcode == fabrics::OPCODE {
            Ok(command.fctype() != fctype::AUTHENTICATION_SEND || self.subsystem.authority.has_time(now))
        } else {
            Ok(self.admin.is_some() || !self.controller.host.is_draining(&self.peer.handle))
        }
    }

    #[cold]
    pub(super) fn start_control(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag) {
        let (command, data) = (tasks[tag].command, tasks[tag].buffer.take());
        let answer = match (command.opcode, command.fctype()) {
            (fabrics::OPCODE, fctype::CONNECT) => Err(Status::COMMAND_SEQUENCE_ERROR),
            (fabrics::OPCODE, fctype::AUTHENTICATION_SEND | fctype::AUTHENTICATION_RECEIVE) => {
                self.authenticate(&command, data.as_deref().unwrap_or_default(), io.now)
            }
            _ if !self.auth.has_passed() => Err(Status::AUTHENTICATION_REQUIRED),
            _ => match self.admin.as_deref_mut() {
                Some(admin) => admin.execute(&self.namespaces, tasks, tag),
                None => Err(Status::INVALID_OPCODE),
            },
        };
        match answer {
            Ok(Answer::Value(value)) => tasks.succeed(tag, value, Data::None),
            Ok(Answer::Bytes(bytes)) => tasks.answer(tag, bytes),
            Ok(Answer::Later) => {}
            Ok(Answer::AfterFlush) => self.start_steps(tasks, io, tag),
            Ok(Answer::AfterSaving { write_through }) => self.save_write_cache(tasks, io, tag, write_through),
            Ok(Answer::AfterChange(luns, action)) => self.change_reservations(tasks, io, tag, &luns, &action),
            Err(status) => tasks.fail(tag, status),
        }
        if let Some(admin) = &mut self.admin {
            admin.deliver(tasks);
        }
    }

    fn save_write_cache(&mut self, tasks: &mut Tasks, io: &mut Io<'_>, tag: Tag, write_through: bool) {
        match self
            .subsystem
            .saver
            .get()
            .filter(|_| write_through != self.namespaces.is_write_through || !self.savings.is_empty())
        {
            Some(saver) => {
                let setting = HostSetting::Nvme { host: self.controller.host.nqn.clone(), write_through };
                tasks[tag].state = State::Parked;
                self.savings.push((tag, saver.save(setting, self.peer.handle.clone()), write_through));
            }
            None if write_through => self.start_steps(tasks, io, tag),
            None => tasks.succeed(tag, 0, Data::None),
        }
    }

    fn finish_savings(&mut self, tasks: &mut Tasks, io: &mut Io<'_>) {
        while let Some(is_saved) = self.savings.first().and_then(|(_, saving, _)| saving.poll()) {
            match self.savings.remove(0) {
                (tag, ..) if !is_saved => tasks.fail(tag, Status::INTERNAL_ERROR),
                (tag, _, true) => self.start_steps(tasks, io, tag),
                (tag, _, false) => tasks.succeed(tag, 0, Data::None),
            }
        }
    }

    pub(super) fn complete_shutdown(&mut self) {
        if let Some(admin) = &mut self.admin {
            admin.complete_flush();
        }
    }

    pub(super) fn handle_wake(&mut self, tasks: &mut Tasks, io: &mut Io<'_>) -> Result<(), Close> {
        self.auth.check(io.now)?;
        if io.table().epoch() != self.namespaces.epoch {
            let new = Namespaces::new(io.table(), &self.controller.host.nqn, self.peer.remote.ip());
            let old = std::mem::replace(&mut self.namespaces, new);
            if let Some(admin) = &mut self.admin {
                admin.note_changes(&old, &self.namespaces);
            }
        }
        self.follow_reservations(tasks);
        self.finish_savings(tasks, io);
        let was_heard = std::mem::take(&mut self.was_heard);
        if was_heard {
            self.controller.note_traffic();
        }
        if let Some(admin) = &mut self.admin {
            admin.review_paths(&self.namespaces, io.now);
            admin.deliver(tasks);
            return admin.check_keep_alive(io.now);
        }
        if was_heard || tasks.len() > 0 {
            self.subsystem.health.note_busy(io.now);
        }
        abort::serve(&self.controller, tasks);
        Ok(())
    }

    /// The loss of an admin queue ends its controller. Whatever a lost queue still has in flight holds
    /// up the same host's other queues, so that a retry is not overtaken by the command that it repeats.
    pub(super) fn close(&mut self) {
        if self.admin.is_some() {
            self.controller.disable();
            self.subsystem.remove(&self.controller);
        } else {
            self.controller.detach(&self.peer.handle);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.subsystem.health.retire(&self.counters);
    }
}
