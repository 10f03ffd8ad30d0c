//! Controller registers, which a fabric calls properties.

pub const CAP: u32 = 0x00;
pub const VS: u32 = 0x08;
pub const INTMS: u32 = 0x0c;
pub const CC: u32 = 0x14;
pub const CSTS: u32 = 0x1c;
pub const AQA: u32 = 0x24;
pub const ASQ: u32 = 0x28;
pub const ACQ: u32 = 0x30;
/// Each queue has two from here on: its submission tail, then its completion head.
pub const DOORBELLS: u32 = 0x1000;

/// The most entries of a queue, less one.
pub const CAP_MQES_MASK: u64 = 0xffff;
pub const CAP_CONTIGUOUS_QUEUES: u64 = 1 << 16;
/// Eight bits: how long becoming ready may take, in units of 500 ms.
pub const CAP_TIMEOUT_SHIFT: u32 = 24;
/// Four bits: doorbells lie 4 bytes apart, shifted by them.
pub const CAP_DSTRD_SHIFT: u32 = 32;
pub const CAP_NVM_COMMAND_SET: u64 = 1 << 37;
/// Four bits: the smallest memory page is 4 KiB shifted by them. It is the unit of `mdts`.
pub const CAP_MPSMIN_SHIFT: u32 = 48;

pub const CC_ENABLE: u32 = 1;
/// The command set, page size and arbitration mechanism.
pub const CC_SELECTIONS_MASK: u32 = 0x3ff0;
pub const CC_SHUTDOWN_MASK: u32 = 0b11 << 14;
pub const CC_SHUTDOWN_NORMAL: u32 = 0b01 << 14;
/// Submission entries of 64 bytes and completion entries of 16.
pub const CC_ENTRY_SIZES: u32 = 6 << 16 | 4 << 20;

pub const CSTS_READY: u32 = 1;
pub const CSTS_FATAL: u32 = 1 << 1;
pub const CSTS_SHUTDOWN_MASK: u32 = 0b11 << 2;
pub const CSTS_SHUTDOWN_OCCURRING: u32 = 0b01 << 2;
pub const CSTS_SHUTDOWN_COMPLETE: u32 = 0b10 << 2;

pub const VERSION_1_4: u32 = 0x0001_0400;
