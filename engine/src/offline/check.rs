//! `spillway check`: every tree, checksum and space map, and their agreement with the catalog.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::Config;
use uuid::Uuid;

use super::{inspect, with_volume};
use crate::aggregate::{Aggregate, VolumeLabel};
use crate::catalog::history::gone_back;
use crate::catalog::{Catalog, LocalRecords};
use crate::steward::older_than;
use crate::store::Legs;
use crate::volume::Volume;
use crate::{BLOCK_BYTES, Error, cluster};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckReport {
    /// Nothing here or in any volume has a problem.
    pub sound: bool,
    pub problems: Vec<String>,
    pub volumes: Vec<VolumeCheck>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeCheck {
    pub name: String,
    pub data_blocks: u64,
    pub metadata_blocks: u64,
    pub leaked_blocks: u64,
    pub problems: Vec<String>,
}

/// How far the check of one volume has got.
pub struct CheckProgress<'a> {
    pub volume: &'a str,
    pub read_bytes: u64,
    /// An estimate: what is in use, on each leg.
    pub total_bytes: u64,
}

/// Damage is in the report. An error means that the check could not be made.
pub fn check(config: &Config, progress: &dyn Fn(CheckProgress)) -> Result<CheckReport, Error> {
    let catalog = match LocalRecords::path(&config.state_dir) {
        _ if let Some(cluster) = &config.cluster => {
            Ok(Catalog::load(cluster::records(cluster)?, Uuid::nil())?)
        }
        path if path.exists() => Catalog::load(Arc::new(LocalRecords::new(&config.state_dir)), Uuid::nil()),
        path => Err(Error::Catalog(format!("{path:?} is missing; run `spillway recover`"))),
    };
    check_aggregates(config, &mut inspect(config, catalog.as_ref().ok())?, catalog, progress)
}

pub fn check_aggregates(
    config: &Config,
    aggregates: &mut [Aggregate],
    catalog: Result<Catalog, Error>,
    progress: &dyn Fn(CheckProgress),
) -> Result<CheckReport, Error> {
    let mut problems: Vec<String> = catalog.as_ref().err().map(Error::to_string).into_iter().collect();
    problems.extend(catalog.iter().filter_map(|catalog| catalog.head.suspended.clone()));
    let mut volumes = Vec::new();
    for aggregate in aggregates {
        let own = catalog.as_ref().ok().filter(|catalog| catalog.head.uuid == aggregate.label.catalog);
        if catalog.is_ok() && own.is_none() {
            problems.push(format!(
                "aggregate {:?} is not of this catalog; run `spillway recover`",
                aggregate.label.name
            ));
        }
        if let Some(catalog) = own {
            match aggregate.compare_roots(catalog.records(), catalog.aggregates.get(&aggregate.label.name)) {
                Ok(newer) => problems.extend(newer.map(|volume| match config.cluster {
                    Some(_) => gone_back(&format!("volume {volume:?}")),
                    None => older_than(&volume).to_string(),
                })),
                Err(error) => problems.push(error.to_string()),
            }
        }
        for label in aggregate.label.volumes.iter().filter(|label| !label.blank) {
            volumes.push(check_volume(config, aggregate, label, own, progress)?);
        }
    }
    Ok(CheckReport {
        sound: problems.is_empty() && volumes.iter().all(|volume| volume.problems.is_empty()),
        problems,
        volumes,
    })
}

fn check_volume(
    config: &Config,
    aggregate: &Aggregate,
    label: &VolumeLabel,
    catalog: Option<&Catalog>,
    progress: &dyn Fn(CheckProgress),
) -> Result<VolumeCheck, Error> {
    let name = label.name.clone();
    let legs = if aggregate.is_mirror() { aggregate.drives.len() as u64 } else { 1 };
    let watch = |volume: &Volume| {
        let (read_bytes, used) = (volume.store.disk().traffic().read_bytes, volume.store.usage().used);
        progress(CheckProgress { volume: &label.name, read_bytes, total_bytes: used * BLOCK_BYTES * legs });
    };
    let examined = with_volume(config, aggregate, label, catalog, watch, async |volume| {
        let mut audit = volume.store.audit().await;
        (
            volume.describe(std::mem::take(&mut audit.findings)),
            audit,
            volume.holdings(),
            volume.store.disk().legs().0,
        )
    });
    let (mut problems, audit, holdings, whole): (_, _, _, Legs) = match examined? {
        Ok(found) => found,
        Err(error) => {
            return Ok(VolumeCheck { name, problems: vec![error.to_string()], ..VolumeCheck::default() });
        }
    };
    for (_, drive) in
        aggregate.drives.iter().enumerate().filter(|&(leg, _)| aggregate.is_mirror() && !whole.contains(leg))
    {
        problems.push(format!(
            "it is degraded: device {:?} {}",
            drive.name,
            drive.absent.as_deref().unwrap_or("has missed writes")
        ));
    }
    if audit.bad_copies > 0 {
        problems.push(format!(
            "{} blocks are damaged on one device and sound on another; `aggregate scrub` repairs them",
            audit.bad_copies
        ));
    }
    // In format version 1 a LUN's first claims followed its record, and it was not served in between.
    for wanted in
        catalog.iter().flat_map(|catalog| catalog.layouts()).flat_map(|layout| layout.holdings(label.id))
    {
        let held = holdings.iter().find(|(_, holding)| holding.share() == wanted.share());
        let is_new = catalog.is_some_and(|catalog| catalog.last_unstamped == Some(wanted.description.epoch));
        if held.map_or(!is_new, |(_, held)| {
            wanted.claims.iter().any(|claim| !held.unheld(claim.range.clone()).is_empty())
        }) {
            problems.push(format!("it lacks a part of {} that the catalog puts here", wanted.description));
        }
    }
    Ok(VolumeCheck {
        name,
        data_blocks: audit.data_blocks,
        metadata_blocks: audit.metadata_blocks,
        leaked_blocks: audit.leaked_blocks,
        problems,
    })
}
