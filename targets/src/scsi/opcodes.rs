//! The commands that report what is supported (SPC-4, 6.35 and 6.36).

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::commands::{COMMANDS, Call, Command, require, with_opcode};
use super::{Failure, Plan};

#[derive(FromBytes)]
#[repr(C)]
struct ReportCdb {
    head: [u8; 2],
    options: u8,
    requested_opcode: u8,
    requested_service_action: U16,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct CommandDescriptor {
    opcode: u8,
    reserved_1: u8,
    service_action: U16,
    reserved_2: u8,
    flags: u8,
    cdb_length: U16,
}

/// A command timeouts descriptor that specifies none.
const NO_TIMEOUTS: [u8; 12] = [0, 0x0a, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub(super) fn report_operation_codes(call: &Call<'_>) -> Result<Plan, Failure> {
    let cdb: ReportCdb = call.cdb.view();
    let with_timeouts = cdb.options & 0x80 != 0;
    let candidates = with_opcode(cdb.requested_opcode);
    let has_service_actions = candidates.first().map(|command| command.has_service_action);
    let is_valid = match cdb.options & 0x07 {
        0 => return Ok(Plan::reply(describe_all(with_timeouts), call.cdb.length())),
        1 => has_service_actions != Some(true),
        2 => has_service_actions != Some(false),
        option => option == 3,
    };
    require(is_valid, offset_of!(ReportCdb, options))?;
    let is_requested = |command: &&Command| {
        command.service_action().is_none_or(|action| cdb.requested_service_action == u16::from(action))
    };
    Ok(Plan::reply(describe_one(candidates.iter().find(is_requested), with_timeouts), call.cdb.length()))
}

fn describe_all(with_timeouts: bool) -> Vec<u8> {
    let mut list = Vec::new();
    for command in COMMANDS {
        let descriptor = CommandDescriptor {
            opcode: command.opcode(),
            service_action: U16::new(command.service_action().unwrap_or(0).into()),
            flags: u8::from(with_timeouts) << 1 | u8::from(command.has_service_action),
            cdb_length: U16::new(command.usage.len() as u16),
            ..CommandDescriptor::default()
        };
        list.extend(descriptor.as_bytes());
        list.extend(with_timeouts.then_some(NO_TIMEOUTS).iter().flatten());
    }
    [U32::new(list.len() as u32).as_bytes(), &list].concat()
}

fn describe_one(command: Option<&Command>, with_timeouts: bool) -> Vec<u8> {
    const NOT_SUPPORTED: u8 = 0b001;
    const AS_STANDARD: u8 = 0b011;
    let Some(Command { usage, .. }) = command else { return vec![0, NOT_SUPPORTED, 0, 0] };
    let header = [0, u8::from(with_timeouts) << 7 | AS_STANDARD, 0, usage.len() as u8];
    [&header[..], *usage, if with_timeouts { &NO_TIMEOUTS } else { &[] }].concat()
}

pub(super) fn report_task_management(call: &Call<'_>) -> Result<Plan, Failure> {
    // ABORT TASK, ABORT TASK SET, CLEAR TASK SET, LOGICAL UNIT RESET and TARGET RESET.
    const FUNCTIONS: u8 = 0x80 | 0x40 | 0x10 | 0x08 | 0x02;
    require(call.cdb.length() >= 4, call.cdb.length_field())?;
    let additional_bytes = if call.cdb.view::<ReportCdb>().options & 0x80 != 0 { 12 } else { 0 };
    let mut data = vec![FUNCTIONS, 0, 0, additional_bytes];
    data.resize(data.len() + usize::from(additional_bytes), 0);
    Ok(Plan::reply(data, call.cdb.length()))
}
