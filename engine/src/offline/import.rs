//! `spillway cluster import`: giving a cluster a lone node's catalog, or one rebuilt from its nodes' devices.
//!
//! No node need reach another's disks. Each adds what its own hold to etcd, under `found/`, and rebuilds the
//! catalog from all that is there. While a LUN lacks a part the catalog is suspended, so nothing is served from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spillway_config::Config;

use super::inspect;
use super::rebuild::{Found, Survey};
use crate::aggregate::{Aggregate, new_uuid};
use crate::catalog::{
    AggregateRecord, Catalog, Change, Edit, HEAD_KEY, Head, LocalRecords, MemoryRecords, Ownership, Records,
    decode, encode, read_head,
};
use crate::{Error, cluster};

/// Well within the 1.5 MiB that etcd takes in one request.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_RECORDS: usize = 1000;
const FOUND: &str = "found/";
const NAMED_MAX: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportReport {
    pub cluster: String,
    /// These three are of the cluster's catalog as it is now.
    pub aggregates: Vec<String>,
    pub luns: Vec<String>,
    pub snapshots: usize,
    /// It was rebuilt from devices, and every other node's are to be imported too.
    #[serde(default)]
    pub is_rebuilt: bool,
    /// Why the cluster would serve nothing if it were started now.
    #[serde(default)]
    pub problem: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ImportOptions {
    /// Replace a catalog that is not known to be older than the devices.
    pub force: bool,
    /// What no node has imported is gone, and is to read as a medium error.
    pub accept_loss: bool,
}

pub fn import(config: &Config) -> Result<ImportReport, Error> {
    import_with(config, ImportOptions::default())
}

/// The local catalog is left as it is, and a node with a `cluster` section does not read it.
pub fn import_with(config: &Config, options: ImportOptions) -> Result<ImportReport, Error> {
    let Some(settings) = &config.cluster else {
        return Err(Error::Invalid(
            "the configuration has no `cluster` section; add one that names etcd".into(),
        ));
    };
    let local = Arc::new(LocalRecords::new(&config.state_dir));
    let Some(head) = Head::load(&*local)? else {
        let path = LocalRecords::path(&config.state_dir);
        return Err(Error::NotFound(format!(
            "there is no catalog in {path:?} to import; check `state_dir`, or run `spillway recover` first"
        )));
    };
    let shared = cluster::records(settings)?;
    if head.rebuilt == head.revision {
        cluster::require_stopped(settings)?;
        // The devices are read again, in case the node has served since `recover`.
        return import_devices(config, &inspect(config, None)?, shared, options);
    }
    if read_head(&*shared)?.is_some() {
        return Err(Error::Conflict(format!(
            "cluster {:?} has a catalog already, and two cannot be joined; import before its first node starts, \
             or choose another `cluster.name`. To rebuild it from the devices, run `spillway recover` first",
            settings.name
        )));
    }
    let draft = Arc::new(MemoryRecords::default());
    draft.commit(&[], &Vec::from_iter(local.read("")?.into_iter().map(|(key, value)| (key, Some(value)))))?;
    let mut catalog = Catalog::load(draft.clone(), new_uuid(&mut crate::random()?))?;
    catalog.commit(catalog.aggregates.keys().map(|name| owned_by(name, &config.node)).collect())?;
    replace(&*shared, None, &*draft)?;
    report(config, draft)
}

fn owned_by(aggregate: &str, node: &str) -> Edit {
    Edit::Owner(aggregate.to_owned(), Ownership { node: node.to_owned(), fencing: None, is_arriving: false })
}

fn report(config: &Config, records: Arc<dyn Records>) -> Result<ImportReport, Error> {
    let catalog = Catalog::load(records, Default::default())?;
    Ok(ImportReport {
        cluster: config.cluster.iter().map(|cluster| cluster.name.clone()).collect(),
        aggregates: catalog.aggregates.keys().cloned().collect(),
        luns: catalog.luns.values().map(|layout| layout.lun().name.clone()).collect(),
        snapshots: catalog.snapshots.len(),
        is_rebuilt: catalog.head.is_importing,
        problem: catalog.head.suspended,
        warnings: Vec::new(),
    })
}

/// No node of the cluster is running.
pub fn import_devices(
    config: &Config,
    aggregates: &[Aggregate],
    shared: Arc<dyn Records>,
    options: ImportOptions,
) -> Result<ImportReport, Error> {
    let (mut survey, stored) = (Survey::of(config, aggregates)?, read_head(&*shared)?);
    match stored.as_ref().and_then(|bytes| decode::<Head>(HEAD_KEY, bytes).ok()) {
        Some(head) if head.is_importing && head.uuid == survey.catalog()? => {
            add_imported(&*shared, &mut survey)?
        }
        Some(head) if !options.force => check_replaceable(&*shared, &head, &survey)?,
        _ => {}
    }
    let former = former_records(&*shared)?;
    if !options.force && !options.accept_loss {
        aggregates.iter().try_for_each(|aggregate| refuse_old_copy(aggregate, &former))?;
    }
    let draft = Arc::new(MemoryRecords::default());
    let rebuilt = survey.rebuild(draft.clone(), |catalog, rebuilt| {
        catalog.head.is_importing = true;
        let owners = survey.aggregates.iter().map(|(name, found)| owned_by(name, &found.reader));
        let suspension = waits_for(&rebuilt.incomplete).filter(|_| !options.accept_loss).map(Edit::Suspend);
        owners.chain(suspension).collect()
    })?;
    let found =
        survey.aggregates.iter().map(|(name, found)| encode(format!("{FOUND}aggregate/{name}"), found));
    let holdings = survey.holdings.iter().map(|entry @ (id, holding)| {
        encode(format!("{FOUND}holding/{}/{}/{}", id.0, holding.share().lun.0, holding.lane.0), entry)
    });
    let awaited = former.iter().filter(|(name, _)| !survey.aggregates.contains_key(*name));
    let awaited = awaited.map(|(name, record)| encode(format!("{FOUND}former/{name}"), record));
    draft.commit(&[], &Vec::from_iter(found.chain(holdings).chain(awaited)))?;
    replace(&*shared, stored, &*draft)?;
    Ok(ImportReport { warnings: rebuilt.report.warnings, ..report(config, draft)? })
}

/// What the catalog that is being replaced knew of the aggregates. An import keeps that for those to come.
fn former_records(shared: &dyn Records) -> Result<BTreeMap<String, AggregateRecord>, Error> {
    let mut former = BTreeMap::new();
    for prefix in ["aggregate/".to_owned(), format!("{FOUND}former/")] {
        let sound = |(key, bytes): (String, Vec<u8>)| {
            Some((key[prefix.len()..].to_owned(), decode(&key, &bytes).ok()?))
        };
        former.extend(shared.read(&prefix)?.into_iter().filter_map(sound));
    }
    Ok(former)
}

fn refuse_old_copy(aggregate: &Aggregate, former: &BTreeMap<String, AggregateRecord>) -> Result<(), Error> {
    let name = &aggregate.label.name;
    former.get(name).and_then(|record| aggregate.volume_behind(record)).map_or(Ok(()), |volume| {
        let problem = format!(
            "has an older copy of volume {volume:?} than the last catalog knew; attach the device that was \
             in use last, or give up what has changed since with `--accept-loss`"
        );
        Err(Error::Aggregate { aggregate: name.clone(), problem })
    })
}

fn waits_for(incomplete: &[String]) -> Option<String> {
    let more = (incomplete.len() > NAMED_MAX).then(|| format!("{} more", incomplete.len() - NAMED_MAX));
    let named = Vec::from_iter(incomplete.iter().take(NAMED_MAX).cloned().chain(more)).join(", ");
    (!incomplete.is_empty()).then(|| {
        format!(
            "the catalog is being rebuilt, and no node has imported the rest of {named}; with every node stopped, \
             run `spillway recover` and `spillway cluster import` on the others. If the rest is gone, run `spillway \
             cluster import --accept-loss` last"
        )
    })
}

fn check_replaceable(shared: &dyn Records, head: &Head, survey: &Survey) -> Result<(), Error> {
    let problem = if head.suspended.is_some() {
        return Ok(());
    } else if head.uuid != survey.catalog()? {
        if shared.read("aggregate/")?.is_empty() {
            return Ok(());
        }
        "is of other devices, and two cannot be joined; choose another `cluster.name`"
    } else {
        for summary in survey.summaries() {
            if !head.knows(shared, summary.stamp)? {
                return Ok(());
            }
        }
        "is not older than this node's devices; if it is older than another node's, begin there"
    };
    Err(Error::Conflict(format!(
        "the catalog that etcd has already {problem}. `--force` replaces it all the same"
    )))
}

/// Adds what other nodes have imported. An aggregate that several reach goes to the one that had it last.
fn add_imported(shared: &dyn Records, survey: &mut Survey) -> Result<(), Error> {
    let own =
        Vec::from_iter(survey.aggregates.values().flat_map(|found| found.record.volumes.values().copied()));
    let prefix = format!("{FOUND}aggregate/");
    for (key, bytes) in shared.read(&prefix)? {
        let earlier: Found = decode(&key, &bytes)?;
        let found = survey.aggregates.entry(key[prefix.len()..].to_owned()).or_insert(earlier.clone());
        if found.reader != found.last_owner {
            found.reader = earlier.reader;
        }
    }
    for (key, bytes) in shared.read(&format!("{FOUND}holding/"))? {
        survey.holdings.extend(Some(decode(&key, &bytes)?).filter(|(id, _)| !own.contains(id)));
    }
    // An import that was cut short can have left holdings without their aggregate.
    let holdings = std::mem::take(&mut survey.holdings);
    survey.holdings = holdings.into_iter().filter(|&(id, _)| survey.has_volume(id)).collect();
    Ok(())
}

/// Makes `shared` hold just what `draft` does, if its head still is `stored`. Until the last transaction the
/// catalog is suspended, so an import that is cut short does no harm and can be repeated.
fn replace(shared: &dyn Records, mut stored: Option<Vec<u8>>, draft: &dyn Records) -> Result<(), Error> {
    let mut wanted: BTreeMap<_, _> =
        draft.read("")?.into_iter().map(|(key, value)| (key, Some(value))).collect();
    let head = Head::load(draft)?.expect("the draft has been committed");
    let cause = "an import was cut short; with every node stopped, run `spillway cluster import` again";
    let is_importing =
        Head::load(shared).is_ok_and(|old| old.is_some_and(|old| old.is_importing && old.uuid == head.uuid));
    let mut interim = head.clone();
    (interim.suspended, interim.is_importing) = (Some(cause.into()), is_importing);
    let existing = shared.read("")?;
    // A lone node's catalog needs no head meanwhile: without one, the cluster has no catalog.
    if head.is_importing {
        let change = encode(HEAD_KEY.to_owned(), &interim);
        commit(shared, &stored, std::slice::from_ref(&change))?;
        stored = change.1;
    }
    for (key, value) in existing {
        if wanted.entry(key.clone()).or_default().as_ref() == Some(&value) {
            wanted.remove(&key);
        }
    }
    wanted.remove(HEAD_KEY);
    // An aggregate counts as found only once its holdings are there.
    let (last, first): (Vec<_>, Vec<_>) =
        wanted.into_iter().partition(|(key, _)| key.starts_with(&format!("{FOUND}aggregate/")));
    in_batches(first, |batch| commit(shared, &stored, batch))?;
    commit(shared, &stored, &[last, vec![encode(HEAD_KEY.to_owned(), &head)]].concat())
}

fn commit(shared: &dyn Records, head: &Option<Vec<u8>>, changes: &[Change]) -> Result<(), Error> {
    let is_made = shared.commit(&[(HEAD_KEY.to_owned(), head.clone())], changes)?;
    is_made.then_some(()).ok_or_else(|| {
        Error::Conflict("the catalog changed meanwhile; stop every node, and import on one at a time".into())
    })
}

fn in_batches(changes: Vec<Change>, commit: impl Fn(&[Change]) -> Result<(), Error>) -> Result<(), Error> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for change in changes {
        bytes += change.1.as_ref().map_or(0, Vec::len);
        batch.push(change);
        if bytes >= BATCH_BYTES || batch.len() == BATCH_RECORDS {
            commit(&std::mem::take(&mut batch))?;
            bytes = 0;
        }
    }
    if batch.is_empty() { Ok(()) } else { commit(&batch) }
}

/// Once the cluster serves, what the nodes imported is out of date.
pub fn forget_imports(shared: &dyn Records) -> Result<(), Error> {
    let removals = shared.read(FOUND)?.into_iter().map(|(key, _)| (key, None)).collect();
    in_batches(removals, |batch| shared.commit(&[], batch).map(drop))
}
