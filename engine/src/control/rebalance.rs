//! The rebalancer: at the end of each window it completes the model, and carries the policy's plan out.

use std::collections::{BTreeMap, HashMap};
use std::mem::{Discriminant, discriminant};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spillway_config::Rebalance;

use super::explain::{Explanation, Mode};
use super::moves::Cause;
use super::{Control, Driver, EventKind};
use crate::catalog::Edit;
use crate::heat::{self, Census, Decision, Message, Model, Observer, Plan, Site, Spot, Verdict};
use crate::job::{Share, VolumeId};
use crate::layout::Part;
use crate::steward::Errand;
use crate::steward::order::{Order, Update};
use crate::{BLOCK_BYTES, Error, NodeId};

/// A level with no backlog behind it is worth an event only from here on.
const STALL_MIN_US: u64 = 100_000;

pub struct Rebalancer {
    /// The length of a window that has ended, and whether it did so early.
    ended: Option<(Duration, bool)>,
    observer: Observer,
    latest: Explanation,
    /// The last window's spots, each with the requests a second that one of its accesses stands for.
    heat: BTreeMap<Share, Vec<(Spot, f64)>>,
    /// The window in which each kind of verdict on a volume last became an event.
    recorded: HashMap<(VolumeId, Discriminant<Verdict>), u64>,
}

impl Rebalancer {
    pub fn new(settings: &Rebalance) -> Self {
        Self {
            ended: None,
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
    /// Starts a new window. Moves that are under way keep their rate.
    pub(super) fn set_rebalancing(&mut self, settings: &Rebalance) -> Result<(), Error> {
        if *settings == self.config.rebalance {
            return Ok(());
        }
        self.rebalancer.observer.reconfigure(settings.clone());
        (self.config.rebalance, self.rebalancer.ended) = (settings.clone(), None);
        self.events.record(EventKind::Rebalance, "the rebalancing settings have changed".into());
        self.send_update(
            self.charted_nodes(),
            Update { rebalance: Some(settings.clone()), ..Update::default() },
        )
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

    /// Windows are those of the leader's own node, unless another's filter is crowded.
    pub(super) fn hear(&mut self, node: NodeId, messages: Vec<Message>) {
        for message in messages {
            match message {
                Message::Activity(activity) => {
                    let mut copying = self.moves.iter().filter(|moving| moving.progress.trouble.is_none());
                    let moving = copying.any(|moving| [moving.from, moving.to].contains(&activity.volume));
                    self.rebalancer.observer.hear(activity, moving);
                }
                Message::WindowEnd { length, early } if early || node == self.own => {
                    self.rebalancer.ended = Some((length, early));
                }
                Message::WindowEnd { .. } => {}
            }
        }
    }

    pub(super) fn tend_heat(&mut self) -> Result<(), Error> {
        self.rebalancer.ended.take().map_or(Ok(()), |(length, early)| self.end_window(length, early))
    }

    fn end_window(&mut self, length: Duration, early: bool) -> Result<(), Error> {
        let taken = self.crew.ask_all::<Option<Census>>(self.charted_nodes(), &Order::Census);
        let census = Census::merge(taken.into_iter().filter_map(|(_, census)| census.ok()?).collect());
        let (observer, census) =
            (&mut self.rebalancer.observer, self.config.rebalance.enabled.then_some(&census));
        observer.retain(|id| self.crew.is_ready(id));
        let mut model = observer.swap(length, census, self.catalog.luns.values().map(Arc::as_ref));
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
        let names: Vec<String> = self.aggregate_names().into_iter().collect();
        for (node, report) in
            self.nodes.iter().filter_map(|(id, node)| Some((id, node.report.as_ref().ok()?)))
        {
            for (aggregate, own) in
                report.aggregates.iter().flat_map(|held| held.volumes.iter().map(move |own| (held, own)))
            {
                model.volumes.entry(own.id).and_modify(|volume| {
                    volume.site = Site {
                        device: (names.partition_point(|name| *name < aggregate.status.name), own.device),
                        reactor: usize::from(node.0) << 16 | usize::from(own.reactor),
                        room_bytes: self.welcome_blocks(&own.reading) * BLOCK_BYTES,
                        protection: aggregate.protection,
                        protection_now: self.protection_now(own.id, &own.reading),
                        is_excluded: !self.is_rebalanced(own.id),
                    }
                });
            }
        }
        let mut wanted = BTreeMap::<VolumeId, Vec<&mut Spot>>::new();
        let hot = model.spots.iter_mut().filter(|spot| model.volumes[&spot.volume].saturated);
        hot.chain(&mut model.strays).for_each(|spot| wanted.entry(spot.volume).or_default().push(spot));
        for (id, spots) in wanted {
            let ranges: Vec<_> = spots.iter().map(|spot| (spot.share, spot.range.clone())).collect();
            let weights: Vec<(u64, u64)> = self.crew.consult(id, Errand::Weigh(ranges))?;
            spots.into_iter().zip(weights).for_each(|(spot, bytes)| (spot.bytes, spot.shared_bytes) = bytes);
        }
        Ok(())
    }

    /// Returns whether a move began.
    fn carry_out(&mut self, Decision { spot, outcome, .. }: &Decision, reason: &str) -> Result<bool, Error> {
        let Ok(transfer) = outcome else { return Ok(false) };
        let part = self.catalog.luns[&spot.share.lun].part_at(spot.share.lane, spot.range.start);
        let piece = Part { range: spot.range.clone(), ..*part };
        self.begin_move(spot.share.lun, &[piece], transfer.to, Cause::Rebalancer(reason))?;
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
