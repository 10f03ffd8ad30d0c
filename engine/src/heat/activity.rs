//! What volumes say of their load, and the reactor tasks that say it and that keep the windows.
//!
//! An [`Activity`] is plain data with no clock reading in it, so it can as well come from another node.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use serde::{Deserialize, Serialize};
use spillway_config::Rebalance;

use super::Filters;
use crate::BLOCK_BYTES;
use crate::job::VolumeId;
use crate::task::{Alarm, Scheduler};
use crate::volume::Volume;

/// A report a second, but never so few in a window that one of them could decide it.
const REPORTS_MIN: u32 = 5;
/// A level covers this many reports, or a sixth of the window if that is less.
const LEVEL_REPORTS_MAX: u32 = 5;
/// Reports for each volume that can wait while management is busy. Then the oldest go.
const UNREAD_MAX: usize = 64;

/// One volume's report on the time since its last.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub volume: VolumeId,
    pub period: Duration,
    /// The highest queue latency of the last five seconds.
    pub level: Duration,
    /// Host jobs started, and their total time in the queue.
    pub jobs: u64,
    pub waited: Duration,
    pub free_bytes: u64,
    /// The device was taking no more commands.
    pub device_bound: bool,
    /// How long the reactor is known to have stood still.
    pub stalled: Duration,
}

impl Activity {
    pub fn rate(&self) -> f64 {
        self.jobs as f64 / self.period.as_secs_f64()
    }

    /// The mean length of the queue, by Little's law.
    pub fn backlog(&self) -> f64 {
        self.waited.div_duration_f64(self.period)
    }

    pub fn mean_wait(&self) -> Duration {
        self.waited.div_f64(self.jobs.max(1) as f64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Activity(Activity),
    /// The models are to swap. `early` if that is because the filter is crowded.
    WindowEnd {
        length: Duration,
        early: bool,
    },
}

/// Where the node's messages wait for its observer. Posting never blocks.
pub struct Exchange(ArrayQueue<Message>);

impl Exchange {
    pub fn new(volumes: usize) -> Self {
        Self(ArrayQueue::new((volumes + 1) * UNREAD_MAX))
    }

    pub fn post(&self, message: Message) {
        self.0.force_push(message);
    }

    pub fn take(&self) -> Option<Message> {
        self.0.pop()
    }
}

pub fn reports_per_window(window: Duration) -> u32 {
    (window.as_secs() as u32).max(REPORTS_MIN)
}

/// Ticks that all of a node's tasks share, so that a sleeping reactor wakes once for them all.
struct Ticks {
    interval: Duration,
    due: Instant,
    last: Instant,
}

impl Ticks {
    fn new(origin: Instant, window: Duration, now: Instant) -> Self {
        let interval = window / reports_per_window(window);
        let passed = now.saturating_duration_since(origin).as_nanos() / interval.as_nanos();
        Self { interval, due: origin + interval * (passed as u32 + 1), last: now }
    }

    /// Returns the time since the last tick, and how late this one is.
    async fn next(&mut self, scheduler: &Scheduler) -> (Duration, Duration) {
        scheduler.sleep(self.due.saturating_duration_since(scheduler.now())).await;
        let now = scheduler.now();
        let late = now - self.due;
        // After a stall, the next period is no sliver.
        self.due +=
            self.interval * (((late + self.interval / 2).as_nanos() / self.interval.as_nanos()) as u32 + 1);
        (now - std::mem::replace(&mut self.last, now), late)
    }
}

/// Publishes a volume's activity for as long as the volume and the exchange live.
pub async fn publish(volume: Rc<Volume>, exchange: Weak<Exchange>, origin: Instant, window: Duration) {
    let remembered = (reports_per_window(window) / 6).clamp(1, LEVEL_REPORTS_MAX) as usize;
    let (mut ticks, mut peaks) = (
        Ticks::new(origin, window, volume.scheduler.now()),
        VecDeque::from(vec![Duration::ZERO; remembered]),
    );
    let mut before = volume.latency.borrow().waits;
    loop {
        let (period, late) = ticks.next(&volume.scheduler).await;
        let Some(exchange) = exchange.upgrade() else { return };
        let (mut latency, usage) = (volume.latency.borrow_mut(), volume.store.usage());
        peaks.pop_front();
        peaks.push_back(std::mem::take(&mut latency.unreported_peak).max(volume.backlog().1));
        exchange.post(Message::Activity(Activity {
            volume: volume.id,
            period,
            level: peaks.iter().copied().max().unwrap_or_default(),
            jobs: latency.waits.count() - before.count(),
            waited: Duration::from_nanos(latency.waits.total_ns.wrapping_sub(before.total_ns)),
            free_bytes: usage.size.saturating_sub(usage.used) * BLOCK_BYTES,
            device_bound: volume.is_device_bound(),
            stalled: if late > ticks.interval / 2 { late } else { Duration::ZERO },
        }));
        before = latency.waits;
    }
}

/// Ends each window, on time or early, and paces the sampling, while the exchange lives. One reactor of a
/// node runs this.
pub async fn keep_time(
    scheduler: Rc<Scheduler>,
    (exchange, filters): (Weak<Exchange>, Option<Arc<Filters>>),
    origin: Instant,
    settings: Rebalance,
    alarm: Alarm,
) {
    let (mut ticks, mut length, mut counted) =
        (Ticks::new(origin, settings.window, scheduler.now()), Duration::ZERO, (0, 0));
    loop {
        let (period, _) = ticks.next(&scheduler).await;
        // The reports of this tick go first.
        scheduler.yield_turn().await;
        let Some(exchange) = exchange.upgrade() else { return };
        length += period;
        let mut crowded = false;
        if let Some(filters) = &filters {
            let (swaps, accesses) = (filters.swaps(), filters.filling().accesses());
            filters.pace(accesses.saturating_sub(if swaps == counted.0 { counted.1 } else { 0 }), period);
            (counted, crowded) =
                ((swaps, accesses), filters.filling().occupied_percent() >= settings.early_swap_percent);
        }
        let on_time = length + ticks.interval / 2 >= settings.window;
        if on_time || crowded {
            exchange.post(Message::WindowEnd { length: std::mem::take(&mut length), early: !on_time });
            alarm();
        }
    }
}
