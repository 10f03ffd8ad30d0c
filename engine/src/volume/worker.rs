//! The tasks that serve jobs. There are as many as were ever needed at once, and each keeps its memory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use spillway_nvme::buffer::Buffer;

use super::Volume;
use super::holdings::Target;
use crate::job::{Answer, Job, Reply, Task, Work};
use crate::store::{BLOCK, Pointer};
use crate::task::{Scheduler, Signal, TaskId, park};
use crate::{IoError, LunKey, Operation};

#[derive(Default)]
struct Seat {
    /// Absent until the worker has first run.
    task: Option<TaskId>,
    job: Option<Job>,
    /// The LUN of the job in progress, and the job's number.
    serving: Option<(LunKey, u64)>,
}

pub struct Workers {
    seats: RefCell<Vec<Seat>>,
    idle: RefCell<Vec<usize>>,
    host_jobs: Cell<usize>,
    started: Cell<u64>,
    finished: Signal,
}

/// One worker's working memory.
pub struct Desk {
    pub number: usize,
    pub pointers: Vec<Pointer>,
    /// One block, away while another volume fills it.
    pub block: Option<Buffer>,
}

impl Workers {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        let finished = Signal::new(scheduler);
        Self {
            seats: RefCell::default(),
            idle: RefCell::default(),
            host_jobs: Cell::new(0),
            started: Cell::new(0),
            finished,
        }
    }

    pub fn host_jobs(&self) -> usize {
        self.host_jobs.get()
    }

    /// The number of the next job to start.
    pub fn started(&self) -> u64 {
        self.started.get()
    }

    /// Waits until no host's job is in progress, nor with `all` any other.
    pub async fn until_done(&self, all: bool) {
        let is_idle = || self.idle.borrow().len() == self.seats.borrow().len();
        self.finished.until(|| if all { is_idle() } else { self.host_jobs() == 0 }).await;
    }

    /// Whether a job that is numbered below `before` is in progress.
    pub fn is_serving_before(&self, before: u64) -> bool {
        self.seats.borrow().iter().any(|seat| seat.serving.is_some_and(|(_, number)| number < before))
    }

    /// Waits for a LUN's jobs that are numbered below `before`.
    pub async fn drain(&self, lun: LunKey, before: u64) {
        let is_old = |seat: &Seat| seat.serving.is_some_and(|(key, number)| key == lun && number < before);
        self.finished.until(|| !self.seats.borrow().iter().any(is_old)).await;
    }
}

impl Volume {
    pub(super) fn start(self: &Rc<Self>, job: Job) {
        let (workers, mut seats) = (&self.workers, self.workers.seats.borrow_mut());
        workers.host_jobs.update(|count| count + usize::from(job.task.work.is_from_host()));
        let number = workers.idle.borrow_mut().pop().unwrap_or_else(|| {
            self.scheduler.spawn(self.clone().run_worker(seats.len()));
            seats.push(Seat::default());
            seats.len() - 1
        });
        let seat = &mut seats[number];
        seat.serving = Some((job.task.share.lun, workers.started.replace(workers.started.get() + 1)));
        seat.job = Some(job);
        if let Some(task) = seat.task {
            self.scheduler.wake(task);
        }
    }

    async fn run_worker(self: Rc<Self>, number: usize) {
        let workers = &self.workers;
        workers.seats.borrow_mut()[number].task = Some(self.scheduler.current());
        let mut desk = Desk { number, pointers: Vec::new(), block: None };
        loop {
            let Job { mut task, epoch, sender, .. } =
                park(|| workers.seats.borrow_mut()[number].job.take()).await;
            let mut result = self.serve(&mut task, epoch, &mut desk).await;
            match result {
                // A volume that this one needed is away, or has ended a move that this one has not heard of.
                Err(IoError::Unreachable) => result = Ok(Answer::Away { in_doubt: false }),
                _ if self.blueprint.may_be_fenced => self.vouch_for(task.work, &mut result, &mut desk).await,
                _ => {}
            }
            self.replies.borrow_mut().push_back(Reply { sender, data: task.data, result });
            workers.host_jobs.update(|count| count - usize::from(task.work.is_from_host()));
            workers.seats.borrow_mut()[number].serving = None;
            workers.idle.borrow_mut().push(number);
            workers.finished.notify();
        }
    }

    /// Nothing waits between finding the claim and queueing for the range lock, so a backing part's
    /// readers see every write that was let in before its cutover.
    async fn serve(&self, task: &mut Task, epoch: u64, desk: &mut Desk) -> Result<Answer, IoError> {
        match task.work {
            Work::Host(Operation::Flush) if !self.is_route_complete(task.share, epoch) => {
                return Ok(Answer::Moved(None));
            }
            Work::Host(Operation::Flush) => {
                return self.flush_if(true, 0).await.map(|()| Answer::Through(task.range.end));
            }
            Work::Space { group, require } => return Ok(Box::pin(self.answer_master(group, require)).await),
            _ => {}
        }
        let target: Target = match self.find_target(task, epoch) {
            Ok(target) => target,
            Err(elsewhere) => return elsewhere,
        };
        if !matches!(task.work, Work::Cross { .. }) {
            task.range.end = task.range.end.min(target.end);
        }
        match task.work {
            Work::Host(Operation::Read) | Work::Recall => {
                self.read(&target, task.range.clone(), &mut task.data, desk).await?
            }
            Work::Host(Operation::Write { fua }) => self.write(&target, task, fua, desk).await?,
            Work::Host(Operation::Unmap { fua }) => {
                return self.unmap(&target, task.range.clone(), fua, desk).await;
            }
            Work::Host(Operation::CompareAndWrite { fua }) => {
                self.compare_and_write(&target, task, fua, desk).await?
            }
            Work::Host(Operation::Or { fua }) => self.or(&target, task, fua, desk).await?,
            Work::Host(Operation::Probe) | Work::Survey => return self.probe(&target, task).await,
            Work::Cross { boundary } => Box::pin(self.write_across(&target, task, boundary, desk)).await?,
            Work::Half { last, .. } => return self.write_half(&target, task, last, desk).await,
            Work::Fetch { wanted, copier } => return self.fetch(&target, task, wanted, copier, desk).await,
            Work::Measure => return Box::pin(self.measure_backing(&target, task)).await,
            Work::Host(Operation::Flush) | Work::Space { .. } => unreachable!("served above"),
        }
        Ok(Answer::Through(task.range.end))
    }

    pub(super) async fn flush_if(&self, wanted: bool, offset: u64) -> Result<(), IoError> {
        if wanted { self.store.flush().await.map_err(|fault| fault.at(offset)) } else { Ok(()) }
    }

    pub(super) fn take_block(&self, desk: &mut Desk) -> Buffer {
        desk.block.take().unwrap_or_else(|| self.store.scratch(BLOCK))
    }
}
