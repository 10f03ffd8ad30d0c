//! The threads of a running node: its reactors, and the one that tends it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spillway_config::{Config, Poll};

use crate::reactor::placement::Cpu;
use crate::reactor::{self, Door, Links};
use crate::steward::{Staff, Threads};
use crate::task::Alarm;
use crate::{Error, lock};

const TEND_INTERVAL: Duration = Duration::from_secs(1);

/// Stops the threads when dropped.
#[derive(Default)]
pub struct Reactors(Mutex<Vec<(Arc<Door>, JoinHandle<()>)>>);

impl Reactors {
    pub fn start(config: &Config, cpus: &[Cpu]) -> Result<(Self, Staff<Threads>), Error> {
        let (reactors, mut doors) = (Self::default(), Vec::new());
        for (links, &cpu) in
            Links::mesh(cpus.len()).map_err(Error::system("join the reactors"))?.into_iter().zip(cpus)
        {
            let door = links.door.clone();
            let thread = reactor::thread::spawn(links, cpu.id, config.poll == Poll::Adaptive);
            lock(&reactors.0).push((door.clone(), thread.map_err(Error::system("start a reactor"))?));
            doors.push((door, cpu));
        }
        Ok((reactors, Staff { waiter: Threads, reactors: doors.into(), volumes: Default::default() }))
    }

    pub fn stop(&self) {
        for (door, thread) in lock(&self.0).drain(..) {
            while !thread.is_finished() && door.post(Box::new(|reactor| reactor.stopping = true)).is_err() {
                thread::yield_now();
            }
            // A reactor that panicked has said so.
            let _ = thread.join();
        }
    }
}

impl Drop for Reactors {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The thread that does a node's rounds: once a second, and at once when it is woken.
#[derive(Default)]
pub struct Tender {
    /// Not the thread's park token, which any wait on a channel would take.
    is_woken: Mutex<bool>,
    woken: Condvar,
    handle: Mutex<Option<JoinHandle<()>>>,
    stopping: AtomicBool,
    /// A volume has news for the leader.
    has_news: AtomicBool,
}

impl Tender {
    pub fn alarm(self: &Arc<Self>, is_news: bool) -> Alarm {
        let tender = self.clone();
        Arc::new(move || {
            tender.has_news.fetch_or(is_news, Relaxed);
            tender.wake();
        })
    }

    pub fn wake(&self) {
        *lock(&self.is_woken) = true;
        self.woken.notify_one();
    }

    fn rest(&self) {
        drop(self.woken.wait_timeout_while(lock(&self.is_woken), TEND_INTERVAL, |is_woken| !*is_woken));
        *lock(&self.is_woken) = false;
    }

    /// `round` is told whether there is news. An error that stands is logged once.
    pub fn start(
        self: &Arc<Self>,
        mut round: impl FnMut(bool) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let tender = self.clone();
        let run = move || {
            let mut last_error = None;
            while !tender.stopping.load(Relaxed) {
                let error = round(tender.has_news.swap(false, Relaxed)).err().map(|error| error.to_string());
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    tracing::warn!("{error}");
                }
                last_error = error;
                tender.rest();
            }
        };
        let handle = thread::Builder::new().name("control".into()).spawn(run);
        *lock(&self.handle) = Some(handle.map_err(Error::system("start a thread"))?);
        Ok(())
    }

    /// Returns false if it was stopped already.
    pub fn stop(&self) -> bool {
        let was_stopped = self.stopping.swap(true, Relaxed);
        if let Some(handle) = lock(&self.handle).take() {
            self.wake();
            let _ = handle.join();
        }
        !was_stopped
    }
}
