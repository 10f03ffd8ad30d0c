//! A namespace under load, and a lane: one connection to it on each path, with a buffer for each request.

use std::time::{Duration, Instant};

use fastrand::Rng;
use spillway_nvme::buffer::Buffer;
use spillway_nvme::device::Segment;
use spillway_nvme::host::{Data, Namespace, Response};
use spillway_nvme::wire::Command;
use spillway_nvme::wire::command::{CDW12_FUA, io};

use crate::multipath::Carrier;
use crate::pattern::Picker;
use crate::verify::{Oracle, Versions};
use crate::{LoadError, Workload};

/// The most sectors that one command can name.
const SECTORS_MAX: u64 = 1 << 16;

/// A namespace under load. It outlives connections.
pub struct Area {
    pub namespace: Namespace,
    pub blocks: u64,
    start_bytes: u64,
    picker: Picker,
    pub oracle: Option<Oracle>,
    /// Requests that this run may still issue.
    pub budget: u64,
    /// The offsets still to be read back.
    pub unchecked: Vec<u64>,
}

impl Area {
    pub fn new(namespace: Namespace, workload: &Workload, load_id: u64) -> Result<Self, LoadError> {
        let Namespace { id, sector_bytes, size_bytes, .. } = namespace;
        let (sector_bytes, start_bytes) = (u64::from(sector_bytes), workload.offset_bytes.unwrap_or(0));
        let block_bytes = workload.block_bytes;
        let is_aligned = block_bytes.is_multiple_of(sector_bytes) && start_bytes.is_multiple_of(sector_bytes);
        if !is_aligned || !(1..=SECTORS_MAX).contains(&(block_bytes / sector_bytes)) {
            return Err(LoadError::Workload(format!(
                "namespace {id} has sectors of {sector_bytes} bytes; make --block and --offset multiples of that"
            )));
        }
        let room_bytes = size_bytes.saturating_sub(start_bytes);
        let span_bytes = workload.span_bytes.unwrap_or(room_bytes);
        if !(block_bytes..=room_bytes).contains(&span_bytes) {
            return Err(LoadError::Workload(format!(
                "namespace {id} has {size_bytes} bytes; --offset and --span must lie within it and hold a --block"
            )));
        }
        let blocks = span_bytes / block_bytes;
        Ok(Self {
            namespace,
            blocks,
            start_bytes,
            picker: Picker::new(workload.pattern, blocks),
            oracle: workload.verify.then(|| Oracle::new(load_id, id, workload.expect_zeros)),
            budget: 0,
            unchecked: Vec::new(),
        })
    }

    /// The offset of the next request, and whether it writes.
    pub fn choose(
        &mut self,
        workload: &Workload,
        random: &mut Rng,
        elapsed: impl FnOnce() -> Duration,
    ) -> (u64, bool) {
        let block = self.picker.pick(random, elapsed);
        let offset_of = |block| self.start_bytes + block * workload.block_bytes;
        let is_write = random.u8(..100) >= workload.read_percent;
        let Some(oracle) = self.oracle.as_ref().filter(|_| is_write) else {
            return (offset_of(block), is_write);
        };
        // Writes that overlap have no order, so take the next block that has none in flight, or read.
        let mut offsets = (block..self.blocks).chain(0..block).map(offset_of);
        offsets
            .find(|&offset| !oracle.versions(offset).is_writing)
            .map_or((offset_of(block), false), |free| (free, true))
    }
}

pub struct Request {
    buffer: Buffer,
    pub offset: u64,
    pub is_write: bool,
    pub start: Instant,
    before: Versions,
}

pub struct Lane {
    /// Dropped before the buffers that it points into.
    pub connection: Carrier,
    pub area_index: usize,
    requests: Vec<Request>,
    idle: Vec<u32>,
    /// When the rate limit next allows a request.
    pub next_at: Instant,
    /// When the lane was last idle or answered.
    pub heard_at: Instant,
}

impl Lane {
    pub fn new(connection: Carrier, area_index: usize, buffers: impl Iterator<Item = Buffer>) -> Self {
        let now = Instant::now();
        let request =
            |buffer| Request { buffer, offset: 0, is_write: false, start: now, before: Versions::default() };
        let requests: Vec<_> = buffers.map(request).collect();
        Self {
            connection,
            area_index,
            idle: (0..requests.len() as u32).collect(),
            requests,
            next_at: now,
            heard_at: now,
        }
    }

    pub fn has_room(&self) -> bool {
        !self.idle.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.idle.len() < self.requests.len()
    }

    pub fn issue(&mut self, area: &mut Area, (offset, is_write): (u64, bool), fua: bool, now: Instant) {
        if !self.is_busy() {
            self.heard_at = now;
        }
        let tag = self.idle.pop().expect("the lane has room");
        let request = &mut self.requests[tag as usize];
        (request.offset, request.is_write, request.start) = (offset, is_write, now);
        match &mut area.oracle {
            Some(oracle) if is_write => oracle.begin_write(offset, &mut request.buffer),
            Some(oracle) => request.before = oracle.versions(offset),
            None => {}
        }
        let segments = [Segment::of(&mut request.buffer)];
        let (opcode, data) =
            if is_write { (io::WRITE, Data::Out(&segments)) } else { (io::READ, Data::In(segments[0])) };
        let shift = area.namespace.sector_bytes.trailing_zeros();
        let mut command = Command::for_blocks(
            opcode,
            area.namespace.id,
            offset >> shift,
            (segments[0].bytes >> shift) as u32,
        );
        if fua && is_write {
            command.cdw12 |= CDW12_FUA;
        }
        // SAFETY: the buffer is left alone until its response, and outlives the connection.
        unsafe { self.connection.submit(command, data, tag, offset, now) };
    }

    /// Takes in a response, verifying if asked to.
    pub fn conclude(
        &mut self,
        area: &mut Area,
        Response { tag, status, .. }: Response,
    ) -> Result<&Request, LoadError> {
        self.idle.push(tag);
        let request = &self.requests[tag as usize];
        match &mut area.oracle {
            Some(oracle) if request.is_write => oracle.end_write(request.offset, status.is_success()),
            Some(oracle) if status.is_success() => {
                oracle.check(request.offset, request.before, &request.buffer)?
            }
            _ => {}
        }
        if status.is_success() {
            return Ok(request);
        }
        let operation = if request.is_write { "write" } else { "read" };
        Err(LoadError::Failed { operation, namespace: area.namespace.id, offset: request.offset, status })
    }
}
