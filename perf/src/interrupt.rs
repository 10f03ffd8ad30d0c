//! The first SIGINT or SIGTERM asks for an orderly end, and a second of the same ends the process.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_RAISED: AtomicBool = AtomicBool::new(false);

extern "C" fn handle(signal: libc::c_int) {
    IS_RAISED.store(true, Ordering::Relaxed);
    // SAFETY: `signal` may be called from a handler.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

pub fn catch() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler does only what a handler may.
        unsafe { libc::signal(signal, handle as *const () as libc::sighandler_t) };
    }
}

pub fn is_raised() -> bool {
    IS_RAISED.load(Ordering::Relaxed)
}
