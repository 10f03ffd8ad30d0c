//! Device queues and the host's queue pair allocate nothing for a command.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::num::NonZeroU64;
use std::time::Instant;

use spillway_nvme::buffer::Pool;
use spillway_nvme::device::{self, Backend, Caps, Segment};
use spillway_nvme::host::{Data, QueuePair};
use spillway_nvme::wire::command::io;
use spillway_nvme::wire::tcp::{CapsuleResponse, Framing, Initialize, pdu};
use spillway_nvme::wire::{Command, Completion};
use zerocopy::IntoBytes;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const DEPTH: u16 = 64;

#[test]
fn device_queues_do_not_allocate() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name, backend| {
        device::open_path_with(&folder.path().join(name), Some(1 << 20), true, backend).unwrap().device
    };
    let caps = Caps { max_iops: NonZeroU64::new(10_000), max_bandwidth: None };
    let capped = device::capped(device::memory(1 << 20).unwrap(), caps);
    let mut buffer = Pool::new(8192).unwrap().take(8192).unwrap();
    let from: Vec<_> = buffer.chunks_mut(4096).map(Segment::of).collect();
    for device in [file("a", Backend::Uring), file("b", Backend::Threads), capped] {
        let (mut queue, mut done) = (device.queue().unwrap(), Vec::with_capacity(DEPTH.into()));
        let before = ALLOCATIONS.get();
        for tag in 0..DEPTH.into() {
            // SAFETY: `buffer` outlives the queue.
            unsafe {
                queue.submit(
                    device::Command::Write { offset: u64::from(tag) * 8192, from: &from },
                    tag,
                    Instant::now(),
                )
            };
        }
        while done.len() < DEPTH.into() {
            queue.poll(Instant::now(), &mut done);
        }
        assert_eq!(ALLOCATIONS.get(), before);
        assert!(done.iter().all(|completion| completion.result.is_ok()));
    }
}

#[test]
fn a_queue_pair_does_not_allocate() {
    let mut memory = [0; 4096];
    let from = [Segment::of(&mut memory)];
    let (mut pair, mut done) = (QueuePair::new(DEPTH, 0), Vec::with_capacity(DEPTH.into()));
    pair.handle_received(Initialize::new(pdu::IC_RESP, 0, 4096).as_bytes(), &mut done).unwrap();
    let before = ALLOCATIONS.get();
    for tag in 0..DEPTH.into() {
        // SAFETY: `memory` outlives the pair.
        unsafe { pair.submit(Command::for_blocks(io::WRITE, 1, 0, 8), Data::Out(&from), tag) };
    }
    while pair.wants_transmit() {
        let bytes = pair.poll_transmit().iter().map(|piece| piece.len()).sum();
        pair.handle_sent(bytes);
    }
    for cid in 0..DEPTH {
        let common = Framing::default().header::<CapsuleResponse>(pdu::CAPSULE_RESP, 0, 0);
        let response =
            CapsuleResponse { common, completion: Completion { cid: cid.into(), ..Completion::default() } };
        pair.handle_received(response.as_bytes(), &mut done).unwrap();
    }
    assert_eq!((ALLOCATIONS.get(), done.len()), (before, DEPTH.into()));
}
