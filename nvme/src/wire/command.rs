//! Submission and completion queue entries, opcodes, and the data of I/O commands.

use super::{Status, U16, U32, U64};

/// The namespace ID that means every namespace.
pub const NSID_ALL: u32 = u32::MAX;

/// Admin opcodes.
pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT_REQUEST: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
}

/// Opcodes of the NVM command set.
pub mod io {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const VERIFY: u8 = 0x0c;
    pub const RESERVATION_REGISTER: u8 = 0x0d;
    pub const RESERVATION_REPORT: u8 = 0x0e;
    pub const RESERVATION_ACQUIRE: u8 = 0x11;
    pub const RESERVATION_RELEASE: u8 = 0x15;
    pub const COPY: u8 = 0x19;
}

/// Feature identifiers.
pub mod feature {
    pub const ARBITRATION: u8 = 0x01;
    pub const POWER_MANAGEMENT: u8 = 0x02;
    pub const TEMPERATURE_THRESHOLD: u8 = 0x04;
    pub const ERROR_RECOVERY: u8 = 0x05;
    pub const VOLATILE_WRITE_CACHE: u8 = 0x06;
    pub const NUMBER_OF_QUEUES: u8 = 0x07;
    pub const WRITE_ATOMICITY_NORMAL: u8 = 0x0a;
    pub const ASYNC_EVENT_CONFIGURATION: u8 = 0x0b;
    pub const KEEP_ALIVE_TIMER: u8 = 0x0f;
    pub const HOST_IDENTIFIER: u8 = 0x81;
    pub const RESERVATION_NOTIFICATION_MASK: u8 = 0x82;
    pub const RESERVATION_PERSISTENCE: u8 = 0x83;
}

/// Bits of [`Command::flags`].
pub mod flags {
    pub const FUSE_MASK: u8 = 0b11;
    pub const FUSE_FIRST: u8 = 0b01;
    pub const FUSE_SECOND: u8 = 0b10;
    /// The data pointer is an SGL descriptor, as it always is on a fabric.
    pub const SGL: u8 = 0x40;
}

/// Force unit access, in dword 12 of the commands that read or write.
pub const CDW12_FUA: u32 = 1 << 30;
/// Deallocate, in dword 11 of Dataset Management.
pub const CDW11_DEALLOCATE: u32 = 1 << 2;

structures! {
    /// An SGL descriptor, or two PRP entries.
    struct DataPointer: 16 {
        address: U64,
        length: U32,
        reserved: [u8; 3],
        identifier: u8,
    }

    /// A submission queue entry.
    struct Command: 64 {
        opcode: u8,
        flags: u8,
        cid: U16,
        nsid: U32,
        cdw2: U32,
        cdw3: U32,
        mptr: U64,
        dptr: DataPointer,
        cdw10: U32,
        cdw11: U32,
        cdw12: U32,
        cdw13: U32,
        cdw14: U32,
        cdw15: U32,
    }

    /// A completion queue entry.
    struct Completion: 16 {
        /// Dwords 0 and 1.
        result: U64,
        sqhd: U16,
        sqid: U16,
        cid: U16,
        /// The status field above the phase tag.
        status: U16,
    }

    /// One range of Dataset Management.
    struct DatasetRange: 16 {
        attributes: U32,
        /// Not zero-based.
        nlb: U32,
        slba: U64,
    }

    /// One source range of Copy, in format 0.
    struct CopyRange: 32 {
        reserved0: [u8; 8],
        slba: U64,
        /// Zero-based.
        nlb: U16,
        reserved18: [u8; 14],
    }

    /// The data of Reservation Register and Acquire. Release sends the first half.
    struct ReservationKeys: 16 {
        crkey: U64,
        /// The new key, or the key to preempt.
        other_key: U64,
    }

    /// The head of Reservation Report, in the extended form.
    struct ReservationStatus: 64 {
        generation: U32,
        rtype: u8,
        regctl: U16,
        reserved7: [u8; 2],
        ptpls: u8,
        reserved10: [u8; 54],
    }

    /// One registrant of Reservation Report, in the extended form.
    struct RegisteredController: 64 {
        cntlid: U16,
        rcsts: u8,
        reserved3: [u8; 5],
        rkey: U64,
        hostid: [u8; 16],
        reserved32: [u8; 32],
    }
}

impl DataPointer {
    /// A data block at an offset within the capsule.
    pub const IN_CAPSULE: u8 = 0x01;
    /// A data block that the transport moves in data PDUs.
    pub const TRANSPORT: u8 = 0x5a;

    #[inline]
    pub fn in_capsule(length: u32) -> Self {
        Self { length: length.into(), identifier: Self::IN_CAPSULE, ..Self::default() }
    }

    #[inline]
    pub fn transport(length: u32) -> Self {
        Self { length: length.into(), identifier: Self::TRANSPORT, ..Self::default() }
    }

    pub fn prp(first: u64, second: u64) -> Self {
        zerocopy::transmute!([U64::new(first), U64::new(second)])
    }
}

impl Command {
    #[inline]
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self { opcode, nsid: nsid.into(), ..Self::default() }
    }

    /// A command that names `blocks` (1 to 65,536) logical blocks from `slba`.
    #[inline]
    pub fn for_blocks(opcode: u8, nsid: u32, slba: u64, blocks: u32) -> Self {
        Self {
            cdw10: (slba as u32).into(),
            cdw11: ((slba >> 32) as u32).into(),
            cdw12: (blocks - 1).into(),
            ..Self::new(opcode, nsid)
        }
    }

    pub fn identify(cns: u8, nsid: u32) -> Self {
        Self { cdw10: u32::from(cns).into(), ..Self::new(admin::IDENTIFY, nsid) }
    }

    /// Asks for `bytes`, a multiple of 4, from `offset` of a log page.
    pub fn get_log_page(lid: u8, nsid: u32, offset: u64, bytes: u32) -> Self {
        let numd = bytes / 4 - 1;
        Self {
            cdw10: (numd << 16 | u32::from(lid)).into(),
            cdw11: (numd >> 16).into(),
            cdw12: (offset as u32).into(),
            cdw13: ((offset >> 32) as u32).into(),
            ..Self::new(admin::GET_LOG_PAGE, nsid)
        }
    }

    pub fn set_features(fid: u8, value: u32) -> Self {
        Self { cdw10: u32::from(fid).into(), cdw11: value.into(), ..Self::new(admin::SET_FEATURES, 0) }
    }

    #[inline]
    pub fn slba(&self) -> u64 {
        u64::from(self.cdw11.get()) << 32 | u64::from(self.cdw10.get())
    }

    /// How many logical blocks the command names: at least one.
    #[inline]
    pub fn blocks(&self) -> u32 {
        (self.cdw12.get() & 0xffff) + 1
    }

    #[inline]
    pub fn is_fused(&self) -> bool {
        self.flags & flags::FUSE_MASK != 0
    }

    #[inline]
    pub fn is_fua(&self) -> bool {
        self.cdw12.get() & CDW12_FUA != 0
    }
}

impl Completion {
    #[inline]
    pub fn status(&self) -> Status {
        Status::from_field(self.status.get())
    }

    #[inline]
    pub fn phase(&self) -> bool {
        self.status.get() & 1 != 0
    }
}
