//! The messages of in-band authentication, which Authentication Send and Receive carry.

use super::{U16, U32};

/// Dword 10 of both commands: the security protocol and its two specific fields.
pub const CDW10_IN_BAND: u32 = 0xe901_0100;
pub const TYPE_COMMON: u8 = 0;
pub const TYPE_DH_HMAC_CHAP: u8 = 1;
/// No Diffie-Hellman exchange.
pub const GROUP_NULL: u8 = 0;

/// Message identifiers.
pub mod id {
    pub const NEGOTIATE: u8 = 0x00;
    pub const CHALLENGE: u8 = 0x01;
    pub const REPLY: u8 = 0x02;
    pub const SUCCESS1: u8 = 0x03;
    pub const SUCCESS2: u8 = 0x04;
    pub const FAILURE2: u8 = 0xf0;
    pub const FAILURE1: u8 = 0xf1;
}

/// Explanations of a failure.
pub mod reason {
    pub const FAILED: u8 = 1;
    pub const PROTOCOL_UNUSABLE: u8 = 2;
    pub const SECURE_CHANNEL_MISMATCH: u8 = 3;
    pub const HASH_UNUSABLE: u8 = 4;
    pub const GROUP_UNUSABLE: u8 = 5;
    pub const INCORRECT_PAYLOAD: u8 = 6;
    pub const INCORRECT_MESSAGE: u8 = 7;
}

structures! {
    struct Header: 6 {
        auth_type: u8,
        auth_id: u8,
        reserved2: [u8; 2],
        t_id: U16,
    }

    /// Followed by `napd` descriptors.
    struct Negotiate: 8 {
        header: Header,
        sc_c: u8,
        napd: u8,
    }

    struct Descriptor: 64 {
        auth_id: u8,
        reserved1: u8,
        halen: u8,
        dhlen: u8,
        hashes: [u8; 30],
        groups: [u8; 30],
    }

    /// Followed by the challenge and the controller's Diffie-Hellman value.
    struct Challenge: 16 {
        header: Header,
        hl: u8,
        reserved7: u8,
        hash_id: u8,
        dhg_id: u8,
        dhvlen: U16,
        seqnum: U32,
    }

    /// Followed by the response, the host's challenge and the host's Diffie-Hellman value.
    struct Reply: 16 {
        header: Header,
        hl: u8,
        reserved7: u8,
        cvalid: u8,
        reserved9: u8,
        dhvlen: U16,
        seqnum: U32,
    }

    /// Followed by the controller's response.
    struct Success1: 16 {
        header: Header,
        hl: u8,
        reserved7: u8,
        rvalid: u8,
        reserved9: [u8; 7],
    }

    struct Failure: 8 {
        header: Header,
        rcode: u8,
        rcodeex: u8,
    }
}

impl Header {
    pub fn new(auth_type: u8, auth_id: u8, t_id: u16) -> Self {
        Self { auth_type, auth_id, t_id: t_id.into(), ..Self::default() }
    }
}
