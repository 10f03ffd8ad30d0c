//! Task management and logout (RFC 7143, 11.5 and 11.14).
//!
//! Each is answered only when the engine has given back every request of the tasks that it ended, in this
//! session and in others. After the answer none of those tasks can change a LUN.

use super::pdu::{ConnectionRequest, FINAL, Request, Response, opcode, reason};
use super::sender::Sender;
use super::tasks::{Task, Tasks};
use crate::net::{Close, Handle, Io};
use crate::reservation::{Fence, FenceWatch};
use crate::scsi::Reset;

/// Functions that may wait for their answers.
const PENDING_MAX: usize = 16;

pub mod function {
    pub const ABORT_TASK: u8 = 1;
    pub const ABORT_TASK_SET: u8 = 2;
    pub const CLEAR_TASK_SET: u8 = 4;
    pub const LOGICAL_UNIT_RESET: u8 = 5;
    pub const TARGET_WARM_RESET: u8 = 6;
    pub const TARGET_COLD_RESET: u8 = 7;
    pub const TASK_REASSIGN: u8 = 8;
}

pub mod verdict {
    pub const COMPLETE: u8 = 0;
    pub const NO_SUCH_TASK: u8 = 1;
    pub const NO_SUCH_LUN: u8 = 2;
    pub const REASSIGNMENT_NOT_SUPPORTED: u8 = 4;
    pub const NOT_SUPPORTED: u8 = 5;
    pub const REJECTED: u8 = 255;
}

struct Pending {
    response: Response,
    watch: FenceWatch,
    ends_session: bool,
}

pub struct Management {
    handle: Handle,
    pending: Vec<Pending>,
}

impl Management {
    pub fn new(handle: Handle) -> Self {
        Self { handle, pending: Vec::new() }
    }

    /// Whether the session only waits to give its last answer.
    #[inline]
    pub fn is_ending(&self) -> bool {
        self.pending.last().is_some_and(|pending| pending.ends_session)
    }

    pub fn handle_function(
        &mut self,
        io: &mut Io<'_>,
        sender: &mut Sender,
        tasks: &mut Tasks,
        request: &Request,
    ) {
        let mut response = Response::new(opcode::TASK_MANAGEMENT_RESPONSE, request.prefix.initiator_task_tag);
        let (function, fence) = (request.prefix.flags & !FINAL, Fence::new(self.handle.clone()));
        let watch = fence.watch();
        let has_room = self.pending.len() < PENDING_MAX;
        response.prefix.response =
            if has_room { perform(sender, tasks, function, request, fence) } else { verdict::REJECTED };
        let ends_session = has_room && function == function::TARGET_COLD_RESET;
        if ends_session || has_room && !watch.is_clear() {
            self.pending.push(Pending { response, watch, ends_session });
        } else {
            sender.respond(io.outbox, response, &[]);
        }
    }

    pub fn log_out(
        &mut self,
        io: &mut Io<'_>,
        sender: &mut Sender,
        tasks: Option<&mut Tasks>,
        request: &ConnectionRequest,
        cid: u16,
    ) {
        const CLOSE_SESSION: u8 = 0;
        const CLOSE_CONNECTION: u8 = 1;
        const FOR_RECOVERY: u8 = 2;
        const NO_SUCH_CONNECTION: u8 = 1;
        const RECOVERY_NOT_SUPPORTED: u8 = 2;
        let mut response = Response::new(opcode::LOGOUT_RESPONSE, request.prefix.initiator_task_tag);
        response.prefix.response = match request.prefix.flags & !FINAL {
            CLOSE_CONNECTION if request.cid != cid => NO_SUCH_CONNECTION,
            FOR_RECOVERY => RECOVERY_NOT_SUPPORTED,
            CLOSE_SESSION | CLOSE_CONNECTION => {
                let fence = Fence::new(self.handle.clone());
                if let Some(tasks) = tasks {
                    tasks.abort(sender, |_| true, &fence, true);
                    tasks.nexus.log_out(&fence);
                }
                return self.pending.push(Pending { response, watch: fence.watch(), ends_session: true });
            }
            _ => return sender.reject(io.outbox, reason::INVALID_PDU_FIELD, &zerocopy::transmute!(*request)),
        };
        sender.respond(io.outbox, response, &[]);
    }

    #[inline]
    pub fn send_replies(&mut self, io: &mut Io<'_>, sender: &mut Sender) -> Result<(), Close> {
        for pending in self.pending.extract_if(.., |pending| pending.watch.is_clear()) {
            sender.respond(io.outbox, pending.response, &[]);
            if pending.ends_session {
                return Err(Close::Done);
            }
        }
        Ok(())
    }
}

fn perform(sender: &mut Sender, tasks: &mut Tasks, function: u8, request: &Request, fence: Fence) -> u8 {
    use function::*;
    let lun = tasks.nexus.key(request.prefix.lun);
    let is_on_lun = |task: &Task| task.lun == lun;
    match (function, lun) {
        (ABORT_TASK, _) => {
            let is_aborted = tasks.abort(sender, |task| task.tag == request.other_tag, &fence, true)
                || sender.window.abort_unseen(request.ref_cmd_sn.get(), request.cmd_sn.get());
            return if is_aborted { verdict::COMPLETE } else { verdict::NO_SUCH_TASK };
        }
        (ABORT_TASK_SET | CLEAR_TASK_SET | LOGICAL_UNIT_RESET, None) => return verdict::NO_SUCH_LUN,
        (ABORT_TASK_SET | CLEAR_TASK_SET | LOGICAL_UNIT_RESET, Some(lun)) => {
            tasks.abort(sender, is_on_lun, &fence, true);
            match function {
                CLEAR_TASK_SET => tasks.nexus.clear_task_set(lun, fence),
                LOGICAL_UNIT_RESET => tasks.nexus.reset(Reset::Lun(lun), fence),
                _ => {}
            }
        }
        (TARGET_WARM_RESET | TARGET_COLD_RESET, _) => {
            tasks.abort(sender, |_| true, &fence, true);
            tasks.nexus.reset(if function == TARGET_COLD_RESET { Reset::Cold } else { Reset::Warm }, fence);
        }
        (TASK_REASSIGN, _) => return verdict::REASSIGNMENT_NOT_SUPPORTED,
        _ => return verdict::NOT_SUPPORTED,
    }
    verdict::COMPLETE
}
