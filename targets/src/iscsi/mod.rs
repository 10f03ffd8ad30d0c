//! The iSCSI target (RFC 7143), free of I/O: one connection for each session, error recovery level 0.
//!
//! A write goes from `session` (which frames PDUs) to `data_out` (which gathers its data) to `tasks` (which
//! runs it and picks the reply) to `sender`.

mod chap;
mod connection;
mod data_out;
mod discovery;
pub mod fuzz;
mod login;
mod management;
mod mock;
mod parameters;
mod pdu;
mod registry;
mod secret;
mod sender;
mod session;
mod spill;
mod tasks;
#[cfg(test)]
mod tests;
mod text;
mod window;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

pub use chap::Credentials;
pub use secret::{Secret, SecretError};
use spillway_engine::Table;

use crate::net::{self, Peer, Service};
use crate::reservation::Reservations;
use crate::scsi;

#[derive(Debug)]
pub struct Settings {
    /// The target's IQN.
    pub name: String,
    /// The listeners' addresses as bound, for discovery.
    pub addresses: Vec<SocketAddr>,
    /// Once any host is listed, every login needs CHAP and the others are refused.
    pub credentials: Vec<Credentials>,
}

struct Shared {
    settings: Settings,
    server: Arc<scsi::Server>,
    registry: registry::Registry,
    spill: Arc<spill::Account>,
}

/// The iSCSI target of one node.
pub struct Target(Arc<Shared>);

impl Target {
    pub fn new(settings: Settings, reservations: Arc<Reservations>) -> Self {
        let server = scsi::Server::new(settings.name.clone(), reservations);
        Self(Arc::new(Shared { settings, server, registry: Default::default(), spill: Arc::default() }))
    }

    pub(crate) fn server(&self) -> Arc<scsi::Server> {
        self.0.server.clone()
    }
}

impl Service for Target {
    fn protocol(&self) -> &'static str {
        "iSCSI"
    }

    fn open(&self, peer: Peer, _: Instant) -> Box<dyn net::Connection> {
        Box::new(connection::Connection::new(self.0.clone(), peer))
    }
}

/// The target exists only for those who may see one of its LUNs, or for loopback while it has none.
fn is_visible(table: &Table, initiator: &str, address: IpAddr) -> bool {
    match table.luns() {
        [] => address.to_canonical().is_loopback(),
        luns => luns.iter().any(|lun| lun.hosts.admit(initiator, address)),
    }
}
