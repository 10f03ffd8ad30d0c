//! The intent log: changes that arrive together become one record, written with their data.
//!
//! Records form a chain, each naming the block and the token of the next. Changes are applied and
//! acknowledged in the chain's order, so an acknowledged record is never behind a gap. After a failed
//! write or flush the chain is *broken*, and only a consistency point starts a new one.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use spillway_nvme::buffer::Buffer;
use spillway_nvme::checksum::crc32c;
use zerocopy::IntoBytes;

use super::admission::Charge;
use super::format::{
    self, BLOCK, BlockAddress, Entry, InodeId, Kind, Placement, Position, RecordHeader, span,
};
use super::overlay::Overlay;
use super::{Allowance, Fault, Store};
use crate::task::{Waiters, park};

/// Records in flight at once. While all are, changes gather for the next.
pub const SCRIBES: usize = 4;
/// A record takes no further change once it has this much data.
const RECORD_BLOCKS: u64 = 128;
/// What following the chain through one record costs replay, in blocks.
pub const RECORD_WEIGHT: u64 = 4;

struct Change {
    inode: InodeId,
    range: Range<u64>,
    kind: Kind,
    /// With the number of the page that holds the first block.
    data: Option<(Buffer, usize)>,
    charge: Charge,
    waiter: usize,
}

impl Change {
    fn pages(&self) -> &[u8] {
        let blocks = (self.range.end - self.range.start) as usize;
        self.data.as_ref().map_or(&[], |(buffer, page)| &buffer.pages()[page * BLOCK..][..blocks * BLOCK])
    }

    fn blocks(&self) -> u64 {
        if self.data.is_some() { self.range.end - self.range.start } else { 0 }
    }

    fn entry_bytes(&self) -> usize {
        size_of::<Entry>() + self.blocks() as usize * size_of::<Placement>()
    }
}

type Outcome = (Option<Buffer>, Result<(), Fault>);

pub struct Log {
    /// Where the next record goes.
    pub head: Position,
    /// The first record that has not been applied.
    pub applied: Position,
    /// The sequence number of the first record that has not ended, well or badly.
    ended: u64,
    /// Records before this one in sequence have been flushed.
    durable: u64,
    pub broken: bool,
    pending: VecDeque<Change>,
    waiters: Waiters<Outcome>,
    tokens: fastrand::Rng,
}

impl Log {
    /// A broken log that ends at `end`.
    pub fn new(end: Position, seed: u64) -> Self {
        Self {
            head: end,
            applied: end,
            ended: end.sequence(),
            durable: 0,
            broken: true,
            pending: VecDeque::new(),
            waiters: Waiters::default(),
            tokens: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.ended == self.head.sequence()
    }

    /// Whether the records before `sequence` have all ended.
    pub fn has_ended(&self, sequence: u64) -> bool {
        self.ended >= sequence
    }

    /// Moves the head to a new block.
    pub fn advance(&mut self, address: BlockAddress) -> Position {
        self.head = Position::new(address, self.head.sequence() + 1, self.tokens.u64(..));
        self.head
    }

    /// Starts a new chain, which is of use once a root names it.
    pub fn restart(&mut self, address: BlockAddress) {
        self.applied = self.advance(address);
        self.ended = self.head.sequence();
    }

    /// How many of the pending changes go into the next record, and their data blocks.
    fn next_record(&self) -> (usize, u64) {
        let (mut changes, mut blocks, mut bytes) = (0, 0, size_of::<RecordHeader>());
        for change in &self.pending {
            bytes += change.entry_bytes();
            if bytes > BLOCK || blocks >= RECORD_BLOCKS {
                break;
            }
            (changes, blocks) = (changes + 1, blocks + change.blocks());
        }
        (changes, blocks)
    }
}

impl Overlay {
    pub fn apply(&mut self, entry: &Entry, placements: &[Placement]) {
        let inode = InodeId(entry.inode.get());
        match Kind::from_byte(entry.kind) {
            Kind::Block => entry
                .range()
                .zip(placements)
                .for_each(|(index, placed)| self.set(inode, index, placed.pointer())),
            kind => self.fill(inode, entry.range(), kind),
        }
    }
}

impl Store {
    /// Stores the blocks of `range` from `buffer`, starting at its page `page`: all of them or none.
    pub async fn write(
        &self,
        inode: InodeId,
        range: Range<u64>,
        (buffer, page): (Buffer, usize),
        allowance: Allowance,
    ) -> (Buffer, Result<(), Fault>) {
        match self.admit_write(inode, range.clone(), allowance).await {
            Ok(charge) => {
                let (buffer, result) =
                    self.record(inode, range, Kind::Block, Some((buffer, page)), charge).await;
                (buffer.expect("a change gives its buffer back"), result)
            }
            Err(fault) => (buffer, Err(fault)),
        }
    }

    /// Sets every pointer of `range` to `kind`, in steps that each leave a consistency point bounded work.
    /// Unless that surely `frees` more than the nodes that it writes, it leaves the last free blocks alone.
    pub async fn clear(
        &self,
        inode: InodeId,
        mut range: Range<u64>,
        kind: Kind,
        frees: bool,
    ) -> Result<(), Fault> {
        while !range.is_empty() {
            let (found, alike) = self.extent(inode, range.clone()).await?;
            if found == kind {
                range.start = alike;
                continue;
            }
            let branch_end = (range.start + 1).next_multiple_of(span(2));
            let step = range.start..range.end.min(if found == Kind::Block {
                branch_end
            } else {
                branch_end.max(alike)
            });
            let blocks = self.count(inode, step.clone()).await?;
            range.start = step.end;
            let charge = self.admit_clearing(16 + (blocks / 8).max(blocks.min(span(1))), frees).await?;
            self.record(inode, step, kind, None, charge).await.1?;
        }
        Ok(())
    }

    /// Makes every change that has completed survive power loss.
    pub async fn flush(&self) -> Result<(), Fault> {
        let target = self.log.borrow().applied.sequence();
        {
            let _alone = self.flushing.enter().await;
            if !self.log.borrow().broken && self.log.borrow().durable < target {
                self.flush_devices().await?;
                if !self.log.borrow().broken {
                    self.marker.note_flush(self.log.borrow().durable);
                }
            }
        }
        // After a failed flush the device may have dropped part of the chain, and not say so again.
        if self.log.borrow().broken { self.checkpoint().await } else { Ok(()) }
    }

    pub(super) async fn flush_devices(&self) -> Result<(), Fault> {
        let applied = self.log.borrow().applied.sequence();
        self.disk.flush().await.inspect_err(|_| self.break_log())?;
        let mut log = self.log.borrow_mut();
        log.durable = log.durable.max(applied);
        Ok(())
    }

    /// Lets the changes that have gathered go to the device. The volume calls it once it has started
    /// all the requests that it can.
    pub fn release_changes(&self) {
        if !self.log.borrow().pending.is_empty() {
            self.gathered.notify();
        }
    }

    async fn record(
        &self,
        inode: InodeId,
        range: Range<u64>,
        kind: Kind,
        data: Option<(Buffer, usize)>,
        charge: Charge,
    ) -> Outcome {
        let waiter = self.log.borrow().waiters.enlist(&self.scheduler);
        self.log.borrow_mut().pending.push_back(Change { inode, range, kind, data, charge, waiter });
        park(|| self.log.borrow().waiters.take(waiter)).await
    }

    pub(super) async fn run_scribe(self: Rc<Self>) {
        let mut header = self.scratch(BLOCK);
        header.fill(0);
        let mut changes = Vec::new();
        loop {
            self.gathered.until(|| !self.log.borrow().pending.is_empty()).await;
            let (count, blocks) = self.log.borrow().next_record();
            if self.allocator.borrow().ready() <= blocks {
                if let Err(fault) = self.find_space(blocks + 1).await {
                    self.fail_pending(fault);
                }
                continue;
            }
            changes.extend(self.log.borrow_mut().pending.drain(..count));
            let position = self.log.borrow().head;
            let (next, entries) = self.compose(&mut header, &changes);

            let mut transfers = self.disk.transfers();
            transfers.write(position.address(), &header);
            for (change, (_, placements)) in changes.iter().zip(format::entries(&header[entries.clone()])) {
                let mut pages = change.pages();
                for run in placements.chunk_by(|before, after| before.address + 1 == after.address) {
                    let from = pages.split_off(..run.len() * BLOCK).expect("each placement has a page");
                    transfers.write(BlockAddress(run[0].address.get()), from);
                }
            }
            let (commands, began) = (transfers.commands(), self.scheduler.now());
            let written = transfers.finish().await;
            self.scatter.borrow_mut().note_record(commands, self.scheduler.now() - began);

            self.logged.until(|| self.log.borrow().ended == position.sequence()).await;
            let chained = self.log.borrow().applied == position;
            let result = written.and(if chained { Ok(()) } else { Err(Fault::Device) });
            match result {
                Ok(()) => self.apply(&header[entries], &changes, next),
                Err(_) => self.break_log(),
            }
            self.log.borrow_mut().ended += 1;
            changes.drain(..).for_each(|change| self.conclude(change, result));
            self.logged.notify();
        }
    }

    /// Places the changes' data and the next record. Returns the latter, and where the entries lie.
    fn compose(&self, header: &mut [u8], changes: &[Change]) -> (Position, Range<usize>) {
        let (mut log, mut allocator) = (self.log.borrow_mut(), self.allocator.borrow_mut());
        let position = log.head;
        let mut end = size_of::<RecordHeader>();
        let mut append = |bytes: &[u8]| {
            header[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
        };
        for change in changes {
            append(Entry::new(change.inode, change.kind, &change.range).as_bytes());
            for page in change.pages().chunks_exact(BLOCK) {
                let address = allocator.take_for_record(position.sequence());
                append(Placement { address: address.0.into(), checksum: crc32c(page).into() }.as_bytes());
            }
        }
        let next = log.advance(allocator.take_for_record(position.sequence() + 1));
        RecordHeader::encode(header, end, position, next, log.durable);
        (next, size_of::<RecordHeader>()..end)
    }

    fn apply(&self, entries: &[u8], changes: &[Change], next: Position) {
        let active = &mut self.map.borrow_mut().active;
        active.warm(changes.iter().map(|change| (change.inode, change.range.start)));
        format::entries(entries).for_each(|(entry, placements)| active.apply(entry, placements));
        active.weight += RECORD_WEIGHT + changes.iter().map(|change| change.charge.weight).sum::<u64>();
        active.growth += changes.iter().map(|change| change.charge.growth).sum::<u64>();
        self.log.borrow_mut().applied = next;
        self.points.note_change(self.scheduler.now());
        self.points.consider(active, self.settings);
    }

    fn conclude(&self, change: Change, result: Result<(), Fault>) {
        self.admission.release(change.charge);
        let outcome = (change.data.map(|(buffer, _)| buffer), result);
        self.log.borrow().waiters.deliver(&self.scheduler, change.waiter, outcome);
    }

    fn fail_pending(&self, fault: Fault) {
        let pending = std::mem::take(&mut self.log.borrow_mut().pending);
        pending.into_iter().for_each(|change| self.conclude(change, Err(fault)));
        self.logged.notify();
    }

    fn break_log(&self) {
        self.log.borrow_mut().broken = true;
        self.fail_pending(Fault::Device);
        self.points.request();
    }
}
