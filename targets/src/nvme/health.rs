//! The figures behind the SMART and error logs, counted since the node started.
//!
//! Each queue counts in memory that only it writes, and the log sums them when it is read.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use spillway_nvme::wire::command::io;
use spillway_nvme::wire::log::{self, DiscoveryEntry, ErrorEntry};
use spillway_nvme::wire::{Command, fabrics};

use crate::lock;

/// How many errors each controller remembers.
pub const ERRORS_MAX: usize = 64;
const DATA_UNIT_BYTES: u64 = 512 * 1000;
const UNKNOWN_PARAMETER: u16 = 0xffff;

/// On a cache line of its own, since queues on other cores have theirs.
#[derive(Default)]
#[repr(align(64))]
pub struct Counters {
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
}

/// With one writer there is no need for a locked instruction.
#[inline]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Counters {
    #[inline]
    pub fn count_read(&self, bytes: u64) {
        add(&self.reads, 1);
        add(&self.read_bytes, bytes);
    }

    #[inline]
    pub fn count_write(&self, bytes: u64) {
        add(&self.writes, 1);
        add(&self.written_bytes, bytes);
    }

    pub fn count_bytes(&self, read: u64, written: u64) {
        add(&self.read_bytes, read);
        add(&self.written_bytes, written);
    }

    pub fn count_copy(&self) {
        add(&self.reads, 1);
        add(&self.writes, 1);
    }

    fn absorb(&self, other: &Self) {
        self.count_bytes(other.read_bytes.load(Relaxed), other.written_bytes.load(Relaxed));
        add(&self.reads, other.reads.load(Relaxed));
        add(&self.writes, other.writes.load(Relaxed));
    }
}

#[derive(Default)]
struct Queues {
    live: Vec<Arc<Counters>>,
    retired: Counters,
}

pub struct Health {
    started: Instant,
    queues: Mutex<Queues>,
    errors: Arc<AtomicU64>,
    media_errors: AtomicU64,
    /// Seconds in which some queue had a command, and the last of them.
    busy_seconds: AtomicU64,
    last_busy_second: AtomicU64,
}

impl Health {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            queues: Mutex::default(),
            errors: Arc::default(),
            media_errors: 0.into(),
            busy_seconds: 0.into(),
            last_busy_second: 0.into(),
        }
    }

    pub fn enrol(&self) -> Arc<Counters> {
        let counters = Arc::<Counters>::default();
        lock(&self.queues).live.push(counters.clone());
        counters
    }

    pub fn retire(&self, counters: &Arc<Counters>) {
        let mut queues = lock(&self.queues);
        queues.live.retain(|live| !Arc::ptr_eq(live, counters));
        queues.retired.absorb(counters);
    }

    pub fn error_log(&self) -> ErrorLog {
        ErrorLog { total: self.errors.clone(), entries: Mutex::default() }
    }

    pub fn count_media_error(&self) {
        self.media_errors.fetch_add(1, Relaxed);
    }

    pub fn note_busy(&self, now: Instant) {
        let second = (now - self.started).as_secs() + 1;
        if self.last_busy_second.fetch_max(second, Relaxed) < second {
            self.busy_seconds.fetch_add(1, Relaxed);
        }
    }

    /// Software has no temperature and does not wear, so those fields are zero.
    pub fn page(&self) -> log::Health {
        let total = Counters::default();
        let queues = lock(&self.queues);
        queues.live.iter().map(|live| &**live).chain([&queues.retired]).for_each(|each| total.absorb(each));
        let wide = |value: u64| u128::from(value).into();
        log::Health {
            available_spare: 100,
            data_units_read: wide(total.read_bytes.load(Relaxed).div_ceil(DATA_UNIT_BYTES)),
            data_units_written: wide(total.written_bytes.load(Relaxed).div_ceil(DATA_UNIT_BYTES)),
            host_read_commands: wide(total.reads.load(Relaxed)),
            host_write_commands: wide(total.writes.load(Relaxed)),
            controller_busy_time: wide(self.busy_seconds.load(Relaxed) / 60),
            power_on_hours: wide(self.started.elapsed().as_secs() / 3600),
            media_errors: wide(self.media_errors.load(Relaxed)),
            error_log_entries: wide(self.errors.load(Relaxed)),
            ..log::Health::default()
        }
    }
}

/// One controller's latest failed commands, numbered across the subsystem.
pub struct ErrorLog {
    total: Arc<AtomicU64>,
    entries: Mutex<VecDeque<ErrorEntry>>,
}

impl ErrorLog {
    pub fn record(&self, qid: u16, command: &Command, status: u16) {
        let names_blocks = [io::READ, io::WRITE, io::COMPARE, io::WRITE_ZEROES, io::VERIFY, io::COPY];
        let mut entries = lock(&self.entries);
        entries.truncate(ERRORS_MAX - 1);
        entries.push_front(ErrorEntry {
            error_count: (self.total.fetch_add(1, Relaxed) + 1).into(),
            sqid: qid.into(),
            cid: command.cid,
            status: status.into(),
            parameter_location: UNKNOWN_PARAMETER.into(),
            lba: if qid != 0 && names_blocks.contains(&command.opcode) { command.slba() } else { 0 }.into(),
            nsid: if command.opcode == fabrics::OPCODE { 0.into() } else { command.nsid },
            trtype: DiscoveryEntry::TRTYPE_TCP,
            ..ErrorEntry::default()
        });
    }

    /// Newest first.
    pub fn entries(&self) -> Vec<ErrorEntry> {
        lock(&self.entries).iter().copied().collect()
    }
}
