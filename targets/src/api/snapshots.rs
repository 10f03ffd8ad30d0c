//! The requests for snapshots and clones.

use std::thread;
use std::time::{Duration, Instant};

use spillway_engine::status::{LunStatus, SnapshotStatus};
use spillway_engine::{Engine, Error};

use super::hosts::{connected, name_hosts};
use super::messages::{Deleted, NewClone, NewSnapshot, Restore, SnapshotTaken};
use super::refusal::{Body, Name, Names};
use super::routes::{Answer, Node, ask, lun};
use crate::net::Roster;

/// A host that has just hung up may not have been missed yet.
const DEPARTURE_WAIT: Duration = Duration::from_millis(500);
const DEPARTURE_POLL: Duration = Duration::from_millis(10);

pub(super) async fn list(node: Node, Name(name): Name) -> Answer<Vec<SnapshotStatus>> {
    ask(node, move |engine| engine.snapshots(&name)).await
}

/// The answer has no space figures, whose cost would depend on the LUN.
pub(super) async fn create(
    node: Node,
    Name(lun): Name,
    Body(NewSnapshot { name }): Body<NewSnapshot>,
) -> Answer<SnapshotTaken> {
    ask(node, |engine| engine.create_snapshot(&lun, &name).map(|()| SnapshotTaken { lun, name })).await
}

pub(super) async fn delete(node: Node, Names(lun, name): Names) -> Answer<Deleted> {
    ask(node, move |engine| engine.delete_snapshot(&lun, &name).map(|()| Deleted { deleted: name })).await
}

pub(super) async fn restore(
    node: Node,
    Names(name, snapshot): Names,
    Body(Restore { force }): Body<Restore>,
) -> Answer<LunStatus> {
    let roster = node.roster.clone();
    ask(node, move |engine| {
        if !force {
            refuse_if_connected(engine, &roster, &name, &snapshot)?;
        }
        engine.restore_snapshot(&name, &snapshot)?;
        lun(engine.recent_status()?, &name)
    })
    .await
}

fn refuse_if_connected(engine: &Engine, roster: &Roster, name: &str, snapshot: &str) -> Result<(), Error> {
    let status = engine.recent_status()?;
    status.catalog_problem.clone().map_or(Ok(()), |problem| Err(Error::Unavailable(problem)))?;
    let LunStatus { hosts, snapshots, .. } = lun(status, name)?;
    if !snapshots.iter().any(|own| own == snapshot) {
        let what = format!("snapshot of LUN {name:?} named");
        return Err(Error::not_found(&what, snapshot, snapshots.iter().map(String::as_str)));
    }
    let deadline = Instant::now() + DEPARTURE_WAIT;
    loop {
        let (connected, is_complete) = connected(engine, roster, &hosts);
        is_complete?;
        if connected.is_empty() {
            return Ok(());
        }
        if Instant::now() >= deadline {
            return Err(Error::Conflict(format!(
                "hosts are connected to LUN {name:?}: {}. What they have cached would not match the restored \
                 data; disconnect them, or unmount it there and add --force",
                name_hosts(&connected)
            )));
        }
        thread::sleep(DEPARTURE_POLL);
    }
}

pub(super) async fn clone(node: Node, Name(parent): Name, Body(new): Body<NewClone>) -> Answer<LunStatus> {
    ask(node, move |engine| {
        engine.clone_lun(&parent, &new.snapshot, &new.name, new.id)?;
        lun(engine.recent_status()?, &new.name)
    })
    .await
}
