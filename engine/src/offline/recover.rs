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
use crate::events::unix_time_ms;
use crate::job::VolumeId;
use crate::layout::{Holding, Layout, Part, Role, covered_bytes};
use crate::stripe::Lane;
use crate::{Error, LunKey};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoverReport {
    pub luns: Vec<String>,
    pub snapshots: usize,
    /// Parts whose moves go on at the next start.
    pub moves: usize,
    pub warnings: Vec<String>,
}

pub fn recover(config: &Config) -> Result<RecoverReport, Error> {
    rebuild(config, &inspect(config, None)?, Arc::new(LocalRecords::new(&config.state_dir)))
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
            let holdings =
                with_volume(config, aggregate, label, None, |_| (), async |volume| volume.holdings())?;
            let failed = |error| Error::Volume {
                volume: label.name.clone(),
                problem: format!("cannot be opened: {error}"),
            };
            for (_, holding) in holdings.map_err(failed)? {
                found.entry(holding.share().lun).or_default().push((label.id, holding));
            }
        }
        edits.push(Edit::Aggregate(name, aggregate.record(None, unix_time_ms())));
    }

    let (mut report, mut sets, mut taken) =
        (RecoverReport::default(), BTreeMap::<String, StripeSetRecord>::new(), BTreeSet::new());
    catalog.head.revision =
        found.values().flatten().map(|(_, holding)| holding.description.epoch).max().unwrap_or(0);
    catalog.head.next_lun = LunKey(found.keys().last().map_or(1, |key| key.0 + 1));
    // Of two with one name or ID, the incomplete one was being made or deleted, or else the older was.
    let mut layouts: Vec<_> = found.values().rev().filter_map(|holdings| assemble(holdings)).collect();
    layouts.sort_by_key(|(layout, incomplete)| (layout.description.snapshot.is_some(), *incomplete));
    for (layout, incomplete) in layouts {
        let (lun, what) = (layout.lun(), &layout.description);
        let keys = match &what.snapshot {
            Some(snapshot) => vec![format!("snapshot {} {}", lun.uuid, snapshot.name)],
            None => {
                vec![format!("name {}", lun.name), format!("id {}", lun.id.0), format!("uuid {}", lun.uuid)]
            }
        };
        let is_orphan =
            what.snapshot.is_some() && (incomplete || !taken.contains(&format!("uuid {}", lun.uuid)));
        if is_orphan || keys.iter().any(|key| taken.contains(key)) {
            report.warnings.push(format!(
                "a {what} that was being made or deleted is left out, and its space will be freed"
            ));
            continue;
        }
        taken.extend(keys);
        if incomplete {
            report.warnings.push(format!(
                "some of {what} is on none of these devices. If it was not being made, resized or deleted, remove the \
                 new catalog and recover again with all aggregates"
            ));
        }
        if what.snapshot.is_some() {
            report.snapshots += 1;
            edits.push(Edit::Lun(layout));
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

/// With whether some of it is missing. `None` for a LUN that was deleted.
fn assemble(holdings: &[(VolumeId, Holding)]) -> Option<(Layout, bool)> {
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
    layout.normalise();
    Some((layout, incomplete))
}
