//! The volumes' recent load, which a thread samples for the page's charts.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use spillway_engine::{Engine, Status};

use super::rates::{Rates, VolumeRate};

const INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES_MAX: usize = 300;
/// A status costs time for each LUN, so a node with thousands is sampled less often.
const INTERVAL_PER_LUN: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub struct Sample {
    pub time: SystemTime,
    pub volumes: Vec<VolumeRate>,
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    /// The oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        crate::lock(&self.0).iter().cloned().collect()
    }

    fn add(&self, volumes: Vec<VolumeRate>) {
        let mut samples = crate::lock(&self.0);
        if samples.len() == SAMPLES_MAX {
            samples.pop_front();
        }
        samples.push_back(Sample { time: SystemTime::now(), volumes });
    }
}

/// Dropping it ends the thread.
pub struct Sampler(Option<(Sender<()>, JoinHandle<()>)>);

impl Sampler {
    pub fn start(engine: Arc<Engine>, history: Arc<History>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let sample = move || {
            let (mut last, mut pause) = (None::<(Status, Instant)>, Duration::ZERO);
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let next = engine.recent_status().ok().map(|status| (status, Instant::now()));
                if let Some(((before, then), (after, now))) = last.as_ref().zip(next.as_ref()) {
                    history.add(Rates::between(before, after, *now - *then).volumes);
                }
                let luns = next.as_ref().map_or(0, |(status, _)| status.luns.len() as u32);
                (last, pause) = (next, INTERVAL.max(INTERVAL_PER_LUN * luns));
            }
        };
        Ok(Self(Some((stop, thread::Builder::new().name("sampler".into()).spawn(sample)?))))
    }
}

impl Drop for Sampler {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
