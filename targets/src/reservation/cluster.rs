//! Reservations in a cluster. The store has the one true state, and each node a copy.
//!
//! A change is a compare-and-swap in the store, and succeeds only once every other node has its result.
//! Copies only move to higher revisions, so they may arrive in any order.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spillway_engine::{LunKey, NodeId, Table};

use super::{Effects, Fence, Job, Refusal, Reservations, State, Store};
use crate::fellowship::{Fellowship, News, PATIENCE};
use crate::net::{Handle, complain};

/// How often a change starts again because another node's came between.
const SWAPS_MAX: usize = 16;

/// A state that has been stored, and what the change to it means for hosts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Announcement {
    lun: LunKey,
    state: State,
    effects: Effects,
}

/// What the thread that makes changes remembers between them.
#[derive(Default)]
pub(super) struct Sharing {
    /// LUNs whose last change may be stored although some node has not heard of it.
    unsettled: BTreeSet<LunKey>,
    /// LUNs that were loaded since the set of nodes that are up last changed.
    loaded: HashSet<LunKey>,
    up: Vec<NodeId>,
}

impl Reservations {
    pub(crate) fn adopt(
        &self,
        table: &Table,
        Announcement { lun, state, effects }: Announcement,
        fence: &Fence,
    ) {
        let mut registry = self.lock();
        let unit = registry.unit(table, lun);
        let newest = if state.revision >= unit.state.revision { state } else { unit.state.clone() };
        self.publish(&mut registry, lun, newest, &effects, fence);
    }

    /// Brings the copy of every LUN's state up to date. Blocks.
    pub(crate) fn reload(&self, table: &Table) -> io::Result<()> {
        let Some(store) = &self.store else { return Ok(()) };
        table.luns().iter().try_for_each(|lun| self.fetch(&**store, table, lun.key).map(drop))
    }

    /// The stored record and its state, which also becomes this node's copy.
    fn fetch(&self, store: &dyn Store, table: &Table, lun: LunKey) -> io::Result<(Option<Vec<u8>>, State)> {
        let Some(record) = store.load(lun)? else { return Ok((None, State::default())) };
        let state: State = serde_json::from_slice(&record)?;
        let announcement = Announcement { lun, state: state.clone(), effects: Effects::default() };
        self.adopt(table, announcement, &Fence::new(Handle::default()));
        Ok((Some(record), state))
    }
}

impl Sharing {
    pub fn change(
        &mut self,
        reservations: &Reservations,
        (store, fellowship): (&dyn Store, &Fellowship),
        job: &Job,
    ) -> Result<(), Refusal> {
        let (table, lun) = (fellowship.table(), job.lun);
        let unavailable = |error: io::Error| {
            complain(format_args!("cannot change a reservation now, so the host must try again: {error}"));
            Refusal::Busy
        };
        for _ in 0..SWAPS_MAX {
            let (old, mut state) = reservations.fetch(store, &table, lun).map_err(unavailable)?;
            let effects = state.apply(&job.host, &job.action)?;
            state.revision += 1;
            let new = serde_json::to_vec(&state).map_err(|_| Refusal::NotStored)?;
            self.unsettled.insert(lun);
            if !store.swap(lun, old.as_deref(), &new).map_err(unavailable)? {
                continue;
            }
            let announcement = Announcement { lun, state, effects };
            reservations.adopt(&table, announcement.clone(), &job.fence);
            if !fellowship.tell(News::Reservations(announcement), PATIENCE) {
                break;
            }
            self.unsettled.remove(&lun);
            return Ok(());
        }
        Err(Refusal::Busy)
    }

    /// Mends what a failed change, or a node that died in the middle of one, may have left unequal.
    pub fn settle(
        &mut self,
        reservations: &Reservations,
        (store, fellowship): (&dyn Store, &Fellowship),
    ) -> io::Result<()> {
        let table = fellowship.table();
        let up: Vec<NodeId> =
            table.chart.nodes.iter().filter(|(_, peer)| peer.up).map(|(&id, _)| id).collect();
        if up != self.up {
            self.loaded.clear();
            self.up = up;
        }
        for lun in table.luns() {
            if !self.loaded.contains(&lun.key) {
                reservations.fetch(store, &table, lun.key)?;
                self.loaded.insert(lun.key);
            }
        }
        if self.loaded.len() > table.luns().len() {
            self.loaded = table.luns().iter().map(|lun| lun.key).collect();
        }
        while let Some(&lun) = self.unsettled.first() {
            let (_, state) = reservations.fetch(store, &table, lun)?;
            let announcement = Announcement { lun, state, effects: Effects::default() };
            if !fellowship.tell(News::Reservations(announcement), Duration::ZERO) {
                break;
            }
            self.unsettled.remove(&lun);
        }
        Ok(())
    }
}
