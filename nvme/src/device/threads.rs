//! A queue to a file through blocking calls on a few threads, for where io_uring is denied.
//!
//! The owner of the queue never waits for a worker: jobs and results cross lock-free queues, and each is
//! counted in an eventfd after it has been pushed.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam_queue::ArrayQueue;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};
use rustix::io::{Errno, retry_on_intr};
use rustix::thread::{sched_getaffinity, sched_setaffinity};

use super::file::LockedFile;
use super::held::{Held, Slot};
use super::{Command, Completion, QUEUE_DEPTH, Queue};

const WORKERS: usize = 8;
const BLKDISCARD: libc::Ioctl = 0x1277;

struct Job(Slot, Command<'static>);

// SAFETY: a command's memory is left to its job until the result has come back.
unsafe impl Send for Job {}

struct Shared {
    locked: Arc<LockedFile>,
    jobs: ArrayQueue<Job>,
    /// A semaphore. A worker that takes from it and finds no job ends.
    job_count: OwnedFd,
    results: ArrayQueue<(Slot, Result<usize, Errno>)>,
    result_count: OwnedFd,
}

pub struct ThreadQueue {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
    held: Held,
    /// Jobs pushed and not yet added to `job_count`, and since when.
    uncounted: Option<(u64, Instant)>,
}

impl ThreadQueue {
    pub fn new(locked: Arc<LockedFile>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            locked,
            jobs: ArrayQueue::new(QUEUE_DEPTH),
            job_count: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::SEMAPHORE)?,
            results: ArrayQueue::new(QUEUE_DEPTH),
            result_count: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        });
        let mut queue = Self { shared, workers: Vec::new(), held: Held::new(), uncounted: None };
        for _ in 0..WORKERS {
            let shared = queue.shared.clone();
            queue
                .workers
                .push(std::thread::Builder::new().name("device-io".into()).spawn(move || shared.work())?);
        }
        Ok(queue)
    }

    fn issue(&mut self, slot: Slot, now: Instant) {
        // SAFETY: `held` leaves the list of segments alone until the job's result has come back.
        let command =
            unsafe { std::mem::transmute::<Command<'_>, Command<'static>>(self.held.command(slot)) };
        assert!(self.shared.jobs.push(Job(slot, command)).is_ok(), "there is room for a job in every slot");
        self.uncounted.get_or_insert((0, now)).0 += 1;
    }

    /// Starts the new jobs, and hands each result to `take`.
    fn exchange(&mut self, mut take: impl FnMut(&mut Self, Slot, Result<usize, Errno>)) {
        if let Some((jobs, _)) = self.uncounted.take() {
            add(&self.shared.job_count, jobs);
        }
        if self.shared.results.is_empty() {
            return;
        }
        // A result waits for its count. An idle queue is not polled, so a late count would keep a sleeper awake.
        for _ in 0..subtract(&self.shared.result_count) {
            let (slot, result) = self.shared.results.pop().expect("a result is pushed before it is counted");
            take(self, slot, result);
        }
    }
}

impl Queue for ThreadQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        let slot = self.held.hold(command, tag);
        self.issue(slot, now);
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        self.exchange(|queue, slot, result| {
            match queue.shared.locked.conclude(&mut queue.held, slot, result) {
                Some(completion) => done.push(completion),
                None => queue.issue(slot, now),
            }
        });
    }

    fn deadline(&self) -> Option<Instant> {
        self.uncounted.map(|(_, since)| since)
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.shared.result_count.as_fd())
    }

    fn drain(&mut self) {
        loop {
            self.exchange(|queue, slot, _| queue.held.release(slot));
            if self.held.is_empty() {
                return;
            }
            // An interrupted wait only makes the loop look again.
            let _ = rustix::event::poll(&mut [PollFd::new(&self.shared.result_count, PollFlags::IN)], None);
        }
    }
}

impl Drop for ThreadQueue {
    fn drop(&mut self) {
        self.drain();
        add(&self.shared.job_count, self.workers.len() as u64);
        for worker in self.workers.drain(..) {
            worker.join().expect("a worker does not panic");
        }
    }
}

impl Shared {
    fn work(&self) {
        // A worker inherits its reactor's core, where it would wait behind the polling. Failure costs only speed.
        let _ = sched_getaffinity(Some(rustix::process::getpid()))
            .and_then(|cores| sched_setaffinity(None, &cores));
        loop {
            subtract(&self.job_count);
            let Some(Job(slot, command)) = self.jobs.pop() else { return };
            assert!(self.results.push((slot, self.run(command))).is_ok(), "there is room for every result");
            add(&self.result_count, 1);
        }
    }

    fn run(&self, command: Command<'_>) -> Result<usize, Errno> {
        let fd = self.locked.file.as_raw_fd();
        // SAFETY: the submitter keeps the segments valid, and a `Segment` is laid out as an `iovec`.
        let result = unsafe {
            match command {
                Command::Read { offset, into } => {
                    libc::pread(fd, into.start.as_ptr().cast(), into.bytes, offset.cast_signed())
                }
                Command::Write { offset, from } => libc::pwritev(
                    fd,
                    from.as_ptr().cast(),
                    (from.len() as u32).cast_signed(),
                    offset.cast_signed(),
                ),
                Command::Flush => libc::fdatasync(fd) as isize,
                Command::Discard { offset, bytes } if self.locked.is_block => {
                    libc::ioctl(fd, BLKDISCARD, [offset, bytes].as_ptr()) as isize
                }
                Command::Discard { offset, bytes } => {
                    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                    libc::fallocate(fd, mode, offset.cast_signed(), bytes.cast_signed()) as isize
                }
            }
        };
        usize::try_from(result)
            .map_err(|_| Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
    }
}

fn add(counter: &OwnedFd, count: u64) {
    retry_on_intr(|| rustix::io::write(counter, &count.to_ne_bytes()))
        .expect("the count is far below its limit");
}

/// Takes one from a semaphore, or all that a plain counter has.
fn subtract(counter: &OwnedFd) -> u64 {
    let mut count = [0; 8];
    retry_on_intr(|| rustix::io::read(counter, &mut count)).map_or(0, |_| u64::from_ne_bytes(count))
}
