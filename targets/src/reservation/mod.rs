//! The one reservation state of each LUN, which binds SCSI and NVMe hosts alike.
//!
//! Each connection is a [`Member`]. It keeps a copy of its host's rights, so that a read or write costs
//! one atomic load. A change that must survive a restart is stored first, by a thread of its own, and
//! takes effect only then: no host ever sees a state that a crash could take back. In a cluster
//! every change goes that way: see `cluster.rs`.

mod cluster;
mod mailbox;
mod member;
mod state;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

pub(crate) use cluster::Announcement;
pub(crate) use mailbox::Mailbox;
pub use mailbox::{Fence, FenceWatch};
pub use member::{Change, Member};
use spillway_engine::{LunKey, NodeId, Table};
pub use state::{Action, HostId, Kind, Notice, Refusal, Registrant, Reservation, Rights};
pub use state::{REGISTRANTS_MAX, State};

use crate::fellowship::Fellowship;
use crate::net::Handle;
use cluster::Sharing;
use state::Effects;

/// Changes that may wait to be stored, on the whole node.
const UNSTORED_CHANGES_MAX: usize = 1024;
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps one record for each LUN across restarts. Every call may block.
pub trait Store: Send + Sync + 'static {
    fn load(&self, lun: LunKey) -> io::Result<Option<Vec<u8>>>;

    /// Returns once the record, or its removal, is durable.
    fn save(&self, lun: LunKey, record: Option<&[u8]>) -> io::Result<()>;

    /// As `save`, if the record still is `old`. Returns whether it was.
    fn swap(&self, lun: LunKey, old: Option<&[u8]>, new: &[u8]) -> io::Result<bool>;
}

/// What another host's change means for a member.
#[derive(Debug)]
pub enum Event {
    Notice(Notice),
    /// Abort the commands for the LUN, and drop the fence when the engine has none of them.
    Abort(Fence),
}

#[derive(Default)]
struct Unit {
    state: State,
    /// While any change waits for the store, later ones queue behind it.
    unstored_changes: usize,
    /// The LUN existed at this epoch, so a later table without it means that it was deleted.
    table_epoch: u64,
}

struct Address {
    host: HostId,
    mailbox: Arc<Mailbox<(LunKey, Event)>>,
}

#[derive(Default)]
struct Registry {
    units: HashMap<LunKey, Unit>,
    members: Vec<Address>,
}

impl Registry {
    /// Also forgets deleted LUNs, since this is the only place where the map grows.
    fn unit(&mut self, table: &Table, lun: LunKey) -> &mut Unit {
        if !self.units.contains_key(&lun) {
            let live: HashSet<LunKey> = table.luns().iter().map(|lun| lun.key).collect();
            self.units.retain(|key, unit| live.contains(key) || unit.table_epoch >= table.epoch());
        }
        self.units.entry(lun).or_insert_with(|| Unit { table_epoch: table.epoch(), ..Unit::default() })
    }
}

struct Job {
    lun: LunKey,
    host: HostId,
    action: Action,
    verdict: Arc<OnceLock<Result<(), Refusal>>>,
    /// Dropping it wakes the member that asked.
    fence: Fence,
}

/// The reservations of a node.
pub struct Reservations {
    registry: Mutex<Registry>,
    /// Rises, under the lock, whenever a host's rights may have changed.
    version: AtomicU64,
    store: Option<Box<dyn Store>>,
    jobs: Option<SyncSender<Job>>,
    fellowship: Option<Arc<Fellowship>>,
}

impl Reservations {
    /// Reservations that refuse every request to persist.
    pub fn volatile() -> Arc<Self> {
        Arc::new(Self {
            registry: Mutex::default(),
            version: 1.into(),
            store: None,
            jobs: None,
            fellowship: None,
        })
    }

    /// For a node on its own. Loads what is stored for the LUNs of `table`.
    pub fn open(store: impl Store, table: &Table) -> io::Result<Arc<Self>> {
        let mut registry = Registry::default();
        for lun in table.luns() {
            let Some(record) = store.load(lun.key)? else { continue };
            let state = serde_json::from_slice(&record).map_err(|error| {
                io::Error::other(format!(
                    "the stored reservations of LUN {:?} are damaged: {error}",
                    lun.name
                ))
            })?;
            let state = State { generation: 0, sole_user: None, ..state };
            registry.units.insert(lun.key, Unit { state, table_epoch: table.epoch(), ..Unit::default() });
        }
        Self::spawn(registry, Box::new(store), None)
    }

    /// For a node of a cluster, whose nodes all have the same `store`. Nothing is loaded yet.
    pub fn shared(store: impl Store, fellowship: Arc<Fellowship>) -> io::Result<Arc<Self>> {
        Self::spawn(Registry::default(), Box::new(store), Some(fellowship))
    }

    /// Starts the thread that stores changes.
    fn spawn(
        registry: Registry,
        store: Box<dyn Store>,
        fellowship: Option<Arc<Fellowship>>,
    ) -> io::Result<Arc<Self>> {
        let (sender, jobs) = sync_channel(UNSTORED_CHANGES_MAX);
        let (registry, store) = (Mutex::new(registry), Some(store));
        let reservations =
            Arc::new(Self { registry, version: 1.into(), store, jobs: Some(sender), fellowship });
        let weak = Arc::downgrade(&reservations);
        thread::Builder::new().name("reservations".into()).spawn(move || {
            let (mut sharing, mut swept_at) = (Sharing::default(), Instant::now());
            loop {
                let job = jobs.recv_timeout(SWEEP_INTERVAL).ok();
                let Some(reservations) = Weak::upgrade(&weak) else { return };
                if let Some(job) = job {
                    let _ = job.verdict.set(reservations.carry_out(&mut sharing, &job));
                }
                if swept_at.elapsed() >= SWEEP_INTERVAL {
                    reservations.sweep(&mut sharing);
                    swept_at = Instant::now();
                }
            }
        })?;
        Ok(reservations)
    }

    /// Joins for one connection of `host`. `handle` is woken when it has an event or a change is done.
    pub fn join(self: &Arc<Self>, host: HostId, handle: Handle) -> Member {
        let mailbox = Arc::new(Mailbox::new(handle));
        self.lock().members.push(Address { host: host.clone(), mailbox: mailbox.clone() });
        Member::new(self.clone(), host, mailbox)
    }

    /// The registrants and the reservation of a LUN now.
    pub fn state(&self, lun: LunKey) -> State {
        self.lock().units.get(&lun).map(|unit| unit.state.clone()).unwrap_or_default()
    }

    /// Whether a request to persist can be honoured.
    pub fn can_persist(&self) -> bool {
        self.jobs.is_some()
    }

    /// The other nodes, if these reservations are a cluster's.
    pub(crate) fn fellowship(&self) -> Option<&Arc<Fellowship>> {
        self.fellowship.as_ref()
    }

    /// Ends the SCSI-2 RESERVEs that `is_ended` picks, and holds `fence` until they have ended.
    pub(crate) fn end_sole_use(&self, is_ended: impl Fn(LunKey, &HostId) -> bool, fence: &Fence) {
        self.release_where(&mut self.lock(), |_, lun, user| is_ended(lun, user), fence);
    }

    fn release_where(
        &self,
        registry: &mut Registry,
        is_ended: impl Fn(&Registry, LunKey, &HostId) -> bool,
        fence: &Fence,
    ) {
        let release = |(&lun, unit): (&LunKey, &Unit)| {
            let host = unit.state.sole_user.as_ref().filter(|user| is_ended(registry, lun, user))?.clone();
            Some(Job {
                lun,
                host,
                action: Action::SoleUse(false),
                verdict: Arc::default(),
                fence: fence.clone(),
            })
        };
        for job in registry.units.iter().filter_map(release).collect::<Vec<_>>() {
            // If this fails, a sweep ends the RESERVE once its session has gone.
            let _ = self.start(registry, job);
        }
    }

    /// Catches up with the cluster, and ends the RESERVEs whose session or node has gone.
    fn sweep(&self, sharing: &mut Sharing) {
        let table = match (&self.store, &self.fellowship) {
            // Without the store nothing can be mended, and the next sweep tries again.
            (Some(store), Some(others)) if sharing.settle(self, (&**store, others)).is_err() => return,
            (_, others) => others.as_ref().map(|others| others.table()).unwrap_or_default(),
        };
        let is_orphan = |registry: &Registry, lun, user: &HostId| {
            registry.units[&lun].unstored_changes == 0
                && match user.port().map(NodeId).filter(|&node| node != table.node) {
                    Some(node) => table.chart.nodes.get(&node).is_none_or(|peer| !peer.up),
                    None => registry.members.iter().all(|member| member.host != *user),
                }
        };
        self.release_where(&mut self.lock(), is_orphan, &Fence::new(Handle::default()));
    }

    fn lock(&self) -> MutexGuard<'_, Registry> {
        crate::lock(&self.registry)
    }

    /// The job's LUN has a unit.
    fn start(&self, registry: &mut Registry, job: Job) -> Result<(), Refusal> {
        let unit = registry.units.get_mut(&job.lun).ok_or(Refusal::NotStored)?;
        if self.fellowship.is_none() && unit.unstored_changes == 0 {
            let mut state = unit.state.clone();
            let effects = state.apply(&job.host, &job.action)?;
            if !must_store(&unit.state, &state, &job.action) {
                self.publish(registry, job.lun, state, &effects, &job.fence);
                let _ = job.verdict.set(Ok(()));
                return Ok(());
            }
        }
        self.jobs.as_ref().ok_or(Refusal::NotStored)?.try_send(job).map_err(|_| Refusal::Busy)?;
        unit.unstored_changes += 1;
        Ok(())
    }

    fn carry_out(&self, sharing: &mut Sharing, job: &Job) -> Result<(), Refusal> {
        let verdict = match (&self.store, &self.fellowship) {
            (Some(store), Some(fellowship)) => sharing.change(self, (&**store, fellowship), job),
            (Some(store), None) => self.store_and_publish(&**store, job),
            (None, _) => Err(Refusal::NotStored),
        };
        if let Some(unit) = self.lock().units.get_mut(&job.lun) {
            unit.unstored_changes = unit.unstored_changes.saturating_sub(1);
        }
        verdict
    }

    fn store_and_publish(&self, store: &dyn Store, job: &Job) -> Result<(), Refusal> {
        let old = self.state(job.lun);
        let mut state = old.clone();
        let effects = state.apply(&job.host, &job.action)?;
        if must_store(&old, &state, &job.action) {
            save(store, job.lun, &state).map_err(|error| {
                tracing::error!("cannot store a reservation, so the host's command fails: {error}");
                Refusal::NotStored
            })?;
        }
        self.publish(&mut self.lock(), job.lun, state, &effects, &job.fence);
        Ok(())
    }

    fn publish(&self, registry: &mut Registry, lun: LunKey, state: State, effects: &Effects, fence: &Fence) {
        let Some(unit) = registry.units.get_mut(&lun) else { return };
        unit.state = state;
        self.version.fetch_add(1, Ordering::Release);
        for Address { host, mailbox } in &registry.members {
            for (_, notice) in effects.notices.iter().filter(|(to, _)| to == host) {
                mailbox.post((lun, Event::Notice(*notice)));
            }
            if effects.aborted.contains(host) {
                mailbox.post((lun, Event::Abort(fence.clone())));
            }
        }
    }
}

/// For a node on its own.
fn must_store(old: &State, new: &State, action: &Action) -> bool {
    (old.is_persistent || new.is_persistent) && !matches!(action, Action::SoleUse(_))
}

fn save(store: &dyn Store, lun: LunKey, state: &State) -> io::Result<()> {
    let record = state.is_persistent.then(|| serde_json::to_vec(state)).transpose()?;
    store.save(lun, record.as_deref())
}
