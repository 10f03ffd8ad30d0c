//! Keeping aggregates sound: noticing failed legs, replacing and rebuilding them, and scrubbing.
//!
//! Each volume knows which of its legs are whole, and records that on them. The catalog follows, so that
//! a stale device is not trusted even when it is the only one attached. For a rebuilt leg the catalog
//! goes first, so that it never distrusts a leg that a volume relies on.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::staff::Pending;
use super::{Machine, Steward};
use crate::aggregate::Drive;
use crate::catalog::OpenRecord;
use crate::events::unix_time_ms;
use crate::job::VolumeId;
use crate::status::ScrubStatus;
use crate::store::{Fault, Legs, Store};
use crate::volume::{Gate, Reading};
use crate::{BLOCK_BYTES, Error, EventKind};

/// Damaged ranges that one scrub lists.
const DAMAGE_MAX: usize = 200;

pub struct Upkeep {
    pub record: Arc<OpenRecord>,
    /// The legs that events have called stale.
    pub reported_stale: Legs,
    pub generations_recorded: Option<Instant>,
    /// Rebuilds that were cut short have been taken up again.
    has_resumed: bool,
    pending: BTreeMap<VolumeId, Pending<Result<Vec<String>, Fault>>>,
    status: Option<ScrubStatus>,
    repaired_before: u64,
    /// Repairs that have been reported.
    repaired: u64,
}

impl Upkeep {
    pub fn new(record: OpenRecord) -> Self {
        Self {
            reported_stale: record.get().stale_legs(),
            record: Arc::new(record),
            generations_recorded: None,
            has_resumed: false,
            pending: BTreeMap::new(),
            status: None,
            repaired_before: 0,
            repaired: 0,
        }
    }
}

impl<M: Machine> Steward<M> {
    pub(super) fn aggregate_index(&self, name: &str) -> Result<usize, Error> {
        let names = self.aggregates.iter().map(|aggregate| aggregate.label.name.as_str());
        names.clone().position(|own| own == name).ok_or_else(|| Error::not_found("aggregate", name, names))
    }

    pub(super) fn volumes_of(&self, aggregate: usize) -> BTreeSet<VolumeId> {
        self.aggregates[aggregate].label.volumes.iter().map(|volume| volume.id).collect()
    }

    /// Starts a scrub, unless one is running.
    pub fn scrub(&mut self, name: &str) -> Result<(), Error> {
        let index = self.aggregate_index(name)?;
        if self.upkeep[index].pending.is_empty() {
            self.begin_scrub(index, "scrub")?;
        }
        Ok(())
    }

    /// A scrub that is under way runs to its end first, unreported.
    fn begin_scrub(&mut self, index: usize, what: &str) -> Result<(), Error> {
        let (volumes, readings) = (self.volumes_of(index), self.staff.readings()?);
        let sum = |figure: fn(&Reading) -> u64| volumes.iter().map(|id| figure(&readings[id])).sum::<u64>();
        let scrub = |&id: &VolumeId| {
            let alarm = self.alarm.clone();
            let work = self.staff.on_volume(id, async move |volume| {
                let result = volume.scrub().await;
                // The answer is sent before the task that rings gets its turn.
                volume.scheduler.spawn(async move { alarm() });
                result
            });
            (id, work)
        };
        let status = ScrubStatus {
            running: true,
            total_bytes: sum(|reading| reading.usage.used) * BLOCK_BYTES,
            ..ScrubStatus::default()
        };
        let (pending, repaired_before) =
            (volumes.iter().map(scrub).collect(), sum(|reading| reading.repaired));
        let upkeep = &mut self.upkeep[index];
        (upkeep.pending, upkeep.status, upkeep.repaired_before) = (pending, Some(status), repaired_before);
        self.events.record(
            EventKind::Aggregate,
            format!("began a {what} of aggregate {:?}", self.aggregates[index].label.name),
        );
        Ok(())
    }

    pub(super) fn scrub_status(
        &self,
        index: usize,
        readings: &BTreeMap<VolumeId, Reading>,
    ) -> Option<ScrubStatus> {
        let mut status = self.upkeep[index].status.clone()?;
        if status.running {
            let sum = |figure: fn(&Reading) -> u64| {
                self.volumes_of(index).iter().map(|id| figure(&readings[id])).sum::<u64>()
            };
            status.verified_bytes = sum(|reading| reading.scrubbed) * BLOCK_BYTES;
            status.repaired_blocks = sum(|reading| reading.repaired) - self.upkeep[index].repaired_before;
        }
        Some(status)
    }

    /// The device that `replace` would take out, by its path or its number from 1.
    fn find_leg(&self, aggregate: &str, device: &str) -> Result<(usize, usize), Error> {
        let index = self.aggregate_index(aggregate)?;
        if !self.aggregates[index].is_mirror() {
            return Err(Error::Conflict(format!(
                "aggregate {aggregate:?} is not a mirror, so its devices hold the only copy; move its LUNs instead"
            )));
        }
        let names = self.aggregates[index].drives.iter().map(|drive| drive.name.as_str());
        let leg =
            names.clone().zip(1..).position(|(name, number)| name == device || number.to_string() == device);
        Ok((
            index,
            leg.ok_or_else(|| {
                Error::not_found(&format!("device of aggregate {aggregate:?} at"), device, names)
            })?,
        ))
    }

    /// `old` is a device's path, or its number from 1. `new` may be the same device.
    pub(super) fn replace_device(
        &mut self,
        aggregate: &str,
        old: &str,
        new: PathBuf,
        force: bool,
    ) -> Result<(), Error> {
        let (index, leg) = self.find_leg(aggregate, old)?;
        let drive = self.aggregates[index].open_replacement(leg, new)?;
        self.replace((index, leg), drive, force)
    }

    /// Takes a leg out, and rebuilds `new` in its place, or else the same device.
    pub fn replace(
        &mut self,
        (index, leg): (usize, usize),
        new: Option<Drive>,
        force: bool,
    ) -> Result<(), Error> {
        let (volumes, readings) = (self.volumes_of(index), self.staff.readings()?);
        let (name, old) =
            (self.aggregates[index].label.name.clone(), self.aggregates[index].drives[leg].name.clone());
        let last_copy = || {
            Error::Conflict(format!(
                "device {old:?} holds the last good copy of aggregate {name:?}; rebuild another device first"
            ))
        };
        if volumes.iter().any(|id| readings[id].whole.without(Legs::one(leg)).is_empty()) {
            return Err(last_copy());
        }
        self.aggregates[index].check_replacement(leg, new.as_ref(), force)?;
        for &id in &volumes {
            if !self.change_legs(id, async move |store| store.detach_leg(leg).await)? {
                return Err(last_copy());
            }
        }
        self.follow_legs(index, &self.staff.readings()?)?;
        self.aggregates[index].replace(leg, new, &mut self.random)?;
        let new = self.aggregates[index].drives[leg].name.clone();
        self.upkeep[index].record.update(|record| {
            let replaced = record.replaced.iter().find(|&(_, path)| *path == old);
            record.replaced.insert(replaced.map_or(old.clone(), |(listed, _)| listed.clone()), new.clone());
            record.replaced.retain(|listed, path| listed != path);
            record.devices.clone_from(&self.aggregates[index].label.devices);
        })?;
        self.events.record(
            EventKind::Aggregate,
            format!("device {new:?} takes the place of {old:?} in aggregate {name:?}"),
        );
        self.rebuild(index, volumes.iter().map(|&id| (id, Legs::one(leg))).collect())
    }

    /// Rebuilds each leg that is attached but has missed writes: a new one, or one that a crash cut short.
    fn resume_rebuilds(&mut self, index: usize, readings: &BTreeMap<VolumeId, Reading>) {
        let present = self.aggregates[index].present_legs();
        let written = |id| readings[&id].whole.with(readings[&id].rebuilding);
        let stale = self.volumes_of(index).into_iter().map(|id| (id, present.without(written(id))));
        let stale: Vec<_> = stale.filter(|(_, legs)| !legs.is_empty()).collect();
        if !stale.is_empty()
            && let Err(error) = self.renew(index, &stale).and_then(|()| self.rebuild(index, stale))
        {
            self.events.record(EventKind::Aggregate, format!("a rebuild could not begin: {error}"));
        }
    }

    fn renew(&mut self, index: usize, stale: &[(VolumeId, Legs)]) -> Result<(), Error> {
        for leg in stale.iter().map(|&(_, legs)| legs).fold(Legs::default(), Legs::with).iter() {
            self.aggregates[index].renew_identity(leg, &mut self.random)?;
            self.follow_legs(index, &self.staff.readings()?)?;
        }
        Ok(())
    }

    fn rebuild(&mut self, index: usize, stale: Vec<(VolumeId, Legs)>) -> Result<(), Error> {
        for (id, leg) in stale.into_iter().flat_map(|(id, legs)| legs.iter().map(move |leg| (id, leg))) {
            let device = self.aggregates[index].drives[leg].capped.clone();
            self.change_legs(id, async move |store| {
                store.attach_leg(leg, device.queue().map_err(|_| Fault::Device)?).await
            })?;
        }
        self.begin_scrub(index, "rebuild")
    }

    /// Does what has come due. It is called about once a second, and after an alarm.
    pub fn tend(&mut self) -> Result<(), Error> {
        let readings = &self.staff.readings()?;
        for index in 0..self.aggregates.len() {
            if self.volumes_of(index).iter().any(|id| readings[id].gate != Gate::Open) {
                continue;
            }
            self.record_generations(index, readings);
            self.follow_legs(index, readings)?;
            if !std::mem::replace(&mut self.upkeep[index].has_resumed, true) {
                self.resume_rebuilds(index, readings);
            }
            self.report_repairs(index, readings)?;
            self.collect_scrubs(index)?;
            let name = &self.aggregates[index].label.name;
            let age_ms = unix_time_ms().saturating_sub(self.upkeep[index].record.get().scrubbed_unix_ms);
            if self.config.scrub.interval.is_some_and(|interval| u128::from(age_ms) >= interval.as_millis()) {
                self.scrub(&name.clone())?;
            }
        }
        Ok(())
    }

    fn report_repairs(&mut self, index: usize, readings: &BTreeMap<VolumeId, Reading>) -> Result<(), Error> {
        let repaired: u64 = self.volumes_of(index).iter().map(|id| readings[id].repaired).sum();
        let count = repaired - std::mem::replace(&mut self.upkeep[index].repaired, repaired);
        if count == 0 {
            return Ok(());
        }
        let name = &self.aggregates[index].label.name;
        self.events.record(
            EventKind::Aggregate,
            format!("repaired {count} blocks of aggregate {name:?} from a good copy"),
        );
        // Whatever damaged the blocks may have reached a label or a record of the legs too.
        for id in self.volumes_of(index) {
            drop(self.staff.on_volume(id, async |volume| volume.store.disk().rewrite_legs().await));
        }
        self.aggregates[index].rewrite_label()
    }

    fn collect_scrubs(&mut self, index: usize) -> Result<(), Error> {
        let Upkeep { pending, status: Some(status @ ScrubStatus { running: true, .. }), .. } =
            &mut self.upkeep[index]
        else {
            return Ok(());
        };
        pending.retain(|&id, pending| {
            let label = self.aggregates[index].label.volumes.iter().filter(|label| label.id == id);
            let cut_short = |fault| {
                label.map(|label| format!("volume {:?} was not finished: {fault}", label.name)).collect()
            };
            pending.ready().map(|result| status.problems.extend(result.unwrap_or_else(cut_short))).is_none()
        });
        if !pending.is_empty() {
            return Ok(());
        }
        let readings = self.staff.readings()?;
        let mut status =
            ScrubStatus { running: false, ..self.scrub_status(index, &readings).unwrap_or_default() };
        let (name, count) = (self.aggregates[index].label.name.clone(), status.problems.len());
        if count > DAMAGE_MAX {
            status
                .problems
                .splice(DAMAGE_MAX.., [format!("{} more; `spillway check` lists all", count - DAMAGE_MAX)]);
        }
        status.problems.iter().for_each(|problem| {
            self.events.record(EventKind::Aggregate, format!("aggregate {name:?}: {problem}"))
        });
        let message = format!(
            "scrubbed aggregate {name:?}: {} blocks repaired, {count} problems",
            status.repaired_blocks
        );
        self.events.record(EventKind::Aggregate, message);
        self.upkeep[index].status = Some(status);
        let now_ms = unix_time_ms();
        self.upkeep[index].record.update(|record| record.scrubbed_unix_ms = now_ms)?;
        self.follow_legs(index, &readings)?;
        self.aggregates[index].rewrite_label()
    }

    fn follow_legs(&mut self, index: usize, readings: &BTreeMap<VolumeId, Reading>) -> Result<(), Error> {
        self.record_stale_legs(index, readings)?;
        for id in self.volumes_of(index).into_iter().filter(|id| !readings[id].rebuilt.is_empty()) {
            let legs = readings[&id].rebuilt;
            self.change_legs(id, async move |store| store.disk().admit_legs(legs).await)?;
        }
        Ok(())
    }

    fn change_legs<T: Send + 'static>(
        &self,
        id: VolumeId,
        change: impl AsyncFnOnce(&Store) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Error> {
        let changed =
            self.staff.wait(self.staff.on_volume(id, async |volume| change(&volume.store).await))?;
        changed.map_err(|fault| self.volume_error(id, format!("is failing: {fault}")))
    }
}
