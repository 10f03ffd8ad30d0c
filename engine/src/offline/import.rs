//! `spillway cluster import`: making a lone node's catalog that of a new cluster.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::Config;
use uuid::Uuid;

use crate::catalog::{Catalog, Change, Edit, HEAD_KEY, LocalRecords, Ownership, Records};
use crate::{Error, cluster};

/// Well within the 1.5 MiB that etcd takes in one request.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_RECORDS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportReport {
    pub cluster: String,
    pub aggregates: Vec<String>,
    pub luns: Vec<String>,
    pub snapshots: usize,
}

/// The local catalog is left as it is, and a node with a `cluster` section does not read it.
pub fn import(config: &Config) -> Result<ImportReport, Error> {
    let Some(settings) = &config.cluster else {
        return Err(Error::Invalid(
            "the configuration has no `cluster` section; add one that names etcd".into(),
        ));
    };
    let local = Arc::new(LocalRecords::new(&config.state_dir));
    let catalog = Catalog::load(local.clone(), Uuid::nil())?;
    if catalog.head.revision == 0 {
        let path = LocalRecords::path(&config.state_dir);
        return Err(Error::NotFound(format!("there is no catalog in {path:?} to import; check `state_dir`")));
    }
    let shared = cluster::records(settings)?;
    let vacant = [(HEAD_KEY.to_owned(), None)];
    let commit = |changes: &[Change]| match shared.commit(&vacant, changes)? {
        true => Ok(()),
        false => Err(Error::Conflict(format!(
            "cluster {:?} has a catalog already, and two cannot be joined; import before its first node starts, \
             or choose another `cluster.name`",
            settings.name
        ))),
    };
    // The head goes last, and until then the cluster has no catalog. An import that was cut short is undone.
    let leftovers = shared.read("")?.into_iter().map(|(key, _)| (key, None)).collect::<Vec<_>>();
    leftovers.chunks(BATCH_RECORDS).try_for_each(commit)?;
    let (head, rest): (Vec<_>, Vec<_>) = local
        .read("")?
        .into_iter()
        .map(|(key, value)| (key, Some(value)))
        .partition(|(key, _)| key == HEAD_KEY);
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for change in rest {
        bytes += change.1.as_ref().map_or(0, Vec::len);
        batch.push(change);
        if bytes >= BATCH_BYTES || batch.len() == BATCH_RECORDS {
            commit(&std::mem::take(&mut batch))?;
            bytes = 0;
        }
    }
    batch.extend(head);
    commit(&batch)?;
    let owner = |name: &String| {
        Edit::Owner(name.clone(), Ownership { node: config.node.clone(), fencing: None, is_arriving: false })
    };
    Catalog::load(shared, Uuid::nil())?.commit(catalog.aggregates.keys().map(owner).collect())?;
    Ok(ImportReport {
        cluster: settings.name.clone(),
        aggregates: catalog.aggregates.keys().cloned().collect(),
        luns: catalog.luns.values().map(|layout| layout.lun().name.clone()).collect(),
        snapshots: catalog.snapshots.len(),
    })
}
