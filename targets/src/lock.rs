//! The one way in which this crate takes a lock, so that a test can show that reads and writes take none.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

static TAKEN: AtomicU64 = AtomicU64::new(0);

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    TAKEN.fetch_add(1, Relaxed);
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// On all threads, since the process began.
pub fn locks_taken() -> u64 {
    TAKEN.load(Relaxed)
}
