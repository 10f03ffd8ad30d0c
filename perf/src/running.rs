//! A load on a thread of its own, for tests that act on the target meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::{Load, LoadError, Report, Until};

const WAIT_MAX: Duration = Duration::from_secs(120);
const WAIT_STEP: Duration = Duration::from_millis(1);

/// What a load shares with other threads.
#[derive(Debug, Default)]
pub struct Progress {
    /// Set to end the run in good order.
    pub stop: AtomicBool,
    /// Writes acknowledged.
    pub writes: AtomicU64,
    /// Times that the load has connected again and then found all its writes.
    pub reconnects: AtomicU64,
}

/// Dropping this stops the load without waiting for it.
pub struct Running {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Result<Report, LoadError>>>,
}

impl Load {
    /// Runs until [`Running::finish`].
    pub fn spawn(mut self) -> Running {
        Running {
            progress: self.progress(),
            thread: Some(std::thread::spawn(move || self.run(Until::Stopped))),
        }
    }
}

impl Running {
    /// Waits until `count` more writes have been acknowledged, or gives the error that ended the load.
    pub fn wait_for_writes(&mut self, count: u64) -> Result<(), LoadError> {
        let goal = self.progress.writes.load(Relaxed) + count;
        self.wait(|progress| progress.writes.load(Relaxed) >= goal)
    }

    /// Waits until [`Progress::reconnects`] is `total`, or gives the error that ended the load.
    pub fn wait_for_reconnects(&mut self, total: u64) -> Result<(), LoadError> {
        self.wait(|progress| progress.reconnects.load(Relaxed) >= total)
    }

    /// Stops the load, which then reads back every written block if it verifies.
    pub fn finish(mut self) -> Result<Report, LoadError> {
        self.progress.stop.store(true, Relaxed);
        self.join()
    }

    fn wait(&mut self, is_reached: impl Fn(&Progress) -> bool) -> Result<(), LoadError> {
        let deadline = Instant::now() + WAIT_MAX;
        while !is_reached(&self.progress) {
            if self.thread.as_ref().is_none_or(JoinHandle::is_finished) {
                return self.join().and(Err(LoadError::Unreached("ended")));
            }
            if Instant::now() > deadline {
                return Err(LoadError::Unreached("ran for two minutes"));
            }
            std::thread::sleep(WAIT_STEP);
        }
        Ok(())
    }

    fn join(&mut self) -> Result<Report, LoadError> {
        let thread = self.thread.take().ok_or(LoadError::Unreached("ended"))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.progress.stop.store(true, Relaxed);
    }
}
