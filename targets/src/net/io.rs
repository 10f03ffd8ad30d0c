//! What a protocol sees of the world during one call, and the accounts that bound what it takes.
//!
//! Every refusal is noted, so that the connection is called again when the cause may have gone.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use spillway_engine::{Buffer, Completion, Port, Request, Table};

use super::{Inbox, Limits, Outbox};

/// A protocol's tags are below 2 to this power. The bits above name the connection.
pub const TAG_BITS: u32 = 48;

/// Ordered by how eagerly the connection must be retried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Wait {
    Nothing,
    /// Its own requests must complete or its replies leave.
    Own,
    /// The engine must take more requests.
    Port,
    /// Any connection of the reactor must give buffers back.
    Pool,
}

#[derive(Debug, Default)]
struct Solicited {
    /// By generation. New claims join the young one, and the two change places when the old one is empty,
    /// so that a peer cannot hide an old debt behind new ones that it pays.
    bytes: [AtomicUsize; 2],
    young: AtomicUsize,
    old_settled_bytes: AtomicU64,
    reactor_bytes: Arc<AtomicUsize>,
}

/// Counts a buffer as waiting for its peer's data. Drop it when the data has arrived.
#[derive(Debug)]
pub struct Claim {
    account: Arc<Solicited>,
    generation: usize,
    bytes: usize,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.account.bytes[self.generation].fetch_sub(self.bytes, Relaxed);
        self.account.reactor_bytes.fetch_sub(self.bytes, Relaxed);
        if self.generation != self.account.young.load(Relaxed) {
            self.account.old_settled_bytes.fetch_add(self.bytes as u64, Relaxed);
        }
    }
}

/// What one connection has taken.
pub(super) struct Ledger {
    pub limits: Limits,
    pub wait: Wait,
    /// Buffers granted and requests started, ever.
    pub grants: u64,
    /// Requests that the engine has accepted and not completed.
    pub in_flight: usize,
    /// Requests that the engine has yet to accept. The protocol's queue depth bounds it.
    pub backlog: VecDeque<Request>,
    request_bytes: usize,
    tag_base: u64,
    solicited: Arc<Solicited>,
}

impl Ledger {
    pub fn new(index: usize, limits: Limits, reactor_bytes: Arc<AtomicUsize>) -> Self {
        Self {
            limits,
            wait: Wait::Nothing,
            grants: 0,
            in_flight: 0,
            backlog: VecDeque::new(),
            request_bytes: 0,
            tag_base: (index as u64) << TAG_BITS,
            solicited: Arc::new(Solicited { reactor_bytes, ..Solicited::default() }),
        }
    }

    /// Whether old claims are still open. If none is, the young ones become old.
    pub fn age_claims(&mut self) -> bool {
        let old = self.solicited.young.load(Relaxed) ^ 1;
        let has_old = self.solicited.bytes[old].load(Relaxed) > 0;
        if !has_old {
            self.solicited.young.store(old, Relaxed);
        }
        has_old
    }

    pub fn old_claims_settled_bytes(&self) -> u64 {
        self.solicited.old_settled_bytes.load(Relaxed)
    }

    #[inline]
    fn refuse(&mut self, wait: Wait) {
        self.wait = self.wait.max(wait);
    }

    pub fn submit_backlog(&mut self, port: &mut dyn Port) {
        while let Some(request) = self.backlog.pop_front() {
            if let Err(request) = port.submit(request) {
                self.backlog.push_front(request);
                return self.refuse(Wait::Port);
            }
            self.in_flight += 1;
            self.grants += 1;
        }
    }

    /// Closes the account of a request, and restores the protocol's tag.
    #[inline]
    pub fn settle(&mut self, completion: &mut Completion) {
        completion.tag &= (1 << TAG_BITS) - 1;
        self.in_flight -= 1;
        self.request_bytes = if self.in_flight == 0 && self.backlog.is_empty() {
            0
        } else {
            self.request_bytes.saturating_sub(pool_bytes(completion.buffer.as_ref()))
        };
    }
}

#[inline]
fn pool_bytes(buffer: Option<&Buffer>) -> usize {
    buffer.map_or(0, |buffer| buffer.pages().len())
}

pub struct Io<'a> {
    pub inbox: &'a mut Inbox,
    pub outbox: &'a mut Outbox,
    pub now: Instant,
    pub(super) ledger: &'a mut Ledger,
    pub(super) port: &'a mut dyn Port,
}

impl Io<'_> {
    #[inline]
    pub fn table(&self) -> &Arc<Table> {
        self.port.table()
    }

    /// Whether to take another PDU. False while replies pile up or the engine is full.
    #[inline]
    pub fn has_room(&mut self) -> bool {
        if self.outbox.is_congested() {
            self.ledger.refuse(Wait::Own);
            return false;
        }
        self.ledger.backlog.is_empty()
    }

    /// A buffer for `bytes` at `offset` of a LUN, to be filled by the engine or by data that the peer is
    /// already sending. After `None`, ask again in [`super::Connection::handle_input`].
    #[inline]
    pub fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        if self.ledger.request_bytes + self.outbox.buffer_bytes() >= self.ledger.limits.connection_bytes {
            self.ledger.refuse(Wait::Own);
            return None;
        }
        let buffer = self.port.buffer(offset, bytes);
        match buffer {
            Some(_) => self.ledger.grants += 1,
            None => self.ledger.refuse(Wait::Pool),
        }
        buffer
    }

    /// Like [`Self::buffer`], for data that the peer has yet to be asked for. After `None` keep consuming
    /// the inbox, since the data that ends earlier claims is there.
    pub fn solicit(&mut self, offset: u64, bytes: usize) -> Option<(Buffer, Claim)> {
        let Ledger { solicited, limits, .. } = &*self.ledger;
        if solicited.bytes[0].load(Relaxed) + solicited.bytes[1].load(Relaxed)
            >= limits.connection_solicited_bytes
        {
            self.ledger.refuse(Wait::Own);
            return None;
        }
        if solicited.reactor_bytes.load(Relaxed) >= limits.reactor_solicited_bytes {
            self.ledger.refuse(Wait::Pool);
            return None;
        }
        let buffer = self.buffer(offset, bytes)?;
        let account = self.ledger.solicited.clone();
        let claim = Claim { generation: account.young.load(Relaxed), account, bytes: buffer.pages().len() };
        claim.account.bytes[claim.generation].fetch_add(claim.bytes, Relaxed);
        claim.account.reactor_bytes.fetch_add(claim.bytes, Relaxed);
        Some((buffer, claim))
    }

    /// Starts a request. If the engine is full it waits here, in order, and input stops meanwhile.
    #[inline]
    pub fn submit(&mut self, mut request: Request) {
        assert!(request.tag >> TAG_BITS == 0);
        let ledger = &mut *self.ledger;
        request.tag |= ledger.tag_base;
        ledger.request_bytes += pool_bytes(request.buffer.as_ref());
        match if ledger.backlog.is_empty() { self.port.submit(request) } else { Err(request) } {
            Ok(()) => {
                ledger.in_flight += 1;
                ledger.grants += 1;
            }
            Err(request) => {
                ledger.backlog.push_back(request);
                ledger.refuse(Wait::Port);
            }
        }
    }
}

/// For code that is written against a port. `submit` never refuses, and completions come through
/// [`super::Connection::handle_completion`] alone.
impl Port for Io<'_> {
    fn table(&self) -> &Arc<Table> {
        Io::table(self)
    }

    fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        Io::buffer(self, offset, bytes)
    }

    fn submit(&mut self, request: Request) -> Result<(), Request> {
        Io::submit(self, request);
        Ok(())
    }

    fn completion(&mut self) -> Option<Completion> {
        None
    }
}
