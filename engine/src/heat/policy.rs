//! The policy: a pure function from a model to decisions.
//!
//! Levels say which volumes are bottlenecks, and points how much the others may absorb. But queue
//! latency leaps at saturation: a volume with a little more load than the rest has nearly all of the
//! queue. So how much it sheds is bounded by rates, at the share that evens out their utilisation.

use std::collections::BTreeMap;

use spillway_config::Rebalance;

use super::Spot;
use super::model::{Model, Standing};
use super::verdict::{Balance, Decision, Plan, Refusal, Transfer, Verdict};
use crate::job::VolumeId;

/// A spot this much too large still moves whole, and a want this small is not worth a further part.
const TOLERANCE: f64 = 0.15;
/// Measured capacities within this ratio are taken to be equal.
const ALIKE: f64 = 1.25;
/// A capacity older than this says little about the present load.
const CAPACITY_WINDOWS_MAX: f64 = 20.0;
const BACKLOG_AT_EASE: f64 = 0.1;
const BONUS_MAX: f64 = 10.0;
/// Data returns only while its home would stay under this utilisation.
const HOME_UTILISATION_MAX: f64 = 0.5;

/// A volume as it will be after the moves decided so far.
struct Account {
    rate: f64,
    absorbs: f64,
    room_bytes: u64,
}

struct Planner<'a> {
    model: &'a Model,
    settings: &'a Rebalance,
    accounts: BTreeMap<VolumeId, Account>,
    decisions: Vec<Decision>,
}

/// One bottleneck that is being relieved.
struct Source {
    id: VolumeId,
    /// Its rate, since it is saturated.
    capacity: f64,
    rate_per_count: f64,
    /// The integral and derivative terms together.
    weight: f64,
    /// The utilisation to which destinations are filled.
    target: f64,
    /// Each with its capacity.
    destinations: Vec<(VolumeId, f64)>,
}

fn fraction(percent: u64) -> f64 {
    percent as f64 / 100.0
}

pub fn decide(model: &Model, settings: &Rebalance) -> Plan {
    let account = |(&id, volume): (&VolumeId, &Standing)| {
        (id, Account { rate: volume.rate, absorbs: model.absorbs(id), room_bytes: volume.site.room_bytes })
    };
    let accounts = model.volumes.iter().map(account).collect();
    let mut planner = Planner { model, settings, accounts, decisions: Vec::new() };
    let mut hottest_first: Vec<VolumeId> = model.volumes.keys().copied().collect();
    hottest_first.sort_by_key(|id| std::cmp::Reverse(model.volumes[id].level));
    let verdict = |id| (id, planner.objection(id).unwrap_or_else(|| planner.relieve(id)));
    let verdicts = hottest_first.into_iter().map(verdict).collect();
    planner.bring_home();
    Plan { verdicts, decisions: planner.decisions }
}

/// What a volume can serve, as far as is known, beside a saturated one that serves `reference`.
fn capacity(volume: &Standing, reference: f64, bonus: f64) -> f64 {
    match volume.capacity.filter(|_| volume.calm_windows < CAPACITY_WINDOWS_MAX) {
        Some(known) if !(reference / ALIKE..reference * ALIKE).contains(&known) => known.max(1.0),
        // It is at ease with more than the other can do, so it is of a faster kind.
        None if volume.rate > reference * ALIKE => 2.0 * volume.rate,
        // One with no sign of a queue is tried further, the longer that the bottleneck lasts.
        None if volume.backlog < BACKLOG_AT_EASE => reference.max(bonus.min(2.0) * volume.rate),
        _ => reference,
    }
}

impl Planner<'_> {
    /// Why a volume is not a bottleneck.
    fn objection(&self, id: VolumeId) -> Option<Verdict> {
        let volume = &self.model.volumes[&id];
        let high_water = self.model.average().mul_f64(1.0 + fraction(self.settings.high_water_percent));
        if volume.level < self.settings.healthy {
            Some(Verdict::Healthy)
        } else if volume.moving {
            Some(Verdict::Moving)
        } else if !volume.saturated {
            Some(Verdict::Passing { persistence: volume.persistence })
        } else if volume.level <= high_water {
            Some(Verdict::UnderHighWater)
        } else {
            None
        }
    }

    fn relieve(&mut self, id: VolumeId) -> Verdict {
        let (volume, min_gain) = (&self.model.volumes[&id], fraction(self.settings.min_gain_percent));
        let damping = 1.0 - fraction(self.settings.derivative_percent) * volume.improvement;
        let bonus = (1.0 + fraction(self.settings.integral_percent) * volume.hot_windows).min(BONUS_MAX);
        let mut source = Source {
            id,
            capacity: volume.rate.max(1.0),
            rate_per_count: self.model.rate_per_count(id),
            weight: bonus * damping,
            target: 1.0,
            destinations: Vec::new(),
        };
        if let Err(verdict) = self.find_destinations(&mut source, bonus) {
            return verdict;
        }
        let gain = (1.0 - source.target) * damping;
        if gain < min_gain {
            return Verdict::Balanced { gain };
        }

        let first = self.decisions.len();
        self.shed(&mut source, 1.0 - gain);
        let gain = 1.0 - self.accounts[&id].rate / source.capacity;
        if gain >= min_gain * (1.0 - TOLERANCE) {
            return Verdict::Relieved { gain };
        }
        // The accounts stay charged, which errs on the side of fewer moves.
        for decision in self.decisions[first..].iter_mut().filter(|decision| decision.outcome.is_ok()) {
            decision.outcome = Err(Refusal::TooLittleGain);
        }
        Verdict::NothingMovable
    }

    /// Finds the volumes that can take load, and the utilisation at which they and the bottlenecks meet.
    fn find_destinations(&self, source: &mut Source, bonus: f64) -> Result<(), Verdict> {
        let (volumes, own) = (&self.model.volumes, &self.model.volumes[&source.id]);
        let can_help = |(id, other): &(&VolumeId, &Standing)| {
            let shares_limit = other.site.device == own.site.device
                && (own.device_bound || other.site.reactor == own.site.reactor);
            let has_room = self.accounts[id].absorbs > 0.0 && self.accounts[id].room_bytes > 0;
            has_room && !other.saturated && !other.moving && !shares_limit
        };
        let is_safe = |(_, other): &(&VolumeId, &Standing)| other.site.protection_now >= own.site.protection;
        let is_included =
            |(_, other): &(&VolumeId, &Standing)| !other.site.is_excluded && !own.site.is_excluded;
        let helpers = || volumes.iter().filter(can_help);
        if helpers().next().is_some() && !helpers().any(|other| is_safe(&other) && is_included(&other)) {
            return Err(if helpers().any(|other| is_safe(&other)) {
                Verdict::Excluded
            } else {
                Verdict::OnlyLessProtected
            });
        }
        let mut others: Vec<_> = helpers()
            .filter(is_safe)
            .filter(is_included)
            .map(|(&id, other)| (id, capacity(other, source.capacity, bonus)))
            .collect();
        let utilisation = |&(id, capacity): &(VolumeId, f64)| self.accounts[&id].rate / capacity;
        others.sort_by(|a, b| utilisation(a).total_cmp(&utilisation(b)));

        let bottlenecks = volumes.iter().filter(|&(&id, _)| self.objection(id).is_none());
        let (mut rate, mut capacity) = bottlenecks.fold((0.0, 0.0), |sums, (id, volume)| {
            (sums.0 + self.accounts[id].rate, sums.1 + volume.rate.max(1.0))
        });
        for other in others {
            if utilisation(&other) < rate / capacity {
                (rate, capacity) = (rate + self.accounts[&other.0].rate, capacity + other.1);
                source.destinations.push(other);
            }
        }
        source.target = rate / capacity;
        if source.destinations.is_empty() { Err(Verdict::NoDestination) } else { Ok(()) }
    }

    /// Gives away the densest spots first, until the source is down to a utilisation of `keep`.
    fn shed(&mut self, source: &mut Source, keep: f64) {
        let mut spots: Vec<Spot> =
            self.model.spots.iter().filter(|spot| spot.volume == source.id).cloned().collect();
        spots.sort_by(|a, b| a.density().total_cmp(&b.density()));
        let sliver = TOLERANCE * (1.0 - keep) * source.capacity / source.destinations.len() as f64;
        while let Some(spot) = spots.pop() {
            let excess = self.accounts[&source.id].rate - keep.max(source.target) * source.capacity;
            let wants = source
                .destinations
                .iter()
                .map(|&(to, capacity)| (to, capacity, self.want(source, to, capacity)));
            let open: Vec<_> = wants.filter(|&(.., want)| want > sliver).collect();
            if excess <= sliver || open.is_empty() {
                return;
            }
            let refusal = if open.iter().any(|&(to, ..)| spot.allows(to)) {
                Refusal::JustLeft
            } else {
                Refusal::NotAllowed
            };
            let best = open
                .into_iter()
                .filter(|&(to, ..)| spot.allows(to) && !spot.left.contains(&to))
                .max_by(|a, b| a.2.total_cmp(&b.2));
            let (piece, outcome) = match self.hindrance(&spot).map_or(best.ok_or(refusal), Err) {
                Err(refusal) => (spot, Err(refusal)),
                Ok((to, capacity, want)) => {
                    let want = want.min(excess);
                    let (piece, rest) = self.fit(spot, want / source.rate_per_count, to);
                    let outcome = self.transfer(source, &piece, (to, capacity), want);
                    spots.extend(rest.filter(|_| outcome.is_ok()));
                    (piece, outcome)
                }
            };
            let points = self.model.points(source.id, piece.count) * source.weight;
            self.decisions.push(Decision { spot: piece, points, outcome });
        }
    }

    /// The rate that a destination can still take, by its utilisation and by the points it can absorb.
    fn want(&self, source: &Source, to: VolumeId, capacity: f64) -> f64 {
        let account = &self.accounts[&to];
        let by_points = account.absorbs / self.model.points(source.id, 1.0) * source.rate_per_count;
        (source.target * capacity - account.rate).min(by_points)
    }

    fn hindrance(&self, spot: &Spot) -> Option<Refusal> {
        [
            (spot.pinned, Refusal::Pinned),
            (spot.count < self.settings.min_count as f64, Refusal::TooFewAccesses),
            (spot.fragmented, Refusal::Fragmented),
            (self.is_at_limit(), Refusal::TooManyMoves),
        ]
        .into_iter()
        .find_map(|(applies, refusal)| applies.then_some(refusal))
    }

    fn is_at_limit(&self) -> bool {
        self.decisions.iter().filter(|decision| decision.outcome.is_ok()).count() as u64
            >= self.settings.max_moves
    }

    /// As much of a spot as has about `count` accesses and fits the destination, and the rest.
    fn fit(&self, spot: Spot, count: f64, to: VolumeId) -> (Spot, Option<Spot>) {
        let fits = self.accounts[&to].room_bytes as f64 / spot.bytes.max(1) as f64;
        if spot.count <= count * (1.0 + TOLERANCE) && fits >= 1.0 {
            return (spot, None);
        }
        let count = count.min(spot.count * fits * (1.0 - TOLERANCE));
        spot.cut(count)
    }

    /// Weighs the move of a piece, and books it if it pays.
    fn transfer(
        &mut self,
        source: &mut Source,
        piece: &Spot,
        (to, capacity): (VolumeId, f64),
        want: f64,
    ) -> Result<Transfer, Refusal> {
        let rate = piece.count * source.rate_per_count;
        let (here, there) =
            (self.accounts[&source.id].rate / source.capacity, (self.accounts[&to].rate + rate) / capacity);
        let oversized = rate > want * (1.0 + TOLERANCE);
        let balance = Balance {
            benefit: rate / source.capacity * source.weight * self.settings.payback.as_secs_f64(),
            // Sharing that is lost costs as much again as copying it.
            cost: (piece.bytes + piece.shared_bytes) as f64 / self.settings.copy_rate as f64,
        };
        if piece.bytes > self.accounts[&to].room_bytes {
            return Err(Refusal::NoRoom);
        } else if oversized && there > here * (1.0 - fraction(self.settings.min_gain_percent)) {
            return Err(Refusal::Indivisible);
        } else if balance.benefit <= balance.cost {
            return Err(Refusal::TooCostly(balance));
        }
        if oversized {
            // That volume now sets the pace, and taking the source below it would gain nothing.
            source.target = source.target.max(there);
        }
        self.book(piece, rate, to);
        Ok(Transfer { to, balance: Some(balance) })
    }

    fn book(&mut self, piece: &Spot, rate: f64, to: VolumeId) {
        let points = self.model.points(piece.volume, piece.count);
        self.accounts.entry(piece.volume).and_modify(|account| account.rate -= rate);
        self.accounts.entry(to).and_modify(|account| {
            account.rate += rate;
            account.absorbs -= points;
            account.room_bytes -= piece.bytes;
        });
    }

    fn bring_home(&mut self) {
        let (model, calm) = (self.model, self.settings.cooldown_windows as f64);
        let is_calm = |id| model.volumes.get(id).is_some_and(|volume| volume.calm_windows >= calm);
        for stray in model.strays.iter().filter(|stray| is_calm(&stray.volume) && is_calm(&stray.home)) {
            let (rate, home) =
                (stray.count * model.rate_per_count(stray.volume), &self.accounts[&stray.home]);
            let is_light = |capacity| home.rate + rate < HOME_UTILISATION_MAX * capacity;
            let is_cold = stray.count < self.settings.min_count as f64;
            let [here, there] = [stray.volume, stray.home].map(|id| model.volumes[&id].site);
            let outcome = if stray.pinned {
                Err(Refusal::Pinned)
            } else if there.protection_now < here.protection {
                Err(Refusal::LessProtected)
            } else if here.is_excluded || there.is_excluded || !stray.allows(stray.home) {
                Err(Refusal::NotAllowed)
            } else if !is_cold && !model.volumes[&stray.home].capacity.is_some_and(is_light) {
                Err(Refusal::StillWarm)
            } else if stray.bytes >= home.room_bytes {
                Err(Refusal::NoRoom)
            } else if self.is_at_limit() {
                Err(Refusal::TooManyMoves)
            } else {
                self.book(stray, rate, stray.home);
                Ok(Transfer { to: stray.home, balance: None })
            };
            self.decisions.push(Decision { spot: stray.clone(), points: 0.0, outcome });
        }
    }
}
