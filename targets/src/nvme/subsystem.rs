//! What all controllers of the node share: the name, the controller IDs, the hosts and the counters.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use spillway_engine::{NODES_MAX, Table};
use spillway_nvme::checksum::crc32c;
use spillway_nvme::wire::fabrics::CNTLID_MAX;

use super::Settings;
use super::auth::Authority;
use super::controller::{Controller, Host, Kind};
use super::health::Health;
use crate::lock;
use crate::reservation::Reservations;
use crate::settings::Saver;

struct Registry {
    controllers: BTreeMap<u16, Arc<Controller>>,
    hosts: HashMap<String, Weak<Host>>,
    last_id: u16,
}

pub struct Subsystem {
    pub name: String,
    /// The same for the same name, since hosts match it across paths and restarts.
    pub serial: String,
    pub addresses: Vec<SocketAddr>,
    pub authority: Authority,
    pub health: Health,
    pub reservations: Arc<Reservations>,
    /// Without one, a write cache that is turned off stays so only for that controller.
    pub(crate) saver: OnceLock<Saver>,
    registry: Mutex<Registry>,
}

impl Subsystem {
    pub fn new(Settings { name, addresses, credentials }: Settings, reservations: Arc<Reservations>) -> Self {
        let reversed: Vec<u8> = name.bytes().rev().collect();
        // A host that has not noticed a restart still holds old IDs, and refuses to see one twice.
        let last_id = (getrandom::u32().unwrap_or(0) % u32::from(CNTLID_MAX)) as u16;
        Self {
            serial: format!("{:08x}{:08x}", crc32c(name.as_bytes()), crc32c(&reversed)),
            name,
            addresses,
            authority: Authority::new(credentials),
            health: Health::new(),
            reservations,
            saver: OnceLock::new(),
            registry: Mutex::new(Registry { controllers: BTreeMap::new(), hosts: HashMap::new(), last_id }),
        }
    }

    /// A new controller, unless every ID is taken. IDs go round, so that none is soon reused, and each node
    /// of a cluster has its own, since a host refuses a second path with the ID of the first.
    pub fn add(
        &self,
        table: &Table,
        kind: Kind,
        host_nqn: &str,
        host_id: [u8; 16],
    ) -> Option<Arc<Controller>> {
        let registry = &mut *lock(&self.registry);
        let count = if table.chart.is_cluster() { CNTLID_MAX / NODES_MAX } else { CNTLID_MAX };
        let (before, next) = ((table.node.0 - 1) * count, registry.last_id % count);
        let mut ids = (next..count).chain(0..next).map(|index| before + index + 1);
        registry.last_id = ids.find(|id| !registry.controllers.contains_key(id))?;
        registry.hosts.retain(|_, host| host.strong_count() > 0);
        let known = registry.hosts.get(host_nqn).and_then(Weak::upgrade);
        let host = known.unwrap_or_else(|| Arc::new(Host::new(host_nqn)));
        registry.hosts.insert(host_nqn.to_owned(), Arc::downgrade(&host));
        let controller = Controller::new(registry.last_id, kind, host, host_id, self.health.error_log());
        Some(registry.controllers.entry(registry.last_id).or_insert(Arc::new(controller)).clone())
    }

    pub fn find(&self, id: u16) -> Option<Arc<Controller>> {
        lock(&self.registry).controllers.get(&id).cloned()
    }

    /// The ID of one of the host's I/O controllers.
    pub fn controller_of(&self, host_id: [u8; 16]) -> Option<u16> {
        let controllers = &lock(&self.registry).controllers;
        controllers.values().find(|each| each.kind == Kind::Io && each.host_id == host_id).map(|each| each.id)
    }

    pub fn remove(&self, controller: &Controller) {
        lock(&self.registry).controllers.remove(&controller.id);
    }
}
