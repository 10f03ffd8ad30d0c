//! Keeping in the catalog what tells a good copy of an aggregate from an old one: which legs of a mirror have
//! missed writes, and how far each volume has got.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Machine, Steward};
use crate::catalog::{AggregateRecord, OpenRecord};
use crate::job::VolumeId;
use crate::store::{Legs, Registrar, Registration};
use crate::volume::{Gate, Reading};
use crate::{Error, EventKind};

/// How often the generations of volumes that are being written are recorded. etcd keeps every version.
const GENERATION_INTERVAL: Duration = Duration::from_secs(5);
const SHARED_GENERATION_INTERVAL: Duration = Duration::from_secs(30);

fn set_stale(record: &mut AggregateRecord, id: VolumeId, change: impl Fn(Legs) -> Legs) {
    let legs = change(record.stale.remove(&id).unwrap_or_default());
    record.stale.extend((!legs.is_empty()).then_some((id, legs)));
}

fn raise_generations(record: &OpenRecord, generations: &[(VolumeId, u64)]) -> Result<(), Error> {
    record.update(|record| {
        for &(id, generation) in generations {
            let known = record.generations.entry(id).or_default();
            *known = generation.max(*known);
        }
    })
}

impl<M: Machine> Steward<M> {
    /// A volume's own way to the catalog. The steward may be waiting for that volume, and so cannot help.
    pub(super) fn registrar(&self, index: usize, id: VolumeId) -> Registrar {
        let (record, records) = (self.upkeep[index].record.clone(), self.records.clone());
        Box::new(move |legs| {
            let (record, records, registration) = (record.clone(), records.clone(), Registration::default());
            let outcome = registration.clone();
            M::detach(move || {
                let stored = record.update(|record| set_stale(record, id, |stale| stale.with(legs)));
                // A catalog that has gone back is of no use until it is rebuilt from the devices.
                _ = outcome.set(stored.is_ok() || records.objection().is_ok_and(|cause| cause.is_some()));
            });
            registration
        })
    }

    /// A volume can drop a leg after `readings` were taken, so only a rebuild takes a leg off the list.
    pub(super) fn record_stale_legs(
        &mut self,
        index: usize,
        readings: &BTreeMap<VolumeId, Reading>,
    ) -> Result<(), Error> {
        let aggregate = &self.aggregates[index];
        if !aggregate.is_mirror() {
            return Ok(());
        }
        let (name, all) = (&aggregate.label.name, (0..aggregate.drives.len()).collect::<Legs>());
        self.upkeep[index].record.update(|record| {
            for id in self.volumes_of(index) {
                let Reading { whole, rebuilt, .. } = readings[&id];
                set_stale(record, id, |stale| stale.with(all.without(whole)).without(rebuilt));
            }
            record.devices.clone_from(&aggregate.label.devices);
        })?;
        let now = self.upkeep[index].record.get().stale_legs();
        let before = std::mem::replace(&mut self.upkeep[index].reported_stale, now);
        for (leg, drive) in aggregate.drives.iter().enumerate() {
            let cause = drive.absent.as_deref().unwrap_or("has missed writes");
            let message = match (before.contains(leg), now.contains(leg)) {
                (false, true) => format!(
                    "aggregate {name:?} is degraded: device {:?} {cause}; `aggregate replace` rebuilds it",
                    drive.name
                ),
                (true, false) => format!("device {:?} of aggregate {name:?} is whole again", drive.name),
                _ => continue,
            };
            self.events.record(EventKind::Aggregate, message);
        }
        Ok(())
    }

    /// The root of a volume that is unready may be in a device's cache alone.
    fn generations(&self, index: usize, readings: &BTreeMap<VolumeId, Reading>) -> Vec<(VolumeId, u64)> {
        let begun = self.volumes_of(index).into_iter().filter(|id| readings[id].gate != Gate::Unready);
        begun.map(|id| (id, readings[&id].generation)).collect()
    }

    /// Does not wait, since a node without etcd must still answer.
    pub(super) fn record_generations(&mut self, index: usize, readings: &BTreeMap<VolumeId, Reading>) {
        let (generations, now) = (self.generations(index, readings), self.staff.waiter.now());
        let interval =
            if self.config.cluster.is_some() { SHARED_GENERATION_INTERVAL } else { GENERATION_INTERVAL };
        let upkeep = &mut self.upkeep[index];
        let known = upkeep.record.get().generations;
        let is_new = generations.iter().any(|(id, generation)| known.get(id) < Some(generation));
        if is_new && upkeep.generations_recorded.is_none_or(|at| now >= at + interval) {
            upkeep.generations_recorded = Some(now);
            let record = Arc::clone(&upkeep.record);
            // A failure only leaves the older figures, until the next try.
            M::detach(move || _ = raise_generations(&record, &generations));
        }
    }

    /// A failure must not keep the devices open.
    pub(super) fn record_at_close(&mut self, index: usize) {
        let recorded = self.staff.readings().and_then(|readings| {
            self.record_stale_legs(index, &readings)?;
            raise_generations(&self.upkeep[index].record, &self.generations(index, &readings))
        });
        if let Err(error) = recorded {
            let name = &self.aggregates[index].label.name;
            let message = format!("could not record the state of aggregate {name:?} as it closed: {error}");
            self.events.record(EventKind::Aggregate, message);
        }
    }
}
