//! The node's normal sessions, so that a new login can end the session that it replaces (RFC 7143, 6.3.5).
//!
//! A session stays listed until its last request has left the engine, even after its socket is gone.

use std::sync::{Mutex, MutexGuard};

use crate::net::Handle;

struct Entry {
    initiator: String,
    isid: [u8; 6],
    tsih: u16,
    handle: Handle,
}

#[derive(Default)]
struct Sessions {
    entries: Vec<Entry>,
    last_tsih: u16,
}

#[derive(Default)]
pub struct Registry(Mutex<Sessions>);

impl Registry {
    fn lock(&self) -> MutexGuard<'_, Sessions> {
        let mut sessions = crate::lock(&self.0);
        sessions.entries.retain(|entry| !entry.handle.is_finished());
        sessions
    }

    pub fn contains(&self, initiator: &str, isid: [u8; 6], tsih: u16) -> bool {
        self.lock()
            .entries
            .iter()
            .any(|entry| (&*entry.initiator, entry.isid, entry.tsih) == (initiator, isid, tsih))
    }

    /// Lists a session and closes those of the same initiator port. Returns its TSIH, and the sessions that
    /// must finish before it may start. Each wakes `handle` when it does.
    pub fn enter(&self, initiator: &str, isid: [u8; 6], handle: &Handle) -> (u16, Vec<Handle>) {
        let Sessions { entries, last_tsih } = &mut *self.lock();
        let same_port = entries.iter().filter(|entry| entry.initiator == initiator && entry.isid == isid);
        let predecessors: Vec<Handle> = same_port.map(|entry| entry.handle.clone()).collect();
        for predecessor in &predecessors {
            predecessor.close();
            predecessor.wake_when_finished(handle);
        }
        // A TSIH only has to differ from those of the same initiator port, and must not be zero.
        *last_tsih = last_tsih.checked_add(1).unwrap_or(1);
        entries.push(Entry { initiator: initiator.into(), isid, tsih: *last_tsih, handle: handle.clone() });
        (*last_tsih, predecessors)
    }
}
