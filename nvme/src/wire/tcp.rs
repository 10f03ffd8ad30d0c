//! NVMe/TCP PDUs.
//!
//! A PDU is its header, a header digest if negotiated, padding up to `pdo`, data, and a data digest if
//! negotiated and there is data. Connection set-up and termination PDUs never carry digests.

use super::{Command, Completion, U16, U32};

pub const DIGEST_BYTES: usize = 4;
/// The in-capsule data that every admin queue, and every fabrics command, may carry.
pub const ADMIN_IN_CAPSULE_BYTES: usize = 8192;
/// The most of a faulty PDU that a termination request quotes.
pub const TERMINATION_DATA_MAX_BYTES: usize = 128;

/// PDU types.
pub mod pdu {
    pub const IC_REQ: u8 = 0x00;
    pub const IC_RESP: u8 = 0x01;
    pub const H2C_TERM_REQ: u8 = 0x02;
    pub const C2H_TERM_REQ: u8 = 0x03;
    pub const CAPSULE_CMD: u8 = 0x04;
    pub const CAPSULE_RESP: u8 = 0x05;
    pub const H2C_DATA: u8 = 0x06;
    pub const C2H_DATA: u8 = 0x07;
    pub const R2T: u8 = 0x09;
}

/// Bits of [`CommonHeader::flags`]. The first two are also the bits of [`Initialize::dgst`].
pub mod flags {
    pub const HEADER_DIGEST: u8 = 1 << 0;
    pub const DATA_DIGEST: u8 = 1 << 1;
    pub const LAST_PDU: u8 = 1 << 2;
    /// The command succeeded, and no response capsule follows.
    pub const SUCCESS: u8 = 1 << 3;
}

/// Fatal error statuses.
pub mod fes {
    pub const INVALID_HEADER_FIELD: u16 = 1;
    pub const SEQUENCE_ERROR: u16 = 2;
    pub const HEADER_DIGEST_ERROR: u16 = 3;
    pub const DATA_OUT_OF_RANGE: u16 = 4;
    pub const DATA_LIMIT_EXCEEDED: u16 = 5;
    pub const UNSUPPORTED_PARAMETER: u16 = 6;
}

structures! {
    struct CommonHeader: 8 {
        pdu_type: u8,
        flags: u8,
        /// The header's length, without its digest.
        hlen: u8,
        /// Where the data starts in the PDU, or 0 if there is none.
        pdo: u8,
        /// The length of the whole PDU.
        plen: U32,
    }

    /// ICReq and ICResp.
    struct Initialize: 128 {
        common: CommonHeader,
        pfv: U16,
        /// Data sent to this side starts at a multiple of `4 * (pda + 1)` bytes.
        pda: u8,
        dgst: u8,
        /// From the host MAXR2T, zero-based; from the controller MAXH2CDATA, in bytes.
        limit: U32,
        reserved16: [u8; 112],
    }

    /// H2CTermReq and C2HTermReq.
    struct Terminate: 24 {
        common: CommonHeader,
        fes: U16,
        fei: U32,
        reserved14: [u8; 10],
    }

    struct CapsuleCommand: 72 {
        common: CommonHeader,
        command: Command,
    }

    struct CapsuleResponse: 24 {
        common: CommonHeader,
        completion: Completion,
    }

    /// H2CData, C2HData and R2T.
    struct Transfer: 24 {
        common: CommonHeader,
        cccid: U16,
        /// Reserved in C2HData.
        ttag: U16,
        offset: U32,
        length: U32,
        reserved20: [u8; 4],
    }
}

/// How one side frames the PDUs that it sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Framing {
    /// The negotiated [`Initialize::dgst`].
    pub digests: u8,
    /// The other side's [`Initialize::pda`], at most 31.
    pub pda: u8,
}

impl Framing {
    #[inline]
    pub fn has_header_digest(self) -> bool {
        self.digests & flags::HEADER_DIGEST != 0
    }

    #[inline]
    pub fn has_data_digest(self) -> bool {
        self.digests & flags::DATA_DIGEST != 0
    }

    /// The common header of a PDU whose header is an `H` and which carries `data_bytes`.
    #[inline]
    pub fn header<H>(self, pdu_type: u8, pdu_flags: u8, data_bytes: usize) -> CommonHeader {
        let head = size_of::<H>() + DIGEST_BYTES * usize::from(self.has_header_digest());
        let (digests, pdo, plen) = if data_bytes == 0 {
            (self.digests & flags::HEADER_DIGEST, 0, head)
        } else {
            let pdo =
                if self.pda == 0 { head } else { head.next_multiple_of(4 * (usize::from(self.pda) + 1)) };
            (self.digests, pdo, pdo + data_bytes + DIGEST_BYTES * usize::from(self.has_data_digest()))
        };
        let (hlen, plen) = (size_of::<H>() as u8, U32::new(plen as u32));
        CommonHeader { pdu_type, flags: pdu_flags | digests, hlen, pdo: pdo as u8, plen }
    }
}

impl Initialize {
    pub fn new(pdu_type: u8, dgst: u8, limit: u32) -> Self {
        let common = Framing::default().header::<Self>(pdu_type, 0, 0);
        Self { common, dgst, limit: limit.into(), ..Self::default() }
    }
}
