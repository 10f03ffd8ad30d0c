//! Counting what hosts ask of each LUN, and holding back what exceeds its limits.
//!
//! A request waits here before it joins any volume's queue, so its wait is no queue latency and moves no
//! data. Each limit is a clock, shared by the node's reactors, that says up to when the LUN's time has
//! been handed out. Only the first in a reactor's line takes time from it, so reactors take turns, and a
//! new limit applies at once to all that wait.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use spillway_config::Limits;

use super::Routes;
use crate::status::LunTraffic;
use crate::{LunKey, Operation};

/// How much idle time a LUN can make up for.
const BURST_NS: u64 = 50_000_000;
const SECOND_NS: u64 = 1_000_000_000;

/// One LUN's limits, and how much of them is spent.
pub struct Allowance {
    limits: Limits,
    /// The time of the first request, since the reactors' clock may be simulated.
    origin: OnceLock<Instant>,
    /// For requests, then for bytes.
    taken_until_ns: [AtomicU64; 2],
}

impl Allowance {
    /// Keeps `old` if the limits are still the same.
    pub fn renew(old: Option<Arc<Self>>, limits: Limits) -> Option<Arc<Self>> {
        let new = || Arc::new(Self { limits, origin: OnceLock::new(), taken_until_ns: Default::default() });
        (limits != Limits::default()).then(|| old.filter(|old| old.limits == limits).unwrap_or_else(new))
    }

    /// Pays for one request, and says when it may start.
    fn spend(&self, bytes: u64, now: Instant) -> Instant {
        let origin = *self.origin.get_or_init(|| now);
        let floor_ns = (now.saturating_duration_since(origin).as_nanos() as u64).saturating_sub(BURST_NS);
        let costs = [(self.limits.max_iops, 1), (self.limits.max_bandwidth, bytes)];
        let starts = costs.into_iter().zip(&self.taken_until_ns).filter_map(|((rate, units), clock)| {
            let cost_ns = (units * SECOND_NS).div_ceil(rate?);
            Some(clock.update(Relaxed, Relaxed, |until_ns| until_ns.max(floor_ns) + cost_ns))
        });
        origin + Duration::from_nanos(starts.max().unwrap_or(0))
    }
}

struct Held<T> {
    request: T,
    bytes: u64,
    since: Instant,
}

/// One LUN on one reactor.
struct Gate<T> {
    traffic: LunTraffic,
    allowance: Option<Arc<Allowance>>,
    /// The router's limit on requests bounds it.
    line: VecDeque<Held<T>>,
    /// When the first in line may start.
    due: Instant,
}

impl<T> Gate<T> {
    fn pay_for_first(&mut self, now: Instant) {
        let bytes = self.line.front().map(|first| first.bytes);
        self.due =
            self.allowance.as_ref().zip(bytes).map_or(now, |(allowance, bytes)| allowance.spend(bytes, now));
    }
}

pub struct Limiter<T> {
    gates: HashMap<LunKey, Gate<T>>,
    /// The gates that have a line.
    closed: Vec<LunKey>,
}

impl<T> Limiter<T> {
    pub fn new() -> Self {
        Self { gates: HashMap::default(), closed: Vec::new() }
    }

    /// What waits for a LUN that is gone is let go.
    pub fn follow(&mut self, routes: &Routes, now: Instant) {
        self.gates.retain(|lun, gate| routes.luns.contains_key(lun) || !gate.line.is_empty());
        for &lun in routes.luns.keys() {
            let new =
                || Gate { traffic: LunTraffic::default(), allowance: None, line: VecDeque::new(), due: now };
            self.gates.entry(lun).or_insert_with(new);
        }
        for (lun, gate) in &mut self.gates {
            let allowance = routes.luns.get(lun).and_then(|route| route.allowance.as_ref());
            if allowance.map(Arc::as_ptr) != gate.allowance.as_ref().map(Arc::as_ptr) {
                gate.allowance = allowance.cloned();
                gate.pay_for_first(now);
            }
        }
    }

    /// Counts a request, and gives it back unless it must wait.
    #[inline]
    pub fn admit(
        &mut self,
        lun: LunKey,
        operation: Operation,
        length: u64,
        request: T,
        now: Instant,
    ) -> Option<T> {
        let Some(gate) = self.gates.get_mut(&lun) else { return Some(request) };
        let bytes = count(&mut gate.traffic, operation, length);
        if operation == Operation::Flush {
            return Some(request);
        }
        if gate.line.is_empty() {
            let Some(allowance) = &gate.allowance else { return Some(request) };
            gate.due = allowance.spend(bytes, now);
            if gate.due <= now {
                return Some(request);
            }
            self.closed.push(lun);
        }
        gate.line.push_back(Held { request, bytes, since: now });
        None
    }

    /// A request whose time has come.
    #[inline]
    pub fn release(&mut self, now: Instant) -> Option<T> {
        let index = self.closed.iter().position(|lun| self.gates[lun].due <= now)?;
        let gate = self.gates.get_mut(&self.closed[index])?;
        let Held { request, since, .. } = gate.line.pop_front()?;
        gate.traffic.limited += 1;
        gate.traffic.limited_time_us += now.saturating_duration_since(since).as_micros() as u64;
        gate.pay_for_first(now);
        if gate.line.is_empty() {
            self.closed.swap_remove(index);
        }
        Some(request)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.closed.iter().map(|lun| self.gates[lun].due).min()
    }

    pub fn traffic(&self) -> Vec<(LunKey, LunTraffic)> {
        self.gates.iter().map(|(&lun, gate)| (lun, gate.traffic)).collect()
    }
}

/// Returns the bytes that the request moves.
fn count(traffic: &mut LunTraffic, operation: Operation, length: u64) -> u64 {
    let (requests, bytes) = match operation {
        Operation::Read => (&mut traffic.reads, &mut traffic.read_bytes),
        Operation::Write { .. } | Operation::CompareAndWrite { .. } | Operation::Or { .. } => {
            (&mut traffic.writes, &mut traffic.written_bytes)
        }
        Operation::Unmap { .. } | Operation::Flush | Operation::Probe => {
            traffic.others += 1;
            return 0;
        }
    };
    *requests += 1;
    *bytes += length;
    length
}
