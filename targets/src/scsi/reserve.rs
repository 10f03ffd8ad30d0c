//! The wire form of RESERVE, RELEASE and PERSISTENT RESERVE IN and OUT (SPC-4, 6.15 and 6.16). The rules
//! are in [`crate::reservation`].

use std::mem::offset_of;

use spillway_engine::{Completion, LunKey, Table};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::cdb::FLAGS_FIELD;
use super::commands::{Call, require};
use super::inquiry::terminated;
use super::{Context, Failure, Plan, Procedure, Sense, Step};
use crate::placement;
use crate::reservation::{Action, Change, HostId, Kind, Refusal, State};

const KINDS: [(u8, Kind); 6] = [
    (1, Kind::WriteExclusive),
    (3, Kind::ExclusiveAccess),
    (5, Kind::WriteExclusiveRegistrantsOnly),
    (6, Kind::ExclusiveAccessRegistrantsOnly),
    (7, Kind::WriteExclusiveAllRegistrants),
    (8, Kind::ExclusiveAccessAllRegistrants),
];

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE: u8 = 6;
const REGISTER_AND_MOVE: u8 = 7;

/// Enough for REGISTER AND MOVE with the longest iSCSI name.
const PARAMETERS_MAX_BYTES: u32 = 1024;
const APTPL: u8 = 0x01;
/// Format 01b of protocol 5h: an iSCSI name with its ISID.
const ISCSI_PORT: u8 = 0x45;
const ISID_SEPARATOR: &str = ",i,0x";

fn type_code(kind: Option<Kind>) -> u8 {
    KINDS.iter().find(|&&(_, known)| Some(known) == kind).map_or(0, |&(code, _)| code)
}

fn sole_use(call: &Call<'_>, is_wanted: bool) -> Result<Plan, Failure> {
    // Third-party and extent reservations are obsolete.
    require(call.cdb.flags() & 0x1f == 0, FLAGS_FIELD)?;
    Ok(Plan::run(SoleUse { lun: call.lun.key, is_wanted, change: None }))
}

struct SoleUse {
    lun: LunKey,
    is_wanted: bool,
    change: Option<Change>,
}

impl Procedure for SoleUse {
    fn resume(&mut self, context: Context<'_>, _: Option<Completion>) -> Result<Step, Failure> {
        let start =
            || context.nexus.member.change(context.port.table(), self.lun, Action::SoleUse(self.is_wanted));
        match self.change.get_or_insert_with(start).poll() {
            None => Ok(Step::Wait),
            Some(Ok(())) => Ok(Step::Finish(Vec::new())),
            Some(Err(Refusal::Conflict)) => Err(Failure::ReservationConflict),
            Some(Err(_)) => Err(Failure::Busy),
        }
    }
}

pub(super) fn reserve(call: &Call<'_>) -> Result<Plan, Failure> {
    sole_use(call, true)
}

pub(super) fn release(call: &Call<'_>) -> Result<Plan, Failure> {
    sole_use(call, false)
}

/// A RESERVE bars persistent reservation commands even from its holder (SPC-2, 5.5.1).
fn state(call: &Call<'_>) -> Result<State, Failure> {
    let state = call.nexus.member.reservations().state(call.lun.key);
    if state.sole_user.is_some() { Err(Failure::ReservationConflict) } else { Ok(state) }
}

fn report(call: &Call<'_>, state: &State, list: &[u8]) -> Plan {
    let header = [U32::new(state.generation), U32::new(list.len() as u32)];
    Plan::reply([header.as_bytes(), list].concat(), call.cdb.length())
}

pub(super) fn read_keys(call: &Call<'_>) -> Result<Plan, Failure> {
    let state = state(call)?;
    let keys: Vec<U64> = state.registrants.iter().map(|registrant| registrant.key.into()).collect();
    Ok(report(call, &state, keys.as_bytes()))
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct ReservationDescriptor {
    key: U64,
    reserved: [u8; 4],
    flags: u8,
    scope_and_type: u8,
    obsolete: [u8; 2],
}

pub(super) fn read_reservation(call: &Call<'_>) -> Result<Plan, Failure> {
    let state = state(call)?;
    let descriptor = state.holder_key().map(|key| ReservationDescriptor {
        key: key.into(),
        scope_and_type: type_code(state.kind()),
        ..ReservationDescriptor::default()
    });
    Ok(report(call, &state, descriptor.as_slice().as_bytes()))
}

pub(super) fn report_capabilities(call: &Call<'_>) -> Result<Plan, Failure> {
    const CRH_ATP_C: u8 = 0x14;
    // The type mask is valid, and the commands that only read are allowed through write-exclusive types.
    const TMV_ALLOW_COMMANDS: u8 = 0x80 | 0b011 << 4;
    let persistence_capable = u8::from(call.nexus.member.reservations().can_persist());
    let persistence_active = u8::from(state(call)?.is_persistent);
    let [low, high] = KINDS.iter().fold(0u16, |mask, (code, _)| mask | 1 << code).to_le_bytes();
    let data =
        vec![0, 8, CRH_ATP_C | persistence_capable, TMV_ALLOW_COMMANDS | persistence_active, low, high, 0, 0];
    Ok(Plan::reply(data, call.cdb.length()))
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct FullStatusDescriptor {
    start: ReservationDescriptor,
    reserved: [u8; 2],
    relative_target_port: U16,
    transport_id_length: U32,
}

pub(super) fn read_full_status(call: &Call<'_>) -> Result<Plan, Failure> {
    let state = state(call)?;
    let mut list = Vec::new();
    for registrant in &state.registrants {
        let (is_holder, id) = (state.holds(&registrant.host), transport_id(&registrant.host));
        let descriptor = FullStatusDescriptor {
            start: ReservationDescriptor {
                key: registrant.key.into(),
                flags: is_holder.into(),
                scope_and_type: type_code(state.kind().filter(|_| is_holder)),
                ..ReservationDescriptor::default()
            },
            reserved: [0; 2],
            relative_target_port: registrant.host.port().unwrap_or(call.nexus.table.node.0).into(),
            transport_id_length: U32::new(id.len() as u32),
        };
        list.extend(descriptor.as_bytes().iter().chain(&id));
    }
    Ok(report(call, &state, &list))
}

/// SPC-4, 7.6.4. NVMe has no form there, so its host identifier goes under "no specific protocol".
fn transport_id(host: &HostId) -> Vec<u8> {
    match host {
        HostId::Iscsi { name, isid, .. } => {
            let isid: String = isid.iter().map(|byte| format!("{byte:02x}")).collect();
            let port = terminated(&format!("{name}{ISID_SEPARATOR}{isid}"));
            [&[ISCSI_PORT, 0], U16::new(port.len() as u16).as_bytes(), &port].concat()
        }
        HostId::Nvme(id) => [&[0x0f, 0, 0, 0, 0, 0, 0, 0], &id[..]].concat(),
    }
}

fn parse_transport_id(id: &[u8], target_port: u16) -> Option<HostId> {
    let [ISCSI_PORT, _, _, _, port @ ..] = id else { return None };
    let port = str::from_utf8(port.split(|&byte| byte == 0).next()?).ok()?.to_ascii_lowercase();
    let (name, isid) =
        port.rsplit_once(ISID_SEPARATOR).filter(|(name, isid)| !name.is_empty() && isid.len() == 12)?;
    let [_, _, isid @ ..] = u64::from_str_radix(isid, 16).ok()?.to_be_bytes();
    Some(HostId::Iscsi { name: name.into(), isid, port: target_port })
}

#[derive(FromBytes)]
#[repr(C)]
struct OutCdb {
    head: [u8; 2],
    scope_and_type: u8,
    reserved: [u8; 2],
    parameter_list_length: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct OutParameters {
    key: U64,
    service_action_key: U64,
    obsolete: [u8; 4],
    flags: u8,
    reserved: [u8; 3],
}

#[derive(FromBytes)]
#[repr(C)]
struct MoveParameters {
    key: U64,
    service_action_key: U64,
    reserved: u8,
    flags: u8,
    relative_target_port: U16,
    transport_id_length: U32,
}

pub(super) fn reserve_out(call: &Call<'_>) -> Result<Plan, Failure> {
    let cdb: OutCdb = call.cdb.view();
    let bytes = cdb.parameter_list_length.get();
    if !(size_of::<OutParameters>() as u32..=PARAMETERS_MAX_BYTES).contains(&bytes) {
        return Err(Sense::PARAMETER_LIST_LENGTH_ERROR.into());
    }
    let kind = KINDS.iter().find(|&&(code, _)| code == cdb.scope_and_type).map(|&(_, kind)| kind);
    let out = ReserveOut { lun: call.lun.key, service_action: call.cdb.service_action(), kind, change: None };
    Ok(Plan::run(out).taking(bytes))
}

struct ReserveOut {
    lun: LunKey,
    service_action: u8,
    kind: Option<Kind>,
    change: Option<Change>,
}

impl ReserveOut {
    const WRONG_TYPE: usize = offset_of!(OutCdb, scope_and_type);

    fn action(&self, table: &Table, data: &[u8]) -> Result<Action, Sense> {
        const SPEC_I_PT: u8 = 0x08;
        const ALL_TG_PT: u8 = 0x04;
        if self.service_action == REGISTER_AND_MOVE {
            return move_action(table, data).ok_or(Sense::INVALID_FIELD_IN_PARAMETERS);
        }
        let (parameters, rest) =
            OutParameters::read_from_prefix(data).map_err(|_| Sense::PARAMETER_LIST_LENGTH_ERROR)?;
        if parameters.flags & SPEC_I_PT != 0 {
            return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
        }
        if !rest.is_empty() {
            return Err(Sense::PARAMETER_LIST_LENGTH_ERROR);
        }
        let (key, other_key, kind) = (parameters.key.get(), parameters.service_action_key.get(), self.kind);
        let persist = parameters.flags & APTPL != 0;
        Ok(match self.service_action {
            REGISTER | REGISTER_AND_IGNORE => {
                let (key, new_key) = ((self.service_action == REGISTER).then_some(key), other_key);
                if parameters.flags & ALL_TG_PT == 0 {
                    Action::Assign { key, new_key, persist }
                } else {
                    let ports = placement::nodes(table).map(|node| node.0).collect();
                    Action::AssignOnPorts { ports, key, new_key, persist }
                }
            }
            RESERVE => Action::Reserve { key, kind: kind.ok_or(Sense::invalid_field(Self::WRONG_TYPE))? },
            RELEASE => Action::Release { key, kind },
            CLEAR => Action::Clear { key },
            PREEMPT => Action::Preempt { key, victim_key: other_key, kind, abort: false },
            PREEMPT_AND_ABORT => Action::Preempt { key, victim_key: other_key, kind, abort: true },
            _ => return Err(Sense::invalid_field(FLAGS_FIELD)),
        })
    }

    fn failure(&self, refusal: Refusal) -> Failure {
        match refusal {
            Refusal::Conflict => Failure::ReservationConflict,
            Refusal::Busy => Failure::Busy,
            Refusal::WrongKind if self.service_action == RELEASE => Sense::INVALID_RELEASE.into(),
            Refusal::WrongKind => Sense::invalid_field(Self::WRONG_TYPE).into(),
            Refusal::InvalidTarget => Sense::INVALID_FIELD_IN_PARAMETERS.into(),
            Refusal::TooManyRegistrants => Sense::TOO_MANY_REGISTRATIONS.into(),
            Refusal::NotStored => Sense::INTERNAL_TARGET_FAILURE.into(),
        }
    }
}

fn move_action(table: &Table, data: &[u8]) -> Option<Action> {
    const UNREG: u8 = 0x02;
    let (parameters, rest) = MoveParameters::read_from_prefix(data).ok()?;
    let id = rest.get(..parameters.transport_id_length.get() as usize)?;
    let port = parameters.relative_target_port.get();
    placement::nodes(table).any(|node| node.0 == port).then_some(Action::Move {
        key: parameters.key.get(),
        to: parse_transport_id(id, port)?,
        new_key: parameters.service_action_key.get(),
        unregister: parameters.flags & UNREG != 0,
        persist: parameters.flags & APTPL != 0,
    })
}

impl Procedure for ReserveOut {
    fn resume(&mut self, context: Context<'_>, _: Option<Completion>) -> Result<Step, Failure> {
        if self.change.is_none() {
            let action = self.action(context.port.table(), context.data)?;
            self.change = Some(context.nexus.member.change(context.port.table(), self.lun, action));
        }
        match self.change.as_ref().and_then(Change::poll) {
            None => Ok(Step::Wait),
            Some(Ok(())) => Ok(Step::Finish(Vec::new())),
            Some(Err(refusal)) => Err(self.failure(refusal)),
        }
    }
}
