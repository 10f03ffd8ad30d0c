//! The flush mark, which tells damage at the end of the log from a write that a crash cut short.
//!
//! A record says how far the log had been flushed before it, so nothing in the log vouches for the last
//! records, or for those behind a damaged one. The mark does. It is written after a host's flush, and
//! nobody waits for it: a mark that is old or missing only vouches for less.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::Store;
use super::format::{BLOCK, FlushMark, Root};
use crate::task::{Scheduler, Signal};

/// The least time between two marks, which bounds what they cost a disk that seeks.
const MARK_INTERVAL: Duration = Duration::from_millis(100);

pub struct Marker {
    /// The sequence number for the next mark, if one is due.
    due: Cell<Option<u64>>,
    flushed: Signal,
}

impl Marker {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { due: Cell::new(None), flushed: Signal::new(scheduler) }
    }

    /// The records before `sequence` are durable, and the root on the device leads to them.
    pub fn note_flush(&self, sequence: u64) {
        self.due.set(Some(sequence));
        self.flushed.notify();
    }
}

impl Store {
    pub(super) async fn run_marker(self: Rc<Self>) {
        let (mut block, place) = (self.scratch(BLOCK), self.disk.geometry().mark_place());
        loop {
            let durable = self.marker.flushed.wait_for(|| self.marker.due.take()).await;
            FlushMark::new(&self.map.borrow().root, durable).encode(&mut block);
            // The device has reported its error, and the last mark is still true.
            let _ = self.disk.write_at(place, &block).await;
            self.scheduler.sleep(MARK_INTERVAL).await;
        }
    }

    /// The sequence number before which the log of `root` is known to have been flushed.
    pub(super) async fn read_mark(&self, root: &Root) -> u64 {
        let (mut block, mut durable) = (self.scratch(BLOCK), 0);
        for leg in self.disk.copies() {
            let mut transfers = self.disk.transfers().on(leg);
            transfers.read_at(self.disk.geometry().mark_place(), &mut block);
            let mark = transfers.finish().await.ok().and_then(|()| FlushMark::decode(&block, root.volume));
            // An older one may be on a rebuilt leg, and tell of a log that was truncated since.
            let mark = mark.filter(|mark| mark.generation.get().saturating_add(1) >= root.generation.get());
            durable = durable.max(mark.map_or(0, |mark| mark.durable.get()));
        }
        durable
    }
}
