//! How one connection tells others, on any reactor, of a rare event, and learns that they have acted.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use crate::net::Handle;

/// Its owner empties it at every wake, and takes no lock while it is empty.
pub(crate) struct Mailbox<T> {
    owner: Handle,
    has_mail: AtomicBool,
    mail: Mutex<Vec<T>>,
}

impl<T> Mailbox<T> {
    pub fn new(owner: Handle) -> Self {
        Self { owner, has_mail: AtomicBool::new(false), mail: Mutex::default() }
    }

    pub fn owner(&self) -> &Handle {
        &self.owner
    }

    pub fn post(&self, item: T) {
        let mut mail = crate::lock(&self.mail);
        mail.push(item);
        self.has_mail.store(true, Ordering::Release);
        drop(mail);
        self.owner.wake();
    }

    #[inline]
    pub fn take(&self) -> Vec<T> {
        if !self.has_mail.load(Ordering::Acquire) {
            return Vec::new();
        }
        let mut mail = crate::lock(&self.mail);
        self.has_mail.store(false, Ordering::Release);
        std::mem::take(&mut *mail)
    }
}

#[derive(Debug)]
struct Waiter(Handle);

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.wake();
    }
}

/// Held by whatever must end before someone else may go on. The last clone to be dropped wakes them.
#[derive(Clone, Debug)]
pub struct Fence(Arc<Waiter>);

impl Fence {
    pub fn new(waiter: Handle) -> Self {
        Self(Arc::new(Waiter(waiter)))
    }

    pub fn watch(&self) -> FenceWatch {
        FenceWatch(Arc::downgrade(&self.0))
    }
}

/// The waiter's end of a [`Fence`].
#[derive(Debug)]
pub struct FenceWatch(Weak<Waiter>);

impl FenceWatch {
    /// Whether every clone of the fence has been dropped.
    pub fn is_clear(&self) -> bool {
        let is_clear = self.0.strong_count() == 0;
        // The count is read without ordering, and the waiter must see what the holders did.
        std::sync::atomic::fence(Ordering::Acquire);
        is_clear
    }
}
