//! The simulated node: the real reactors and control, stepped in a seeded order, killed and restarted.

use std::cell::{RefCell, RefMut};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use spillway_config::{Backing, Config};
use spillway_nvme::device::Fence;
use uuid::Uuid;

use super::device::{Faults, Fuse, Image, SimulatedDevice};
use super::host::{Hosts, windows_of};
use super::model::SECTOR;
use super::records::SimulatedRecords;
use crate::aggregate::{Access, Aggregate, Drive, new_uuid};
use crate::catalog::Catalog;
use crate::control::{Control, Driver};
use crate::offline::{check_aggregates, recover_from};
use crate::reactor::placement::Cpu;
use crate::reactor::{Links, Reactor};
use crate::steward::order::{Answer, Order};
use crate::steward::{Machine, Plan, Staff, Steward, Waiter};
use crate::store::Price;
use crate::{
    Chart, CheckReport, Error, IoError, Lun, LunId, NodeId, Operation, Port, RecoverReport, Request, Status,
    TRANSFER_MAX_BYTES,
};

pub const MIB: u64 = 1 << 20;
const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// Whatever has not happened in this much simulated time never will.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct World {
    pub reactors: Vec<Reactor>,
    pub hosts: Hosts,
    pub now: Instant,
    fuse: Fuse,
    random: fastrand::Rng,
}

impl World {
    /// One turn of one reactor. Returns false once the node has died.
    fn step(&mut self) -> bool {
        let reactor = self.random.usize(..self.reactors.len());
        let (reactor, now) = (&mut self.reactors[reactor], self.now);
        self.hosts.submit_some(&mut reactor.router);
        let worked = reactor.turn(now, || now);
        while let Some(completion) = reactor.router.completion() {
            self.hosts.complete(completion, self.fuse.has_blown());
        }
        let is_due = |reactor: &Reactor| reactor.deadline().is_some_and(|at| at <= now);
        let idle = !worked && !self.reactors.iter().any(is_due);
        self.now += Duration::from_micros(self.random.u64(..if idle { 4000 } else { 40 }));
        !self.fuse.has_blown()
    }
}

#[derive(Clone)]
pub struct Stepper(Rc<RefCell<World>>);

/// The devices of all aggregates, which are opened in order.
#[derive(Clone)]
pub struct Bench(Stepper, Rc<RefCell<std::vec::IntoIter<Drive>>>);

impl Waiter for Bench {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        self.0.receive(answer, timeout)
    }

    fn now(&self) -> Instant {
        self.0.now()
    }
}

impl Machine for Bench {
    fn open(&self, _: &spillway_config::Device, _: Access) -> Result<Drive, Error> {
        Ok(self.1.borrow_mut().next().unwrap())
    }

    fn inspect(&self, _: &spillway_config::Device, _: &str, _: Uuid) -> Result<Fence, Error> {
        unreachable!("a node on its own relocates nothing")
    }
}

/// The leader's way to the node's own steward.
#[derive(Clone)]
pub struct Intercom(Stepper, Rc<RefCell<Steward<Bench>>>);

impl Waiter for Intercom {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        self.0.receive(answer, timeout)
    }

    fn now(&self) -> Instant {
        self.0.now()
    }
}

impl Driver for Intercom {
    fn send(&self, _: NodeId, _: &Chart, term: u64, order: Order, answer: Answer) {
        self.1.borrow_mut().obey(term, order, answer);
    }
}

impl Waiter for Stepper {
    fn now(&self) -> Instant {
        self.0.borrow().now
    }

    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        let mut world = self.0.borrow_mut();
        let deadline = world.now + timeout;
        while !world.fuse.has_blown() && world.now < deadline {
            if let Ok(value) = answer.try_recv() {
                return Some(value);
            }
            world.step();
        }
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Death {
    Kill,
    PowerLoss,
}

pub struct Node {
    pub config: Config,
    /// Of all aggregates, in order.
    pub devices: Vec<SimulatedDevice>,
    pub fuse: Fuse,
    pub random: fastrand::Rng,
    pub point_blocks: u64,
    pub cache_bytes: usize,
    /// Mostly dear, so that crashes meet the cleaner.
    pub price: Option<Price>,
    pub records: Arc<SimulatedRecords>,
    world: Stepper,
    control: Option<Control<Intercom>>,
    alarm: Arc<AtomicBool>,
    tended: Instant,
    power_lost: bool,
}

impl Node {
    /// `memory` devices stand for simulated ones. Hosts use the last `window_bytes` of each LUN.
    pub fn new(yaml: &str, window_bytes: u64, seed: u64) -> Self {
        let config = Config::parse(yaml.as_bytes(), Path::new("/simulated.yaml")).unwrap();
        let (mut random, fuse, now) = (fastrand::Rng::with_seed(seed), Fuse::default(), Instant::now());
        fuse.set(u64::MAX);
        let device = |device: &spillway_config::Device| match device.backing {
            Backing::Memory { size_bytes } => SimulatedDevice::new(size_bytes, &fuse, random.u64(..)),
            _ => panic!("the simulator has only memory devices"),
        };
        let devices = config.aggregates.iter().flat_map(|aggregate| &aggregate.devices).map(device).collect();
        let hosts = Hosts::new(windows_of(&config, window_bytes), random.u64(..));
        let world = World { reactors: Vec::new(), hosts, now, fuse: fuse.clone(), random: random.fork() };
        Self {
            config,
            devices,
            records: Arc::new(SimulatedRecords::new(&fuse)),
            fuse,
            cache_bytes: 1,
            price: [Some(Price::Dear), Some(Price::Dear), None][seed as usize % 3],
            point_blocks: random.choice([48, 300, 2000]).unwrap(),
            random,
            world: Stepper(Rc::new(RefCell::new(world))),
            control: None,
            alarm: Arc::default(),
            tended: now,
            power_lost: false,
        }
    }

    /// A node that has been formatted and is serving.
    pub fn started(yaml: &str, window_bytes: u64, seed: u64) -> Self {
        let mut node = Self::new(yaml, window_bytes, seed);
        node.start().unwrap();
        node
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.world.0.borrow_mut()
    }

    pub fn hosts(&self) -> RefMut<'_, Hosts> {
        RefMut::map(self.world(), |world| &mut world.hosts)
    }

    pub fn control(&mut self) -> &mut Control<Intercom> {
        self.control.as_mut().expect("the node is running")
    }

    pub fn steward(&self) -> RefMut<'_, Steward<Bench>> {
        self.control.as_ref().expect("the node is running").crew.driver.1.borrow_mut()
    }

    pub fn set_faults(&self, faults: Faults) {
        self.devices.iter().for_each(|device| device.medium().faults = faults);
    }

    fn drives(&self) -> Vec<Vec<Drive>> {
        let mut devices = (0..).zip(&self.devices);
        let mut drive = |device: &spillway_config::Device| {
            let (index, simulated) = devices.next().expect("each device is simulated");
            Drive::new(format!("device{index}"), Arc::new(simulated.clone())).with_caps_of(device)
        };
        self.config
            .aggregates
            .iter()
            .map(|aggregate| aggregate.devices.iter().map(&mut drive).collect())
            .collect()
    }

    pub fn start(&mut self) -> Result<(), Error> {
        let cpus: Vec<_> =
            (0..self.random.usize(1..=3)).map(|id| Cpu { id, numa_node: None, is_sibling: false }).collect();
        let mut catalog = Catalog::load(self.records.clone(), new_uuid(&mut self.random))?;
        let drives: Vec<_> = self.drives().into_iter().flatten().collect();
        let bench = Bench(self.world.clone(), Rc::new(RefCell::new(drives.into_iter())));
        let plan = Plan::make(&self.config, &catalog, &bench, &cpus, false, &mut self.random)?;
        let (links, now) = (Links::mesh(plan.cpus.len()).unwrap(), self.world().now);
        let reactors = links.iter().map(|links| links.door.clone()).zip(plan.cpus.clone()).collect();
        self.world().reactors = links.into_iter().map(|links| Reactor::new(links, now).unwrap()).collect();
        let (staff, rung) =
            (Staff { waiter: bench, reactors, volumes: Default::default() }, self.alarm.clone());
        let (records, alarm) = (self.records.clone(), Arc::new(move || rung.store(true, Relaxed)));
        let mut steward =
            Steward::new(&self.config, NodeId::default(), records, staff, self.random.fork(), alarm);
        (steward.store.point_blocks, steward.store.cache_bytes) = (self.point_blocks, self.cache_bytes);
        steward.store.price = self.price;
        steward.install_all(plan, &mut catalog)?;
        self.devices.iter().for_each(|device| device.medium().is_new = false);
        let intercom = Intercom(self.world.clone(), Rc::new(RefCell::new(steward)));
        self.control = Some(Control::alone(&self.config, catalog, intercom, self.random.fork())?);
        Ok(())
    }

    pub fn crash(&mut self, death: Death) {
        self.control = None;
        self.world().reactors.clear();
        self.hosts().disconnect();
        if death == Death::PowerLoss {
            self.devices.iter().for_each(|device| device.medium().lose_power());
            self.power_lost = true;
        }
        self.fuse.set(u64::MAX);
    }

    pub fn random_death(&mut self) -> Death {
        if self.random.bool() { Death::Kill } else { Death::PowerLoss }
    }

    /// Crashes, starts again, and checks every sector.
    pub fn restart(&mut self, death: Death) {
        self.crash(death);
        self.start().unwrap();
        self.verify().unwrap();
    }

    /// Runs hosts and management until `done`. Returns false if the node dies first.
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let deadline = self.world().now + PATIENCE;
        while !done(self) {
            let now = self.world().now;
            assert!(now < deadline, "the node is stuck");
            if self.alarm.swap(false, Relaxed) || now >= self.tended + TEND_INTERVAL {
                self.tended = now;

                let kept = self.steward().tend();
                let tended = kept.and(self.control().tend());
                self.excuse(tended);
            }
            if !self.world().step() {
                return false;
            }
        }
        !self.fuse.has_blown()
    }

    /// Management may fail only when the node is dying, or its devices are failing or full.
    pub fn excuse<T>(&self, result: Result<T, Error>) -> Option<T> {
        let habits = self.hosts().habits;
        let is_excused = |error: &Error| {
            self.fuse.has_blown() || habits.may_fail || habits.may_fill && matches!(error, Error::Conflict(_))
        };
        result.inspect_err(|error| assert!(is_excused(error), "{error}")).ok()
    }

    pub fn run_for(&mut self, duration: Duration) -> bool {
        let end = self.world().now + duration;
        self.run_until(|node| node.world().now >= end)
    }

    /// Lets hosts complete this many more requests.
    pub fn run_requests(&mut self, count: u64) -> bool {
        let end = self.hosts().tally.completed + count;
        self.run_until(|node| node.hosts().tally.completed >= end)
    }

    /// Stops the hosts, and waits for their requests and for all moves.
    pub fn quiesce(&mut self) -> bool {
        self.pause_hosts().is_some() && self.run_until(|node| node.control().moves().active.is_empty())
    }

    pub fn status(&mut self) -> Status {
        let crew = &self.control().crew;
        crew.settle(&crew.ready_volumes(), Duration::from_secs(2));
        self.control().status().unwrap()
    }

    /// A request that the model knows nothing of. Returns the buffer's contents.
    pub fn request(
        &mut self,
        id: LunId,
        operation: Operation,
        offset: u64,
        length: u64,
        data: &[u8],
    ) -> Result<Vec<u8>, IoError> {
        let tag = self.hosts().tick();
        {
            let port = &mut self.world().reactors[0].router;
            let bytes = if operation == Operation::Read { length as usize } else { data.len() };
            let mut buffer = port.buffer(offset, bytes).filter(|_| bytes > 0);
            buffer.iter_mut().for_each(|buffer| buffer[..data.len()].copy_from_slice(data));
            let lun = port.table().get(id).unwrap().key;
            port.submit(Request { lun, operation, offset, length, buffer, tag }).unwrap();
        }
        self.run_until(|node| node.hosts().foreign.contains_key(&tag));
        let completion = self.hosts().foreign.remove(&tag).ok_or(IoError::Device)?;
        completion.result.map(|_| completion.buffer.map(|buffer| buffer.to_vec()).unwrap_or_default())
    }

    /// One request of a window that the model follows, run to its end.
    pub fn perform(&mut self, window: usize, operation: Operation, sectors: std::ops::Range<u64>) {
        {
            let World { reactors, hosts, .. } = &mut *self.world();
            hosts.submit(&mut reactors[0].router, window, operation, sectors);
        }
        self.run_until(|node| node.hosts().is_idle());
    }

    /// Writes all of a window.
    pub fn fill(&mut self, window: usize) {
        let (sectors, step) = (self.hosts().windows[window].model.sectors(), MIB / 4 / SECTOR);
        (0..sectors).step_by(step as usize).for_each(|start| {
            self.perform(window, Operation::Write { fua: false }, start..sectors.min(start + step))
        });
    }

    pub fn read_all(&mut self, id: LunId, start: u64, bytes: u64) -> Result<Vec<u8>, IoError> {
        let mut all = Vec::new();
        for done in (0..bytes).step_by(TRANSFER_MAX_BYTES as usize) {
            all.extend(self.request(
                id,
                Operation::Read,
                start + done,
                TRANSFER_MAX_BYTES.min(bytes - done),
                &[],
            )?);
        }
        Ok(all)
    }

    /// The LUN of a window.
    pub fn lun(&mut self, window: usize) -> Lun {
        let id = self.hosts().windows[window].id;
        self.control()
            .catalog
            .luns
            .values()
            .map(|layout| layout.lun())
            .find(|lun| lun.id == id)
            .unwrap()
            .clone()
    }

    /// Stops the hosts, and waits for their requests.
    pub fn pause_hosts(&mut self) -> Option<()> {
        self.hosts().habits.depth = 0;
        self.run_until(|node| node.hosts().is_idle()).then_some(())
    }

    /// Reads every window whole, just after a start, and holds it to the promises.
    pub fn verify(&mut self) -> Result<(), IoError> {
        let windows: Vec<_> = self
            .hosts()
            .windows
            .iter()
            .map(|window| (window.id, window.start, window.model.sectors() * SECTOR))
            .collect();
        let mut contents = Vec::new();
        for (id, start, bytes) in windows {
            contents.push(self.read_all(id, start, bytes)?);
        }
        let power_lost = std::mem::take(&mut self.power_lost);
        for (window, bytes) in self.hosts().windows.iter_mut().zip(contents) {
            window.model.check_restart(&bytes, power_lost);
        }
        Ok(())
    }

    pub fn inspect(&self) -> Vec<Aggregate> {
        let inspect = |(wanted, drives): (&spillway_config::Aggregate, _)| {
            Aggregate::inspect(&wanted.name, drives).unwrap().unwrap()
        };
        self.config.aggregates.iter().zip(self.drives()).map(inspect).collect()
    }

    /// `spillway check`, on a node that is down.
    pub fn check(&self) -> CheckReport {
        check_aggregates(
            &self.config,
            &mut self.inspect(),
            Catalog::load(self.records.clone(), Uuid::nil()),
            &|_| (),
        )
        .unwrap()
    }

    pub fn assert_sound(&self) {
        let report = self.check();
        assert!(report.sound, "{report:#?}");
    }

    pub fn recorded(&self, aggregate: &str) -> crate::catalog::AggregateRecord {
        crate::catalog::AggregateRecord::load(&*self.records, aggregate).unwrap().unwrap()
    }

    pub fn lose_catalog(&self) {
        self.records.contents.lock().unwrap().clear();
    }

    /// `spillway recover`, on a node that is down.
    pub fn recover(&self) -> RecoverReport {
        recover_from(&self.config, &self.inspect(), self.records.clone()).unwrap()
    }

    pub fn delete_orphans(&mut self) {
        for orphan in self.control().orphans() {
            self.control().delete_orphan(orphan.number).unwrap();
        }
    }

    pub fn images(&self) -> Vec<Image> {
        self.devices.iter().map(|device| device.medium().image()).collect()
    }

    /// A start that must fail, and write nothing to the devices. Returns its message.
    pub fn refusal(&mut self) -> String {
        let (before, error) = (self.images(), self.start().unwrap_err().to_string());
        self.crash(Death::Kill);
        assert!(before == self.images(), "{error}");
        error
    }

    pub fn has_event(&mut self, words: &str) -> bool {
        self.status();
        self.control().events.list().iter().any(|event| event.message.contains(words))
    }

    /// Deletes every LUN, and asserts that this gives all space back.
    pub fn assert_nothing_leaks(&mut self) {
        assert_eq!(self.control().orphans(), []);
        for lun in self.status().luns {
            self.control().delete_lun(&lun.name).unwrap();
        }
        assert!(self.run_until(|node| {
            node.steward().staff.readings().unwrap().values().all(|reading| !reading.reaping)
        }));
        self.status();
        assert!(self.run_until(|node| node.control().catalog.releases.is_empty()));
        self.crash(Death::Kill);
        let report = self.check();
        assert!(report.sound && report.volumes.iter().all(|volume| volume.data_blocks == 0), "{report:#?}");
        // What stays is the space tree, and the descriptor of the inode for reminders.
        assert!(report.volumes.iter().all(|volume| volume.metadata_blocks <= 8), "{report:#?}");
    }
}
