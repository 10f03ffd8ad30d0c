//! PDU headers (RFC 7143, 11), and how PDUs are cut from the stream.

use spillway_nvme::checksum::crc32c;
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::net::{Close, INBOX_MAX_BYTES};
use crate::scsi::{Cdb, LunField};

pub const HEADER_BYTES: usize = 48;
const DIGEST_BYTES: usize = 4;
/// Our MaxRecvDataSegmentLength. Any PDU can be parsed where it lies in the inbox.
pub const SEGMENT_MAX_BYTES: u32 = 128 << 10;
const _: () = assert!(2 * SEGMENT_MAX_BYTES as usize <= INBOX_MAX_BYTES);

pub const NO_TAG: u32 = u32::MAX;
pub const IMMEDIATE: u8 = 0x40;
pub const FINAL: u8 = 0x80;
/// In login and text PDUs.
pub const CONTINUE: u8 = 0x40;
/// In SCSI commands.
pub const READ: u8 = 0x40;
pub const WRITE: u8 = 0x20;

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const SCSI_COMMAND: u8 = 0x01;
    pub const TASK_MANAGEMENT: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const NOP_IN: u8 = 0x20;
    pub const SCSI_RESPONSE: u8 = 0x21;
    pub const TASK_MANAGEMENT_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// Why a PDU is rejected.
pub mod reason {
    pub const PROTOCOL_ERROR: u8 = 0x04;
    pub const COMMAND_NOT_SUPPORTED: u8 = 0x05;
    pub const TOO_MANY_IMMEDIATE_COMMANDS: u8 = 0x06;
    pub const INVALID_PDU_FIELD: u8 = 0x09;
}

/// How every header starts.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Prefix {
    pub opcode: u8,
    pub flags: u8,
    /// Also the reason of a Reject, and the highest version in a login.
    pub response: u8,
    /// Also the lowest version in a login.
    pub status: u8,
    /// TotalAHSLength in the top byte, and DataSegmentLength.
    pub lengths: U32,
    /// In a login, the ISID and the TSIH.
    pub lun: LunField,
    pub initiator_task_tag: U32,
}

impl Prefix {
    #[inline]
    pub fn opcode(&self) -> u8 {
        self.opcode & 0x3f
    }

    #[inline]
    pub fn is_immediate(&self) -> bool {
        self.opcode & IMMEDIATE != 0
    }

    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ScsiCommand {
    pub prefix: Prefix,
    pub expected_data_transfer_length: U32,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub cdb: Cdb,
}

/// NOP-Out, Text, Data-Out and Task Management requests.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Request {
    pub prefix: Prefix,
    /// The Target Transfer Tag, or in task management the Referenced Task Tag.
    pub other_tag: U32,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub ref_cmd_sn: U32,
    pub data_sn: U32,
    pub buffer_offset: U32,
    pub reserved: U32,
}

/// Login and Logout requests.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ConnectionRequest {
    pub prefix: Prefix,
    pub cid: U16,
    pub reserved_1: U16,
    pub cmd_sn: U32,
    pub exp_stat_sn: U32,
    pub reserved_2: [u8; 16],
}

/// What a login has in place of a LUN.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SessionId {
    pub isid: [u8; 6],
    pub tsih: U16,
}

/// Every PDU that a target sends.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Response {
    pub prefix: Prefix,
    pub target_transfer_tag: U32,
    pub stat_sn: U32,
    pub exp_cmd_sn: U32,
    pub max_cmd_sn: U32,
    /// Also R2TSN, and in its top half the status of a login.
    pub data_sn: U32,
    pub buffer_offset: U32,
    /// Also the Desired Data Transfer Length of an R2T.
    pub residual_count: U32,
}

impl Response {
    /// With the final bit.
    #[inline]
    pub fn new(opcode: u8, initiator_task_tag: U32) -> Self {
        Self {
            prefix: Prefix { opcode, flags: FINAL, initiator_task_tag, ..Prefix::default() },
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

/// The padding and the digest that follow a data segment.
pub struct Trailer {
    bytes: [u8; 3 + DIGEST_BYTES],
    length: usize,
}

impl Trailer {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

#[inline]
fn padding_bytes(data_bytes: usize) -> usize {
    data_bytes.wrapping_neg() % 4
}

/// The digest covers the padding too.
fn data_digest(data: &[u8], padding: &[u8]) -> [u8; DIGEST_BYTES] {
    if padding.is_empty() { crc32c(data) } else { crc32c(&[data, padding].concat()) }.to_le_bytes()
}

impl Digests {
    /// An empty segment has no digest.
    #[inline]
    pub fn trailer_bytes(self, data_bytes: usize) -> usize {
        padding_bytes(data_bytes) + if self.data && data_bytes > 0 { DIGEST_BYTES } else { 0 }
    }

    #[inline]
    pub fn trailer(self, data: &[u8]) -> Trailer {
        let mut trailer = Trailer { bytes: [0; _], length: self.trailer_bytes(data.len()) };
        let (padding, digest) = trailer.bytes[..trailer.length].split_at_mut(padding_bytes(data.len()));
        if !digest.is_empty() {
            digest.copy_from_slice(&data_digest(data, padding));
        }
        trailer
    }

    /// Whether `stream`, which follows `data`, holds all of its trailer yet.
    #[inline]
    pub fn check_trailer(self, data: &[u8], stream: &[u8]) -> Result<bool, Close> {
        let Some(trailer) = stream.get(..self.trailer_bytes(data.len())) else { return Ok(false) };
        let (padding, digest) = trailer.split_at(padding_bytes(data.len()));
        if digest.is_empty() || digest == data_digest(data, padding) {
            Ok(true)
        } else {
            Err(Close::fault("a data digest was wrong"))
        }
    }

    /// The segment at the start of `stream`, once it has arrived with its trailer.
    #[inline]
    pub fn segment(self, stream: &[u8], data_bytes: usize) -> Result<Option<&[u8]>, Close> {
        let Some((data, rest)) = stream.split_at_checked(data_bytes) else { return Ok(None) };
        Ok(self.check_trailer(data, rest)?.then_some(data))
    }
}

/// A checked header.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub header: Request,
    /// With additional header segments, which are ignored, and the digest.
    pub header_bytes: usize,
    pub data_bytes: usize,
    pub total_bytes: usize,
}

impl Frame {
    /// The PDU at the start of `stream`, once its header has arrived.
    #[inline]
    pub fn peek(stream: &[u8], digests: Digests, data_max_bytes: u32) -> Result<Option<Self>, Close> {
        let Ok((header, _)) = Request::read_from_prefix(stream) else { return Ok(None) };
        let lengths = header.prefix.lengths.get();
        let covered_bytes = HEADER_BYTES + 4 * (lengths >> 24) as usize;
        let data_bytes = lengths & 0xff_ffff;
        if data_bytes > data_max_bytes {
            return Err(Close::fault(format!(
                "a data segment of {data_bytes} bytes exceeds {data_max_bytes}"
            )));
        }
        let header_bytes = covered_bytes + if digests.header { DIGEST_BYTES } else { 0 };
        let Some((covered, digest)) = stream.get(..header_bytes).map(|bytes| bytes.split_at(covered_bytes))
        else {
            return Ok(None);
        };
        if digests.header && digest != crc32c(covered).to_le_bytes() {
            return Err(Close::fault("a header digest was wrong"));
        }
        let data_bytes = data_bytes as usize;
        let total_bytes = header_bytes + data_bytes + digests.trailer_bytes(data_bytes);
        Ok(Some(Self { header, header_bytes, data_bytes, total_bytes }))
    }

    /// The data segment, once the whole PDU has arrived.
    pub fn data<'a>(&self, stream: &'a [u8], digests: Digests) -> Result<Option<&'a [u8]>, Close> {
        digests.segment(&stream[self.header_bytes..], self.data_bytes)
    }
}
