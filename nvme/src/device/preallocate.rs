//! Has the file system allocate a sparse file just ahead of the writes that run through it.
//!
//! A write into a hole is handed to a kernel thread, and leaves an extent of its own. One into allocated space
//! starts at once.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};

use super::Command;

const CHUNK_BYTES: u64 = 8 << 20;
/// The next chunk is allocated when writes have come this close to it.
const LEAD_BYTES: u64 = 4 << 20;
/// What must be written for each chunk, so that a file that is hardly used stays small.
const PRICE_BYTES: u64 = 2 << 20;

/// Which chunks to allocate. Each is asked for once, or again after a discard.
struct Plan {
    is_asked: Vec<bool>,
    last_end: u64,
    written_bytes: u64,
}

impl Plan {
    fn new(size_bytes: u64) -> Self {
        Self { is_asked: vec![false; (size_bytes / CHUNK_BYTES) as usize], last_end: 0, written_bytes: 0 }
    }

    /// The offset of a chunk that should be allocated now.
    fn follow(&mut self, command: Command<'_>) -> Option<u64> {
        match command {
            Command::Write { offset, .. } => {
                let end = offset + command.transfer_bytes() as u64;
                self.written_bytes += end - offset;
                if std::mem::replace(&mut self.last_end, end) != offset || self.written_bytes < PRICE_BYTES {
                    return None;
                }
                let mut near = [end, end + LEAD_BYTES].into_iter().map(|at| (at / CHUNK_BYTES) as usize);
                let chunk = near.find(|&chunk| self.is_asked.get(chunk) == Some(&false))?;
                (self.is_asked[chunk], self.written_bytes) = (true, 0);
                Some(chunk as u64 * CHUNK_BYTES)
            }
            Command::Discard { offset, bytes } => {
                let (first, end) = (offset / CHUNK_BYTES, (offset + bytes).div_ceil(CHUNK_BYTES));
                self.is_asked.iter_mut().take(end as usize).skip(first as usize).for_each(|is| *is = false);
                self.written_bytes = 0;
                None
            }
            Command::Read { .. } | Command::Flush => None,
        }
    }
}

/// It has a ring of its own, since no command waits for its calls.
pub struct Preallocator {
    plan: Plan,
    ring: IoUring,
    unfinished: usize,
}

impl Preallocator {
    /// `None` for a file without holes.
    pub fn new(file: &File) -> Option<Self> {
        let metadata = file.metadata().ok().filter(|metadata| metadata.blocks() * 512 < metadata.len())?;
        Some(Self { plan: Plan::new(metadata.len()), ring: IoUring::new(1).ok()?, unfinished: 0 })
    }

    /// Failures are ignored: the writes then allocate for themselves, or report that they cannot.
    pub fn follow(&mut self, file: &File, command: Command<'_>) {
        let Some(offset) = self.plan.follow(command) else { return };
        self.unfinished -= self.ring.completion().count();
        let allocate = opcode::Fallocate::new(Fd(file.as_raw_fd()), CHUNK_BYTES).offset(offset);
        // SAFETY: the entry refers to no memory.
        let pushed =
            unsafe { self.ring.submission().push(&allocate.mode(libc::FALLOC_FL_KEEP_SIZE).build()) };
        self.unfinished += usize::from(pushed.is_ok());
        let _ = self.ring.submit();
    }
}

impl Drop for Preallocator {
    /// The file's lock must outlast the calls.
    fn drop(&mut self) {
        while self.unfinished > 0 {
            if self.ring.submit_and_wait(1).is_err_and(|error| error.kind() != ErrorKind::Interrupted) {
                return;
            }
            self.unfinished -= self.ring.completion().count();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ptr::NonNull;

    use super::super::Segment;
    use super::*;

    /// The MiB at which chunks are allocated, for writes of 1 MiB at these.
    fn write(plan: &mut Plan, places: impl Iterator<Item = u64>) -> Vec<u64> {
        let from = &[Segment { start: NonNull::dangling(), bytes: 1 << 20 }];
        places
            .filter_map(|mib| Some(plan.follow(Command::Write { offset: mib << 20, from })? >> 20))
            .collect()
    }

    #[test]
    fn chunks_are_allocated_once_and_only_for_writes_in_a_row() {
        let mut plan = Plan::new(36 << 20);
        assert_eq!(write(&mut plan, 0..1), []);
        assert_eq!(write(&mut plan, (3..36).step_by(2)), []);
        assert_eq!(write(&mut plan, 0..11), [0, 8]);
        assert_eq!(write(&mut plan, 11..36), [16, 24], "nothing lies beyond the file");
        assert_eq!(write(&mut plan, 0..36), []);
        plan.follow(Command::Discard { offset: 15 << 20, bytes: 2 << 20 });
        assert_eq!(write(&mut plan, 0..36), [8, 16]);
    }
}
