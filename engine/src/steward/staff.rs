//! Having this node's reactors and volumes do things, from a management thread.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use spillway_config as config;
use spillway_nvme::device::Fence;
use uuid::Uuid;

use crate::Error;
use crate::aggregate::{self, Access, Drive};
use crate::job::VolumeId;
use crate::reactor::placement::Cpu;
use crate::reactor::{Door, Order, Reactor};
use crate::volume::{Reading, Volume};

/// The longest that management waits for a reactor, and so for a device.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// How management waits: on a thread of its own, or by running the simulator.
pub trait Waiter: Clone {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T>;
    fn now(&self) -> Instant;
}

/// The devices that a node can reach: real ones, or the simulator's.
pub trait Machine: Waiter + 'static {
    fn open(&self, device: &config::Device, access: Access) -> Result<Drive, Error>;

    /// Makes sure that a device could be opened, and holds that aggregate, without disturbing its owner.
    fn inspect(&self, device: &config::Device, node: &str, aggregate: Uuid) -> Result<Fence, Error>;

    /// Starts work that blocks, and does not wait for it. The simulator does it at once.
    fn detach(work: impl FnOnce() + Send + 'static) {
        work();
    }
}

#[derive(Clone)]
pub struct Threads;

impl Waiter for Threads {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        answer.recv_timeout(timeout).ok()
    }

    fn now(&self) -> Instant {
        Instant::now()
    }
}

impl Machine for Threads {
    fn open(&self, device: &config::Device, access: Access) -> Result<Drive, Error> {
        Drive::open(device, access)
    }

    fn inspect(&self, device: &config::Device, node: &str, aggregate: Uuid) -> Result<Fence, Error> {
        aggregate::inspect_device(device, node, aggregate)
    }

    fn detach(work: impl FnOnce() + Send + 'static) {
        // Work that is dropped has failed, as far as whoever waits for it can tell.
        _ = std::thread::Builder::new().name("catalog".into()).spawn(work);
    }
}

#[derive(Clone)]
pub struct Staff<W> {
    pub waiter: W,
    /// Each reactor, with its CPU.
    pub reactors: Arc<[(Arc<Door>, Cpu)]>,
    /// The reactor of each volume that is here.
    pub volumes: BTreeMap<VolumeId, usize>,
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

impl<W: Waiter> Staff<W> {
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
        self.spawn(id, async move |volume| drop(answer.send(work(volume).await)));
        Pending(pending)
    }

    /// Work for a volume that is not here is dropped, and so is work that it has not finished when it leaves.
    pub fn spawn(&self, id: VolumeId, work: impl AsyncFnOnce(Rc<Volume>) + Send + 'static) {
        let order = move |reactor: &mut Reactor| {
            if let Some(volume) = reactor.volume(id) {
                let own = volume.clone();
                volume.scheduler.spawn(async move { work(own).await });
            }
        };
        if let Some(&reactor) = self.volumes.get(&id) {
            self.post(reactor, Box::new(order));
        }
    }

    /// Waits while the inbox is full. An order that never gets in is dropped, and gets no answer.
    pub fn post(&self, reactor: usize, mut order: Order) {
        for _ in 0..PATIENCE.as_millis() {
            let Err(refused) = self.reactors[reactor].0.post(order) else { return };
            let (_silent, nothing) = mpsc::channel::<()>();
            self.waiter.receive(&nothing, Duration::from_millis(1));
            order = refused;
        }
    }

    pub fn wait<T>(&self, pending: Pending<T>) -> Result<T, Error> {
        self.wait_at_most(pending, PATIENCE).ok_or(Error::NoAnswer)
    }

    pub fn wait_at_most<T>(&self, pending: Pending<T>, timeout: Duration) -> Option<T> {
        self.waiter.receive(&pending.0, timeout)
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

    /// Runs `work` on each of `volumes` at once, and waits for none longer than `patience`.
    pub fn on_volumes<T: Send + 'static>(
        &self,
        volumes: impl IntoIterator<Item = VolumeId>,
        patience: Duration,
        work: impl AsyncFnOnce(Rc<Volume>) -> T + Clone + Send + 'static,
    ) -> Result<BTreeMap<VolumeId, T>, Error> {
        let pending: Vec<_> = volumes.into_iter().map(|id| (id, self.on_volume(id, work.clone()))).collect();
        let wait = |(id, pending)| Ok((id, self.wait_at_most(pending, patience).ok_or(Error::NoAnswer)?));
        pending.into_iter().map(wait).collect()
    }

    pub fn readings(&self) -> Result<BTreeMap<VolumeId, Reading>, Error> {
        self.on_volumes(self.volumes.keys().copied(), PATIENCE, async |volume| volume.reading())
    }
}
