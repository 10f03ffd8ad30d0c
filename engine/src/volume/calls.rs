//! A volume's own requests to other volumes, which go through its reactor's router.

use std::cell::RefCell;
use std::collections::VecDeque;

use slab::Slab;

use super::Volume;
use crate::IoError;
use crate::job::{Answer, Data, Task, VolumeId};
use crate::task::{TaskId, park};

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
    callers: RefCell<Slab<(TaskId, Option<Outcome>)>>,
}

impl Volume {
    /// The task's data comes back in place.
    pub(super) async fn call(
        &self,
        volume: Option<VolumeId>,
        task: Task,
        data: &mut Option<Data>,
    ) -> Result<Answer, IoError> {
        let number = self.calls.callers.borrow_mut().insert((self.scheduler.current(), None));
        self.calls.unsent.borrow_mut().push_back(Call {
            number,
            volume,
            task: Task { data: data.take(), ..task },
        });
        let result;
        (*data, result) = park(|| {
            let mut callers = self.calls.callers.borrow_mut();
            callers[number].1.take().inspect(|_| drop(callers.remove(number)))
        })
        .await;
        // A source that has no backing part any more has heard of the move's end before this volume has.
        result.map_err(
            |error| if volume.is_some() && error == IoError::NoLun { IoError::Unreachable } else { error },
        )
    }

    pub fn next_call(&self) -> Option<Call> {
        self.calls.unsent.borrow_mut().pop_front()
    }

    pub fn end_call(&self, number: usize, data: Option<Data>, result: Result<Answer, IoError>) {
        let (task, outcome) = &mut self.calls.callers.borrow_mut()[number];
        *outcome = Some((data, result));
        self.scheduler.wake(*task);
    }
}
