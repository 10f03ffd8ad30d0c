//! The polled device interface, and its back ends.

mod cap;
mod fence;
mod file;
mod held;
mod memory;
mod open;
pub mod pcie;
mod pieces;
mod preallocate;
mod remote;
#[cfg(test)]
mod tests;
mod threads;
mod uring;

use std::io;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::time::Instant;

pub use cap::{Caps, capped};
pub use fence::{Fence, FenceKind, Fenced};
pub use file::Backend;
pub use memory::memory;
pub use open::{OpenError, Opened, open_path, open_path_with, try_open_path};
pub use remote::Remote;

/// Commands that one queue holds at once. The caller keeps to it.
pub const QUEUE_DEPTH: usize = 512;
/// Segments in one command.
pub const SEGMENTS_MAX: usize = 256;

/// An opened, locked device. Every queue shares the lock, which lasts until its last command has ended.
pub trait Device: Send + Sync {
    /// The size now, which can be more than at opening.
    fn size_bytes(&self) -> io::Result<u64>;
    /// A queue for the calling thread.
    fn queue(&self) -> io::Result<Box<dyn Queue>>;
    /// The NUMA node that the device is attached to, if it is known.
    fn numa_node(&self) -> Option<u32> {
        None
    }
    fn fence(&self) -> Fence {
        Fence::of_memory()
    }
    /// Whether its reservation is known to be lost, so that every command fails with [`Fenced`]. Never blocks.
    fn is_fenced(&self) -> bool {
        false
    }
}

/// Page-aligned memory, from a [`Pool`](crate::buffer::Pool), that a command reads or fills.
/// Laid out as an `iovec`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Segment {
    pub start: NonNull<u8>,
    pub bytes: usize,
}

impl Segment {
    #[inline]
    pub fn of(memory: &mut [u8]) -> Self {
        Self { bytes: memory.len(), start: NonNull::from(memory).cast() }
    }

    /// As much of `bytes` from `offset` as lies within this segment.
    #[inline]
    pub fn part(self, offset: usize, bytes: usize) -> Self {
        let offset = offset.min(self.bytes);
        let start = self.start.map_addr(|address| address.saturating_add(offset));
        Self { start, bytes: bytes.min(self.bytes - offset) }
    }
}

/// Offsets and lengths are in bytes, and multiples of 4 KiB.
#[derive(Clone, Copy, Debug)]
pub enum Command<'a> {
    Read {
        offset: u64,
        into: Segment,
    },
    Write {
        offset: u64,
        from: &'a [Segment],
    },
    /// Makes every write that had completed when this was submitted survive power loss.
    Flush,
    /// Gives the range back to the device; its contents become unspecified. Succeeds where unsupported.
    Discard {
        offset: u64,
        bytes: u64,
    },
}

impl Command<'_> {
    /// How many bytes the command reads or writes.
    pub fn transfer_bytes(&self) -> usize {
        match self {
            Self::Read { into, .. } => into.bytes,
            Self::Write { from, .. } => from.iter().map(|segment| segment.bytes).sum(),
            Self::Flush | Self::Discard { .. } => 0,
        }
    }
}

/// The end of a command. A transfer is whole or an error, never short.
#[derive(Debug)]
pub struct Completion {
    pub tag: u32,
    pub result: io::Result<()>,
}

/// One thread's commands to a device. They may complete in any order.
/// Nothing here allocates or blocks, except `drain`.
pub trait Queue {
    /// Queues a command, which starts no later than the next `poll`. The list of segments is copied.
    ///
    /// # Safety
    /// The memory of each segment must stay valid until the command's completion is returned or
    /// `drain` ends. Until then nothing else may write it, nor read it if the command is a read.
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant);

    /// Starts queued commands, with at most one system call, and appends finished ones to `done`.
    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>);

    /// Whether commands are waiting for a cap, so that more would only wait too.
    fn is_throttled(&self) -> bool {
        false
    }

    /// Whether commands are carried out by the thread that submits and polls.
    fn is_memory(&self) -> bool {
        false
    }

    /// When `poll` must next run even though `descriptor` stays quiet.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Readable while there are completions for `poll`; `None` if they come by `deadline` alone.
    /// A completion may instead interrupt the wait, so `EINTR` is a reason to poll too.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Blocks until no command can touch memory any more, and forgets them all.
    fn drain(&mut self);
}
