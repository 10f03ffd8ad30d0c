//! The small commands that every SCSI device has (SPC-4).

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes};

use super::cdb::FLAGS_FIELD;
use super::commands::{Call, require};
use super::{Cdb, Extent, Failure, LunField, Nexus, Plan, Sense, Work};

pub(super) fn test_unit_ready(_: &Call<'_>) -> Result<Plan, Failure> {
    Ok(Plan::good())
}

/// The medium cannot be removed, whatever the initiator allows.
pub(super) fn prevent_allow_medium_removal(_: &Call<'_>) -> Result<Plan, Failure> {
    Ok(Plan::good())
}

pub(super) fn request_sense(sense: Sense, cdb: &Cdb) -> Plan {
    const DESC: u8 = 0x01;
    Plan::reply(sense.encode(cdb.flags() & DESC != 0), cdb.length())
}

#[derive(FromBytes)]
#[repr(C)]
struct ReportLunsCdb {
    head: [u8; 2],
    select_report: u8,
}

pub(super) fn report_luns(nexus: &mut Nexus, cdb: &Cdb) -> Result<Plan, Failure> {
    const ONLY_WELL_KNOWN: u8 = 1;
    let select = cdb.view::<ReportLunsCdb>().select_report;
    require(select <= 2, offset_of!(ReportLunsCdb, select_report))?;
    let units = if select == ONLY_WELL_KNOWN { &[] } else { &nexus.units[..] };
    let list: Vec<LunField> = units.iter().filter_map(|unit| LunField::new(unit.lun.id)).collect();
    nexus.have_luns_changed = false;
    let header = [U32::new(list.as_bytes().len() as u32), U32::ZERO];
    Ok(Plan::reply([header.as_bytes(), list.as_bytes()].concat(), cdb.length()))
}

#[derive(FromBytes)]
#[repr(C)]
struct SendDiagnosticCdb {
    head: [u8; 3],
    parameter_list_length: U16,
}

/// The default self-test is a flush, which every device under the LUN must answer.
pub(super) fn send_diagnostic(call: &Call<'_>) -> Result<Plan, Failure> {
    const SELFTEST: u8 = 0x04;
    require(call.cdb.flags() >> 5 == 0, FLAGS_FIELD)?;
    let cdb: SendDiagnosticCdb = call.cdb.view();
    require(cdb.parameter_list_length == 0, offset_of!(SendDiagnosticCdb, parameter_list_length))?;
    Ok(if call.cdb.flags() & SELFTEST == 0 {
        Plan::good()
    } else {
        Work::Flush(Extent::whole(call.lun.key)).into()
    })
}
