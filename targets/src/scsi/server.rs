//! What all SCSI sessions of a node share: mode parameters, and the way to reach each other.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use serde::{Deserialize, Serialize};
use spillway_engine::{LunKey, Table};

use super::attention::Attention;
use super::mode::Modes;
use crate::fellowship::{self, Fellowship};
use crate::reservation::{Fence, Mailbox, Reservations};
use crate::settings::Saver;

/// What one initiator does to all others.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum News {
    Modes(LunKey, Modes),
    /// Aborts the tasks of these LUNs, which are in order. A reset also clears D_SENSE and ends RESERVEs.
    Abort {
        luns: Vec<LunKey>,
        reset: Option<Attention>,
    },
}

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

/// The SCSI target device.
pub struct Server {
    pub(super) name: String,
    pub(super) reservations: Arc<Reservations>,
    shared: Mutex<Shared>,
    /// Without one, the modes that would be saved last as long as the server.
    pub(crate) saver: OnceLock<Saver>,
}

impl Server {
    /// `name` is the target's iSCSI name.
    pub fn new(name: String, reservations: Arc<Reservations>) -> Arc<Self> {
        Arc::new(Self { name, reservations, shared: Mutex::default(), saver: OnceLock::new() })
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        crate::lock(&self.shared)
    }

    pub(super) fn join(&self, nexus: Arc<Mailbox<Event>>) {
        self.lock().nexuses.push(nexus);
    }

    pub(super) fn leave(&self, nexus: &Arc<Mailbox<Event>>) {
        self.lock().nexuses.retain(|other| !Arc::ptr_eq(other, nexus));
    }

    /// Those that are not saved.
    pub(super) fn modes(&self, lun: LunKey) -> Modes {
        self.lock().modes.get(&lun).map(|&(modes, _)| modes).unwrap_or_default()
    }

    pub(crate) fn fellowship(&self) -> Option<&Arc<Fellowship>> {
        self.reservations.fellowship()
    }

    /// Has every other nexus, of this node and the others, act on the news. `fence` is held until they have.
    pub(super) fn spread(&self, sender: &Arc<Mailbox<Event>>, table: &Table, news: News, fence: Fence) {
        if let News::Abort { luns, reset: Some(_) } = &news {
            self.reservations.end_sole_use(|lun, _| luns.binary_search(&lun).is_ok(), &fence);
        }
        if let Some(fellowship) = self.fellowship() {
            fellowship.post(fellowship::News::Scsi(news.clone()), fence.clone());
        }
        self.act(Some(sender), table, news, fence);
    }

    /// Acts on another node's news.
    pub(crate) fn hear(&self, table: &Table, news: News, fence: Fence) {
        self.act(None, table, news, fence);
    }

    /// Also forgets the LUNs that `table` shows to be deleted.
    fn act(&self, sender: Option<&Arc<Mailbox<Event>>>, table: &Table, news: News, fence: Fence) {
        let mut shared = self.lock();
        let event = match news {
            News::Modes(lun, modes) => {
                let live: HashSet<LunKey> = table.luns().iter().map(|lun| lun.key).collect();
                shared.modes.retain(|key, (_, epoch)| live.contains(key) || *epoch >= table.epoch());
                shared.modes.insert(lun, (modes, table.epoch()));
                Event::Modes(lun)
            }
            News::Abort { luns, reset } => {
                let is_reset = |lun| reset.is_some() && luns.binary_search(lun).is_ok();
                for (_, (modes, _)) in shared.modes.iter_mut().filter(|(lun, _)| is_reset(*lun)) {
                    modes.descriptor_sense = false;
                }
                Event::Abort { luns: luns.into(), reset, fence }
            }
        };
        let is_other = |nexus: &&Arc<_>| sender.is_none_or(|sender| !Arc::ptr_eq(nexus, sender));
        shared.nexuses.iter().filter(is_other).for_each(|nexus| nexus.post(event.clone()));
    }
}
