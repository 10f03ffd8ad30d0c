//! How a command and its data come in: immediate, unsolicited, and asked for by R2T.
//!
//! Data arrives in order, in bursts. A task has at most one open burst, and sends no status while it has
//! one, even if it has already failed (RFC 7143, 11.4.2).

use std::time::{Duration, Instant};

use spillway_engine::Buffer;
use zerocopy::transmute;

use super::pdu::{FINAL, Frame, NO_TAG, Response, ScsiCommand, WRITE, opcode, reason};
use super::sender::Sender;
use super::spill::Spill;
use super::tasks::{SLOTS, Task, Tasks};
use crate::net::{Claim, Close, Io};
use crate::scsi::{Failure, Plan, Sense, Work};

/// How long a burst may stay open.
const BURST_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a task's data goes.
pub enum Sink {
    Discard,
    /// The buffer is absent while the inbox receives into it.
    Pool {
        buffer: Option<Buffer>,
        _claim: Option<Claim>,
    },
    Heap(Spill),
}

struct Burst {
    transfer_tag: u32,
    end: u32,
    data_sn: u32,
    opened: Instant,
}

pub struct Inflow {
    pub sink: Sink,
    /// What the work needs. Unsolicited data may go beyond it, and is then dropped.
    wanted: u32,
    received: u32,
    burst: Option<Burst>,
    r2t_sn: u32,
}

impl Inflow {
    #[inline]
    pub fn has_open_burst(&self) -> bool {
        self.burst.is_some()
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.received >= self.wanted
    }

    /// Moves a write's data, so far, to a pool buffer. False if there is none yet.
    #[inline]
    pub fn move_to_pool(&mut self, io: &mut Io<'_>, offset: u64) -> bool {
        let Sink::Heap(spill) = &self.sink else { return true };
        let Some((mut buffer, claim)) = pool_buffer(io, offset, self.wanted, self.is_complete()) else {
            return false;
        };
        buffer[..spill.data().len()].copy_from_slice(spill.data());
        self.sink = Sink::Pool { buffer: Some(buffer), _claim: claim };
        true
    }

    #[inline]
    pub fn take_buffer(&mut self) -> Option<Buffer> {
        match std::mem::replace(&mut self.sink, Sink::Discard) {
            Sink::Pool { buffer, .. } => buffer,
            _ => None,
        }
    }

    fn store(&mut self, data: &[u8]) {
        match &mut self.sink {
            Sink::Pool { buffer: Some(buffer), .. } => {
                let room = buffer.get_mut(self.received as usize..).unwrap_or_default();
                let length = room.len().min(data.len());
                room[..length].copy_from_slice(&data[..length]);
            }
            Sink::Heap(spill) => spill.append(data),
            _ => {}
        }
    }
}

#[inline]
fn pool_buffer(io: &mut Io<'_>, offset: u64, bytes: u32, is_sent: bool) -> Option<(Buffer, Option<Claim>)> {
    if is_sent {
        io.buffer(offset, bytes as usize).map(|buffer| (buffer, None))
    } else {
        io.solicit(offset, bytes as usize).map(|(buffer, claim)| (buffer, Some(claim)))
    }
}

/// The data segment that the stream stands in.
pub struct Segment {
    slot: usize,
    bytes: usize,
    ends_burst: bool,
    path: Path,
}

enum Path {
    /// It is copied once all of it is in the inbox.
    InPlace,
    /// The inbox has the task's buffer.
    Direct,
    /// The buffer is full, and the trailer has yet to come.
    Filled(Buffer),
}

impl Task {
    /// Asks for the next burst.
    pub fn solicit(&mut self, io: &mut Io<'_>, sender: &Sender, slot: usize) {
        let inflow = &mut self.inflow;
        let length = (inflow.wanted - inflow.received).min(sender.parameters.max_burst_bytes);
        // The serial number tells late data for an aborted task from data for the slot's next one.
        let transfer_tag = (self.serial as u32 & 0x7f_ffff) << 8 | slot as u32;
        let mut r2t = Response::new(opcode::R2T, self.tag);
        (r2t.prefix.lun, r2t.target_transfer_tag) = (self.lun_field, transfer_tag.into());
        (r2t.data_sn, r2t.buffer_offset, r2t.residual_count) =
            (inflow.r2t_sn.into(), inflow.received.into(), length.into());
        sender.ask(io.outbox, r2t);
        inflow.r2t_sn += 1;
        inflow.burst =
            Some(Burst { transfer_tag, end: inflow.received + length, data_sn: 0, opened: io.now });
    }
}

const _: () = assert!(SLOTS <= 1 << 8);

impl Tasks {
    /// False, with nothing consumed, if the command must wait for a buffer.
    #[inline]
    pub fn handle_command(
        &mut self,
        io: &mut Io<'_>,
        sender: &mut Sender,
        frame: &Frame,
    ) -> Result<bool, Close> {
        let command: ScsiCommand = transmute!(frame.header);
        let (prefix, parameters) = (command.prefix, sender.parameters);
        if prefix.is_immediate() && !self.has_immediate_slot() {
            io.inbox.consume(frame.total_bytes);
            sender.reject(io.outbox, reason::TOO_MANY_IMMEDIATE_COMMANDS, &frame.header);
            return Ok(true);
        }
        let offered = if prefix.has(WRITE) { command.expected_data_transfer_length.get() } else { 0 };
        let (immediate, first_burst) = (frame.data_bytes as u32, offered.min(parameters.first_burst_bytes));
        if immediate > if parameters.immediate_data { first_burst } else { 0 } {
            return Err(Close::fault("a command had more immediate data than was agreed"));
        }
        let unsolicited = if prefix.has(FINAL) || parameters.initial_r2t { immediate } else { first_burst };

        let mut plan = self.nexus.plan(prefix.lun, &command.cdb, offered);
        let is_blocked = self.would_block(&command);
        let Some(sink) = self.choose_sink(io, &mut plan, immediate, unsolicited, is_blocked) else {
            return Ok(false);
        };
        io.inbox.consume(frame.header_bytes);
        let burst = (unsolicited > 0).then_some(Burst {
            transfer_tag: NO_TAG,
            end: unsolicited,
            data_sn: 0,
            opened: io.now,
        });
        let inflow = Inflow { sink, wanted: plan.data_out_bytes, received: 0, burst, r2t_sn: 0 };
        let slot = self.admit(sender, &command, plan, inflow);
        if immediate > 0 {
            self.begin_segment(io, slot, frame.data_bytes, immediate == unsolicited);
        } else {
            self.advance(io, sender, slot);
        }
        Ok(true)
    }

    /// A task that may not start yet gets no pool buffer, which the tasks before it might need.
    #[inline]
    fn choose_sink(
        &self,
        io: &mut Io<'_>,
        plan: &mut Plan,
        immediate: u32,
        unsolicited: u32,
        is_blocked: bool,
    ) -> Option<Sink> {
        let wanted = plan.data_out_bytes;
        let (spill_bytes, may_stall) = match plan.work {
            _ if wanted == 0 => return Some(Sink::Discard),
            Work::Write { .. } if is_blocked => (wanted.min(unsolicited), false),
            Work::Write { extent, .. } => match pool_buffer(io, extent.offset, wanted, immediate >= wanted) {
                Some((buffer, claim)) => return Some(Sink::Pool { buffer: Some(buffer), _claim: claim }),
                // Such a buffer comes free without any more input, unlike room for solicited data.
                None => (wanted.min(unsolicited), immediate >= wanted),
            },
            _ => (wanted, false),
        };
        match self.budget.take(spill_bytes as usize) {
            Some(spill) => Some(Sink::Heap(spill)),
            None if may_stall => None,
            None => {
                *plan = Work::Fail(Failure::TaskSetFull).into();
                Some(Sink::Discard)
            }
        }
    }

    pub fn handle_data_out(
        &mut self,
        io: &mut Io<'_>,
        sender: &mut Sender,
        frame: &Frame,
    ) -> Result<(), Close> {
        let header = &frame.header;
        let is_its_task = |slot: &usize| {
            self.slots.get(*slot).and_then(Option::as_ref).is_some_and(|task| {
                task.tag == header.prefix.initiator_task_tag
                    && task.inflow.burst.as_ref().is_some_and(|burst| header.other_tag == burst.transfer_tag)
            })
        };
        let slot = match header.other_tag.get() {
            NO_TAG => (0..SLOTS).find(is_its_task),
            tag => Some(tag as usize & 0xff).filter(is_its_task),
        };
        // Data may well be under way when its task is aborted.
        let Some(slot) = slot else {
            io.inbox.consume(frame.total_bytes);
            return Ok(());
        };
        let task = self.task(slot);
        let burst = task.inflow.burst.as_mut().expect("the task was found by its burst");
        let end = task.inflow.received + frame.data_bytes as u32;
        let is_final = header.prefix.has(FINAL);
        let is_cut_short = is_final && end < burst.end && burst.transfer_tag != NO_TAG;
        if header.buffer_offset != task.inflow.received || end > burst.end || is_cut_short {
            return Err(Close::fault("a Data-Out did not fit its burst"));
        }
        let (is_in_sequence, ends_burst) = (header.data_sn == burst.data_sn, is_final || end == burst.end);
        burst.data_sn = burst.data_sn.wrapping_add(1);
        if !is_in_sequence {
            task.fail(Sense::PROTOCOL_SERVICE_CRC_ERROR.into());
        }
        io.inbox.consume(frame.header_bytes);
        self.begin_segment(io, slot, frame.data_bytes, ends_burst);
        self.continue_segment(io, sender).map(drop)
    }

    #[inline]
    fn begin_segment(&mut self, io: &mut Io<'_>, slot: usize, bytes: usize, ends_burst: bool) {
        let inflow = &mut self.task(slot).inflow;
        let range = inflow.received as usize..inflow.received as usize + bytes;
        let mut path = Path::InPlace;
        if let Sink::Pool { buffer, .. } = &mut inflow.sink
            && let Some(buffer) = buffer.take_if(|buffer| range.end <= buffer.len())
        {
            io.inbox.begin_payload(buffer, range);
            path = Path::Direct;
        }
        self.segment = Some(Segment { slot, bytes, ends_burst, path });
    }

    #[inline]
    pub fn is_mid_segment(&self) -> bool {
        self.segment.is_some()
    }

    /// Whether the segment is now complete.
    #[inline]
    pub fn continue_segment(&mut self, io: &mut Io<'_>, sender: &mut Sender) -> Result<bool, Close> {
        let Some(segment) = &mut self.segment else { return Ok(true) };
        let Segment { slot, bytes, ends_burst, .. } = *segment;
        let inflow = &mut self.slots[slot].as_mut().expect("a task outlasts its segments").inflow;
        let digests = sender.parameters.digests;
        if let Some(buffer) = io.inbox.take_payload() {
            segment.path = Path::Filled(buffer);
        }
        match &segment.path {
            Path::Direct => return Ok(false),
            Path::Filled(buffer) => {
                if !digests.check_trailer(&buffer[inflow.received as usize..][..bytes], io.inbox.bytes())? {
                    return Ok(false);
                }
            }
            Path::InPlace => {
                let Some(data) = digests.segment(io.inbox.bytes(), bytes)? else { return Ok(false) };
                inflow.store(data);
                io.inbox.consume(bytes);
            }
        }
        io.inbox.consume(digests.trailer_bytes(bytes));
        if let (Some(Segment { path: Path::Filled(filled), .. }), Sink::Pool { buffer, .. }) =
            (self.segment.take(), &mut inflow.sink)
        {
            *buffer = Some(filled);
        }
        inflow.received += bytes as u32;
        if ends_burst {
            inflow.burst = None;
            self.advance(io, sender, slot);
        }
        Ok(true)
    }

    pub fn check_bursts(&self, now: Instant) -> Result<(), Close> {
        let mut bursts = self.slots.iter().flatten().filter_map(|task| task.inflow.burst.as_ref());
        if bursts.any(|burst| now.saturating_duration_since(burst.opened) >= BURST_TIMEOUT) {
            return Err(Close::fault(format!("the peer withheld a command's data for {BURST_TIMEOUT:?}")));
        }
        Ok(())
    }
}
