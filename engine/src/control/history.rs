//! The leader's part in noticing that the catalog has gone back: see [`crate::catalog::history`].
//!
//! Each report is checked before anything is done with its node. Once one shows a commit that the catalog
//! lacks, the catalog itself records that, and from then on no leader acts on it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Control, Driver, EventKind};
use crate::catalog::Edit;
use crate::catalog::history::gone_back;
use crate::steward::order::{Glimpse, Order, Report};
use crate::steward::{Errand, older_than};
use crate::{Error, LunKey};

impl<D: Driver> Control<D> {
    /// An error means that the node's report must not be used.
    pub(super) fn check_history(&mut self, node: &str, report: &Report) -> Result<(), Error> {
        if self.crew.suspension.get().is_some() {
            return Ok(());
        }
        let is_overtaken = report.term > self.crew.term;
        let checked = self.check_stamps(node, report);
        if !is_overtaken || self.crew.suspension.get().is_some() {
            return checked;
        }
        // Usually another node leads now, and this fails. Otherwise the term was of a leader on an etcd that
        // has since been swapped for the right one, and the next must be higher.
        _ = checked.and_then(|()| self.catalog.commit(vec![Edit::SkipPast(report.term)]));
        self.crew.is_deposed.store(true, Relaxed);
        Err(Error::Deposed)
    }

    fn check_stamps(&mut self, node: &str, report: &Report) -> Result<(), Error> {
        for volume in report.volumes() {
            if !volume.reading.stamp.map_or(Ok(true), |stamp| self.catalog.knows(stamp))? {
                return self.suspend_for(&volume.name);
            }
        }
        match report.stamp.map_or(Ok(true), |stamp| self.catalog.knows(stamp))? {
            true => Ok(()),
            false => self.suspend(gone_back(&format!("what node {node:?} has seen"))),
        }
    }

    /// The volume is newer than the catalog. A node on its own just does not start.
    pub(super) fn suspend_for(&mut self, volume: &str) -> Result<(), Error> {
        match self.view {
            Some(_) => self.suspend(gone_back(&format!("volume {volume:?}"))),
            None => Err(older_than(volume)),
        }
    }

    /// The commit fails if this leader is merely out of date itself.
    fn suspend(&mut self, cause: String) -> Result<(), Error> {
        self.catalog.commit(vec![Edit::Suspend(cause.clone())])?;
        self.events.record(EventKind::Node, cause.clone());
        self.crew.suspension.get_or_init(|| cause);
        crate::lock(&self.crew.ready).clear();
        Ok(())
    }

    pub(super) fn refuse_if_suspended(&self) -> Result<(), Error> {
        self.crew.suspension.get().map_or(Ok(()), |cause| Err(Error::Unavailable(cause.clone())))
    }

    /// Lets nodes finish their starts, and finds out what the closed aggregates hold, for the status.
    pub(super) fn tend_suspended(&mut self) -> Result<(), Error> {
        let Some(cause) = self.crew.suspension.get().cloned() else { return Ok(()) };
        let answering = self.nodes.iter().filter(|(_, node)| node.report.is_ok());
        let offered = answering
            .flat_map(|(&id, node)| node.offer.aggregates.iter().map(move |one| (one.name.clone(), id)));
        for (name, id) in Vec::from_iter(offered) {
            let is_seen = |other| {
                self.held_by(other, &name).is_some()
                    || self
                        .glimpses
                        .get(&(name.clone(), other))
                        .is_some_and(|seen| other == id || !seen.is_empty())
            };
            if !self.nodes.keys().copied().any(is_seen) {
                let glimpse = self.crew.ask::<Glimpse>(id, Order::Glimpse(name.clone()));
                self.glimpses.insert((name, id), glimpse.unwrap_or_default());
            }
        }
        let untold = self.nodes.iter().filter(|(_, node)| node.report.is_ok() && !node.knows_suspension);
        for (id, outcome) in self.crew.ask_all::<()>(untold.map(|(&id, _)| id), &Order::Suspend(cause)) {
            self.nodes.entry(id).and_modify(|node| node.knows_suspension = outcome.is_ok());
        }
        Ok(())
    }

    /// Has every node that answers, and its volumes, remember the latest commit.
    pub(super) fn spread_stamp(&mut self) -> Result<(), Error> {
        if self.crew.suspension.get().is_some() {
            return Ok(());
        }
        let summary = self.catalog.summary();
        let stamp = Some(summary.stamp);
        let behind = self.nodes.iter().filter(|(_, node)| node.report.is_ok() && node.stamp != stamp);
        for (id, outcome) in self.crew.ask_all::<()>(behind.map(|(&id, _)| id), &Order::Stamp(summary)) {
            match outcome {
                Ok(()) => drop(self.nodes.entry(id).and_modify(|node| node.stamp = stamp)),
                Err(Error::Deposed) => return Err(Error::Deposed),
                // The next round tries again.
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// A LUN's notes have changed, outside any commit. This makes one, so that a catalog from before is noticed.
    pub fn witness_notes(&mut self, lun: LunKey) -> Result<(), Error> {
        self.catalog.commit(Vec::new())?;
        let volumes = self.catalog.layout(lun).map(|layout| layout.volumes()).unwrap_or_default();
        for id in &volumes & &self.crew.ready_volumes() {
            drop(self.crew.start::<()>(id, Errand::Stamp(self.catalog.summary())));
        }
        Ok(())
    }
}
