//! The commands that a queue holds, and what they ask the transport to send.
//!
//! A task's index is its tag with the engine and its transfer tag with the host. A task is finished
//! exactly once, and never while the engine has a request of it or the host owes it data.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use spillway_engine::{Buffer, TRANSFER_MAX_BYTES};
use spillway_nvme::wire::fabrics::SQHD_DISABLED;
use spillway_nvme::wire::{Command, Completion, Status};

use super::QUEUE_ENTRIES_MAX;
use super::health::ErrorLog;
use super::plan::Plan;
use super::steps::Step;
use crate::net::Claim;
use crate::reservation::Fence;

pub type Tag = u16;

pub enum Data {
    None,
    Buffer(Buffer),
    Bytes(Vec<u8>),
}

pub enum Output {
    /// Ask the host for all of a command's data.
    Solicit {
        tag: Tag,
        cid: u16,
        length: u32,
    },
    Reply {
        completion: Completion,
        data: Data,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// For a buffer.
    Waiting,
    /// Its data is in its capsule, or has been asked for.
    Receiving {
        received: u32,
    },
    /// For its fused partner, an event, a change of reservations, or the answer of another queue.
    Parked,
    /// The engine has a request of it.
    Running,
}

pub struct Task {
    pub command: Command,
    pub plan: Plan,
    pub state: State,
    /// It fails with this at the first moment that it can be finished.
    pub doom: Option<Status>,
    pub buffer: Option<Buffer>,
    /// Where Compare reads to, or where Copy realigns.
    pub spare: Option<Buffer>,
    pub claims: [Option<Claim>; 2],
    pub partner: Option<Tag>,
    /// What is left of a command that takes several requests.
    pub steps: VecDeque<Step>,
    /// The preemptions that wait for it to end.
    pub fences: Vec<Fence>,
}

pub struct Tasks {
    pub outputs: VecDeque<Output>,
    /// In order of arrival.
    pub waiting: VecDeque<Tag>,
    pub qid: u16,
    /// The size of the submission queue, unless the host has no use for its head.
    pub entries: Option<u16>,
    pub errors: Option<Arc<ErrorLog>>,
    head: u16,
    slots: Vec<Task>,
    free: Vec<Tag>,
}

impl Tasks {
    pub fn new() -> Self {
        Self {
            outputs: VecDeque::new(),
            waiting: VecDeque::new(),
            qid: 0,
            entries: Some(QUEUE_ENTRIES_MAX),
            errors: None,
            head: 0,
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    #[inline]
    pub fn insert(&mut self, command: &Command, plan: Plan) -> Tag {
        self.head =
            if self.entries.is_some_and(|entries| self.head + 1 < entries) { self.head + 1 } else { 0 };
        if let Some(tag) = self.free.pop() {
            let task = &mut self[tag];
            (task.command, task.plan, task.state) = (*command, plan, State::Waiting);
            return tag;
        }
        self.slots.push(Task {
            command: *command,
            plan,
            state: State::Waiting,
            doom: None,
            buffer: None,
            spare: None,
            claims: [None, None],
            partner: None,
            steps: VecDeque::new(),
            fences: Vec::new(),
        });
        self.slots.len() as Tag - 1
    }

    #[inline]
    pub fn get_mut(&mut self, tag: Tag) -> Option<&mut Task> {
        self.slots.get_mut(usize::from(tag))
    }

    pub fn live_mut(&mut self) -> impl Iterator<Item = &mut Task> {
        self.slots.iter_mut().filter(|task| task.state != State::Free)
    }

    pub fn find(&self, cid: u16) -> Option<Tag> {
        let is_named = |task: &Task| task.state != State::Free && task.command.cid.get() == cid;
        self.slots.iter().position(is_named).map(|index| index as Tag)
    }

    #[inline]
    pub fn succeed(&mut self, tag: Tag, result: u64, data: Data) {
        self.reply(tag, 0, result, data);
    }

    /// Succeeds with data that is not blocks. Zeros fill what is left of the host's buffer.
    pub fn answer(&mut self, tag: Tag, mut bytes: Vec<u8>) {
        let room = self[tag].command.dptr.length.get() as usize;
        if bytes.len() > room || room as u64 > TRANSFER_MAX_BYTES {
            return self.fail(tag, Status::DATA_SGL_LENGTH_INVALID);
        }
        bytes.resize(room, 0);
        self.succeed(tag, 0, if room == 0 { Data::None } else { Data::Bytes(bytes) });
    }

    #[cold]
    pub fn fail(&mut self, tag: Tag, status: Status) {
        self.fail_with(tag, status, 0);
    }

    #[cold]
    pub fn fail_with(&mut self, tag: Tag, status: Status, result: u64) {
        let may_succeed_later = matches!(
            status,
            Status::ABORT_REQUESTED
                | Status::TRANSIENT_TRANSPORT_ERROR
                | Status::CONNECT_CONTROLLER_BUSY
                | Status::INTERNAL_ERROR
        ) || status.is_path_error();
        let mut field = status.to_field() | if may_succeed_later { 0 } else { Status::DO_NOT_RETRY };
        if let Some(errors) = &self.errors {
            field |= Status::MORE;
            errors.record(self.qid, &self[tag].command, field);
        }
        self.reply(tag, field, result, Data::None);
    }

    #[inline]
    fn reply(&mut self, tag: Tag, status: u16, result: u64, data: Data) {
        let completion = Completion {
            result: result.into(),
            sqhd: self.entries.map_or(SQHD_DISABLED, |_| self.head).into(),
            sqid: self.qid.into(),
            cid: self[tag].command.cid,
            status: status.into(),
        };
        self.outputs.push_back(Output::Reply { completion, data });
        self.forget(tag);
    }

    /// Ends a task without a reply, as a controller reset does.
    #[inline]
    pub fn forget(&mut self, tag: Tag) {
        let task = &mut self[tag];
        assert!(task.state != State::Free);
        (task.state, task.doom, task.partner) = (State::Free, None, None);
        (task.buffer, task.spare) = (None, None);
        task.fences.clear();
        if task.steps.capacity() > 0 {
            task.steps = VecDeque::new();
        }
        self.free.push(tag);
    }
}

impl Index<Tag> for Tasks {
    type Output = Task;

    #[inline]
    fn index(&self, tag: Tag) -> &Task {
        &self.slots[usize::from(tag)]
    }
}

impl IndexMut<Tag> for Tasks {
    #[inline]
    fn index_mut(&mut self, tag: Tag) -> &mut Task {
        &mut self.slots[usize::from(tag)]
    }
}
