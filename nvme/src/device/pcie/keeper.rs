//! The thread that owns a controller's admin queue, so that no reactor waits for it.
//!
//! Each reset starts an *epoch*, in which the controller has no I/O queues until their owners, having
//! cleared their rings, ask for them. So no ring is ever touched by two threads. A new epoch, or `FAILED`,
//! is published only once the controller can no longer reach the memory of older commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};

use super::Hardware;
use super::admin::{Admin, Fault, Offer};
use super::ring::Layout;

/// In place of an epoch.
pub const NO_EPOCH: u64 = 0;
pub const FAILED: u64 = u64::MAX;
const REQUESTS_MAX: usize = 1024;
/// Resets in a row, with no queue made between them, after which the controller is given up.
const FUTILE_RESETS_MAX: u32 = 3;

/// Those that name an epoch are ignored in any other.
pub enum Request {
    Create { epoch: u64, layout: Layout },
    Abort { epoch: u64, queue: u16, cid: u16 },
    Reset { epoch: u64, cause: &'static str },
    Delete(u16, SyncSender<()>),
    Measure(SyncSender<u64>),
    Stop,
}

#[derive(Default)]
pub struct Lane {
    pub is_taken: AtomicBool,
    /// The epoch in which the controller has this queue.
    pub created: AtomicU64,
}

pub struct Published {
    /// `NO_EPOCH` during a reset.
    pub epoch: AtomicU64,
    /// By queue identifier. The first is the admin queue's, and always taken.
    pub lanes: Box<[Lane]>,
}

/// The controller is shut down when this is dropped.
pub struct Keeper {
    pub hardware: Arc<dyn Hardware>,
    pub capabilities: u64,
    pub offer: Offer,
    pub published: Arc<Published>,
    requests: SyncSender<Request>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    pub fn start(name: &str, hardware: Arc<dyn Hardware>, nsid: u32) -> Result<Arc<Self>, String> {
        let enable = || {
            let mut admin = Admin::new(&hardware, nsid)?;
            Ok::<_, Fault>((admin.reset()?, admin.measure()?, admin))
        };
        let (offer, size_bytes, admin) = enable().map_err(|fault| fault.to_string())?;
        let lanes =
            (0..=offer.queues).map(|id| Lane { is_taken: (id == 0).into(), ..Lane::default() }).collect();
        let (published, capabilities) = (Arc::new(Published { epoch: 1.into(), lanes }), admin.capabilities);
        let (requests, inbox) = mpsc::sync_channel(REQUESTS_MAX);
        let state = State {
            name: name.to_owned(),
            admin: Some(admin),
            offer,
            size_bytes,
            epoch: 1,
            futile_resets: 0,
            published: published.clone(),
        };
        let thread = thread::Builder::new().name("pcie-admin".into()).spawn(move || state.run(&inbox));
        let thread =
            Some(thread.map_err(|error| format!("cannot start a thread: {error}; raise `ulimit -u`"))?);
        Ok(Arc::new(Self { hardware, capabilities, offer, published, requests, thread }))
    }

    /// Never blocks. Returns false if the request must be made again later.
    pub fn tell(&self, request: Request) -> bool {
        self.requests.try_send(request).is_ok()
    }

    /// Blocks until the answer comes.
    pub fn ask<T>(&self, request: impl FnOnce(SyncSender<T>) -> Request) -> T {
        let (reply, answer) = mpsc::sync_channel(1);
        self.requests.send(request(reply)).expect("the thread runs until it is stopped");
        answer.recv().expect("the thread answers every question")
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
    /// Gone once the controller has failed. Dropping it cuts the controller off from memory.
    admin: Option<Admin>,
    offer: Offer,
    size_bytes: u64,
    epoch: u64,
    futile_resets: u32,
    published: Arc<Published>,
}

impl State {
    fn run(mut self, inbox: &Receiver<Request>) {
        for request in inbox {
            match request {
                Request::Create { epoch, layout } if epoch == self.epoch => {
                    if self.attempt(|admin| admin.create_queue(layout)).is_some() {
                        self.futile_resets = 0;
                        self.published.lanes[usize::from(layout.id)].created.store(epoch, Ordering::Release);
                    }
                }
                Request::Abort { epoch, queue, cid } if epoch == self.epoch => {
                    tracing::warn!(device = self.name, "a command has timed out, and is aborted");
                    self.attempt(|admin| admin.abort(queue, cid));
                }
                Request::Reset { epoch, cause } if epoch == self.epoch => self.reset(cause),
                Request::Create { .. } | Request::Abort { .. } | Request::Reset { .. } => {}
                Request::Delete(id, reply) => {
                    if self.published.lanes[usize::from(id)].created.swap(NO_EPOCH, Ordering::AcqRel)
                        == self.epoch
                    {
                        self.attempt(|admin| admin.delete_queue(id));
                    }
                    _ = reply.send(());
                }
                Request::Measure(reply) => {
                    self.size_bytes = self.attempt(Admin::measure).unwrap_or(self.size_bytes);
                    _ = reply.send(self.size_bytes);
                }
                Request::Stop => break,
            }
        }
        match self.admin.as_mut().map(Admin::shut_down) {
            Some(Ok(())) => tracing::debug!(device = self.name, "the controller has shut down"),
            Some(Err(fault)) => tracing::warn!(device = self.name, "{fault}"),
            None => {}
        }
    }

    /// Resets the controller if the work fails.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Admin) -> Result<T, Fault>) -> Option<T> {
        work(self.admin.as_mut()?).inspect_err(|fault| self.reset(&fault.to_string())).ok()
    }

    fn reset(&mut self, cause: &str) {
        let Some(admin) = &mut self.admin else { return };
        tracing::warn!(device = self.name, "resetting the controller: {cause}");
        self.published.epoch.store(NO_EPOCH, Ordering::Release);
        self.futile_resets += 1;
        let problem = match admin.reset() {
            Err(fault) => Some(fault.to_string()),
            Ok(offer) if offer != self.offer => Some("the controller has changed; restart the node".into()),
            Ok(_) if self.futile_resets > FUTILE_RESETS_MAX => Some("resets do not help; replace it".into()),
            Ok(_) => None,
        };
        self.epoch += 1;
        if let Some(problem) = problem {
            tracing::error!(device = self.name, "the device has failed: {problem}");
            (self.admin, self.epoch) = (None, FAILED);
        }
        self.published.epoch.store(self.epoch, Ordering::Release);
    }
}
