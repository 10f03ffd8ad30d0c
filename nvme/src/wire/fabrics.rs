//! Fabrics commands. Each converts to and from [`Command`] with `zerocopy::transmute!`.

use super::command::{DataPointer, flags};
use super::{Command, U16, U32, U64};

pub const OPCODE: u8 = 0x7f;
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
pub const NQN_MAX_BYTES: usize = 223;
/// In [`ConnectData::cntlid`] of an admin queue: any new controller.
pub const CNTLID_DYNAMIC: u16 = 0xffff;
pub const CNTLID_MAX: u16 = 0xffef;
/// In [`Connect::cattr`]: the host needs no queue head, so a data PDU may stand for the response.
pub const CATTR_DISABLE_SQ_FLOW_CONTROL: u8 = 1 << 2;
/// The queue head in the response to a Connect that disabled flow control.
pub const SQHD_DISABLED: u16 = 0xffff;
/// In the result of Connect: the host must authenticate before anything else.
pub const CONNECT_AUTHENTICATION_REQUIRED: u64 = 1 << 17;

/// Fabrics command types.
pub mod fctype {
    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
    pub const AUTHENTICATION_SEND: u8 = 0x05;
    pub const AUTHENTICATION_RECEIVE: u8 = 0x06;
}

structures! {
    struct Connect: 64 {
        opcode: u8,
        flags: u8,
        cid: U16,
        fctype: u8,
        reserved5: [u8; 19],
        dptr: DataPointer,
        recfmt: U16,
        qid: U16,
        /// Zero-based.
        sqsize: U16,
        cattr: u8,
        reserved47: u8,
        /// In milliseconds.
        kato: U32,
        reserved52: [u8; 12],
    }

    struct ConnectData: 1024 {
        hostid: [u8; 16],
        cntlid: U16,
        reserved18: [u8; 238],
        subnqn: [u8; 256],
        hostnqn: [u8; 256],
        reserved768: [u8; 256],
    }

    /// Property Get and Property Set.
    struct Property: 64 {
        opcode: u8,
        flags: u8,
        cid: U16,
        fctype: u8,
        reserved5: [u8; 35],
        /// 0 for four bytes and 1 for eight.
        attrib: u8,
        reserved41: [u8; 3],
        ofst: U32,
        value: U64,
        reserved56: [u8; 8],
    }
}

impl Command {
    /// The type of a fabrics command.
    #[inline]
    pub fn fctype(&self) -> u8 {
        self.nsid.get() as u8
    }

    /// To be sent with [`ConnectData`]. `entries` is the size of the queue.
    pub fn connect(qid: u16, entries: u16, cattr: u8, keep_alive_ms: u32) -> Self {
        zerocopy::transmute!(Connect {
            opcode: OPCODE,
            flags: flags::SGL,
            fctype: fctype::CONNECT,
            dptr: DataPointer::in_capsule(size_of::<ConnectData>() as u32),
            qid: qid.into(),
            sqsize: (entries - 1).into(),
            cattr,
            kato: keep_alive_ms.into(),
            ..Connect::default()
        })
    }

    pub fn property_get(offset: u32) -> Self {
        Self::property(fctype::PROPERTY_GET, offset, 0)
    }

    pub fn property_set(offset: u32, value: u32) -> Self {
        Self::property(fctype::PROPERTY_SET, offset, value)
    }

    fn property(fctype: u8, offset: u32, value: u32) -> Self {
        zerocopy::transmute!(Property {
            opcode: OPCODE,
            flags: flags::SGL,
            fctype,
            attrib: (offset == super::register::CAP).into(),
            ofst: offset.into(),
            value: u64::from(value).into(),
            ..Property::default()
        })
    }
}
