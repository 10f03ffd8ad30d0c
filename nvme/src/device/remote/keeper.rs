//! The thread that connects to a remote namespace, keeps it alive, and connects again.
//!
//! Each controller is one *generation*. When any of its connections fails, all are ended, and the next
//! generation begins only once the target has had time to finish or drop the old one's writes: one that
//! arrived late could overwrite newer data.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};
use crossbeam_queue::ArrayQueue;
use rustix::net::sockopt::set_socket_linger;
use rustix::net::{Shutdown, shutdown};

use super::Timing;
use crate::device::pieces::{Format, usable_bytes};
use crate::host::{Connection, Controller, HostError, Settings};

const QUEUES_MAX: u16 = 128;
const DEPTH_MAX: u16 = 127;
const REQUESTS_MAX: usize = 1024;
/// A question about the size gets the last known answer after this long.
const MEASURE_WAIT: Duration = Duration::from_secs(1);

/// What must be the same after a reconnection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Offer {
    pub format: Format,
    pub depth: u16,
    /// A digest of the namespace's unique identifiers, or else of where it is.
    pub identity: u64,
}

pub struct Session {
    controller: Controller,
    pub offer: Offer,
    size_bytes: u64,
    /// A duplicate of each lane's socket, by which it is ended.
    sockets: Vec<OwnedFd>,
}

impl Session {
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
        };
        Ok(Self { controller, offer, size_bytes: usable_bytes(namespace), sockets: Vec::new() })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // This wakes each queue that waits for an answer. It fails only if the socket has ended already.
        self.sockets.iter().for_each(|socket| _ = shutdown(socket, Shutdown::Both));
    }
}

pub struct Link {
    pub connection: Connection,
    pub generation: u64,
}

/// The place of one queue. Its connection outlasts the queue, since a target may not take a new one.
pub struct Lane {
    pub is_taken: AtomicBool,
    pub link: ArrayQueue<Link>,
}

pub struct Published {
    pub generation: AtomicU64,
    /// The target has been away for too long to wait for.
    pub is_down: AtomicBool,
    /// How many lanes have ever been used, and so get a connection.
    pub lanes_used: AtomicU64,
    pub lanes: Box<[Lane]>,
    size_bytes: AtomicU64,
}

pub enum Request {
    /// `lanes_used` has risen.
    Connect,
    Lost(u64, HostError),
    Measure(SyncSender<()>),
    Stop,
}

pub struct Keeper {
    pub offer: Offer,
    pub timing: Timing,
    pub published: Arc<Published>,
    requests: SyncSender<Request>,
    thread: Option<JoinHandle<()>>,
    _lock: UnixDatagram,
}

impl Keeper {
    pub fn start(
        name: &str,
        settings: Settings,
        timing: Timing,
        session: Session,
        lock: UnixDatagram,
    ) -> io::Result<Arc<Self>> {
        let lane = |_| Lane { is_taken: false.into(), link: ArrayQueue::new(1) };
        let published = Arc::new(Published {
            generation: 0.into(),
            is_down: false.into(),
            lanes_used: 0.into(),
            lanes: (0..session.controller.queues_max().min(QUEUES_MAX)).map(lane).collect(),
            size_bytes: session.size_bytes.into(),
        });
        let (offer, (requests, inbox)) = (session.offer, mpsc::sync_channel(REQUESTS_MAX));
        let state = State { name: name.into(), settings, timing, offer, published: published.clone(), inbox };
        let thread =
            Some(thread::Builder::new().name("remote-admin".into()).spawn(move || state.run(session))?);
        Ok(Arc::new(Self { offer, timing, published, requests, thread, _lock: lock }))
    }

    /// Never blocks. Only a keeper that is stuck on a lost target has no room, and it starts afresh anyway.
    pub fn tell(&self, request: Request) {
        _ = self.requests.try_send(request);
    }

    pub fn measure(&self) -> u64 {
        let (reply, answer) = mpsc::sync_channel(1);
        self.tell(Request::Measure(reply));
        _ = answer.recv_timeout(MEASURE_WAIT);
        self.published.size_bytes.load(Ordering::Acquire)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.requests.send(Request::Stop), self.thread.take()) {
            thread.join().expect("the thread does not panic");
        }
    }
}

struct State {
    name: String,
    settings: Settings,
    timing: Timing,
    offer: Offer,
    published: Arc<Published>,
    inbox: Receiver<Request>,
}

impl State {
    fn run(self, mut session: Session) {
        while let Err(error) = self.serve(&mut session) {
            tracing::warn!(device = self.name, "reconnecting: {error}");
            self.published.generation.fetch_add(1, Ordering::AcqRel);
            drop(session);
            let Some(next) = self.reconnect(&error) else { return };
            tracing::info!(device = self.name, "connected again");
            session = next;
        }
    }

    fn connect_lanes(&self, session: &mut Session) -> Result<(), HostError> {
        let generation = self.published.generation.load(Ordering::Acquire);
        let used = self.published.lanes_used.load(Ordering::Acquire) as usize;
        for lane in &self.published.lanes[session.sockets.len()..used] {
            session.controller.poll(Instant::now())?;
            let connection = session.controller.open_queue(self.offer.depth)?;
            // What is unsent when the connection is dropped, or the process dies, must not arrive later.
            set_socket_linger(&connection, Some(Duration::ZERO)).map_err(io::Error::from)?;
            session.sockets.push(connection.as_fd().try_clone_to_owned()?);
            lane.link.force_push(Link { connection, generation });
        }
        Ok(())
    }

    /// Runs until the keeper is stopped or the controller is lost.
    fn serve(&self, session: &mut Session) -> Result<(), HostError> {
        loop {
            self.connect_lanes(session)?;
            session.controller.poll(Instant::now())?;
            match self
                .inbox
                .recv_timeout(session.controller.deadline().saturating_duration_since(Instant::now()))
            {
                Ok(Request::Lost(generation, error))
                    if generation == self.published.generation.load(Ordering::Acquire) =>
                {
                    return Err(error);
                }
                Ok(Request::Measure(_reply)) => {
                    let namespace = session.controller.namespace(self.offer.format.nsid)?;
                    self.published.size_bytes.store(usable_bytes(namespace), Ordering::Release);
                }
                Ok(Request::Connect | Request::Lost(..)) | Err(RecvTimeoutError::Timeout) => {}
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// `None` if the keeper is stopped first.
    fn reconnect(&self, loss: &HostError) -> Option<Session> {
        let lost_at = Instant::now();
        let has_hung_up = match loss {
            HostError::Closed | HostError::Terminated(_) => true,
            HostError::Socket(cause) => {
                matches!(cause.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe)
            }
            _ => false,
        };
        // A target that may not have noticed the loss gives the controller up when its keep alive runs out.
        self.pause(if has_hung_up { Duration::ZERO } else { self.timing.keep_alive })?;
        loop {
            self.pause(self.timing.settle)?;
            match self.connect_again() {
                Ok(session) => {
                    self.published.is_down.store(false, Ordering::Release);
                    return Some(session);
                }
                Err(error) => {
                    self.published.generation.fetch_add(1, Ordering::AcqRel);
                    if lost_at.elapsed() >= self.timing.outage
                        && !self.published.is_down.swap(true, Ordering::AcqRel)
                    {
                        tracing::error!(
                            device = self.name,
                            "commands fail until the target is back: {error}"
                        );
                    }
                }
            }
        }
    }

    fn connect_again(&self) -> Result<Session, HostError> {
        let mut session = Session::connect(&self.settings, self.offer.format.nsid)?;
        if session.offer != self.offer {
            return Err(HostError::Unsupported(
                "the namespace has another identity or format than before; restore it, or restart this node"
                    .into(),
            ));
        }
        self.connect_lanes(&mut session)?;
        Ok(session)
    }

    /// `None` if the keeper is stopped meanwhile. Other requests mean nothing without a controller.
    fn pause(&self, duration: Duration) -> Option<()> {
        let end = Instant::now() + duration;
        loop {
            match self.inbox.recv_timeout(end.saturating_duration_since(Instant::now())) {
                Err(RecvTimeoutError::Timeout) => return Some(()),
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return None,
                Ok(_) => {}
            }
        }
    }
}
