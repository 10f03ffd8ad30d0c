//! MODE SENSE and MODE SELECT (SPC-4, 7.5; SBC-3, 6.5).
//!
//! Three bits can be changed. All initiators of a LUN share them. WCE and SWP are always saved, since a host
//! that has set them does not look again. A reset or restart clears D_SENSE, which cannot be saved.

use std::mem::offset_of;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_engine::{Completion, Lun, Operation};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::block::sectors;
use super::cdb::FLAGS_FIELD;
use super::commands::{Call, require};
use super::{Context, Extent, Failure, Plan, Procedure, Sense, Step};
use crate::reservation::FenceWatch;
use crate::settings::Saving;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Modes {
    /// WCE is clear: every write is as if it had FUA.
    pub write_through: bool,
    /// D_SENSE.
    pub descriptor_sense: bool,
    /// SWP.
    pub write_protect: bool,
}

const ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const INFORMATIONAL_EXCEPTIONS: u8 = 0x1c;
const PAGE_CODES: [u8; 4] = [ERROR_RECOVERY, CACHING, CONTROL, INFORMATIONAL_EXCEPTIONS];
const ALL_PAGES: u8 = 0x3f;

const WCE: u8 = 0x04;
const PS: u8 = 0x80;
const D_SENSE: u8 = 0x04;
const SWP: u8 = 0x08;

impl Modes {
    const ALL_CHANGED: Self = Self { write_through: true, descriptor_sense: true, write_protect: true };

    /// The parameters of a page, without its header.
    fn parameters(self, code: u8) -> Option<Vec<u8>> {
        const AWRE_ARRE: u8 = 0xc0;
        const GLTSD: u8 = 0x02;
        const UNRESTRICTED_REORDERING: u8 = 0x10;
        const TAS: u8 = 0x40;
        const UNLIMITED_BUSY_TIMEOUT: u8 = 0xff;
        const DEXCPT: u8 = 0x08;
        let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let (mut parameters, length) = match code {
            ERROR_RECOVERY => (vec![AWRE_ARRE], 10),
            CACHING => (vec![bit(!self.write_through, WCE)], 18),
            CONTROL => {
                let (sense, protect) = (bit(self.descriptor_sense, D_SENSE), bit(self.write_protect, SWP));
                let busy = UNLIMITED_BUSY_TIMEOUT;
                (vec![sense | GLTSD, UNRESTRICTED_REORDERING, protect, TAS, 0, 0, busy, busy], 10)
            }
            INFORMATIONAL_EXCEPTIONS => (vec![DEXCPT], 10),
            _ => return None,
        };
        parameters.resize(length, 0);
        Some(parameters)
    }

    /// Takes the changeable bits from a page, whose other bits must be as they are.
    fn select(&mut self, code: u8, parameters: &[u8]) -> Result<(), Sense> {
        match (code, parameters) {
            (CACHING, [cache, ..]) => self.write_through = cache & WCE == 0,
            (CONTROL, [sense, _, protect, ..]) => {
                self.descriptor_sense = sense & D_SENSE != 0;
                self.write_protect = protect & SWP != 0;
            }
            _ => {}
        }
        let is_valid = self.parameters(code).is_some_and(|ours| ours == parameters);
        if is_valid { Ok(()) } else { Err(Sense::INVALID_FIELD_IN_PARAMETERS) }
    }
}

fn changeable(code: u8) -> Option<Vec<u8>> {
    let (default, changed) = (Modes::default().parameters(code)?, Modes::ALL_CHANGED.parameters(code)?);
    Some(default.iter().zip(changed).map(|(default, changed)| default ^ changed).collect())
}

#[derive(FromBytes)]
#[repr(C)]
struct SenseCdb {
    head: [u8; 2],
    control_and_page: u8,
    subpage: u8,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header6 {
    data_length: u8,
    medium_type: u8,
    device_specific: u8,
    block_descriptor_length: u8,
}

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header10 {
    data_length: U16,
    medium_type: u8,
    device_specific: u8,
    long_lba: u8,
    reserved: u8,
    block_descriptor_length: U16,
}

/// Both forms end with the sector size in four bytes.
fn block_descriptor(lun: &Lun, is_long: bool) -> Vec<u8> {
    let size = U32::new(lun.sector_bytes);
    if is_long {
        [U64::new(sectors(lun)).as_bytes(), &[0; 4], size.as_bytes()].concat()
    } else {
        [U32::new(sectors(lun).try_into().unwrap_or(u32::MAX)), size].as_bytes().to_vec()
    }
}

fn pages(modes: Modes, can_save: bool, cdb: &SenseCdb) -> Result<Vec<u8>, Sense> {
    const ALL_SUBPAGES: u8 = 0xff;
    let wanted = cdb.control_and_page & ALL_PAGES;
    require(wanted == ALL_PAGES || PAGE_CODES.contains(&wanted), offset_of!(SenseCdb, control_and_page))?;
    require(matches!(cdb.subpage, 0 | ALL_SUBPAGES), offset_of!(SenseCdb, subpage))?;
    let mut pages = Vec::new();
    for code in PAGE_CODES.into_iter().filter(|&code| wanted == ALL_PAGES || wanted == code) {
        let parameters = match cdb.control_and_page >> 6 {
            0 => modes.parameters(code),
            1 => changeable(code),
            2 => Modes::default().parameters(code),
            _ if can_save => Modes { descriptor_sense: false, ..modes }.parameters(code),
            _ => None,
        };
        let parameters = parameters.ok_or(Sense::SAVING_NOT_SUPPORTED)?;
        let savable = if can_save && matches!(code, CACHING | CONTROL) { PS } else { 0 };
        pages.extend([code | savable, parameters.len() as u8].iter().chain(&parameters));
    }
    Ok(pages)
}

pub(super) fn sense(call: &Call<'_>) -> Result<Plan, Failure> {
    const DBD: u8 = 0x08;
    const LLBAA: u8 = 0x10;
    const WP: u8 = 0x80;
    const DPOFUA: u8 = 0x10;
    let pages = pages(call.modes, call.nexus.server.saver.get().is_some(), &call.cdb.view())?;
    let is_short = call.cdb.size() == 6;
    let is_long_lba = !is_short && call.cdb.flags() & (DBD | LLBAA) == LLBAA;
    let descriptor =
        if call.cdb.flags() & DBD == 0 { block_descriptor(call.lun, is_long_lba) } else { Vec::new() };
    let device_specific = if call.lun.read_only || call.modes.write_protect { WP | DPOFUA } else { DPOFUA };
    let body_bytes = descriptor.len() + pages.len();
    let header = if is_short {
        let header = Header6 {
            data_length: (size_of::<Header6>() - 1 + body_bytes) as u8,
            device_specific,
            block_descriptor_length: descriptor.len() as u8,
            ..Header6::default()
        };
        header.as_bytes().to_vec()
    } else {
        let header = Header10 {
            data_length: U16::new((size_of::<Header10>() - 2 + body_bytes) as u16),
            device_specific,
            long_lba: is_long_lba.into(),
            block_descriptor_length: U16::new(descriptor.len() as u16),
            ..Header10::default()
        };
        header.as_bytes().to_vec()
    };
    Ok(Plan::reply([header, descriptor, pages].concat(), call.cdb.length()))
}

pub(super) fn select(call: &Call<'_>) -> Result<Plan, Failure> {
    const PF: u8 = 0x10;
    const SP: u8 = 0x01;
    let saves = call.cdb.flags() & SP != 0;
    require(!saves || call.nexus.server.saver.get().is_some(), FLAGS_FIELD)?;
    if call.cdb.length() == 0 {
        return Ok(Plan::good());
    }
    require(call.cdb.flags() & PF != 0, FLAGS_FIELD)?;
    let select = Select { lun: call.lun.clone(), is_short: call.cdb.size() == 6, saves, change: None };
    Ok(Plan::run(select).taking(call.cdb.length()))
}

struct Select {
    lun: Arc<Lun>,
    is_short: bool,
    saves: bool,
    change: Option<Change>,
}

struct Change {
    /// Clear once the other nodes have the modes that are not saved.
    watch: FenceWatch,
    saving: Option<Saving>,
    /// The host will send no flush, so what it has written so far needs one.
    needs_flush: bool,
}

impl Procedure for Select {
    fn resume(&mut self, context: Context<'_>, flushed: Option<Completion>) -> Result<Step, Failure> {
        let lun = self.lun.key;
        if let Some(Completion { result, .. }) = flushed {
            return result
                .map(|_| Step::Finish(Vec::new()))
                .map_err(|error| context.nexus.failure(lun, error));
        }
        let change = match &self.change {
            Some(change) => change,
            None => {
                let old = context.nexus.modes(lun);
                let (modes, has_caching_page) = selected(old, &self.lun, self.is_short, context.data)?;
                if self.saves && modes.descriptor_sense && !old.descriptor_sense {
                    return Err(Sense::INVALID_FIELD_IN_PARAMETERS.into());
                }
                let (watch, saving) = context.nexus.set_modes(lun, modes, has_caching_page);
                self.change.insert(Change {
                    watch,
                    saving,
                    needs_flush: has_caching_page && modes.write_through,
                })
            }
        };
        match change.saving.as_ref().map_or(Some(true), Saving::poll).filter(|_| change.watch.is_clear()) {
            None => Ok(Step::Wait),
            Some(false) => Err(Failure::Busy),
            Some(true) if change.needs_flush => {
                Ok(Step::Submit(Extent::whole(lun).request(Operation::Flush, None)))
            }
            Some(true) => Ok(Step::Finish(Vec::new())),
        }
    }
}

/// With whether the caching page is among those sent.
fn selected(mut modes: Modes, lun: &Lun, is_short: bool, data: &[u8]) -> Result<(Modes, bool), Sense> {
    const TRUNCATED: Sense = Sense::PARAMETER_LIST_LENGTH_ERROR;
    let split = if is_short {
        let (header, rest) = Header6::read_from_prefix(data).map_err(|_| TRUNCATED)?;
        rest.split_at_checked(header.block_descriptor_length.into())
    } else {
        let (header, rest) = Header10::read_from_prefix(data).map_err(|_| TRUNCATED)?;
        rest.split_at_checked(header.block_descriptor_length.into())
    };
    let (descriptor, mut pages) = split.ok_or(TRUNCATED)?;
    if !descriptor.is_empty() && !descriptor.ends_with(&lun.sector_bytes.to_be_bytes()) {
        return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
    }
    let mut has_caching_page = false;
    while !pages.is_empty() {
        let (&[code, length], rest) = pages.split_first_chunk().ok_or(TRUNCATED)?;
        let (parameters, rest) = rest.split_at_checked(length.into()).ok_or(TRUNCATED)?;
        modes.select(code & !PS, parameters)?;
        has_caching_page |= code & !PS == CACHING;
        pages = rest;
    }
    Ok((modes, has_caching_page))
}
