//! A submission ring, its completion ring, and a page for each command, in memory that the controller shares.
//!
//! Its user keeps fewer commands in flight than a ring has entries, so neither ring can overflow.

use std::io;
use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::Arc;

use zerocopy::FromBytes;

use super::Hardware;
use super::dma::Translator;
use crate::buffer::PAGE_BYTES;
use crate::device::Segment;
use crate::mapping::Mapping;
use crate::wire::{Command, Completion, register};

/// Orders accesses to memory and registers as a device sees them.
pub fn barrier() {
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a barrier changes no state.
    unsafe {
        std::arch::asm!("dsb sy", options(nostack, preserves_flags));
    }
    std::sync::atomic::fence(std::sync::atomic::Ordering::AcqRel);
}

/// The bytes from one doorbell to the next.
pub fn doorbell_stride(capabilities: u64) -> u32 {
    4 << (capabilities >> register::CAP_DSTRD_SHIFT & 0xf)
}

/// What the controller is told of a pair of rings.
#[derive(Clone, Copy)]
pub struct Layout {
    pub id: u16,
    pub entries: u16,
    pub submissions: u64,
    pub completions: u64,
}

pub struct Rings {
    pub layout: Layout,
    hardware: Arc<dyn Hardware>,
    memory: Mapping,
    completions_offset: usize,
    pages_offset: usize,
    /// The submission tail's, and the completion head's, each with what it was last told.
    doorbells: [(u32, u16); 2],
    tail: u16,
    head: u16,
    phase: bool,
}

impl Rings {
    pub fn new(hardware: &Arc<dyn Hardware>, capabilities: u64, id: u16, entries: u16) -> io::Result<Self> {
        let ring_bytes =
            |entry_bytes: usize| (usize::from(entries) * entry_bytes).next_multiple_of(PAGE_BYTES);
        let completions_offset = ring_bytes(size_of::<Command>());
        let pages_offset = completions_offset + ring_bytes(size_of::<Completion>());
        let memory = Mapping::new(pages_offset + usize::from(entries - 1) * PAGE_BYTES)?;
        let all = Segment { start: memory.as_ptr(), bytes: memory.size_bytes() };
        let submissions = Translator::new(hardware.space()).translate(all)?;
        let doorbell =
            |which| (register::DOORBELLS + (2 * u32::from(id) + which) * doorbell_stride(capabilities), 0);
        Ok(Self {
            layout: Layout { id, entries, submissions, completions: submissions + completions_offset as u64 },
            hardware: hardware.clone(),
            memory,
            completions_offset,
            pages_offset,
            doorbells: [0, 1].map(doorbell),
            tail: 0,
            head: 0,
            phase: true,
        })
    }

    fn at<T>(&self, offset: usize) -> NonNull<T> {
        assert!(offset + size_of::<T>() <= self.memory.size_bytes());
        // SAFETY: the offset is inside the mapping.
        unsafe { self.memory.as_ptr().add(offset).cast() }
    }

    /// Starts over, while the controller does not know the rings.
    pub fn clear(&mut self) {
        // SAFETY: both rings lie before the pages, and nothing else uses them now.
        unsafe { self.memory.as_ptr().write_bytes(0, self.pages_offset) };
        self.doorbells.iter_mut().for_each(|(_, told)| *told = 0);
        (self.tail, self.head, self.phase) = (0, 0, true);
    }

    /// The page of a command that is not in flight, and its bus address.
    pub fn page(&mut self, cid: u16) -> (&mut [u8; PAGE_BYTES], u64) {
        let offset = self.pages_offset + usize::from(cid) * PAGE_BYTES;
        // SAFETY: the controller uses a page only while its command is in flight.
        (unsafe { self.at(offset).as_mut() }, self.layout.submissions + offset as u64)
    }

    pub fn push(&mut self, command: Command) {
        // SAFETY: the controller has fetched this entry, and does not look at it again before the doorbell.
        unsafe { self.at(usize::from(self.tail) * size_of::<Command>()).write(command) };
        self.tail = (self.tail + 1) % self.layout.entries;
    }

    pub fn pop(&mut self) -> Option<Completion> {
        let offset = self.completions_offset + usize::from(self.head) * size_of::<Completion>();
        // SAFETY: the field is aligned, and the controller may write it at any time, so the read is volatile.
        let status = unsafe { self.at::<u16>(offset + offset_of!(Completion, status)).read_volatile() };
        if (u16::from_le(status) & 1 != 0) != self.phase {
            return None;
        }
        barrier();
        // SAFETY: the phase says that the entry is whole, and it stays so until the doorbell.
        let entry = unsafe { self.at::<[u8; size_of::<Completion>()]>(offset).read_volatile() };
        self.head = (self.head + 1) % self.layout.entries;
        self.phase ^= self.head == 0;
        Completion::read_from_bytes(&entry).ok()
    }

    /// Tells the controller of all that was popped and pushed, with at most one write for each.
    pub fn ring_doorbells(&mut self) {
        for ((offset, told), now) in self.doorbells.iter_mut().zip([self.tail, self.head]).rev() {
            if std::mem::replace(told, now) != now {
                self.hardware.write(*offset, now.into());
            }
        }
    }
}
