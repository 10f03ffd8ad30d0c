//! A volatile device in memory, resident only where it has been written.
//!
//! A command is carried out as it is submitted, and completes at the next poll. As on any device, queues
//! must not write a range while another uses it.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;
use rustix::mm::{Advice, madvise};

use super::{Command, Completion, Device, OpenError, QUEUE_DEPTH, Queue};
use crate::buffer::PAGE_BYTES;
use crate::mapping::Mapping;

/// Only whole huge pages are given back, since splitting one slows every later access to it.
const DISCARD_BYTES: usize = 2 << 20;

struct MemoryDevice(Arc<Mapping>);

/// A device of `size_bytes`, rounded down to 4 KiB, that reads as zeros at first.
pub fn memory(size_bytes: u64) -> Result<Arc<dyn Device>, OpenError> {
    let mapping = Mapping::new(size_bytes as usize / PAGE_BYTES * PAGE_BYTES)
        .map_err(|cause| OpenError::Memory { size_bytes, cause })?;
    Ok(Arc::new(MemoryDevice(Arc::new(mapping))))
}

impl Device for MemoryDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.0.size_bytes() as u64)
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(MemoryQueue { memory: self.0.clone(), done: Vec::with_capacity(QUEUE_DEPTH), due: None }))
    }
}

struct MemoryQueue {
    memory: Arc<Mapping>,
    done: Vec<Completion>,
    due: Option<Instant>,
}

impl MemoryQueue {
    fn locate(&self, offset: u64, bytes: usize) -> io::Result<NonNull<u8>> {
        if offset.saturating_add(bytes as u64) > self.memory.size_bytes() as u64 {
            return Err(Errno::INVAL.into());
        }
        // SAFETY: the range is inside the mapping.
        Ok(unsafe { self.memory.as_ptr().add(offset as usize) })
    }

    /// # Safety
    /// As for [`Queue::submit`].
    unsafe fn run(&self, command: Command<'_>) -> io::Result<()> {
        match command {
            Command::Read { offset, into } => {
                // SAFETY: `locate` checks the source, and the caller answers for the segment.
                unsafe { into.start.copy_from_nonoverlapping(self.locate(offset, into.bytes)?, into.bytes) };
            }
            Command::Write { offset, from } => {
                let mut place = self.locate(offset, command.transfer_bytes())?;
                for segment in from {
                    // SAFETY: `locate` checked room for all segments, and the caller answers for them.
                    unsafe {
                        place.copy_from_nonoverlapping(segment.start, segment.bytes);
                        place = place.add(segment.bytes);
                    }
                }
            }
            Command::Flush => {}
            Command::Discard { offset, bytes } => {
                let start = self.locate(offset, bytes as usize)?;
                let lead = start.align_offset(DISCARD_BYTES);
                let whole = (bytes as usize).saturating_sub(lead) / DISCARD_BYTES * DISCARD_BYTES;
                if whole > 0 {
                    // SAFETY: the range is inside the mapping, and nothing holds a reference into it.
                    // Locked memory cannot be given back, which a discard need not report.
                    let _ = unsafe { madvise(start.add(lead).as_ptr().cast(), whole, Advice::LinuxDontNeed) };
                }
            }
        }
        Ok(())
    }
}

impl Queue for MemoryQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        // SAFETY: the caller's promise is passed on.
        let result = unsafe { self.run(command) };
        self.done.push(Completion { tag, result });
        self.due = Some(now);
    }

    fn poll(&mut self, _now: Instant, done: &mut Vec<Completion>) {
        if self.due.take().is_some() {
            done.append(&mut self.done);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn drain(&mut self) {
        self.done.clear();
        self.due = None;
    }
}
