//! A queue to a file through an io_uring of its own.
//!
//! Each command has at most one entry in the ring, so neither side of the ring can overflow. Nothing is
//! registered, so no buffer counts as locked memory.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, opcode, squeue};
use rustix::io::Errno;

use super::file::LockedFile;
use super::held::{Held, Slot};
use super::preallocate::Preallocator;
use super::{Command, Completion, QUEUE_DEPTH, Queue};

/// `BLOCK_URING_CMD_DISCARD`, since Linux 6.12.
const BLOCK_DISCARD: u32 = 0x1200;
/// In an entry's user data, above the slot: the entry is a `BLOCK_DISCARD`.
const IS_BLOCK_DISCARD: u64 = 1 << 16;
/// The pause after the kernel had no room for new entries.
const RETRY: Duration = Duration::from_millis(1);

pub struct UringQueue {
    ring: IoUring,
    // Dropped before the file.
    preallocator: Option<Preallocator>,
    locked: Arc<LockedFile>,
    held: Held,
    has_block_discard: bool,
    /// When entries that the kernel has not taken yet are due.
    submit_at: Option<Instant>,
}

impl UringQueue {
    pub fn new(locked: Arc<LockedFile>) -> io::Result<Self> {
        // Since Linux 5.19 a completion can raise a flag in place of interrupting the reactor.
        let ring = IoUring::builder()
            .setup_coop_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .build(QUEUE_DEPTH as u32)
            .or_else(|_| IoUring::new(QUEUE_DEPTH as u32))?;
        // This feature came with the plain read, write and fallocate operations.
        if !ring.params().is_feature_rw_cur_pos() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        // A seccomp profile can allow a ring and still deny entering it.
        ring.submit()?;
        let preallocator = if locked.is_direct { Preallocator::new(&locked.file) } else { None };
        let has_block_discard = locked.is_block;
        Ok(Self { ring, preallocator, locked, held: Held::new(), has_block_discard, submit_at: None })
    }

    fn entry(&self, slot: Slot) -> squeue::Entry {
        let fd = Fd(self.locked.file.as_raw_fd());
        let entry = match self.held.command(slot) {
            Command::Read { offset, into } => {
                opcode::Read::new(fd, into.start.as_ptr(), into.bytes as u32).offset(offset).build()
            }
            Command::Write { offset, from: [only] } => {
                opcode::Write::new(fd, only.start.as_ptr(), only.bytes as u32).offset(offset).build()
            }
            Command::Write { offset, from } => {
                opcode::Writev::new(fd, from.as_ptr().cast(), from.len() as u32).offset(offset).build()
            }
            Command::Flush => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            Command::Discard { offset, bytes } if self.has_block_discard => {
                let discard = opcode::UringCmd16::new(fd, BLOCK_DISCARD).addr(Some(offset));
                let entry = discard.cmd(zerocopy::transmute!([bytes, 0])).build();
                return entry.user_data(u64::from(slot.0) | IS_BLOCK_DISCARD);
            }
            Command::Discard { offset, bytes } => opcode::Fallocate::new(fd, bytes)
                .offset(offset)
                .mode(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE)
                .build(),
        };
        entry.user_data(slot.0.into())
    }

    fn issue(&mut self, slot: Slot, now: Instant) {
        let entry = self.entry(slot);
        // SAFETY: `held` keeps the list of segments, and the submitter their memory, until the completion.
        unsafe { self.ring.submission().push(&entry) }.expect("the ring has an entry for every slot");
        self.submit_at = Some(now);
    }
}

impl Queue for UringQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        if let Some(preallocator) = &mut self.preallocator {
            preallocator.follow(&self.locked.file, command);
        }
        let slot = self.held.hold(command, tag);
        self.issue(slot, now);
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        if self.held.is_empty() {
            return;
        }
        if self.submit_at.is_some() || self.ring.submission().taskrun() {
            // Entries that a failed call did not take stay in the ring for the next.
            let _ = self.ring.submit();
            self.submit_at = (!self.ring.submission().is_empty()).then(|| now + RETRY);
        }
        loop {
            let Some(entry) = self.ring.completion().next() else { return };
            let slot = Slot(entry.user_data() as u16);
            let result =
                usize::try_from(entry.result()).map_err(|_| Errno::from_raw_os_error(-entry.result()));
            if entry.user_data() & IS_BLOCK_DISCARD != 0 && result.is_err() {
                self.has_block_discard &=
                    !matches!(result, Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::AGAIN));
                if !self.has_block_discard {
                    self.issue(slot, now);
                    continue;
                }
            }
            match self.locked.conclude(&mut self.held, slot, result) {
                Some(completion) => done.push(completion),
                None => self.issue(slot, now),
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.submit_at
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed.
        Some(unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) })
    }

    fn drain(&mut self) {
        while !self.held.is_empty() {
            if self.ring.submit_and_wait(1).is_err() {
                std::thread::sleep(RETRY);
            }
            for entry in self.ring.completion() {
                self.held.release(Slot(entry.user_data() as u16));
            }
        }
        self.submit_at = None;
    }
}

impl Drop for UringQueue {
    fn drop(&mut self) {
        self.drain();
    }
}
