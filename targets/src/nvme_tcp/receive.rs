//! Parses the header of one PDU from a host. Every length is checked before it is waited for.

use std::mem::offset_of;

use spillway_engine::TRANSFER_MAX_BYTES;
use spillway_nvme::checksum::crc32c;
use spillway_nvme::wire::Command;
use spillway_nvme::wire::tcp::{CapsuleCommand, CommonHeader, Framing, Initialize, Terminate, Transfer};
use spillway_nvme::wire::tcp::{DIGEST_BYTES, fes, flags, pdu};
use zerocopy::FromBytes;

/// The most that one H2CData PDU carries.
pub const DATA_MAX_BYTES: u32 = TRANSFER_MAX_BYTES as u32;
const PDA_MAX: u8 = 31;
const DIGESTS: u8 = flags::HEADER_DIGEST | flags::DATA_DIGEST;

/// A fatal transport error, as a termination request reports it.
#[derive(Clone, Copy, Debug)]
pub struct Violation {
    pub status: u16,
    pub information: u32,
    pub reason: &'static str,
}

impl Violation {
    pub fn new(status: u16, reason: &'static str) -> Self {
        Self { status, information: 0, reason }
    }

    pub fn field(offset: usize, reason: &'static str) -> Self {
        Self { status: fes::INVALID_HEADER_FIELD, information: offset as u32, reason }
    }
}

pub enum Pdu {
    Initialize(Framing),
    Command(Command),
    Data(Transfer),
    Terminate { status: u16 },
}

pub struct Parsed {
    pub pdu: Pdu,
    /// Everything before the data. It has all arrived.
    pub head_bytes: usize,
    pub data_bytes: usize,
}

/// `None` until the header has arrived. `framing` is absent before the connection is initialized.
#[inline]
pub fn parse(
    bytes: &[u8],
    framing: Option<Framing>,
    in_capsule_max: usize,
) -> Result<Option<Parsed>, Violation> {
    let Ok((common, _)) = CommonHeader::ref_from_prefix(bytes) else { return Ok(None) };
    match (common.pdu_type, framing) {
        (pdu::CAPSULE_CMD, Some(framing)) => {
            let header = framed::<CapsuleCommand>(bytes, common, framing, in_capsule_max)?;
            Ok(header.map(|(capsule, head_bytes, data_bytes)| Parsed {
                pdu: Pdu::Command(capsule.command),
                head_bytes,
                data_bytes,
            }))
        }
        (pdu::H2C_DATA, Some(framing)) => {
            match framed::<Transfer>(bytes, common, framing, DATA_MAX_BYTES as usize)? {
                Some((transfer, _, data_bytes))
                    if data_bytes == 0 || transfer.length.get() as usize != data_bytes =>
                {
                    Err(Violation::field(offset_of!(Transfer, length), "a data PDU's lengths disagree"))
                }
                header => Ok(header.map(|(transfer, head_bytes, data_bytes)| Parsed {
                    pdu: Pdu::Data(transfer),
                    head_bytes,
                    data_bytes,
                })),
            }
        }
        (pdu::IC_REQ, None) => initialize(bytes, common),
        (pdu::H2C_TERM_REQ, _) => Ok(Terminate::ref_from_prefix(bytes).ok().map(|(request, _)| Parsed {
            pdu: Pdu::Terminate { status: request.fes.get() },
            head_bytes: size_of::<Terminate>(),
            data_bytes: 0,
        })),
        (pdu::IC_REQ | pdu::CAPSULE_CMD | pdu::H2C_DATA, _) => {
            Err(Violation::new(fes::SEQUENCE_ERROR, "ICReq must come first, and once"))
        }
        _ => {
            Err(Violation::field(offset_of!(CommonHeader, pdu_type), "not a PDU that an NVMe/TCP host sends"))
        }
    }
}

/// A header that may have digests and data, with the length of what precedes the data, and of the data.
#[inline]
fn framed<H: FromBytes>(
    bytes: &[u8],
    common: &CommonHeader,
    framing: Framing,
    data_max: usize,
) -> Result<Option<(H, usize, usize)>, Violation> {
    if usize::from(common.hlen) != size_of::<H>() {
        return Err(Violation::field(offset_of!(CommonHeader, hlen), "a PDU's header length is wrong"));
    }
    if (common.flags ^ framing.digests) & flags::HEADER_DIGEST != 0 {
        return Err(Violation::field(
            offset_of!(CommonHeader, flags),
            "a header digest is not as negotiated",
        ));
    }
    let Ok((header, rest)) = H::read_from_prefix(bytes) else { return Ok(None) };
    let mut header_bytes = size_of::<H>();
    if framing.has_header_digest() {
        let Some(digest) = rest.first_chunk().map(|digest| u32::from_le_bytes(*digest)) else {
            return Ok(None);
        };
        if digest != crc32c(&bytes[..header_bytes]) {
            let violation = Violation::new(fes::HEADER_DIGEST_ERROR, "a header digest is wrong");
            return Err(Violation { information: digest, ..violation });
        }
        header_bytes += DIGEST_BYTES;
    }
    let (total, head_bytes) = (common.plen.get() as usize, usize::from(common.pdo));
    if total == header_bytes {
        return Ok(Some((header, header_bytes, 0)));
    }
    let around_data = head_bytes + DIGEST_BYTES * usize::from(framing.has_data_digest());
    if total < header_bytes || total <= around_data {
        Err(Violation::field(offset_of!(CommonHeader, plen), "a PDU is shorter than its parts"))
    } else if head_bytes < header_bytes {
        Err(Violation::field(offset_of!(CommonHeader, pdo), "a PDU's data starts inside its header"))
    } else if (common.flags ^ framing.digests) & flags::DATA_DIGEST != 0 {
        Err(Violation::field(offset_of!(CommonHeader, flags), "a data digest is not as negotiated"))
    } else if total - around_data > data_max {
        Err(Violation::new(fes::DATA_LIMIT_EXCEEDED, "a PDU carries more data than it may"))
    } else {
        Ok((bytes.len() >= head_bytes).then_some((header, head_bytes, total - around_data)))
    }
}

#[cold]
fn initialize(bytes: &[u8], common: &CommonHeader) -> Result<Option<Parsed>, Violation> {
    let head_bytes = size_of::<Initialize>();
    if usize::from(common.hlen) != head_bytes {
        return Err(Violation::field(offset_of!(CommonHeader, hlen), "ICReq is not 128 bytes"));
    }
    if common.plen.get() as usize != head_bytes {
        return Err(Violation::field(offset_of!(CommonHeader, plen), "ICReq is not 128 bytes"));
    }
    let Ok((request, _)) = Initialize::ref_from_prefix(bytes) else { return Ok(None) };
    if request.pfv.get() != 0 {
        let violation = Violation::field(offset_of!(Initialize, pfv), "the PDU format version is unknown");
        return Err(Violation { status: fes::UNSUPPORTED_PARAMETER, ..violation });
    }
    if request.pda > PDA_MAX {
        return Err(Violation::field(offset_of!(Initialize, pda), "the data alignment is over 128 bytes"));
    }
    let framing = Framing { digests: request.dgst & DIGESTS, pda: request.pda };
    Ok(Some(Parsed { pdu: Pdu::Initialize(framing), head_bytes, data_bytes: 0 }))
}
