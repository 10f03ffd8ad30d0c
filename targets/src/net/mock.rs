//! An engine and a socket in memory, on which tests and fuzzers run a protocol.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use spillway_engine::{BLOCK_BYTES, TRANSFER_MAX_BYTES};
use spillway_engine::{Buffer, Completion, IoError, Operation, Outcome, Port, Request};
use spillway_engine::{Hosts, Lun, LunId, LunKey, Table};
use spillway_nvme::buffer::Pool;
use uuid::Uuid;

use super::link::Link;
use super::{Close, Handle, Limits, Peer, Service, TAG_BITS};

/// Fills each new buffer. It stands for another host's data, which must never be sent.
pub const STALE_BYTE: u8 = 0xdb;
const BLOCK: usize = BLOCK_BYTES as usize;

/// A writable LUN with 512-byte sectors that any host may see.
pub fn lun(id: u32, size_bytes: u64) -> Lun {
    Lun {
        key: LunKey(id.into()),
        id: LunId(id),
        name: format!("lun{id}"),
        uuid: Uuid::from_u128(0x5b11_1a7e_93c4_4d02_8f6b_2e71_0000_0000 | u128::from(id)),
        size_bytes,
        sector_bytes: 512,
        read_only: false,
        hosts: Hosts::Any,
        stripe_bytes: None,
        space_warnings: 0,
    }
}

/// Sparse LUNs in memory. A request takes effect when its completion is taken, in order of submission.
pub struct MockPort {
    /// While set, nothing completes.
    pub is_paused: bool,
    /// How many requests may be in flight.
    pub depth: usize,
    /// The next request to complete fails with this.
    pub fail_next: Option<IoError>,
    /// The operation, offset and length of each request that was accepted.
    pub submitted: Vec<(Operation, u64, u64)>,
    table: Arc<Table>,
    pool: Pool,
    queue: VecDeque<Request>,
    blocks: HashMap<LunKey, BTreeMap<u64, Box<[u8; BLOCK]>>>,
    wires: usize,
}

impl MockPort {
    pub fn new(luns: Vec<Lun>) -> Self {
        Self::with_pool(luns, 32 << 20)
    }

    pub fn with_pool(luns: Vec<Lun>, pool_bytes: usize) -> Self {
        let mut port = Self {
            is_paused: false,
            depth: usize::MAX,
            fail_next: None,
            submitted: Vec::new(),
            table: Arc::default(),
            pool: Pool::new(pool_bytes).expect("address space for a test's pool"),
            queue: VecDeque::new(),
            blocks: HashMap::new(),
            wires: 0,
        };
        port.set_luns(luns);
        port
    }

    /// Publishes a table with the next epoch.
    pub fn set_luns(&mut self, luns: Vec<Lun>) {
        self.table = Arc::new(Table::new(self.table.epoch() + 1, luns.into_iter().map(Arc::new).collect()));
    }

    /// Publishes a table, whose epoch must be new.
    pub fn set_table(&mut self, table: Arc<Table>) {
        self.table = table;
    }

    pub fn in_flight(&self) -> usize {
        self.queue.len()
    }

    pub fn read(&self, lun: LunKey, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        for (number, within, at) in pieces(offset, length) {
            if let Some(block) = self.blocks.get(&lun).and_then(|blocks| blocks.get(&number)) {
                bytes[at..][..within.len()].copy_from_slice(&block[within]);
            }
        }
        bytes
    }

    pub fn write(&mut self, lun: LunKey, offset: u64, bytes: &[u8]) {
        let blocks = self.blocks.entry(lun).or_default();
        for (number, within, at) in pieces(offset, bytes.len()) {
            let block = blocks.entry(number).or_insert_with(|| Box::new([0; BLOCK]));
            block[within.clone()].copy_from_slice(&bytes[at..][..within.len()]);
        }
    }

    fn unmap(&mut self, lun: LunKey, offset: u64, end: u64) {
        self.blocks.entry(lun).or_default().retain(|number, block| {
            let within = |at: u64| at.saturating_sub(number * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
            block[within(offset)..within(end)].fill(0);
            within(end) - within(offset) < BLOCK
        });
    }

    fn probe(&mut self, lun: LunKey, offset: u64, length: u64) -> Outcome {
        let (blocks, first) = (self.blocks.entry(lun).or_default(), offset / BLOCK_BYTES);
        let mapped = blocks.contains_key(&first);
        let change = if mapped {
            (first..).find(|number| !blocks.contains_key(number))
        } else {
            blocks.range(first..).next().map(|(&number, _)| number)
        };
        Outcome::Extent { mapped, length: change.map_or(length, |at| length.min(at * BLOCK_BYTES - offset)) }
    }

    fn execute(&mut self, request: &mut Request) -> Result<Outcome, IoError> {
        let Request { lun, operation, offset, length, .. } = *request;
        let found = self.table.luns().iter().find(|found| found.key == lun).ok_or(IoError::NoLun)?;
        if operation == Operation::Flush {
            return Ok(Outcome::Done);
        }
        assert!(length > 0, "an empty request");
        let end = offset.checked_add(length).filter(|&end| end <= found.size_bytes);
        let end = end.ok_or(IoError::OutOfRange)?;
        let bytes = length as usize;
        if let Some(buffer) = &request.buffer {
            let copies = if matches!(operation, Operation::CompareAndWrite { .. }) { 2 } else { 1 };
            assert!(length <= TRANSFER_MAX_BYTES && buffer.len() == copies * bytes, "a wrong buffer size");
            assert_eq!(buffer.lead_bytes() as u64, offset % BLOCK_BYTES, "a buffer for another offset");
        }
        match (operation, &mut request.buffer) {
            (Operation::Read, Some(buffer)) => buffer.copy_from_slice(&self.read(lun, offset, bytes)),
            (Operation::Write { .. }, Some(buffer)) => self.write(lun, offset, buffer),
            (Operation::Or { .. }, Some(buffer)) => {
                let old = self.read(lun, offset, bytes);
                let new: Vec<u8> = old.iter().zip(buffer.iter()).map(|(old, bits)| old | bits).collect();
                self.write(lun, offset, &new);
            }
            (Operation::CompareAndWrite { .. }, Some(buffer)) => {
                if offset / BLOCK_BYTES != (end - 1) / BLOCK_BYTES {
                    return Err(IoError::Invalid);
                }
                let old = self.read(lun, offset, bytes);
                if let Some(at) = old.iter().zip(buffer.iter()).position(|(old, expected)| old != expected) {
                    return Err(IoError::Miscompare { at: at as u32 });
                }
                self.write(lun, offset, &buffer[bytes..]);
            }
            (Operation::Unmap { .. }, None) => self.unmap(lun, offset, end),
            (Operation::Probe, None) => return Ok(self.probe(lun, offset, length)),
            _ => panic!("{operation:?} with a buffer missing or to spare"),
        }
        Ok(Outcome::Done)
    }
}

/// For each block of a range: its number, the part of it that is covered, and where in the range that is.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>, usize)> {
    let end = offset + length as u64;
    (offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES)).map(move |number| {
        let base = number * BLOCK_BYTES;
        let (from, to) = (offset.max(base), end.min(base + BLOCK_BYTES));
        (number, (from - base) as usize..(to - base) as usize, (from - offset) as usize)
    })
}

impl Port for MockPort {
    fn table(&self) -> &Arc<Table> {
        &self.table
    }

    fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer> {
        let mut buffer = self.pool.take_for(offset, bytes)?;
        buffer.fill(STALE_BYTE);
        Some(buffer)
    }

    fn submit(&mut self, request: Request) -> Result<(), Request> {
        if self.queue.len() >= self.depth {
            return Err(request);
        }
        self.submitted.push((request.operation, request.offset, request.length));
        self.queue.push_back(request);
        Ok(())
    }

    fn completion(&mut self) -> Option<Completion> {
        if self.is_paused {
            return None;
        }
        let mut request = self.queue.pop_front()?;
        let result = self.fail_next.take().map_or_else(|| self.execute(&mut request), Err);
        Some(Completion { tag: request.tag, buffer: request.buffer, result })
    }
}

/// The peer's end of one connection. Several may share a port; each acts only when it is run.
pub struct Wire {
    /// What the target has sent and the test has not taken.
    pub output: Vec<u8>,
    pub now: Instant,
    link: Link,
    index: u64,
    input: VecDeque<u8>,
    table_epoch: u64,
}

impl Wire {
    /// Connects from and to loopback.
    pub fn open(service: &dyn Service, port: &mut MockPort) -> Self {
        let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        Self::between(service, port, address(3260), address(50_000))
    }

    pub fn between(
        service: &dyn Service,
        port: &mut MockPort,
        local: SocketAddr,
        remote: SocketAddr,
    ) -> Self {
        let (now, index) = (Instant::now(), port.wires);
        port.wires += 1;
        let peer = Peer { local, remote, handle: Handle::default() };
        Self {
            output: Vec::new(),
            now,
            link: Link::open(service, peer, index, Limits::default(), Arc::default(), now),
            index: index as u64,
            input: VecDeque::new(),
            table_epoch: port.table.epoch(),
        }
    }

    /// Delivers `bytes` and runs.
    pub fn send(&mut self, port: &mut MockPort, bytes: &[u8]) {
        self.input.extend(bytes);
        self.run(port);
    }

    /// Lets time pass, gives one tick, and runs.
    pub fn advance(&mut self, port: &mut MockPort, time: Duration) {
        self.now += time;
        self.link.check_timeouts(self.now, false);
        self.link.handle.wake();
        self.run(port);
    }

    /// Turns the loop until nothing more happens.
    pub fn run(&mut self, port: &mut MockPort) {
        while self.turn(port) {}
    }

    fn turn(&mut self, port: &mut MockPort) -> bool {
        let link = &mut self.link;
        let progress = |link: &Link| (link.received_bytes, link.sent_bytes, link.ledger.grants);
        let before = progress(link);
        let epoch = std::mem::replace(&mut self.table_epoch, port.table.epoch());
        let mut has_worked = link.handle.take_wake() || epoch != self.table_epoch;
        if has_worked {
            link.handle_wake(port, self.now);
        }
        if link.closed.is_none() {
            let mut count = 0;
            for space in link.inbox.space() {
                let length = space.len().min(self.input.len());
                space[..length].copy_from_slice(&self.input.make_contiguous()[..length]);
                self.input.drain(..length);
                count += length;
            }
            link.inbox.advance(count);
            link.received_bytes += count as u64;
            link.handle_input(port, self.now);
        }
        while !port.is_paused
            && let Some(position) =
                port.queue.iter().position(|request| request.tag >> TAG_BITS == self.index)
        {
            port.queue.make_contiguous()[..=position].rotate_right(1);
            let completion = port.completion().expect("a request is queued");
            link.handle_completion(port, self.now, completion);
            has_worked = true;
        }
        let start = self.output.len();
        link.outbox.slices().for_each(|slice| self.output.extend_from_slice(&slice));
        link.outbox.advance(self.output.len() - start);
        link.sent_bytes += (self.output.len() - start) as u64;
        has_worked || progress(link) != before
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Drops the peer's end. Requests in flight complete when the wire is run.
    pub fn hang_up(&mut self) {
        self.link.close(Close::Done);
    }

    /// Why the connection ended, if it has.
    pub fn closed(&self) -> Option<&Close> {
        self.link.closed.as_ref()
    }

    pub fn handle(&self) -> &Handle {
        &self.link.handle
    }
}
