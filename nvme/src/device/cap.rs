//! Limits on a device's commands and bytes for each second, shared by all its queues.
//!
//! Each limit is a clock that says up to when the device's time has been handed out. A queue takes the next
//! slice with one atomic update, waits for it to begin, and spends it on its commands in order. It takes
//! another only when that runs out, so busy queues take turns, and no time that was taken is lost.

use std::collections::VecDeque;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::held::{Held, Slot};
use super::{Command, Completion, Device, Fence, QUEUE_DEPTH, Queue};

const SECOND_NS: u64 = 1_000_000_000;
/// The least that a queue takes at once.
const SLICE_NS: u64 = 1_000_000;
/// How much idle time can be made up for.
const BURST_NS: u64 = 3_000_000;
/// How much of the time lost to a late poll can be made up for.
const CATCH_UP_NS: u64 = 50_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caps {
    /// Commands a second, of every kind.
    pub max_iops: Option<NonZeroU64>,
    /// Bytes read and written a second.
    pub max_bandwidth: Option<NonZeroU64>,
}

/// `device` behind `caps`, or `device` itself if there are none.
pub fn capped(device: Arc<dyn Device>, caps: Caps) -> Arc<dyn Device> {
    if caps == Caps::default() {
        return device;
    }
    let limits =
        [caps.max_iops, caps.max_bandwidth].map(|rate| Limit { rate, taken_until_ns: AtomicU64::new(0) });
    Arc::new(CappedDevice { device, clocks: Arc::new(Clocks { epoch: OnceLock::new(), limits }) })
}

struct Limit {
    rate: Option<NonZeroU64>,
    taken_until_ns: AtomicU64,
}

struct Clocks {
    /// The time of the first command, since the callers' clock may be simulated.
    epoch: OnceLock<Instant>,
    /// Commands, then bytes.
    limits: [Limit; 2],
}

impl Clocks {
    fn nanoseconds(&self, now: Instant) -> u64 {
        now.saturating_duration_since(*self.epoch.get_or_init(|| now)).as_nanos() as u64
    }
}

/// What is left of a queue's last slice of one limit.
#[derive(Default)]
struct Slice {
    start_ns: u64,
    left_ns: u64,
}

impl Slice {
    /// Pays for `units`, and says from when they may be used. A new slice starts no sooner than `floor_ns`.
    fn spend(&mut self, limit: &Limit, units: u64, floor_ns: u64) -> u64 {
        let Some(rate) = limit.rate else { return 0 };
        let cost_ns = units.saturating_mul(SECOND_NS).div_ceil(rate.get());
        if cost_ns > self.left_ns {
            let slice_ns = (cost_ns - self.left_ns).max(SLICE_NS);
            let take = |until_ns: u64| until_ns.max(floor_ns).saturating_add(slice_ns);
            self.start_ns =
                limit.taken_until_ns.update(Ordering::Relaxed, Ordering::Relaxed, take).max(floor_ns);
            self.left_ns += slice_ns;
        }
        self.left_ns -= cost_ns;
        self.start_ns
    }
}

struct CappedDevice {
    device: Arc<dyn Device>,
    clocks: Arc<Clocks>,
}

impl Device for CappedDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        self.device.size_bytes()
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(CappedQueue {
            queue: self.device.queue()?,
            clocks: self.clocks.clone(),
            slices: Default::default(),
            held: Held::new(),
            waiting: VecDeque::with_capacity(QUEUE_DEPTH),
            due_ns: 0,
            late_ns: 0,
            late_until_ns: 0,
        }))
    }

    fn numa_node(&self) -> Option<u32> {
        self.device.numa_node()
    }

    fn fence(&self) -> Fence {
        self.device.fence()
    }

    fn is_fenced(&self) -> bool {
        self.device.is_fenced()
    }
}

struct CappedQueue {
    queue: Box<dyn Queue>,
    clocks: Arc<Clocks>,
    slices: [Slice; 2],
    held: Held,
    /// Each with the time it arrived. Only the first has been paid for.
    waiting: VecDeque<(Slot, u64)>,
    /// When the command paid for last may start.
    due_ns: u64,
    /// How late the last poll was. The caller held commands back meanwhile, so those that come by
    /// `late_until_ns` count as having come that much sooner.
    late_ns: u64,
    late_until_ns: u64,
}

impl CappedQueue {
    fn pay(&mut self, bytes: usize, arrival_ns: u64, now_ns: u64) {
        let ready_ns = arrival_ns.max(self.due_ns).max(now_ns.saturating_sub(CATCH_UP_NS));
        let floor_ns = ready_ns.saturating_sub(BURST_NS);
        for ((slice, limit), units) in self.slices.iter_mut().zip(&self.clocks.limits).zip([1, bytes as u64])
        {
            self.due_ns = self.due_ns.max(slice.spend(limit, units, floor_ns));
        }
    }
}

impl Queue for CappedQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        let now_ns = self.clocks.nanoseconds(now);
        let arrival_ns = now_ns.saturating_sub(if now_ns <= self.late_until_ns { self.late_ns } else { 0 });
        if self.waiting.is_empty() {
            self.pay(command.transfer_bytes(), arrival_ns, now_ns);
            if self.due_ns <= now_ns {
                // SAFETY: the caller's promise is passed on.
                return unsafe { self.queue.submit(command, tag, now) };
            }
        }
        self.waiting.push_back((self.held.hold(command, tag), arrival_ns));
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        if !self.waiting.is_empty() {
            let now_ns = self.clocks.nanoseconds(now);
            if self.due_ns <= now_ns {
                self.late_ns = now_ns - self.due_ns;
                self.late_until_ns = now_ns + BURST_NS;
            }
            while self.due_ns <= now_ns
                && let Some((slot, _)) = self.waiting.pop_front()
            {
                // SAFETY: the promise made when the command was submitted still holds.
                unsafe { self.queue.submit(self.held.command(slot), self.held.tag(slot), now) };
                self.held.release(slot);
                if let Some(&(next, arrival_ns)) = self.waiting.front() {
                    self.pay(self.held.command(next).transfer_bytes(), arrival_ns, now_ns);
                }
            }
        }
        self.queue.poll(now, done);
    }

    fn is_throttled(&self) -> bool {
        !self.waiting.is_empty() || self.queue.is_throttled()
    }

    fn deadline(&self) -> Option<Instant> {
        let epoch = self.clocks.epoch.get().filter(|_| !self.waiting.is_empty());
        let due = epoch.map(|&epoch| epoch + Duration::from_nanos(self.due_ns));
        due.into_iter().chain(self.queue.deadline()).min()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.queue.descriptor()
    }

    fn drain(&mut self) {
        for (slot, _) in self.waiting.drain(..) {
            self.held.release(slot);
        }
        self.queue.drain();
    }
}
