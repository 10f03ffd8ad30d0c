//! Which hosts are connected now, for management to ask before it changes a LUN under them.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use spillway_engine::Hosts;

use super::{Connection, Handle, Peer, Service};

struct Entry {
    protocol: &'static str,
    remote: SocketAddr,
    handle: Handle,
}

/// Every connection of the services that it watches. A protocol names a connection's host with
/// [`Handle::introduce`]; discovery sessions stay nameless, and so do not count.
#[derive(Clone, Default)]
pub struct Roster(Arc<Mutex<Vec<Entry>>>);

impl Roster {
    pub fn watch(&self, service: impl Service + 'static) -> Arc<dyn Service> {
        Arc::new(Watched { service, roster: self.clone() })
    }

    /// Describes each connected host that `hosts` admits, once.
    pub fn admitted_by(&self, hosts: &Hosts) -> Vec<String> {
        let describe = |Entry { protocol, remote, handle }: &Entry| {
            let host = handle.host().filter(|host| hosts.admit(host, remote.ip()))?;
            Some(format!("{host:?} at {} over {protocol}", remote.ip()))
        };
        let mut found: Vec<_> = self.live().iter().filter_map(describe).collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    fn live(&self) -> MutexGuard<'_, Vec<Entry>> {
        let mut entries = crate::lock(&self.0);
        entries.retain(|entry| !entry.handle.is_finished());
        entries
    }
}

struct Watched<S> {
    service: S,
    roster: Roster,
}

impl<S: Service> Service for Watched<S> {
    fn protocol(&self) -> &'static str {
        self.service.protocol()
    }

    fn open(&self, peer: Peer, now: Instant) -> Box<dyn Connection> {
        let entry = Entry { protocol: self.protocol(), remote: peer.remote, handle: peer.handle.clone() };
        self.roster.live().push(entry);
        self.service.open(peer, now)
    }
}
