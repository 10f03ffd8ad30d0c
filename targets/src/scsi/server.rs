//! What all SCSI sessions of a node share: mode parameters, and the way to reach each other.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use spillway_engine::{LunKey, Table};

use super::attention::Attention;
use super::mode::Modes;
use crate::reservation::{Fence, Mailbox, Reservations};

#[derive(Clone)]
pub(super) enum Event {
    Modes(LunKey),
    /// Aborts the tasks of these LUNs, which are in order.
    Abort {
        luns: Arc<[LunKey]>,
        reset: Option<Attention>,
        fence: Fence,
    },
}

#[derive(Default)]
struct Shared {
    /// Only LUNs whose modes were changed, each with an epoch at which it existed.
    modes: HashMap<LunKey, (Modes, u64)>,
    nexuses: Vec<Arc<Mailbox<Event>>>,
}

impl Shared {
    fn tell_others(&self, sender: &Arc<Mailbox<Event>>, event: &Event) {
        let others = self.nexuses.iter().filter(|nexus| !Arc::ptr_eq(nexus, sender));
        others.for_each(|nexus| nexus.post(event.clone()));
    }
}

/// The SCSI target device.
pub struct Server {
    pub(super) name: String,
    pub(super) reservations: Arc<Reservations>,
    shared: Mutex<Shared>,
}

impl Server {
    /// `name` is the target's iSCSI name.
    pub fn new(name: String, reservations: Arc<Reservations>) -> Arc<Self> {
        Arc::new(Self { name, reservations, shared: Mutex::default() })
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn join(&self, nexus: Arc<Mailbox<Event>>) {
        self.lock().nexuses.push(nexus);
    }

    pub(super) fn leave(&self, nexus: &Arc<Mailbox<Event>>) {
        self.lock().nexuses.retain(|other| !Arc::ptr_eq(other, nexus));
    }

    pub(super) fn modes(&self, lun: LunKey) -> Modes {
        self.lock().modes.get(&lun).map(|&(modes, _)| modes).unwrap_or_default()
    }

    /// Also forgets the LUNs that `table` shows to be deleted.
    pub(super) fn set_modes(&self, sender: &Arc<Mailbox<Event>>, table: &Table, lun: LunKey, modes: Modes) {
        let live: HashSet<LunKey> = table.luns().iter().map(|lun| lun.key).collect();
        let mut shared = self.lock();
        shared.modes.retain(|key, (_, epoch)| live.contains(key) || *epoch >= table.epoch());
        shared.modes.insert(lun, (modes, table.epoch()));
        shared.tell_others(sender, &Event::Modes(lun));
    }

    /// Has every other nexus abort its tasks on `luns`. A reset also restores their modes and ends RESERVEs.
    pub(super) fn abort(
        &self,
        sender: &Arc<Mailbox<Event>>,
        luns: Arc<[LunKey]>,
        reset: Option<Attention>,
        fence: Fence,
    ) {
        let mut shared = self.lock();
        if reset.is_some() {
            shared.modes.retain(|lun, _| luns.binary_search(lun).is_err());
            self.reservations.end_sole_use(|lun, _| luns.binary_search(&lun).is_ok());
        }
        shared.tell_others(sender, &Event::Abort { luns, reset, fence });
    }
}
