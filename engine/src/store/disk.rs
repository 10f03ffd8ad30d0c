//! A volume's way to its devices: block addresses in, gathered device commands out.
//!
//! All of the engine's `unsafe` is here. [`Transfers`] borrows the memory of its commands until they
//! have ended, and drains the devices if it is dropped sooner.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use slab::Slab;
use spillway_nvme::device::{Command, Completion, QUEUE_DEPTH, Queue, SEGMENTS_MAX, Segment};

use super::Fault;
use super::format::{BLOCK, BlockAddress};
use super::geometry::{Geometry, Place};
use crate::task::{Scheduler, TaskId, park};

const COMMAND_BYTES_MAX: u64 = (1 << 20) + 2 * BLOCK as u64;
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Read,
    Write,
    Flush,
    Discard,
}

struct Staged {
    group: usize,
    verb: Verb,
    place: Place,
    bytes: u64,
    segments: usize,
}

struct Group {
    pending: usize,
    failed: bool,
    task: TaskId,
}

/// What a volume has asked of its devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub commands: u64,
    pub errors: u64,
}

struct State {
    queues: Vec<Box<dyn Queue>>,
    geometry: Geometry,
    groups: Slab<Group>,
    staged: VecDeque<Staged>,
    /// The memory of the staged commands, in their order.
    segments: VecDeque<Segment>,
    gathered: Vec<Segment>,
    completions: Vec<Completion>,
    in_flight: usize,
    traffic: Traffic,
}

pub struct Disk {
    name: String,
    scheduler: Rc<Scheduler>,
    state: RefCell<State>,
    complaint: RefCell<Option<(Instant, String)>>,
}

impl Disk {
    /// `name` is for the log. There is one queue for each device of the aggregate.
    pub fn new(
        name: &str,
        queues: Vec<Box<dyn Queue>>,
        geometry: Geometry,
        scheduler: &Rc<Scheduler>,
    ) -> Self {
        let state = State {
            queues,
            geometry,
            groups: Slab::new(),
            staged: VecDeque::new(),
            segments: VecDeque::new(),
            gathered: Vec::with_capacity(SEGMENTS_MAX),
            completions: Vec::with_capacity(QUEUE_DEPTH),
            in_flight: 0,
            traffic: Traffic::default(),
        };
        Self {
            name: name.to_owned(),
            scheduler: scheduler.clone(),
            state: RefCell::new(state),
            complaint: RefCell::default(),
        }
    }

    pub fn blocks(&self) -> u64 {
        self.state.borrow().geometry.blocks()
    }

    pub fn root_places(&self) -> [Place; 2] {
        self.state.borrow().geometry.root_places()
    }

    /// The new geometry must extend the old one.
    pub fn grow(&self, geometry: Geometry) {
        self.state.borrow_mut().geometry = geometry;
    }

    pub fn traffic(&self) -> Traffic {
        self.state.borrow().traffic
    }

    /// Logs a fault, unless another was logged a moment ago.
    pub fn complain(&self, fault: fmt::Arguments<'_>) {
        let (mut last, now) = (self.complaint.borrow_mut(), self.scheduler.now());
        if last.as_ref().is_none_or(|&(at, _)| now >= at + COMPLAINT_INTERVAL) {
            tracing::error!(volume = self.name, "{fault}");
            *last = Some((now, fault.to_string()));
        }
    }

    pub fn last_complaint(&self) -> Option<String> {
        self.complaint.borrow().as_ref().map(|(_, text)| text.clone())
    }

    /// Commands that have not ended.
    pub fn outstanding(&self) -> usize {
        let state = self.state.borrow();
        state.in_flight + state.staged.len()
    }

    pub fn is_throttled(&self) -> bool {
        self.state.borrow().queues.iter().any(|queue| queue.is_throttled())
    }

    pub fn deadline(&self) -> Option<Instant> {
        let state = self.state.borrow();
        if !state.staged.is_empty() && state.in_flight < QUEUE_DEPTH {
            return Some(self.scheduler.now());
        }
        state.queues.iter().filter_map(|queue| queue.deadline()).min()
    }

    /// What a sleeper waits on for completions.
    pub fn descriptors(&self) -> std::io::Result<Vec<OwnedFd>> {
        self.state
            .borrow()
            .queues
            .iter()
            .filter_map(|queue| Some(queue.descriptor()?.try_clone_to_owned()))
            .collect()
    }

    pub fn transfers<'a>(&'a self) -> Transfers<'a> {
        let group = Group { pending: 0, failed: false, task: self.scheduler.current() };
        Transfers { disk: self, group: self.state.borrow_mut().groups.insert(group), memory: PhantomData }
    }

    pub async fn read(&self, address: BlockAddress, into: &mut [u8]) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.read(address, into);
        transfers.finish().await
    }

    pub async fn write(&self, address: BlockAddress, from: &[u8]) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.write(address, from);
        transfers.finish().await
    }

    /// For what lies outside the volume's blocks: roots and labels.
    pub async fn write_at(&self, place: Place, from: &[u8]) -> Result<(), Fault> {
        let transfers = self.transfers();
        transfers.stage(Verb::Write, place, Some(NonNull::from(from).cast()), from.len() as u64);
        transfers.finish().await
    }

    pub async fn flush(&self) -> Result<(), Fault> {
        let transfers = self.transfers();
        let devices = self.state.borrow().geometry.devices();
        for device in devices {
            transfers.stage(Verb::Flush, Place { device, offset: 0 }, None, 0);
        }
        transfers.finish().await
    }

    pub async fn discard(&self, address: BlockAddress, blocks: u64) -> Result<(), Fault> {
        let transfers = self.transfers();
        transfers.stage_blocks(Verb::Discard, address, None, blocks);
        transfers.finish().await
    }

    /// Hands staged commands to the device queues, without a system call.
    pub fn submit(&self) {
        let state = &mut *self.state.borrow_mut();
        while state.in_flight < QUEUE_DEPTH
            && let Some(Staged { group, verb, place, bytes, segments }) = state.staged.pop_front()
        {
            state.gathered.clear();
            state.gathered.extend(state.segments.drain(..segments));
            let offset = place.offset;
            let command = match verb {
                Verb::Read => {
                    state.traffic.read_bytes += bytes;
                    Command::Read { offset, into: state.gathered[0] }
                }
                Verb::Write => {
                    state.traffic.written_bytes += bytes;
                    Command::Write { offset, from: &state.gathered }
                }
                Verb::Flush => Command::Flush,
                Verb::Discard => Command::Discard { offset, bytes },
            };
            // SAFETY: the group's `Transfers` borrows the segments, mutably for a read, until the
            // completion has come back or the queue has been drained.
            unsafe { state.queues[place.device].submit(command, group as u32, self.scheduler.now()) };
            state.in_flight += 1;
            state.traffic.commands += 1;
        }
    }

    /// Starts commands and wakes the tasks whose commands have ended. Returns whether any had.
    pub fn poll(&self) -> bool {
        self.submit();
        let state = &mut *self.state.borrow_mut();
        let now = self.scheduler.now();
        if state.in_flight > 0 {
            state.queues.iter_mut().for_each(|queue| queue.poll(now, &mut state.completions));
        }
        let progressed = !state.completions.is_empty();
        for Completion { tag, result } in state.completions.drain(..) {
            let group = &mut state.groups[tag as usize];
            state.in_flight -= 1;
            group.pending -= 1;
            if group.pending == 0 {
                self.scheduler.wake(group.task);
            }
            let Err(error) = result else { continue };
            group.failed = true;
            state.traffic.errors += 1;
            self.complain(format_args!("a device command failed: {error}"));
        }
        progressed
    }
}

/// Commands that one task waits for together. Neighbours on the device become one command.
pub struct Transfers<'a> {
    disk: &'a Disk,
    group: usize,
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> Transfers<'a> {
    pub fn read(&mut self, address: BlockAddress, into: &'a mut [u8]) {
        let blocks = (into.len() / BLOCK) as u64;
        self.stage_blocks(Verb::Read, address, Some(NonNull::from(into).cast()), blocks);
    }

    pub fn write(&mut self, address: BlockAddress, from: &'a [u8]) {
        self.stage_blocks(
            Verb::Write,
            address,
            Some(NonNull::from(from).cast()),
            (from.len() / BLOCK) as u64,
        );
    }

    /// For what lies outside the volume's blocks: roots and labels.
    pub fn read_at(&mut self, place: Place, into: &'a mut [u8]) {
        let bytes = into.len() as u64;
        self.stage(Verb::Read, place, Some(NonNull::from(into).cast()), bytes);
    }

    pub async fn finish(self) -> Result<(), Fault> {
        park(|| {
            let group = &self.disk.state.borrow().groups[self.group];
            (group.pending == 0).then_some(if group.failed { Err(Fault::Device) } else { Ok(()) })
        })
        .await
    }

    fn stage_blocks(&self, verb: Verb, address: BlockAddress, memory: Option<NonNull<u8>>, blocks: u64) {
        let mut done = 0;
        while done < blocks {
            let Some((place, room)) = self.disk.state.borrow().geometry.place(address.plus(done)) else {
                break;
            };
            let count = room.min(blocks - done);
            // SAFETY: `done` is less than the number of blocks in the caller's slice.
            let start = memory.map(|start| unsafe { start.add(done as usize * BLOCK) });
            self.stage(verb, place, start, count * BLOCK as u64);
            done += count;
        }
        // Only damaged metadata names a block beyond the volume.
        self.disk.state.borrow_mut().groups[self.group].failed |= done < blocks;
    }

    fn stage(&self, verb: Verb, place: Place, memory: Option<NonNull<u8>>, bytes: u64) {
        let state = &mut *self.disk.state.borrow_mut();
        let segment = memory.map(|start| Segment { start, bytes: bytes as usize });
        if let Some(segment) = segment
            && let (Some(last), Some(tail)) = (state.staged.back_mut(), state.segments.back_mut())
            && (last.group, last.verb, last.place.device) == (self.group, verb, place.device)
            && last.place.offset + last.bytes == place.offset
            && last.bytes + bytes <= COMMAND_BYTES_MAX
        {
            if tail.start.addr().get() + tail.bytes == segment.start.addr().get() {
                tail.bytes += segment.bytes;
                last.bytes += bytes;
                return;
            }
            if verb == Verb::Write && last.segments < SEGMENTS_MAX {
                state.segments.push_back(segment);
                last.segments += 1;
                last.bytes += bytes;
                return;
            }
        }
        state.segments.extend(segment);
        state.staged.push_back(Staged {
            group: self.group,
            verb,
            place,
            bytes,
            segments: segment.iter().len(),
        });
        state.groups[self.group].pending += 1;
    }
}

impl Drop for Transfers<'_> {
    fn drop(&mut self) {
        let state = &mut *self.disk.state.borrow_mut();
        if state.groups.remove(self.group).pending == 0 {
            return;
        }
        // The volume is being torn down: every other command is given up too.
        state.queues.iter_mut().for_each(|queue| queue.drain());
        state.staged.clear();
        state.segments.clear();
        state.in_flight = 0;
        for (_, group) in &mut state.groups {
            group.failed |= std::mem::take(&mut group.pending) > 0;
        }
    }
}
