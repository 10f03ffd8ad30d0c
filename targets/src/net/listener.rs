//! Listening sockets, and the dealing of accepted connections to reactors.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

use super::handle::Bell;
use super::{Handle, Service};

const BACKLOG: i32 = 1024;
const ACCEPTS_PER_TURN: usize = 16;
/// On a full node, a connection that has not logged in after this long gives way to a new one.
const LOGIN_GRACE: Duration = Duration::from_secs(2);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
/// A peer that vanishes while all is quiet is noticed after the idle time and three probes.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 3;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {}", self.explanation())]
pub struct BindError {
    pub address: SocketAddr,
    cause: io::Error,
}

impl BindError {
    fn explanation(&self) -> String {
        let advice = match self.cause.kind() {
            io::ErrorKind::AddrInUse => {
                "the port is in use; stop the program that holds it or change `listen`"
            }
            io::ErrorKind::AddrNotAvailable => "this machine has no such address; change `listen`",
            io::ErrorKind::PermissionDenied => "permission denied; use a port from 1024 up in `listen`",
            _ => return self.cause.to_string(),
        };
        advice.to_owned()
    }
}

#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Binds at once, even while connections of an earlier process linger. An IPv6 address serves IPv6
    /// alone, so that both wildcards can be given.
    pub fn bind(address: SocketAddr) -> Result<Self, BindError> {
        let bind = || {
            let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
            let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
            let socket = rustix::net::socket_with(family, SocketType::STREAM, flags, None)?;
            sockopt::set_socket_reuseaddr(&socket, true)?;
            if address.is_ipv6() {
                sockopt::set_ipv6_v6only(&socket, true)?;
            }
            // Accepted sockets inherit these.
            sockopt::set_tcp_nodelay(&socket, true)?;
            sockopt::set_socket_keepalive(&socket, true)?;
            sockopt::set_tcp_keepidle(&socket, KEEPALIVE_IDLE)?;
            sockopt::set_tcp_keepintvl(&socket, KEEPALIVE_INTERVAL)?;
            sockopt::set_tcp_keepcnt(&socket, KEEPALIVE_PROBES)?;
            rustix::net::bind(&socket, &address)?;
            rustix::net::listen(&socket, BACKLOG)?;
            let socket = TcpListener::from(socket);
            Ok(Self { address: socket.local_addr()?, socket })
        };
        bind().map_err(|cause| BindError { address, cause })
    }

    /// The bound address, with the port that was chosen if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn into_socket(self) -> TcpListener {
        self.socket
    }
}

/// What discovery should tell a peer that reached us at `local`: a wildcard becomes the address that
/// it reached, and addresses that it cannot use are left out.
pub fn reachable_addresses(listening: &[SocketAddr], local: SocketAddr) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    for listener in listening {
        let is_wildcard = listener.ip().is_unspecified() && listener.is_ipv4() == local.is_ipv4();
        let ip = if is_wildcard { local.ip() } else { listener.ip() };
        let is_usable = ip == local.ip()
            || match ip {
                _ if ip.is_unspecified() => false,
                _ if ip.is_loopback() => local.ip().is_loopback(),
                IpAddr::V4(ip) => !ip.is_link_local(),
                IpAddr::V6(ip) => !ip.is_unicast_link_local(),
            };
        let address = SocketAddr::new(ip, listener.port());
        if is_usable && !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    addresses
}

pub(super) struct Arrival {
    pub stream: TcpStream,
    pub remote: SocketAddr,
    pub service: Arc<dyn Service>,
    pub handle: Handle,
}

/// A reactor as other threads see it.
pub(super) struct Door {
    pub bell: Arc<Bell>,
    pub connections: AtomicUsize,
    arrivals: Mutex<Vec<Arrival>>,
}

impl Door {
    pub fn new() -> io::Result<Self> {
        Ok(Self { bell: Arc::new(Bell::new()?), connections: 0.into(), arrivals: Mutex::default() })
    }

    pub fn take_arrivals(&self) -> Vec<Arrival> {
        std::mem::take(&mut crate::lock(&self.arrivals))
    }
}

/// Accepts for the whole node, on the first reactor.
pub(super) struct Acceptor {
    listeners: Vec<(Listener, Arc<dyn Service>)>,
    doors: Vec<Arc<Door>>,
    connections_max: usize,
    next_door: usize,
    /// Those that may not have logged in yet, oldest first.
    newcomers: VecDeque<(Instant, Handle)>,
    complained: Option<Instant>,
}

/// What a round of accepting left in the listeners' queues.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Queue {
    Empty,
    /// Accepting failed, as when descriptors run out; the next tick tries again.
    Stuck,
    More,
}

impl Acceptor {
    pub fn new(listeners: Vec<(Listener, Arc<dyn Service>)>, doors: Vec<Arc<Door>>, limit: usize) -> Self {
        Self {
            listeners,
            doors,
            connections_max: limit,
            next_door: 0,
            newcomers: VecDeque::new(),
            complained: None,
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.listeners.iter().map(|(listener, _)| listener.socket.as_fd())
    }

    pub fn accept(&mut self, now: Instant) -> Queue {
        (0..self.listeners.len()).map(|index| self.accept_from(index, now)).max().unwrap_or(Queue::Empty)
    }

    fn accept_from(&mut self, index: usize, now: Instant) -> Queue {
        for _ in 0..ACCEPTS_PER_TURN {
            let (listener, service) = &self.listeners[index];
            match listener.socket.accept() {
                Ok((stream, remote)) => self.deal(stream, remote, service.clone(), now),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Queue::Empty,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let address = listener.address;
                    if self.may_complain(now) {
                        tracing::warn!("cannot accept on {address}: {error}; check the limit on open files");
                    }
                    return Queue::Stuck;
                }
            }
        }
        Queue::More
    }

    /// Gives the connection to the reactor that has the fewest, taking turns among equals.
    fn deal(&mut self, stream: TcpStream, remote: SocketAddr, service: Arc<dyn Service>, now: Instant) {
        self.newcomers.retain(|(_, handle)| handle.is_logging_in());
        let load = |index: usize| self.doors[index].connections.load(Relaxed);
        let count = self.doors.len();
        if (0..count).map(load).sum::<usize>() >= self.connections_max {
            let Some((_, idler)) = self.newcomers.pop_front_if(|(since, _)| now - *since >= LOGIN_GRACE)
            else {
                if self.may_complain(now) {
                    let (peer, limit) = (remote, self.connections_max);
                    tracing::warn!(
                        "refused {peer}: the node has its limit of {limit} connections; close some"
                    );
                }
                return;
            };
            idler.close();
        }
        let in_turn = (0..count).map(|step| (self.next_door + step) % count);
        let Some(index) = in_turn.min_by_key(|&index| load(index)) else { return };
        self.next_door = index + 1;
        let door = &self.doors[index];
        door.connections.fetch_add(1, Relaxed);
        let handle = Handle::new(door.bell.clone());
        self.newcomers.push_back((now, handle.clone()));
        let arrival = Arrival { stream, remote, service, handle };
        crate::lock(&door.arrivals).push(arrival);
        door.bell.ring();
    }

    fn may_complain(&mut self, now: Instant) -> bool {
        let is_due = self.complained.is_none_or(|last| now - last >= COMPLAINT_INTERVAL);
        if is_due {
            self.complained = Some(now);
        }
        is_due
    }
}
