//! The life of a command on one queue: accepted, given a buffer, given its data, started, completed.
//!
//! Only a command whose data is in its capsule holds up the stream for want of a buffer. Others wait
//! aside, because the data that frees buffers may be behind them.

use std::sync::Arc;

use spillway_engine::{Buffer, Completion};
use spillway_nvme::wire::fabrics::{self, fctype};
use spillway_nvme::wire::{Command, Status};

use super::plan::{self, Plan, Work};
use super::session::Session;
use super::task::{Output, State, Tag, Tasks};
use super::{QUEUE_ENTRIES_MAX, Subsystem, connect, fused};
use crate::net::{Close, Io, Peer};

/// What the transport must do with the capsule that it offered.
pub enum Intake {
    /// Go on to the next.
    Taken,
    /// Offer it again later.
    Blocked,
    /// Put its data at the start of the buffer, and call [`Queue::end_data`].
    Data { tag: Tag, buffer: Buffer },
}

/// Why data from the host fits no command.
#[derive(Clone, Copy, Debug)]
pub enum DataError {
    UnknownTag,
    WrongCommand,
    OutOfOrder,
    OutOfRange,
}

pub struct Queue {
    subsystem: Arc<Subsystem>,
    peer: Peer,
    tasks: Tasks,
    session: Option<Session>,
    /// A connection gets one Connect. After a refusal the host hangs up, once it has read why.
    was_refused: bool,
    pairing: fused::Pairing,
}

impl Queue {
    pub fn new(subsystem: Arc<Subsystem>, peer: Peer) -> Self {
        Self {
            subsystem,
            peer,
            tasks: Tasks::new(),
            session: None,
            was_refused: false,
            pairing: fused::Pairing::default(),
        }
    }

    pub fn is_logged_in(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.auth.has_passed())
    }

    /// Whether the queue takes commands of the NVM command set.
    #[inline]
    pub fn is_io(&self) -> bool {
        self.tasks.qid != 0
    }

    /// Whether the host wants the queue's head, and so a response capsule for every command.
    #[inline]
    pub fn has_flow_control(&self) -> bool {
        self.tasks.entries.is_some()
    }

    #[inline]
    pub fn next_output(&mut self) -> Option<Output> {
        self.tasks.outputs.pop_front()
    }

    #[inline]
    fn plan(&self, command: &Command, inline_bytes: usize) -> Result<Plan, Status> {
        let is_fabrics = command.opcode == fabrics::OPCODE;
        match &self.session {
            None if is_fabrics && command.fctype() == fctype::CONNECT => plan::control(command, inline_bytes),
            None => Err(Status::COMMAND_SEQUENCE_ERROR),
            Some(_) if is_fabrics => plan::control(command, inline_bytes),
            Some(session) if !session.auth.has_passed() => Err(Status::AUTHENTICATION_REQUIRED),
            Some(session) if self.is_io() => plan::nvm(command, inline_bytes, &session.namespaces),
            Some(_) => plan::control(command, inline_bytes),
        }
    }

    /// Takes a command whose capsule carries `inline_bytes` of data.
    #[inline]
    pub fn accept(
        &mut self,
        io: &mut Io<'_>,
        command: &Command,
        inline_bytes: usize,
    ) -> Result<Intake, Close> {
        if self.was_refused {
            return Err(Close::Done);
        }
        if self.tasks.len() >= usize::from(QUEUE_ENTRIES_MAX) {
            return Err(Close::fault(format!("more than {QUEUE_ENTRIES_MAX} commands at once on a queue")));
        }
        if let Some(session) = &mut self.session
            && !session.may_take(command, io.now)?
        {
            return Ok(Intake::Blocked);
        }
        let planned = self.plan(command, inline_bytes);
        let plan = planned.unwrap_or(Plan::control(inline_bytes as u32));
        let (mut buffer, mut spare) = (None, None);
        if inline_bytes > 0 {
            let Some(buffers) = with_spare(&plan, |bytes| io.buffer(plan.offset, bytes)) else {
                return Ok(Intake::Blocked);
            };
            (buffer, spare) = (Some(buffers.0), buffers.1);
        }
        let tag = self.tasks.insert(command, plan);
        self.tasks[tag].doom = planned.err();
        if self.is_io() {
            self.pairing.note(&mut self.tasks, tag);
        }
        if let Some(buffer) = buffer {
            let task = &mut self.tasks[tag];
            (task.state, task.spare) = (State::Receiving { received: 0 }, spare);
            return Ok(Intake::Data { tag, buffer });
        }
        if plan.buffer_bytes() == 0 {
            self.start(io, tag);
        } else if !self.tasks.waiting.is_empty() || !self.provide(io, tag) {
            self.tasks.waiting.push_back(tag);
        }
        Ok(Intake::Taken)
    }

    /// Gives a waiting task its buffers and moves it on. False if there are none to be had.
    #[inline]
    fn provide(&mut self, io: &mut Io<'_>, tag: Tag) -> bool {
        let task = &mut self.tasks[tag];
        let plan = task.plan;
        if let (Some(session), false) = (&mut self.session, task.steps.is_empty()) {
            return session.take_step(&mut self.tasks, io, tag);
        } else if task.doom.is_some() {
            self.start(io, tag);
        } else if plan.inbound_bytes == 0 {
            let Some(buffer) = io.buffer(plan.offset, plan.buffer_bytes()) else { return false };
            task.buffer = Some(buffer);
            self.start(io, tag);
        } else {
            let Some(((buffer, claim), spare)) = with_spare(&plan, |bytes| io.solicit(plan.offset, bytes))
            else {
                return false;
            };
            let (spare, spare_claim) = spare.unzip();
            (task.buffer, task.spare, task.claims) = (Some(buffer), spare, [Some(claim), spare_claim]);
            task.state = State::Receiving { received: 0 };
            let (cid, length) = (task.command.cid.get(), plan.inbound_bytes);
            self.tasks.outputs.push_back(Output::Solicit { tag, cid, length });
        }
        true
    }

    /// Moves on the tasks that were refused a buffer, oldest first.
    #[inline]
    pub fn retry(&mut self, io: &mut Io<'_>) {
        while let Some(tag) = self.tasks.waiting.pop_front() {
            if !self.provide(io, tag) {
                return self.tasks.waiting.push_front(tag);
            }
        }
    }

    /// Lends out the buffer of a task that has solicited `length` bytes at `offset`.
    pub fn begin_data(&mut self, tag: Tag, cid: u16, offset: u32, length: u32) -> Result<Buffer, DataError> {
        let task = self.tasks.get_mut(tag).ok_or(DataError::UnknownTag)?;
        let State::Receiving { received } = task.state else { return Err(DataError::UnknownTag) };
        if task.command.cid.get() != cid {
            Err(DataError::WrongCommand)
        } else if u64::from(offset) + u64::from(length) > u64::from(task.plan.inbound_bytes) {
            Err(DataError::OutOfRange)
        } else if offset != received {
            Err(DataError::OutOfOrder)
        } else {
            task.buffer.take().ok_or(DataError::UnknownTag)
        }
    }

    /// Takes back a buffer into which `length` more bytes have come.
    #[inline]
    pub fn end_data(&mut self, io: &mut Io<'_>, tag: Tag, buffer: Buffer, length: u32, is_intact: bool) {
        let task = &mut self.tasks[tag];
        let State::Receiving { received } = &mut task.state else { unreachable!("its buffer was lent") };
        *received += length;
        task.buffer = Some(buffer);
        if !is_intact {
            task.doom = Some(Status::TRANSIENT_TRANSPORT_ERROR);
        }
        if *received == task.plan.inbound_bytes {
            task.claims = [None, None];
            self.start(io, tag);
        }
    }

    /// Runs a task that has all its data.
    #[inline]
    fn start(&mut self, io: &mut Io<'_>, tag: Tag) {
        let tasks = &mut self.tasks;
        match (&mut self.session, tasks[tag].doom) {
            (Some(session), _) if self.pairing.involves(tasks, tag) => session.start_fused(tasks, io, tag),
            (_, Some(status)) => tasks.fail(tag, status),
            (Some(session), None) if tasks[tag].plan.work == Work::Control => {
                session.start_control(tasks, io, tag);
            }
            (Some(session), None) => session.start_nvm(tasks, io, tag),
            (None, None) => {
                self.session = connect::connect(&self.subsystem, &self.peer, tasks, io, tag);
                self.was_refused = self.session.is_none();
            }
        }
    }

    #[inline]
    pub fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) {
        let session = self.session.as_mut().expect("only a session submits requests");
        session.complete(&mut self.tasks, io, completion);
    }

    pub fn handle_wake(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        self.session.as_mut().map_or(Ok(()), |session| session.handle_wake(&mut self.tasks, io))
    }

    /// The connection has ended, though requests may still be in flight.
    pub fn handle_close(&mut self) {
        if let Some(session) = &mut self.session {
            session.close();
        }
    }
}

/// A task's buffer, and a second one for Compare, so that no task waits for one while it holds the other.
#[inline]
fn with_spare<T>(plan: &Plan, mut take: impl FnMut(usize) -> Option<T>) -> Option<(T, Option<T>)> {
    let buffer = take(plan.buffer_bytes())?;
    Some((buffer, if plan.work == Work::Compare { Some(take(plan.buffer_bytes())?) } else { None }))
}
