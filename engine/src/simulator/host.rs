//! The simulated hosts: random requests through every reactor, each checked against the model.

use std::collections::BTreeMap;
use std::ops::Range;

use spillway_config::Config;

use super::model::{Model, Moment, SECTOR};
use crate::{ATOMIC_BOUNDARY_BYTES, Completion, IoError, LunId, Operation, Outcome, Port, Request};

/// Hosts use a window at the end of each LUN, which can so straddle the nodes of a tall tree.
#[derive(Clone)]
pub struct Window {
    pub id: LunId,
    pub start: u64,
    pub model: Model,
}

/// The last `bytes` of each LUN of a configuration.
pub fn windows_of(config: &Config, bytes: u64) -> Vec<Window> {
    let window = |(id, lun): (u32, &spillway_config::Lun)| {
        let start = lun.size_bytes.saturating_sub(bytes) / ATOMIC_BOUNDARY_BYTES * ATOMIC_BOUNDARY_BYTES;
        Window { id: LunId(id), start, model: Model::new(id.into(), (lun.size_bytes - start) / SECTOR) }
    };
    (1..).zip(&config.luns).map(window).collect()
}

struct InFlight {
    window: usize,
    operation: Operation,
    sectors: Range<u64>,
    submitted: Moment,
    change: Option<usize>,
}

/// How hosts behave, and which errors they put up with.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    /// Requests in flight. With none, hosts only finish what they began.
    pub depth: usize,
    pub only_small_writes: bool,
    /// They write from the first of these to the second, again and again.
    pub only_sectors: Option<(u64, u64)>,
    pub may_fill: bool,
    pub may_fail: bool,
    pub may_lose_path: bool,
    /// A compare-and-write whose first try may have landed has no true answer but a path error.
    pub may_doubt_compare: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub completed: u64,
    pub crossings: u64,
    pub no_space: u64,
    pub device_errors: u64,
}

pub struct Hosts {
    pub windows: Vec<Window>,
    pub habits: Habits,
    pub tally: Tally,
    /// Completions of requests that a test submitted itself.
    pub foreign: BTreeMap<u64, Completion>,
    in_flight: BTreeMap<u64, InFlight>,
    clock: Moment,
    random: fastrand::Rng,
}

impl Hosts {
    pub fn new(windows: Vec<Window>, seed: u64) -> Self {
        let (habits, tally, foreign, in_flight) = Default::default();
        Self { windows, habits, tally, foreign, in_flight, clock: 1, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// After a crash, what was in flight stays in doubt.
    pub fn disconnect(&mut self) {
        std::mem::take(&mut self.in_flight).values().for_each(|request| self.lose(request));
        self.foreign.clear();
        self.habits.depth = 0;
    }

    /// A device may have failed one half of a write across stripes, and the crash come before the host was told.
    fn lose(&mut self, InFlight { window, sectors, change, .. }: &InFlight) {
        let Window { start, model, .. } = &mut self.windows[*window];
        let stripe = |sector| (*start + sector * SECTOR) / ATOMIC_BOUNDARY_BYTES;
        if let Some(change) = *change
            && self.habits.may_fail
            && stripe(sectors.start) != stripe(sectors.end - 1)
        {
            model.fail(change);
        }
    }

    pub fn is_in_flight(&self, tag: u64) -> bool {
        self.in_flight.contains_key(&tag)
    }

    /// The request stays in doubt, and later ones may overlap it.
    pub fn give_up(&mut self, tag: u64) {
        if let Some(InFlight { window, change: Some(change), .. }) = self.in_flight.remove(&tag) {
            self.windows[window].model.fail(change);
        }
    }

    pub fn tick(&mut self) -> Moment {
        self.clock += 1;
        self.clock
    }

    pub fn submit_some(&mut self, port: &mut dyn Port) {
        for _ in 0..self.random.usize(..=self.habits.depth.saturating_sub(self.in_flight.len())) {
            let window = self.random.usize(..self.windows.len());
            let (operation, sectors) = self.choose(self.windows[window].model.sectors());
            self.submit(port, window, operation, sectors);
        }
    }

    fn choose(&mut self, size: u64) -> (Operation, Range<u64>) {
        let (random, boundary) = (&mut self.random, ATOMIC_BOUNDARY_BYTES / SECTOR);
        if let Some((start, end)) = self.habits.only_sectors {
            return (Operation::Write { fua: false }, start..end);
        }
        if self.habits.only_small_writes {
            let start = random.u64(..size / 8) * 8;
            return (Operation::Write { fua: false }, start..start + 8);
        }
        let fua = random.u8(..12) == 0;
        let operation = match random.u8(..100) {
            0..50 => Operation::Write { fua },
            50..78 => Operation::Read,
            78..88 => Operation::Unmap { fua },
            88..92 => Operation::CompareAndWrite { fua },
            92..96 => Operation::Probe,
            _ => Operation::Flush,
        };
        let length = match (operation, random.u8(..40)) {
            (Operation::CompareAndWrite { .. }, _) => 1,
            (Operation::Unmap { .. } | Operation::Probe, 0..4) => random.u64(1..=size),
            (_, 0) => random.u64(1..=boundary),
            (_, 1..10) => random.u64(1..200),
            _ => random.u64(1..=16),
        };
        // Many gather round a boundary, where they share blocks and cross parts and stripes.
        let start = match random.u8(..3) {
            0 => (random.u64(..=size / boundary) * boundary + random.u64(..48))
                .saturating_sub(24)
                .min(size - 1),
            _ => random.u64(..size),
        };
        let aligned = random.bool() && length > 1;
        let (start, length) =
            if aligned { (start / 8 * 8, length.next_multiple_of(8)) } else { (start, length) };
        (operation, start..size.min(start + length))
    }

    /// Does nothing if a change would overlap one in flight.
    pub fn submit(&mut self, port: &mut dyn Port, window: usize, operation: Operation, sectors: Range<u64>) {
        let overlaps = |other: &InFlight| {
            other.window == window
                && other.change.is_some()
                && other.sectors.start < sectors.end
                && sectors.start < other.sectors.end
        };
        let is_change = !matches!(operation, Operation::Read | Operation::Probe | Operation::Flush);
        if is_change && self.in_flight.values().any(overlaps) {
            return;
        }
        let submitted = self.tick();
        let Window { id, start, model, .. } = &mut self.windows[window];
        let lun = port.table().get(*id).expect("the hosts' LUNs exist").clone();
        let (offset, length) = (*start + sectors.start * SECTOR, (sectors.end - sectors.start) * SECTOR);
        let crosses = |boundary: u64| offset / boundary != (offset + length - 1) / boundary;
        let (mut buffer, mut change) = (None, None);
        match operation {
            Operation::Read => buffer = port.buffer(offset, length as usize),
            Operation::Write { fua } => {
                let crosses_stripe = lun.stripe_bytes.is_some_and(crosses);
                self.tally.crossings += u64::from(crosses_stripe);
                let number = *change.insert(model.begin(
                    sectors.clone(),
                    submitted,
                    false,
                    fua,
                    crosses_stripe || !crosses(ATOMIC_BOUNDARY_BYTES),
                ));
                model.stamp(
                    number,
                    sectors.start,
                    buffer.insert(port.buffer(offset, length as usize).unwrap()),
                );
            }
            Operation::CompareAndWrite { fua } => {
                let Some(current) = model.certain(sectors.start) else { return };
                let (expected, new) = buffer
                    .insert(port.buffer(offset, 2 * length as usize).unwrap())
                    .split_at_mut(length as usize);
                model.stamp(current, sectors.start, expected);
                let number = *change.insert(model.begin(sectors.clone(), submitted, false, fua, true));
                model.stamp(number, sectors.start, new);
            }
            Operation::Unmap { fua } => {
                change = Some(model.begin(sectors.clone(), submitted, true, fua, false))
            }
            Operation::Or { .. } | Operation::Flush | Operation::Probe => {}
        }
        port.submit(Request { lun: lun.key, operation, offset, length, buffer, tag: submitted }).unwrap();
        self.in_flight.insert(submitted, InFlight { window, operation, sectors, submitted, change });
    }

    /// Errors mean nothing once the node is `dying`.
    pub fn complete(&mut self, completion: Completion, dying: bool) {
        let Some(InFlight { window, operation, sectors, submitted, change }) =
            self.in_flight.remove(&completion.tag)
        else {
            self.foreign.insert(completion.tag, completion);
            return;
        };
        let (now, model) = (self.tick(), &mut self.windows[window].model);
        self.tally.completed += 1;
        match (completion.result, change) {
            (Ok(_), Some(change)) => model.acknowledge(change, now),
            (Ok(Outcome::Extent { mapped, length }), _) => {
                assert!(length > 0 && length <= (sectors.end - sectors.start) * SECTOR);
                if !mapped {
                    model.check_read(sectors.start, &vec![0; length as usize], submitted);
                }
            }
            (Ok(_), _) if operation == Operation::Flush => model.flush(submitted),
            (Ok(_), _) => model.check_read(sectors.start, &completion.buffer.unwrap(), submitted),
            (Err(_), _) if dying => self.lose(&InFlight { window, operation, sectors, submitted, change }),
            (Err(IoError::NoSpace), Some(change))
                if self.habits.may_fill && !matches!(operation, Operation::Unmap { .. }) =>
            {
                self.tally.no_space += 1;
                if model.is_atomic(change) {
                    model.refuse(change);
                }
            }
            (Err(IoError::Device), _) if self.habits.may_fail => {
                self.tally.device_errors += 1;
                change.into_iter().for_each(|change| model.fail(change));
            }
            (Err(IoError::Unreachable), _)
                if self.habits.may_lose_path
                    || self.habits.may_doubt_compare
                        && matches!(operation, Operation::CompareAndWrite { .. }) =>
            {
                change.into_iter().for_each(|change| model.fail(change));
            }
            (Err(error), _) => {
                panic!("{operation:?} of sectors {sectors:?} of window {window} failed: {error}")
            }
        }
    }
}
