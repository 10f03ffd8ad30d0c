//! The loop that keeps every lane full, on one thread.
//!
//! When a connection is lost, the whole session is given up and nothing is sent again, as on a host whose
//! writes were acknowledged. Every written block is read back before new writes can cover a loss. With several
//! paths a lane recovers by itself: see [`crate::multipath`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fastrand::Rng;
use spillway_nvme::host::{HostError, Response, Settings};

use crate::lane::{Area, Lane};
use crate::report::Recorder;
use crate::session::{Session, survey};
use crate::{Interval, LoadError, Progress, Report, Workload};

/// The longest sleep, and so how soon a request to stop is seen.
const SLEEP_MAX: Duration = Duration::from_millis(20);
/// How much of a delay a rate-limited lane makes up for.
const CATCH_UP: Duration = Duration::from_millis(20);

/// When a run stops issuing requests. [`Progress::stop`] ends any run.
#[derive(Clone, Copy, Debug)]
pub enum Until {
    Elapsed(Duration),
    /// Each namespace has had this many requests for each block of its span.
    Passes(u32),
    Stopped,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Work { end: Option<Instant> },
    ReadBack,
}

/// A connected workload. What it knows of the namespaces carries over from one run to the next.
pub struct Load {
    workload: Workload,
    settings: Settings,
    areas: Vec<Area>,
    session: Option<Session>,
    seed: u64,
    random: Rng,
    born: Instant,
    recorder: Recorder,
    responses: Vec<Response>,
    progress: Arc<Progress>,
}

impl Load {
    pub fn connect(workload: Workload) -> Result<Self, LoadError> {
        let (settings, namespaces) = survey(&workload)?;
        let load_id = fastrand::u64(1..);
        let areas: Vec<_> = namespaces
            .into_iter()
            .map(|namespace| Area::new(namespace, &workload, load_id))
            .collect::<Result<_, _>>()?;
        let seed = workload.seed.unwrap_or_else(|| fastrand::u32(..).into());
        Ok(Self {
            session: Some(Session::connect(&settings, &workload, &areas)?),
            recorder: recorder(&workload, &areas),
            responses: Vec::with_capacity(workload.depth.into()),
            random: Rng::with_seed(seed),
            born: Instant::now(),
            progress: Arc::default(),
            workload,
            settings,
            areas,
            seed,
        })
    }

    pub fn progress(&self) -> Arc<Progress> {
        self.progress.clone()
    }

    /// Runs the workload, and then reads back every written block if it verifies.
    pub fn run(&mut self, until: Until) -> Result<Report, LoadError> {
        self.run_watched(until, &mut |_| {})
    }

    /// [`Self::run`], showing each interval to `watch` as it ends.
    pub fn run_watched(
        &mut self,
        until: Until,
        watch: &mut dyn FnMut(&Interval),
    ) -> Result<Report, LoadError> {
        for area in &mut self.areas {
            area.budget = if let Until::Passes(passes) = until {
                area.blocks.saturating_mul(passes.into())
            } else {
                u64::MAX
            };
        }
        self.recorder = recorder(&self.workload, &self.areas);
        for lane in self.session.iter_mut().flat_map(|session| &mut session.lanes) {
            // What the last run's reading back cost is no part of this one.
            lane.connection.add_to(&mut Vec::new());
        }
        let end = if let Until::Elapsed(duration) = until { Some(Instant::now() + duration) } else { None };
        while let Err(error) = self.drive(Phase::Work { end }, watch) {
            self.recover(error)?;
        }
        self.recorder.end_run(Instant::now());
        for lane in self.session.iter_mut().flat_map(|session| &mut session.lanes) {
            lane.connection.add_to(&mut self.recorder.report.paths);
        }
        if let Err(error) = self.read_back() {
            self.recover(error)?;
        }
        Ok(Report { seed: self.seed, ..std::mem::take(&mut self.recorder.report) })
    }

    fn read_back(&mut self) -> Result<(), LoadError> {
        for area in &mut self.areas {
            area.unchecked = area.oracle.as_ref().map(|oracle| oracle.written()).unwrap_or_default();
        }
        self.drive(Phase::ReadBack, &mut |_| {})
    }

    /// Gives up the session. If the connection was at fault and may be made again, does that and reads back.
    fn recover(&mut self, mut error: LoadError) -> Result<(), LoadError> {
        loop {
            self.session = None;
            self.responses.clear();
            self.areas
                .iter_mut()
                .filter_map(|area| area.oracle.as_mut())
                .for_each(|oracle| oracle.lose_writes());
            let is_lost = matches!(
                error,
                LoadError::Host(HostError::Closed | HostError::Socket(_) | HostError::Timeout(_))
            );
            let patience = self.workload.reconnect.filter(|_| is_lost).ok_or(error)?;
            let deadline = Instant::now() + patience;
            self.session = Some(Session::reconnect(&self.settings, &self.workload, &self.areas, deadline)?);
            self.recorder.report.reconnects += 1;
            match self.read_back() {
                Ok(()) => break,
                Err(next) => error = next,
            }
        }
        self.progress.reconnects.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Issues the requests of a phase, and waits for all of them. An error takes the session with it.
    fn drive(&mut self, phase: Phase, watch: &mut dyn FnMut(&Interval)) -> Result<(), LoadError> {
        let mut session = self.session.take().ok_or(HostError::Closed)?;
        let gap =
            self.workload.rate.map(|rate| Duration::from_secs(session.lanes.len() as u64) / rate.max(1));
        loop {
            let now = Instant::now();
            session.controller.iter_mut().try_for_each(|controller| controller.poll(now))?;
            let mut wake_at = now + SLEEP_MAX;
            let mut is_ending = false;
            if let Phase::Work { end } = phase {
                if now >= self.recorder.interval_end {
                    watch(self.recorder.end_interval(now));
                }
                is_ending = end.is_some_and(|end| now >= end) || self.progress.stop.load(Relaxed);
                wake_at = wake_at
                    .min(self.recorder.interval_end)
                    .min(end.filter(|_| !is_ending).unwrap_or(wake_at));
            }
            let (mut has_heard, mut is_done) = (false, true);
            for lane in &mut session.lanes {
                has_heard |= lane.is_busy() && self.reap(lane, phase, now)?;
                let has_more = !is_ending && self.refill(lane, phase, gap);
                lane.connection.send()?;
                is_done &= !has_more && !lane.is_busy();
                if has_more && lane.has_room() {
                    wake_at = wake_at.min(lane.next_at);
                }
            }
            if is_done {
                self.session = Some(session);
                return Ok(());
            }
            if !has_heard && !self.workload.spin {
                session.sleep(wake_at.saturating_duration_since(now));
            }
        }
    }

    /// Takes in a lane's responses, and says whether anything came.
    fn reap(&mut self, lane: &mut Lane, phase: Phase, now: Instant) -> Result<bool, LoadError> {
        // Responses that came ahead of a failure still count, since each acknowledges a write.
        let received = lane.connection.receive(&mut self.responses, now);
        if !self.responses.is_empty() {
            let since = std::mem::replace(&mut lane.heard_at, Instant::now());
            let pause_max_ms = &mut self.recorder.report.pause_max_ms;
            *pause_max_ms = pause_max_ms.max((lane.heard_at - since).as_secs_f64() * 1e3);
            let (area_index, heard_at, mut writes) = (lane.area_index, lane.heard_at, 0);
            for response in self.responses.drain(..) {
                match lane.conclude(&mut self.areas[area_index], response) {
                    Ok(_) if phase == Phase::ReadBack => self.recorder.report.checked_blocks += 1,
                    Ok(request) => {
                        writes += u64::from(request.is_write);
                        self.recorder.record(area_index, request.is_write, heard_at - request.start);
                    }
                    Err(LoadError::Failed { .. }) if self.workload.keep_going && phase != Phase::ReadBack => {
                        self.recorder.report.failed += 1;
                    }
                    Err(error) => return Err(error),
                }
            }
            self.progress.writes.fetch_add(writes, Relaxed);
        } else if self.workload.paths.is_empty()
            && now.saturating_duration_since(lane.heard_at) > self.workload.timeout
        {
            return Err(HostError::Timeout("a read or write").into());
        }
        received
    }

    /// Issues what the lane and its rate have room for, and says whether the phase has more for it.
    fn refill(&mut self, lane: &mut Lane, phase: Phase, gap: Option<Duration>) -> bool {
        let area = &mut self.areas[lane.area_index];
        if !lane.has_room() {
            return true;
        }
        let now = Instant::now();
        while lane.has_room() {
            let choice = match phase {
                Phase::ReadBack => match area.unchecked.pop() {
                    Some(offset) => (offset, false),
                    None => return false,
                },
                Phase::Work { .. } if area.budget == 0 => return false,
                Phase::Work { .. } => {
                    if let Some(gap) = gap {
                        if now < lane.next_at {
                            break;
                        }
                        lane.next_at = lane.next_at.max(now - CATCH_UP) + gap;
                    }
                    area.budget -= 1;
                    area.choose(&self.workload, &mut self.random, || now - self.born)
                }
            };
            lane.issue(area, choice, self.workload.fua, now);
        }
        true
    }
}

fn recorder(workload: &Workload, areas: &[Area]) -> Recorder {
    let step = workload.interval.max(Duration::from_millis(1));
    Recorder::new(workload.block_bytes, step, areas.iter().map(|area| area.namespace.id))
}
