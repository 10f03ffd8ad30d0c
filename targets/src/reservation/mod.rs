//! The one reservation state of each LUN, which binds SCSI and NVMe hosts alike.
//!
//! Each connection is a [`Member`]. It keeps a copy of its host's rights, so that a read or write costs
//! one atomic load. A change that must survive a restart is stored first, by a thread of its own, and
//! takes effect only then: no host ever sees a state that a crash could take back.

mod mailbox;
mod member;
mod state;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::{io, thread};

pub(crate) use mailbox::Mailbox;
pub use mailbox::{Fence, FenceWatch};
pub use member::{Change, Member};
use spillway_engine::{LunKey, Table};
pub use state::{Action, HostId, Kind, Notice, Refusal, Registrant, Reservation, Rights};
pub use state::{REGISTRANTS_MAX, State};

use crate::net::Handle;
use state::Effects;

/// Changes that may wait to be stored, on the whole node.
const UNSTORED_CHANGES_MAX: usize = 1024;

/// Keeps one record for each LUN across restarts. Both calls may block.
pub trait Store: Send + 'static {
    fn load(&self, lun: LunKey) -> io::Result<Option<Vec<u8>>>;

    /// Returns once the record, or its removal, is durable.
    fn save(&self, lun: LunKey, record: Option<&[u8]>) -> io::Result<()>;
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
    /// The holder of a SCSI-2 RESERVE, which is never stored.
    sole_user: Option<HostId>,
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
    jobs: Option<SyncSender<Job>>,
}

impl Reservations {
    /// Reservations that refuse every request to persist.
    pub fn volatile() -> Arc<Self> {
        Arc::new(Self { registry: Mutex::default(), version: AtomicU64::new(1), jobs: None })
    }

    /// Loads what is stored for the LUNs of `table`, and starts the thread that stores changes.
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
            registry.units.insert(lun.key, Unit { state, table_epoch: table.epoch(), ..Unit::default() });
        }
        let (sender, jobs) = sync_channel(UNSTORED_CHANGES_MAX);
        let reservations =
            Arc::new(Self { registry: Mutex::new(registry), version: AtomicU64::new(1), jobs: Some(sender) });
        let weak = Arc::downgrade(&reservations);
        thread::Builder::new().name("reservations".into()).spawn(move || {
            while let Ok(job) = jobs.recv()
                && let Some(reservations) = Weak::upgrade(&weak)
            {
                let _ = job.verdict.set(reservations.store_and_publish(&store, &job));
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

    /// Whether any host holds a SCSI-2 RESERVE on the LUN.
    pub fn has_sole_user(&self, lun: LunKey) -> bool {
        self.lock().units.get(&lun).is_some_and(|unit| unit.sole_user.is_some())
    }

    /// Ends the SCSI-2 RESERVEs that `is_ended` picks.
    pub(crate) fn end_sole_use(&self, is_ended: impl Fn(LunKey, &HostId) -> bool) {
        for (&lun, unit) in &mut self.lock().units {
            if unit.sole_user.take_if(|host| is_ended(lun, host)).is_some() {
                self.version.fetch_add(1, Ordering::Release);
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start(&self, table: &Table, job: Job) -> Result<(), Refusal> {
        let mut registry = self.lock();
        let unit = registry.unit(table, job.lun);
        if unit.sole_user.is_some() {
            return Err(Refusal::Conflict);
        }
        if unit.unstored_changes == 0 && !unit.state.is_persistent {
            let mut state = unit.state.clone();
            let effects = state.apply(&job.host, &job.action)?;
            if !state.is_persistent {
                self.publish(&mut registry, &job, state, effects);
                let _ = job.verdict.set(Ok(()));
                return Ok(());
            }
        }
        self.jobs.as_ref().ok_or(Refusal::NotStored)?.try_send(job).map_err(|_| Refusal::Busy)?;
        unit.unstored_changes += 1;
        Ok(())
    }

    fn store_and_publish(&self, store: &impl Store, job: &Job) -> Result<(), Refusal> {
        let mut state = self.state(job.lun);
        let was_persistent = state.is_persistent;
        let effects = state.apply(&job.host, &job.action).and_then(|effects| {
            if was_persistent || state.is_persistent {
                save(store, job.lun, &state).map_err(|error| {
                    tracing::error!("cannot store a reservation, so the host's command fails: {error}");
                    Refusal::NotStored
                })?;
            }
            Ok(effects)
        });
        let mut registry = self.lock();
        if let Some(unit) = registry.units.get_mut(&job.lun) {
            unit.unstored_changes -= 1;
        }
        effects.map(|effects| self.publish(&mut registry, job, state, effects))
    }

    fn publish(&self, registry: &mut Registry, job: &Job, state: State, effects: Effects) {
        let Some(unit) = registry.units.get_mut(&job.lun) else { return };
        unit.state = state;
        self.version.fetch_add(1, Ordering::Release);
        for Address { host, mailbox } in &registry.members {
            for (_, notice) in effects.notices.iter().filter(|(to, _)| to == host) {
                mailbox.post((job.lun, Event::Notice(*notice)));
            }
            if effects.aborted.contains(host) {
                mailbox.post((job.lun, Event::Abort(job.fence.clone())));
            }
        }
    }
}

fn save(store: &impl Store, lun: LunKey, state: &State) -> io::Result<()> {
    let record = state.is_persistent.then(|| serde_json::to_vec(state)).transpose()?;
    store.save(lun, record.as_deref())
}
