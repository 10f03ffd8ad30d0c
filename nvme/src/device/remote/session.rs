//! One controller of the remote target, with its connections.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};
use rustix::net::sockopt::set_socket_linger;
use rustix::net::{Shutdown, shutdown};

use crate::device::pieces::{Format, usable_bytes};
use crate::device::{Fence, FenceKind};
use crate::host::{Connection, Controller, HostError, Reservations, Settings, Terms};

const QUEUES_MAX: u16 = 128;
const DEPTH_MAX: u16 = 127;

/// What must be the same after a reconnection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Offer {
    pub format: Format,
    pub depth: u16,
    /// A digest of the namespace's unique identifiers, or else of where it is.
    pub identity: u64,
    pub terms: Option<Terms>,
}

impl Offer {
    pub fn fence(&self, subsystem: &str) -> Fence {
        let reason = match self.terms {
            None => return Fence::none("its target offers no Exclusive Access reservation"),
            Some(Terms { persists: true }) => "it takes a reservation",
            Some(Terms { persists: false }) => {
                "it takes a reservation, which a restart of its target ends, and so fences the owner"
            }
        };
        let scope = format!("{subsystem}:{}:{:016x}", self.format.nsid, self.identity);
        Fence { kind: FenceKind::Reservation, reason, scope }
    }
}

pub struct Session {
    pub controller: Controller,
    /// If the namespace has them.
    pub reservations: Option<Reservations>,
    pub offer: Offer,
    pub size_bytes: u64,
    /// A duplicate of each lane's socket, by which it is ended.
    sockets: Vec<OwnedFd>,
}

impl Session {
    /// Changes nothing on the target.
    pub fn connect(settings: &Settings, nsid: u32) -> Result<Self, HostError> {
        let mut controller = Controller::connect(settings, QUEUES_MAX)?;
        let namespace = controller.namespace(nsid)?;
        let mut names = controller.namespace_descriptors(nsid)?.to_vec();
        if names.iter().all(|&byte| byte == 0) {
            names = format!("{} {} {nsid}", settings.address, settings.subsystem).into();
        }
        let format = Format::new(namespace, controller.identity(), controller.transfer_max_bytes());
        let offer = Offer {
            format: Format { writes_through: true, ..format },
            depth: controller.depth_max().min(DEPTH_MAX),
            identity: checksum(CrcAlgorithm::Crc64Nvme, &names),
            terms: Terms::of(&controller, namespace),
        };
        let reservations =
            offer.terms.map(|terms| Reservations::open(&mut controller, nsid, terms)).transpose()?;
        Ok(Self { controller, reservations, offer, size_bytes: usable_bytes(namespace), sockets: Vec::new() })
    }

    pub fn lanes_max(&self) -> u16 {
        self.controller.queues_max().min(QUEUES_MAX) - u16::from(self.reservations.is_some())
    }

    pub fn lanes_connected(&self) -> usize {
        self.sockets.len()
    }

    pub fn connect_lane(&mut self) -> Result<Connection, HostError> {
        self.controller.poll(Instant::now())?;
        let connection = self.controller.open_queue(self.offer.depth)?;
        // What is unsent when the connection is dropped, or the process dies, must not arrive later.
        set_socket_linger(&connection, Some(Duration::ZERO)).map_err(io::Error::from)?;
        self.sockets.push(connection.as_fd().try_clone_to_owned()?);
        Ok(connection)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // This wakes each queue that waits for an answer. It fails only if the socket has ended already.
        self.sockets.iter().for_each(|socket| _ = shutdown(socket, Shutdown::Both));
    }
}
