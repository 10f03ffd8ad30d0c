//! The admin queue: properties, the keep-alive timer, and the dispatch of admin commands.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spillway_nvme::wire::command::{admin, feature};
use spillway_nvme::wire::fabrics::{self, Property, fctype};
use spillway_nvme::wire::register::{CAP, CC, CSTS, VERSION_1_4, VS};
use spillway_nvme::wire::register::{CAP_CONTIGUOUS_QUEUES, CAP_NVM_COMMAND_SET, CAP_TIMEOUT_SHIFT};
use spillway_nvme::wire::register::{CC_ENABLE, CC_SELECTIONS_MASK, CC_SHUTDOWN_MASK};
use spillway_nvme::wire::register::{
    CSTS_FATAL, CSTS_READY, CSTS_SHUTDOWN_COMPLETE, CSTS_SHUTDOWN_OCCURRING,
};
use spillway_nvme::wire::{Command, Status};

use super::abort::{Aborts, NOT_ABORTED};
use super::controller::{Controller, Kind};
use super::events::Events;
use super::features::Features;
use super::namespaces::Namespaces;
use super::session::Answer;
use super::task::{State, Tag, Tasks};
use super::{QUEUE_ENTRIES_MAX, Subsystem};
use crate::net::{Close, Peer};
use crate::reservation::Notice;

/// A host's keep-alive timeout is rounded up to a multiple of this.
pub const KEEP_ALIVE_GRANULE_MS: u32 = 1000;
/// How long a discovery controller without a keep-alive timeout may stay silent.
const DISCOVERY_IDLE: Duration = Duration::from_secs(120);
/// In units of 500 ms.
const READY_TIMEOUT: u64 = 15;
const CAPABILITIES: u64 = (QUEUE_ENTRIES_MAX as u64 - 1)
    | CAP_CONTIGUOUS_QUEUES
    | READY_TIMEOUT << CAP_TIMEOUT_SHIFT
    | CAP_NVM_COMMAND_SET;

pub struct Admin {
    pub subsystem: Arc<Subsystem>,
    pub controller: Arc<Controller>,
    pub peer: Peer,
    pub features: Features,
    pub events: Events,
    /// Zero turns the timer off.
    pub keep_alive: Duration,
    /// What discovery listed when it was last looked at.
    pub known_portals: Option<Vec<(u16, SocketAddr)>>,
    heard: Instant,
    configuration: u32,
    status: u32,
    aborts: Aborts,
}

pub fn round_keep_alive(time: Duration) -> Duration {
    let milliseconds = (time.as_millis() as u32).checked_next_multiple_of(KEEP_ALIVE_GRANULE_MS);
    milliseconds.map_or(time, |milliseconds| Duration::from_millis(milliseconds.into()))
}

impl Admin {
    pub fn new(
        subsystem: Arc<Subsystem>,
        controller: Arc<Controller>,
        peer: Peer,
        keep_alive: Duration,
        now: Instant,
    ) -> Self {
        Self {
            subsystem,
            controller,
            peer,
            features: Features::default(),
            events: Events::default(),
            keep_alive: round_keep_alive(keep_alive),
            known_portals: None,
            heard: now,
            configuration: 0,
            status: 0,
            aborts: Aborts::default(),
        }
    }

    pub fn is_discovery(&self) -> bool {
        self.controller.kind == Kind::Discovery
    }

    pub fn execute(
        &mut self,
        namespaces: &Namespaces,
        tasks: &mut Tasks,
        tag: Tag,
    ) -> Result<Answer, Status> {
        let command = tasks[tag].command;
        tasks[tag].state = State::Parked;
        match command.opcode {
            fabrics::OPCODE => self.property(&command, tasks),
            _ if self.status & CSTS_READY == 0 => Err(Status::COMMAND_SEQUENCE_ERROR),
            admin::KEEP_ALIVE => Ok(Answer::Value(0)),
            admin::IDENTIFY => self.identify(&command, namespaces).map(Answer::Bytes),
            admin::GET_LOG_PAGE => self.get_log_page(&command, namespaces).map(Answer::Bytes),
            admin::GET_FEATURES => self.get_features(&command, namespaces),
            admin::SET_FEATURES => self.set_features(&command, namespaces),
            admin::ASYNC_EVENT_REQUEST => self.events.park(tag).map(|()| Answer::Later),
            admin::ABORT if !self.is_discovery() => self.abort(&command, tasks, tag),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn property(&mut self, command: &Command, tasks: &mut Tasks) -> Result<Answer, Status> {
        let property: Property = zerocopy::transmute!(*command);
        match (property.fctype, property.ofst.get(), property.attrib & 0b111) {
            (fctype::PROPERTY_GET, CAP, 1) => Ok(Answer::Value(CAPABILITIES)),
            (fctype::PROPERTY_GET, VS, 0) => Ok(Answer::Value(VERSION_1_4.into())),
            (fctype::PROPERTY_GET, CC, 0) => Ok(Answer::Value(self.configuration.into())),
            (fctype::PROPERTY_GET, CSTS, 0) => Ok(Answer::Value(self.status.into())),
            (fctype::PROPERTY_SET, CC, 0) => Ok(self.configure(property.value.get() as u32, tasks)),
            (fctype::PROPERTY_GET | fctype::PROPERTY_SET, ..) => Err(Status::INVALID_FIELD),
            _ => Err(Status::INVALID_OPCODE),
        }
    }

    fn configure(&mut self, new: u32, tasks: &mut Tasks) -> Answer {
        let old = std::mem::replace(&mut self.configuration, new);
        let shuts_down = old & CC_SHUTDOWN_MASK == 0 && new & CC_SHUTDOWN_MASK != 0;
        match (old & CC_ENABLE != 0, new & CC_ENABLE != 0) {
            (false, true) if new & CC_SELECTIONS_MASK != 0 => self.status = CSTS_FATAL,
            (false, true) => {
                self.status = CSTS_READY;
                self.controller.enable();
            }
            (true, false) => {
                self.status = 0;
                self.controller.disable();
                self.features = Features::default();
                self.events.reset(tasks);
            }
            _ => {}
        }
        if !shuts_down {
            return Answer::Value(0);
        }
        self.controller.disable();
        self.status = self.status & !CSTS_SHUTDOWN_COMPLETE | CSTS_SHUTDOWN_OCCURRING;
        if self.is_discovery() {
            self.complete_flush();
            return Answer::Value(0);
        }
        Answer::AfterFlush
    }

    pub fn complete_flush(&mut self) {
        if self.status & CSTS_SHUTDOWN_OCCURRING != 0 {
            self.status ^= CSTS_SHUTDOWN_OCCURRING | CSTS_SHUTDOWN_COMPLETE;
        }
    }

    fn abort(&mut self, command: &Command, tasks: &mut Tasks, tag: Tag) -> Result<Answer, Status> {
        let (qid, cid) = (command.cdw10.get() as u16, (command.cdw10.get() >> 16) as u16);
        if qid != 0 {
            self.controller.petition(qid, self.aborts.petition(tag, cid, &self.peer.handle)?);
            return Ok(Answer::Later);
        }
        match tasks.find(cid).filter(|&victim| self.events.withdraw(victim)) {
            Some(victim) => tasks.fail(victim, Status::ABORT_REQUESTED),
            None => return Ok(Answer::Value(NOT_ABORTED)),
        }
        Ok(Answer::Value(0))
    }

    pub fn note_changes(&mut self, old: &Namespaces, new: &Namespaces) {
        if !self.is_discovery() {
            self.events.note_namespaces(old, new);
        } else if old.is_welcome != new.is_welcome {
            self.events.note_discovery();
        }
    }

    /// Notices what can change without a new table.
    pub fn review_paths(&mut self, namespaces: &Namespaces, now: Instant) {
        if self.is_discovery() {
            let portals = self.portals(namespaces);
            if self.known_portals.as_ref().is_some_and(|known| *known != portals) {
                self.events.note_discovery();
            }
            self.known_portals = Some(portals);
        } else if self.controller.outages.review(now) {
            self.events.note_access();
        }
    }

    pub fn note_reservation(&mut self, nsid: u32, notice: Notice) {
        // A notification's type is also its bit in the mask.
        let kind = match notice {
            Notice::RegistrationPreempted => 1,
            Notice::ReservationReleased => 2,
            Notice::ReservationPreempted => 3,
        };
        if !self.is_discovery()
            && self.features.get(feature::RESERVATION_NOTIFICATION_MASK, nsid) & 1 << kind == 0
        {
            self.events.note_reservation(nsid, kind);
        }
    }

    /// Finishes the parked commands whose time has come.
    pub fn deliver(&mut self, tasks: &mut Tasks) {
        self.aborts.deliver(tasks);
        self.events.deliver(tasks, self.features.enabled_events());
    }

    /// Any command on any queue of the controller counts as a sign of life.
    pub fn check_keep_alive(&mut self, now: Instant) -> Result<(), Close> {
        if self.controller.take_traffic() {
            self.heard = now;
        }
        let limit = match self.keep_alive {
            Duration::ZERO if self.is_discovery() => DISCOVERY_IDLE,
            Duration::ZERO => return Ok(()),
            limit => limit,
        };
        if now - self.heard > limit {
            return Err(Close::fault(format!(
                "{:?} sent no keep alive for {limit:?}",
                self.controller.host.nqn
            )));
        }
        Ok(())
    }
}
