//! What is done to a node that is not running. The devices are locked and read; only `truncate_log` writes one.

mod check;
mod import;
mod rebuild;
mod recover;
mod truncate;

use std::rc::Rc;
use std::sync::mpsc;
use std::time::Instant;

use spillway_config::{Backing, Config};

#[cfg(test)]
pub use self::check::check_aggregates;
pub use self::check::{CheckProgress, CheckReport, VolumeCheck, check};
#[cfg(test)]
pub use self::import::import_devices;
pub use self::import::{ImportOptions, ImportReport, forget_imports, import, import_with};
#[cfg(test)]
pub use self::recover::recover_from;
pub use self::recover::{RecoverReport, recover};
pub use self::truncate::truncate_log;
#[cfg(test)]
pub use self::truncate::truncate_volume;
use crate::Error;
use crate::aggregate::{Access, Aggregate, Drive, VolumeLabel, open_drives};
use crate::catalog::Catalog;
use crate::steward::blueprint;
use crate::store::OpenError;
use crate::volume::{Member, Volume};

/// The configured aggregates that outlive the process.
fn inspect(config: &Config, catalog: Option<&Catalog>) -> Result<Vec<Aggregate>, Error> {
    let access = Access { node: &config.node, create: false, seize: false, wait: true };
    let mut aggregates = Vec::new();
    for wanted in &config.aggregates {
        if wanted.devices.iter().any(|device| matches!(device.backing, Backing::Memory { .. })) {
            continue;
        }
        let known = catalog.and_then(|catalog| catalog.aggregates.get(&wanted.name));
        // Another node of the cluster may be serving its aggregates, and only a fence would say so.
        let foreign = catalog
            .and_then(|catalog| catalog.owners.get(&wanted.name))
            .filter(|owner| owner.node != config.node);
        if foreign.is_some_and(|owner| !matches!(owner.fencing, Some(Ok(_)))) {
            continue;
        }
        let access = Access { wait: foreign.is_none(), ..access };
        let drives = match open_drives(wanted, known, |device| Drive::open(device, access)) {
            Err(Error::Open(error)) if error.is_in_use() && foreign.is_some() => continue,
            drives => drives?,
        };
        let problem =
            "has only blank devices; check their paths, run `spillway serve` to format them, or take a lost aggregate \
             out of the configuration".to_owned();
        aggregates.push(
            Aggregate::inspect(&wanted.name, drives)?
                .ok_or(Error::Aggregate { aggregate: wanted.name.clone(), problem })?,
        );
    }
    Ok(aggregates)
}

/// Recovers a volume in memory, and runs `work` on it. `watch` sees it after each step.
fn with_volume<T: 'static>(
    config: &Config,
    aggregate: &Aggregate,
    label: &VolumeLabel,
    catalog: Option<&Catalog>,
    watch: impl Fn(&Volume),
    work: impl AsyncFnOnce(&Rc<Volume>) -> T + 'static,
) -> Result<Result<T, OpenError>, Error> {
    let known = catalog.and_then(|catalog| catalog.aggregates.get(&aggregate.label.name));
    let queues = aggregate.queues(false)();
    let member = queues
        .and_then(|queues| Member::new(blueprint(config, aggregate, label, known), queues, Instant::now()));
    let mut member = member.map_err(|cause| Error::Volume {
        volume: label.name.clone(),
        problem: format!("cannot be read: {cause}"),
    })?;
    let (volume, (finish, finished)) = (member.volume.clone(), mpsc::channel());
    member.volume.scheduler.spawn(async move {
        let result = async {
            volume.recover().await?;
            Ok(work(&volume).await)
        };
        drop(finish.send(result.await));
    });
    loop {
        if member.poll(Instant::now()) {
            watch(&member.volume);
        } else {
            std::thread::yield_now();
        }
        if let Ok(result) = finished.try_recv() {
            return Ok(result);
        }
    }
}
