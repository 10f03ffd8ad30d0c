//! A volume's way to its devices: block addresses in, gathered device commands out.
//!
//! All of the engine's `unsafe` is here. [`transfers::Transfers`] borrows the memory of its commands until they
//! have ended, and drains the devices if it is dropped sooner.

mod transfers;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slab::Slab;
use spillway_nvme::device::{Command, Completion, Fenced, QUEUE_DEPTH, Queue, SEGMENTS_MAX, Segment};

use super::Fault;
use super::format::BlockAddress;
use super::geometry::{Geometry, Place};
use super::mirror::{Legs, Mirror};
use crate::task::{Scheduler, TaskId};

/// Marks the tags of commands that a leg cannot miss and stay whole.
const CHANGE_TAG: u32 = 1 << 31;
/// Commands start in batches that double from this size, so that an idle device works on the first while the
/// rest are prepared.
const FIRST_BATCH: usize = 2;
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
    /// The one leg of a mirror that it is for. Otherwise a read goes to any, and the rest to all.
    leg: Option<usize>,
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub commands: u64,
    pub errors: u64,
}

/// A queue for each device of the aggregate. A mirror can lack some.
pub type Queues = Vec<Option<Box<dyn Queue>>>;

struct State {
    queues: Queues,
    /// Commands in flight on each device.
    loads: Vec<usize>,
    attachments: u64,
    geometry: Geometry,
    groups: Slab<Group>,
    staged: VecDeque<Staged>,
    /// The memory of the staged commands, in their order.
    segments: VecDeque<Segment>,
    gathered: Vec<Segment>,
    completions: Vec<Completion>,
    in_flight: usize,
    /// Those of them that may wait in a queue for its next poll.
    unstarted: usize,
    /// The least that the next early start takes.
    batch: usize,
    traffic: Traffic,
    has_lost_reservation: bool,
}

pub struct Disk {
    name: String,
    scheduler: Rc<Scheduler>,
    state: RefCell<State>,
    mirror: Option<Mirror>,
    is_memory: bool,
    complaint: RefCell<Option<(Instant, String)>>,
}

impl State {
    fn is_throttled(&self, device: usize) -> bool {
        self.queues[device].as_ref().is_some_and(|queue| queue.is_throttled())
    }
}

impl Disk {
    /// `name` is for the log.
    pub fn new(
        name: &str,
        queues: Queues,
        mirrored: bool,
        geometry: Geometry,
        scheduler: &Rc<Scheduler>,
    ) -> Self {
        let is_memory = queues.iter().flatten().all(|queue| queue.is_memory());
        let state = State {
            loads: vec![0; queues.len()],
            queues,
            attachments: 0,
            geometry,
            groups: Slab::new(),
            staged: VecDeque::new(),
            segments: VecDeque::new(),
            gathered: Vec::with_capacity(SEGMENTS_MAX),
            completions: Vec::with_capacity(QUEUE_DEPTH),
            in_flight: 0,
            unstarted: 0,
            batch: FIRST_BATCH,
            traffic: Traffic::default(),
            has_lost_reservation: false,
        };
        Self {
            name: name.to_owned(),
            scheduler: scheduler.clone(),
            state: RefCell::new(state),
            mirror: mirrored.then(|| Mirror::new(scheduler)),
            is_memory,
            complaint: RefCell::default(),
        }
    }

    pub fn blocks(&self) -> u64 {
        self.state.borrow().geometry.blocks()
    }

    pub fn geometry(&self) -> Geometry {
        self.state.borrow().geometry.clone()
    }

    pub(super) fn mirror(&self) -> Option<&Mirror> {
        self.mirror.as_ref()
    }

    /// The devices that have a queue.
    pub fn attached(&self) -> Legs {
        self.state
            .borrow()
            .queues
            .iter()
            .enumerate()
            .filter(|(_, queue)| queue.is_some())
            .map(|(leg, _)| leg)
            .collect()
    }

    /// Rises whenever a queue is replaced.
    pub fn attachments(&self) -> u64 {
        self.state.borrow().attachments
    }

    /// Gives a leg that is not whole a new queue, and every write from now on.
    pub(super) async fn attach(&self, leg: usize, queue: Box<dyn Queue>) {
        let mirror = self.mirror().expect("only a mirror has legs");
        assert!(!mirror.whole.get().contains(leg));
        mirror.stop_writing(leg);
        while self.state.borrow().loads[leg] > 0 {
            self.scheduler.sleep(Duration::from_millis(1)).await;
        }
        let mut state = self.state.borrow_mut();
        state.queues[leg] = Some(queue);
        state.attachments += 1;
        mirror.written.update(|written| written.with(Legs::one(leg)));
    }

    /// The new geometry must extend the old one.
    pub fn grow(&self, geometry: Geometry) {
        self.state.borrow_mut().geometry = geometry;
    }

    pub fn traffic(&self) -> Traffic {
        self.state.borrow().traffic
    }

    /// Whether any device has refused a command for that reason.
    pub fn has_lost_reservation(&self) -> bool {
        self.state.borrow().has_lost_reservation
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

    /// Whether this core does the devices' work itself.
    pub fn is_memory(&self) -> bool {
        self.is_memory
    }

    pub fn is_throttled(&self) -> bool {
        let state = self.state.borrow();
        match &self.mirror {
            Some(mirror) => mirror.whole.get().iter().all(|leg| state.is_throttled(leg)),
            None => (0..state.queues.len()).any(|device| state.is_throttled(device)),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let state = self.state.borrow();
        if !state.staged.is_empty() && state.in_flight < QUEUE_DEPTH {
            return Some(self.scheduler.now());
        }
        state.queues.iter().flatten().filter_map(|queue| queue.deadline()).min()
    }

    /// What a sleeper waits on for completions.
    pub fn descriptors(&self) -> std::io::Result<Vec<OwnedFd>> {
        self.state
            .borrow()
            .queues
            .iter()
            .flatten()
            .filter_map(|queue| Some(queue.descriptor()?.try_clone_to_owned()))
            .collect()
    }

    /// Tries each leg of a mirror if the first read fails.
    pub async fn read(&self, address: BlockAddress, into: &mut [u8]) -> Result<(), Fault> {
        for leg in [None].into_iter().chain(self.legs().0.iter().map(Some)) {
            let mut transfers = self.transfers().on(leg);
            transfers.read(address, into);
            if transfers.finish().await.is_ok() {
                return Ok(());
            }
        }
        Err(Fault::Device)
    }

    pub async fn write(&self, address: BlockAddress, from: &[u8]) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.write(address, from);
        transfers.finish().await
    }

    /// For what lies outside the volume's blocks: roots and labels.
    pub async fn write_at(&self, place: Place, from: &[u8]) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.write_at(place, from);
        transfers.finish().await
    }

    pub async fn flush(&self) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.flush();
        transfers.finish().await
    }

    pub async fn discard(&self, address: BlockAddress, blocks: u64) -> Result<(), Fault> {
        let mut transfers = self.transfers();
        transfers.discard(address, blocks);
        transfers.finish().await
    }

    /// The devices that a command goes to.
    fn destinations(&self, state: &State, &Staged { verb, leg, place, .. }: &Staged) -> Legs {
        match (&self.mirror, leg, verb) {
            (None, ..) => Legs::one(place.device),
            (Some(_), Some(leg), Verb::Read) => Legs::one(leg),
            (Some(mirror), Some(leg), _) => Legs(mirror.written.get().0 & Legs::one(leg).0),
            (Some(mirror), None, Verb::Read) => mirror
                .whole
                .get()
                .iter()
                .min_by_key(|&leg| (state.is_throttled(leg), state.loads[leg]))
                .into_iter()
                .collect(),
            (Some(mirror), None, _) => mirror.written.get(),
        }
    }

    /// Hands staged commands to the device queues. The last few may start only at the next `poll`.
    pub fn submit(&self) {
        let state = &mut *self.state.borrow_mut();
        while state.in_flight < QUEUE_DEPTH
            && let Some(staged) = state.staged.pop_front()
        {
            let Staged { group, verb, place: Place { offset, .. }, bytes, segments, .. } = staged;
            let destinations = self.destinations(state, &staged);
            state.gathered.clear();
            state.gathered.extend(state.segments.drain(..segments));
            let (command, tag) = match verb {
                Verb::Read => (Command::Read { offset, into: state.gathered[0] }, group as u32),
                Verb::Write => (Command::Write { offset, from: &state.gathered }, group as u32 | CHANGE_TAG),
                Verb::Flush => (Command::Flush, group as u32 | CHANGE_TAG),
                Verb::Discard => (Command::Discard { offset, bytes }, group as u32),
            };
            let group = &mut state.groups[group];
            for device in destinations.iter() {
                let queue = state.queues[device].as_mut().expect("a device that is in use has a queue");
                // SAFETY: the group's `Transfers` borrows the segments, mutably for a read, which goes to one
                // device, until every completion has come back or the queues have been drained.
                unsafe { queue.submit(command, tag, self.scheduler.now()) };
                (group.pending, state.in_flight) = (group.pending + 1, state.in_flight + 1);
                state.loads[device] += 1;
                state.unstarted += 1;
                state.traffic.commands += 1;
                state.traffic.read_bytes += if verb == Verb::Read { bytes } else { 0 };
                state.traffic.written_bytes += if verb == Verb::Write { bytes } else { 0 };
            }
            group.count_down(&self.scheduler);
            if state.unstarted >= state.batch.max(state.in_flight.div_ceil(2)) && !self.is_memory {
                state.batch = 2 * state.unstarted;
                self.poll_queues(state);
            }
        }
    }

    /// Whether there are commands that the next `poll` would start.
    pub fn has_unstarted(&self) -> bool {
        let state = self.state.borrow();
        state.unstarted + state.staged.len() > 0
    }

    /// Starts commands and wakes the tasks whose commands have ended. Returns whether any had.
    pub fn poll(&self) -> bool {
        self.submit();
        let state = &mut *self.state.borrow_mut();
        state.batch = FIRST_BATCH;
        self.poll_queues(state)
    }

    fn poll_queues(&self, state: &mut State) -> bool {
        let in_flight = state.in_flight;
        state.unstarted = 0;
        for (device, (queue, load)) in state.queues.iter_mut().zip(&mut state.loads).enumerate() {
            let Some(queue) = queue.as_mut().filter(|_| *load > 0) else { continue };
            queue.poll(self.scheduler.now(), &mut state.completions);
            for Completion { tag, result } in state.completions.drain(..) {
                let group = &mut state.groups[(tag & !CHANGE_TAG) as usize];
                (*load, state.in_flight) = (*load - 1, state.in_flight - 1);
                group.count_down(&self.scheduler);
                let Err(error) = result else { continue };
                group.failed |=
                    !(tag & CHANGE_TAG != 0 && self.mirror().is_some_and(|mirror| mirror.drop_leg(device)));
                state.traffic.errors += 1;
                state.has_lost_reservation |= Fenced::is_cause_of(&error);
                self.complain(format_args!("a command to device {} failed: {error}", device + 1));
            }
        }
        state.in_flight != in_flight
    }
}

impl Group {
    fn count_down(&mut self, scheduler: &Scheduler) {
        self.pending -= 1;
        if self.pending == 0 {
            scheduler.wake(self.task);
        }
    }
}
