//! Taking up and laying down the leadership of a cluster, as etcd's view of the members changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use spillway_config::Config;

use super::{Control, Driver, EventKind, Events};
use crate::aggregate::new_uuid;
use crate::catalog::{Catalog, Records};
use crate::cluster::View;
use crate::offline::forget_imports;
use crate::{Error, NodeId};

/// What a node of a cluster needs to become its leader.
pub struct Candidate<D> {
    pub config: Config,
    pub own: NodeId,
    pub started: Instant,
    pub records: Arc<dyn Records>,
    pub driver: D,
    pub random: fastrand::Rng,
    /// From its earlier terms.
    pub events: Events,
}

impl<D: Driver> Candidate<D> {
    /// Does the leader's round if `view` makes this node the leader, and otherwise leaves `office` empty.
    pub fn tend(&mut self, office: &mut Option<Control<D>>, view: View) -> Result<(), Error> {
        let leads = view.leader().is_ok_and(|(_, leader)| leader.id == self.own);
        if let Some(control) = office.take_if(|control| !leads || control.crew.is_deposed.load(Relaxed)) {
            (self.events, self.config.rebalance) = (control.events, control.config.rebalance);
        }
        if leads && office.is_none() {
            *office = Some(self.take_office()?);
        }
        office.as_mut().map_or(Ok(()), |control| control.set_view(view).and_then(|()| control.tend()))
    }

    fn take_office(&mut self) -> Result<Control<D>, Error> {
        let mut catalog = Catalog::load(self.records.clone(), new_uuid(&mut self.random))?;
        let ends_import = catalog.head.is_importing && catalog.head.suspended.is_none();
        catalog.head.is_importing &= !ends_import;
        // This makes the term, and fails any commit of an earlier leader that is still on its way.
        catalog.commit(Vec::new())?;
        if ends_import {
            forget_imports(&*self.records)?;
        }
        catalog
            .head
            .suspended
            .iter()
            .for_each(|cause| self.events.record_once(EventKind::Node, cause.clone()));
        self.events.record(EventKind::Node, format!("node {:?} leads the cluster", self.config.node));
        let mut control =
            Control::new(&self.config, self.own, catalog, self.driver.clone(), self.random.fork());
        let resumed = std::mem::replace(&mut control.events, std::mem::take(&mut self.events));
        resumed.list().into_iter().for_each(|event| control.events.keep(event.kind, event.message));
        Ok(Control { view: Some(View::default()), started: self.started, ..control })
    }
}
