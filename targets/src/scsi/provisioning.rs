//! Thin provisioning: UNMAP, WRITE SAME and GET LBA STATUS (SBC-3, 4.7).

use std::sync::Arc;

use spillway_engine::{BLOCK_BYTES, Completion, Lun, Operation, Outcome, TRANSFER_MAX_BYTES};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::cdb::{FLAGS_FIELD, Lba};
use super::commands::{self, Call, require};
use super::{Context, Extent, Failure, Plan, Procedure, Sense, Step};

/// For all descriptors of one UNMAP together.
pub(super) const UNMAP_MAX_BLOCKS: u32 = 1 << 20;
pub(super) const UNMAP_MAX_DESCRIPTORS: u32 = 256;
pub(super) const WRITE_SAME_MAX_BLOCKS: u32 = 1 << 15;
/// One GET LBA STATUS asks the engine at most this often, and reports as far as that got.
const PROBES_MAX: u32 = 64;

#[derive(FromBytes)]
#[repr(C)]
struct UnmapHeader {
    data_length: U16,
    block_descriptor_data_length: U16,
    reserved: [u8; 4],
}

/// The same layout serves UNMAP and GET LBA STATUS.
#[derive(Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Descriptor {
    lba: U64,
    blocks: U32,
    /// 1 for deallocated.
    provisioning_status: u8,
    reserved: [u8; 3],
}

pub(super) fn unmap(call: &Call<'_>) -> Result<Plan, Failure> {
    const ANCHOR: u8 = 0x01;
    require(call.cdb.flags() & ANCHOR == 0, FLAGS_FIELD)?;
    if call.cdb.length() == 0 {
        return Ok(Plan::good());
    }
    let unmap = Unmap { lun: call.lun.clone(), fua: call.modes.write_through, extents: None };
    Ok(Plan::run(unmap).taking(call.cdb.length()))
}

struct Unmap {
    lun: Arc<Lun>,
    fua: bool,
    extents: Option<Vec<Extent>>,
}

/// Checks the whole list before anything is unmapped. The extents come last first.
fn unmap_extents(lun: &Lun, data: &[u8]) -> Result<Vec<Extent>, Sense> {
    let (header, list) =
        UnmapHeader::read_from_prefix(data).map_err(|_| Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    let list =
        list.get(..header.block_descriptor_data_length.into()).ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    // An incomplete last descriptor is ignored (SBC-3, 5.28.2).
    let descriptors = <[Descriptor]>::ref_from_prefix(list).map_or(&[][..], |(descriptors, _)| descriptors);
    let blocks: u64 = descriptors.iter().map(|descriptor| u64::from(descriptor.blocks)).sum();
    if descriptors.len() > UNMAP_MAX_DESCRIPTORS as usize || blocks > UNMAP_MAX_BLOCKS.into() {
        return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
    }
    let extent =
        |descriptor: &Descriptor| commands::extent(lun, Lba(descriptor.lba.get()), descriptor.blocks.get());
    let mut extents = descriptors.iter().rev().map(extent).collect::<Result<Vec<_>, _>>()?;
    extents.retain(|extent| extent.length > 0);
    Ok(extents)
}

impl Procedure for Unmap {
    fn resume(&mut self, context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure> {
        if let Some(completion) = completion {
            completion.result.map_err(|error| context.nexus.failure(self.lun.key, error))?;
        }
        let extents = match &mut self.extents {
            Some(extents) => extents,
            None => self.extents.insert(unmap_extents(&self.lun, context.data)?),
        };
        let Some(extent) = extents.pop() else { return Ok(Step::Finish(Vec::new())) };
        context.nexus.permit_write(extent.lun)?;
        Ok(Step::Submit(extent.request(Operation::Unmap { fua: self.fua }, None)))
    }
}

pub(super) fn write_same(call: &Call<'_>) -> Result<Plan, Failure> {
    const UNMAP: u8 = 0x08;
    const NDOB: u8 = 0x01;
    let flags = call.unprotected_flags()?;
    let supported = if call.cdb.size() == 16 { UNMAP | NDOB } else { UNMAP };
    require(flags & !supported == 0, FLAGS_FIELD)?;
    let blocks = call.cdb.length();
    // Zero would mean "to the end of the LUN"; the block limits page says that it is refused (WSNZ).
    require((1..=WRITE_SAME_MAX_BLOCKS).contains(&blocks), call.cdb.length_field())?;
    let rest = call.extent(call.cdb.lba(), blocks)?;
    let data_bytes = if flags & NDOB == 0 { call.lun.sector_bytes } else { 0 };
    if call.offered_bytes > data_bytes {
        return Err(Sense::INVALID_FIELD_IN_COMMAND_UNIT.into());
    }
    let write_same = WriteSame { rest, may_unmap: flags & UNMAP != 0, fua: call.modes.write_through };
    Ok(Plan::run(write_same).taking(data_bytes))
}

struct WriteSame {
    rest: Extent,
    may_unmap: bool,
    fua: bool,
}

impl Procedure for WriteSame {
    fn resume(&mut self, context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure> {
        if let Some(completion) = completion {
            completion.result.map_err(|error| context.nexus.failure(self.rest.lun, error))?;
        }
        if self.rest.length == 0 {
            return Ok(Step::Finish(Vec::new()));
        }
        context.nexus.permit_write(self.rest.lun)?;
        let is_zero = context.data.iter().all(|&byte| byte == 0);
        // Unmapped blocks read as zeros, so any other pattern must be written.
        let request = if self.may_unmap && is_zero {
            self.rest.request(Operation::Unmap { fua: self.fua }, None)
        } else {
            let next = self.rest.front(TRANSFER_MAX_BYTES);
            let Some(mut buffer) = context.port.buffer(next.offset, next.length as usize) else {
                return Ok(Step::Wait);
            };
            if is_zero {
                buffer.fill(0);
            } else {
                buffer.chunks_mut(context.data.len()).for_each(|block| block.copy_from_slice(context.data));
            }
            next.request(Operation::Write { fua: self.fua }, Some(buffer))
        };
        self.rest.advance(request.length);
        Ok(Step::Submit(request))
    }
}

pub(super) fn get_lba_status(call: &Call<'_>) -> Result<Plan, Failure> {
    let first = call.extent(call.cdb.lba(), 1)?;
    let sector_bytes = u64::from(call.lun.sector_bytes);
    // No descriptor can overflow if all of them together cannot.
    let longest = u64::from(u32::MAX) * sector_bytes / BLOCK_BYTES * BLOCK_BYTES - first.offset % BLOCK_BYTES;
    Ok(Plan::run(LbaStatus {
        rest: Extent { length: longest.min(call.lun.size_bytes - first.offset), ..first },
        sector_bytes,
        allocation_bytes: call.cdb.length() as usize,
        probes: 0,
        descriptors: Vec::new(),
    }))
}

struct LbaStatus {
    rest: Extent,
    sector_bytes: u64,
    allocation_bytes: usize,
    probes: u32,
    descriptors: Vec<Descriptor>,
}

impl LbaStatus {
    const HEADER_BYTES: usize = 8;

    /// Returns false, and adds nothing, if the initiator has no room for the extent.
    fn add(&mut self, mapped: bool, length: u64) -> bool {
        let (blocks, provisioning_status) =
            (U32::new((length / self.sector_bytes) as u32), u8::from(!mapped));
        let is_full = Self::HEADER_BYTES + self.descriptors.as_bytes().len() >= self.allocation_bytes;
        match self.descriptors.last_mut() {
            Some(last) if last.provisioning_status == provisioning_status => last.blocks += blocks,
            Some(_) if is_full => return false,
            _ => {
                let lba = (self.rest.offset / self.sector_bytes).into();
                self.descriptors.push(Descriptor { lba, blocks, provisioning_status, reserved: [0; 3] });
            }
        }
        self.rest.advance(length);
        true
    }
}

impl Procedure for LbaStatus {
    fn resume(&mut self, context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure> {
        let has_room = match completion.map(|completion| completion.result) {
            Some(Ok(Outcome::Extent { mapped, length })) => self.add(mapped, length.min(self.rest.length)),
            Some(Err(error)) => return Err(context.nexus.failure(self.rest.lun, error)),
            Some(Ok(Outcome::Done)) | None => true,
        };
        if has_room && self.rest.length > 0 && self.probes < PROBES_MAX {
            self.probes += 1;
            return Ok(Step::Submit(self.rest.request(Operation::Probe, None)));
        }
        let list = self.descriptors.as_bytes();
        let mut data = [[U32::new(list.len() as u32 + 4), U32::ZERO].as_bytes(), list].concat();
        data.truncate(self.allocation_bytes);
        Ok(Step::Finish(data))
    }
}
