//! Every supported command, in one table that drives both dispatch and REPORT SUPPORTED OPERATION CODES.

use std::sync::Arc;

use spillway_engine::{Lun, TRANSFER_MAX_BYTES};
use spillway_nvme::direct;

use super::cdb::{FLAGS_FIELD, Lba};
use super::mode::Modes;
use super::{Cdb, Extent, Failure, Nexus, Plan, Sense};
use super::{block, copy, mode, opcodes, paths, primary, provisioning, reserve, verify};

pub(super) const REQUEST_SENSE: u8 = 0x03;
pub(super) const INQUIRY: u8 = 0x12;
pub(super) const REPORT_LUNS: u8 = 0xa0;
pub(super) const READ_LOCATION_RECORD: u8 = direct::SCSI_OPCODE;

/// What a command needs of the reservations (SPC-4, table 66; SBC-3, table 13).
#[derive(Clone, Copy, Debug)]
pub(super) enum Access {
    Always,
    /// Conflicts only with a SCSI-2 RESERVE.
    Status,
    Read,
    /// Conflicts like a write, but is allowed on a write-protected LUN.
    Control,
    Write,
}

/// One command on its way to a plan.
pub(super) struct Call<'a> {
    pub nexus: &'a Nexus,
    pub lun: &'a Arc<Lun>,
    pub modes: Modes,
    pub cdb: &'a Cdb,
    pub offered_bytes: u32,
}

impl Call<'_> {
    #[inline]
    pub fn extent(&self, lba: Lba, blocks: u32) -> Result<Extent, Sense> {
        extent(self.lun, lba, blocks)
    }

    /// The range that the CDB names, which one transfer must be able to hold.
    #[inline]
    pub fn transfer(&self, blocks: u32) -> Result<Extent, Sense> {
        let extent = self.extent(self.cdb.lba(), blocks)?;
        require(extent.length <= TRANSFER_MAX_BYTES, self.cdb.length_field())?;
        Ok(extent)
    }

    /// The flags, unless they ask for protection information, which no LUN has.
    #[inline]
    pub fn unprotected_flags(&self) -> Result<u8, Sense> {
        require(self.cdb.flags() >> 5 == 0, FLAGS_FIELD).map(|()| self.cdb.flags())
    }
}

#[inline]
pub(super) fn extent(lun: &Lun, Lba(lba): Lba, blocks: u32) -> Result<Extent, Sense> {
    let sector = u64::from(lun.sector_bytes);
    let length = u64::from(blocks) * sector;
    let offset = lba.checked_mul(sector).filter(|offset| offset.saturating_add(length) <= lun.size_bytes);
    Ok(Extent { lun: lun.key, offset: offset.ok_or(Sense::LBA_OUT_OF_RANGE)?, length })
}

/// INVALID FIELD IN CDB, at byte `field`, unless `is_valid`.
#[inline]
pub(super) fn require(is_valid: bool, field: usize) -> Result<(), Sense> {
    if is_valid { Ok(()) } else { Err(Sense::invalid_field(field)) }
}

type Handler = fn(&Call<'_>) -> Result<Plan, Failure>;

pub(super) struct Command {
    /// The operation code, the service action if any, and then the bits that are looked at.
    pub usage: &'static [u8],
    pub has_service_action: bool,
    /// `None` for the commands that the nexus answers before any check.
    action: Option<(Access, Handler)>,
}

impl Command {
    pub fn opcode(&self) -> u8 {
        self.usage[0]
    }

    pub fn service_action(&self) -> Option<u8> {
        self.has_service_action.then(|| self.usage[FLAGS_FIELD] & 0x1f)
    }
}

const fn plain(usage: &'static [u8], access: Access, handler: Handler) -> Command {
    Command { usage, has_service_action: false, action: Some((access, handler)) }
}

const fn service(usage: &'static [u8], access: Access, handler: Handler) -> Command {
    Command { usage, has_service_action: true, action: Some((access, handler)) }
}

const fn unconditional(usage: &'static [u8]) -> Command {
    Command { usage, has_service_action: false, action: None }
}

/// A byte of which every bit is looked at.
const X: u8 = 0xff;

/// In order of operation code.
#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = {
    use Access::{Always, Control, Read, Status, Write};
    &[
        plain(&[0x00, 0, 0, 0, 0, 0], Status, primary::test_unit_ready),
        unconditional(&[REQUEST_SENSE, 0x01, 0, 0, X, 0]),
        plain(&[0x08, 0x1f, X, X, X, 0], Read, block::read_6),
        plain(&[0x0a, 0x1f, X, X, X, 0], Write, block::write_6),
        unconditional(&[INQUIRY, 0x01, X, X, X, 0]),
        plain(&[0x15, 0x11, 0, 0, X, 0], Control, mode::select),
        plain(&[0x16, 0, 0, 0, 0, 0], Always, reserve::reserve),
        plain(&[0x17, 0, 0, 0, 0, 0], Always, reserve::release),
        plain(&[0x1a, 0x08, X, X, X, 0], Read, mode::sense),
        plain(&[0x1b, 0x01, 0, 0, 0xf7, 0], Control, block::start_stop_unit),
        plain(&[0x1d, 0xe4, 0, X, X, 0], Control, primary::send_diagnostic),
        plain(&[0x1e, 0, 0, 0, 0x03, 0], Status, primary::prevent_allow_medium_removal),
        plain(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0], Status, block::read_capacity_10),
        plain(&[0x28, 0xf8, X, X, X, X, 0, X, X, 0], Read, block::read),
        plain(&[0x2a, 0xf8, X, X, X, X, 0, X, X, 0], Write, block::write),
        plain(&[0x2e, 0xf6, X, X, X, X, 0, X, X, 0], Write, verify::write_and_verify),
        plain(&[0x2f, 0xf6, X, X, X, X, 0, X, X, 0], Read, verify::verify),
        plain(&[0x34, 0x02, X, X, X, X, 0, X, X, 0], Read, block::pre_fetch),
        plain(&[0x35, 0x02, X, X, X, X, 0, X, X, 0], Control, block::synchronize_cache),
        plain(&[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 0], Read, block::read_defect_data_10),
        plain(&[0x41, 0xf8, X, X, X, X, 0, X, X, 0], Write, provisioning::write_same),
        plain(&[0x42, 0x01, 0, 0, 0, 0, 0, X, X, 0], Write, provisioning::unmap),
        plain(&[0x55, 0x11, 0, 0, 0, 0, 0, X, X, 0], Control, mode::select),
        plain(&[0x56, 0, 0, 0, 0, 0, 0, 0, 0, 0], Always, reserve::reserve),
        plain(&[0x57, 0, 0, 0, 0, 0, 0, 0, 0, 0], Always, reserve::release),
        plain(&[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0], Read, mode::sense),
        service(&[0x5e, 0x00, 0, 0, 0, 0, 0, X, X, 0], Status, reserve::read_keys),
        service(&[0x5e, 0x01, 0, 0, 0, 0, 0, X, X, 0], Status, reserve::read_reservation),
        service(&[0x5e, 0x02, 0, 0, 0, 0, 0, X, X, 0], Status, reserve::report_capabilities),
        service(&[0x5e, 0x03, 0, 0, 0, 0, 0, X, X, 0], Status, reserve::read_full_status),
        service(&[0x5f, 0x00, 0, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x01, X, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x02, X, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x03, 0, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x04, X, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x05, X, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x06, 0, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x5f, 0x07, 0, 0, 0, X, X, X, X, 0], Status, reserve::reserve_out),
        service(&[0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Control, copy::extended_copy),
        service(&[0x84, 0x00, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Control, copy::copy_status),
        service(&[0x84, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Read, copy::operating_parameters),
        plain(&[0x88, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Read, block::read),
        plain(&[0x89, 0xf8, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0], Write, block::compare_and_write),
        plain(&[0x8a, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Write, block::write),
        plain(&[0x8b, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Write, block::or_write),
        plain(&[0x8e, 0xf6, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Write, verify::write_and_verify),
        plain(&[0x8f, 0xf6, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Read, verify::verify),
        plain(&[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Read, block::pre_fetch),
        plain(&[0x91, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Control, block::synchronize_cache),
        plain(&[0x93, 0xf9, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Write, provisioning::write_same),
        plain(&[0x9c, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Write, block::write_atomic),
        service(&[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Status, block::read_capacity_16),
        service(&[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Read, provisioning::get_lba_status),
        service(&[0x9e, 0x13, X, X, X, X, X, X, X, X, X, X, X, X, 0x01, 0], Status, paths::report_referrals),
        unconditional(&[REPORT_LUNS, 0, X, 0, 0, 0, X, X, X, X, 0, 0]),
        service(&[0xa3, 0xea, 0, 0, 0, 0, X, X, X, X, 0, 0], Always, paths::report_target_port_groups),
        service(&[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 0], Read, opcodes::report_operation_codes),
        service(&[0xa3, 0x0d, 0x80, 0, 0, 0, X, X, X, X, 0, 0], Read, opcodes::report_task_management),
        plain(&[0xa8, 0xf8, X, X, X, X, X, X, X, X, 0, 0], Read, block::read),
        plain(&[0xaa, 0xf8, X, X, X, X, X, X, X, X, 0, 0], Write, block::write),
        plain(&[0xae, 0xf6, X, X, X, X, X, X, X, X, 0, 0], Write, verify::write_and_verify),
        plain(&[0xaf, 0xf6, X, X, X, X, X, X, X, X, 0, 0], Read, verify::verify),
        plain(&[0xb7, 0x1f, X, X, X, X, X, X, X, X, 0, 0], Read, block::read_defect_data_12),
        unconditional(&[READ_LOCATION_RECORD, 0, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
    ]
};

/// For each operation code, how many commands come before it.
static STARTS: [u8; 257] = {
    let mut starts = [0; 257];
    let (mut opcode, mut count) = (0, 0);
    while opcode < starts.len() {
        while count < COMMANDS.len() && (COMMANDS[count].usage[0] as usize) < opcode {
            assert!(count == 0 || COMMANDS[count - 1].usage[0] <= COMMANDS[count].usage[0]);
            count += 1;
        }
        starts[opcode] = count as u8;
        opcode += 1;
    }
    starts
};

#[inline]
pub(super) fn with_opcode(opcode: u8) -> &'static [Command] {
    let opcode = usize::from(opcode);
    &COMMANDS[STARTS[opcode].into()..STARTS[opcode + 1].into()]
}

#[inline]
pub(super) fn find(cdb: &Cdb) -> Result<(Access, Handler), Sense> {
    const NACA_OR_LINK: u8 = 0x05;
    let command = match with_opcode(cdb.opcode()) {
        [] => None,
        [command] if !command.has_service_action => Some(command),
        commands => {
            let found =
                commands.iter().find(|command| command.service_action() == Some(cdb.service_action()));
            Some(found.ok_or(Sense::invalid_field(FLAGS_FIELD))?)
        }
    };
    let action = command.and_then(|command| command.action).ok_or(Sense::INVALID_OPERATION_CODE)?;
    let control = cdb.size() - 1;
    require(cdb.0[control] & NACA_OR_LINK == 0, control)?;
    Ok(action)
}
