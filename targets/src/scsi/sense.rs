//! The ways in which a command fails, and their sense data (SPC-4, 4.5).

use spillway_engine::IoError;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{Immutable, IntoBytes};

/// Any status but GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Check(Sense),
    Busy,
    ReservationConflict,
    TaskSetFull,
    TaskAborted,
}

impl Failure {
    pub fn status(self) -> u8 {
        match self {
            Self::Check(_) => 0x02,
            Self::Busy => 0x08,
            Self::ReservationConflict => 0x18,
            Self::TaskSetFull => 0x28,
            Self::TaskAborted => 0x40,
        }
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    key: u8,
    code: [u8; 2],
    information: Option<u64>,
    /// The byte of the CDB that is at fault.
    field: Option<u8>,
}

const NOT_READY: u8 = 0x2;
const MEDIUM_ERROR: u8 = 0x3;
const HARDWARE_ERROR: u8 = 0x4;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const DATA_PROTECT: u8 = 0x7;
const COPY_ABORTED: u8 = 0xa;
const ABORTED_COMMAND: u8 = 0xb;
const MISCOMPARE: u8 = 0xe;

impl Sense {
    pub(super) const NONE: Self = Self::new(0, 0x00, 0x00);
    /// Linux blames the path for this. A hardware error it would blame on the target, and try no other.
    const COMMUNICATION_FAILURE: Self = Self::new(NOT_READY, 0x08, 0x00);
    const UNRECOVERED_READ_ERROR: Self = Self::new(MEDIUM_ERROR, 0x11, 0x00);
    pub(super) const INTERNAL_TARGET_FAILURE: Self = Self::new(HARDWARE_ERROR, 0x44, 0x00);
    pub(super) const OPERATION_IN_PROGRESS: Self = Self::new(ILLEGAL_REQUEST, 0x00, 0x16);
    pub(super) const INVALID_FIELD_IN_COMMAND_UNIT: Self = Self::new(ILLEGAL_REQUEST, 0x0e, 0x03);
    pub(super) const PARAMETER_LIST_LENGTH_ERROR: Self = Self::new(ILLEGAL_REQUEST, 0x1a, 0x00);
    pub(super) const INVALID_OPERATION_CODE: Self = Self::new(ILLEGAL_REQUEST, 0x20, 0x00);
    pub(super) const LBA_OUT_OF_RANGE: Self = Self::new(ILLEGAL_REQUEST, 0x21, 0x00);
    const INVALID_FIELD_IN_CDB: Self = Self::new(ILLEGAL_REQUEST, 0x24, 0x00);
    pub(super) const LUN_NOT_SUPPORTED: Self = Self::new(ILLEGAL_REQUEST, 0x25, 0x00);
    pub(super) const INVALID_FIELD_IN_PARAMETERS: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x00);
    pub(super) const INVALID_RELEASE: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x04);
    pub(super) const TOO_MANY_TARGET_DESCRIPTORS: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x06);
    pub(super) const UNSUPPORTED_TARGET_DESCRIPTOR: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x07);
    pub(super) const TOO_MANY_SEGMENT_DESCRIPTORS: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x08);
    pub(super) const UNSUPPORTED_SEGMENT_DESCRIPTOR: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x09);
    pub(super) const INLINE_DATA_LENGTH_EXCEEDED: Self = Self::new(ILLEGAL_REQUEST, 0x26, 0x0b);
    pub(super) const SAVING_NOT_SUPPORTED: Self = Self::new(ILLEGAL_REQUEST, 0x39, 0x00);
    pub(super) const TOO_MANY_REGISTRATIONS: Self = Self::new(ILLEGAL_REQUEST, 0x55, 0x04);
    pub(super) const WRITE_PROTECTED: Self = Self::new(DATA_PROTECT, 0x27, 0x00);
    pub(super) const SOFTWARE_WRITE_PROTECTED: Self = Self::new(DATA_PROTECT, 0x27, 0x02);
    const SPACE_ALLOCATION_FAILED: Self = Self::new(DATA_PROTECT, 0x27, 0x07);
    pub(super) const COPY_ABORTED: Self = Self::new(COPY_ABORTED, 0x00, 0x00);
    pub(super) const UNREACHABLE_COPY_TARGET: Self = Self::new(COPY_ABORTED, 0x08, 0x04);
    pub(super) const UNEXPECTED_INEXACT_SEGMENT: Self = Self::new(COPY_ABORTED, 0x26, 0x0a);
    /// What iSCSI reports for data that went missing (RFC 7143, 11.4.7.2).
    pub const PROTOCOL_SERVICE_CRC_ERROR: Self = Self::new(ABORTED_COMMAND, 0x47, 0x05);
    const MISCOMPARE_DURING_VERIFY: Self = Self::new(MISCOMPARE, 0x1d, 0x00);

    const fn new(key: u8, code: u8, qualifier: u8) -> Self {
        Self { key, code: [code, qualifier], information: None, field: None }
    }

    pub(super) const fn attention(code: u8, qualifier: u8) -> Self {
        Self::new(UNIT_ATTENTION, code, qualifier)
    }

    /// INVALID FIELD IN CDB, at this byte.
    pub(super) fn invalid_field(byte: usize) -> Self {
        Self { field: Some(byte as u8), ..Self::INVALID_FIELD_IN_CDB }
    }

    /// `at` counts from the start of the initiator's data.
    pub(super) fn miscompare(at: u64) -> Self {
        Self { information: Some(at), ..Self::MISCOMPARE_DURING_VERIFY }
    }

    pub(super) fn of_error(error: IoError, sector_bytes: u32) -> Self {
        match error {
            IoError::NoSpace => Self::SPACE_ALLOCATION_FAILED,
            IoError::Corrupt { offset } => {
                Self { information: Some(offset / u64::from(sector_bytes)), ..Self::UNRECOVERED_READ_ERROR }
            }
            IoError::Device => Self::INTERNAL_TARGET_FAILURE,
            IoError::Unreachable => Self::COMMUNICATION_FAILURE,
            IoError::Miscompare { at } => Self::miscompare(at.into()),
            IoError::NoLun => Self::LUN_NOT_SUPPORTED,
            IoError::OutOfRange => Self::LBA_OUT_OF_RANGE,
            IoError::Invalid => Self::INVALID_FIELD_IN_CDB,
        }
    }

    /// Resets and mode changes are always in fixed format, since they may have changed D_SENSE itself.
    pub(super) fn encode(self, as_descriptors: bool) -> Vec<u8> {
        let is_always_fixed = matches!(self.code, [0x29, _] | [0x2a, 0x01]);
        if as_descriptors && !is_always_fixed { self.descriptors() } else { self.fixed() }
    }

    fn key_specific(self) -> Option<FieldPointer> {
        const VALID_AND_IN_CDB: u8 = 0xc0;
        self.field.map(|byte| FieldPointer { flags: VALID_AND_IN_CDB, byte: U16::new(byte.into()) })
    }

    fn fixed(self) -> Vec<u8> {
        let information = self.information.and_then(|value| u32::try_from(value).ok());
        let sense = Fixed {
            response_code: if information.is_some() { 0xf0 } else { 0x70 },
            key: self.key,
            information: information.unwrap_or(0).into(),
            additional_length: 10,
            code: self.code,
            key_specific: self.key_specific().unwrap_or_default(),
            ..Fixed::default()
        };
        sense.as_bytes().to_vec()
    }

    fn descriptors(self) -> Vec<u8> {
        const INFORMATION: [u8; 4] = [0x00, 0x0a, 0x80, 0];
        const KEY_SPECIFIC: [u8; 4] = [0x02, 0x06, 0, 0];
        let mut body = Vec::new();
        if let Some(information) = self.information {
            body.extend([&INFORMATION, U64::new(information).as_bytes()].concat());
        }
        if let Some(pointer) = self.key_specific() {
            body.extend([&KEY_SPECIFIC, pointer.as_bytes(), &[0]].concat());
        }
        [&[0x72, self.key, self.code[0], self.code[1], 0, 0, 0, body.len() as u8], &body[..]].concat()
    }
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct FieldPointer {
    flags: u8,
    byte: U16,
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Fixed {
    response_code: u8,
    obsolete: u8,
    key: u8,
    information: U32,
    additional_length: u8,
    command_specific: U32,
    code: [u8; 2],
    field_replaceable_unit: u8,
    key_specific: FieldPointer,
}
