//! `spillway recover`: rebuilding a node's own catalog from its devices.

use std::fs;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::{Config, Lun};

use super::inspect;
use super::rebuild::Survey;
use crate::Error;
use crate::aggregate::Aggregate;
use crate::catalog::{LocalRecords, Records, read_head};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoverReport {
    pub luns: Vec<String>,
    pub snapshots: usize,
    /// Parts whose moves go on at the next start.
    pub moves: usize,
    pub warnings: Vec<String>,
}

/// A node of a cluster does not serve from the result: [`super::import`] takes it from there.
pub fn recover(config: &Config) -> Result<RecoverReport, Error> {
    let (aggregates, path) = (inspect(config, None)?, LocalRecords::path(&config.state_dir));
    if config.cluster.is_some() && path.exists() {
        fs::rename(&path, path.with_extension("old")).map_err(Error::system("move the last catalog away"))?;
    }
    recover_from(config, &aggregates, Arc::new(LocalRecords::new(&config.state_dir)))
}

pub fn recover_from(
    config: &Config,
    aggregates: &[Aggregate],
    records: Arc<dyn Records>,
) -> Result<RecoverReport, Error> {
    if read_head(&*records)?.is_some() {
        let path = LocalRecords::path(&config.state_dir);
        return Err(Error::Conflict(format!(
            "there is a catalog in {path:?}; move it away first if it is the wrong one"
        )));
    }
    let mut rebuilt = Survey::of(config, aggregates)?.rebuild(records, |_, _| Vec::new())?;
    let advice = match config.cluster {
        Some(_) => "the rest may be on other nodes; `spillway cluster import` on each puts it together",
        None => {
            "from the next start on, what is missing reads as a medium error until it is written again. If an \
             aggregate was left out, add it, remove the new catalog and recover again first"
        }
    };
    rebuilt.report.warnings.extend((!rebuilt.incomplete.is_empty()).then(|| advice.to_owned()));
    let is_absent = |lun: &&Lun| config.cluster.is_none() && !rebuilt.report.luns.contains(&lun.name);
    let absent = config.luns.iter().filter(is_absent).map(|Lun { name, .. }| {
        format!(
            "LUN {name:?} of the configuration is on none of these devices; the next start creates a new, \
             empty one"
        )
    });
    rebuilt.report.warnings.extend(Vec::from_iter(absent));
    Ok(rebuilt.report)
}
