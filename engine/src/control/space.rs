//! Watching volumes fill: warnings before the gate closes, and moves to make room.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::explain::Mode;
use super::moves::Cause;
use super::{Control, Driver, EventKind};
use crate::job::VolumeId;
use crate::layout::{Layout, Part};
use crate::steward::Errand;
use crate::volume::Reading;
use crate::{ATOMIC_BOUNDARY_BYTES, BLOCK_BYTES, Error, LunKey};

/// Percentage points below the soft threshold at which a volume counts as clear of it again, and to
/// which moves empty one volume and may fill another.
const MARGIN_PERCENT: u64 = 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Condition {
    past_threshold: bool,
    gate_closed: bool,
    failing: bool,
    refused_halves: u64,
}

#[derive(Default)]
pub struct Watch {
    conditions: BTreeMap<VolumeId, Condition>,
    warnings: BTreeMap<LunKey, u64>,
}

impl Watch {
    /// How often a volume under the LUN has passed the soft threshold.
    pub fn warnings(&self, lun: LunKey) -> u64 {
        self.warnings.get(&lun).copied().unwrap_or(0)
    }

    pub fn forget(&mut self, lun: LunKey) {
        self.warnings.remove(&lun);
    }
}

impl<D: Driver> Control<D> {
    /// Whether a volume is past the soft threshold.
    pub(super) fn is_filling(&self, reading: &Reading) -> bool {
        reading.usage.used * 100 >= reading.usage.size * self.config.space.soft_threshold_percent
    }

    /// The blocks that a volume holds when it is just clear of the soft threshold.
    fn comfortable_blocks(&self, reading: &Reading) -> u64 {
        reading.usage.size * self.config.space.soft_threshold_percent.saturating_sub(MARGIN_PERCENT) / 100
    }

    /// The blocks that a move may bring to a volume.
    pub(super) fn welcome_blocks(&self, reading: &Reading) -> u64 {
        if reading.failing {
            0
        } else {
            self.comfortable_blocks(reading).saturating_sub(reading.usage.used + reading.usage.pending)
        }
    }

    pub(super) fn tend_space(&mut self) -> Result<(), Error> {
        let readings = &self.readings();
        for (&id, reading) in readings {
            self.report_changes(id, reading)?;
        }
        let is_settled = |id| self.moves.iter().all(|moving| moving.from != id);
        let filling = readings
            .iter()
            .filter(|&(&id, reading)| self.is_filling(reading) && !reading.reaping && is_settled(id));
        for id in filling.map(|(&id, _)| id).collect::<Vec<_>>() {
            if self.may_rebalance() && self.make_room(id, readings)? {
                break;
            }
        }
        Ok(())
    }

    fn may_rebalance(&self) -> bool {
        self.mode() == Mode::On
    }

    fn report_changes(&mut self, id: VolumeId, reading: &Reading) -> Result<(), Error> {
        let old = self.watch.conditions.get(&id).copied().unwrap_or_default();
        let new = Condition {
            past_threshold: self.is_filling(reading)
                || old.past_threshold && reading.usage.used > self.comfortable_blocks(reading),
            gate_closed: reading.low_in_space,
            failing: reading.failing,
            refused_halves: reading.refused_halves,
        };
        self.watch.conditions.insert(id, new);
        let (name, percent) =
            (self.crew.volume_name(id), (reading.usage.used * 100 / reading.usage.size.max(1)).min(100));
        let mut say = |kind, what: &str| self.events.record(kind, format!("volume {name:?} {what}"));
        if new.failing != old.failing {
            let cause = reading.complaint.as_deref().unwrap_or_default();
            say(
                EventKind::Volume,
                &if new.failing {
                    format!("is failing, and takes no writes: {cause}")
                } else {
                    "works again".into()
                },
            );
        }
        if new.refused_halves != old.refused_halves {
            say(
                EventKind::Space,
                "has used up its reserve, and refused a cross-stripe write; free space or grow it",
            );
        }
        match (old.gate_closed, new.gate_closed) {
            (false, true) => say(
                EventKind::Space,
                "is low in space, so its stripe sets take no writes; free space or grow it",
            ),
            (true, false) => say(EventKind::Space, "is no longer low in space"),
            _ => {}
        }
        if !new.past_threshold || old.past_threshold {
            return Ok(());
        }
        say(
            EventKind::Space,
            &format!("is {percent}% full, which is past its soft threshold; free space or grow it"),
        );
        let luns =
            self.catalog.luns.iter().filter(|(_, layout)| layout.parts.iter().any(|part| part.volume == id));
        let luns: Vec<LunKey> = luns.map(|(&key, _)| key).collect();
        luns.iter().for_each(|&key| *self.watch.warnings.entry(key).or_default() += 1);
        self.publish(&luns)
    }

    /// Moves data to the volume with the most room that may have it. Returns whether it did.
    fn make_room(&mut self, id: VolumeId, readings: &BTreeMap<VolumeId, Reading>) -> Result<bool, Error> {
        let roomy = readings.iter().map(|(&other, reading)| (self.welcome_blocks(reading), other));
        let (mut safe, barred): (Vec<_>, Vec<_>) = roomy
            .filter(|&(room, _)| room > 0)
            .partition(|&(_, to)| self.check_automatic_move(id, to).is_ok());
        if safe.is_empty() && !barred.is_empty() && self.is_rebalanced(id) {
            let message = format!(
                "no data leaves volume {:?} to make room: each volume with room protects data less, or is not in \
                 `rebalance.volumes`",
                self.crew.volume_name(id)
            );
            self.events.record_once(EventKind::Space, message);
        }
        safe.sort_unstable();
        let mut is_barred = false;
        for (room, to) in safe.into_iter().rev() {
            let is_choosy = |layout: &Arc<Layout>| !layout.description.allows(to);
            if self.move_surplus(id, (to, room), readings)? {
                return Ok(true);
            } else if !self.catalog.luns.values().any(is_choosy) {
                break;
            }
            is_barred |=
                self.catalog.luns.values().any(|layout| is_choosy(layout) && layout.volumes().contains(&id));
        }
        if is_barred {
            let name = self.crew.volume_name(id);
            let message =
                format!("no data leaves volume {name:?} to make room: its LUNs allow no volume with room");
            self.events.record_once(EventKind::Space, message);
        }
        Ok(false)
    }

    /// Moves the end of the volume's fullest part, since that is also where a LUN that fills in order writes next.
    fn move_surplus(
        &mut self,
        id: VolumeId,
        (to, room): (VolumeId, u64),
        readings: &BTreeMap<VolumeId, Reading>,
    ) -> Result<bool, Error> {
        let excess = readings[&id].usage.used.saturating_sub(self.comfortable_blocks(&readings[&id]));
        // A sliver would only split parts.
        if room < excess.div_ceil(4).max(ATOMIC_BOUNDARY_BYTES / BLOCK_BYTES) {
            return Ok(false);
        }
        let movable = self
            .catalog
            .luns
            .iter()
            .filter(|(_, layout)| !layout.description.pinned && layout.description.allows(to));
        let parts =
            movable.flat_map(|(&lun, layout)| layout.parts.iter().map(move |part| (lun, part.clone())));
        let parts: Vec<_> = parts.filter(|(_, part)| part.volume == id && part.source.is_none()).collect();
        let chosen: Option<(LunKey, Part)> =
            self.crew.consult(id, Errand::ChooseSurplus(parts.clone(), room.min(excess)))?;
        let is_offered = |(lun, end): &(LunKey, Part)| {
            parts.iter().any(|(own, part)| {
                own == lun
                    && part.range.contains(&end.range.start)
                    && *end == Part { range: end.range.start..part.range.end, ..part.clone() }
            })
        };
        let Some((lun, part)) = chosen.filter(is_offered) else { return Ok(false) };
        let reason = format!("volume {:?} is past its soft threshold", self.crew.volume_name(id));
        self.begin_move(lun, &[part], to, Cause::Rebalancer(&reason)).map(|_| true)
    }
}
