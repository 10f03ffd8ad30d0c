//! Where data may go by itself, and what to say of data that lies where it should not.

use std::collections::BTreeSet;

use super::{Control, Driver, EventKind};
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::volume::Reading;
use crate::{Error, Protection};

impl<D: Driver> Control<D> {
    /// While all of the volume's devices work.
    pub(super) fn protection_of(&self, id: VolumeId) -> Option<Protection> {
        self.catalog.aggregate_of(id)?.1.protection
    }

    /// What data that came to the volume now would survive: less, while a mirror lacks a leg.
    pub(super) fn protection_now(&self, id: VolumeId, reading: &Reading) -> Protection {
        let full = self.protection_of(id).unwrap_or_default();
        full.min(Protection::of_copies(reading.whole.iter().count(), !full.lasting))
    }

    fn least_protection(&self, volumes: impl IntoIterator<Item = VolumeId>) -> Option<Protection> {
        volumes.into_iter().filter_map(|id| self.protection_of(id)).min()
    }

    /// What all of a LUN's data survives, once its moves have ended.
    pub(super) fn actual_protection(&self, layout: &Layout) -> Option<Protection> {
        self.least_protection(BTreeSet::from_iter(layout.parts.iter().map(|part| part.volume)))
    }

    pub(super) fn intended_protection(&self, layout: &Layout) -> Option<Protection> {
        layout.description.protection.or_else(|| self.least_protection(layout.description.homes.clone()))
    }

    /// Whether it starts anew with its node: it was made in one node's memory, and all of it is there. A
    /// snapshot does only along with its LUN.
    pub(super) fn is_scratch(&self, layout: &Layout) -> bool {
        let mut luns = self.catalog.luns.values().map(|lun| &**lun);
        let parent = layout
            .description
            .snapshot
            .as_ref()
            .and_then(|_| luns.find(|lun| lun.lun().uuid == layout.lun().uuid));
        let lun = parent.unwrap_or(layout);
        let volumes = &layout.volumes() | &lun.volumes();
        let is_in_memory = |&id| self.protection_of(id).is_some_and(|protection| !protection.lasting);
        let nodes = BTreeSet::from_iter(volumes.iter().map(|&id| self.crew.chart.node_of(id)));
        nodes.len() == 1 && volumes.iter().chain(&lun.description.homes).all(is_in_memory)
    }

    /// Each lane grows on the best protected of its volumes that the LUN allows.
    pub(super) fn grow(&self, layout: &mut Layout, size_bytes: u64) {
        let own = layout.description.clone();
        layout.grow_by_rank(size_bytes, |id| (own.allows(id), self.protection_of(id)));
    }

    /// The best that any aggregate in use gives, online or not.
    pub(super) fn best_protection(&self) -> Option<Protection> {
        self.aggregate_names().iter().filter_map(|name| self.catalog.aggregates.get(name)?.protection).max()
    }

    /// Whether `rebalance.volumes` lets the rebalancer move data to or from a volume.
    pub(super) fn is_rebalanced(&self, id: VolumeId) -> bool {
        let chosen = &self.config.rebalance.volumes;
        chosen.is_empty() || chosen.contains(&self.crew.volume_name(id))
    }

    /// The last check before a move that nobody asked for, whatever has chosen it.
    pub(super) fn check_automatic_move(&self, from: VolumeId, to: VolumeId) -> Result<(), Error> {
        let reading =
            self.volume_reports().find(|(_, volume)| volume.id == to).map(|(_, volume)| &volume.reading);
        let is_safe = reading
            .zip(self.protection_of(from))
            .is_some_and(|(now, had)| self.protection_now(to, now) >= had);
        if is_safe && self.is_rebalanced(from) && self.is_rebalanced(to) {
            return Ok(());
        }
        let [from, to] = [from, to].map(|id| self.crew.volume_name(id));
        Err(Error::Conflict(format!(
            "volume {to:?} protects data less than {from:?}, or one is not in `rebalance.volumes`"
        )))
    }

    /// What a LUN is meant to survive after an operator has moved some of it to `to`, as in `moved`.
    pub(super) fn protection_after_move(&self, moved: &Layout, to: VolumeId) -> Option<Protection> {
        let accepted = self.intended_protection(moved).into_iter().chain(self.protection_of(to)).min();
        accepted.max(self.actual_protection(moved))
    }

    pub(super) fn placement_warnings(&self, layout: &Layout) -> Vec<String> {
        let (name, mut warnings) = (&layout.lun().name, Vec::new());
        let intended = self.intended_protection(layout);
        for id in BTreeSet::from_iter(layout.parts.iter().map(|part| part.volume)) {
            let volume = || self.crew.volume_name(id);
            let remedy = || format!("`spillway lun move {name} --from {} --to VOLUME`", volume());
            if let Some((actual, intended)) =
                self.protection_of(id).zip(intended).filter(|(is, meant)| is < meant)
            {
                warnings.push(format!(
                    "LUN {name:?} was made to survive {}, but its data on volume {:?} survives {actual}; move that \
                     back with {}, or name the same volume twice to accept it",
                    intended.as_goal(),
                    volume(),
                    remedy()
                ));
            }
            if !layout.description.allows(id) {
                warnings.push(format!(
                    "LUN {name:?} has data on volume {:?}, which it does not allow; move that with {}",
                    volume(),
                    remedy()
                ));
            }
        }
        warnings
    }

    /// Makes an event of each new warning about a LUN on these volumes.
    pub(super) fn warn_of_placement(&mut self, volumes: &BTreeSet<VolumeId>) {
        let here = self
            .catalog
            .luns
            .values()
            .filter(|layout| layout.parts.iter().any(|part| volumes.contains(&part.volume)));
        for warning in Vec::from_iter(here.flat_map(|layout| self.placement_warnings(layout))) {
            self.events.record_once(EventKind::Lun, warning);
        }
    }
}
