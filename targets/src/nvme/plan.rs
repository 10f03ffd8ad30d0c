//! Checks a command as it arrives, and says what it is and which data it moves. Nothing here has effects.

use spillway_engine::{BLOCK_BYTES, Lun, LunKey, TRANSFER_MAX_BYTES};
use spillway_nvme::wire::command::{CopyRange, DataPointer, DatasetRange, NSID_ALL, ReservationKeys};
use spillway_nvme::wire::command::{flags, io};
use spillway_nvme::wire::tcp::ADMIN_IN_CAPSULE_BYTES;
use spillway_nvme::wire::{Command, Status, fabrics};

use super::namespaces::Namespaces;

/// The most that a host may send with a command whose data is not blocks.
const PARAMETERS_MAX_BYTES: u32 = ADMIN_IN_CAPSULE_BYTES as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Read,
    Write,
    Compare,
    FusedCompare,
    FusedWrite,
    WriteZeroes,
    Flush,
    FlushAll,
    Verify,
    DatasetManagement,
    Copy,
    Reservation,
    /// An admin or fabrics command.
    Control,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub work: Work,
    pub lun: LunKey,
    /// The range of the LUN, in bytes.
    pub offset: u64,
    pub length: u64,
    /// How much data the host sends.
    pub inbound_bytes: u32,
}

impl Plan {
    /// For a command that names no LUN, or has already failed.
    pub fn control(inbound_bytes: u32) -> Self {
        Self { work: Work::Control, lun: LunKey(0), offset: 0, length: 0, inbound_bytes }
    }

    /// The size of the buffer that the command needs before it starts.
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        match self.work {
            Work::Read => self.length as usize,
            Work::FusedCompare => 2 * self.length as usize,
            _ => self.inbound_bytes as usize,
        }
    }
}

/// The size of the data that `command` describes, given that its capsule carries `inline_bytes`.
#[inline]
fn described_bytes(command: &Command, inline_bytes: usize, is_inbound: bool) -> Result<u32, Status> {
    let (pointer, length) = (&command.dptr, command.dptr.length.get());
    let carried = match pointer.identifier {
        _ if length == 0 => 0,
        DataPointer::TRANSPORT => 0,
        DataPointer::IN_CAPSULE if is_inbound && pointer.address.get() == 0 => length as usize,
        DataPointer::IN_CAPSULE if is_inbound => return Err(Status::SGL_OFFSET_INVALID),
        _ => return Err(Status::SGL_DESCRIPTOR_TYPE_INVALID),
    };
    if carried == inline_bytes { Ok(length) } else { Err(Status::DATA_SGL_LENGTH_INVALID) }
}

/// The lowest bit of an opcode, or of a fabrics command type, says that the host sends data.
#[inline]
fn is_inbound(code: u8) -> bool {
    code & 1 != 0
}

pub fn control(command: &Command, inline_bytes: usize) -> Result<Plan, Status> {
    if command.is_fused() {
        return Err(Status::INVALID_FIELD);
    }
    let inbound =
        is_inbound(if command.opcode == fabrics::OPCODE { command.fctype() } else { command.opcode });
    match described_bytes(command, inline_bytes, inbound)? {
        length if u64::from(length) > TRANSFER_MAX_BYTES => Err(Status::INVALID_FIELD),
        _ if !inbound => Ok(Plan::control(0)),
        length @ ..=PARAMETERS_MAX_BYTES => Ok(Plan::control(length)),
        _ => Err(Status::DATA_SGL_LENGTH_INVALID),
    }
}

/// The offset and length in bytes of `blocks` from `slba`.
#[inline]
pub fn byte_range(lun: &Lun, slba: u64, blocks: u64) -> Result<(u64, u64), Status> {
    let shift = lun.sector_bytes.trailing_zeros();
    match slba.checked_add(blocks) {
        Some(end) if end <= lun.size_bytes >> shift => Ok((slba << shift, blocks << shift)),
        _ => Err(Status::LBA_OUT_OF_RANGE),
    }
}

#[inline]
pub fn nvm(command: &Command, inline_bytes: usize, namespaces: &Namespaces) -> Result<Plan, Status> {
    let nsid = command.nsid.get();
    let work = match (command.opcode, command.flags & flags::FUSE_MASK) {
        (io::READ, 0) => Work::Read,
        (io::WRITE, 0) => Work::Write,
        (io::COMPARE, 0) => Work::Compare,
        (io::COMPARE, flags::FUSE_FIRST) => Work::FusedCompare,
        (io::WRITE, flags::FUSE_SECOND) => Work::FusedWrite,
        (_, 1..) => return Err(Status::INVALID_FIELD),
        (io::FLUSH, _) if nsid == NSID_ALL => Work::FlushAll,
        (io::FLUSH, _) => Work::Flush,
        (io::WRITE_ZEROES, _) => Work::WriteZeroes,
        (io::VERIFY, _) => Work::Verify,
        (io::DATASET_MANAGEMENT, _) => Work::DatasetManagement,
        (io::COPY, _) => Work::Copy,
        (
            io::RESERVATION_REGISTER
            | io::RESERVATION_REPORT
            | io::RESERVATION_ACQUIRE
            | io::RESERVATION_RELEASE,
            _,
        ) => Work::Reservation,
        _ => return Err(Status::INVALID_OPCODE),
    };
    let inbound = is_inbound(command.opcode);
    let described = described_bytes(command, inline_bytes, inbound)?;
    let mut plan = Plan { work, ..Plan::control(if inbound { described } else { 0 }) };
    if work == Work::FlushAll {
        return Ok(plan);
    }
    let lun = namespaces.get(nsid).ok_or(Status::INVALID_NAMESPACE)?;
    plan.lun = lun.key;
    let parameters = |needed: usize| match described {
        ..=PARAMETERS_MAX_BYTES if described as usize >= needed => Ok(plan),
        _ => Err(Status::DATA_SGL_LENGTH_INVALID),
    };
    match work {
        Work::Flush => return Ok(plan),
        Work::Reservation if !inbound => return Ok(plan),
        Work::Reservation if command.opcode == io::RESERVATION_RELEASE => return parameters(size_of::<u64>()),
        Work::Reservation => return parameters(size_of::<ReservationKeys>()),
        Work::DatasetManagement => return parameters(range_count(command) * size_of::<DatasetRange>()),
        Work::Copy => return parameters(range_count(command) * size_of::<CopyRange>()),
        _ => {}
    }
    (plan.offset, plan.length) = byte_range(lun, command.slba(), command.blocks().into())?;
    let is_fused = matches!(work, Work::FusedCompare | Work::FusedWrite);
    if matches!(work, Work::WriteZeroes | Work::Verify) {
        Ok(plan)
    } else if plan.length > TRANSFER_MAX_BYTES {
        Err(Status::INVALID_FIELD)
    } else if plan.length != u64::from(described) {
        Err(Status::DATA_SGL_LENGTH_INVALID)
    } else if is_fused && plan.offset % BLOCK_BYTES + plan.length > BLOCK_BYTES {
        Err(Status::ATOMIC_WRITE_UNIT_EXCEEDED)
    } else {
        Ok(plan)
    }
}

/// How many ranges a Dataset Management or Copy command lists.
pub fn range_count(command: &Command) -> usize {
    let dword = if command.opcode == io::COPY { command.cdw12 } else { command.cdw10 };
    usize::from(dword.get() as u8) + 1
}
