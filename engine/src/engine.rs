//! A running engine: its reactor threads, and management behind one lock.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spillway_config::{self as config, Config, Poll};

use crate::aggregate::{Access, new_uuid, open_drives};
use crate::catalog::{Catalog, LocalRecords};
use crate::control::explain::Explanation;
use crate::control::{Control, Crew, Plan, Threads};
use crate::reactor::{self, Door, Links, placement};
use crate::status::{Moves, SnapshotStatus};
use crate::{Error, Event, Frontend, LunUpdate, MoveSpec, Notes, Status, Table};

const TEND_INTERVAL: Duration = Duration::from_secs(1);

/// Makes a front end on its reactor's thread.
pub type FrontendFactory = Box<dyn FnOnce() -> io::Result<Box<dyn Frontend>> + Send>;

/// Every method blocks, and can be called from any thread but a reactor's.
pub struct Engine {
    // Dropped first: reactors finish their device commands before the devices are unlocked.
    reactors: Reactors,
    control: Arc<Mutex<Control<Threads>>>,
    crew: Crew<Threads>,
    notes: Notes,
    tender: Mutex<Option<JoinHandle<()>>>,
    stopping: Arc<AtomicBool>,
}

/// Stops the threads when dropped.
#[derive(Default)]
struct Reactors(Mutex<Vec<(Arc<Door>, JoinHandle<()>)>>);

impl Reactors {
    fn stop(&self) {
        for (door, thread) in lock(&self.0).drain(..) {
            while !thread.is_finished() && door.post(Box::new(|reactor| reactor.stopping = true)).is_err() {
                thread::yield_now();
            }
            // A reactor that panicked has said so.
            let _ = thread.join();
        }
    }
}

impl Drop for Reactors {
    fn drop(&mut self) {
        self.stop();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random() -> Result<fastrand::Rng, Error> {
    let seed = getrandom::u64().map_err(|cause| Error::System {
        action: "get random numbers",
        cause: io::Error::other(cause.to_string()),
    });
    seed.map(fastrand::Rng::with_seed)
}

impl Engine {
    /// Locks the devices, formats blank ones, recovers the volumes, and creates what the configuration
    /// names. With `force`, devices that hold something else are erased. `state_dir` must exist.
    pub fn open(config: &Config, force: bool) -> Result<Self, Error> {
        let mut random = random()?;
        let catalog = Catalog::load(Arc::new(LocalRecords::new(&config.state_dir)), new_uuid(&mut random))?;
        let access = Access { node: &config.node, create: true, seize: false, wait: true };
        let open =
            |wanted: &config::Aggregate| open_drives(wanted, catalog.aggregates.get(&wanted.name), access);
        let drives = config.aggregates.iter().map(open).collect::<Result<_, _>>()?;
        let plan = Plan::prepare(config, catalog, drives, &placement::allowed_cpus(), force, random)?;

        let (reactors, mut doors) = (Reactors::default(), Vec::new());
        for (links, &core) in Links::mesh(plan.cores.len())
            .map_err(Error::system("join the reactors"))?
            .into_iter()
            .zip(&plan.cores)
        {
            let door = links.door.clone();
            let thread = reactor::thread::spawn(links, plan.sites(), core, config.poll == Poll::Adaptive);
            lock(&reactors.0).push((door.clone(), thread.map_err(Error::system("start a reactor"))?));
            doors.push(door);
        }

        let (hand_over, handed) = std::sync::mpsc::channel();
        let stopping = Arc::<AtomicBool>::default();
        let stop = stopping.clone();
        let tender = thread::Builder::new()
            .name("control".into())
            .spawn(move || handed.recv().map_or((), |control| tend(&control, &stop)));
        let tender = tender.map_err(Error::system("start a thread"))?;
        let sleeper = tender.thread().clone();
        let control = plan.start(doors, Threads, Arc::new(move || sleeper.unpark()))?;
        let (crew, notes) = (control.crew.clone(), control.catalog.notes());
        let control = Arc::new(Mutex::new(control));
        hand_over.send(Arc::downgrade(&control)).expect("the thread waits for this");
        Ok(Self { reactors, control, crew, notes, tender: Mutex::new(Some(tender)), stopping })
    }

    pub fn reactor_count(&self) -> usize {
        self.crew.reactors.len()
    }

    pub fn notes(&self) -> Notes {
        self.notes.clone()
    }

    /// The rest of the cluster, unless the node is on its own.
    pub fn fellows(&self) -> Option<Arc<dyn crate::Fellows>> {
        None
    }

    /// The LUNs as the reactors have them.
    pub fn table(&self) -> Table {
        lock(&self.control).table()
    }

    /// Gives a reactor its front end.
    pub fn attach(&self, reactor: usize, make: FrontendFactory) -> Result<(), Error> {
        let attached =
            self.crew.on_reactor(reactor, |reactor| make().map(|frontend| reactor.frontend = Some(frontend)));
        self.crew.wait(attached)?.map_err(Error::system("start a front end"))
    }

    /// With exact space figures, which costs each volume that was written a consistency point.
    pub fn status(&self) -> Result<Status, Error> {
        self.crew.settle();
        self.recent_status()
    }

    /// With space figures up to ten seconds old. Fit for polling.
    pub fn recent_status(&self) -> Result<Status, Error> {
        lock(&self.control).status()
    }

    pub fn moves(&self) -> Moves {
        lock(&self.control).moves()
    }

    /// The latest, oldest first.
    pub fn events(&self) -> Vec<Event> {
        lock(&self.control).events.list()
    }

    pub fn create_lun(&self, lun: &config::Lun) -> Result<(), Error> {
        lock(&self.control).create_luns(std::slice::from_ref(lun))
    }

    /// Resizes a LUN or changes its settings, under I/O.
    pub fn update_lun(&self, name: &str, update: LunUpdate) -> Result<(), Error> {
        lock(&self.control).update_lun(name, update)
    }

    pub fn delete_lun(&self, name: &str) -> Result<(), Error> {
        lock(&self.control).delete_lun(name)
    }

    /// Returns after the cutover, with the IDs of the moves, which stay in [`Self::moves`] until they end.
    /// There are none if all of the range is on the destination already.
    pub fn move_lun(&self, name: &str, spec: &MoveSpec) -> Result<Vec<u64>, Error> {
        lock(&self.control).move_lun(name, spec)
    }

    /// What the rebalancer saw in its last window, and what it did about it.
    pub fn explain(&self) -> Explanation {
        lock(&self.control).explain()
    }

    /// Takes the LUNs, the stripe sets and the rebalancing settings from `config`, as a start would.
    pub fn reconfigure(&self, config: &Config) -> Result<(), Error> {
        lock(&self.control).reconfigure(config)
    }

    /// Stops or lets the node start moves of its own. Those under way go on.
    pub fn pause_rebalancing(&self, paused: bool) -> Result<(), Error> {
        lock(&self.control).pause_rebalancing(paused)
    }

    /// At one moment across all of the LUN's volumes, and durable on return.
    pub fn create_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        lock(&self.control).create_snapshot(lun, name)
    }

    /// The oldest first.
    pub fn snapshots(&self, lun: &str) -> Result<Vec<SnapshotStatus>, Error> {
        let layouts = lock(&self.control).snapshots(lun)?;
        self.crew.settle();
        layouts.iter().map(|layout| self.crew.snapshot_status(layout)).collect()
    }

    /// The LUN keeps its ID and UUID, but gets a new key. Its reservations end, and requests in flight fail.
    pub fn restore_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        lock(&self.control).restore_snapshot(lun, name)
    }

    pub fn delete_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        lock(&self.control).delete_snapshot(lun, name)
    }

    pub fn clone_lun(&self, lun: &str, snapshot: &str, name: &str, id: Option<u32>) -> Result<(), Error> {
        lock(&self.control).clone_lun(lun, snapshot, name, id)
    }

    /// Starts a scrub unless one is running. Status follows it.
    pub fn scrub(&self, aggregate: &str) -> Result<(), Error> {
        lock(&self.control).scrub(aggregate)
    }

    /// Starts to rebuild a mirror's device `old`, given by its path or its number from 1, onto `new`,
    /// which may be the same. With `force`, what `new` holds is erased. Status follows it as a scrub.
    pub fn replace_device(&self, aggregate: &str, old: &str, new: PathBuf, force: bool) -> Result<(), Error> {
        let mut control = lock(&self.control);
        let leg = control.find_leg(aggregate, old)?;
        let drive = control.open_replacement(leg, new)?;
        control.replace(leg, drive, force)
    }

    pub fn create_stripe_set(&self, set: &config::StripeSet) -> Result<(), Error> {
        lock(&self.control).create_stripe_set(set)
    }

    /// Adds volumes, which starts a new epoch.
    pub fn extend_stripe_set(&self, name: &str, volumes: &[String]) -> Result<(), Error> {
        lock(&self.control).extend_stripe_set(name, volumes)
    }

    /// `size_bytes` is the volume's whole share of its aggregate, rounded up to slabs.
    pub fn grow_volume(&self, name: &str, size_bytes: u64) -> Result<(), Error> {
        lock(&self.control).grow_volume(name, size_bytes)
    }

    /// Drops the hosts' connections, makes everything durable and ends the reactors. An error means
    /// that some volume could not be flushed.
    pub fn stop(&self) -> Result<(), Error> {
        let Some(tender) = lock(&self.tender).take() else { return Ok(()) };
        self.stopping.store(true, Relaxed);
        tender.thread().unpark();
        let _ = tender.join();
        let _no_management = lock(&self.control);
        let stored = self.crew.on_reactors(|reactor| reactor.frontend = None).and_then(|_| {
            let results = self.crew.on_volumes(async |volume| volume.store.settle().await)?;
            let error = |(id, result): (_, Result<(), _>)| {
                result.map_err(|fault| self.crew.volume_error(id, format!("could not be flushed: {fault}")))
            };
            results.into_iter().try_for_each(error)
        });
        self.reactors.stop();
        stored
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::error!("{error}");
        }
    }
}

fn tend(control: &Weak<Mutex<Control<Threads>>>, stopping: &AtomicBool) {
    let mut last_error = None;
    while let Some(control) = control.upgrade().filter(|_| !stopping.load(Relaxed)) {
        let error = lock(&control).tend().err().map(|error| error.to_string());
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::warn!("{error}");
        }
        last_error = error;
        thread::park_timeout(TEND_INTERVAL);
    }
}
