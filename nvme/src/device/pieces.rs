//! Cuts a queue's commands into NVMe commands that a controller takes, and joins their results.
//!
//! A piece is waiting or in flight. In flight it has an identifier, which stays taken until the controller
//! has answered or can no longer do so.

use std::collections::VecDeque;
use std::error::Error;
use std::io;
use std::time::Instant;

use super::held::{Held, Slot};
use super::{Command, Completion, QUEUE_DEPTH, Segment};
use crate::buffer::PAGE_BYTES;
use crate::host::{Namespace, window};
use crate::wire::command::{CDW11_DEALLOCATE, CDW12_FUA, DatasetRange, io as opcode};
use crate::wire::{self, Status, identify};

/// A piece is sent this often before its command fails.
pub const ATTEMPTS_MAX: u8 = 4;
/// What one page of PRP entries describes.
const TRANSFER_MAX_BYTES: usize = 2 << 20;
const DEALLOCATE_MAX_BYTES: u64 = 1 << 30;

/// How commands for one namespace are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub nsid: u32,
    pub sector_bytes: u32,
    pub transfer_max_bytes: usize,
    pub has_deallocate: bool,
    pub has_cache: bool,
    /// Every write forces unit access.
    pub writes_through: bool,
}

impl Format {
    pub fn new(namespace: Namespace, controller: &identify::Controller, transfer_max_bytes: usize) -> Self {
        Self {
            nsid: namespace.id,
            sector_bytes: namespace.sector_bytes,
            transfer_max_bytes: transfer_max_bytes.min(TRANSFER_MAX_BYTES),
            has_deallocate: controller.oncs.get() & identify::oncs::DATASET_MANAGEMENT != 0,
            has_cache: controller.vwc & 1 != 0,
            writes_through: false,
        }
    }
}

pub fn usable_bytes(namespace: Namespace) -> u64 {
    namespace.size_bytes - namespace.size_bytes % PAGE_BYTES as u64
}

#[derive(Clone, Copy)]
struct Piece {
    slot: Slot,
    /// Where it starts within its command.
    start: u64,
    bytes: u64,
    attempts: u8,
}

/// The data of an NVMe command.
pub enum Payload<'a> {
    None,
    In(Segment),
    Out(&'a [Segment]),
    Range(DatasetRange),
}

pub struct Pieces {
    format: Format,
    held: Held,
    /// For each slot, its pieces that have not ended and its first error.
    progress: Box<[(u32, Option<io::Error>)]>,
    waiting: VecDeque<Piece>,
    /// By identifier, with the time that each was sent.
    flying: Box<[Option<(Piece, Instant)>]>,
    free: Vec<u16>,
    gathered: Vec<Segment>,
    ended: Vec<Completion>,
}

impl Pieces {
    /// For at most `depth` pieces in flight.
    pub fn new(format: Format, depth: u16) -> Self {
        Self {
            format,
            held: Held::new(),
            progress: (0..QUEUE_DEPTH).map(|_| (0, None)).collect(),
            waiting: VecDeque::with_capacity(QUEUE_DEPTH + usize::from(depth)),
            flying: vec![None; depth.into()].into(),
            free: (0..depth).rev().collect(),
            gathered: Vec::with_capacity(super::SEGMENTS_MAX),
            ended: Vec::with_capacity(QUEUE_DEPTH),
        }
    }

    /// Whether no piece is waiting or in flight.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn is_flying(&self) -> bool {
        self.free.len() < self.flying.len()
    }

    pub fn hold(&mut self, command: Command<'_>, tag: u32) {
        let (bytes, is_needed) = match command {
            Command::Flush => (0, self.format.has_cache),
            Command::Discard { bytes, .. } => (bytes, bytes > 0 && self.format.has_deallocate),
            _ => (command.transfer_bytes() as u64, command.transfer_bytes() > 0),
        };
        if !is_needed {
            return self.ended.push(Completion { tag, result: Ok(()) });
        }
        let slot = self.held.hold(command, tag);
        self.progress[usize::from(slot.0)].0 = 1;
        self.waiting.push_back(Piece { slot, start: 0, bytes, attempts: 0 });
    }

    /// Puts the next piece in flight, if there is room. The command lacks only its data pointer.
    pub fn launch(&mut self, now: Instant) -> Option<(wire::Command, Payload<'_>)> {
        let &id = self.free.last()?;
        let mut piece = self.waiting.pop_front()?;
        self.free.pop();
        let (format, whole) = (self.format, self.held.command(piece.slot));
        let most_bytes = match whole {
            Command::Discard { .. } => DEALLOCATE_MAX_BYTES,
            _ => format.transfer_max_bytes as u64,
        };
        if piece.bytes > most_bytes {
            self.waiting.push_front(Piece {
                start: piece.start + most_bytes,
                bytes: piece.bytes - most_bytes,
                ..piece
            });
            self.progress[usize::from(piece.slot.0)].0 += 1;
            piece.bytes = most_bytes;
        }
        piece.attempts += 1;
        self.flying[usize::from(id)] = Some((piece, now));

        let sector = |offset: u64| (offset + piece.start) / u64::from(format.sector_bytes);
        let sectors = (piece.bytes / u64::from(format.sector_bytes)) as u32;
        let (start, bytes) = (piece.start as usize, piece.bytes as usize);
        let (command, payload) = match whole {
            Command::Read { offset, into } => (
                wire::Command::for_blocks(opcode::READ, format.nsid, sector(offset), sectors),
                Payload::In(into.part(start, bytes)),
            ),
            Command::Write { offset, from } => {
                let mut command =
                    wire::Command::for_blocks(opcode::WRITE, format.nsid, sector(offset), sectors);
                command.cdw12 |= if format.writes_through { CDW12_FUA } else { 0 };
                self.gathered.clear();
                self.gathered.extend(window(from, start, bytes));
                (command, Payload::Out(&self.gathered))
            }
            Command::Flush => (wire::Command::new(opcode::FLUSH, format.nsid), Payload::None),
            Command::Discard { offset, .. } => (
                wire::Command {
                    cdw11: CDW11_DEALLOCATE.into(),
                    ..wire::Command::new(opcode::DATASET_MANAGEMENT, format.nsid)
                },
                Payload::Range(DatasetRange {
                    attributes: 0.into(),
                    nlb: sectors.into(),
                    slba: sector(offset).into(),
                }),
            ),
        };
        Some((wire::Command { cid: id.into(), ..command }, payload))
    }

    fn land(&mut self, id: u16) -> Option<Piece> {
        let (piece, _) = self.flying.get_mut(usize::from(id))?.take()?;
        self.free.push(id);
        Some(piece)
    }

    /// Takes in the controller's answer. Returns false if no piece has that identifier.
    pub fn answer(&mut self, id: u16, status: Status) -> bool {
        let Some(piece) = self.land(id) else { return false };
        if is_transient(status) && piece.attempts < ATTEMPTS_MAX {
            self.waiting.push_front(piece);
        } else {
            let refusal = || io::Error::other(format!("the controller answered with {status}"));
            self.end(piece, (!status.is_success()).then(refusal));
        }
        true
    }

    /// Fails a piece that was launched but could not be sent.
    pub fn refuse(&mut self, id: u16, error: io::Error) {
        let piece = self.land(id).expect("the piece was just launched");
        self.end(piece, Some(error));
    }

    /// The controller has lost the pieces in flight, so they are to be sent again.
    pub fn recall(&mut self) {
        for id in 0..self.flying.len() as u16 {
            match self.land(id) {
                Some(piece) if piece.attempts < ATTEMPTS_MAX => self.waiting.push_front(piece),
                Some(piece) => self.end(piece, Some(io::ErrorKind::TimedOut.into())),
                None => {}
            }
        }
    }

    pub fn fail_waiting(&mut self, cause: impl Into<Box<dyn Error + Send + Sync>> + Copy) {
        while let Some(piece) = self.waiting.pop_front() {
            self.end(piece, Some(io::Error::other(cause)));
        }
    }

    /// The piece that has been in flight the longest, and since when.
    pub fn oldest(&self) -> Option<(u16, Instant)> {
        let flying = self.flying.iter().zip(0..).filter_map(|(flying, id)| Some((id, flying.as_ref()?.1)));
        flying.min_by_key(|&(_, since)| since)
    }

    fn end(&mut self, Piece { slot, .. }: Piece, error: Option<io::Error>) {
        let (left, first_error) = &mut self.progress[usize::from(slot.0)];
        *first_error = first_error.take().or(error);
        *left -= 1;
        if *left == 0 {
            self.ended.push(Completion {
                tag: self.held.tag(slot),
                result: first_error.take().map_or(Ok(()), Err),
            });
            self.held.release(slot);
        }
    }

    /// Moves the commands that have ended to `done`.
    pub fn collect(&mut self, done: &mut Vec<Completion>) {
        done.append(&mut self.ended);
    }
}

fn is_transient(status: Status) -> bool {
    matches!(
        status,
        Status::ABORT_REQUESTED
            | Status::ABORTED_BY_QUEUE_DELETION
            | Status::COMMAND_INTERRUPTED
            | Status::TRANSIENT_TRANSPORT_ERROR
            | Status::NAMESPACE_NOT_READY
    )
}
