//! A volatile device in memory, resident only where it has been written.
//!
//! A command completes at the next poll. A small read is carried out only then, beside others, so that
//! their cache misses overlap. As on any device, queues must not write a range while another uses it.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;
use rustix::mm::{Advice, madvise};

use super::{Command, Completion, Device, OpenError, QUEUE_DEPTH, Queue, Segment};
use crate::buffer::PAGE_BYTES;
use crate::mapping::Mapping;

/// Only whole huge pages are given back, since splitting one slows every later access to it.
const DISCARD_BYTES: usize = 2 << 20;

/// In a longer read the processor fetches ahead by itself.
const SMALL_READ_PAGES: usize = 4;
const SIDE_BY_SIDE: usize = 4;
const LINE_BYTES: usize = 64;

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
        let pages = Vec::with_capacity(QUEUE_DEPTH * SMALL_READ_PAGES);
        let done = Vec::with_capacity(QUEUE_DEPTH);
        Ok(Box::new(MemoryQueue { memory: self.0.clone(), pages, done, due: None }))
    }
}

/// One page of a small read.
struct Page {
    from: NonNull<u8>,
    into: NonNull<u8>,
}

/// # Safety
/// Both sides of each page must be valid, and must not overlap.
#[inline(always)]
unsafe fn copy_pages(pages: &[Page]) {
    // SAFETY: the caller answers for the pages.
    unsafe {
        // This has the processor translate all of the addresses at once.
        pages.iter().for_each(|page| _ = page.from.read_volatile());
        let (groups, rest) = pages.as_chunks::<SIDE_BY_SIDE>();
        for group in groups {
            for line in (0..PAGE_BYTES).step_by(LINE_BYTES) {
                for Page { from, into } in group {
                    into.add(line).copy_from_nonoverlapping(from.add(line), LINE_BYTES);
                }
            }
        }
        rest.iter().for_each(|page| page.into.copy_from_nonoverlapping(page.from, PAGE_BYTES));
    }
}

struct MemoryQueue {
    memory: Arc<Mapping>,
    /// To be copied before `done` is handed out.
    pages: Vec<Page>,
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
    unsafe fn run(&mut self, command: Command<'_>) -> io::Result<()> {
        match command {
            Command::Read { offset, into } if into.bytes <= SMALL_READ_PAGES * PAGE_BYTES => {
                let from = Segment { start: self.locate(offset, into.bytes)?, ..into };
                let page = |at| Page { from: from.part(at, 0).start, into: into.part(at, 0).start };
                self.pages.extend((0..into.bytes / PAGE_BYTES).map(|number| page(number * PAGE_BYTES)));
            }
            Command::Read { offset, into } => {
                // SAFETY: `locate` checks the source, and the caller answers for the segment.
                unsafe { into.start.copy_from_nonoverlapping(self.locate(offset, into.bytes)?, into.bytes) };
            }
            Command::Write { offset, from } => {
                // SAFETY: `locate` checks room for all segments, and the caller answers for them.
                unsafe { cpu::store(from, self.locate(offset, command.transfer_bytes())?) };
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
        self.due = Some(now);
        // SAFETY: the caller's promise is passed on.
        let result = unsafe { self.run(command) };
        self.done.push(Completion { tag, result });
    }

    fn poll(&mut self, _now: Instant, done: &mut Vec<Completion>) {
        if self.due.take().is_some() {
            // SAFETY: `locate` checked the sources, and the submitters' promises last until their completions.
            unsafe { cpu::load(&self.pages) };
            self.pages.clear();
            done.append(&mut self.done);
        }
    }

    fn is_memory(&self) -> bool {
        true
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn drain(&mut self) {
        self.pages.clear();
        self.done.clear();
        self.due = None;
    }
}

#[cfg(target_arch = "x86_64")]
mod cpu {
    use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};

    use super::{LINE_BYTES, NonNull, Page, Segment, copy_pages};

    /// # Safety
    /// As for [`copy_pages`].
    pub unsafe fn load(pages: &[Page]) {
        #[target_feature(enable = "avx2")]
        unsafe fn wide(pages: &[Page]) {
            // SAFETY: the caller's promise is passed on.
            unsafe { copy_pages(pages) }
        }
        // SAFETY: as above, and the processor has been asked.
        unsafe { if is_x86_feature_detected!("avx2") { wide(pages) } else { copy_pages(pages) } }
    }

    /// Copies past the caches, which saves reading each line before it is overwritten.
    ///
    /// # Safety
    /// The segments must be readable, and `place` must have room for them all.
    pub unsafe fn store(from: &[Segment], place: NonNull<u8>) {
        let mut place = place.cast::<__m128i>();
        assert!(place.is_aligned() && from.iter().all(|segment| segment.bytes.is_multiple_of(LINE_BYTES)));
        for segment in from {
            let source = segment.start.cast::<__m128i>();
            for index in 0..segment.bytes / size_of::<__m128i>() {
                // SAFETY: the caller answers for both sides, and the fence below precedes any other access.
                unsafe {
                    _mm_stream_si128(place.as_ptr(), _mm_loadu_si128(source.add(index).as_ptr()));
                    place = place.add(1);
                }
            }
        }
        // SAFETY: a fence touches no memory.
        unsafe { _mm_sfence() };
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod cpu {
    pub(super) use super::copy_pages as load;
    use super::{NonNull, Segment};

    /// # Safety
    /// The segments must be readable, and `place` must have room for them all.
    pub unsafe fn store(from: &[Segment], mut place: NonNull<u8>) {
        for segment in from {
            // SAFETY: the caller answers for both sides.
            unsafe {
                place.copy_from_nonoverlapping(segment.start, segment.bytes);
                place = place.add(segment.bytes);
            }
        }
    }
}
