//! Whom a volume serves as it opens and closes, and how it makes sure that it is still the owner.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::worker::Desk;
use super::{Assignment, Volume};
use crate::catalog::Summary;
use crate::job::{Answer, Work};
use crate::store::Fault;
use crate::store::format::BlockAddress;
use crate::{IoError, Operation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Gate {
    /// Read back from the devices. What it remembers of its holdings may be out of date.
    Unready,
    Closed,
    /// For other volumes only, which may need it to finish a write.
    Ajar,
    /// As `Ajar`, while reminders are carried through.
    Opening,
    Open,
}

impl Gate {
    #[inline]
    pub fn admits(self, work: Work) -> bool {
        self == Self::Open || matches!(self, Self::Ajar | Self::Opening) && !work.is_from_host()
    }
}

impl Volume {
    pub fn gate(&self) -> Gate {
        self.gate.get()
    }

    /// Answers at once the waiting jobs that `gate` does not let in.
    pub fn set_gate(&self, gate: Gate) {
        self.gate.set(if self.is_fenced.get() { Gate::Closed } else { gate });
        self.resume();
        for queue in [&self.from_hosts, &self.from_peers] {
            let (kept, refused) = queue.take().into_iter().partition(|job| self.gate().admits(job.task.work));
            queue.replace(kept);
            self.replies.borrow_mut().extend(refused.into_iter().map(|job| job.reply(Ok(Answer::AWAY))));
        }
    }

    /// Takes all that the volume holds, and lets other volumes in. A new leader may ask while the last one's
    /// order is still under way.
    pub async fn reconcile(
        self: &Rc<Self>,
        summary: &Summary,
        assignments: Vec<Assignment>,
    ) -> Result<(), Fault> {
        let _alone = self.reconciling.enter().await;
        if self.gate() == Gate::Unready {
            self.begin().await?;
        }
        self.resume();
        self.assign(summary, assignments).await?;
        if self.gate() == Gate::Closed {
            self.set_gate(Gate::Ajar);
        }
        Ok(())
    }

    /// Lets hosts in, once the cross-stripe writes that a crash cut short are finished. Unless all volumes
    /// have `restarted` together, others have served hosts since.
    pub async fn open(&self, restarted: bool) -> Result<(), IoError> {
        if self.gate() != Gate::Ajar {
            return Ok(());
        }
        self.gate.set(Gate::Opening);
        // Once hosts have been served, a reminder is that of a write in progress.
        let carried = if self.has_opened.get() { Ok(()) } else { self.carry_reminders(restarted).await };
        self.has_opened.set(carried.is_ok());
        if self.gate() == Gate::Opening {
            self.gate.set(if carried.is_ok() { Gate::Open } else { Gate::Ajar });
        }
        carried
    }

    /// Narrows the gate, and waits for the jobs that are inside and that it would no longer let in.
    pub async fn narrow(&self, gate: Gate) {
        // One under way would widen it again.
        drop(self.reconciling.enter().await);
        if self.gate() != Gate::Unready && self.gate() != Gate::Closed {
            self.set_gate(gate);
        }
        self.workers.until_done(gate == Gate::Closed).await;
    }

    /// Whether the devices have refused this node, which so serves nothing any more.
    pub fn is_fenced(&self) -> bool {
        self.is_fenced.get()
    }

    /// Call it after a device command has failed.
    pub(super) fn notice_fence(&self) -> bool {
        if self.blueprint.may_be_fenced
            && self.store.disk().has_lost_reservation()
            && !self.is_fenced.replace(true)
        {
            self.set_gate(Gate::Closed);
        }
        self.is_fenced()
    }

    /// A new owner takes the reservations before it serves. So an answer is not stale if a device took a
    /// command after the job came, and one that rests on memory alone must wait for such a command.
    pub(super) async fn vouch_for(&self, work: Work, result: &mut Result<Answer, IoError>, desk: &mut Desk) {
        let has_used_device = match work {
            Work::Host(Operation::Read) | Work::Recall | Work::Fetch { .. } => {
                desk.pointers.iter().any(|pointer| pointer.is_block())
            }
            Work::Host(Operation::Write { .. }) | Work::Cross { .. } | Work::Half { .. } => true,
            _ => false,
        };
        match result {
            Ok(Answer::Moved(_) | Answer::Flags { .. }) => return,
            Ok(_) if has_used_device => return,
            _ => {}
        }
        let mut block = self.take_block(desk);
        if self.store.disk().read(BlockAddress(0), &mut block).await.is_err() {
            *result =
                if self.notice_fence() { Ok(Answer::Away { in_doubt: true }) } else { Err(IoError::Device) };
        }
        desk.block = Some(block);
    }
}
