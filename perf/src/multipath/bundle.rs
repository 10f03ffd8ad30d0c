//! One queue on each path to a namespace, and the requests that may have to be sent again. Never blocks.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use spillway_nvme::device::Segment;
use spillway_nvme::direct::{Chooser, Locations, Policy, RESULT_FORWARDED, Record};
use spillway_nvme::host::{Connection, Controller, Data, HostError, Response, Settings};
use spillway_nvme::wire::Command;

use super::PathReport;
use super::keeper::{Identity, Keeper, News, Order};
use crate::{LoadError, Workload};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(60);
/// How long a path is left alone after a path error.
const SHUN: Duration = Duration::from_millis(250);
/// Misdirected requests prompt a refresh at most this often.
const PROMPT_GAP: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Flight {
    command: Command,
    segment: Segment,
    is_write: bool,
    offset: u64,
    start: Instant,
    /// `None` while it waits for one.
    path: Option<usize>,
}

struct Path {
    connection: Option<Connection>,
    /// The keeper's number for the connection.
    number: u64,
    depth: usize,
    /// When it was last idle or heard from.
    heard_at: Instant,
    shunned_until: Instant,
    orders: Sender<Order>,
    news: Receiver<News>,
    report: PathReport,
}

pub struct Bundle {
    paths: Vec<Path>,
    records: Vec<Option<Record>>,
    chooser: Chooser,
    /// By tag.
    flights: Vec<Option<Flight>>,
    stranded: VecDeque<u32>,
    responses: Vec<Response>,
    namespace: u32,
    timeout: Duration,
    patience: Duration,
    prompted_at: Instant,
    last_fault: String,
}

// SAFETY: the segments lead to memory that their requests have to themselves.
unsafe impl Send for Bundle {}

impl Bundle {
    /// Blocks until every path is up. Each must lead to the same LUN as that of `settings`.
    pub fn connect(settings: &Settings, workload: &Workload, namespace: u32) -> Result<Self, HostError> {
        let identity = Identity::of(&mut Controller::connect(settings, 0)?, namespace)?;
        let now = Instant::now();
        let path = |&address| {
            let keeper = Keeper {
                settings: Settings { address, ..settings.clone() },
                namespace,
                identity: identity.clone(),
                depth: workload.depth,
                refresh: (workload.policy == Policy::Direct).then_some(workload.refresh),
            };
            let ((orders, news), report) = (keeper.spawn(), PathReport::new(address));
            Path {
                connection: None,
                number: 0,
                depth: 0,
                heard_at: now,
                shunned_until: now,
                orders,
                news,
                report,
            }
        };
        let paths: Vec<Path> = [&workload.address].into_iter().chain(&workload.paths).map(path).collect();
        let mut bundle = Self {
            records: vec![None; paths.len()],
            chooser: Chooser::new(workload.policy, paths.len()),
            paths,
            flights: vec![None; workload.depth.into()],
            stranded: VecDeque::with_capacity(workload.depth.into()),
            responses: Vec::with_capacity(workload.depth.into()),
            namespace,
            timeout: workload.timeout,
            patience: workload.reconnect.unwrap_or(DEFAULT_PATIENCE),
            prompted_at: now,
            last_fault: String::new(),
        };
        for index in 0..bundle.paths.len() {
            while bundle.paths[index].connection.is_none() {
                match bundle.paths[index].news.recv().map_err(|_| HostError::Closed)? {
                    News::Down(fault) => return Err(fault),
                    news => bundle.take_news(index, news),
                }
            }
        }
        Ok(bundle)
    }

    /// # Safety
    /// As for [`super::Carrier::submit`].
    pub unsafe fn submit(&mut self, command: Command, data: Data<'_>, tag: u32, offset: u64, now: Instant) {
        let (segment, is_write) = match data {
            Data::In(segment) => (segment, false),
            Data::Out(&[segment]) => (segment, true),
            _ => unreachable!("a load only reads and writes one buffer"),
        };
        self.flights[tag as usize] =
            Some(Flight { command, segment, is_write, offset, start: now, path: None });
        self.stranded.push_back(tag);
        self.dispatch(now);
    }

    fn dispatch(&mut self, now: Instant) {
        while let Some(&tag) = self.stranded.front() {
            let flight = self.flights[tag as usize].as_mut().expect("a stranded request is in flight");
            let depth = |index: usize| {
                let path = &self.paths[index];
                (path.connection.is_some() && now >= path.shunned_until).then_some(path.depth)
            };
            flight.path = self.chooser.choose(flight.offset, depth);
            let Some(path) = flight.path.map(|index| &mut self.paths[index]) else { return };
            if path.depth == 0 {
                path.heard_at = now;
            }
            path.depth += 1;
            let segments = [flight.segment];
            let data = if flight.is_write { Data::Out(&segments) } else { Data::In(flight.segment) };
            let connection = path.connection.as_mut().expect("the path is up");
            // SAFETY: `submit` was promised the memory, and no other connection still has this request.
            unsafe { connection.pair().submit(flight.command, data, tag) };
            self.stranded.pop_front();
        }
    }

    pub fn send(&mut self) {
        for index in 0..self.paths.len() {
            if let Some(Err(fault)) = self.paths[index].connection.as_mut().map(Connection::send) {
                self.lose(index, &fault);
            }
        }
    }

    pub fn receive(&mut self, done: &mut Vec<Response>, now: Instant) -> Result<bool, LoadError> {
        let mut has_heard = false;
        for index in 0..self.paths.len() {
            while let Ok(news) = self.paths[index].news.try_recv() {
                self.take_news(index, news);
            }
            let path = &mut self.paths[index];
            let Some(connection) = path.connection.as_mut().filter(|_| path.depth > 0) else { continue };
            // Responses that came ahead of a failure still count.
            let received = connection.receive(&mut self.responses);
            self.take_responses(index, done, now);
            match received {
                Ok(true) => (self.paths[index].heard_at, has_heard) = (now, true),
                Ok(false) if now.saturating_duration_since(self.paths[index].heard_at) <= self.timeout => {}
                Ok(false) => self.lose(index, &HostError::Timeout("a read or write")),
                Err(fault) => self.lose(index, &fault),
            }
        }
        let mut waiting = self.stranded.iter().filter_map(|&tag| self.flights[tag as usize]);
        if waiting.any(|flight| now.saturating_duration_since(flight.start) > self.patience) {
            let last = std::mem::take(&mut self.last_fault);
            return Err(LoadError::NoPath { namespace: self.namespace, patience: self.patience, last });
        }
        self.dispatch(now);
        Ok(has_heard)
    }

    fn take_responses(&mut self, index: usize, done: &mut Vec<Response>, now: Instant) {
        let (path, mut is_misdirected) = (&mut self.paths[index], false);
        for response in self.responses.drain(..) {
            path.depth -= 1;
            let flight = &mut self.flights[response.tag as usize];
            if response.status.is_path_error() {
                flight.iter_mut().for_each(|flight| flight.path = None);
                self.stranded.push_back(response.tag);
                self.last_fault = format!("{}: {}", path.report.address, response.status);
                path.shunned_until = now + SHUN;
                path.report.resent += 1;
                continue;
            }
            *flight = None;
            let is_forwarded = self.records[index].is_some() && response.result & RESULT_FORWARDED != 0;
            is_misdirected |= is_forwarded;
            path.report.requests += 1;
            path.report.forwarded += u64::from(is_forwarded);
            done.push(response);
        }
        if is_misdirected && now >= self.prompted_at + PROMPT_GAP {
            self.prompted_at = now;
            for path in self.paths.iter().filter(|path| path.connection.is_some()) {
                _ = path.orders.send(Order::Refresh);
            }
        }
    }

    fn take_news(&mut self, index: usize, news: News) {
        let path = &mut self.paths[index];
        match news {
            News::Up(number, connection) => (path.number, path.connection) = (number, Some(*connection)),
            News::Down(fault) => self.lose(index, &fault),
            News::Record(record) => {
                path.report.fallback = record.as_ref().err().map(ToString::to_string);
                self.records[index] = record.ok();
                self.chooser.locations = Locations::new(&self.records).unwrap_or_else(|fault| {
                    path.report.fallback = Some(fault.to_string());
                    None
                });
            }
        }
    }

    fn lose(&mut self, index: usize, fault: &HostError) {
        let path = &mut self.paths[index];
        self.last_fault = format!("{}: {fault}", path.report.address);
        if path.connection.take().is_none() {
            return;
        }
        _ = path.orders.send(Order::Reconnect(path.number));
        path.report.losses += 1;
        path.report.resent += std::mem::take(&mut path.depth) as u64;
        for (tag, flight) in (0..).zip(&mut self.flights) {
            if flight.as_mut().is_some_and(|flight| flight.path.take_if(|path| *path == index).is_some()) {
                self.stranded.push_back(tag);
            }
        }
    }

    pub fn busy_connections(&self) -> impl Iterator<Item = &Connection> {
        self.paths.iter().filter(|path| path.depth > 0).filter_map(|path| path.connection.as_ref())
    }

    pub fn take_reports(&mut self) -> impl Iterator<Item = PathReport> {
        self.paths.iter_mut().map(|Path { report, .. }| {
            let fresh = PathReport { fallback: report.fallback.clone(), ..PathReport::new(report.address) };
            std::mem::replace(report, fresh)
        })
    }
}
