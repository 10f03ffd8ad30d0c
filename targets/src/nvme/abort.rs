//! Abort, which reaches from an admin queue to an I/O queue on any reactor.
//!
//! A command that waits for a buffer is aborted at once. One that the engine or the host still works
//! on is reported as not aborted, and if it takes several steps it ends before the next.

use std::sync::{Arc, OnceLock};

use spillway_nvme::wire::Status;

use super::controller::Controller;
use super::task::{Data, State, Tag, Tasks};
use crate::net::Handle;

/// How many Abort commands may be outstanding.
pub const ABORTS_MAX: usize = 4;
/// The result of an Abort whose command was not aborted.
pub const NOT_ABORTED: u64 = 1;

/// A request to abort. Dropping it tells the admin queue the outcome.
pub struct Petition {
    cid: u16,
    is_granted: bool,
    outcome: Arc<OnceLock<bool>>,
    admin: Handle,
}

impl Drop for Petition {
    fn drop(&mut self) {
        self.outcome.get_or_init(|| self.is_granted);
        self.admin.wake();
    }
}

/// The Abort commands that wait for an I/O queue's answer.
#[derive(Default)]
pub struct Aborts(Vec<(Tag, Arc<OnceLock<bool>>)>);

impl Aborts {
    pub fn petition(&mut self, tag: Tag, cid: u16, admin: &Handle) -> Result<Petition, Status> {
        if self.0.len() >= ABORTS_MAX {
            return Err(Status::ABORT_LIMIT_EXCEEDED);
        }
        let outcome = Arc::<OnceLock<bool>>::default();
        self.0.push((tag, outcome.clone()));
        Ok(Petition { cid, is_granted: false, outcome, admin: admin.clone() })
    }

    pub fn deliver(&mut self, tasks: &mut Tasks) {
        for (tag, outcome) in self.0.extract_if(.., |(_, outcome)| outcome.get().is_some()) {
            tasks.succeed(tag, if outcome.get() == Some(&true) { 0 } else { NOT_ABORTED }, Data::None);
        }
    }
}

/// Answers the petitions for one I/O queue.
pub fn serve(controller: &Controller, tasks: &mut Tasks) {
    for mut petition in controller.take_petitions(tasks.qid) {
        let Some(tag) = tasks.find(petition.cid) else { continue };
        if tasks[tag].state == State::Waiting && !tasks[tag].command.is_fused() {
            tasks.waiting.retain(|&waiting| waiting != tag);
            tasks.fail(tag, Status::ABORT_REQUESTED);
            petition.is_granted = true;
        } else {
            tasks[tag].doom.get_or_insert(Status::ABORT_REQUESTED);
        }
    }
}
