//! The addresses by which a controller reaches our memory.
//!
//! Mapping for DMA pins memory, and pools are large and mostly untouched. So a pool gets a range of bus
//! addresses when a command first uses it, each chunk is mapped on its first use, and all stay mapped until
//! the pool goes. After that first use, translating takes no lock and makes no system call.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::device::Segment;
use crate::mapping;

/// A huge page. Chunks are aligned alike on both sides, so that the IOMMU can use one entry for each.
pub const CHUNK_BYTES: usize = 2 << 20;
/// Above the range that x86 keeps for interrupts. Addresses stay low, since some IOMMUs have only 39 bits.
const FIRST_BUS_ADDRESS: u64 = 1 << 32;

pub trait Iommu: Send + Sync {
    fn map(&self, memory: Range<usize>, bus_address: u64) -> io::Result<()>;
    /// Removes every mapping within the range.
    fn unmap(&self, bus: Range<u64>);
}

/// One [`Mapping`](mapping::Mapping).
struct Region {
    memory: Range<usize>,
    /// Whole chunks.
    bus: Range<u64>,
    mapped: Box<[AtomicBool]>,
    /// Its addresses may belong to other memory by now.
    is_gone: AtomicBool,
}

impl Region {
    fn base(&self) -> usize {
        self.memory.start / CHUNK_BYTES * CHUNK_BYTES
    }

    fn holds(&self, memory: &Range<usize>) -> bool {
        self.memory.start <= memory.start
            && memory.end <= self.memory.end
            && !self.is_gone.load(Ordering::Acquire)
    }

    fn bus_address(&self, address: usize) -> u64 {
        self.bus.start + (address - self.base()) as u64
    }
}

/// The bus addresses of one IOMMU group.
pub struct Space {
    iommu: Box<dyn Iommu>,
    /// In order of bus address.
    regions: Mutex<Vec<Arc<Region>>>,
}

impl Space {
    pub fn new(iommu: impl Iommu + 'static) -> Arc<Self> {
        Arc::new(Self { iommu: Box::new(iommu), regions: Mutex::default() })
    }

    fn regions(&self) -> MutexGuard<'_, Vec<Arc<Region>>> {
        self.regions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn region(self: &Arc<Self>, wanted: &Range<usize>) -> io::Result<Arc<Region>> {
        let mut regions = self.regions();
        if let Some(region) = regions.iter().find(|region| region.holds(wanted)) {
            return Ok(region.clone());
        }
        let space = Arc::downgrade(self);
        let memory = mapping::watch(wanted.start, move |memory| {
            if let Some(space) = space.upgrade() {
                space.forget(&memory);
            }
        });
        let memory = memory
            .filter(|memory| wanted.end <= memory.end)
            .ok_or_else(|| io::Error::other("the memory of a command is not from a pool"))?;
        let chunks = memory.end.div_ceil(CHUNK_BYTES) - memory.start / CHUNK_BYTES;
        let (mut place, mut start, bytes) = (0, FIRST_BUS_ADDRESS, (chunks * CHUNK_BYTES) as u64);
        while let Some(next) = regions.get(place).filter(|next| next.bus.start < start + bytes) {
            (place, start) = (place + 1, next.bus.end);
        }
        let mapped = (0..chunks).map(|_| AtomicBool::new(false)).collect();
        let region = Arc::new(Region { memory, bus: start..start + bytes, mapped, is_gone: false.into() });
        regions.insert(place, region.clone());
        Ok(region)
    }

    fn map(&self, region: &Region, chunk: usize) -> io::Result<()> {
        let _alone = self.regions();
        if !region.mapped[chunk].load(Ordering::Acquire) {
            let start = region.base() + chunk * CHUNK_BYTES;
            let memory = start.max(region.memory.start)..(start + CHUNK_BYTES).min(region.memory.end);
            self.iommu.map(memory.clone(), region.bus_address(memory.start))?;
            region.mapped[chunk].store(true, Ordering::Release);
        }
        Ok(())
    }

    fn forget(&self, memory: &Range<usize>) {
        for region in self.regions().extract_if(.., |region| region.memory == *memory) {
            region.is_gone.store(true, Ordering::Release);
            self.iommu.unmap(region.bus.clone());
        }
    }
}

/// One thread's view of a space.
pub struct Translator {
    space: Arc<Space>,
    known: Vec<Arc<Region>>,
}

impl Translator {
    pub fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), known: Vec::new() }
    }

    /// The bus address of a segment, which is contiguous on the bus too.
    pub fn translate(&mut self, segment: Segment) -> io::Result<u64> {
        let start = segment.start.as_ptr().expose_provenance();
        let memory = start..start + segment.bytes;
        let place = match self.known.iter().position(|region| region.holds(&memory)) {
            Some(place) => place,
            None => {
                self.known.retain(|region| !region.is_gone.load(Ordering::Acquire));
                self.known.push(self.space.region(&memory)?);
                self.known.len() - 1
            }
        };
        let region = &self.known[place];
        for chunk in (start - region.base()) / CHUNK_BYTES..(memory.end - region.base()).div_ceil(CHUNK_BYTES)
        {
            if !region.mapped[chunk].load(Ordering::Acquire) {
                self.space.map(region, chunk)?;
            }
        }
        Ok(region.bus_address(start))
    }
}
