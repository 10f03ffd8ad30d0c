//! DH-HMAC-CHAP (NVMe 2.0, section 8.13), one-way and mutual.
//!
//! Every queue authenticates for itself, and may do so again while it serves. A failure ends it.

mod exchange;
mod group;
mod secret;

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use exchange::{Challenged, Failure, Names};
pub use secret::{Secret, SecretError};
use spillway_nvme::wire::auth::{CDW10_IN_BAND, Header, id};
use spillway_nvme::wire::fabrics::{DISCOVERY_NQN, fctype};
use spillway_nvme::wire::{Command, Status};
use zerocopy::FromBytes;

use super::controller::Kind;
use super::session::{Answer, Session};
use crate::lock;
use crate::net::{Close, TICK, complain};

/// How long a transaction may stay unfinished.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Credentials {
    /// The host's NQN.
    pub host: String,
    /// What the host must prove that it knows.
    pub secret: Secret,
    /// What the controller proves that it knows, if the host asks.
    pub controller_secret: Option<Secret>,
}

/// The subsystem's secrets, and the ration of reactor time that strangers can make it spend on them.
pub struct Authority {
    credentials: Vec<Arc<Credentials>>,
    sequence: AtomicU32,
    paid_until: Mutex<Instant>,
}

impl Authority {
    pub fn new(credentials: Vec<Credentials>) -> Self {
        Self {
            credentials: credentials.into_iter().map(Arc::new).collect(),
            sequence: getrandom::u32().unwrap_or(0).into(),
            paid_until: Mutex::new(Instant::now()),
        }
    }

    pub fn is_in_force(&self) -> bool {
        !self.credentials.is_empty()
    }

    fn find(&self, host: &str) -> Option<&Arc<Credentials>> {
        self.credentials.iter().find(|credentials| credentials.host == host)
    }

    /// Whether the host has a secret or needs none.
    pub fn knows(&self, host: &str) -> bool {
        !self.is_in_force() || self.find(host).is_some()
    }

    pub fn has_time(&self, now: Instant) -> bool {
        *lock(&self.paid_until) <= now + TICK
    }

    fn charge(&self, now: Instant, time: Duration) {
        let mut paid_until = lock(&self.paid_until);
        *paid_until = now.max(*paid_until) + time;
    }

    fn next_sequence(&self) -> u32 {
        self.sequence.fetch_add(1, Ordering::Relaxed).max(1)
    }
}

/// What comes after the host has received the message that waits for it.
enum Stage {
    Idle,
    AwaitingReply(Box<Challenged>),
    AwaitingSuccess { t_id: u16 },
    Passing,
    Failed,
}

pub struct Authentication {
    has_passed: bool,
    stage: Stage,
    message: Option<Vec<u8>>,
    started: Option<Instant>,
}

impl Authentication {
    pub fn new(is_required: bool) -> Self {
        Self { has_passed: !is_required, stage: Stage::Idle, message: None, started: None }
    }

    #[inline]
    pub fn has_passed(&self) -> bool {
        self.has_passed
    }

    /// Ends a queue whose host has been told of its failure, or has left a transaction hanging.
    pub fn check(&self, now: Instant) -> Result<(), Close> {
        if let (Stage::Failed, None) = (&self.stage, &self.message) {
            Err(Close::Done)
        } else if self.started.is_some_and(|started| now - started > TRANSACTION_TIMEOUT) {
            Err(Close::fault("authentication was left unfinished"))
        } else {
            Ok(())
        }
    }

    fn pass(&mut self) {
        *self = Self::new(false);
    }
}

impl Session {
    /// Authentication Send and Authentication Receive.
    pub(super) fn authenticate(
        &mut self,
        command: &Command,
        data: &[u8],
        now: Instant,
    ) -> Result<Answer, Status> {
        let length = command.cdw11.get() as usize;
        if command.cdw10.get() & !0xff != CDW10_IN_BAND {
            return Err(Status::INVALID_FIELD);
        }
        if command.fctype() == fctype::AUTHENTICATION_RECEIVE {
            let room = length.min(command.dptr.length.get() as usize);
            let waiting = self.auth.message.as_ref().ok_or(Status::COMMAND_SEQUENCE_ERROR)?.len();
            let message = self.auth.message.take_if(|_| waiting <= room).ok_or(Status::INVALID_FIELD)?;
            if let Stage::Passing = self.auth.stage {
                self.auth.pass();
            }
            return Ok(Answer::Bytes(message));
        }
        let message = data.get(..length).ok_or(Status::INVALID_FIELD)?;
        let (header, _) = Header::read_from_prefix(message).map_err(|_| Status::INVALID_FIELD)?;
        if let Stage::Failed = self.auth.stage {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        if let Err(failure) = self.take_message(header, message, now) {
            let (host, peer) = (&self.controller.host.nqn, self.peer.remote);
            complain(format_args!("{host:?} at {peer} failed NVMe authentication: {}", failure.reason));
            self.auth.has_passed = false;
            self.auth.message = (header.auth_id != id::FAILURE2).then(|| failure.message(header.t_id.get()));
            self.auth.stage = Stage::Failed;
        }
        Ok(Answer::Value(0))
    }

    fn take_message(&mut self, header: Header, message: &[u8], now: Instant) -> Result<(), Failure> {
        let (authority, auth) = (&self.subsystem.authority, &mut self.auth);
        let credentials = authority.find(&self.controller.host.nqn).ok_or(Failure::NO_SECRET)?;
        auth.started.get_or_insert(now);
        let is_its_turn = auth.message.is_none();
        match (header.auth_id, std::mem::replace(&mut auth.stage, Stage::Idle)) {
            (id::NEGOTIATE, _) => {
                let (challenged, challenge) = exchange::challenge(message, authority.next_sequence())?;
                authority.charge(now, challenged.cost());
                (auth.stage, auth.message) = (Stage::AwaitingReply(Box::new(challenged)), Some(challenge));
            }
            (id::REPLY, Stage::AwaitingReply(challenged)) if is_its_turn => {
                let is_discovery = self.controller.kind == Kind::Discovery;
                let subsystem = if is_discovery { DISCOVERY_NQN } else { &self.subsystem.name };
                let names = Names { host: &credentials.host, subsystem };
                authority.charge(now, challenged.cost());
                let verdict = challenged.judge(message, credentials, names)?;
                let t_id = header.t_id.get();
                auth.stage =
                    if verdict.awaits_success { Stage::AwaitingSuccess { t_id } } else { Stage::Passing };
                auth.message = Some(verdict.message);
            }
            (id::SUCCESS2, Stage::AwaitingSuccess { t_id }) if is_its_turn && t_id == header.t_id.get() => {
                auth.pass();
            }
            (id::FAILURE2, _) => return Err(Failure::HOST_REFUSED),
            _ => return Err(Failure::OUT_OF_ORDER),
        }
        Ok(())
    }
}
