//! What a front end asks of a LUN, and what it gets back.

use serde::{Deserialize, Serialize};
use spillway_nvme::buffer::Buffer;

use crate::LunKey;

/// The store's unit of allocation, and so the granularity of unmap.
pub const BLOCK_BYTES: u64 = 4096;
/// The most that one read or write moves.
pub const TRANSFER_MAX_BYTES: u64 = 1 << 20;
/// The largest LUN: 1 PiB.
pub const LUN_MAX_BYTES: u64 = 1 << 50;
/// Parts and stripes start at multiples of this. A write that crosses no such multiple is seen whole
/// or not at all, by readers and after a crash.
pub const ATOMIC_BOUNDARY_BYTES: u64 = 1 << 20;

/// Changes to overlapping ranges take effect one after the other, in the order in which they reach the
/// volume. With `fua`, the change survives power loss once it completes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// Fills the buffer.
    Read,
    Write {
        fua: bool,
    },
    /// The buffer holds the expected bytes and then the new ones, so it is twice `length`. Atomic.
    /// The range must lie within one block.
    CompareAndWrite {
        fua: bool,
    },
    /// Sets the bits that the buffer sets. Atomic for each block.
    Or {
        fua: bool,
    },
    /// Makes exactly this range, of any length, read as zeros, and frees the whole blocks in it.
    Unmap {
        fua: bool,
    },
    /// Makes every completed change to the LUN survive power loss. The range is ignored.
    Flush,
    /// Asks how far the range is mapped, or unmapped, from its start: see [`Outcome::Extent`].
    Probe,
}

#[derive(Debug)]
pub struct Request {
    pub lun: LunKey,
    pub operation: Operation,
    pub offset: u64,
    /// In bytes, and not zero.
    pub length: u64,
    /// For the operations that move data: from [`crate::Port::buffer`], with this request's offset.
    pub buffer: Option<Buffer>,
    /// The front end's own, returned in the completion.
    pub tag: u64,
}

#[derive(Debug)]
pub struct Completion {
    pub tag: u64,
    pub buffer: Option<Buffer>,
    pub result: Result<Outcome, IoError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The first `length` bytes of a probed range are alike. At least one byte is covered, and what
    /// follows may be of the same kind.
    Extent {
        mapped: bool,
        length: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum IoError {
    #[error("the volume is out of space")]
    NoSpace,
    /// `offset` is in the LUN.
    #[error("the data at byte {offset} is lost, or does not match its checksum")]
    Corrupt { offset: u64 },
    #[error("the device failed")]
    Device,
    /// The fault is this path's, and another may do better. A change may have been made all the same.
    #[error("the node that holds the data cannot be reached")]
    Unreachable,
    /// `at` counts from the start of the request.
    #[error("the stored data differs at byte {at} of the request")]
    Miscompare { at: u32 },
    #[error("the LUN was deleted")]
    NoLun,
    #[error("the range is outside the LUN")]
    OutOfRange,
    #[error("the request breaks a limit of its operation")]
    Invalid,
}
