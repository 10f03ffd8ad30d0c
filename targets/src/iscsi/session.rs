//! The full feature phase: takes PDUs from the stream, hands each to its owner, and notices a dead peer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use spillway_engine::Completion;
use zerocopy::transmute;

use super::Shared;
use super::discovery::{Exchange, Parties};
use super::management::Management;
use super::pdu::{Frame, NO_TAG, Request, Response, SEGMENT_MAX_BYTES, opcode, reason};
use super::sender::Sender;
use super::spill::Budget;
use super::tasks::Tasks;
use crate::net::{Close, Io, Peer};
use crate::scsi::Nexus;

/// An initiator that has been silent for this long is pinged.
pub const PING_AFTER: Duration = Duration::from_secs(15);
/// After this long its connection is closed.
pub const SILENCE_MAX: Duration = Duration::from_secs(45);

pub struct Identity {
    /// In lower case.
    pub name: String,
    pub isid: [u8; 6],
    pub cid: u16,
    pub is_discovery: bool,
}

pub struct Session {
    shared: Arc<Shared>,
    peer: Peer,
    identity: Identity,
    sender: Sender,
    /// A discovery session has none.
    tasks: Option<Tasks>,
    management: Management,
    exchange: Exchange,
    last_heard: Instant,
    is_pinged: bool,
}

impl Session {
    pub fn new(shared: Arc<Shared>, peer: Peer, identity: Identity, sender: Sender, io: &Io<'_>) -> Self {
        let tasks = (!identity.is_discovery).then(|| {
            tracing::debug!("iSCSI initiator {:?} logged in from {}", identity.name, peer.remote);
            peer.handle.introduce(&identity.name);
            let (server, name, handle) = (shared.server.clone(), identity.name.clone(), peer.handle.clone());
            let nexus = Nexus::new(server, name, identity.isid, peer.remote.ip(), handle, io.table());
            Tasks::new(nexus, Budget::new(shared.spill.clone()))
        });
        let management = Management::new(peer.handle.clone());
        let exchange = Exchange::default();
        Self {
            shared,
            peer,
            identity,
            sender,
            tasks,
            management,
            exchange,
            last_heard: io.now,
            is_pinged: false,
        }
    }

    pub fn handle_input(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        if let Some(tasks) = &mut self.tasks {
            tasks.refresh(io, &mut self.sender)?;
            tasks.resume_waiting(io, &mut self.sender);
        }
        while !self.management.is_ending() && self.take_next(io)? {
            (self.last_heard, self.is_pinged) = (io.now, false);
        }
        if let Some(tasks) = &mut self.tasks {
            tasks.resume_unblocked(io, &mut self.sender);
        }
        self.management.send_replies(io, &mut self.sender)
    }

    /// False if nothing more can be taken for now.
    #[inline]
    fn take_next(&mut self, io: &mut Io<'_>) -> Result<bool, Close> {
        if let Some(tasks) = self.tasks.as_mut().filter(|tasks| tasks.is_mid_segment()) {
            return tasks.continue_segment(io, &mut self.sender);
        }
        let digests = self.sender.parameters.digests;
        let Some(frame) = Frame::peek(io.inbox.bytes(), digests, SEGMENT_MAX_BYTES)? else {
            return Ok(false);
        };
        if !io.has_room() {
            return Ok(false);
        }
        let prefix = frame.header.prefix;
        let is_numbered = !prefix.is_immediate()
            && matches!(
                prefix.opcode(),
                opcode::NOP_OUT
                    | opcode::SCSI_COMMAND
                    | opcode::TASK_MANAGEMENT
                    | opcode::TEXT
                    | opcode::LOGOUT
            );
        if is_numbered && !self.sender.window.is_next(frame.header.cmd_sn.get())? {
            io.inbox.consume(frame.total_bytes);
            return Ok(true);
        }
        match (prefix.opcode(), &mut self.tasks) {
            (opcode::SCSI_COMMAND, Some(tasks)) => tasks.handle_command(io, &mut self.sender, &frame),
            (opcode::DATA_OUT, Some(tasks)) => {
                tasks.handle_data_out(io, &mut self.sender, &frame).map(|()| true)
            }
            _ => self.take_whole(io, &frame, is_numbered),
        }
    }

    fn take_whole(&mut self, io: &mut Io<'_>, frame: &Frame, is_numbered: bool) -> Result<bool, Close> {
        let Some(data) = frame.data(io.inbox.bytes(), self.sender.parameters.digests)? else {
            return Ok(false);
        };
        let (header, data) = (&frame.header, data.to_vec());
        io.inbox.consume(frame.total_bytes);
        if is_numbered {
            self.sender.window.advance();
        }
        let sender = &mut self.sender;
        match (header.prefix.opcode(), &mut self.tasks) {
            (opcode::NOP_OUT, _) => self.answer_ping(io, header, &data),
            (opcode::TEXT, _) => {
                let parties = Parties { shared: &self.shared, peer: &self.peer, identity: &self.identity };
                self.exchange.handle(io, sender, &parties, header, &data);
            }
            (opcode::LOGOUT, tasks) => {
                self.management.log_out(io, sender, tasks.as_mut(), &transmute!(*header), self.identity.cid);
            }
            (opcode::TASK_MANAGEMENT, Some(tasks)) => {
                self.management.handle_function(io, sender, tasks, header)
            }
            (opcode::LOGIN, _) => return Err(Close::fault("a login came after the login phase")),
            (opcode::SCSI_COMMAND | opcode::DATA_OUT | opcode::TASK_MANAGEMENT, _) => {
                sender.reject(io.outbox, reason::PROTOCOL_ERROR, header);
            }
            _ => sender.reject(io.outbox, reason::COMMAND_NOT_SUPPORTED, header),
        }
        Ok(true)
    }

    /// Without a task tag it is itself an answer, or wants none.
    fn answer_ping(&mut self, io: &mut Io<'_>, header: &Request, data: &[u8]) {
        if header.prefix.initiator_task_tag != NO_TAG {
            let mut response = Response::new(opcode::NOP_IN, header.prefix.initiator_task_tag);
            (response.prefix.lun, response.target_transfer_tag) = (header.prefix.lun, NO_TAG.into());
            let length = data.len().min(self.sender.parameters.send_segment_bytes as usize);
            self.sender.respond(io.outbox, response, &data[..length]);
        }
    }

    #[inline]
    pub fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) {
        if let Some(tasks) = &mut self.tasks {
            tasks.handle_completion(io, &mut self.sender, completion);
        }
    }

    pub fn handle_wake(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        // Input that we have left unread is not silence, and an unfinished PDU has a timeout of its own.
        if !io.inbox.bytes().is_empty() {
            self.last_heard = io.now;
        }
        let silence = io.now.saturating_duration_since(self.last_heard);
        if silence >= SILENCE_MAX {
            return Err(Close::fault(format!("{:?} was silent for {SILENCE_MAX:?}", self.identity.name)));
        }
        let Some(tasks) = &self.tasks else { return Ok(()) };
        if silence >= PING_AFTER && !std::mem::replace(&mut self.is_pinged, true) {
            // Any transfer tag but the reserved one asks for an answer.
            self.sender.ask(io.outbox, Response::new(opcode::NOP_IN, NO_TAG.into()));
        }
        tasks.check_bursts(io.now)
    }
}
