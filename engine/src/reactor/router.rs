//! Turning requests into jobs for the volumes that hold their data, and replies into completions.
//!
//! A request visits its volumes one after the other, taking its buffer along; only a flush goes to all
//! at once. A volume that no longer holds a range says so, and the request goes round again.
//! One whose volume is away, or whose route is too old to mend, is held and tried again.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use slab::Slab;
use spillway_nvme::buffer::{Buffer, Pool};

use super::holding::{Holding, Standing};
use super::limiter::{Allowance, Limiter};
use crate::Site;
use crate::heat::Counter;
use crate::histogram::Histogram;
use crate::job::{Advisory, Answer, Data, Job, Reply, Sender, Share, Task, VolumeId, Work};
use crate::layout::{Layout, Part};
use crate::stripe::Lane;
use crate::volume::Call;
use crate::{
    BLOCK_BYTES, Completion, IoError, LunKey, Operation, Outcome, Port, Request, TRANSFER_MAX_BYTES, Table,
};

/// Host requests that one reactor has in the engine at once.
const REQUESTS_MAX: usize = 4096;
/// A request that bounces more often than this is held, as its route must be out of date.
const BOUNCES_MAX: u8 = 8;

pub struct Route {
    pub layout: Arc<Layout>,
    /// The volumes that a flush must reach, each with a lane that it holds.
    flushes: Vec<(VolumeId, Lane)>,
    /// Absent if the LUN has no limits.
    pub allowance: Option<Arc<Allowance>>,
}

impl Route {
    pub fn new(layout: Arc<Layout>, allowance: Option<Arc<Allowance>>) -> Self {
        let holders = |part: &Part| [Some(part.volume), part.source].map(|volume| Some((volume?, part.lane)));
        let mut flushes: Vec<_> = layout.parts.iter().flat_map(holders).flatten().collect();
        flushes.sort();
        flushes.dedup_by_key(|&mut (volume, _)| volume);
        Self { layout, flushes, allowance }
    }
}

/// What every reactor routes by.
#[derive(Default)]
pub struct Routes {
    pub table: Arc<Table>,
    pub luns: HashMap<LunKey, Arc<Route>>,
    /// Those of the table's chart.
    pub sites: HashMap<VolumeId, Site>,
}

impl Routes {
    fn is_remote(&self, volume: VolumeId) -> bool {
        self.table.chart.is_cluster()
            && self.sites.get(&volume).is_some_and(|site| site.node != self.table.node)
    }
}

/// Who waits for a flight.
#[derive(Clone, Copy)]
pub enum Owner {
    Host { tag: u64, since: Instant },
    Volume { member: u32, call: usize },
}

struct Flight {
    owner: Owner,
    work: Work,
    lun: LunKey,
    range: Range<u64>,
    /// How far the current lane has got.
    cursor: u64,
    /// Lanes that an unmap or a probe has done.
    lanes_done: u16,
    /// Replies that a flush still waits for.
    outstanding: usize,
    error: Option<IoError>,
    bounces: u8,
    /// The one volume that it is for, whose answer is final.
    direct: Option<(VolumeId, Lane)>,
    /// A volume did not take the flush, so all must be asked again.
    is_incomplete: bool,
    is_forwarded: bool,
    /// Heat is counted once for a host's request, on the node that serves it.
    is_uncounted: bool,
    standing: Standing,
}

/// The end of a volume's call.
pub struct Answered {
    pub member: u32,
    pub call: usize,
    pub data: Option<Data>,
    pub result: Result<Answer, IoError>,
}

pub struct Router {
    reactor: u16,
    pub routes: Arc<Routes>,
    /// Moves that volumes have told of and `routes` does not know yet.
    advisories: Vec<Advisory>,
    pub pool: Pool,
    flights: Slab<Flight>,
    /// Requests whose completions the front end has not taken.
    in_engine: usize,
    completions: VecDeque<Completion>,
    pub jobs: VecDeque<Job>,
    pub answered: VecDeque<Answered>,
    pub now: Instant,
    /// Host requests that have ended, and those of them that another node had a part in.
    pub requests: u64,
    pub forwarded: u64,
    pub holding: Holding<(usize, Option<Data>)>,
    /// Requests that a volume turned away because their data had moved.
    pub redirected: u64,
    /// Absent if rebalancing is off.
    pub heat: Option<Counter>,
    /// It holds flights, with their data.
    pub limiter: Limiter<(usize, Option<Data>)>,
    /// Of host requests.
    pub latency: Histogram,
}

impl Router {
    pub fn new(reactor: u16, pool: Pool, now: Instant) -> Self {
        Self {
            reactor,
            routes: Arc::default(),
            advisories: Vec::new(),
            pool,
            flights: Slab::new(),
            in_engine: 0,
            completions: VecDeque::new(),
            jobs: VecDeque::new(),
            answered: VecDeque::new(),
            now,
            requests: 0,
            forwarded: 0,
            holding: Holding::new(now),
            redirected: 0,
            heat: None,
            limiter: Limiter::new(),
            latency: Histogram::default(),
        }
    }

    pub fn set_routes(&mut self, routes: Arc<Routes>) {
        self.routes = routes;
        self.advisories.retain(|advisory| is_news(&self.routes, advisory));
        self.limiter.follow(&self.routes, self.now);
        self.holding.retry_by(self.now);
    }

    /// Starts the requests that have waited long enough, for their LUN's limits or for another try.
    pub fn release(&mut self) {
        while let Some((flight, data)) = self.limiter.release(self.now) {
            self.resume(flight, data);
        }
        for _ in 0..self.holding.due(self.now) {
            let Some((flight, data)) = self.holding.next() else { break };
            self.resume(flight, data);
        }
    }

    /// After a stall, nothing that is under way may be sent again.
    pub fn abandon_all(&mut self) {
        self.flights.iter_mut().for_each(|(_, flight)| flight.standing.is_abandoned = true);
        self.holding.note_stall(self.now);
    }

    /// Counts a host's job that another node has sent here.
    pub fn note_guest(&mut self, Task { work, share, range, .. }: &Task) {
        if let Some(heat) = self.heat.as_mut().filter(|_| work.is_from_host() && !range.is_empty()) {
            heat.note(range.start, || self.routes.luns.get(&share.lun).map(|route| &*route.layout));
        }
    }

    fn resume(&mut self, number: usize, data: Option<Data>) {
        let Flight { work, lun, ref range, direct, standing, .. } = self.flights[number];
        match direct {
            _ if standing.is_abandoned => self.land(number, data, Err(IoError::Unreachable)),
            Some((volume, lane)) => {
                self.send(
                    number,
                    volume,
                    0,
                    Task { work, share: Share { lun, lane }, range: range.clone(), data },
                );
            }
            None => self.advance(number, data),
        }
    }

    fn hold(&mut self, number: usize, data: Option<Data>) {
        let flight = &mut self.flights[number];
        (flight.bounces, flight.is_incomplete) = (0, false);
        let is_from_host = flight.work.is_from_host();
        if let Err((_, data)) =
            self.holding.hold((number, data), &mut flight.standing, is_from_host, self.now)
        {
            self.land(number, data, Err(IoError::Unreachable));
        }
    }

    pub fn call(&mut self, member: u32, Call { number, volume, task }: Call) {
        let flight = self.launch(
            Owner::Volume { member, call: number },
            task.work,
            task.share.lun,
            task.range.clone(),
        );
        self.flights[flight].direct = volume.map(|volume| (volume, task.share.lane));
        // The volume may have lost its aggregate meanwhile, and another have finished this write long ago.
        self.flights[flight].standing.is_abandoned =
            matches!(task.work, Work::Half { .. }) && self.holding.has_just_stalled(self.now);
        self.resume(flight, task.data);
    }

    pub fn handle_reply(&mut self, Reply { sender, data, result }: Reply) {
        let number = sender.number as usize;
        let flight = &mut self.flights[number];
        if flight.work == Work::Host(Operation::Flush) {
            flight.outstanding -= 1;
            flight.is_incomplete |= matches!(result, Ok(Answer::Moved(_) | Answer::Away { .. }));
            flight.error = flight.error.or(result.err());
            return match (flight.outstanding, flight.error) {
                (0, None) if flight.is_incomplete => self.hold(number, data),
                (0, error) => self.land(number, data, error.map_or(Ok(Answer::Through(0)), Err)),
                _ => {}
            };
        }
        match result {
            Ok(Answer::Away { in_doubt }) => {
                flight.standing.is_in_doubt |= in_doubt;
                return self.hold(number, data);
            }
            // The difference may be what the first try wrote.
            Err(IoError::Miscompare { .. }) if flight.standing.is_in_doubt => {
                return self.land(number, data, Err(IoError::Unreachable));
            }
            _ if flight.direct.is_some() => return self.land(number, data, result),
            Ok(Answer::Through(end))
                if end >= flight.range.end && !matches!(flight.work, Work::Host(Operation::Unmap { .. })) =>
            {
                return self.land(number, data, result);
            }
            Ok(Answer::Through(end)) if end >= flight.range.end => {
                (flight.cursor, flight.lanes_done) = (flight.range.start, flight.lanes_done + 1);
            }
            Ok(Answer::Through(end)) => flight.cursor = end,
            // A range is unmapped only as far as it is in every lane.
            Ok(Answer::Extent { mapped: false, end }) => {
                (flight.range.end, flight.lanes_done) = (end, flight.lanes_done + 1)
            }
            Ok(Answer::Moved(advisory)) if flight.bounces < BOUNCES_MAX => {
                flight.bounces += 1;
                self.redirected += 1;
                let is_new = |advisory: &Advisory| {
                    is_news(&self.routes, advisory) && !self.advisories.contains(advisory)
                };
                self.advisories.extend(advisory.filter(is_new));
            }
            Ok(Answer::Moved(_)) => return self.hold(number, data),
            _ => return self.land(number, data, result),
        }
        self.advance(number, data);
    }

    fn launch(&mut self, owner: Owner, work: Work, lun: LunKey, range: Range<u64>) -> usize {
        let cursor = range.start;
        self.flights.insert(Flight {
            owner,
            work,
            lun,
            range,
            cursor,
            lanes_done: 0,
            outstanding: 0,
            error: None,
            bounces: 0,
            direct: None,
            is_incomplete: false,
            is_forwarded: false,
            is_uncounted: work.is_from_host(),
            standing: Standing::default(),
        })
    }

    /// Sends a flight to its next volume, or ends it.
    fn advance(&mut self, number: usize, data: Option<Data>) {
        let flight = &mut self.flights[number];
        let Some(Route { layout, flushes, .. }) = self.routes.luns.get(&flight.lun).map(Arc::as_ref) else {
            return self.land(number, data, Err(IoError::NoLun));
        };
        let (mut work, Range { start, mut end }) = (flight.work, flight.cursor..flight.range.end);
        if work == Work::Host(Operation::Flush) {
            flight.outstanding = flushes.len();
            flight.is_forwarded |= flushes.iter().any(|&(volume, _)| self.routes.is_remote(volume));
            let (lun, sender) =
                (flight.lun, Sender { reactor: self.reactor, number: number as u32, is_guest: false });
            let job = |&(volume, lane)| Job {
                task: Task { work, share: Share { lun, lane }, range: 0..0, data: None },
                volume,
                epoch: layout.description.epoch,
                sender,
                since: self.now,
            };
            return self.jobs.extend(flushes.iter().map(job));
        }
        if end > layout.lun().size_bytes {
            return self.land(number, data, Err(IoError::OutOfRange));
        }
        let (mut lane, stripe_end) = layout.locate(flight.range.start);
        match work {
            // Each lane's inode is absent between its stripes, so it can be given the whole range.
            Work::Host(Operation::Unmap { .. } | Operation::Probe) => {
                if flight.lanes_done >= if end <= stripe_end { 1 } else { layout.lanes() } {
                    return self.land(number, data, Ok(Answer::Extent { mapped: false, end }));
                }
                lane = Lane((lane.0 + flight.lanes_done) % layout.lanes());
            }
            Work::Host(Operation::Write { .. }) if end > stripe_end => {
                work = Work::Cross { boundary: stripe_end }
            }
            _ if start >= stripe_end => lane = layout.locate(start).0,
            _ => end = end.min(stripe_end),
        }
        let (share, part) = (Share { lun: flight.lun, lane }, layout.part_at(lane, start));
        let advisory = self
            .advisories
            .iter()
            .filter(|advisory| advisory.share == share && advisory.range.contains(&start))
            .max_by_key(|advisory| advisory.epoch);
        let (volume, epoch) =
            advisory.map_or((part.volume, part.epoch), |advisory| (advisory.volume, advisory.epoch));
        if self.routes.is_remote(volume) {
            flight.is_forwarded = true;
        } else if let Some(heat) = self.heat.as_mut().filter(|_| std::mem::take(&mut flight.is_uncounted)) {
            heat.note(start, || Some(layout));
        }
        self.send(number, volume, epoch, Task { work, share, range: start..end, data });
    }

    fn send(&mut self, flight: usize, volume: VolumeId, epoch: u64, task: Task) {
        let sender = Sender { reactor: self.reactor, number: flight as u32, is_guest: false };
        self.jobs.push_back(Job { task, volume, epoch, sender, since: self.now });
    }

    fn land(&mut self, number: usize, data: Option<Data>, result: Result<Answer, IoError>) {
        let Flight { owner, work, range, is_forwarded, .. } = self.flights.remove(number);
        match owner {
            Owner::Volume { member, call } => {
                self.answered.push_back(Answered { member, call, data, result })
            }
            Owner::Host { tag, since } => {
                self.requests += 1;
                self.forwarded += u64::from(is_forwarded);
                self.latency.record(self.now.saturating_duration_since(since));
                let result = result.map(|answer| match (work, answer) {
                    (Work::Host(Operation::Probe), Answer::Extent { mapped, end }) => {
                        Outcome::Extent { mapped, length: end - range.start }
                    }
                    _ => Outcome::Done,
                });
                self.completions.push_back(Completion { tag, buffer: data.map(|data| data.buffer), result });
            }
        }
    }
}

fn is_news(routes: &Routes, advisory: &Advisory) -> bool {
    routes.luns.get(&advisory.share.lun).is_some_and(|route| route.layout.description.epoch < advisory.epoch)
}

fn is_well_formed(&Request { operation, offset, length, ref buffer, .. }: &Request) -> bool {
    let lead = offset % BLOCK_BYTES;
    let holds = |bytes| {
        buffer
            .as_ref()
            .is_some_and(|buffer| buffer.len() as u64 >= bytes && buffer.lead_bytes() as u64 == lead)
    };
    match operation {
        Operation::Flush => buffer.is_none(),
        _ if length == 0 || offset.checked_add(length).is_none() => false,
        Operation::Unmap { .. } | Operation::Probe => true,
        Operation::CompareAndWrite { .. } => length <= BLOCK_BYTES - lead && holds(2 * length),
        Operation::Read | Operation::Write { .. } | Operation::Or { .. } => {
            length <= TRANSFER_MAX_BYTES && holds(length)
        }
    }
}

impl Port for Router {
    fn table(&self) -> &Arc<Table> {
        &self.routes.table
    }

    fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        self.pool.take_for(offset, bytes)
    }

    fn submit(&mut self, request: Request) -> Result<(), Request> {
        if self.in_engine == REQUESTS_MAX {
            return Err(request);
        }
        self.in_engine += 1;
        let well_formed = is_well_formed(&request);
        let Request { lun, operation, offset, length, buffer, tag } = request;
        if well_formed {
            let flight = self.launch(
                Owner::Host { tag, since: self.now },
                Work::Host(operation),
                lun,
                offset..offset.saturating_add(length),
            );
            let start = (flight, buffer.map(|buffer| Data { buffer, offset }));
            if let Some((flight, data)) = self.limiter.admit(lun, operation, length, start, self.now) {
                self.advance(flight, data);
            }
        } else {
            self.completions.push_back(Completion { tag, buffer, result: Err(IoError::Invalid) });
        }
        Ok(())
    }

    fn completion(&mut self) -> Option<Completion> {
        self.completions.pop_front().inspect(|_| self.in_engine -= 1)
    }

    fn abandon(&mut self, tags: RangeInclusive<u64>) {
        for (_, flight) in &mut self.flights {
            flight.standing.is_abandoned |=
                matches!(flight.owner, Owner::Host { tag, .. } if tags.contains(&tag));
        }
    }
}
