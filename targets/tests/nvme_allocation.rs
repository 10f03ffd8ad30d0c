//! Reads and writes allocate nothing between the socket and the engine.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use spillway_engine::{Buffer, Completion, Frontend, Port, Request, Table};
use spillway_perf::{Load, Until, Workload};
use spillway_targets::net::mock::{MockPort, lun};
use spillway_targets::net::{Limits, Listener, frontends};
use spillway_targets::nvme::Settings;
use spillway_targets::nvme_tcp::Target;
use spillway_targets::reservation::Reservations;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above, and the pointer came from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The in-memory engine, whose own allocations do not count.
struct Uncounted(MockPort);

fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    let before = ALLOCATIONS.get();
    let result = work();
    ALLOCATIONS.set(before);
    result
}

impl Port for Uncounted {
    fn table(&self) -> &Arc<Table> {
        self.0.table()
    }

    fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        self.0.buffer(offset, bytes)
    }

    fn submit(&mut self, request: Request) -> Result<(), Request> {
        uncounted(|| self.0.submit(request))
    }

    fn completion(&mut self) -> Option<Completion> {
        uncounted(|| self.0.completion())
    }
}

#[test]
fn in_steady_state_no_read_or_write_allocates() {
    // In the capsule and by R2T.
    for (block_bytes, digests, requests) in [(4096, false, 8000), (256 << 10, true, 800)] {
        let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = listener.address();
        let settings =
            Settings { name: "nqn.test".into(), addresses: vec![address], credentials: Vec::new() };
        let target = Arc::new(Target::new(settings, Reservations::volatile()));
        let mut sockets = frontends(vec![(listener, target)], 1, Limits::default()).unwrap().remove(0);
        let mut port = Uncounted(MockPort::new(vec![lun(1, 100 * block_bytes)]));

        let workload =
            Workload { block_bytes, digests, read_percent: 50, verify: true, ..Workload::new(address) };
        let host = thread::spawn(move || Load::connect(workload)?.run(Until::Passes(requests / 100)));
        let (steady, mut counted) = (requests as usize / 2..requests as usize * 9 / 10, 0);
        while !host.is_finished() {
            let (before, now) = (ALLOCATIONS.get(), Instant::now());
            if !(sockets.receive(&mut port, now) | sockets.send(&mut port, now)) {
                thread::yield_now();
            }
            counted += if steady.contains(&port.0.submitted.len()) { ALLOCATIONS.get() - before } else { 0 };
        }
        host.join().unwrap().unwrap();
        assert!(port.0.submitted.len() >= steady.end && ALLOCATIONS.get() > 0);
        // A queue may still double its capacity when a burst is larger than any before.
        assert!(counted < 20, "{counted} allocations for {} requests of {block_bytes} bytes", steady.len());
    }
}
