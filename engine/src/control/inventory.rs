//! Comparing what a volume holds with what the catalog says. Nothing here changes either.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::catalog::Catalog;
use crate::job::VolumeId;
use crate::layout::{Claim, Holding, Release, Role};
use crate::ranges::overlap;
use crate::steward::Inventory;
use crate::stripe::Lane;
use crate::{LunKey, ranges};

/// How a volume differs from the catalog about one LUN, other than by a change that it has not heard of.
#[derive(Default)]
pub struct Difference {
    /// The catalog's claims, or pieces of them, that the volume lacks.
    pub missing: Vec<(Lane, Claim)>,
    /// The volume has data that the catalog neither puts there nor has released.
    pub has_unknown_data: bool,
    /// Of that data, the ranges where the catalog puts something else.
    pub outdated: Vec<(Lane, Range<u64>)>,
    /// Ranges whose move has ended in the catalog, and that the volume has not recorded as filled.
    pub unfilled: Vec<(Lane, Range<u64>)>,
}

impl Difference {
    /// What is to become a medium error, or may.
    pub fn lost(&self) -> Vec<Range<u64>> {
        let others = self.outdated.iter().chain(&self.unfilled).map(|(_, range)| range.clone());
        ranges::merge(self.missing.iter().map(|(_, claim)| claim.range.clone()).chain(others).collect())
    }
}

/// A volume's holdings by LUN, with the LUNs that it lacks and those that it is to give up.
pub fn by_lun<'a>(
    catalog: &Catalog,
    id: VolumeId,
    inventory: &'a Inventory,
) -> BTreeMap<LunKey, Vec<&'a Holding>> {
    let is_here = |volumes: BTreeSet<VolumeId>| volumes.contains(&id);
    let wanted = catalog.layouts().filter(|layout| is_here(layout.volumes())).map(|layout| layout.lun().key);
    let released = catalog.releases.iter().filter(|(_, all)| all.iter().any(|release| release.volume == id));
    let mut luns: BTreeMap<_, Vec<_>> =
        wanted.chain(released.map(|(&lun, _)| lun)).map(|lun| (lun, Vec::new())).collect();
    inventory.holdings.iter().for_each(|holding| luns.entry(holding.share().lun).or_default().push(holding));
    luns
}

/// `held` are the volume's holdings of the LUN, `wanted` the catalog's, and `releases` those for this volume.
pub fn compare(held: &[&Holding], wanted: &[Holding], releases: &[Release]) -> Difference {
    let mut difference = Difference::default();
    for new in wanted {
        let old = held.iter().find(|old| old.lane == new.lane);
        for claim in &new.claims {
            let pieces = old.map_or_else(|| vec![claim.range.clone()], |old| old.unheld(claim.range.clone()));
            difference.missing.extend(pieces.into_iter().map(|range| (new.lane, Claim { range, ..*claim })));
        }
    }
    for (old, claim) in held.iter().flat_map(|old| old.claims.iter().map(move |claim| (old, claim))) {
        let new = wanted.iter().find(|new| new.lane == old.lane);
        let is_same_lun = new.is_some_and(|new| new.description.lun.uuid == old.description.lun.uuid);
        let is_adopted = old.set_aside_from.is_some();
        let claims = || new.iter().flat_map(|new| &new.claims);
        // Hosts have written elsewhere since a part began to back a move, so it cannot just serve again.
        let agrees =
            |new: &&Claim| is_same_lun && (!claim.role.is_backing() || new.role.is_backing() || is_adopted);
        let unknown = old.unreleased(claim, claims().filter(agrees).map(|new| new.range.clone()), releases);
        let in_the_way =
            claims().filter(|new| !agrees(new)).filter_map(|new| overlap(&new.range, &claim.range));
        let outdated = Vec::from_iter(in_the_way.map(|range| (old.lane, range)));
        difference.has_unknown_data |= !unknown.is_empty() || !outdated.is_empty();
        difference.outdated.extend(outdated);
    }
    for (old, claim) in held.iter().flat_map(|old| old.all_claims().map(move |claim| (old, claim))) {
        // A proposal that was never committed can lie where a later move has its range.
        let has_ended = |new: &&Claim| match new.role {
            Role::Filling(_) => new.role != claim.role && !old.proposed.contains(claim),
            Role::Active | Role::Backing(_) => true,
        };
        let new = wanted.iter().filter(|new| new.lane == old.lane && old.is_unfilled(claim));
        let ended = new.flat_map(|new| &new.claims).filter(has_ended);
        let ended = ended.filter_map(|new| overlap(&new.range, &claim.range));
        difference.unfilled.extend(ended.map(|range| (old.lane, range)));
    }
    difference
}

/// Whether the volume must be an old copy, since it lacks a range that was proposed to it before the commit.
/// A volume that is new, or that has not been served since the catalog was rebuilt, may lack anything.
pub fn is_old_copy(
    catalog: &Catalog,
    inventory: &Inventory,
    wanted: &[Holding],
    difference: &Difference,
) -> bool {
    let Some(heard) = inventory.summary.as_ref().map(|summary| summary.stamp.revision) else { return false };
    let mut claims = wanted.iter().flat_map(|holding| &holding.claims);
    let is_unheard_of =
        |claim: &Claim| !claim.role.is_backing() && claim.epoch > catalog.head.rebuilt.max(heard + 1);
    heard >= catalog.head.rebuilt && !difference.missing.is_empty() || claims.any(is_unheard_of)
}
