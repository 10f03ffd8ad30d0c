//! The NVMe/TCP host.
//!
//! A [`QueuePair`] is the protocol of one queue, free of I/O. A [`Connection`] joins it to a socket, and a
//! [`Controller`] sets up connections and keeps them alive. Setting up blocks, up to a timeout; after that
//! nothing blocks or allocates. No command is ever sent twice: when a connection fails, its commands are lost.

mod batch;
mod connection;
mod controller;
mod pair;
mod receive;
mod reservation;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub use connection::Connection;
pub use controller::{Controller, Namespace, discover};
pub use pair::QueuePair;
pub(crate) use pair::window;
pub(crate) use reservation::{Holder, Reservations, Terms};

use crate::device::Segment;
use crate::wire::Status;

/// Whom to connect to, and how.
#[derive(Clone, Debug)]
pub struct Settings {
    pub address: SocketAddr,
    pub subsystem: String,
    pub host_name: String,
    pub host_id: [u8; 16],
    pub header_digest: bool,
    pub data_digest: bool,
    /// Either side gives up on the other after this much silence.
    pub keep_alive: Duration,
    /// The limit on each step of setting up.
    pub timeout: Duration,
}

impl Settings {
    /// A host named after its ID, without digests.
    pub fn new(address: SocketAddr, subsystem: &str, host_id: [u8; 16]) -> Self {
        let mut uuid = format!("{:032x}", u128::from_be_bytes(host_id));
        [20, 16, 12, 8].into_iter().for_each(|place| uuid.insert(place, '-'));
        Self {
            address,
            subsystem: subsystem.into(),
            host_name: format!("nqn.2014-08.org.nvmexpress:uuid:{uuid}"),
            host_id,
            header_digest: false,
            data_digest: false,
            keep_alive: Duration::from_secs(30),
            timeout: Duration::from_secs(10),
        }
    }
}

/// The data of a command. The segments need no alignment.
#[derive(Clone, Copy, Debug)]
pub enum Data<'a> {
    None,
    /// From the controller.
    In(Segment),
    /// To the controller, in at most [`SEGMENTS_MAX`](crate::device::SEGMENTS_MAX) segments.
    Out(&'a [Segment]),
}

/// The end of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    pub tag: u32,
    pub status: Status,
    /// Dwords 0 and 1 of the completion.
    pub result: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error("cannot connect to {address}: {cause}; check that the target runs and listens there")]
    Connect { address: SocketAddr, cause: io::Error },
    #[error("the connection failed: {0}")]
    Socket(#[from] io::Error),
    #[error("the target closed the connection")]
    Closed,
    #[error("the target did not answer {0} in time")]
    Timeout(&'static str),
    #[error("the target ended the connection with fatal error status {0}")]
    Terminated(u16),
    #[error("the target broke the NVMe/TCP protocol: it sent {0}")]
    Protocol(&'static str),
    #[error("the target refused {what} with {status}{}", remedy(*.status))]
    Refused { what: &'static str, status: Status },
    #[error("{0}")]
    Unsupported(String),
}

fn remedy(status: Status) -> &'static str {
    match status {
        Status::CONNECT_INVALID_PARAMETERS => "; check the subsystem's name",
        Status::CONNECT_INVALID_HOST => "; add this host's name to those that the target admits",
        Status::AUTHENTICATION_REQUIRED => {
            "; this host cannot authenticate, so use a target that does not ask"
        }
        _ => "",
    }
}
