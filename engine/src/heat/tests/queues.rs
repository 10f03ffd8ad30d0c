//! A model of hosts and capped volumes, in steps of a millisecond, with the real counter, observer and
//! policy in the loop. Hosts only read, so a source goes on serving what has not been copied yet.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use spillway_config::{Rebalance, TIB};

use crate::heat::activity::Activity;
use crate::heat::{Counter, Filters, Observer, Site, Spot, decide};
use crate::job::VolumeId;
use crate::layout::Layout;

pub const WINDOW_MS: u64 = 2000;
const REPORT_MS: u64 = WINDOW_MS / 5;
const COPY_BYTES_PER_MS: u64 = 32 << 10;

/// Picks an offset, given the time in milliseconds.
pub type Pattern = fn(&mut Rng, u64) -> u64;

pub struct Host {
    pub layout: Layout,
    pub pattern: Pattern,
    /// Requests that it may still send before one is answered.
    pub depth: u32,
    /// The chance of one more request in each millisecond, if it does not send all that it may.
    pub pace: Option<f64>,
}

#[derive(Default)]
struct Queue {
    jobs_per_ms: usize,
    /// Each job's host, and when it came.
    waiting: VecDeque<(usize, u64)>,
    jobs: u64,
    waited_ms: u64,
    peak_ms: u64,
}

pub struct Moved {
    pub at_ms: u64,
    pub spot: Spot,
    pub to: VolumeId,
    copied_to: u64,
}

pub struct Node {
    pub hosts: Vec<Host>,
    pub moves: Vec<Moved>,
    /// Nothing is served in this time.
    pub stall_ms: Range<u64>,
    settings: Rebalance,
    queues: Vec<Queue>,
    filters: Arc<Filters>,
    counter: Counter,
    observer: Observer,
    random: Rng,
    now_ms: u64,
}

impl Node {
    pub fn new(jobs_per_ms: &[usize], hosts: Vec<Host>, settings: Rebalance, seed: u64) -> Self {
        println!("seed {seed}");
        let settings = Rebalance { window: Duration::from_millis(WINDOW_MS), ..settings };
        let filters = Arc::new(Filters::new(settings.filter_buckets, jobs_per_ms.len()));
        let mut random = Rng::with_seed(seed);
        Self {
            hosts,
            moves: Vec::new(),
            stall_ms: 0..0,
            queues: jobs_per_ms
                .iter()
                .map(|&jobs_per_ms| Queue { jobs_per_ms, ..Queue::default() })
                .collect(),
            counter: Counter::new(filters.clone(), seed),
            filters,
            observer: Observer::new(settings.clone()),
            settings,
            // Load starts anywhere in a window.
            now_ms: random.u64(..WINDOW_MS),
            random,
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// Returns the jobs served for each millisecond of the last window.
    pub fn run(&mut self, windows: u64) -> f64 {
        let served: Vec<usize> = (0..windows * WINDOW_MS).map(|_| self.step()).collect();
        served.iter().rev().take(WINDOW_MS as usize).sum::<usize>() as f64 / WINDOW_MS as f64
    }

    fn step(&mut self) -> usize {
        (0..self.hosts.len()).for_each(|host| self.send(host));
        let mut served = 0;
        for queue in self.queues.iter_mut().filter(|_| !self.stall_ms.contains(&self.now_ms)) {
            for (host, since) in queue.waiting.drain(..queue.jobs_per_ms.min(queue.waiting.len())) {
                self.hosts[host].depth += 1;
                (queue.jobs, queue.waited_ms) = (queue.jobs + 1, queue.waited_ms + self.now_ms - since);
                queue.peak_ms = queue.peak_ms.max(self.now_ms - since);
                served += 1;
            }
        }
        for Moved { spot, copied_to, .. } in self.moves.iter_mut().filter(|moved| moved.is_copying()) {
            *copied_to += COPY_BYTES_PER_MS;
            if *copied_to >= spot.range.end {
                self.hosts[spot.share.lun.0 as usize]
                    .layout
                    .finish_filling(spot.share.lane, spot.range.start);
            }
        }
        self.now_ms += 1;
        if self.now_ms.is_multiple_of(REPORT_MS) {
            self.report();
        }
        if self.now_ms.is_multiple_of(WINDOW_MS) {
            self.end_window();
        }
        served
    }

    fn send(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let count = host.pace.map_or(host.depth, |pace| u32::from(self.random.f64() < pace).min(host.depth));
        host.depth -= count;
        for _ in 0..count {
            let (offset, layout) = ((host.pattern)(&mut self.random, self.now_ms), &host.layout);
            self.counter.note(offset, || Some(layout));
            let part = layout.part_at(layout.locate(offset).0, offset);
            let is_absent = |moved: &Moved| {
                (moved.spot.share.lun, moved.spot.share.lane) == (layout.lun().key, part.lane)
                    && (moved.copied_to..moved.spot.range.end).contains(&offset)
            };
            let volume = part.source.filter(|_| self.moves.iter().any(is_absent)).unwrap_or(part.volume);
            self.queues[usize::from(volume.0)].waiting.push_back((index, self.now_ms));
        }
    }

    fn report(&mut self) {
        for (volume, queue) in (0..).map(VolumeId).zip(&mut self.queues) {
            let activity = Activity {
                volume,
                period: Duration::from_millis(REPORT_MS),
                level: Duration::from_millis(std::mem::take(&mut queue.peak_ms)),
                jobs: std::mem::take(&mut queue.jobs),
                waited: Duration::from_millis(std::mem::take(&mut queue.waited_ms)),
                free_bytes: TIB,
                device_bound: !queue.waiting.is_empty(),
                stalled: Duration::ZERO,
            };
            let involves =
                |moved: &Moved| moved.is_copying() && [moved.spot.volume, moved.to].contains(&volume);
            self.observer.hear(activity, self.moves.iter().any(involves));
        }
    }

    fn end_window(&mut self) {
        let luns = self.hosts.iter().map(|host| &host.layout);
        let census = crate::heat::Census::take(&self.filters, luns.clone(), |_| true);
        let mut model = self.observer.swap(self.settings.window, Some(&census), luns);
        for (id, volume) in &mut model.volumes {
            volume.site = Site { device: (id.0.into(), 0), reactor: 0, room_bytes: TIB, ..Site::default() };
        }
        for spot in model.spots.iter_mut().chain(&mut model.strays) {
            spot.bytes = spot.range.end - spot.range.start;
        }
        for decision in decide(&model, &self.settings).decisions {
            let (spot, Ok(transfer)) = (decision.spot, decision.outcome) else { continue };
            println!(
                "{} ms: {:?} {:?} {:?} to {:?}",
                self.now_ms, spot.share, spot.range, spot.volume, transfer.to
            );
            self.hosts[spot.share.lun.0 as usize].layout.hand_over(
                spot.share.lane,
                spot.range.clone(),
                transfer.to,
            );
            self.observer.note_departure(&spot);
            self.moves.push(Moved { at_ms: self.now_ms, copied_to: spot.range.start, spot, to: transfer.to });
        }
    }
}

impl Moved {
    fn is_copying(&self) -> bool {
        self.copied_to < self.spot.range.end
    }
}
