//! The login phase (RFC 7143, 6.3).
//!
//! The last response is held back until any session that this one replaces has finished, so that no write
//! of the old session can land after a retry of it on the new one.

use std::sync::Arc;

use spillway_engine::Table;
use zerocopy::transmute;

use super::chap::{self, Credentials, Security};
use super::parameters::{DEFAULT_SEGMENT_BYTES, Parameters, SEGMENT_KEY};
use super::pdu::{
    CONTINUE, ConnectionRequest, Digests, FINAL, Frame, Response, SEGMENT_MAX_BYTES, SessionId, opcode,
};
use super::sender::Sender;
use super::session::{Identity, Session};
use super::text::{self, Pairs, TEXT_MAX_BYTES};
use super::window::Window;
use super::{Shared, is_visible};
use crate::net::{Close, Handle, Io, Peer};

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
const TRANSIT: u8 = FINAL;
const REQUESTS_MAX: u32 = 32;
const NAME_MAX_BYTES: usize = 223;
/// Discovery sessions are not listed, so nothing can refer to one.
const DISCOVERY_TSIH: u16 = 1;
const IDENTITY_KEYS: [&str; 4] = ["InitiatorName", "InitiatorAlias", "SessionType", "TargetName"];

/// Status class and detail (11.13.5).
pub mod status {
    pub const INITIATOR_ERROR: u16 = 0x0200;
    pub const AUTHENTICATION_FAILURE: u16 = 0x0201;
    pub const NOT_FOUND: u16 = 0x0203;
    pub const UNSUPPORTED_VERSION: u16 = 0x0205;
    pub const TOO_MANY_CONNECTIONS: u16 = 0x0206;
    pub const MISSING_PARAMETER: u16 = 0x0207;
    pub const SESSION_TYPE_NOT_SUPPORTED: u16 = 0x0209;
    pub const SESSION_DOES_NOT_EXIST: u16 = 0x020a;
    pub const INVALID_DURING_LOGIN: u16 = 0x020b;
}

/// A status for the initiator, and a reason for the log.
struct Refusal(u16, &'static str);

fn require(is_met: bool, status: u16, reason: &'static str) -> Result<(), Refusal> {
    if is_met { Ok(()) } else { Err(Refusal(status, reason)) }
}

struct LastResponse {
    response: Response,
    text: Vec<u8>,
    predecessors: Vec<Handle>,
}

pub struct Login {
    shared: Arc<Shared>,
    peer: Peer,
    sender: Sender,
    /// They take effect when the login ends.
    parameters: Parameters,
    requests: u32,
    stage: u8,
    text: Vec<u8>,
    identity: Option<Identity>,
    security: Security,
    has_declared: bool,
    last: Option<LastResponse>,
}

impl Login {
    pub fn new(shared: Arc<Shared>, peer: Peer) -> Self {
        Self {
            shared,
            peer,
            sender: Sender::default(),
            parameters: Parameters::default(),
            requests: 0,
            stage: SECURITY,
            text: Vec::new(),
            identity: None,
            security: Security::default(),
            has_declared: false,
            last: None,
        }
    }

    /// Returns the session once the login is complete.
    pub fn handle_input(&mut self, io: &mut Io<'_>) -> Result<Option<Session>, Close> {
        while self.last.is_none() && io.has_room() {
            let digests = Digests::default();
            let Some(frame) = Frame::peek(io.inbox.bytes(), digests, DEFAULT_SEGMENT_BYTES)? else { break };
            if self.requests == 0 && frame.header.prefix.opcode() != opcode::LOGIN {
                return Err(Close::fault("the first PDU was not a login"));
            }
            let Some(data) = frame.data(io.inbox.bytes(), digests)? else { break };
            self.text.extend_from_slice(data);
            io.inbox.consume(frame.total_bytes);
            self.handle_request(io, &transmute!(frame.header))?;
        }
        let is_due = |last: &mut LastResponse| last.predecessors.iter().all(Handle::is_finished);
        let Some(last) = self.last.take_if(is_due) else { return Ok(None) };
        self.sender.respond(io.outbox, last.response, &last.text);
        let mut sender = std::mem::take(&mut self.sender);
        sender.parameters = self.parameters;
        let start = |identity| Session::new(self.shared.clone(), self.peer.clone(), identity, sender, io);
        Ok(self.identity.take().map(start))
    }

    fn handle_request(&mut self, io: &mut Io<'_>, request: &ConnectionRequest) -> Result<(), Close> {
        let mut response = Response::new(opcode::LOGIN_RESPONSE, request.prefix.initiator_task_tag);
        (response.prefix.flags, response.prefix.lun) = (0, request.prefix.lun);
        let mut reply = Vec::new();
        if let Err(Refusal(status, reason)) = self.answer(io.table(), request, &mut reply) {
            response.data_sn = (u32::from(status) << 16).into();
            self.sender.respond(io.outbox, response, &[]);
            let who = self.identity.as_ref().map(|identity| format!(" of {:?}", identity.name));
            return Err(Close::fault(format!("the login{} was refused: {reason}", who.unwrap_or_default())));
        }
        response.prefix.flags = self.stage << 2;
        if request.prefix.has(TRANSIT) && matches!(self.security, Security::Passed) {
            self.stage = request.prefix.flags & 0b11;
            response.prefix.flags |= TRANSIT | self.stage;
        }
        match self.identity.as_ref().filter(|_| self.stage == FULL_FEATURE) {
            None => self.sender.respond(io.outbox, response, &reply),
            Some(identity) => {
                let (tsih, predecessors) = if identity.is_discovery {
                    (DISCOVERY_TSIH, Vec::new())
                } else {
                    self.shared.registry.enter(&identity.name, identity.isid, &self.peer.handle)
                };
                response.prefix.lun = transmute!(SessionId { isid: identity.isid, tsih: tsih.into() });
                self.last = Some(LastResponse { response, text: reply, predecessors });
            }
        }
        Ok(())
    }

    fn check_header(&mut self, request: &ConnectionRequest) -> Result<(), Refusal> {
        let prefix = request.prefix;
        let (stage, next_stage) = (prefix.flags >> 2 & 0b11, prefix.flags & 0b11);
        if self.requests == 0 {
            self.sender.window = Window::starting_at(request.cmd_sn.get());
            self.stage = stage.min(OPERATIONAL);
        }
        self.requests += 1;
        require(prefix.opcode() == opcode::LOGIN, status::INVALID_DURING_LOGIN, "another PDU came first")?;
        require(prefix.status == 0, status::UNSUPPORTED_VERSION, "it needs a later version of iSCSI")?;
        let is_short = self.requests <= REQUESTS_MAX && self.text.len() <= TEXT_MAX_BYTES;
        require(is_short, status::INITIATOR_ERROR, "it went on too long")?;
        let is_onward = next_stage > stage && matches!(next_stage, OPERATIONAL | FULL_FEATURE);
        let is_orderly = stage == self.stage && (!prefix.has(TRANSIT) || is_onward && !prefix.has(CONTINUE));
        require(is_orderly, status::INITIATOR_ERROR, "its stages are out of order")
    }

    fn answer(
        &mut self,
        table: &Table,
        request: &ConnectionRequest,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        self.check_header(request)?;
        if request.prefix.has(CONTINUE) {
            return Ok(());
        }
        let text = std::mem::take(&mut self.text);
        let pairs = Pairs::parse(&text).map_err(|reason| Refusal(status::INITIATOR_ERROR, reason))?;
        if self.identity.is_none() {
            self.identify(table, request, &pairs, reply)?;
        }
        self.authenticate(&pairs, reply).map_err(|reason| Refusal(status::AUTHENTICATION_FAILURE, reason))?;
        self.parameters.negotiate(
            &pairs,
            |key| IDENTITY_KEYS.contains(&key) || chap::is_security_key(key),
            reply,
        );
        if self.stage == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            text::append(reply, SEGMENT_KEY, SEGMENT_MAX_BYTES);
        }
        require(
            reply.len() <= DEFAULT_SEGMENT_BYTES as usize,
            status::INITIATOR_ERROR,
            "it has too many keys",
        )
    }

    fn identify(
        &mut self,
        table: &Table,
        request: &ConnectionRequest,
        pairs: &Pairs<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let name = pairs.get("InitiatorName").filter(|name| !name.is_empty());
        let name = name.ok_or(Refusal(status::MISSING_PARAMETER, "it has no InitiatorName"))?;
        let is_plain = name.len() <= NAME_MAX_BYTES && !name.contains(char::is_control);
        // Otherwise the name could pass for an NVMe host in a LUN's `hosts`, around that host's secret.
        let is_nqn = name.to_ascii_lowercase().starts_with("nqn.");
        require(is_plain && !is_nqn, status::INITIATOR_ERROR, "its InitiatorName is not an iSCSI name")?;
        let SessionId { isid, tsih } = transmute!(request.prefix.lun);
        let session_type = pairs.get("SessionType").unwrap_or("Normal");
        let is_discovery = session_type == "Discovery";
        let name = name.to_ascii_lowercase();
        let identity = self.identity.insert(Identity { name, isid, cid: request.cid.get(), is_discovery });
        if !is_discovery {
            require(
                session_type == "Normal",
                status::SESSION_TYPE_NOT_SUPPORTED,
                "its SessionType is unknown",
            )?;
            let target =
                pairs.get("TargetName").ok_or(Refusal(status::MISSING_PARAMETER, "it names no target"))?;
            let is_ours = target.eq_ignore_ascii_case(&self.shared.settings.name);
            require(is_ours, status::NOT_FOUND, "it names another target")?;
            let is_welcome = is_visible(table, &identity.name, self.peer.remote.ip());
            require(is_welcome, status::NOT_FOUND, "no LUN admits it; add it to a LUN's `hosts`")?;
            text::append(reply, "TargetPortalGroupTag", table.node.0);
        }
        match tsih.get() {
            0 => Ok(()),
            tsih if self.shared.registry.contains(&identity.name, isid, tsih) => {
                Err(Refusal(status::TOO_MANY_CONNECTIONS, "a session has one connection"))
            }
            _ => Err(Refusal(status::SESSION_DOES_NOT_EXIST, "it would join a session that has ended")),
        }
    }

    fn authenticate(&mut self, pairs: &Pairs<'_>, reply: &mut Vec<u8>) -> Result<(), &'static str> {
        let all = &self.shared.settings.credentials;
        let is_theirs = |credentials: &&Credentials| {
            self.identity
                .as_ref()
                .is_some_and(|identity| credentials.host.eq_ignore_ascii_case(&identity.name))
        };
        let credentials = all.iter().find(is_theirs);
        if credentials.is_none() && !all.is_empty() {
            return Err("it is not listed under iscsi.auth");
        }
        if self.stage == SECURITY {
            return self.security.step(credentials, pairs, reply);
        }
        if credentials.is_none() {
            self.security = Security::Passed;
        }
        if matches!(self.security, Security::Passed) { Ok(()) } else { Err(chap::NO_CHAP) }
    }
}
