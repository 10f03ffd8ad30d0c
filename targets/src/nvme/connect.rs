//! The Connect command, which makes a connection the admin queue of a new controller or an I/O queue of
//! an existing one.

use std::mem::offset_of;
use std::sync::Arc;
use std::time::Duration;

use spillway_engine::Table;
use spillway_nvme::wire::fabrics::{CATTR_DISABLE_SQ_FLOW_CONTROL, CONNECT_AUTHENTICATION_REQUIRED};
use spillway_nvme::wire::fabrics::{CNTLID_DYNAMIC, Connect, ConnectData, DISCOVERY_NQN, NQN_MAX_BYTES};
use spillway_nvme::wire::{Status, text};
use zerocopy::FromBytes;

use super::admin::Admin;
use super::auth::Authentication;
use super::controller::{Controller, Kind};
use super::namespaces::Namespaces;
use super::session::Session;
use super::task::{Data, Tag, Tasks};
use super::{QUEUE_ENTRIES_MAX, Subsystem};
use crate::net::{Io, Peer, complain};
use crate::reservation::HostId;

struct Refusal {
    status: Status,
    /// For invalid parameters, where the field is.
    result: u64,
    reason: String,
}

impl Refusal {
    fn new(status: Status, reason: impl Into<String>) -> Self {
        Self { status, result: 0, reason: reason.into() }
    }

    fn in_command(offset: usize, reason: impl Into<String>) -> Self {
        Self { result: offset as u64, ..Self::new(Status::CONNECT_INVALID_PARAMETERS, reason) }
    }

    fn in_data(offset: usize, reason: impl Into<String>) -> Self {
        Self::in_command(1 << 16 | offset, reason)
    }
}

/// Answers the task, and returns the session if it succeeded.
#[cold]
pub fn connect(
    subsystem: &Arc<Subsystem>,
    peer: &Peer,
    tasks: &mut Tasks,
    io: &mut Io<'_>,
    tag: Tag,
) -> Option<Session> {
    let command: Connect = zerocopy::transmute!(tasks[tag].command);
    let data = tasks[tag].buffer.take();
    match open(subsystem, peer, io, &command, data.as_deref().unwrap_or_default()) {
        Ok(session) => {
            let has_flow_control = command.cattr & CATTR_DISABLE_SQ_FLOW_CONTROL == 0;
            tasks.qid = command.qid.get();
            tasks.entries = has_flow_control.then_some(command.sqsize.get() + 1);
            tasks.errors = Some(session.controller.errors.clone());
            let authentication = if session.auth.has_passed() { 0 } else { CONNECT_AUTHENTICATION_REQUIRED };
            tasks.succeed(tag, u64::from(session.controller.id) | authentication, Data::None);
            Some(session)
        }
        Err(Refusal { status, result, reason }) => {
            complain(format_args!("refused an NVMe connection from {}: {reason}", peer.remote));
            tasks.fail_with(tag, status, result);
            None
        }
    }
}

fn open(
    subsystem: &Arc<Subsystem>,
    peer: &Peer,
    io: &Io<'_>,
    command: &Connect,
    data: &[u8],
) -> Result<Session, Refusal> {
    let data = ConnectData::ref_from_bytes(data)
        .map_err(|_| Refusal::new(Status::DATA_SGL_LENGTH_INVALID, "its Connect data is not 1024 bytes"))?;
    if command.recfmt.get() != 0 {
        return Err(Refusal::new(Status::CONNECT_INCOMPATIBLE_FORMAT, "its record format is unknown"));
    }
    if !(1..QUEUE_ENTRIES_MAX).contains(&command.sqsize.get()) {
        let reason = format!("a queue has 2 to {QUEUE_ENTRIES_MAX} entries");
        return Err(Refusal::in_command(offset_of!(Connect, sqsize), reason));
    }
    // SPDK's tools send an empty name unless given one. No list of hosts names such a host.
    let host = text(&data.hostnqn).filter(|name| name.len() <= NQN_MAX_BYTES);
    let host = host.ok_or(Refusal::in_data(offset_of!(ConnectData, hostnqn), "its host NQN is not one"))?;
    let kind = match text(&data.subnqn).unwrap_or_default() {
        DISCOVERY_NQN => Kind::Discovery,
        name if name == subsystem.name => Kind::Io,
        name => {
            let reason = format!("it asked for {name:?}, and this subsystem is {:?}", subsystem.name);
            return Err(Refusal::in_data(offset_of!(ConnectData, subnqn), reason));
        }
    };
    let namespaces = Namespaces::new(io.table(), host, peer.remote.ip());
    if kind == Kind::Io && !subsystem.authority.knows(host) {
        let reason = format!("{host:?} has no secret; add it to `nvme_tcp.auth`");
        return Err(Refusal::new(Status::CONNECT_INVALID_HOST, reason));
    }
    if kind == Kind::Io && !namespaces.is_welcome {
        let reason = format!("no LUN admits {host:?}; add it to a LUN's `hosts`");
        return Err(Refusal::new(Status::CONNECT_INVALID_HOST, reason));
    }
    let (controller, admin) = if command.qid.get() == 0 {
        let controller = create(subsystem, io.table(), kind, host, data)?;
        let keep_alive = Duration::from_millis(command.kato.get().into());
        let admin = Admin::new(subsystem.clone(), controller.clone(), peer.clone(), keep_alive, io.now);
        (controller, Some(Box::new(admin)))
    } else {
        (join(subsystem, kind, host, data, command.qid.get(), peer)?, None)
    };
    if kind == Kind::Io {
        peer.handle.introduce(host);
    }
    Ok(Session {
        subsystem: subsystem.clone(),
        controller,
        peer: peer.clone(),
        namespaces,
        auth: Authentication::new(kind == Kind::Io && subsystem.authority.is_in_force()),
        counters: subsystem.health.enrol(),
        member: subsystem.reservations.join(HostId::Nvme(data.hostid), peer.handle.clone()),
        changes: Vec::new(),
        savings: Vec::new(),
        admin,
        was_heard: true,
    })
}

fn create(
    subsystem: &Subsystem,
    table: &Table,
    kind: Kind,
    host: &str,
    data: &ConnectData,
) -> Result<Arc<Controller>, Refusal> {
    if data.cntlid.get() != CNTLID_DYNAMIC {
        return Err(Refusal::in_data(offset_of!(ConnectData, cntlid), "it asked for a static controller"));
    }
    let controller = subsystem.add(table, kind, host, data.hostid);
    controller.ok_or(Refusal::new(Status::CONNECT_CONTROLLER_BUSY, "every controller ID is in use"))
}

fn join(
    subsystem: &Subsystem,
    kind: Kind,
    host: &str,
    data: &ConnectData,
    qid: u16,
    peer: &Peer,
) -> Result<Arc<Controller>, Refusal> {
    let is_its_own = |controller: &Arc<Controller>| {
        (kind, controller.kind) == (Kind::Io, Kind::Io)
            && controller.host.nqn == host
            && controller.host_id == data.hostid
    };
    let id = data.cntlid.get();
    let controller = subsystem.find(id).filter(is_its_own).ok_or_else(|| {
        Refusal::in_data(offset_of!(ConnectData, cntlid), format!("{host:?} has no I/O controller {id}"))
    })?;
    let reason = || format!("queue {qid} of controller {id} is in use, not granted, or not yet enabled");
    match controller.attach(qid, &peer.handle) {
        Ok(()) => Ok(controller),
        Err(Status::CONNECT_INVALID_PARAMETERS) => {
            Err(Refusal::in_command(offset_of!(Connect, qid), reason()))
        }
        Err(status) => Err(Refusal::new(status, reason())),
    }
}
