//! A single-threaded executor, so that a volume's procedures read top to bottom.
//!
//! Every wait is on a condition that is checked again on waking, so a needless wake is harmless.
//! Waking allocates nothing once the lists have grown to the number of tasks.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use slab::Slab;

/// Asks for the attention of a management thread. Safe on a reactor.
pub type Alarm = Arc<dyn Fn() + Send + Sync>;

type Task = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskId(usize);

/// What tasks use to wait, wake each other and tell the time.
pub struct Scheduler {
    now: Cell<Instant>,
    current: Cell<TaskId>,
    ready: RefCell<VecDeque<TaskId>>,
    next_turn: RefCell<Vec<TaskId>>,
    /// At most one entry for each task.
    timers: RefCell<Vec<(TaskId, Instant)>>,
    spawned: RefCell<Vec<Task>>,
    turn: Cell<u64>,
}

impl Scheduler {
    /// The time at which this turn began.
    pub fn now(&self) -> Instant {
        self.now.get()
    }

    pub fn current(&self) -> TaskId {
        self.current.get()
    }

    pub fn wake(&self, task: TaskId) {
        self.ready.borrow_mut().push_back(task);
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.spawned.borrow_mut().push(Box::pin(task));
    }

    /// Lets the reactor serve everything else once.
    pub async fn yield_turn(&self) {
        let turn = self.turn.get();
        self.next_turn.borrow_mut().push(self.current());
        park(|| (self.turn.get() != turn).then_some(())).await;
    }

    pub async fn sleep(&self, duration: Duration) {
        let deadline = self.now() + duration;
        park(|| self.has_passed(deadline).then_some(())).await;
    }

    /// If not, arranges for the current task to wake then.
    fn has_passed(&self, deadline: Instant) -> bool {
        let mut timers = self.timers.borrow_mut();
        timers.retain(|&(task, _)| task != self.current());
        if self.now() < deadline {
            timers.push((self.current(), deadline));
        }
        self.now() >= deadline
    }
}

/// Waits until `check` gives a value. The caller has arranged to be woken.
pub fn park<T>(mut check: impl FnMut() -> Option<T>) -> impl Future<Output = T> {
    poll_fn(move |_| check().map_or(Poll::Pending, Poll::Ready))
}

/// Tasks that wait for some state to change.
pub struct Signal {
    scheduler: Rc<Scheduler>,
    waiters: RefCell<Vec<TaskId>>,
}

impl Signal {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { scheduler: scheduler.clone(), waiters: RefCell::default() }
    }

    pub fn notify(&self) {
        let mut waiters = self.waiters.borrow_mut();
        if !waiters.is_empty() {
            self.scheduler.ready.borrow_mut().extend(waiters.drain(..));
        }
    }

    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        self.wait_for(|| condition().then_some(())).await;
    }

    pub async fn wait_for<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        park(|| {
            let value = check();
            if value.is_none() {
                self.enlist();
            }
            value
        })
        .await
    }

    /// As `until`, but no later than `deadline`.
    pub async fn until_by(&self, deadline: Instant, mut condition: impl FnMut() -> bool) {
        self.until(|| condition() || self.scheduler.has_passed(deadline)).await;
    }

    fn enlist(&self) {
        let mut waiters = self.waiters.borrow_mut();
        if !waiters.contains(&self.scheduler.current()) {
            waiters.push(self.scheduler.current());
        }
    }
}

/// Tasks that each wait for one outcome, which is delivered by number.
pub struct Waiters<T>(RefCell<Slab<(TaskId, Option<T>)>>);

impl<T> Default for Waiters<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Waiters<T> {
    /// Gives the current task a number.
    pub fn enlist(&self, scheduler: &Scheduler) -> usize {
        self.0.borrow_mut().insert((scheduler.current(), None))
    }

    pub fn deliver(&self, scheduler: &Scheduler, number: usize, outcome: T) {
        let (task, place) = &mut self.0.borrow_mut()[number];
        *place = Some(outcome);
        scheduler.wake(*task);
    }

    /// The outcome, if it has come, which frees the number.
    pub fn take(&self, number: usize) -> Option<T> {
        let mut waiters = self.0.borrow_mut();
        waiters[number].1.take().inspect(|_| drop(waiters.remove(number)))
    }
}

/// Lets one task at a time, in order of arrival, through a section that waits inside.
pub struct Turnstile {
    arrived: Cell<u64>,
    left: Cell<u64>,
    released: Signal,
}

pub struct Passage<'a>(&'a Turnstile);

impl Turnstile {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { arrived: Cell::new(0), left: Cell::new(0), released: Signal::new(scheduler) }
    }

    pub async fn enter(&self) -> Passage<'_> {
        let ticket = self.arrived.replace(self.arrived.get() + 1);
        self.released.until(|| self.left.get() == ticket).await;
        Passage(self)
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        self.0.left.update(|count| count + 1);
        self.0.released.notify();
    }
}

/// Runs futures side by side within one task. Gives the first error, once all have ended.
pub async fn join_all<E>(
    futures: impl Iterator<Item = impl Future<Output = Result<(), E>>>,
) -> Result<(), E> {
    let mut futures: Vec<_> = futures.map(Box::pin).collect();
    let mut error = None;
    poll_fn(|context| {
        futures.retain_mut(|future| {
            future.as_mut().poll(context).map(|result| error = error.take().or(result.err())).is_pending()
        });
        if futures.is_empty() { Poll::Ready(error.take().map_or(Ok(()), Err)) } else { Poll::Pending }
    })
    .await
}

/// Owns the tasks, so that dropping it ends them.
pub struct Executor {
    scheduler: Rc<Scheduler>,
    tasks: Slab<Task>,
}

impl Executor {
    pub fn new(now: Instant) -> Self {
        let scheduler = Scheduler {
            now: Cell::new(now),
            current: Cell::new(TaskId(usize::MAX)),
            ready: RefCell::default(),
            next_turn: RefCell::default(),
            timers: RefCell::default(),
            spawned: RefCell::default(),
            turn: Cell::new(0),
        };
        Self { scheduler: Rc::new(scheduler), tasks: Slab::new() }
    }

    pub fn scheduler(&self) -> &Rc<Scheduler> {
        &self.scheduler
    }

    /// Wakes the tasks that yielded or whose time has come.
    pub fn begin_turn(&mut self, now: Instant) {
        let scheduler = &self.scheduler;
        scheduler.now.set(now);
        scheduler.turn.set(scheduler.turn.get() + 1);
        let mut ready = scheduler.ready.borrow_mut();
        ready.extend(scheduler.next_turn.borrow_mut().drain(..));
        ready.extend(
            scheduler.timers.borrow_mut().extract_if(.., |&mut (_, at)| at <= now).map(|(task, _)| task),
        );
    }

    /// Runs tasks until all wait, in the order in which they were woken or spawned. Returns whether any ran.
    pub fn run(&mut self) -> bool {
        let mut ran = false;
        loop {
            if !self.scheduler.spawned.borrow().is_empty() {
                for task in self.scheduler.spawned.borrow_mut().drain(..) {
                    self.scheduler.wake(TaskId(self.tasks.insert(task)));
                }
            }
            let Some(id) = self.scheduler.ready.borrow_mut().pop_front() else { return ran };
            let Some(task) = self.tasks.get_mut(id.0) else { continue };
            self.scheduler.current.set(id);
            if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                drop(self.tasks.remove(id.0));
            }
            ran = true;
        }
    }

    /// When a task next needs to run.
    pub fn deadline(&self) -> Option<Instant> {
        let scheduler = &self.scheduler;
        let idle = scheduler.ready.borrow().is_empty()
            && scheduler.next_turn.borrow().is_empty()
            && scheduler.spawned.borrow().is_empty();
        if idle { scheduler.timers.borrow().iter().map(|&(_, at)| at).min() } else { Some(scheduler.now()) }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // A task that never started holds the scheduler that holds it.
        drop(self.scheduler.spawned.take());
    }
}
