//! One thread's I/O queue pair. It is polled, and asks for no interrupts.
//!
//! A command that times out is aborted. If that does not end it, the controller is reset, and what was in
//! flight is sent again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use zerocopy::{FromBytes, IntoBytes};

use super::dma::Translator;
use super::keeper::{FAILED, Keeper, NO_EPOCH, Request};
use super::ring::Rings;
use crate::buffer::PAGE_BYTES;
use crate::device::pieces::{Payload, Pieces};
use crate::device::{Command, Completion, Queue, Segment};
use crate::wire::command::DataPointer;
use crate::wire::{self, U64, register};

const ENTRIES_MAX: u64 = 256;
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a command has to end after it was aborted.
pub const ABORT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a busy queue looks at the controller's status and its commands' ages.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How often a queue looks whether the keeper is done.
const KEEPER_RETRY: Duration = Duration::from_millis(1);

pub struct PcieQueue {
    rings: Rings,
    translator: Translator,
    pieces: Pieces,
    /// The epoch for which the rings were cleared and the queue was asked for.
    epoch: u64,
    due: Option<Instant>,
    watch_at: Option<Instant>,
    /// The piece that was aborted last, and when.
    aborted: Option<((u16, Instant), Instant)>,
    keeper: Arc<Keeper>,
}

impl PcieQueue {
    pub fn new(keeper: Arc<Keeper>) -> io::Result<Self> {
        let lanes = &keeper.published.lanes;
        let id =
            lanes.iter().position(|lane| !lane.is_taken.swap(true, Ordering::Acquire)).ok_or_else(|| {
                let queues = keeper.offer.queues;
                io::Error::other(format!(
                    "the controller has only {queues} I/O queues; give it fewer volumes than that"
                ))
            })?;
        let entries = ((keeper.capabilities & register::CAP_MQES_MASK) + 1).min(ENTRIES_MAX) as u16;
        let rings = Rings::new(&keeper.hardware, keeper.capabilities, id as u16, entries)
            .inspect_err(|_| lanes[id].is_taken.store(false, Ordering::Release))?;
        Ok(Self {
            rings,
            translator: Translator::new(keeper.hardware.space()),
            pieces: Pieces::new(keeper.offer.format, entries - 1),
            epoch: NO_EPOCH,
            due: None,
            watch_at: None,
            aborted: None,
            keeper,
        })
    }

    /// Follows the controller into its present epoch, and says whether it has this queue.
    fn is_ready(&mut self) -> bool {
        let (published, layout) = (&self.keeper.published, self.rings.layout);
        match published.epoch.load(Ordering::Acquire) {
            NO_EPOCH => false,
            FAILED => {
                self.pieces.recall();
                self.pieces.fail_waiting("the controller has failed");
                false
            }
            epoch if epoch == self.epoch => {
                published.lanes[usize::from(layout.id)].created.load(Ordering::Acquire) == epoch
            }
            epoch => {
                self.pieces.recall();
                self.rings.clear();
                if self.keeper.tell(Request::Create { epoch, layout }) {
                    self.epoch = epoch;
                }
                false
            }
        }
    }

    fn reap(&mut self) {
        while let Some(completion) = self.rings.pop() {
            if !self.pieces.answer(completion.cid.get(), completion.status()) {
                return self.reset("it completed a command that it had not been given");
            }
        }
    }

    fn issue(&mut self, now: Instant) {
        while let Some((command, payload)) = self.pieces.launch(now) {
            let (page, page_address) = self.rings.page(command.cid.get());
            let pointer = match payload {
                Payload::None => Ok(DataPointer::default()),
                Payload::In(segment) => describe(&mut self.translator, &[segment], page, page_address),
                Payload::Out(segments) => describe(&mut self.translator, segments, page, page_address),
                Payload::Range(range) => {
                    page[..size_of_val(&range)].copy_from_slice(range.as_bytes());
                    Ok(DataPointer::prp(page_address, 0))
                }
            };
            match pointer {
                Ok(dptr) => self.rings.push(wire::Command { dptr, ..command }),
                Err(error) => self.pieces.refuse(command.cid.get(), error),
            }
        }
    }

    fn watch(&mut self, now: Instant) {
        self.watch_at = Some(now + WATCH_INTERVAL);
        // A controller that has vanished reads as all ones.
        if self.keeper.hardware.read(register::CSTS) & (register::CSTS_FATAL | register::CSTS_READY)
            != register::CSTS_READY
        {
            return self.reset("its status shows that it has stopped");
        }
        let Some(late) = self.pieces.oldest().filter(|&(_, since)| now >= since + COMMAND_TIMEOUT) else {
            return;
        };
        match self.aborted {
            Some((piece, at)) if piece == late && now >= at + ABORT_TIMEOUT => {
                self.reset("an aborted command did not end")
            }
            Some((piece, _)) if piece == late => {}
            _ => {
                self.keeper.tell(Request::Abort {
                    epoch: self.epoch,
                    queue: self.rings.layout.id,
                    cid: late.0,
                });
                self.aborted = Some((late, now));
            }
        }
    }

    fn reset(&self, cause: &'static str) {
        self.keeper.tell(Request::Reset { epoch: self.epoch, cause });
    }
}

/// The PRP entries for whole pages. From the third page on they are listed in `page`.
fn describe(
    translator: &mut Translator,
    segments: &[Segment],
    page: &mut [u8],
    page_address: u64,
) -> io::Result<DataPointer> {
    let list = <[U64]>::mut_from_bytes(page).expect("a page holds whole entries");
    let (mut first, mut listed) = (None, 0);
    for &segment in segments {
        assert!((segment.start.addr().get() | segment.bytes).is_multiple_of(PAGE_BYTES));
        let start = translator.translate(segment)?;
        for address in (start..start + segment.bytes as u64).step_by(PAGE_BYTES) {
            if first.is_none() {
                first = Some(address);
            } else {
                list[listed].set(address);
                listed += 1;
            }
        }
    }
    let second = match listed {
        0 => 0,
        1 => list[0].get(),
        _ => page_address,
    };
    Ok(DataPointer::prp(first.expect("a piece has data"), second))
}

impl Queue for PcieQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        self.pieces.hold(command, tag);
        self.due = Some(now);
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        let is_ready = !self.pieces.is_empty() && self.is_ready();
        if is_ready {
            self.reap();
            self.issue(now);
            self.rings.ring_doorbells();
            if self.watch_at.is_none_or(|at| now >= at) {
                self.watch(now);
            }
        }
        self.pieces.collect(done);
        self.due = (!self.pieces.is_empty()).then(|| if is_ready { now } else { now + KEEPER_RETRY });
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn drain(&mut self) {
        loop {
            self.pieces.fail_waiting("the queue is drained");
            self.poll(Instant::now(), &mut Vec::new());
            if self.pieces.is_empty() {
                return;
            }
            std::thread::sleep(KEEPER_RETRY);
        }
    }
}

impl Drop for PcieQueue {
    fn drop(&mut self) {
        self.drain();
        let id = self.rings.layout.id;
        self.keeper.ask(|reply| Request::Delete(id, reply));
        self.keeper.published.lanes[usize::from(id)].is_taken.store(false, Ordering::Release);
    }
}
