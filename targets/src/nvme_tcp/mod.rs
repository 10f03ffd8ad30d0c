//! The NVMe/TCP transport: PDUs on one side, a queue of the NVMe subsystem on the other.

mod connection;
pub mod fuzz;
pub mod mock;
mod receive;
mod send;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use crate::net::{Connection, Peer, Service};
use crate::nvme::{Queue, Settings, Subsystem};
use crate::reservation::Reservations;
use crate::settings::Saver;

/// One subsystem and its discovery service, on every listener that is given this.
pub struct Target {
    subsystem: Arc<Subsystem>,
}

impl Target {
    pub fn new(settings: Settings, reservations: Arc<Reservations>) -> Self {
        Self { subsystem: Arc::new(Subsystem::new(settings, reservations)) }
    }

    pub(crate) fn save_settings_with(&self, saver: Saver) {
        self.subsystem.saver.get_or_init(|| saver);
    }
}

impl Service for Target {
    fn protocol(&self) -> &'static str {
        "NVMe/TCP"
    }

    fn open(&self, peer: Peer, _now: Instant) -> Box<dyn Connection> {
        Box::new(connection::TcpQueue::new(Queue::new(self.subsystem.clone(), peer)))
    }
}
