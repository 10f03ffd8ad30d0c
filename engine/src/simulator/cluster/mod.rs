//! A whole cluster on one thread: the real reactors, links, stewards and leader, with a simulated etcd,
//! network and fences. Nodes are killed, stopped and cut off, also in the middle of the leader's work.

mod drives;
mod etcd;
mod failures;
mod history;
mod pipes;
mod relocation;
mod scale;
mod trap;
mod world;

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use spillway_config::{self as config, Config};
use spillway_nvme::device::{Fence, FenceKind};
use uuid::Uuid;

use self::drives::SharedDevice;
use self::etcd::{Client, LEASE, node_name};
use self::trap::Trap;
use self::world::{Life, World};
use super::device::{Fuse, SimulatedDevice};
use super::host::{Hosts, windows_of};
use super::model::SECTOR;
use super::node::MIB;
use crate::aggregate::{Access, Drive};
use crate::cluster::{Lease, View};
use crate::control::{Candidate, Control, Driver, Settings};
use crate::reactor::peers::SILENCE_MAX;
use crate::reactor::placement::Cpu;
use crate::reactor::{Links, Reactor};
use crate::status::{State, Status};
use crate::steward::order::{Answer, Order};
use crate::steward::{Machine, Staff, Steward, Waiter};
use crate::{Chart, Error, IoError, LunId, NodeId, Operation, Port, Request, TRANSFER_MAX_BYTES, lock};

const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// Whatever has not happened in this much simulated time never will.
const PATIENCE: Duration = Duration::from_secs(90);

/// The management side of one run of a node.
struct Process {
    steward: RefCell<Steward<Host>>,
    candidate: RefCell<Candidate<Host>>,
    office: RefCell<Option<Control<Host>>>,
    tended: Cell<Instant>,
}

pub struct Cluster {
    world: RefCell<World>,
    configs: Vec<Config>,
    processes: RefCell<BTreeMap<usize, Rc<Process>>>,
    /// By path.
    devices: RefCell<BTreeMap<String, SharedDevice>>,
    trap: Trap,
    /// Between different nodes: orders, and the bytes of those and of their answers.
    orders: Cell<u64>,
    order_bytes: Arc<AtomicU64>,
}

/// The machine as one run of a node sees it.
#[derive(Clone)]
pub struct Host {
    cluster: Weak<Cluster>,
    node: usize,
    is_alive: Arc<AtomicBool>,
    is_paused: Arc<AtomicBool>,
}

impl Host {
    /// The rest of the cluster goes on while this node is stopped, and the test's helpers resume it.
    fn cluster(&self) -> Rc<Cluster> {
        let cluster = self.cluster.upgrade().unwrap();
        let resumes = cluster.now() + 2 * LEASE;
        while self.is_paused.load(Relaxed) && self.is_alive.load(Relaxed) && cluster.now() < resumes {
            cluster.tick();
        }
        self.is_paused.store(false, Relaxed);
        cluster
    }
}

impl Waiter for Host {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        let deadline = self.now() + timeout;
        while self.is_alive.load(Relaxed) {
            match answer.try_recv() {
                Ok(value) => return Some(value),
                Err(_) if self.now() >= deadline => break,
                Err(_) => self.cluster().world().step(),
            }
        }
        None
    }

    fn now(&self) -> Instant {
        self.cluster.upgrade().unwrap().now()
    }
}

impl Machine for Host {
    fn open(&self, device: &config::Device, access: Access) -> Result<Drive, Error> {
        let (cluster, name) = (self.cluster(), device.backing.name());
        if !self.is_alive.load(Relaxed) {
            return Err(Error::NoAnswer);
        }
        cluster.world().reap();
        cluster.devices.borrow_mut().get_mut(&name).unwrap().open(name, access, &self.is_alive)
    }

    fn inspect(&self, device: &config::Device, _: &str, _: Uuid) -> Result<Fence, Error> {
        Ok(self.cluster().devices.borrow()[&device.backing.name()].fence.clone())
    }
}

impl Driver for Host {
    /// Waits for the answer, so that it can be lost. What crosses between nodes goes through JSON.
    fn send(&self, to: NodeId, _: &Chart, term: u64, mut order: Order, answer: Answer) {
        let (cluster, node) = (self.cluster(), usize::from(to.0) - 1);
        let (is_local, process) = (node == self.node, cluster.processes.borrow().get(&node).cloned());
        let is_reachable = || {
            let world = cluster.world();
            self.is_alive.load(Relaxed)
                && (is_local || world.is_running(node) && !world.cuts.is_cut((self.node, node)))
        };
        let lost = || Err(Error::Unavailable(format!("node {:?} cannot be reached", node_name(node))));
        cluster.trap.pass();
        let Some(mut steward) = process
            .as_ref()
            .filter(|_| is_reachable())
            .and_then(|process| process.steward.try_borrow_mut().ok())
        else {
            return answer(lost());
        };
        if !is_local {
            let text = serde_json::to_string(&order).unwrap();
            cluster.orders.update(|count| count + 1);
            cluster.order_bytes.fetch_add(text.len() as u64, Relaxed);
            order = serde_json::from_str(&text).unwrap();
        }
        let (reply, replied) = mpsc::channel();
        steward.obey(term, order, Box::new(move |outcome| drop(reply.send(outcome))));
        drop(steward);
        let (mut outcome, mut heard) = (replied.try_recv().ok(), self.now());
        while outcome.is_none() && self.is_alive.load(Relaxed) && self.now() < heard + SILENCE_MAX {
            outcome = self.receive(&replied, Duration::from_millis(100));
            heard = if is_reachable() { self.now() } else { heard };
        }
        cluster.trap.pass();
        if let Some(Ok(value)) = outcome.as_ref().filter(|_| !is_local) {
            cluster.order_bytes.fetch_add(value.to_string().len() as u64, Relaxed);
        }
        answer(outcome.filter(|_| is_reachable()).unwrap_or_else(lost));
    }
}

/// Aggregate `aN` has the volumes `vN` and, with `volumes` of 2, `wN`, and starts on node `nN`.
pub struct Shape<'a> {
    pub nodes: usize,
    pub volumes: usize,
    /// Each aggregate is listed by its owner and so many of the next nodes.
    pub sharers: usize,
    pub fence: FenceKind,
    /// More of every node's configuration, and more of its `cluster` section.
    pub yaml: &'a str,
    pub section: &'a dyn Fn(usize) -> &'static str,
}

/// A plain LUN that starts on `n0`, one on `n1`, and one that is striped over all three nodes.
const THREE_LUNS: &str = "
stripe_sets: [{ name: wide, volumes: [v0, v1, v2, w0], width: 1MiB }]
luns:
  - { name: plain, size: 64MiB, volume: v0 }
  - { name: other, size: 3147264, volume: w1 }
  - { name: striped, size: 258MiB, stripe_set: wide }
rebalance: { enabled: false }
";

impl Shape<'_> {
    pub fn three(fence: FenceKind) -> Self {
        Self { nodes: 3, volumes: 2, sharers: 2, fence, yaml: THREE_LUNS, section: &|_| "" }
    }

    fn config(&self, node: usize) -> Config {
        let aggregate = |step| {
            let number = (node + self.nodes - step) % self.nodes;
            let volumes = [format!("v{number}"), format!("w{number}")][..self.volumes].join(", ");
            format!(
                "  - {{ name: a{number}, owner: n{number}, devices: [{{ path: /a{number} }}], volumes: [{volumes}] }}\n"
            )
        };
        let (aggregates, section): (String, _) =
            ((0..=self.sharers).map(aggregate).collect(), (self.section)(node));
        let cluster = format!("{{ etcd: 'http://etcd', listen: 127.0.0.1, secret_file: key, {section} }}");
        let yaml = format!("node: n{node}\ncluster: {cluster}\naggregates:\n{aggregates}{}", self.yaml);
        Config::parse(yaml.as_bytes(), Path::new("/simulated.yaml")).unwrap()
    }
}

impl Cluster {
    /// Every node is up, every aggregate online, and every LUN made.
    pub fn started(shape: &Shape, window_bytes: u64, seed: u64) -> Rc<Self> {
        let (mut random, fuse) = (fastrand::Rng::with_seed(seed), Fuse::default());
        fuse.set(u64::MAX);
        let configs: Vec<Config> = (0..shape.nodes).map(|node| shape.config(node)).collect();
        let device = |number| {
            let (name, device) = (
                format!("/a{number}"),
                SimulatedDevice::new(shape.volumes as u64 * 48 * MIB, &fuse, random.u64(..)),
            );
            (name.clone(), SharedDevice::new(device, shape.fence, &name))
        };
        let devices = RefCell::new((0..shape.nodes).map(device).collect());
        let world = RefCell::new(World::new(
            Hosts::new(windows_of(&configs[0], window_bytes), random.u64(..)),
            random,
        ));
        let (processes, trap, orders, order_bytes) = Default::default();
        let cluster = Rc::new(Self { world, configs, processes, devices, trap, orders, order_bytes });
        (0..shape.nodes).for_each(|node| cluster.start(node));
        cluster.settle();
        cluster.devices.borrow().values().for_each(|shared| shared.device.medium().is_new = false);
        assert_eq!(
            cluster.lead(|control| control.configure(Settings::of(&cluster.configs[0]))).unwrap(),
            Settings::default()
        );
        cluster
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.world.borrow_mut()
    }

    pub fn hosts(&self) -> RefMut<'_, Hosts> {
        RefMut::map(self.world(), |world| &mut world.hosts)
    }

    pub fn now(&self) -> Instant {
        self.world.borrow().now
    }

    pub fn pick(&self, below: usize) -> usize {
        self.world().random.usize(..below)
    }

    pub fn start(self: &Rc<Self>, node: usize) {
        let (config, id, mut world) = (&self.configs[node], NodeId(node as u16 + 1), self.world());
        assert!(world.lives.get(&node).is_none_or(|life| !life.is_alive.load(Relaxed)));
        world.reap();
        let (is_alive, is_paused, alarm) =
            (Arc::new(AtomicBool::new(true)), Arc::default(), Arc::<AtomicBool>::default());
        let host = Host {
            cluster: Rc::downgrade(self),
            node,
            is_alive: is_alive.clone(),
            is_paused: Arc::clone(&is_paused),
        };
        let (now, mut random) = (world.now, world.random.fork());
        let (links, lease) = (
            Links::mesh(random.usize(1..=config.aggregates[0].volumes.len())).unwrap(),
            Arc::new(Lease::new(LEASE, now)),
        );
        let doors = links.iter().map(|links| {
            (links.door.clone(), Cpu { id: links.index.into(), numa_node: None, is_sibling: false })
        });
        let staff = Staff { waiter: host.clone(), reactors: doors.collect(), volumes: BTreeMap::new() };
        lock(&world.dials).retain(|&(dialler, ..)| dialler != node);
        let reactor = |links: Links| {
            let (index, dials, mut reactor) =
                (links.index.into(), world.dials.clone(), Reactor::new(links, now).unwrap());
            reactor
                .join_cluster(lease.clone(), Box::new(move |site, _| lock(&dials).push((node, index, site))))
                .unwrap();
            reactor
        };
        let reactors = links.into_iter().map(reactor).collect();
        let records = Arc::new(Client {
            etcd: world.etcd.clone(),
            node,
            is_offline: false,
            is_alive: is_alive.clone(),
            trap: self.trap.clone(),
        });
        let life = Life {
            reactors,
            is_alive,
            is_paused,
            alarm: alarm.clone(),
            lease,
            view: View::default(),
            last_turn: now,
        };
        world.lives.insert(node, life);
        world.keep_leases();
        drop(world);

        let mut steward = Steward::new(
            config,
            id,
            records.clone(),
            staff,
            random.fork(),
            Arc::new(move || alarm.store(true, Relaxed)),
        );
        (steward.store.point_blocks, steward.store.cache_bytes) =
            (random.choice([48, 300, 2000]).unwrap(), 1);
        steward.store.price = Some(crate::store::Price::Dear);
        let candidate = Candidate {
            config: config.clone(),
            own: id,
            started: now,
            records,
            driver: host,
            random,
            events: Default::default(),
        };
        let process = Process {
            steward: steward.into(),
            candidate: candidate.into(),
            office: None.into(),
            tended: now.into(),
        };
        self.processes.borrow_mut().insert(node, Rc::new(process));
    }

    /// What kills a node as it runs now, whenever it is called.
    pub fn killer(&self, node: usize) -> impl FnOnce() + Send + use<> {
        let is_alive = self.world().lives[&node].is_alive.clone();
        move || is_alive.store(false, Relaxed)
    }

    pub fn stopper(&self, node: usize) -> impl FnOnce() + Send + use<> {
        let is_paused = self.world().lives[&node].is_paused.clone();
        move || is_paused.store(true, Relaxed)
    }

    /// Starts the dead, resumes the stopped, and ends every partition.
    pub fn mend(self: &Rc<Self>) {
        self.world().cuts.heal();
        let etcd = self.world().etcd.clone();
        lock(&etcd).is_down = false;
        lock(&etcd).cut_off.clear();
        for node in 0..self.configs.len() {
            self.world().lives[&node].is_paused.store(false, Relaxed);
            if !self.world().is_running(node) {
                self.start(node);
            }
        }
    }

    /// One step of the reactors, and the round of each node whose time has come.
    fn tick(&self) {
        self.world().step();
        for node in 0..self.configs.len() {
            let (world, Some(process)) = (self.world(), self.processes.borrow().get(&node).cloned()) else {
                continue;
            };
            let (life, now) = (&world.lives[&node], world.now);
            let has_news = life.is_running() && life.alarm.swap(false, Relaxed);
            if !has_news && (!life.is_running() || now < process.tended.get() + TEND_INTERVAL) {
                continue;
            }
            let problem = (!life.lease.is_held(now)).then(|| "etcd cannot be used".to_owned());
            let view = View { problem, ..life.view.clone() };
            if let Some((_, leader)) =
                view.leader().ok().filter(|(_, leader)| has_news && usize::from(leader.id.0) != node + 1)
            {
                world.lives[&(usize::from(leader.id.0) - 1)].alarm.store(true, Relaxed);
            }
            drop(world);
            process.tended.set(now);
            // Failures show in the status, and in what hosts see.
            _ = process.steward.try_borrow_mut().map(|mut steward| steward.tend());
            if let Ok(mut office) = process.office.try_borrow_mut() {
                _ = process.candidate.borrow_mut().tend(&mut office, view);
            }
        }
    }

    pub fn run_until(&self, mut done: impl FnMut() -> bool) {
        let deadline = self.now() + PATIENCE;
        while !done() {
            assert!(self.now() < deadline, "the cluster is stuck: {:#?}", self.try_lead(Control::status));
            self.tick();
        }
    }

    pub fn run_for(&self, duration: Duration) {
        let end = self.now() + duration;
        self.run_until(|| self.now() >= end);
    }

    /// Lets hosts complete this many more requests.
    pub fn run_requests(&self, count: u64) {
        let end = self.hosts().tally.completed + count;
        self.run_until(|| self.hosts().tally.completed >= end);
    }

    pub fn leader(&self) -> Option<usize> {
        let eldest = lock(&self.world().etcd).eldest();
        eldest.filter(|&node| self.world().is_running(node))
    }

    pub fn try_lead<T>(&self, work: impl FnOnce(&mut Control<Host>) -> Result<T, Error>) -> Result<T, Error> {
        let process = self.processes.borrow()[&self.leader().ok_or(Error::Deposed)?].clone();
        work(process.office.borrow_mut().as_mut().ok_or(Error::Deposed)?)
    }

    /// Waits for a leader first.
    pub fn lead<T>(&self, work: impl FnOnce(&mut Control<Host>) -> Result<T, Error>) -> Result<T, Error> {
        self.run_until(|| {
            self.try_lead(|control| Ok(!control.crew.is_deposed.load(Relaxed))).unwrap_or(false)
        });
        self.try_lead(work)
    }

    pub fn status(&self) -> Status {
        self.lead(Control::status).unwrap()
    }

    /// Waits until every aggregate is online and no data moves. Each is then open on exactly one node.
    pub fn settle(&self) -> Status {
        let volumes = self.configs.len() * self.configs[0].aggregates[0].volumes.len();
        self.run_until(|| {
            self.run_for(Duration::from_millis(100));
            let is_serving = |control: &mut Control<Host>| {
                let status = control.status()?;
                let open = control
                    .readings()
                    .into_values()
                    .filter(|reading| reading.gate == crate::volume::Gate::Open);
                let is_online = status.aggregates.iter().all(|aggregate| aggregate.state == State::Online);
                Ok(is_online && open.count() == volumes && status.moves.active.is_empty())
            };
            self.try_lead(is_serving).unwrap_or(false) && self.open_volumes() == volumes
        });
        self.status()
    }

    fn open_volumes(&self) -> usize {
        let running =
            self.processes.borrow().clone().into_iter().filter(|&(node, _)| self.world().is_running(node));
        running.map(|(_, process)| process.steward.borrow().staff.volumes.len()).sum()
    }

    pub fn owner(&self, aggregate: usize) -> usize {
        self.status().aggregates.iter().find(|own| own.name == format!("a{aggregate}")).unwrap().owner[1..]
            .parse()
            .unwrap()
    }

    /// Starts a request that the model knows nothing of. Returns what waits for the buffer's contents.
    pub fn submit(
        &self,
        (node, id): (usize, LunId),
        operation: Operation,
        (offset, length): (u64, u64),
        fill: u8,
    ) -> impl FnOnce() -> Result<Vec<u8>, IoError> {
        let tag = self.hosts().tick();
        let mut world = self.world();
        let port = &mut world.lives.get_mut(&node).unwrap().reactors[0].router;
        let (lun, mut buffer) = (port.table().get(id).unwrap().key, port.buffer(offset, length as usize));
        buffer.iter_mut().for_each(|buffer| buffer.fill(fill));
        port.submit(Request { lun, operation, offset, length, buffer, tag }).unwrap();
        move || {
            self.run_until(|| self.hosts().foreign.contains_key(&tag));
            let completion = self.hosts().foreign.remove(&tag).unwrap();
            completion.result.map(|_| completion.buffer.unwrap().to_vec())
        }
    }

    pub fn pause_hosts(&self) {
        self.hosts().habits.depth = 0;
        self.run_until(|| self.hosts().is_idle());
    }

    /// Reads every window whole, through a random node, and holds it to the promises.
    pub fn verify(&self) {
        self.pause_hosts();
        self.run_for(TEND_INTERVAL);
        let windows = self.hosts().windows.len();
        for index in 0..windows {
            let window = self.hosts().windows[index].clone();
            let node = self.pick(self.configs.len());
            let bytes = window.model.sectors() * SECTOR;
            let read = |done: u64| {
                let range = (window.start + done, TRANSFER_MAX_BYTES.min(bytes - done));
                self.submit((node, window.id), Operation::Read, range, 0)().unwrap()
            };
            let contents =
                (0..bytes).step_by(TRANSFER_MAX_BYTES as usize).map(read).collect::<Vec<_>>().concat();
            self.hosts().windows[index].model.check_restart(&contents, false);
        }
    }
}
