//! `spillway recover`: rebuilding a lost catalog from what the inodes say of themselves.
//!
//! Where claims overlap, the one with the later epoch is the part. If it was still being filled and its
//! source still claims the range, the move resumes: filling again is harmless, as it replaces nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::Config;

use super::{inspect, with_volume};
use crate::aggregate::Aggregate;
use crate::catalog::{Catalog, Edit, LocalRecords, Records, StripeSetRecord};
use crate::job::VolumeId;
use crate::layout::{Holding, Layout, Part, Role, covered_bytes};
use crate::stripe::Lane;
use crate::{Error, LunKey};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoverReport {
    pub luns: Vec<String>,
    /// Parts whose moves go on at the next start.
    pub moves: usize,
    pub warnings: Vec<String>,
}

pub fn recover(config: &Config) -> Result<RecoverReport, Error> {
    rebuild(config, &inspect(config)?, Arc::new(LocalRecords::new(&config.state_dir)))
}

pub fn rebuild(
    config: &Config,
    aggregates: &[Aggregate],
    records: Arc<dyn Records>,
) -> Result<RecoverReport, Error> {
    let first = aggregates.first().ok_or_else(|| {
        Error::Conflict("the node has only memory devices, so there is nothing to recover".into())
    })?;
    let mut catalog = Catalog::load(records, first.label.catalog)?;
    if catalog.head.revision > 0 {
        let path = LocalRecords::path(&config.state_dir);
        return Err(Error::Conflict(format!(
            "there is a catalog in {path:?}; move it away first if it is the wrong one"
        )));
    }
    let (mut edits, mut found) = (Vec::new(), BTreeMap::<LunKey, Vec<(VolumeId, Holding)>>::new());
    for aggregate in aggregates {
        let name = aggregate.label.name.clone();
        if aggregate.label.catalog != first.label.catalog {
            let problem =
                format!("is of another node than {:?}; recover each node by itself", first.label.name);
            return Err(Error::Aggregate { aggregate: name, problem });
        }
        for label in aggregate.label.volumes.iter().filter(|label| !label.blank) {
            let holdings = with_volume(config, aggregate, label, async |volume| volume.holdings())?;
            let failed = |error| Error::Volume {
                volume: label.name.clone(),
                problem: format!("cannot be opened: {error}"),
            };
            for (_, holding) in holdings.map_err(failed)? {
                found.entry(holding.share().lun).or_default().push((label.id, holding));
            }
        }
        edits.push(Edit::Aggregate(name, aggregate.record()));
    }

    let (mut report, mut sets, mut taken) =
        (RecoverReport::default(), BTreeMap::<String, StripeSetRecord>::new(), BTreeSet::new());
    catalog.head.revision =
        found.values().flatten().map(|(_, holding)| holding.description.epoch).max().unwrap_or(0);
    catalog.head.next_lun = LunKey(found.keys().last().map_or(1, |key| key.0 + 1));
    // The newest first: of two LUNs with one name or ID, the older had been deleted.
    for holdings in found.values().rev() {
        let Some(layout) = assemble(holdings, &mut report.warnings) else { continue };
        let lun = layout.lun();
        if !(taken.insert(format!("name {}", lun.name)) & taken.insert(format!("id {}", lun.id.0))) {
            report
                .warnings
                .push(format!("an older LUN {:?} had been deleted, and its space will be freed", lun.name));
            continue;
        }
        if let Some(rules) = &layout.description.rules
            && sets.get(&rules.set).is_none_or(|set| set.rules.epoch < rules.epoch)
        {
            sets.insert(
                rules.set.clone(),
                StripeSetRecord { rules: rules.clone(), volumes: layout.description.homes.clone() },
            );
        }
        report.luns.insert(0, lun.name.clone());
        report.moves += layout.parts.iter().filter(|part| part.source.is_some()).count();
        edits.push(Edit::Lun(layout));
    }
    edits.extend(sets.into_values().map(Edit::StripeSet));
    catalog.commit(edits)?;
    Ok(report)
}

/// `None` for a LUN that was deleted.
fn assemble(holdings: &[(VolumeId, Holding)], warnings: &mut Vec<String>) -> Option<Layout> {
    let (holder, newest) = holdings
        .iter()
        .filter(|(_, holding)| !holding.claims.is_empty())
        .max_by_key(|(_, holding)| holding.description.epoch)?;
    let mut layout = Layout { description: newest.description.clone(), parts: Vec::new() };
    let size = covered_bytes(layout.lun().size_bytes);
    let mut incomplete = false;
    for lane in (0..layout.lanes()).map(Lane) {
        let own = || holdings.iter().filter(|(_, holding)| holding.lane == lane);
        let ends = own()
            .flat_map(|(_, holding)| &holding.claims)
            .flat_map(|claim| [claim.range.start, claim.range.end]);
        let cuts: Vec<u64> =
            ends.chain([0, size]).filter(|&cut| cut <= size).collect::<BTreeSet<_>>().into_iter().collect();
        for range in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            let claims =
                || own().filter_map(|(volume, holding)| Some((*volume, holding.claim_at(range.start)?)));
            // A part that merged with a newer neighbour has that one's epoch, but is never newer than
            // a move away from it.
            let latest =
                claims().max_by_key(|(_, claim)| (claim.epoch, !matches!(claim.role, Role::Backing(_))));
            let (volume, epoch, source) = match latest {
                Some((volume, claim)) => match claim.role {
                    Role::Filling(source) => {
                        (volume, claim.epoch, claims().any(|(other, _)| other == source).then_some(source))
                    }
                    Role::Active | Role::Backing(_) => (volume, claim.epoch, None),
                },
                None => (*holder, layout.description.epoch, None),
            };
            incomplete |= latest.is_none_or(|(_, claim)| matches!(claim.role, Role::Backing(_)));
            layout.parts.push(Part { lane, range, volume, epoch, source });
        }
    }
    if incomplete {
        let name = &layout.lun().name;
        warnings.push(format!(
            "some of LUN {name:?} is on none of these devices. If it was not being deleted or resized, remove the new \
             catalog and recover again with all aggregates"
        ));
    }
    layout.normalise();
    Some(layout)
}
