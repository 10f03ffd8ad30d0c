//! Making a catalog of what the devices say of themselves. Nothing of an earlier catalog is used.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::Config;
use uuid::Uuid;

use super::recover::RecoverReport;
use super::with_volume;
use crate::aggregate::{Aggregate, new_uuid};
use crate::catalog::{
    AggregateRecord, Assembled, Catalog, Edit, Records, StripeSetRecord, Summary, assemble,
};
use crate::events::unix_time_ms;
use crate::job::VolumeId;
use crate::layout::{Holding, Layout, Role};
use crate::store::Legs;
use crate::{Error, Lun, LunKey, ranges};

/// What some aggregates hold.
#[derive(Default)]
pub struct Survey {
    pub aggregates: BTreeMap<String, Found>,
    pub holdings: Vec<(VolumeId, Holding)>,
}

/// One aggregate, without its holdings.
#[derive(Clone, Serialize, Deserialize)]
pub struct Found {
    /// The catalog that its label names.
    pub catalog: Uuid,
    /// The node that its label names, and the one that has read it.
    pub last_owner: String,
    pub reader: String,
    pub record: AggregateRecord,
    pub summaries: Vec<Summary>,
    /// A warning, if a device that was not read may be newer than those that were.
    pub doubt: Option<String>,
}

pub struct Rebuilt {
    pub report: RecoverReport,
    /// The LUNs and snapshots that have lost data.
    pub incomplete: Vec<String>,
}

fn doubt_about(aggregate: &Aggregate, leg: usize) -> String {
    let device = aggregate.drives.get(leg).map_or("", |drive| &drive.name);
    format!(
        "device {device:?} of aggregate {:?} was not read, and it cannot be told whether the others have \
         missed writes that it has. If it was the last to work, attach it and rebuild the catalog again",
        aggregate.label.name
    )
}

impl Survey {
    pub fn of(config: &Config, aggregates: &[Aggregate]) -> Result<Self, Error> {
        let mut survey = Self::default();
        for aggregate in aggregates {
            let (mut summaries, mut unseen) = (Vec::new(), Legs::default());
            for label in aggregate.label.volumes.iter().filter(|label| !label.blank) {
                let read = with_volume(
                    config,
                    aggregate,
                    label,
                    None,
                    |_| (),
                    async |volume| (volume.summary(), volume.holdings(), volume.store.disk().unseen_legs()),
                );
                let (summary, holdings, legs) = read?.map_err(|error| Error::Volume {
                    volume: label.name.clone(),
                    problem: format!("cannot be opened: {error}"),
                })?;
                summaries.extend(summary);
                unseen = unseen.with(legs);
                survey.holdings.extend(holdings.into_iter().map(|(_, holding)| (label.id, holding)));
            }
            let found = Found {
                catalog: aggregate.label.catalog,
                last_owner: aggregate.label.owner.clone(),
                reader: config.node.clone(),
                record: aggregate.record(None, unix_time_ms()),
                summaries,
                doubt: unseen.iter().next().map(|leg| doubt_about(aggregate, leg)),
            };
            survey.aggregates.insert(aggregate.label.name.clone(), found);
        }
        Ok(survey)
    }

    pub fn summaries(&self) -> impl Iterator<Item = &Summary> {
        self.aggregates.values().flat_map(|found| &found.summaries)
    }

    /// The catalog that all of the aggregates belong to.
    pub fn catalog(&self) -> Result<Uuid, Error> {
        let (first, Found { catalog, .. }) = self.aggregates.first_key_value().ok_or_else(|| {
            Error::Conflict("the node has only memory devices, so there is nothing to recover".into())
        })?;
        match self.aggregates.iter().find(|(_, found)| found.catalog != *catalog) {
            Some((other, _)) => Err(Error::Aggregate {
                aggregate: other.clone(),
                problem: format!("is of another node or cluster than {first:?}; recover each by itself"),
            }),
            None => Ok(*catalog),
        }
    }

    pub fn has_volume(&self, id: VolumeId) -> bool {
        self.aggregates.values().any(|found| found.record.volumes.values().any(|&own| own == id))
    }

    fn check_numbers(&self) -> Result<(), Error> {
        let mut volumes = BTreeMap::new();
        for (name, &id) in self.aggregates.values().flat_map(|found| &found.record.volumes) {
            if let Some(other) = volumes.insert(id, name) {
                let problem = format!("has the number of volume {other:?}; recover their aggregates apart");
                return Err(Error::Volume { volume: name.clone(), problem });
            }
        }
        Ok(())
    }

    /// A catalog with no LUN yet, which comes after every commit that the devices have heard of.
    fn begin_catalog(&self, records: Arc<dyn Records>) -> Result<(Catalog, Vec<Edit>), Error> {
        let mut catalog = Catalog::load(records, new_uuid(&mut crate::random()?))?;
        let head = &mut catalog.head;
        head.uuid = self.catalog()?;
        let mut summaries = Vec::from_iter(self.summaries());
        summaries.sort_by_key(|summary| summary.stamp);
        for &summary in &summaries {
            (head.revision, head.next_lun) = (summary.stamp.revision, head.next_lun.max(summary.next_lun));
            (head.last_volume, head.last_id) = (head.last_volume.max(summary.last_volume), summary.last_id);
            head.write_through_hosts = summary.write_through_hosts.clone();
        }
        for (_, Holding { description, claims, .. }) in &self.holdings {
            let partners = claims.iter().filter_map(|claim| match claim.role {
                Role::Filling(other) | Role::Backing(other) => Some(other),
                Role::Active => None,
            });
            head.last_volume =
                description.homes.iter().copied().chain(partners).fold(head.last_volume, Ord::max);
            head.revision =
                claims.iter().map(|claim| claim.epoch).fold(head.revision.max(description.epoch), Ord::max);
            head.next_lun = head.next_lun.max(LunKey(description.lun.key.0 + 1));
            if summaries.is_empty() {
                head.last_id = head.last_id.max(description.lun.id.0.min(description.lun.key.0 as u32));
            }
        }
        head.rebuilt = head.revision + 1;

        let aggregates =
            self.aggregates.iter().map(|(name, found)| Edit::Aggregate(name.clone(), found.record.clone()));
        Ok((catalog, aggregates.collect()))
    }

    /// Commits the catalog to `records`, which are empty, along with what `finish` adds.
    pub fn rebuild(
        &self,
        records: Arc<dyn Records>,
        finish: impl FnOnce(&mut Catalog, &Rebuilt) -> Vec<Edit>,
    ) -> Result<Rebuilt, Error> {
        self.check_numbers()?;
        let (mut catalog, mut edits) = self.begin_catalog(records)?;
        // A catalog that went back can have given one key to two LUNs.
        let mut by_lun = BTreeMap::<(LunKey, Uuid), Vec<_>>::new();
        for found in self.holdings.iter().filter(|(_, holding)| holding.set_aside_from.is_none()) {
            let lun = &found.1.description.lun;
            by_lun.entry((lun.key, lun.uuid)).or_default().push(found.clone());
        }
        let assembled = by_lun.values().filter_map(|holdings| assemble(holdings, catalog.head.rebuilt));
        let (layouts, mut rebuilt) = choose(assembled.collect());
        rebuilt.report.warnings.extend(self.aggregates.values().flat_map(|found| found.doubt.clone()));
        let mut sets = BTreeMap::<String, StripeSetRecord>::new();
        for layout in &layouts {
            if let Some(rules) = &layout.description.rules
                && sets.get(&rules.set).is_none_or(|set| set.rules.epoch < rules.epoch)
            {
                let volumes = layout.description.homes.clone();
                sets.insert(rules.set.clone(), StripeSetRecord { rules: rules.clone(), volumes });
            }
        }
        for layout in &layouts {
            let Lun { key, uuid, .. } = *layout.lun();
            let releases = by_lun[&(key, uuid)].iter().flat_map(|(_, holding)| holding.releases());
            edits.push(Edit::Release(
                key,
                releases.filter(|release| self.has_volume(release.volume)).collect(),
            ));
        }
        edits.extend(layouts.into_iter().map(Edit::Lun).chain(sets.into_values().map(Edit::StripeSet)));
        edits.extend(finish(&mut catalog, &rebuilt));
        catalog.commit(edits).map(|()| rebuilt)
    }
}

/// The LUNs and snapshots to serve. Of two with one name, ID or key, the older is left as an orphan. Usually it
/// was being deleted or replaced.
fn choose(mut all: Vec<Assembled>) -> (Vec<Layout>, Rebuilt) {
    all.sort_by_key(|Assembled { layout: Layout { description: what, .. }, .. }| {
        (what.snapshot.is_some(), std::cmp::Reverse((what.epoch, what.lun.key)))
    });
    let (mut report, mut incomplete) = (RecoverReport::default(), Vec::new());
    let (mut layouts, mut taken) = (Vec::new(), BTreeSet::new());
    for Assembled { layout, lost } in all {
        let (lun, what) = (layout.lun(), &layout.description);
        let identity = format!("uuid {}", lun.uuid);
        let has_no_lun = what.snapshot.is_some() && !taken.contains(&identity);
        let mut keys = match &what.snapshot {
            Some(snapshot) => vec![format!("snapshot {} {}", lun.uuid, snapshot.name)],
            None => vec![format!("name {}", lun.name), format!("id {}", lun.id.0), identity],
        };
        keys.push(format!("key {}", lun.key.0));
        if has_no_lun || keys.iter().any(|key| taken.contains(key)) {
            let cause =
                if has_no_lun { "its LUN is not on these devices" } else { "a later one has its place" };
            report.warnings.push(format!("a {what} is kept as an orphan, since {cause}"));
            continue;
        }
        taken.extend(keys);
        if !lost.is_empty() {
            let lost = ranges::describe(&lost);
            report.warnings.push(format!("some of {what} is on none of these devices, within {lost}"));
            incomplete.push(what.to_string());
        }
        match what.snapshot {
            Some(_) => report.snapshots += 1,
            None => report.moves += layout.parts.iter().filter(|part| part.source.is_some()).count(),
        }
        layouts.push(layout);
    }
    layouts.sort_by_key(|layout| layout.lun().key);
    let luns = layouts.iter().filter(|layout| layout.description.snapshot.is_none());
    report.luns = luns.map(|layout| layout.lun().name.clone()).collect();
    (layouts, Rebuilt { report, incomplete })
}
