//! The socket layer under both protocols.
//!
//! A protocol implements [`Service`] and [`Connection`] and makes no system call. This layer owns the
//! sockets, routes completions, bounds what each peer can hold, and ends connections that stall.

mod complaints;
mod handle;
mod inbox;
mod io;
mod link;
mod listener;
pub mod mock;
mod outbox;
mod roster;
mod socket;
mod sockets;
#[cfg(test)]
mod tests;
mod watchdog;

use std::borrow::Cow;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub use complaints::complain;
pub use handle::Handle;
pub use inbox::{INBOX_MAX_BYTES, Inbox};
pub use io::{Claim, Io, TAG_BITS};
pub use listener::{BindError, Listener, reachable_addresses};
pub use outbox::{Attached, Outbox};
pub use roster::Roster;
pub use sockets::{Sockets, frontends};
use spillway_engine::Completion;

/// The longest time between two calls of [`Connection::handle_wake`].
pub const TICK: Duration = Duration::from_millis(250);

/// One protocol on one node, shared by all reactors.
pub trait Service: Send + Sync {
    /// The protocol's name, for logs.
    fn protocol(&self) -> &'static str;

    /// The state for a connection that was just accepted.
    fn open(&self, peer: Peer, now: Instant) -> Box<dyn Connection>;
}

#[derive(Clone, Debug)]
pub struct Peer {
    /// The address that the peer reached.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub handle: Handle,
}

/// The protocol state of one connection.
///
/// Once a method returns [`Close`] or the socket is lost, only `handle_close` is called. The value is
/// dropped when the last of its requests has completed, so `Drop` marks the end of its effects.
pub trait Connection: Send {
    /// Consumes the inbox for as long as [`Io::has_room`], and retries whatever was refused a buffer.
    /// Called when bytes arrive, when a refusal may have ended, and after each `handle_wake`.
    fn handle_input(&mut self, io: &mut Io<'_>) -> Result<(), Close>;

    /// One of this connection's requests has finished.
    fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) -> Result<(), Close>;

    /// Called each [`TICK`], after [`Handle::wake`], and when the table changes, before further input.
    fn handle_wake(&mut self, io: &mut Io<'_>) -> Result<(), Close>;

    /// Until this is true the login timeout runs.
    fn is_logged_in(&self) -> bool;

    /// The connection has just ended. Its requests may still be in flight.
    fn handle_close(&mut self) {}
}

/// Why a connection ends. What the outbox holds is still sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Close {
    /// Both sides expected it.
    Done,
    /// Logged with the peer's address. Text from the peer must be quoted with `{:?}`.
    Fault(Cow<'static, str>),
}

impl Close {
    pub fn fault(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Fault(reason.into())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For the node and both protocols together; at most 16,384. One more takes the place of a
    /// connection that is slow to log in, or else is closed at once.
    pub connections: usize,
    /// Buffer bytes that one connection may have in the engine and in its outbox.
    pub connection_bytes: usize,
    /// Buffer bytes that may wait for data that was solicited from one peer.
    pub connection_solicited_bytes: usize,
    /// The same for all of a reactor's peers. It must leave room in the reactor's pool, since solicited
    /// data can be behind a command that needs a buffer.
    pub reactor_solicited_bytes: usize,
    pub login_timeout: Duration,
    /// How long a peer may leave a PDU unfinished, solicited data unsent, or replies unread.
    pub stall_timeout: Duration,
    /// The same for a peer that holds buffers while other connections wait for some.
    pub contended_stall_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 1024,
            connection_bytes: 8 << 20,
            connection_solicited_bytes: 4 << 20,
            reactor_solicited_bytes: 64 << 20,
            login_timeout: Duration::from_secs(15),
            stall_timeout: Duration::from_secs(30),
            contended_stall_timeout: Duration::from_secs(3),
        }
    }
}
