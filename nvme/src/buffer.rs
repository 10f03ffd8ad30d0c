//! Page-aligned I/O buffers from a fixed pool.
//!
//! One thread takes buffers from a pool; any thread may drop one. A page belongs to exactly one
//! buffer while its bit is set. A new buffer holds whatever its pages held before.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io, slice};

use crate::mapping::Mapping;

pub const PAGE_BYTES: usize = 4096;
const WORD_PAGES: usize = 64;

struct Pages {
    memory: Mapping,
    taken: Box<[AtomicU64]>,
}

impl Pages {
    /// The words of the bitmap that a run of pages touches, each with the run's bits.
    fn masks(&self, first: usize, count: usize) -> impl Iterator<Item = (&AtomicU64, u64)> {
        (0..count).step_by(WORD_PAGES).map(move |done| {
            let bits = (count - done).min(WORD_PAGES);
            (
                &self.taken[(first + done) / WORD_PAGES],
                (u64::MAX >> (WORD_PAGES - bits)) << (first % WORD_PAGES),
            )
        })
    }

    /// The first `count` free pages in a row from page `from` on.
    fn find(&self, from: usize, count: usize) -> Option<usize> {
        if count > WORD_PAGES {
            let is_free = |words: &[AtomicU64]| words.iter().all(|word| word.load(Ordering::Acquire) == 0);
            let first = from.div_ceil(WORD_PAGES);
            let mut runs = self.taken.get(first..)?.windows(count.div_ceil(WORD_PAGES));
            return Some((first + runs.position(is_free)?) * WORD_PAGES);
        }
        let mut allowed = u64::MAX << (from % WORD_PAGES);
        self.taken.iter().enumerate().skip(from / WORD_PAGES).find_map(|(index, word)| {
            let mut starts = !word.load(Ordering::Acquire) & std::mem::replace(&mut allowed, u64::MAX);
            let mut proven = 1;
            while proven < count && starts != 0 {
                let step = proven.min(count - proven);
                starts &= starts >> step;
                proven += step;
            }
            (starts != 0).then(|| index * WORD_PAGES + starts.trailing_zeros() as usize)
        })
    }
}

/// The source of buffers for one thread.
pub struct Pool {
    pages: Arc<Pages>,
    /// Where the search for the next buffer starts.
    next: usize,
    /// It starts over after so many.
    round_pages: usize,
}

impl Pool {
    /// Reserves address space for `bytes`, rounded up to 256 KiB.
    pub fn new(bytes: usize) -> io::Result<Self> {
        let words = bytes.div_ceil(PAGE_BYTES * WORD_PAGES);
        let memory = Mapping::new(words * WORD_PAGES * PAGE_BYTES)?;
        let pages = Pages { memory, taken: (0..words).map(|_| AtomicU64::new(0)).collect() };
        Ok(Self { pages: Arc::new(pages), next: 0, round_pages: 0 })
    }

    pub fn size_bytes(&self) -> usize {
        self.pages.memory.size_bytes()
    }

    /// Hands out the first `bytes` of the pool in turn. With none, as at first, a buffer takes the lowest free pages.
    pub fn set_round_bytes(&mut self, bytes: usize) {
        (self.next, self.round_pages) = (0, bytes / PAGE_BYTES);
    }

    /// A buffer of `bytes` that starts on a page, or `None` while the pool has no room.
    pub fn take(&mut self, bytes: usize) -> Option<Buffer> {
        self.take_for(0, bytes)
    }

    /// A buffer for `bytes` at `offset` of a LUN or device: its pages line up with the 4 KiB blocks there.
    pub fn take_for(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        let lead = (offset % PAGE_BYTES as u64) as usize;
        let length = u32::try_from(bytes).ok()?;
        let count = (lead + bytes).div_ceil(PAGE_BYTES).max(1);
        let first = self.pages.find(self.next, count).or_else(|| self.pages.find(0, count))?;
        self.next = if first + count < self.round_pages { first + count } else { 0 };
        for (word, mask) in self.pages.masks(first, count) {
            word.fetch_or(mask, Ordering::Relaxed);
        }
        Some(Buffer {
            pool: self.pages.clone(),
            first: first as u32,
            count: count as u32,
            lead: lead as u32,
            length,
        })
    }
}

/// Whole pages, of which a window holds the payload. Dereferences to the window.
pub struct Buffer {
    pool: Arc<Pages>,
    first: u32,
    count: u32,
    lead: u32,
    length: u32,
}

impl Buffer {
    #[inline]
    fn start(&self) -> NonNull<u8> {
        // SAFETY: `first` is a page of the pool's mapping.
        unsafe { self.pool.memory.as_ptr().add(self.first as usize * PAGE_BYTES) }
    }

    /// The payload with the rest of its first and last page.
    #[inline]
    pub fn pages(&self) -> &[u8] {
        // SAFETY: the pages are initialised, belong to this buffer alone, and live as long as `pool`.
        unsafe { slice::from_raw_parts(self.start().as_ptr(), self.count as usize * PAGE_BYTES) }
    }

    #[inline]
    pub fn pages_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `pages`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start().as_ptr(), self.count as usize * PAGE_BYTES) }
    }

    /// Where the payload starts in the first page.
    pub fn lead_bytes(&self) -> usize {
        self.lead as usize
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.pages()[self.lead as usize..][..self.length as usize]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let (lead, length) = (self.lead as usize, self.length as usize);
        &mut self.pages_mut()[lead..][..length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        for (word, mask) in self.pool.masks(self.first as usize, self.count as usize) {
            word.fetch_and(!mask, Ordering::Release);
        }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes)", self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_go_round_and_the_whole_pool_stays_within_reach() {
        let mut pool = Pool::new(1 << 20).unwrap();
        let firsts = |pool: &mut Pool| [(); 5].map(|()| pool.take(30 * PAGE_BYTES).unwrap().first);
        assert_eq!(firsts(&mut pool), [0; 5]);
        pool.set_round_bytes(100 * PAGE_BYTES);
        assert_eq!(firsts(&mut pool), [0, 30, 64, 94, 0]);
        let held: Vec<_> = std::iter::from_fn(|| pool.take(PAGE_BYTES)).collect();
        assert_eq!(held.len(), 256);
    }

    #[test]
    fn buffers_never_overlap_and_all_pages_come_back() {
        let mut pool = Pool::new(4 << 20).unwrap();
        let sizes = [512, 4096, 12_288, 1 << 20, 260 << 10, 100_000].into_iter().cycle();
        let mut held: Vec<Buffer> = sizes.take(60).filter_map(|bytes| pool.take_for(3584, bytes)).collect();
        for (index, buffer) in held.iter_mut().enumerate() {
            buffer.pages_mut().fill(index as u8);
        }
        for (index, buffer) in held.iter().enumerate() {
            assert!(buffer.pages().iter().all(|&byte| byte == index as u8));
            assert_eq!(buffer.as_ptr() as usize % PAGE_BYTES, 3584);
        }
        assert!(pool.take(1 << 20).is_none());
        std::thread::spawn(move || drop(held)).join().unwrap();
        assert_eq!(pool.take(4 << 20).unwrap().len(), 4 << 20);
    }
}
