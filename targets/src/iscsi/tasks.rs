//! A session's SCSI commands, from admission to status.
//!
//! A task is at any time in exactly one place: in an open burst (see `data_out`), in the waiting line, or
//! in the engine. Its slot, which is also its tag there, is never freed while the engine has its request.

use std::collections::VecDeque;

use spillway_engine::{Buffer, Completion, LunKey, Operation, Request};
use zerocopy::big_endian::U32;

use super::data_out::{Inflow, Segment, Sink};
use super::pdu::{READ, ScsiCommand, WRITE};
use super::sender::{Ending, Sender};
use super::spill::Budget;
use super::window::WINDOW_COMMANDS;
use crate::net::{Close, Io};
use crate::reservation::Fence;
use crate::scsi::{Context, Failure, LunField, Nexus, Plan, Step, Work};

/// Immediate commands come on top of the window.
const IMMEDIATE_SLOTS: usize = 8;
pub const SLOTS: usize = WINDOW_COMMANDS as usize + IMMEDIATE_SLOTS;

const ATTRIBUTE_MASK: u8 = 0x07;
pub const ORDERED: u8 = 2;
const HEAD_OF_QUEUE: u8 = 3;

pub struct Task {
    pub tag: U32,
    pub lun_field: LunField,
    pub lun: Option<LunKey>,
    /// Rises in order of arrival.
    pub serial: u64,
    pub inflow: Inflow,
    work: Work,
    flags: u8,
    is_immediate: bool,
    expected_bytes: u32,
    named_out_bytes: u32,
    is_in_engine: bool,
    /// It gets no status, since its own initiator has aborted it.
    is_silenced: bool,
    /// Who waits for its request to leave the engine.
    fences: Vec<Fence>,
}

impl Task {
    /// Gives up the work and the data. The status follows once any open burst has ended.
    pub fn fail(&mut self, failure: Failure) {
        self.work = Work::Fail(failure);
        self.inflow.sink = Sink::Discard;
    }

    #[inline]
    fn ending(&self, data_in_bytes: usize) -> Ending {
        let (presented_bytes, direction) = match (data_in_bytes as u32, self.named_out_bytes) {
            (0, 0) => (0, READ | WRITE),
            (0, bytes) => (bytes, WRITE),
            // With both flags the expected length is that of the data going out.
            (bytes, _) => (bytes, if self.flags & WRITE == 0 { READ } else { 0 }),
        };
        let expected_bytes = if self.flags & direction == 0 { 0 } else { self.expected_bytes };
        Ending { tag: self.tag, presented_bytes, expected_bytes }
    }
}

/// What a task does next.
enum Next {
    Submit(Request),
    Solicit,
    Wait,
    Finish(Reply),
}

enum Reply {
    Good,
    Buffer(Buffer),
    Bytes(Vec<u8>),
    Failure(Failure),
}

pub struct Tasks {
    pub nexus: Nexus,
    pub(super) slots: Vec<Option<Task>>,
    pub(super) segment: Option<Segment>,
    pub(super) budget: Budget,
    free: Vec<usize>,
    waiting: VecDeque<usize>,
    next_serial: u64,
    immediate_count: usize,
    ordered_count: usize,
    /// A task has ended while an ORDERED one was present.
    has_order_moved: bool,
}

impl Tasks {
    pub fn new(nexus: Nexus, budget: Budget) -> Self {
        Self {
            nexus,
            slots: (0..SLOTS).map(|_| None).collect(),
            segment: None,
            budget,
            free: (0..SLOTS).rev().collect(),
            waiting: VecDeque::with_capacity(SLOTS),
            next_serial: 0,
            immediate_count: 0,
            ordered_count: 0,
            has_order_moved: false,
        }
    }

    #[inline]
    pub(super) fn task(&mut self, slot: usize) -> &mut Task {
        self.slots[slot].as_mut().expect("a slot is in use until its task ends")
    }

    pub(super) fn has_immediate_slot(&self) -> bool {
        self.immediate_count < IMMEDIATE_SLOTS
    }

    #[inline]
    pub(super) fn admit(
        &mut self,
        sender: &mut Sender,
        command: &ScsiCommand,
        plan: Plan,
        inflow: Inflow,
    ) -> usize {
        let prefix = command.prefix;
        if prefix.is_immediate() {
            self.immediate_count += 1;
        } else {
            sender.window.advance();
            sender.window.hold();
        }
        self.ordered_count += usize::from(prefix.flags & ATTRIBUTE_MASK == ORDERED);
        let slot = self.free.pop().expect("the window admits no more commands than there are slots");
        self.slots[slot] = Some(Task {
            tag: prefix.initiator_task_tag,
            lun_field: prefix.lun,
            lun: self.nexus.key(prefix.lun),
            serial: self.next_serial,
            inflow,
            work: plan.work,
            flags: prefix.flags,
            is_immediate: prefix.is_immediate(),
            expected_bytes: command.expected_data_transfer_length.get(),
            named_out_bytes: plan.named_out_bytes,
            is_in_engine: false,
            is_silenced: false,
            fences: Vec::new(),
        });
        self.next_serial += 1;
        slot
    }

    #[inline]
    fn remove(&mut self, sender: &mut Sender, slot: usize) -> Task {
        let task = self.slots[slot].take().expect("a task ends once");
        self.free.push(slot);
        self.has_order_moved |= self.ordered_count > 0;
        self.ordered_count -= usize::from(task.flags & ATTRIBUTE_MASK == ORDERED);
        if task.is_immediate {
            self.immediate_count -= 1;
        } else {
            sender.window.release();
        }
        task
    }

    /// Whether a command that arrives now must wait its turn.
    #[inline]
    pub(super) fn would_block(&self, command: &ScsiCommand) -> bool {
        let flags = command.prefix.flags;
        (self.ordered_count > 0 || flags & ATTRIBUTE_MASK == ORDERED)
            && self.is_behind(flags, self.nexus.key(command.prefix.lun), self.next_serial)
    }

    /// An ORDERED task runs after all earlier tasks of its LUN, and before all later ones (SAM-5, 8.9).
    #[cold]
    fn is_behind(&self, flags: u8, lun: Option<LunKey>, serial: u64) -> bool {
        let mut earlier = self.slots.iter().flatten().filter(|task| task.lun == lun && task.serial < serial);
        match flags & ATTRIBUTE_MASK {
            HEAD_OF_QUEUE => false,
            ORDERED => earlier.next().is_some(),
            _ => earlier.any(|task| task.flags & ATTRIBUTE_MASK == ORDERED),
        }
    }

    /// Moves on a task that is neither in the engine nor in the waiting line.
    #[inline]
    pub(super) fn advance(&mut self, io: &mut Io<'_>, sender: &mut Sender, slot: usize) {
        let &mut Task { flags, lun, serial, ref inflow, .. } = self.task(slot);
        if inflow.has_open_burst() {
            return;
        }
        let is_blocked = self.ordered_count > 0 && self.is_behind(flags, lun, serial);
        let next = if is_blocked { Next::Wait } else { self.step(io, slot, None) };
        self.take_step(io, sender, slot, next);
    }

    #[inline]
    fn step(&mut self, io: &mut Io<'_>, slot: usize, completion: Option<Completion>) -> Next {
        let Task { work, inflow, lun_field, .. } =
            self.slots[slot].as_mut().expect("a slot is in use until its task ends");
        let nexus = &mut self.nexus;
        let failed = |failure| Next::Finish(Reply::Failure(failure));
        match (work, completion) {
            (&mut Work::Fail(failure), _) => failed(failure),
            (Work::Reply(data), _) => Next::Finish(Reply::Bytes(std::mem::take(data))),
            (Work::Run(_), _) if !inflow.is_complete() => Next::Solicit,
            (Work::Run(procedure), completion) => {
                let data = if let Sink::Heap(spill) = &inflow.sink { spill.data() } else { &[] };
                match procedure.resume(Context { nexus, port: io, data }, completion) {
                    Ok(Step::Submit(request)) => Next::Submit(request),
                    Ok(Step::Wait) => Next::Wait,
                    Ok(Step::Finish(data)) => Next::Finish(Reply::Bytes(data)),
                    Err(failure) => failed(failure),
                }
            }
            (
                Work::Read { extent, .. } | Work::Write { extent, .. } | Work::Flush(extent),
                Some(Completion { result: Err(error), .. }),
            ) => failed(nexus.failure(extent.lun, error)),
            (Work::Read { .. }, Some(Completion { buffer: Some(buffer), .. })) => {
                Next::Finish(Reply::Buffer(buffer))
            }
            (Work::Read { extent, flush_first }, _) => {
                if std::mem::take(flush_first) {
                    return Next::Submit(extent.request(Operation::Flush, None));
                }
                let buffer = io.buffer(extent.offset, extent.length as usize);
                buffer
                    .map_or(Next::Wait, |buffer| Next::Submit(extent.request(Operation::Read, Some(buffer))))
            }
            (Work::Write { .. } | Work::Flush(_), Some(_)) => Next::Finish(Reply::Good),
            (Work::Flush(extent), None) => Next::Submit(extent.request(Operation::Flush, None)),
            (Work::Write { extent, .. }, None) if !inflow.move_to_pool(io, extent.offset) => Next::Wait,
            (Work::Write { .. }, None) if !inflow.is_complete() => Next::Solicit,
            (Work::Write { extent, operation }, None) => match nexus.confirm_write(*lun_field, extent.lun) {
                Ok(()) => Next::Submit(extent.request(*operation, inflow.take_buffer())),
                Err(failure) => failed(failure),
            },
        }
    }

    #[inline]
    fn take_step(&mut self, io: &mut Io<'_>, sender: &mut Sender, slot: usize, next: Next) {
        match next {
            Next::Submit(request) => {
                self.task(slot).is_in_engine = true;
                io.submit(Request { tag: slot as u64, ..request });
            }
            Next::Solicit => self.task(slot).solicit(io, sender, slot),
            Next::Wait => self.waiting.push_back(slot),
            Next::Finish(reply) => self.finish(io, sender, slot, reply),
        }
    }

    #[inline]
    fn finish(&mut self, io: &mut Io<'_>, sender: &mut Sender, slot: usize, reply: Reply) {
        let task = self.remove(sender, slot);
        let ending = task.ending(match &reply {
            Reply::Buffer(buffer) => buffer.len(),
            Reply::Bytes(bytes) => bytes.len(),
            Reply::Good | Reply::Failure(_) => 0,
        });
        match reply {
            _ if task.is_silenced => {}
            Reply::Buffer(buffer) if ending.expected_bytes > 0 => sender.buffer_in(io.outbox, ending, buffer),
            Reply::Bytes(bytes) if ending.expected_bytes > 0 && !bytes.is_empty() => {
                sender.bytes_in(io.outbox, ending, &bytes);
            }
            Reply::Failure(failure @ Failure::Check(sense)) => {
                sender.status(io.outbox, ending, failure.status(), &self.nexus.sense_data(task.lun, sense));
            }
            Reply::Failure(failure) => sender.status(io.outbox, ending, failure.status(), &[]),
            _ => sender.status(io.outbox, ending, 0, &[]),
        }
    }

    #[inline]
    pub fn handle_completion(&mut self, io: &mut Io<'_>, sender: &mut Sender, completion: Completion) {
        let slot = completion.tag as usize;
        self.task(slot).is_in_engine = false;
        let next = self.step(io, slot, Some(completion));
        self.take_step(io, sender, slot, next);
        self.resume_unblocked(io, sender);
    }

    /// Nothing but the end of another task tells a task that its turn has come.
    #[inline]
    pub fn resume_unblocked(&mut self, io: &mut Io<'_>, sender: &mut Sender) {
        if self.has_order_moved {
            self.resume_waiting(io, sender);
        }
    }

    /// Gives each waiting task a try, oldest first.
    #[inline]
    pub fn resume_waiting(&mut self, io: &mut Io<'_>, sender: &mut Sender) {
        loop {
            self.has_order_moved = false;
            self.waiting
                .make_contiguous()
                .sort_unstable_by_key(|&slot| self.slots[slot].as_ref().map(|task| task.serial));
            for _ in 0..self.waiting.len() {
                if !io.has_room() {
                    return;
                }
                let slot = self.waiting.pop_front().expect("each try takes one from the line");
                self.advance(io, sender, slot);
            }
            if !self.has_order_moved {
                return;
            }
        }
    }

    /// Catches up with the LUNs, and aborts what other initiators have cleared, reset or preempted.
    #[inline]
    pub fn refresh(&mut self, io: &mut Io<'_>, sender: &mut Sender) -> Result<(), Close> {
        let mut is_power_cycled = false;
        for abort in self.nexus.refresh(io.table()) {
            let is_affected = |task: &Task| {
                let reaches =
                    |&lun: &LunKey| matches!(&task.work, Work::Run(procedure) if procedure.reaches(lun));
                task.lun.is_some_and(|lun| abort.luns.contains(&lun)) || abort.luns.iter().any(reaches)
            };
            self.abort(sender, is_affected, &abort.fence, false);
            is_power_cycled |= abort.is_power_cycled;
        }
        if is_power_cycled { Err(Close::Done) } else { Ok(()) }
    }

    /// Ends the chosen tasks. Those in the engine hold `fence` until they come back. For another initiator's
    /// sake a task ends with TASK ABORTED, or with its real status if its one request is already under way.
    /// Returns whether any task was chosen.
    #[cold]
    pub fn abort(
        &mut self,
        sender: &mut Sender,
        is_chosen: impl Fn(&Task) -> bool,
        fence: &Fence,
        is_own: bool,
    ) -> bool {
        let mut is_found = false;
        for slot in 0..SLOTS {
            let Some(task) = self.slots[slot].as_mut().filter(|task| is_chosen(task)) else { continue };
            is_found = true;
            let is_last_request =
                matches!(task.work, Work::Write { .. } | Work::Flush(_)) && task.is_in_engine;
            if !is_last_request {
                task.fail(Failure::TaskAborted);
            }
            task.is_silenced |= is_own;
            if task.is_in_engine {
                task.fences.push(fence.clone());
            } else if is_own {
                self.waiting.retain(|&waiting| waiting != slot);
                self.remove(sender, slot);
            }
        }
        is_found
    }
}
