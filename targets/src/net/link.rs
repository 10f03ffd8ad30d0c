//! One connection without its socket: the protocol, its boxes, its accounts and its timeouts.
//!
//! A link is open, then closed, then finished. The protocol is called only while it is open, and is
//! dropped when it finishes, which is when the engine has none of its requests.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use spillway_engine::{Completion, Port};

use super::io::{Ledger, Wait};
use super::watchdog::Watchdog;
use super::{Close, Connection, Handle, Inbox, Io, Limits, Outbox, Peer, Service, complain};

const PROGRESS_MIN_BYTES: u64 = 4096;
const SOLICITED_PROGRESS_MIN_BYTES: u64 = 128 << 10;

pub(super) struct Link {
    pub inbox: Inbox,
    pub outbox: Outbox,
    pub ledger: Ledger,
    pub handle: Handle,
    pub closed: Option<Close>,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    connection: Option<Box<dyn Connection>>,
    protocol: &'static str,
    remote: SocketAddr,
    opened: Instant,
    unfinished_input: Watchdog,
    unread_output: Watchdog,
    unsent_data: Watchdog,
}

impl Link {
    pub fn open(
        service: &dyn Service,
        peer: Peer,
        index: usize,
        limits: Limits,
        reactor_solicited_bytes: Arc<AtomicUsize>,
        now: Instant,
    ) -> Self {
        Self {
            inbox: Inbox::new(),
            outbox: Outbox::default(),
            ledger: Ledger::new(index, limits, reactor_solicited_bytes),
            handle: peer.handle.clone(),
            closed: None,
            received_bytes: 0,
            sent_bytes: 0,
            protocol: service.protocol(),
            remote: peer.remote,
            connection: Some(service.open(peer, now)),
            opened: now,
            unfinished_input: Watchdog::new(PROGRESS_MIN_BYTES),
            unread_output: Watchdog::new(PROGRESS_MIN_BYTES),
            unsent_data: Watchdog::new(SOLICITED_PROGRESS_MIN_BYTES),
        }
    }

    #[inline]
    fn call(
        &mut self,
        port: &mut dyn Port,
        now: Instant,
        method: impl FnOnce(&mut dyn Connection, &mut Io<'_>) -> Result<(), Close>,
    ) {
        let (None, Some(connection)) = (&self.closed, &mut self.connection) else {
            return self.finish_if_drained();
        };
        let mut io =
            Io { inbox: &mut self.inbox, outbox: &mut self.outbox, now, ledger: &mut self.ledger, port };
        if let Err(close) = method(connection.as_mut(), &mut io) {
            self.close(close);
        }
    }

    pub fn handle_input(&mut self, port: &mut dyn Port, now: Instant) {
        if self.handle.is_closed() {
            return self.close(Close::Done);
        }
        self.ledger.wait = Wait::Nothing;
        self.ledger.submit_backlog(port);
        self.call(port, now, |connection, io| connection.handle_input(io));
    }

    #[inline]
    pub fn handle_completion(&mut self, port: &mut dyn Port, now: Instant, mut completion: Completion) {
        self.ledger.settle(&mut completion);
        self.call(port, now, |connection, io| connection.handle_completion(io, completion));
    }

    pub fn handle_wake(&mut self, port: &mut dyn Port, now: Instant) {
        if !self.handle.is_closed() {
            self.call(port, now, |connection, io| connection.handle_wake(io));
        }
        self.handle_input(port, now);
    }

    /// Applies the timeouts. `is_contended` says that some connection waits for the pool.
    pub fn check_timeouts(&mut self, now: Instant, is_contended: bool) {
        let (None, Some(connection)) = (&self.closed, &self.connection) else { return };
        let limits = self.ledger.limits;
        if connection.is_logged_in() {
            self.handle.establish();
        } else if now - self.opened >= limits.login_timeout {
            return self.close(Close::fault(format!("no login within {:?}", limits.login_timeout)));
        }
        // Bytes left in the inbox after a refusal are our delay, and so is whatever lies behind them.
        let is_held_up = self.ledger.wait != Wait::Nothing && !self.inbox.bytes().is_empty();
        let is_unfinished = self.inbox.is_unfinished() && !is_held_up;
        let is_unsent = self.ledger.age_claims() && !is_held_up;
        let stalls = [
            (
                "left a PDU unfinished",
                self.unfinished_input.stalled_for(is_unfinished, self.received_bytes, now),
                self.inbox.holds_buffer(),
            ),
            (
                "left replies unread",
                self.unread_output.stalled_for(!self.outbox.is_empty(), self.sent_bytes, now),
                self.outbox.buffer_bytes() > 0,
            ),
            (
                "withheld solicited data",
                self.unsent_data.stalled_for(is_unsent, self.ledger.old_claims_settled_bytes(), now),
                true,
            ),
        ];
        for (what, time, holds_buffers) in stalls {
            let is_in_the_way = is_contended && holds_buffers;
            let limit = if is_in_the_way { limits.contended_stall_timeout } else { limits.stall_timeout };
            if time >= limit {
                self.outbox = Outbox::default();
                return self.close(Close::fault(format!("the peer {what} for {limit:?}")));
            }
        }
    }

    #[cold]
    pub fn close(&mut self, close: Close) {
        if self.closed.is_some() {
            return;
        }
        let (protocol, peer) = (self.protocol, self.remote);
        match &close {
            Close::Done => tracing::debug!("{protocol} connection from {peer} ended"),
            Close::Fault(reason) => {
                complain(format_args!("closed the {protocol} connection from {peer}: {reason}"))
            }
        }
        self.closed = Some(close);
        if let Some(connection) = &mut self.connection {
            connection.handle_close();
        }
        self.inbox = Inbox::new();
        self.ledger.backlog.clear();
        self.ledger.wait = Wait::Nothing;
        self.finish_if_drained();
    }

    fn finish_if_drained(&mut self) {
        if self.ledger.in_flight == 0 && self.connection.take().is_some() {
            self.handle.finish();
        }
    }

    pub fn is_logged_in(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.is_logged_in())
    }

    pub fn is_finished(&self) -> bool {
        self.connection.is_none()
    }
}
