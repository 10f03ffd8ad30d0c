//! The commands that tell an initiator which path to take: REPORT TARGET PORT GROUPS (SPC-4, 6.37), REPORT
//! REFERRALS (SBC-3) and our own READ LOCATION RECORD.
//!
//! Each node is one target port in a group of its own, and both have the node's number.

use spillway_engine::NodeId;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{Immutable, IntoBytes};

use super::cdb::{FLAGS_FIELD, LBA_FIELD, Lba};
use super::commands::{Call, require};
use super::{Cdb, Failure, Nexus, Plan, Sense};
use crate::placement;

const OPTIMIZED: u8 = 0x0;
const NON_OPTIMIZED: u8 = 0x1;
/// One READ LOCATION RECORD returns at most this.
const RECORD_PAGE_MAX_BYTES: u32 = 1 << 20;

fn state(is_optimized: bool) -> u8 {
    if is_optimized { OPTIMIZED } else { NON_OPTIMIZED }
}

/// With its one target port.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct GroupDescriptor {
    state: u8,
    supported_states: u8,
    target_port_group: U16,
    reserved: u8,
    status_code: u8,
    vendor_specific: u8,
    target_port_count: u8,
    obsolete: [u8; 2],
    relative_target_port: U16,
}

pub(super) fn report_target_port_groups(call: &Call<'_>) -> Result<Plan, Failure> {
    const AN_SUP_AO_SUP: u8 = 0x03;
    const ALTERED_IMPLICITLY: u8 = 0x02;
    /// Its format type, and no time for transitions.
    const EXTENDED_HEADER: [u8; 4] = [0x10, 0, 0, 0];
    let format = call.cdb.flags() >> 5;
    require(format <= 1, FLAGS_FIELD)?;
    let mut body = if format == 1 { EXTENDED_HEADER.to_vec() } else { Vec::new() };
    let table = &call.nexus.table;
    let optimized = placement::optimized(table, call.lun.key);
    for node in placement::nodes(table) {
        let descriptor = GroupDescriptor {
            state: state(optimized.contains(node)),
            supported_states: AN_SUP_AO_SUP,
            target_port_group: node.0.into(),
            status_code: ALTERED_IMPLICITLY,
            target_port_count: 1,
            relative_target_port: node.0.into(),
            ..GroupDescriptor::default()
        };
        body.extend(descriptor.as_bytes());
    }
    Ok(Plan::reply([U32::new(body.len() as u32).as_bytes(), &body].concat(), call.cdb.length()))
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct SegmentDescriptor {
    reserved: [u8; 3],
    target_port_groups: u8,
    first_lba: U64,
    last_lba: U64,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct SegmentGroup {
    state: u8,
    reserved: u8,
    target_port_group: U16,
}

/// A user data segment is a stripe or a part. The list starts with the one that holds the LBA, and an
/// initiator asks again from where it ends.
pub(super) fn report_referrals(call: &Call<'_>) -> Result<Plan, Failure> {
    const ONE_SEG: (usize, u8) = (14, 0x01);
    let (table, lun, sector) = (&call.nexus.table, call.lun, u64::from(call.lun.sector_bytes));
    let nodes: Vec<NodeId> = placement::nodes(table).collect();
    let descriptor_bytes = size_of::<SegmentDescriptor>() + nodes.len() * size_of::<SegmentGroup>();
    let fitting = usize::from(u16::MAX) / descriptor_bytes;
    let (mut offset, mut list) = (call.extent(call.cdb.lba(), 1)?.offset, Vec::new());
    for _ in 0..if call.cdb.0[ONE_SEG.0] & ONE_SEG.1 != 0 { 1 } else { fitting } {
        let (owner, range) = placement::segment_at(table, lun.key, offset);
        offset = range.end.min(lun.size_bytes);
        let segment = SegmentDescriptor {
            reserved: [0; 3],
            target_port_groups: nodes.len() as u8,
            first_lba: (range.start / sector).into(),
            last_lba: (offset / sector - 1).into(),
        };
        list.extend(segment.as_bytes());
        for &node in &nodes {
            let group = SegmentGroup {
                state: state(owner == Some(node)),
                reserved: 0,
                target_port_group: node.0.into(),
            };
            list.extend(group.as_bytes());
        }
        if offset == lun.size_bytes {
            break;
        }
    }
    Ok(Plan::reply([U32::new(list.len() as u32).as_bytes(), &list].concat(), call.cdb.length()))
}

/// From its first use on, the nexus counts the LUN's reads and writes for the record.
pub(super) fn read_location_record(nexus: &mut Nexus, index: usize, cdb: &Cdb) -> Result<Plan, Failure> {
    require(cdb.flags() == 0, FLAGS_FIELD)?;
    require(cdb.length() <= RECORD_PAGE_MAX_BYTES, cdb.length_field())?;
    let unit = &mut nexus.units[index];
    let counts = *unit.counts.get_or_insert_default();
    let mut record = placement::record(&nexus.table, &unit.lun, counts).ok_or(Sense::LUN_NOT_SUPPORTED)?;
    let Lba(offset) = cdb.lba();
    require(offset <= record.len() as u64, LBA_FIELD)?;
    Ok(Plan::reply(record.split_off(offset as usize), cdb.length()))
}
