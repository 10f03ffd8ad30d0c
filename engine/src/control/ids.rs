//! Choosing LUNs' IDs. A host can keep a deleted LUN's disk for long, and would write into the next with its ID.

use std::collections::{BTreeMap, BTreeSet};

use spillway_config::LUN_ID_MAX;

use super::{Control, Driver};
use crate::Error;
use crate::catalog::Edit;

/// The IDs that are not `taken`, best first: those that no LUN has had, then those that have been free longest.
/// `retired` has the revision at which each of those was last given up, and `last` is the highest given out.
fn in_order(taken: &BTreeSet<u32>, retired: &BTreeMap<u32, u64>, last: u32) -> impl Iterator<Item = u32> {
    let is_new = move |id: &u32| *id > last && !retired.contains_key(id);
    let used = std::iter::once(()).flat_map(move |()| {
        let mut used = Vec::from_iter((1..=LUN_ID_MAX).filter(|id| !is_new(id)));
        used.sort_by_key(|id| retired.get(id));
        used
    });
    (last + 1..=LUN_ID_MAX).filter(is_new).chain(used).filter(|id| !taken.contains(id))
}

impl<D: Driver> Control<D> {
    /// An ID for each of these new LUNs, which is the one that it asks for if it does, and what to commit.
    pub(super) fn choose_ids(&self, luns: &[(&str, Option<u32>)]) -> Result<(Vec<u32>, Edit), Error> {
        let existing = self.catalog.luns.values().map(|layout| (layout.lun().id.0, &*layout.lun().name));
        let mut holders: BTreeMap<u32, &str> = existing.collect();
        for (name, id) in luns.iter().filter_map(|&(name, id)| Some((name, id?))) {
            if !(1..=LUN_ID_MAX).contains(&id) {
                return Err(Error::Invalid(format!("LUN {name:?} needs an ID from 1 to {LUN_ID_MAX}")));
            } else if let Some(holder) = holders.insert(id, name) {
                return Err(Error::Conflict(format!(
                    "LUN {name:?} cannot have ID {id}, which LUN {holder:?} has; choose another or leave it out"
                )));
            }
        }
        let configured = self.catalog.configured.values().filter_map(|lun| lun.id);
        let orphaned = self.orphan_descriptions().into_values().map(|orphan| orphan.lun.id.0);
        let spoken_for = configured.chain(self.configured_ids.iter().copied()).chain(orphaned);
        let taken: BTreeSet<u32> = holders.into_keys().chain(spoken_for).collect();
        let mut free = in_order(&taken, &self.catalog.retired_ids, self.catalog.head.last_id);
        let (mut ids, mut last) = (Vec::new(), 0);
        for &(name, wanted) in luns {
            let id = wanted.or_else(|| free.next().inspect(|&id| last = last.max(id)));
            ids.push(id.ok_or_else(|| {
                Error::Conflict(format!(
                    "there is no ID for LUN {name:?}: LUNs and configuration files have all {LUN_ID_MAX}, which is \
                     the limit; delete a LUN first, or give an ID"
                ))
            })?);
        }
        Ok((ids, Edit::LastId(last)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_comes_again_only_after_all_others_and_the_longest_free_first() {
        let (taken, retired) = (BTreeSet::from([1, 6]), BTreeMap::from([(2, 90), (3, 70), (8, 80)]));
        let ids = Vec::from_iter(in_order(&taken, &retired, 4));
        assert_eq!(ids[..3], [5, 7, 9]);
        assert_eq!(ids[ids.len() - 5..], [LUN_ID_MAX, 4, 3, 8, 2]);
        assert_eq!(ids.len(), LUN_ID_MAX as usize - taken.len());
    }
}
