//! EXTENDED COPY (LID1) between LUNs of this node, and RECEIVE COPY RESULTS (SPC-4, 5.17).
//!
//! A copy reaches only LUNs that its initiator may see, and every step obeys their reservations.

use std::collections::VecDeque;
use std::mem::offset_of;
use std::sync::{Arc, Weak};

use spillway_engine::{Buffer, Completion, IoError, Lun, LunKey, Operation, TRANSFER_MAX_BYTES};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::cdb::Lba;
use super::commands::{self, Access, Call};
use super::{Context, Extent, Failure, Nexus, Plan, Procedure, Sense, Step, inquiry};

const TARGETS_MAX: usize = 8;
const SEGMENTS_MAX: usize = 16;
const SEGMENT_MAX_BYTES: u64 = 32 << 20;
const DESCRIPTORS_MAX_BYTES: usize =
    TARGETS_MAX * size_of::<TargetDescriptor>() + SEGMENTS_MAX * size_of::<SegmentDescriptor>();
const BLOCK_TO_BLOCK: u8 = 0x02;
const IDENTIFICATION: u8 = 0xe4;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    list_identifier: u8,
    flags: u8,
    target_list_length: U16,
    reserved: [u8; 4],
    segment_list_length: U32,
    inline_data_length: U32,
}

#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct TargetDescriptor {
    type_code: u8,
    flags: u8,
    relative_initiator_port: U16,
    designation: [u8; 24],
    device_type_specific: [u8; 4],
}

#[derive(FromBytes)]
#[repr(C)]
struct SegmentDescriptor {
    type_code: u8,
    flags: u8,
    length: U16,
    source_index: U16,
    destination_index: U16,
    reserved: [u8; 2],
    blocks: U16,
    source_lba: U64,
    destination_lba: U64,
}

/// How the last copy under one list identifier went.
pub(super) struct CopyRecord {
    list_identifier: u8,
    /// Alive while the copy runs.
    running: Weak<()>,
    is_complete: bool,
    segments: u16,
    bytes: u32,
}

/// What is left of one segment.
struct Segment {
    source: Extent,
    destination: Extent,
}

impl Segment {
    /// Copying from the end keeps a source that lies just before its destination intact until it is read.
    fn is_backward(&self) -> bool {
        let (source, destination) = (self.source, self.destination);
        source.lun == destination.lun
            && (source.offset..source.offset + source.length).contains(&destination.offset)
    }

    /// The source and destination of the next step.
    fn next(&self) -> [Extent; 2] {
        let length = self.source.length.min(TRANSFER_MAX_BYTES);
        let skipped = if self.is_backward() { self.source.length - length } else { 0 };
        [self.source, self.destination].map(|side| Extent { offset: side.offset + skipped, length, ..side })
    }

    fn advance(&mut self, bytes: u64) {
        let moved = if self.is_backward() { 0 } else { bytes };
        for side in [&mut self.source, &mut self.destination] {
            side.offset += moved;
            side.length -= bytes;
        }
    }
}

fn find_lun<'a>(nexus: &'a Nexus, target: &TargetDescriptor) -> Option<&'a Lun> {
    const NUL_AND_DEVICE_TYPE: u8 = 0x3f;
    let [code_set, kind, _, value @ ..] = target.designation;
    let wanted = [&[code_set & 0x0f, kind & 0x3f, 0], &value[..]].concat();
    let is_named = |lun: &&Lun| inquiry::lun_designators(lun).iter().any(|ours| wanted.starts_with(ours));
    nexus
        .units
        .iter()
        .map(|unit| &*unit.lun)
        .find(is_named)
        .filter(|_| target.flags & NUL_AND_DEVICE_TYPE == 0)
}

fn parse_targets(list: &[u8]) -> Result<&[TargetDescriptor], Sense> {
    if list.chunks(size_of::<TargetDescriptor>()).any(|target| target[0] != IDENTIFICATION) {
        return Err(Sense::UNSUPPORTED_TARGET_DESCRIPTOR);
    }
    let targets =
        <[TargetDescriptor]>::ref_from_bytes(list).map_err(|_| Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    if targets.len() > TARGETS_MAX { Err(Sense::TOO_MANY_TARGET_DESCRIPTORS) } else { Ok(targets) }
}

fn parse_segments(mut list: &[u8]) -> Result<Vec<SegmentDescriptor>, Sense> {
    let mut segments = Vec::new();
    while let Some(&type_code) = list.first() {
        if type_code != BLOCK_TO_BLOCK {
            return Err(Sense::UNSUPPORTED_SEGMENT_DESCRIPTOR);
        }
        let (segment, rest) =
            SegmentDescriptor::read_from_prefix(list).map_err(|_| Sense::PARAMETER_LIST_LENGTH_ERROR)?;
        if usize::from(segment.length)
            != size_of::<SegmentDescriptor>() - offset_of!(SegmentDescriptor, source_index)
        {
            return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
        }
        segments.push(segment);
        list = rest;
    }
    if segments.len() > SEGMENTS_MAX { Err(Sense::TOO_MANY_SEGMENT_DESCRIPTORS) } else { Ok(segments) }
}

fn resolve(luns: &[Option<&Lun>], segment: &SegmentDescriptor) -> Result<Segment, Sense> {
    const COUNTS_DESTINATION: u8 = 0x02;
    let lun =
        |index: U16| luns.get(usize::from(index)).copied().flatten().ok_or(Sense::UNREACHABLE_COPY_TARGET);
    let (source, destination) = (lun(segment.source_index)?, lun(segment.destination_index)?);
    let counted = if segment.flags & COUNTS_DESTINATION == 0 { source } else { destination };
    let bytes = u32::from(segment.blocks) * counted.sector_bytes;
    if u64::from(bytes) > SEGMENT_MAX_BYTES {
        return Err(Sense::INVALID_FIELD_IN_PARAMETERS);
    }
    let extent = |lun: &Lun, lba: U64| {
        if !bytes.is_multiple_of(lun.sector_bytes) {
            return Err(Sense::UNEXPECTED_INEXACT_SEGMENT);
        }
        commands::extent(lun, Lba(lba.get()), bytes / lun.sector_bytes).map_err(|_| Sense::COPY_ABORTED)
    };
    Ok(Segment {
        source: extent(source, segment.source_lba)?,
        destination: extent(destination, segment.destination_lba)?,
    })
}

pub(super) fn extended_copy(call: &Call<'_>) -> Result<Plan, Failure> {
    match call.cdb.length() {
        0 => Ok(Plan::good()),
        bytes if bytes as usize > size_of::<Header>() + DESCRIPTORS_MAX_BYTES => {
            Err(Sense::PARAMETER_LIST_LENGTH_ERROR.into())
        }
        bytes => Ok(Plan::run(ExtendedCopy::default()).taking(bytes)),
    }
}

#[derive(Default)]
struct ExtendedCopy {
    is_started: bool,
    is_writing: bool,
    segments: VecDeque<Segment>,
    running: Arc<()>,
}

impl ExtendedCopy {
    /// Checks the whole parameter list before anything is copied.
    fn start(&mut self, nexus: &mut Nexus, data: &[u8]) -> Result<(), Sense> {
        const NO_LIST_IDENTIFIER: u8 = 0b11;
        const TRUNCATED: Sense = Sense::PARAMETER_LIST_LENGTH_ERROR;
        let (header, rest) = Header::read_from_prefix(data).map_err(|_| TRUNCATED)?;
        let (targets, rest) = rest.split_at_checked(header.target_list_length.into()).ok_or(TRUNCATED)?;
        let segments = rest.get(..header.segment_list_length.get() as usize).ok_or(TRUNCATED)?;
        if header.inline_data_length != 0 {
            return Err(Sense::INLINE_DATA_LENGTH_EXCEEDED);
        }
        let (targets, segments) = (parse_targets(targets)?, parse_segments(segments)?);
        if header.flags >> 3 & 0b11 != NO_LIST_IDENTIFIER {
            self.open_record(nexus, header.list_identifier)?;
        }
        let luns: Vec<_> = targets.iter().map(|target| find_lun(nexus, target)).collect();
        self.segments = segments.iter().map(|segment| resolve(&luns, segment)).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn open_record(&self, nexus: &mut Nexus, list_identifier: u8) -> Result<(), Sense> {
        nexus
            .copies
            .retain(|copy| copy.list_identifier != list_identifier || copy.running.strong_count() > 0);
        if nexus.copies.iter().any(|copy| copy.list_identifier == list_identifier) {
            return Err(Sense::OPERATION_IN_PROGRESS);
        }
        let running = Arc::downgrade(&self.running);
        nexus.copies.push(CopyRecord { list_identifier, running, is_complete: false, segments: 0, bytes: 0 });
        Ok(())
    }

    fn note(&self, nexus: &mut Nexus, update: impl FnOnce(&mut CopyRecord)) {
        let is_ours = |copy: &&mut CopyRecord| copy.running.as_ptr() == Arc::as_ptr(&self.running);
        if let Some(copy) = nexus.copies.iter_mut().find(is_ours) {
            update(copy);
        }
    }

    /// `None` if the data needs a buffer that lines up with the destination and none is free. It is then
    /// read again later, since copies that each held one buffer and waited for another could deadlock.
    fn write(context: &mut Context<'_>, destination: Extent, data: Buffer) -> Result<Option<Step>, Failure> {
        context.nexus.permit_write(destination.lun)?;
        let buffer = if data.lead_bytes() as u64 == destination.offset % spillway_engine::BLOCK_BYTES {
            data
        } else {
            let Some(mut buffer) = context.port.buffer(destination.offset, data.len()) else {
                return Ok(None);
            };
            buffer.copy_from_slice(&data);
            buffer
        };
        let fua = context.nexus.modes(destination.lun).write_through;
        Ok(Some(Step::Submit(destination.request(Operation::Write { fua }, Some(buffer)))))
    }
}

impl Procedure for ExtendedCopy {
    fn resume(&mut self, mut context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure> {
        if !std::mem::replace(&mut self.is_started, true) {
            self.start(context.nexus, context.data)?;
        }
        if let (Some(Completion { buffer, result, .. }), Some(segment)) =
            (completion, self.segments.front_mut())
        {
            let [_, destination] = segment.next();
            result.map_err(|error| match error {
                IoError::NoSpace => context.nexus.failure(destination.lun, error),
                _ => Sense::COPY_ABORTED.into(),
            })?;
            if let Some(data) = buffer.filter(|_| !self.is_writing) {
                let step = Self::write(&mut context, destination, data)?;
                self.is_writing = step.is_some();
                return Ok(step.unwrap_or(Step::Wait));
            }
            self.is_writing = false;
            segment.advance(destination.length);
            self.note(context.nexus, |copy| copy.bytes += destination.length as u32);
        }
        while self.segments.pop_front_if(|segment| segment.source.length == 0).is_some() {
            self.note(context.nexus, |copy| copy.segments += 1);
        }
        let Some([source, _]) = self.segments.front().map(Segment::next) else {
            self.note(context.nexus, |copy| copy.is_complete = true);
            return Ok(Step::Finish(Vec::new()));
        };
        context.nexus.permit(source.lun, Access::Read)?;
        let buffer = context.port.buffer(source.offset, source.length as usize);
        Ok(buffer.map_or(Step::Wait, |buffer| Step::Submit(source.request(Operation::Read, Some(buffer)))))
    }

    fn reaches(&self, lun: LunKey) -> bool {
        self.segments.iter().any(|segment| segment.source.lun == lun || segment.destination.lun == lun)
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct CopyStatusCdb {
    head: [u8; 2],
    list_identifier: u8,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct CopyStatus {
    available_data: U32,
    copy_manager_status: u8,
    segments_processed: U16,
    transfer_count_units: u8,
    transfer_count: U32,
}

pub(super) fn copy_status(call: &Call<'_>) -> Result<Plan, Failure> {
    const IN_PROGRESS: u8 = 0;
    const COMPLETED: u8 = 1;
    const FAILED: u8 = 2;
    let wanted = call.cdb.view::<CopyStatusCdb>().list_identifier;
    let copy = call.nexus.copies.iter().find(|copy| copy.list_identifier == wanted);
    let copy = copy.ok_or(Sense::invalid_field(offset_of!(CopyStatusCdb, list_identifier)))?;
    let status = CopyStatus {
        available_data: U32::new(size_of::<CopyStatus>() as u32 - 4),
        copy_manager_status: match (copy.is_complete, copy.running.strong_count()) {
            (true, _) => COMPLETED,
            (false, 0) => FAILED,
            (false, _) => IN_PROGRESS,
        },
        segments_processed: copy.segments.into(),
        transfer_count_units: 0,
        transfer_count: copy.bytes.into(),
    };
    Ok(Plan::reply(status.as_bytes().to_vec(), call.cdb.length()))
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct OperatingParameters {
    available_data: U32,
    supports_no_list_identifier: u8,
    reserved_1: [u8; 3],
    maximum_target_descriptor_count: U16,
    maximum_segment_descriptor_count: U16,
    maximum_descriptor_list_length: U32,
    maximum_segment_length: U32,
    maximum_inline_data_length: U32,
    held_data_limit: U32,
    maximum_stream_device_transfer_size: U32,
    reserved_2: [u8; 2],
    total_concurrent_copies: U16,
    maximum_concurrent_copies: u8,
    data_segment_granularity: u8,
    inline_data_granularity: u8,
    held_data_granularity: u8,
    reserved_3: [u8; 3],
    implemented_descriptor_list_length: u8,
    implemented_descriptors: [u8; 2],
}

pub(super) fn operating_parameters(call: &Call<'_>) -> Result<Plan, Failure> {
    // Advice only: the transport's queue depth is the one limit.
    const CONCURRENT_COPIES: u8 = 16;
    let parameters = OperatingParameters {
        available_data: U32::new(size_of::<OperatingParameters>() as u32 - 4),
        supports_no_list_identifier: 1,
        maximum_target_descriptor_count: U16::new(TARGETS_MAX as u16),
        maximum_segment_descriptor_count: U16::new(SEGMENTS_MAX as u16),
        maximum_descriptor_list_length: U32::new(DESCRIPTORS_MAX_BYTES as u32),
        maximum_segment_length: U32::new(SEGMENT_MAX_BYTES as u32),
        total_concurrent_copies: U16::new(CONCURRENT_COPIES.into()),
        maximum_concurrent_copies: CONCURRENT_COPIES,
        data_segment_granularity: call.lun.sector_bytes.ilog2() as u8,
        implemented_descriptor_list_length: 2,
        implemented_descriptors: [BLOCK_TO_BLOCK, IDENTIFICATION],
        ..OperatingParameters::default()
    };
    Ok(Plan::reply(parameters.as_bytes().to_vec(), call.cdb.length()))
}
