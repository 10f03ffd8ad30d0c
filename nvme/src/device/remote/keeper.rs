//! The thread that connects to a remote namespace, keeps it alive, and connects again.
//!
//! Each controller is one *generation*. When any of its connections fails, all are ended, and the next
//! generation begins only once the target has had time to finish or drop the old one's writes: one that
//! arrived late could overwrite newer data.
//!
//! The keeper never takes a reservation. It looks whether the opening still holds it, with each Keep Alive and
//! before each generation, and otherwise ends for good: someone else may have written meanwhile.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;

use super::Timing;
use super::claim::Claim;
use super::session::{Offer, Session};
use crate::device::Fenced;
use crate::device::pieces::usable_bytes;
use crate::host::{Connection, HostError, Settings};

const REQUESTS_MAX: usize = 1024;
/// A question about the size gets the last known answer after this long.
const MEASURE_WAIT: Duration = Duration::from_secs(1);

/// What an opening holds.
pub struct Tenure {
    pub claim: Claim,
    /// The node that it was seized from may believe until then that it holds the reservation. Were that
    /// released sooner, nothing would stop that node's writes, so an earlier close leaves it standing.
    pub release_after: Instant,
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
    /// The reservation is lost. This is final.
    pub is_fenced: AtomicBool,
    /// How many lanes have ever been used, and so get a connection.
    pub lanes_used: AtomicU64,
    pub lanes: Box<[Lane]>,
    size_bytes: AtomicU64,
}

impl Published {
    pub fn is_fenced(&self) -> bool {
        self.is_fenced.load(Ordering::Acquire)
    }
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
        tenure: Tenure,
        lock: UnixDatagram,
    ) -> io::Result<Arc<Self>> {
        let lane = |_| Lane { is_taken: false.into(), link: ArrayQueue::new(1) };
        let published = Arc::new(Published {
            generation: 0.into(),
            is_down: false.into(),
            is_fenced: false.into(),
            lanes_used: 0.into(),
            lanes: (0..session.lanes_max()).map(lane).collect(),
            size_bytes: session.size_bytes.into(),
        });
        let (offer, (requests, inbox)) = (session.offer, mpsc::sync_channel(REQUESTS_MAX));
        let state =
            State { name: name.into(), settings, timing, offer, tenure, published: published.clone(), inbox };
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
    tenure: Tenure,
    published: Arc<Published>,
    inbox: Receiver<Request>,
}

impl State {
    fn run(self, session: Session) {
        self.keep_connected(session);
        if self.published.is_fenced() {
            tracing::error!(device = self.name, "{Fenced}");
        }
    }

    /// Until the keeper is stopped or fenced.
    fn keep_connected(&self, mut session: Session) -> Option<()> {
        while let Err(error) = self.serve(&mut session) {
            self.published.generation.fetch_add(1, Ordering::AcqRel);
            drop(session);
            if self.published.is_fenced() {
                return None;
            }
            tracing::warn!(device = self.name, "reconnecting: {error}");
            session = self.reconnect(&error)?;
            tracing::info!(device = self.name, "connected again");
        }
        let reservations = session.reservations.as_mut()?;
        if Instant::now() >= self.tenure.release_after
            && let Err(error) = reservations.unregister(self.tenure.claim.key)
        {
            tracing::warn!(device = self.name, "cannot release the reservation: {error}");
        }
        Some(())
    }

    fn connect_lanes(&self, session: &mut Session) -> Result<(), HostError> {
        let generation = self.published.generation.load(Ordering::Acquire);
        let used = self.published.lanes_used.load(Ordering::Acquire) as usize;
        for lane in &self.published.lanes[session.lanes_connected()..used] {
            lane.link.force_push(Link { connection: session.connect_lane()?, generation });
        }
        Ok(())
    }

    fn confirm_reservation(&self, session: &mut Session) -> Result<(), HostError> {
        let Some(reservations) = &mut session.reservations else { return Ok(()) };
        if reservations.holder()?.is_some_and(|holder| self.tenure.claim.is(holder)) {
            return Ok(());
        }
        self.published.is_fenced.store(true, Ordering::Release);
        Err(HostError::Closed)
    }

    /// Runs until the keeper is stopped or the controller is lost.
    fn serve(&self, session: &mut Session) -> Result<(), HostError> {
        loop {
            self.connect_lanes(session)?;
            if Instant::now() >= session.controller.deadline() {
                // This comes first, so that no controller is kept alive without the reservation.
                self.confirm_reservation(session)?;
                session.controller.poll(Instant::now())?;
            }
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

    /// `None` if the keeper is stopped or fenced first.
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
                Err(_) if self.published.is_fenced() => return None,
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
        self.confirm_reservation(&mut session)?;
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
