//! A volume's own requests to other volumes, which go through its reactor's router.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::Volume;
use crate::IoError;
use crate::job::{Answer, Data, Task, VolumeId};
use crate::task::{Waiters, park};

type Outcome = (Option<Data>, Result<Answer, IoError>);

pub struct Call {
    pub number: usize,
    /// If absent, the volume that holds the task's range now.
    pub volume: Option<VolumeId>,
    pub task: Task,
}

#[derive(Default)]
pub struct Calls {
    unsent: RefCell<VecDeque<Call>>,
    callers: Waiters<Outcome>,
}

impl Volume {
    /// The task's data comes back in place.
    pub(super) async fn call(
        &self,
        volume: Option<VolumeId>,
        task: Task,
        data: &mut Option<Data>,
    ) -> Result<Answer, IoError> {
        let number = self.calls.callers.enlist(&self.scheduler);
        self.calls.unsent.borrow_mut().push_back(Call {
            number,
            volume,
            task: Task { data: data.take(), ..task },
        });
        let result;
        (*data, result) = park(|| self.calls.callers.take(number)).await;
        // A source that has no backing part any more has heard of the move's end before this volume has.
        result.map_err(
            |error| if volume.is_some() && error == IoError::NoLun { IoError::Unreachable } else { error },
        )
    }

    pub fn next_call(&self) -> Option<Call> {
        self.calls.unsent.borrow_mut().pop_front()
    }

    pub fn end_call(&self, number: usize, data: Option<Data>, result: Result<Answer, IoError>) {
        self.calls.callers.deliver(&self.scheduler, number, (data, result));
    }
}
