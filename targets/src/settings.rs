//! Saving what hosts set and then rely on, such as a write cache that is off. A reactor only queues the change.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use spillway_engine::{Error, HostSetting};

use crate::net::{Handle, complain};
use crate::reservation::{Fence, FenceWatch};

/// Changes that may wait to be saved, on the whole node.
const UNSAVED_MAX: usize = 1024;

struct Job {
    setting: HostSetting,
    saved: Arc<OnceLock<()>>,
    /// Dropping it wakes the connection that asked.
    _fence: Fence,
}

#[derive(Clone)]
pub(crate) struct Saver(SyncSender<Job>);

/// A change that has been asked for.
pub(crate) struct Saving {
    saved: Arc<OnceLock<()>>,
    watch: FenceWatch,
}

impl Saving {
    /// Whether it was saved, once that is known. The reactors' tables have it by then.
    pub fn poll(&self) -> Option<bool> {
        self.watch.is_clear().then(|| self.saved.get().is_some())
    }
}

impl Saver {
    /// `save` may block. Its thread ends with the last clone.
    pub fn start(save: impl Fn(HostSetting) -> Result<(), Error> + Send + 'static) -> io::Result<Self> {
        let (sender, jobs) = sync_channel::<Job>(UNSAVED_MAX);
        thread::Builder::new().name("settings".into()).spawn(move || {
            for job in jobs {
                match save(job.setting.clone()) {
                    Ok(()) => _ = job.saved.set(()),
                    Err(error) => {
                        complain(format_args!("cannot save a host's setting, so its command fails: {error}"))
                    }
                }
            }
        })?;
        Ok(Self(sender))
    }

    /// `waiter` is woken when the outcome is known.
    pub fn save(&self, setting: HostSetting, waiter: Handle) -> Saving {
        let fence = Fence::new(waiter);
        let saving = Saving { saved: Arc::default(), watch: fence.watch() };
        // A job that finds the queue full is dropped, and so fails.
        _ = self.0.try_send(Job { setting, saved: saving.saved.clone(), _fence: fence });
        saving
    }
}
