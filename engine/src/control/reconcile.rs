//! Making volumes agree with the catalog, which finishes or rolls back whatever a crash cut short.
//!
//! It is the same for a start, a takeover, a relocation, a new leader and a volume that missed an order.
//! Where the two disagree beyond that, nothing is freed and nothing is made up: data that the catalog does not
//! know becomes an orphan, and a range that the volume lacks becomes a medium error.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use uuid::Uuid;

use super::inventory::{Difference, by_lun, compare, is_old_copy};
use super::{Control, Driver, EventKind};
use crate::aggregate::{OLD_DEVICE_REMEDY, new_uuid};
use crate::catalog::Edit;
use crate::job::VolumeId;
use crate::layout::{Holding, Layout, Role};
use crate::steward::order::Order;
use crate::steward::{Errand, Inventory};
use crate::volume::{Assignment, Gate};
use crate::{Error, IoError, LunKey, ranges};

/// A volume that needs an absent one to finish a write must not keep the leader from the rest.
const OPENING_WAIT: Duration = Duration::from_millis(500);

/// What reconciling one volume comes to.
#[derive(Default)]
struct Plan {
    assignments: Vec<Assignment>,
    /// Holdings of LUNs that the catalog does not know. The volume is told nothing of them.
    orphans: Vec<Holding>,
    /// An event for each LUN that has lost data.
    losses: Vec<String>,
}

impl<D: Driver> Control<D> {
    /// Brings every volume that is open and not ready into service. With `restarted`, all of them have just
    /// been opened, and if one is refused nothing is written to any.
    pub(super) fn reconcile(&mut self, restarted: bool) -> Result<(), Error> {
        self.follow_volumes();
        let present =
            || self.volume_reports().map(|(_, volume)| volume).filter(|volume| !volume.reading.fenced);
        let unready: BTreeSet<_> =
            present().map(|volume| volume.id).filter(|&id| !self.crew.is_ready(id)).collect();
        let shut: BTreeSet<_> =
            present().filter(|volume| volume.reading.gate != Gate::Open).map(|volume| volume.id).collect();
        self.refusals.retain(|id, _| unready.contains(id));
        if self.catalog.is_unsure && !unready.is_empty() {
            // Proposals are about to be withdrawn, so the last commit must be known to have failed.
            self.catalog.commit(Vec::new())?;
        }
        let (inventories, mut outcome) = self.take_inventory(&unready);
        self.refuse_if_suspended()?;
        if restarted {
            std::mem::replace(&mut outcome, Ok(()))?;
        }
        let mut changed = self.abandon_lost_moves(&inventories)?;
        let mut copies = BTreeMap::new();
        let mut plans: BTreeMap<_, _> =
            inventories.iter().map(|(&id, inventory)| (id, self.plan(id, inventory, &mut copies))).collect();
        let errand = |id| Errand::Reconcile(self.catalog.summary(), plans[&id].assignments.clone());
        for (id, reconciled) in self.crew.on_each::<()>(&inventories.keys().copied().collect(), errand) {
            match (reconciled, plans.remove(&id)) {
                (Ok(()), Some(plan)) => self.take_into_service(id, plan),
                (Err(error), _) => outcome = outcome.and(Err(self.refuse(id, error))),
                (Ok(()), None) => unreachable!("each volume has a plan"),
            }
        }
        if !inventories.is_empty() {
            self.warn_of_placement(&unready);
        }
        changed.extend(self.note_cutovers());
        self.publish(&changed)?;
        let shut = &shut & &self.crew.ready_volumes();
        outcome.and(self.open_gates(&shut, restarted)).and(self.start_copiers())?;
        if restarted { self.crew.ask(self.own, Order::Tend) } else { Ok(()) }
    }

    /// What each volume holds, for those that are neither newer nor older than the catalog.
    fn take_inventory(
        &mut self,
        volumes: &BTreeSet<VolumeId>,
    ) -> (BTreeMap<VolumeId, Inventory>, Result<(), Error>) {
        let (mut known, mut outcome) = (BTreeMap::new(), Ok(()));
        for (id, inventory) in self.crew.on_each::<Inventory>(volumes, |_| Errand::Inventory) {
            match inventory.and_then(|inventory| self.check_inventory(id, &inventory).map(|()| inventory)) {
                Ok(inventory) => drop(known.insert(id, inventory)),
                Err(error) => outcome = Err(self.refuse(id, error)),
            }
        }
        (known, outcome)
    }

    fn check_inventory(&mut self, id: VolumeId, inventory: &Inventory) -> Result<(), Error> {
        // Format version 1 had no stamps. A move that it had not committed is one revision ahead.
        let epoch = inventory.holdings.iter().map(|holding| holding.description.epoch).max().unwrap_or(0);
        if inventory.summary.is_none() && self.catalog.last_unstamped.is_some_and(|last| epoch > last + 1) {
            self.suspend_for(&self.crew.volume_name(id))?;
            return self.refuse_if_suspended();
        }
        for (lun, held) in by_lun(&self.catalog, id, inventory) {
            let Assignment { holdings: wanted, releases, .. } = self.assignment(lun, id);
            if is_old_copy(&self.catalog, inventory, &wanted, &compare(&held, &wanted, &releases)) {
                let what = &wanted[0].description;
                let problem = format!(
                    "is older than the catalog, which puts data of {what} on it; {OLD_DEVICE_REMEDY}"
                );
                return Err(self.crew.volume_error(id, problem));
            }
            // An orphan, or a proposal that was never committed, has had its key.
            self.catalog.head.next_lun = self.catalog.head.next_lun.max(LunKey(lun.0 + 1));
        }
        Ok(())
    }

    /// Keeps the cause for the status.
    fn refuse(&mut self, id: VolumeId, error: Error) -> Error {
        let cause = error.to_string();
        if !matches!(error, Error::Unavailable(_) | Error::Deposed)
            && self.refusals.insert(id, cause.clone()).as_ref() != Some(&cause)
        {
            self.events.record(EventKind::Volume, cause);
        }
        error
    }

    /// Ends each move whose destination has lost what hosts wrote since the cutover. Nothing is released, so
    /// the source keeps its older data as an orphan. Returns the LUNs concerned.
    fn abandon_lost_moves(
        &mut self,
        inventories: &BTreeMap<VolumeId, Inventory>,
    ) -> Result<Vec<LunKey>, Error> {
        let mut changed = Vec::new();
        for (&id, inventory) in inventories {
            for (lun, held) in by_lun(&self.catalog, id, inventory) {
                let is_moving = |layout: &&Layout| layout.parts.iter().any(|part| part.source.is_some());
                let Some(old) = self.catalog.layout(lun).filter(is_moving) else { continue };
                let (mut layout, volumes) = (self.revise(old), old.volumes());
                let mut missing = compare(&held, &old.holdings(id), &[]).missing;
                missing.retain(|(_, claim)| matches!(claim.role, Role::Filling(_)));
                if missing.is_empty() {
                    continue;
                }
                missing.iter().for_each(|(lane, claim)| layout.finish_filling(*lane, claim.range.start));
                self.catalog.commit(vec![Edit::Lun(layout)])?;
                self.moves.retain(|moving| moving.share().lun != lun || moving.to != id);
                volumes.into_iter().for_each(|id| self.crew.distrust(id));
                changed.push(lun);
            }
        }
        Ok(changed)
    }

    /// `copies` has the identity under which each LUN's unknown data is set aside, on whichever volume.
    fn plan(
        &mut self,
        id: VolumeId,
        inventory: &Inventory,
        copies: &mut BTreeMap<(LunKey, Uuid), (LunKey, Uuid)>,
    ) -> Plan {
        let mut plan = Plan::default();
        for (lun, held) in by_lun(&self.catalog, id, inventory) {
            let mut assignment = self.assignment(lun, id);
            let mut difference = compare(&held, &assignment.holdings, &assignment.releases);
            // In format version 1 only the catalog recorded that a part was filled.
            if inventory.summary.is_none() && self.catalog.head.rebuilt == 0 {
                difference.unfilled.clear();
            }
            let Some(layout) = self.catalog.layout(lun) else {
                match difference.has_unknown_data {
                    true => plan.orphans.extend(held.into_iter().cloned()),
                    false => plan.assignments.push(assignment),
                }
                continue;
            };
            assignment.is_blank = self.starts_blank(layout, inventory);
            let lost = difference.lost();
            if !lost.is_empty() && !assignment.is_blank {
                let (volume, what, lost) =
                    (self.crew.volume_name(id), &layout.description, ranges::describe(&lost));
                plan.losses.push(format!(
                    "volume {volume:?} has lost data of {what} within {lost}; it reads as a medium error \
                     until it is written again"
                ));
            }
            let Difference { has_unknown_data, outdated, unfilled, .. } = difference;
            if has_unknown_data {
                let own = held[0].description.lun.uuid;
                let is_other_lun = own != layout.lun().uuid;
                // An earlier try may have got that far.
                let is_copy = |copy: &&Holding| {
                    copy.set_aside_from == Some(lun)
                        && held.iter().any(|old| (old.lane, &old.claims) == (copy.lane, &copy.claims))
                };
                let earlier = inventory.holdings.iter().find(is_copy).map(|copy| &copy.description.lun);
                let identity = earlier.map(|copy| (copy.key, copy.uuid)).unwrap_or_else(|| {
                    *copies.entry((lun, own)).or_insert_with(|| {
                        (self.catalog.take_key(), if is_other_lun { own } else { new_uuid(&mut self.random) })
                    })
                });
                assignment.set_aside = Some(identity);
            }
            plan.assignments.push(Assignment { outdated, unfilled, ..assignment });
        }
        plan
    }

    /// Whether what a volume lacks of a LUN is rightly zeros.
    fn starts_blank(&self, layout: &Layout, inventory: &Inventory) -> bool {
        if inventory.summary.is_some() {
            return false;
        }
        if self.is_scratch(layout) {
            return true;
        }
        // Format version 1 committed a new LUN first, and can have crashed before its volumes heard of it.
        let is_new =
            layout.parts.iter().all(|part| part.epoch == layout.description.epoch && part.source.is_none());
        is_new && self.catalog.last_unstamped == Some(layout.description.epoch)
    }

    fn take_into_service(&mut self, id: VolumeId, Plan { assignments, orphans, losses }: Plan) {
        crate::lock(&self.crew.ready).insert(id);
        self.refusals.remove(&id);
        self.note_released(id, assignments.iter().map(|assignment| assignment.lun));
        losses.into_iter().for_each(|loss| self.events.record(EventKind::Volume, loss));
        let has_set_aside = assignments.iter().any(|assignment| assignment.set_aside.is_some());
        self.note_orphans(id, orphans, has_set_aside);
    }

    fn open_gates(&self, volumes: &BTreeSet<VolumeId>, restarted: bool) -> Result<(), Error> {
        let start = |&id| (id, self.crew.start::<Result<(), IoError>>(id, Errand::Open { restarted }));
        let finish = |(id, running)| {
            let carried = match restarted {
                true => self.crew.finish(running)?.ok(),
                false => self.crew.finish_within(running, OPENING_WAIT),
            };
            carried.unwrap_or(Ok(())).map_err(|error| {
                self.crew
                    .volume_error(id, format!("cannot finish an interrupted cross-stripe write: {error}"))
            })
        };
        volumes.iter().map(start).collect::<Vec<_>>().into_iter().map(finish).fold(Ok(()), Result::and)
    }
}
