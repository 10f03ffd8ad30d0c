//! The block commands that need at most one engine request (SBC-3).

use std::mem::offset_of;

use spillway_engine::{BLOCK_BYTES, Lun, Operation};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::cdb::LBA_FIELD;
use super::commands::{Call, require};
use super::{Extent, Failure, Plan, Sense, Work};

const FUA: u8 = 0x08;
/// The engine compares and writes within one of its blocks, and only a single sector always lies in one.
pub(super) const COMPARE_AND_WRITE_MAX_BLOCKS: u8 = 1;
/// Both the longest atomic write and its alignment, so that none crosses one of the engine's boundaries.
pub(super) const ATOMIC_BLOCKS: u32 = 256;
const _: () =
    assert!(spillway_engine::ATOMIC_BOUNDARY_BYTES.is_multiple_of(ATOMIC_BLOCKS as u64 * BLOCK_BYTES));

pub(super) fn sectors(lun: &Lun) -> u64 {
    lun.size_bytes / u64::from(lun.sector_bytes)
}

pub(super) fn sectors_per_block(lun: &Lun) -> u32 {
    BLOCK_BYTES as u32 / lun.sector_bytes
}

fn blocks_6(call: &Call<'_>) -> u32 {
    if call.cdb.length() == 0 { 256 } else { call.cdb.length() }
}

#[inline]
fn reading(extent: Extent, flush_first: bool) -> Plan {
    if extent.length == 0 { Plan::good() } else { Work::Read { extent, flush_first }.into() }
}

pub(super) fn read_6(call: &Call<'_>) -> Result<Plan, Failure> {
    Ok(reading(call.transfer(blocks_6(call))?, false))
}

pub(super) fn read(call: &Call<'_>) -> Result<Plan, Failure> {
    let fua = call.unprotected_flags()? & FUA != 0;
    Ok(reading(call.transfer(call.cdb.length())?, fua))
}

/// Cuts a write down to the data on offer if that is whole sectors, and the residual tells of the rest
/// (RFC 7143, 11.4.5.1). Otherwise the plan needs more than is offered, and the nexus refuses it.
#[inline]
pub(super) fn writing(call: &Call<'_>, mut extent: Extent, work: impl FnOnce(Extent) -> Work) -> Plan {
    let named_out_bytes = extent.length as u32;
    if call.offered_bytes < named_out_bytes && call.offered_bytes.is_multiple_of(call.lun.sector_bytes) {
        extent.length = call.offered_bytes.into();
    }
    let work = if extent.length == 0 { Work::Reply(Vec::new()) } else { work(extent) };
    Plan { work, data_out_bytes: extent.length as u32, named_out_bytes }
}

#[inline]
fn write_fua(call: &Call<'_>) -> Result<bool, Sense> {
    Ok(call.unprotected_flags()? & FUA != 0 || call.modes.write_through)
}

pub(super) fn write_6(call: &Call<'_>) -> Result<Plan, Failure> {
    let operation = Operation::Write { fua: call.modes.write_through };
    Ok(writing(call, call.transfer(blocks_6(call))?, |extent| Work::Write { extent, operation }))
}

pub(super) fn write(call: &Call<'_>) -> Result<Plan, Failure> {
    let operation = Operation::Write { fua: write_fua(call)? };
    Ok(writing(call, call.transfer(call.cdb.length())?, |extent| Work::Write { extent, operation }))
}

pub(super) fn or_write(call: &Call<'_>) -> Result<Plan, Failure> {
    let operation = Operation::Or { fua: write_fua(call)? };
    Ok(writing(call, call.transfer(call.cdb.length())?, |extent| Work::Write { extent, operation }))
}

#[derive(FromBytes)]
#[repr(C)]
struct WriteAtomicCdb {
    head: [u8; 10],
    atomic_boundary: U16,
    transfer_length: U16,
}

pub(super) fn write_atomic(call: &Call<'_>) -> Result<Plan, Failure> {
    let operation = Operation::Write { fua: write_fua(call)? };
    let cdb: WriteAtomicCdb = call.cdb.view();
    let extent = call.extent(call.cdb.lba(), cdb.transfer_length.into())?;
    require(cdb.atomic_boundary == 0, offset_of!(WriteAtomicCdb, atomic_boundary))?;
    require(u32::from(cdb.transfer_length) <= ATOMIC_BLOCKS, offset_of!(WriteAtomicCdb, transfer_length))?;
    require(call.cdb.lba().0.is_multiple_of(ATOMIC_BLOCKS.into()), LBA_FIELD)?;
    Ok(undivided(extent, operation, extent.length as u32))
}

#[derive(FromBytes)]
#[repr(C)]
struct CompareAndWriteCdb {
    head: [u8; 13],
    blocks: u8,
}

pub(super) fn compare_and_write(call: &Call<'_>) -> Result<Plan, Failure> {
    let operation = Operation::CompareAndWrite { fua: write_fua(call)? };
    let blocks = call.cdb.view::<CompareAndWriteCdb>().blocks;
    let bytes = 2 * u32::from(blocks) * call.lun.sector_bytes;
    // With data of another size, there is no telling where the new bytes start.
    let is_valid = blocks <= COMPARE_AND_WRITE_MAX_BLOCKS && call.offered_bytes == bytes;
    require(is_valid, offset_of!(CompareAndWriteCdb, blocks))?;
    Ok(undivided(call.extent(call.cdb.lba(), blocks.into())?, operation, bytes))
}

fn undivided(extent: Extent, operation: Operation, data_bytes: u32) -> Plan {
    if extent.length == 0 {
        Plan::good()
    } else {
        Plan::from(Work::Write { extent, operation }).taking(data_bytes)
    }
}

/// There is no read cache. GOOD, unlike CONDITION MET, promises none.
pub(super) fn pre_fetch(call: &Call<'_>) -> Result<Plan, Failure> {
    call.extent(call.cdb.lba(), call.cdb.length())?;
    Ok(Plan::good())
}

pub(super) fn synchronize_cache(call: &Call<'_>) -> Result<Plan, Failure> {
    call.extent(call.cdb.lba(), call.cdb.length())?;
    Ok(Work::Flush(Extent::whole(call.lun.key)).into())
}

#[derive(FromBytes)]
#[repr(C)]
struct StartStopCdb {
    head: [u8; 4],
    action: u8,
}

/// Stopping flushes, but the LUN stays ready, since other hosts may be using it.
pub(super) fn start_stop_unit(call: &Call<'_>) -> Result<Plan, Failure> {
    const START: u8 = 0x01;
    const LOEJ: u8 = 0x02;
    const NO_FLUSH: u8 = 0x04;
    let action = call.cdb.view::<StartStopCdb>().action;
    let has_power_condition = action >> 4 != 0;
    require(has_power_condition || action & LOEJ == 0, offset_of!(StartStopCdb, action))?;
    let is_flushed = action & NO_FLUSH == 0 && (has_power_condition || action & START == 0);
    Ok(if is_flushed { Work::Flush(Extent::whole(call.lun.key)).into() } else { Plan::good() })
}

pub(super) fn read_capacity_10(call: &Call<'_>) -> Result<Plan, Failure> {
    let last = u32::try_from(sectors(call.lun).saturating_sub(1)).unwrap_or(u32::MAX);
    Ok(Work::Reply([U32::new(last), U32::new(call.lun.sector_bytes)].as_bytes().to_vec()).into())
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Capacity16 {
    returned_lba: U64,
    logical_block_length: U32,
    protection: u8,
    logical_blocks_per_physical_block_exponent: u8,
    provisioning_and_lowest_aligned_lba: U16,
    reserved: [u8; 16],
}

pub(super) fn read_capacity_16(call: &Call<'_>) -> Result<Plan, Failure> {
    const LBPME: u16 = 0x8000;
    const LBPRZ: u16 = 0x4000;
    let capacity = Capacity16 {
        returned_lba: sectors(call.lun).saturating_sub(1).into(),
        logical_block_length: call.lun.sector_bytes.into(),
        logical_blocks_per_physical_block_exponent: sectors_per_block(call.lun).ilog2() as u8,
        provisioning_and_lowest_aligned_lba: (LBPME | LBPRZ).into(),
        ..Capacity16::default()
    };
    Ok(Plan::reply(capacity.as_bytes().to_vec(), call.cdb.length()))
}

/// The request for lists and their format comes back as the statement that they are valid, and empty.
const DEFECT_LIST_BITS: u8 = 0x1f;

#[derive(FromBytes)]
#[repr(C)]
struct ReadDefectData10Cdb {
    head: [u8; 2],
    lists: u8,
}

pub(super) fn read_defect_data_10(call: &Call<'_>) -> Result<Plan, Failure> {
    let lists = call.cdb.view::<ReadDefectData10Cdb>().lists & DEFECT_LIST_BITS;
    Ok(Plan::reply(vec![0, lists, 0, 0], call.cdb.length()))
}

pub(super) fn read_defect_data_12(call: &Call<'_>) -> Result<Plan, Failure> {
    Ok(Plan::reply(vec![0, call.cdb.flags() & DEFECT_LIST_BITS, 0, 0, 0, 0, 0, 0], call.cdb.length()))
}
