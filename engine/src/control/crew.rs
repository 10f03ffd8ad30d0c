//! Having nodes and volumes do things, wherever they are.
//!
//! A volume is *ready* while it is known to hold just what the catalog says. One that misses an order is
//! not, and gets no other until it has been reconciled.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::job::VolumeId;
use crate::steward::order::{Answer, Order, Outcome, from_value};
use crate::steward::{Errand, PATIENCE, Waiter};
use crate::store::Fault;
use crate::{Chart, Error, NodeId, lock};

/// How the leader's orders reach the stewards.
pub trait Driver: Waiter {
    /// Orders to one node are carried out in order, or not at all. `chart` has its address.
    fn send(&self, node: NodeId, chart: &Chart, term: u64, order: Order, answer: Answer);
}

#[derive(Clone)]
pub struct Crew<D> {
    pub driver: D,
    /// Higher than that of every earlier leader.
    pub term: u64,
    pub chart: Arc<Chart>,
    pub ready: Arc<Mutex<BTreeSet<VolumeId>>>,
    /// Once set, what this leader knows may be wrong, and so it gives no further order.
    pub is_deposed: Arc<AtomicBool>,
    /// Set once the catalog is known to have gone back, with the cause. Only harmless orders are given then.
    pub suspension: Arc<OnceLock<String>>,
}

/// An answer that is on its way. The work goes on even if nobody waits.
#[must_use]
pub struct Pending<T>(Receiver<Outcome>, PhantomData<T>);

/// As [`Pending`], from a volume.
#[must_use]
pub struct Running<T>(VolumeId, Pending<Result<T, Fault>>);

impl<D: Driver> Crew<D> {
    pub fn order<T>(&self, node: NodeId, order: Order) -> Pending<T> {
        let (answer, pending) = mpsc::channel();
        let answer: Answer = Box::new(move |outcome| drop(answer.send(outcome)));
        match self.suspension.get() {
            _ if self.is_deposed.load(Relaxed) => answer(Err(Error::Deposed)),
            Some(cause) if !order.is_harmless() => answer(Err(Error::Unavailable(cause.clone()))),
            _ => self.driver.send(node, &self.chart, self.term, order, answer),
        }
        Pending(pending, PhantomData)
    }

    pub fn wait<T: DeserializeOwned>(&self, pending: Pending<T>) -> Result<T, Error> {
        self.wait_at_most(pending, PATIENCE).unwrap_or(Err(Error::NoAnswer))
    }

    fn wait_at_most<T: DeserializeOwned>(
        &self,
        pending: Pending<T>,
        timeout: Duration,
    ) -> Option<Result<T, Error>> {
        let outcome = self.driver.receive(&pending.0, timeout)?;
        self.is_deposed.fetch_or(matches!(outcome, Err(Error::Deposed)), Relaxed);
        Some(outcome.and_then(from_value))
    }

    pub fn ask<T: DeserializeOwned>(&self, node: NodeId, order: Order) -> Result<T, Error> {
        self.wait(self.order(node, order))
    }

    /// Gives each of `nodes` the order at once.
    pub fn ask_all<T: DeserializeOwned>(
        &self,
        nodes: impl IntoIterator<Item = NodeId>,
        order: &Order,
    ) -> Vec<(NodeId, Result<T, Error>)> {
        let pending: Vec<_> = nodes.into_iter().map(|node| (node, self.order(node, order.clone()))).collect();
        pending.into_iter().map(|(node, pending)| (node, self.wait(pending))).collect()
    }

    /// Whether or not the volume is ready.
    pub fn start<T>(&self, id: VolumeId, errand: Errand) -> Running<T> {
        Running(id, self.order(self.chart.node_of(id).unwrap_or_default(), Order::Volume(id, errand)))
    }

    /// The outer error is the volume's absence, and the inner one its store's.
    pub fn finish<T: DeserializeOwned>(
        &self,
        Running(id, pending): Running<T>,
    ) -> Result<Result<T, Fault>, Error> {
        self.wait(pending).inspect_err(|_| self.distrust(id))
    }

    /// `None` if it takes longer, which is no fault of the volume's.
    pub fn finish_within<T: DeserializeOwned>(
        &self,
        Running(_, pending): Running<T>,
        timeout: Duration,
    ) -> Option<T> {
        self.wait_at_most(pending, timeout)?.ok()?.ok()
    }

    /// For an errand that only reads.
    pub fn consult<T: DeserializeOwned>(&self, id: VolumeId, errand: Errand) -> Result<T, Error> {
        self.require([id])?;
        self.finish(self.start(id, errand))?
            .map_err(|fault| self.volume_error(id, format!("cannot be read: {fault}")))
    }

    /// Starts an errand on each of `volumes`, and waits for all of them.
    pub fn on_each<T: DeserializeOwned>(
        &self,
        volumes: &BTreeSet<VolumeId>,
        errand: impl Fn(VolumeId) -> Errand,
    ) -> BTreeMap<VolumeId, Result<T, Error>> {
        let running: Vec<_> = volumes.iter().map(|&id| (id, self.start(id, errand(id)))).collect();
        let explain = |id, fault| match fault {
            Fault::NoSpace => Error::Conflict(format!(
                "volume {:?} has too little room; free some, grow it, or choose another",
                self.volume_name(id)
            )),
            Fault::Unproven => self.volume_error(id, format!("has refused an order: {fault}")),
            fault => self.volume_error(id, format!("is failing ({fault}); `spillway status` shows why")),
        };
        let outcome = |(id, running)| {
            (id, self.finish(running).and_then(|result| result.map_err(|fault| explain(id, fault))))
        };
        running.into_iter().map(outcome).collect()
    }

    /// As `on_each`, for volumes that must all be ready and all succeed.
    pub fn on_all(
        &self,
        volumes: &BTreeSet<VolumeId>,
        errand: impl Fn(VolumeId) -> Errand,
    ) -> Result<(), Error> {
        self.require(volumes.iter().copied())?;
        self.on_each(volumes, errand).into_values().collect()
    }

    /// Has volumes store what they have logged. Once one has taken too long, so have the rest.
    pub fn settle(&self, volumes: &BTreeSet<VolumeId>, timeout: Duration) {
        let running: Vec<_> = volumes.iter().map(|&id| self.start::<()>(id, Errand::Settle)).collect();
        let deadline = self.driver.now() + timeout;
        for running in running {
            self.finish_within(running, deadline.saturating_duration_since(self.driver.now()));
        }
    }

    pub fn ready_volumes(&self) -> BTreeSet<VolumeId> {
        lock(&self.ready).clone()
    }

    pub fn is_ready(&self, id: VolumeId) -> bool {
        lock(&self.ready).contains(&id)
    }

    pub fn distrust(&self, id: VolumeId) {
        lock(&self.ready).remove(&id);
    }

    pub fn require(&self, volumes: impl IntoIterator<Item = VolumeId>) -> Result<(), Error> {
        volumes.into_iter().find(|&id| !self.is_ready(id)).map_or(Ok(()), |id| {
            let name = self.volume_name(id);
            Err(Error::Unavailable(format!("volume {name:?} is offline; `spillway status` shows why")))
        })
    }

    pub fn volume_id(&self, name: &str) -> Result<VolumeId, Error> {
        let names = &self.chart.volume_names;
        let found = names.iter().find(|&(_, own)| own == name).map(|(&id, _)| id);
        found.ok_or_else(|| Error::not_found("volume", name, names.values().map(String::as_str)))
    }

    pub fn volume_name(&self, id: VolumeId) -> String {
        self.chart.volume_name(id)
    }

    pub fn volume_error(&self, id: VolumeId, problem: String) -> Error {
        Error::Volume { volume: self.volume_name(id), problem }
    }
}
