//! Simulated devices, with a volatile cache.
//!
//! A command touches memory only when it completes, some polls after it was submitted, so a buffer that
//! is reused too early shows. Blocks that were never written, or were discarded, hold junk.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use foldhash::HashMap;
use spillway_nvme::device::{Command, Completion, Device, Queue, Segment};

use crate::store::BLOCK;

const SECTOR: usize = 512;
type Block = Arc<[u8; BLOCK]>;

/// Counts down the storage events to a crash. Once it has blown, nothing more is stored.
#[derive(Clone, Default)]
pub struct Fuse(Arc<AtomicU64>);

impl Fuse {
    pub fn set(&self, events: u64) {
        self.0.store(events, Relaxed);
    }

    pub fn has_blown(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// Returns false if the event does not happen.
    pub fn spend(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |events| events.checked_sub(1)).is_ok()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// Of a thousand writes and flushes.
    pub write_errors: u32,
    pub read_errors: u32,
    /// Of a thousand writes, those that are reported done and never happen.
    pub lost_writes: u32,
}

pub struct Medium {
    pub size_bytes: u64,
    pub faults: Faults,
    /// A blank device reads as zeros, until it has been formatted.
    pub is_new: bool,
    pub data_writes: u64,
    pub longest_discard_bytes: u64,
    durable: HashMap<u64, Block>,
    current: HashMap<u64, Block>,
    /// Completed writes that no flush has covered, numbered. `None` is a discard.
    cached: Vec<(u64, u64, Option<Block>)>,
    completed: u64,
    random: fastrand::Rng,
    fuse: Fuse,
}

#[derive(Clone, PartialEq)]
pub struct Image(HashMap<u64, Block>);

#[derive(Clone)]
pub struct SimulatedDevice(Arc<Mutex<Medium>>);

impl Medium {
    fn read(&self, blocks: &HashMap<u64, Block>, block: u64) -> [u8; BLOCK] {
        blocks.get(&block).map_or([if self.is_new { 0 } else { 0xa5 }; BLOCK], |data| **data)
    }

    /// `new`, with a random set of its sectors left as they are in `old`.
    fn tear(&mut self, old: [u8; BLOCK], mut new: [u8; BLOCK]) -> Block {
        for (new, old) in new.chunks_mut(SECTOR).zip(old.chunks(SECTOR)) {
            if self.random.bool() {
                new.copy_from_slice(old);
            }
        }
        Arc::new(new)
    }

    fn store(&mut self, block: u64, data: Option<Block>) {
        put(&mut self.current, block, data.clone());
        self.completed += 1;
        self.cached.push((self.completed, block, data));
    }

    /// A write that is not `whole` leaves each block written, torn or untouched.
    fn write(&mut self, offset: u64, from: &[Segment], whole: bool) {
        // SAFETY: the submitter keeps the segments valid and unchanged until the command has ended.
        let slices = from
            .iter()
            .map(|segment| unsafe { std::slice::from_raw_parts(segment.start.as_ptr(), segment.bytes) });
        for (block, data) in
            (offset / BLOCK as u64..).zip(slices.flat_map(|bytes| bytes.as_chunks::<BLOCK>().0))
        {
            let data = match if whole { 0 } else { self.random.u8(..4) } {
                0 | 1 => Arc::new(*data),
                2 => self.tear(self.read(&self.current, block), *data),
                _ => continue,
            };
            self.store(block, Some(data));
        }
    }

    /// Keeps a random share of what was not flushed, in a random order, some of it torn.
    pub fn lose_power(&mut self) {
        let (mut cached, kept_percent) =
            (std::mem::take(&mut self.cached), self.random.choice([0, 50, 90, 99]).unwrap_or(0));
        if self.random.bool() {
            self.random.shuffle(&mut cached);
        }
        for (_, block, data) in cached {
            let data = match data {
                data if self.random.u8(..100) < kept_percent => data,
                Some(data) if self.random.u8(..4) == 0 => {
                    Some(self.tear(self.read(&self.durable, block), *data))
                }
                _ => continue,
            };
            put(&mut self.durable, block, data);
        }
        self.current = self.durable.clone();
    }

    /// A copy of the device, as a backup of a running machine would take it.
    pub fn image(&self) -> Image {
        Image(self.current.clone())
    }

    /// Puts a copy in the device's place.
    pub fn restore(&mut self, Image(blocks): &Image) {
        (self.current, self.durable, self.cached) = (blocks.clone(), blocks.clone(), Vec::new());
    }

    /// The blocks that hold anything, in order, with their contents.
    pub fn blocks(&self) -> BTreeMap<u64, Block> {
        self.current.iter().map(|(&block, data)| (block, data.clone())).collect()
    }

    /// Changes a block behind the node's back.
    pub fn overwrite(&mut self, block: u64, data: [u8; BLOCK]) {
        self.cached.retain(|&(_, other, _)| other != block);
        for blocks in [&mut self.current, &mut self.durable] {
            blocks.insert(block, Arc::new(data));
        }
    }

    fn execute(&mut self, command: &Issued) -> io::Result<()> {
        let alive = self.fuse.spend();
        let rate = if matches!(command, Issued::Read { .. }) {
            self.faults.read_errors
        } else {
            self.faults.write_errors
        };
        let works = alive && self.random.u32(..1000) >= rate;
        match *command {
            Issued::Write { .. }
                if self.faults.lost_writes > 0 && self.random.u32(..1000) < self.faults.lost_writes => {}
            Issued::Write { offset, ref from } => {
                self.data_writes += 1;
                self.write(offset, from, works);
            }
            _ if !works => {}
            Issued::Read { offset, into } => {
                // SAFETY: the submitter leaves the segment to us until the command has ended.
                let bytes = unsafe { std::slice::from_raw_parts_mut(into.start.as_ptr(), into.bytes) };
                (offset / BLOCK as u64..)
                    .zip(bytes.as_chunks_mut().0)
                    .for_each(|(block, page)| *page = self.read(&self.current, block));
            }
            Issued::Flush { covers } => {
                let flushed = self.cached.partition_point(|&(number, ..)| number <= covers);
                self.cached.drain(..flushed).for_each(|(_, block, data)| put(&mut self.durable, block, data));
            }
            Issued::Discard { offset, bytes } => {
                self.longest_discard_bytes = self.longest_discard_bytes.max(bytes);
                for block in offset / BLOCK as u64..(offset + bytes) / BLOCK as u64 {
                    if self.current.contains_key(&block) {
                        self.store(block, None);
                    }
                }
            }
        }
        if works { Ok(()) } else { Err(io::Error::other("simulated fault")) }
    }
}

fn put(blocks: &mut HashMap<u64, Block>, block: u64, data: Option<Block>) {
    match data {
        Some(data) => blocks.insert(block, data),
        None => blocks.remove(&block),
    };
}

impl SimulatedDevice {
    pub fn new(size_bytes: u64, fuse: &Fuse, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Medium {
            size_bytes,
            faults: Faults::default(),
            is_new: true,
            data_writes: 0,
            longest_discard_bytes: 0,
            durable: HashMap::default(),
            current: HashMap::default(),
            cached: Vec::new(),
            completed: 0,
            random: fastrand::Rng::with_seed(seed),
            fuse: fuse.clone(),
        })))
    }

    pub fn medium(&self) -> MutexGuard<'_, Medium> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl Device for SimulatedDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.medium().size_bytes)
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(SimulatedQueue::new(self)))
    }
}

enum Issued {
    Read { offset: u64, into: Segment },
    Write { offset: u64, from: Vec<Segment> },
    Flush { covers: u64 },
    Discard { offset: u64, bytes: u64 },
}

pub struct SimulatedQueue {
    device: SimulatedDevice,
    /// Each with its tag and the polls that it still takes.
    in_flight: Vec<(Issued, u32, u32)>,
    now: Option<Instant>,
}

impl SimulatedQueue {
    pub fn new(device: &SimulatedDevice) -> Self {
        Self { device: device.clone(), in_flight: Vec::new(), now: None }
    }

    /// Ends the commands in flight with no effect, and gives their tags.
    pub fn abort(&mut self) -> impl Iterator<Item = u32> {
        self.in_flight.drain(..).map(|(_, tag, _)| tag)
    }
}

impl Queue for SimulatedQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        let mut medium = self.device.medium();
        let (issued, end) = match command {
            // The process is dead, and only the simulator has yet to notice.
            _ if medium.fuse.has_blown() => (Issued::Flush { covers: 0 }, 0),
            Command::Read { offset, into } => (Issued::Read { offset, into }, offset + into.bytes as u64),
            Command::Write { offset, from } => (
                Issued::Write { offset, from: from.to_vec() },
                offset + from.iter().map(|segment| segment.bytes as u64).sum::<u64>(),
            ),
            Command::Flush => (Issued::Flush { covers: medium.completed }, 0),
            Command::Discard { offset, bytes } => (Issued::Discard { offset, bytes }, offset + bytes),
        };
        assert!(end <= medium.size_bytes, "a command reaches past the device");
        // Now and then a command outlasts a whole consistency point.
        let polls =
            if medium.random.u8(..60) == 0 { medium.random.u32(..250) } else { medium.random.u32(..5) };
        self.in_flight.push((issued, tag, polls));
        self.now = Some(now);
    }

    fn poll(&mut self, _: Instant, done: &mut Vec<Completion>) {
        let mut medium = self.device.medium();
        self.in_flight.retain_mut(|(command, tag, polls)| {
            if *polls == 0 {
                done.push(Completion { tag: *tag, result: medium.execute(command) });
            }
            polls.checked_sub(1).map(|left| *polls = left).is_some()
        });
    }

    fn deadline(&self) -> Option<Instant> {
        self.now.filter(|_| !self.in_flight.is_empty())
    }

    /// The process has died: its writes in flight land in part.
    fn drain(&mut self) {
        let mut medium = self.device.medium();
        for (command, ..) in self.in_flight.drain(..) {
            if let Issued::Write { offset, from } = command {
                medium.write(offset, &from, false);
            }
        }
    }
}
