//! The rebalancer: at the end of each window it completes the model, and carries the policy's plan out.

use std::collections::{BTreeMap, HashMap};
use std::mem::{Discriminant, discriminant};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spillway_config::Rebalance;

use super::explain::{Explanation, Mode};
use super::{Control, Driver, EventKind};
use crate::catalog::Edit;
use crate::heat::{
    self, Counter, Decision, Exchange, Filters, Message, Model, Observer, Plan, Site, Spot, Verdict,
};
use crate::job::{Share, VolumeId};
use crate::layout::Part;
use crate::{BLOCK_BYTES, Error};

/// A level with no backlog behind it is worth an event only from here on.
const STALL_MIN_US: u64 = 100_000;

pub struct Rebalancer {
    exchange: Arc<Exchange>,
    /// Absent if rebalancing is off: then nothing is counted.
    filters: Option<Arc<Filters>>,
    observer: Observer,
    latest: Explanation,
    /// The last window's spots, each with the requests a second that one of its accesses stands for.
    heat: BTreeMap<Share, Vec<(Spot, f64)>>,
    /// The window in which each kind of verdict on a volume last became an event.
    recorded: HashMap<(VolumeId, Discriminant<Verdict>), u64>,
}

impl Rebalancer {
    pub fn new(settings: &Rebalance, volumes: usize) -> Self {
        Self {
            exchange: Arc::new(Exchange::new(volumes)),
            filters: settings.enabled.then(|| Arc::new(Filters::new(settings.filter_buckets, volumes))),
            observer: Observer::new(settings.clone()),
            latest: Explanation::default(),
            heat: BTreeMap::new(),
            recorded: HashMap::new(),
        }
    }

    pub fn heat_iops(&self, share: Share, range: &Range<u64>) -> f64 {
        let spots = self.heat.get(&share).into_iter().flatten();
        let within = spots.filter(|(spot, _)| spot.range.start < range.end && range.start < spot.range.end);
        within.fold(0.0, |iops, (spot, rate)| iops + spot.count_within(range) * rate).round()
    }

    fn keep_heat(&mut self, model: Model) {
        let rates: BTreeMap<_, _> = model.volumes.keys().map(|&id| (id, model.rate_per_count(id))).collect();
        self.heat.clear();
        for spot in model.spots {
            let rate = rates[&spot.volume];
            self.heat.entry(spot.share).or_default().push((spot, rate));
        }
    }
}

impl<D: Driver> Control<D> {
    /// Has the reactors count, and the volumes report.
    pub(super) fn watch_heat(&mut self) -> Result<(), Error> {
        let Rebalancer { exchange, filters, .. } = &self.rebalancer;
        let (shared, seed, settings) = (filters.clone(), self.random.u64(..), self.config.rebalance.clone());
        let times = self.crew.on_reactors(move |reactor| {
            reactor.router.heat = shared.map(|filters| Counter::new(filters, seed));
            reactor.router.now
        })?;
        let (Some(&origin), Some(&first)) = (times.iter().min(), self.crew.volumes.keys().next()) else {
            return Ok(());
        };
        for &id in self.crew.volumes.keys() {
            let (exchange, window) = (Arc::downgrade(exchange), settings.window);
            drop(
                self.crew
                    .on_volume(id, async move |volume| heat::publish(volume, exchange, origin, window).await),
            );
        }
        let (shared, alarm) = ((Arc::downgrade(exchange), filters.clone()), self.alarm.clone());
        drop(self.crew.on_volume(first, async move |volume| {
            heat::keep_time(volume.scheduler.clone(), shared, origin, settings, alarm).await;
        }));
        Ok(())
    }

    /// Starts a new window. Moves that are under way keep their rate.
    pub(super) fn set_rebalancing(&mut self, settings: &Rebalance) -> Result<(), Error> {
        if *settings == self.config.rebalance {
            return Ok(());
        }
        // The old tasks end with their exchange.
        let Rebalancer { exchange, filters, .. } = Rebalancer::new(settings, self.crew.volumes.len());
        (self.rebalancer.exchange, self.rebalancer.filters) = (exchange, filters);
        self.rebalancer.observer.reconfigure(settings.clone());
        self.config.rebalance = settings.clone();
        self.events.record(EventKind::Rebalance, "the rebalancing settings have changed".into());
        self.watch_heat()
    }

    /// What the last window showed, and what came of it.
    pub fn explain(&self) -> Explanation {
        let window_ms = self.config.rebalance.window.as_millis() as u64;
        Explanation { mode: self.mode(), window_ms, ..self.rebalancer.latest.clone() }
    }

    /// While paused the node starts no move of its own, for heat or for space. That outlasts a restart.
    pub fn pause_rebalancing(&mut self, paused: bool) -> Result<(), Error> {
        if !paused && !self.config.rebalance.enabled {
            return Err(Error::Conflict(
                "rebalancing is off in the configuration; set `rebalance.enabled` to true and reload it"
                    .into(),
            ));
        }
        if paused != self.catalog.head.rebalancing_paused {
            self.catalog.commit(vec![Edit::RebalancingPaused(paused)])?;
            let message = if paused { "rebalancing is paused" } else { "rebalancing has resumed" };
            self.events.record(EventKind::Rebalance, message.into());
        }
        Ok(())
    }

    pub(super) fn mode(&self) -> Mode {
        match (self.config.rebalance.enabled, self.catalog.head.rebalancing_paused) {
            (false, _) => Mode::Off,
            (true, true) => Mode::Paused,
            (true, false) => Mode::On,
        }
    }

    pub(super) fn tend_heat(&mut self) -> Result<(), Error> {
        let mut ended = None;
        while let Some(message) = self.rebalancer.exchange.take() {
            match message {
                Message::Activity(activity) => {
                    let mut copying = self.moves.iter().filter(|moving| moving.trouble.is_none());
                    let moving = copying.any(|moving| [moving.from, moving.to].contains(&activity.volume));
                    self.rebalancer.observer.hear(activity, moving);
                }
                Message::WindowEnd { length, early } => ended = Some((length, early)),
            }
        }
        ended.map_or(Ok(()), |(length, early)| self.end_window(length, early))
    }

    fn end_window(&mut self, length: Duration, early: bool) -> Result<(), Error> {
        let Rebalancer { filters, observer, .. } = &mut self.rebalancer;
        let filter = filters.as_deref().map(Filters::swap);
        let mut model = observer.swap(length, filter, self.catalog.luns.values().map(Arc::as_ref));
        if !model.strays.is_empty() || model.volumes.values().any(|volume| volume.saturated) {
            self.measure(&mut model)?;
        }
        let plan = heat::decide(&model, &self.config.rebalance);
        let mut explanation = self.describe(&model, &plan);
        (explanation.windows, explanation.ended_early) = (self.rebalancer.latest.windows + 1, early);
        if self.mode() == Mode::On {
            self.record_verdicts(&plan, &explanation);
            for (decision, told) in plan.decisions.iter().zip(&mut explanation.decisions) {
                match self.carry_out(decision, &told.summary()) {
                    Ok(moved) => told.moved = moved,
                    Err(error) => {
                        told.reason = format!("the move was refused: {error}");
                        self.events.record(EventKind::Rebalance, told.to_string());
                    }
                }
            }
        }
        self.rebalancer.latest = explanation;
        self.rebalancer.keep_heat(model);
        Ok(())
    }

    /// Adds what only a possible move needs: the volumes' sites, and the data in the spots concerned.
    fn measure(&self, model: &mut Model) -> Result<(), Error> {
        for (id, reading) in self.crew.readings()? {
            let (site, Some(volume)) = (&self.crew.volumes[&id], model.volumes.get_mut(&id)) else {
                continue;
            };
            let label = self.aggregates[site.aggregate].label.volumes.iter().find(|label| label.id == id);
            volume.site = Site {
                device: (site.aggregate, label.map_or(0, |label| label.runs[0].device)),
                reactor: site.reactor,
                room_bytes: self.welcome_blocks(&reading) * BLOCK_BYTES,
            };
        }
        let mut wanted = BTreeMap::<VolumeId, Vec<&mut Spot>>::new();
        let hot = model.spots.iter_mut().filter(|spot| model.volumes[&spot.volume].saturated);
        hot.chain(&mut model.strays).for_each(|spot| wanted.entry(spot.volume).or_default().push(spot));
        for (id, spots) in wanted {
            let ranges: Vec<_> = spots.iter().map(|spot| (spot.share, spot.range.clone())).collect();
            let counted = self.crew.on_volume(id, async move |volume| {
                let mut bytes = Vec::new();
                for (share, range) in ranges {
                    let in_bytes = |blocks: Result<u64, _>| {
                        blocks.map_or(range.end - range.start, |blocks| blocks * BLOCK_BYTES)
                    };
                    let all = in_bytes(volume.count(share, range.clone()).await);
                    bytes.push((
                        all,
                        all.saturating_sub(in_bytes(volume.count_unshared(share, range.clone()).await)),
                    ));
                }
                bytes
            });
            spots
                .into_iter()
                .zip(self.crew.wait(counted)?)
                .for_each(|(spot, bytes)| (spot.bytes, spot.shared_bytes) = bytes);
        }
        Ok(())
    }

    /// Returns whether a move began.
    fn carry_out(&mut self, Decision { spot, outcome, .. }: &Decision, reason: &str) -> Result<bool, Error> {
        let Ok(transfer) = outcome else { return Ok(false) };
        let part = self.catalog.luns[&spot.share.lun].part_at(spot.share.lane, spot.range.start);
        let piece = Part { range: spot.range.clone(), ..*part };
        self.begin_move(spot.share.lun, &[piece], transfer.to, reason)?;
        self.rebalancer.observer.note_departure(spot);
        Ok(true)
    }

    /// A refusal that stands is an event once in each cooldown, so that it does not crowd out the rest.
    fn record_verdicts(&mut self, plan: &Plan, explanation: &Explanation) {
        for ((&id, verdict), volume) in plan.verdicts.iter().zip(&explanation.volumes) {
            let (key, now) = ((id, discriminant(verdict)), explanation.windows);
            let is_stale = |&window: &u64| now - window >= self.config.rebalance.cooldown_windows;
            match verdict {
                Verdict::Healthy | Verdict::Moving => continue,
                Verdict::Passing { persistence: 0.0 } if volume.level_us < STALL_MIN_US => continue,
                Verdict::Relieved { .. } => {}
                _ if self.rebalancer.recorded.get(&key).is_none_or(is_stale) => {}
                _ => continue,
            }
            self.rebalancer.recorded.insert(key, now);
            self.events.record(EventKind::Rebalance, volume.summary(explanation.average_level_us));
            let refused = explanation
                .decisions
                .iter()
                .filter(|told| told.to.is_none() && told.range.volume == volume.name);
            for told in refused.take(self.config.rebalance.max_moves as usize) {
                self.events.record(EventKind::Rebalance, told.to_string());
            }
        }
    }
}
