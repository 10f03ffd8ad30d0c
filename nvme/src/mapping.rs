//! Anonymous, page-aligned memory that becomes resident only where it is touched.
//!
//! Every mapping is on record, so that a driver can find the one around an address, and learn of its end.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::ptr::{NonNull, null_mut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

struct Record {
    end: usize,
    farewells: Vec<Box<dyn FnOnce() + Send>>,
}

/// By their first address.
fn records() -> MutexGuard<'static, BTreeMap<usize, Record>> {
    static RECORDS: Mutex<BTreeMap<usize, Record>> = Mutex::new(BTreeMap::new());
    RECORDS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The addresses of the mapping that holds `address`. `farewell` is given them just before it is unmapped.
pub(crate) fn watch(
    address: usize,
    farewell: impl FnOnce(Range<usize>) + Send + 'static,
) -> Option<Range<usize>> {
    let mut records = records();
    let (&start, record) =
        records.range_mut(..=address).next_back().filter(|(_, record)| address < record.end)?;
    let end = record.end;
    record.farewells.push(Box::new(move || farewell(start..end)));
    Some(start..end)
}

/// A zero-filled private mapping, backed by transparent huge pages where the kernel has them.
pub struct Mapping {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: a mapping is plain memory, and hands out references only under the borrow rules.
unsafe impl Send for Mapping {}
// SAFETY: as above; whoever uses `as_ptr` answers for the accesses made through it.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(bytes: usize) -> io::Result<Self> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        let start = unsafe {
            mmap_anonymous(null_mut(), bytes, protection, MapFlags::PRIVATE | MapFlags::NORESERVE)?
        };
        // SAFETY: the range was just mapped. Huge pages are optional, so a refusal is ignored.
        let _ = unsafe { madvise(start, bytes, Advice::LinuxHugepage) };
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        records()
            .insert(start.addr().get(), Record { end: start.addr().get() + bytes, farewells: Vec::new() });
        Ok(Self { start, bytes })
    }

    pub fn as_ptr(&self) -> NonNull<u8> {
        self.start
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let record = records().remove(&self.start.addr().get());
        record.into_iter().flat_map(|record| record.farewells).for_each(|farewell| farewell());
        // SAFETY: this is the range that `new` mapped, and nothing borrows it any more.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.bytes) };
    }
}
