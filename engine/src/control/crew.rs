//! Having reactors and volumes do things, from a management thread.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use crate::Error;
use crate::job::VolumeId;
use crate::reactor::{Door, Order, Reactor};
use crate::volume::Volume;

/// The longest that management waits for a reactor, and so for a device.
const PATIENCE: Duration = Duration::from_secs(120);

/// How management waits: on a thread of its own, or by running the simulator.
pub trait Driver: Clone {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T>;
}

#[derive(Clone)]
pub struct Threads;

impl Driver for Threads {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        answer.recv_timeout(timeout).ok()
    }
}

/// Where a volume is.
#[derive(Clone, Debug)]
pub struct Site {
    pub name: String,
    /// A position among the aggregates.
    pub aggregate: usize,
    pub reactor: usize,
}

#[derive(Clone)]
pub struct Crew<D> {
    pub driver: D,
    /// Each reactor, with its core.
    pub reactors: Arc<[(Arc<Door>, usize)]>,
    pub volumes: Arc<BTreeMap<VolumeId, Site>>,
}

/// An answer that is on its way. The work goes on even if nobody waits.
#[must_use]
pub struct Pending<T>(Receiver<T>);

impl<T> Pending<T> {
    /// The answer, once, if it has come.
    pub fn ready(&self) -> Option<T> {
        self.0.try_recv().ok()
    }
}

impl<D: Driver> Crew<D> {
    pub fn on_reactor<T: Send + 'static>(
        &self,
        reactor: usize,
        work: impl FnOnce(&mut Reactor) -> T + Send + 'static,
    ) -> Pending<T> {
        let (answer, pending) = mpsc::channel();
        self.post(reactor, Box::new(move |reactor| drop(answer.send(work(reactor)))));
        Pending(pending)
    }

    /// Runs `work` as a task of the volume.
    pub fn on_volume<T: Send + 'static>(
        &self,
        id: VolumeId,
        work: impl AsyncFnOnce(Rc<Volume>) -> T + Send + 'static,
    ) -> Pending<T> {
        let (answer, pending) = mpsc::channel();
        let order = move |reactor: &mut Reactor| {
            if let Some(volume) = reactor.volume(id) {
                let own = volume.clone();
                volume.scheduler.spawn(async move { drop(answer.send(work(own).await)) });
            }
        };
        self.post(self.volumes[&id].reactor, Box::new(order));
        Pending(pending)
    }

    /// Waits while the inbox is full. An order that never gets in is dropped, and gets no answer.
    fn post(&self, reactor: usize, mut order: Order) {
        for _ in 0..PATIENCE.as_millis() {
            let Err(refused) = self.reactors[reactor].0.post(order) else { return };
            let (_silent, nothing) = mpsc::channel::<()>();
            self.driver.receive(&nothing, Duration::from_millis(1));
            order = refused;
        }
    }

    pub fn wait<T>(&self, pending: Pending<T>) -> Result<T, Error> {
        self.wait_at_most(pending, PATIENCE).ok_or(Error::NoAnswer)
    }

    pub fn wait_at_most<T>(&self, pending: Pending<T>, timeout: Duration) -> Option<T> {
        self.driver.receive(&pending.0, timeout)
    }

    /// Runs `work` on every reactor at once.
    pub fn on_reactors<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Reactor) -> T + Clone + Send + 'static,
    ) -> Result<Vec<T>, Error> {
        let pending: Vec<_> =
            (0..self.reactors.len()).map(|reactor| self.on_reactor(reactor, work.clone())).collect();
        pending.into_iter().map(|pending| self.wait(pending)).collect()
    }

    /// Runs `work` on every volume at once.
    pub fn on_volumes<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<Volume>) -> T + Clone + Send + 'static,
    ) -> Result<BTreeMap<VolumeId, T>, Error> {
        let pending: Vec<_> = self.volumes.keys().map(|&id| (id, self.on_volume(id, work.clone()))).collect();
        pending.into_iter().map(|(id, pending)| Ok((id, self.wait(pending)?))).collect()
    }

    pub fn volume_id(&self, name: &str) -> Result<VolumeId, Error> {
        let found = self.volumes.iter().find(|(_, site)| site.name == name).map(|(&id, _)| id);
        found.ok_or_else(|| {
            Error::not_found("volume", name, self.volumes.values().map(|site| site.name.as_str()))
        })
    }

    pub fn volume_name(&self, id: VolumeId) -> String {
        self.volumes.get(&id).map_or_else(|| format!("number {}", id.0), |site| site.name.clone())
    }

    pub fn volume_error(&self, id: VolumeId, problem: String) -> Error {
        Error::Volume { volume: self.volume_name(id), problem }
    }
}
