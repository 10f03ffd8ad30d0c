//! How any thread wakes a connection, closes it, or waits for its end.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::{io, mem};

use rustix::event::{EventfdFlags, eventfd};

/// Makes a reactor look at its handles and arrivals.
#[derive(Debug)]
pub(super) struct Bell(OwnedFd);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn ring(&self) {
        // This fails only if the counter is full, and then the bell is ringing.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn silence(&self) {
        // This fails only if the bell is silent.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[derive(Debug, Default)]
struct Signals {
    bell: Option<Arc<Bell>>,
    woken: AtomicBool,
    closed: AtomicBool,
    established: AtomicBool,
    finished: AtomicBool,
    host: OnceLock<String>,
    watchers: Mutex<Vec<Handle>>,
}

/// Names one connection, and may outlive it. Handles are equal if they name the same connection; the
/// default names none.
#[derive(Clone, Debug, Default)]
pub struct Handle(Arc<Signals>);

impl Handle {
    pub(super) fn new(bell: Arc<Bell>) -> Self {
        Self(Arc::new(Signals { bell: Some(bell), ..Signals::default() }))
    }

    /// Has the connection's reactor call [`super::Connection::handle_wake`] soon.
    pub fn wake(&self) {
        if !self.0.woken.swap(true, Ordering::AcqRel)
            && let Some(bell) = &self.0.bell
        {
            bell.ring();
        }
    }

    /// Ends the connection soon. Its requests in flight still complete.
    pub fn close(&self) {
        self.0.closed.store(true, Ordering::Release);
        self.wake();
    }

    /// Whether the connection has ended and all its requests have completed.
    pub fn is_finished(&self) -> bool {
        self.0.finished.load(Ordering::Acquire)
    }

    /// Wakes `watcher` once [`Self::is_finished`].
    pub fn wake_when_finished(&self, watcher: &Handle) {
        let mut watchers = crate::lock(&self.0.watchers);
        if self.is_finished() {
            watcher.wake();
        } else if !watchers.contains(watcher) {
            watchers.retain(|watcher| !watcher.is_finished());
            watchers.push(watcher.clone());
        }
    }

    pub(super) fn take_wake(&self) -> bool {
        self.0.woken.swap(false, Ordering::AcqRel)
    }

    /// Whether [`Self::close`] has been called.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.0.closed.load(Ordering::Acquire)
    }

    /// The connection is this host's way to its LUNs, as [`super::Roster`] will tell.
    pub fn introduce(&self, host: &str) {
        self.0.host.get_or_init(|| host.to_owned());
    }

    pub(super) fn host(&self) -> Option<&str> {
        self.0.host.get().map(String::as_str)
    }

    /// The peer has logged in.
    pub(super) fn establish(&self) {
        self.0.established.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_logging_in(&self) -> bool {
        !self.0.established.load(Ordering::Relaxed) && !self.is_finished()
    }

    pub(super) fn finish(&self) {
        self.0.finished.store(true, Ordering::Release);
        let watchers = mem::take(&mut *crate::lock(&self.0.watchers));
        watchers.iter().for_each(Handle::wake);
    }
}

impl PartialEq for Handle {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Handle {}
