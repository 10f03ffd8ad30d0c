//! The legs of a mirrored volume, and the record on them of which are whole.
//!
//! A leg that misses a write or a flush is dropped, and the record says so on the others before that
//! command is reported done. So a leg that comes back is known to be stale. The catalog hears of it before
//! then too, for the case that the leg comes back alone. The last whole leg is never dropped: its errors are
//! the volume's.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use spillway_nvme::buffer::Pool;

use super::format::{BLOCK, LegsRecord};
use super::{Disk, Fault};
use crate::task::{Scheduler, Turnstile};

/// How long a change waits for the catalog to hear of a dropped leg, before it fails.
const REGISTRATION_MAX: Duration = Duration::from_secs(20);
const REGISTRATION_POLL: Duration = Duration::from_millis(1);
const REGISTRATION_RETRY: Duration = Duration::from_millis(200);

/// Becomes true once the catalog has the change, or false if that has failed.
pub type Registration = Arc<OnceLock<bool>>;
/// Has the catalog call legs stale, without blocking.
pub type Registrar = Box<dyn Fn(Legs) -> Registration + Send>;

/// A bit for each device of the aggregate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Legs(pub u64);

impl Legs {
    pub fn one(leg: usize) -> Self {
        Self(1 << leg)
    }

    pub fn contains(self, leg: usize) -> bool {
        self.0 >> leg & 1 == 1
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let nonzero = |bits: u64| (bits != 0).then_some(bits);
        std::iter::successors(nonzero(self.0), move |bits| nonzero(bits & (bits - 1)))
            .map(|bits| bits.trailing_zeros() as usize)
    }
}

impl FromIterator<usize> for Legs {
    fn from_iter<I: IntoIterator<Item = usize>>(legs: I) -> Self {
        legs.into_iter().map(Self::one).fold(Self::default(), Self::with)
    }
}

pub struct Mirror {
    /// These have everything, and are read.
    pub whole: Cell<Legs>,
    /// These get every write: the whole ones, and those being rebuilt.
    pub written: Cell<Legs>,
    /// Of those being rebuilt, the ones that have everything now, and wait for [`Disk::admit_legs`].
    pub rebuilt: Cell<Legs>,
    /// These were whole by the newest record that was found at the start, and were not read.
    pub unseen: Cell<Legs>,
    /// The newest record that is on every whole leg.
    recorded: Cell<LegsRecord>,
    /// The legs that the catalog may take for whole.
    trusted: Cell<Legs>,
    registrar: OnceCell<Registrar>,
    recording: Turnstile,
    scheduler: Rc<Scheduler>,
}

impl Mirror {
    /// No leg is used until [`Disk::find_whole_legs`].
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        let (whole, written, rebuilt, unseen) = Default::default();
        Self {
            whole,
            written,
            rebuilt,
            unseen,
            recorded: Cell::new(LegsRecord::new([0; 16], 0, 0)),
            trusted: Cell::default(),
            registrar: OnceCell::new(),
            recording: Turnstile::new(scheduler),
            scheduler: scheduler.clone(),
        }
    }

    /// Returns false, and keeps the leg, if it is the last whole one.
    pub fn drop_leg(&self, leg: usize) -> bool {
        let others = self.whole.get().without(Legs::one(leg));
        if !others.is_empty() {
            self.whole.set(others);
            self.stop_writing(leg);
        }
        !others.is_empty()
    }

    pub fn stop_writing(&self, leg: usize) {
        self.written.update(|written| written.without(Legs::one(leg)));
        self.rebuilt.update(|rebuilt| rebuilt.without(Legs::one(leg)));
    }

    /// Whether the legs and the catalog both know of every leg that is not whole.
    pub fn is_recorded(&self) -> bool {
        self.is_on_legs() && self.wrongly_trusted().is_empty()
    }

    fn is_on_legs(&self) -> bool {
        self.recorded.get().whole.get() == self.whole.get().0
    }

    fn wrongly_trusted(&self) -> Legs {
        self.trusted.get().without(self.whole.get())
    }

    /// Waits until the catalog calls stale the legs that are not whole now.
    async fn register(&self) -> Result<(), Fault> {
        let (legs, deadline) = (self.wrongly_trusted(), self.scheduler.now() + REGISTRATION_MAX);
        let Some(registrar) = self.registrar.get().filter(|_| !legs.is_empty()) else { return Ok(()) };
        let mut registration = registrar(legs);
        while registration.get() != Some(&true) {
            if self.scheduler.now() >= deadline {
                return Err(Fault::Device);
            } else if registration.get().is_some() {
                self.scheduler.sleep(REGISTRATION_RETRY).await;
                registration = registrar(legs);
            }
            self.scheduler.sleep(REGISTRATION_POLL).await;
        }
        self.trusted.update(|trusted| trusted.without(legs));
        Ok(())
    }
}

impl Disk {
    /// `trusted` are the legs that the catalog does not call stale now.
    pub fn follow_catalog(&self, trusted: Legs, registrar: Registrar) {
        if let Some(mirror) = self.mirror() {
            mirror.trusted.set(trusted);
            mirror.registrar.get_or_init(|| registrar);
        }
    }

    /// The places that a block can be read from: each whole leg, or just the one.
    pub fn copies(&self) -> Vec<Option<usize>> {
        self.mirror().map_or(vec![None], |mirror| mirror.whole.get().iter().map(Some).collect())
    }

    /// The legs that are whole, and those that are being rebuilt.
    pub fn legs(&self) -> (Legs, Legs) {
        self.mirror()
            .map(|mirror| (mirror.whole.get(), mirror.written.get().without(mirror.whole.get())))
            .unwrap_or_default()
    }

    pub fn unseen_legs(&self) -> Legs {
        self.mirror().map(|mirror| mirror.unseen.get()).unwrap_or_default()
    }

    pub fn rebuilt_legs(&self) -> Legs {
        self.mirror().map(|mirror| mirror.rebuilt.get()).unwrap_or_default()
    }

    /// Makes whole those of `legs` that are rebuilt. The catalog must no longer call them stale: one may
    /// become the last whole leg at any moment, and the next start would then trust none.
    pub async fn admit_legs(&self, legs: Legs) -> Result<(), Fault> {
        if let Some(mirror) = self.mirror() {
            let _alone = mirror.recording.enter().await;
            mirror.trusted.update(|trusted| trusted.with(legs));
            mirror.whole.update(|whole| whole.with(mirror.rebuilt.get().within(legs)));
            mirror.rebuilt.update(|rebuilt| rebuilt.without(legs));
        }
        self.record_legs().await
    }

    /// Reads the records. A leg is whole if the newest says so, it has one itself, and it is not `stale`.
    /// Returns false if there is none.
    pub(super) async fn find_whole_legs(&self, volume: [u8; 16], stale: Legs, block: &mut [u8]) -> bool {
        let Some(mirror) = self.mirror() else { return true };
        let mut found = Vec::new();
        for leg in self.attached().iter() {
            for place in self.geometry().legs_places() {
                let mut transfers = self.transfers().on(Some(leg));
                transfers.read_at(place, block);
                found.extend(
                    transfers
                        .finish()
                        .await
                        .ok()
                        .and_then(|()| LegsRecord::decode(block, volume))
                        .map(|record| (leg, record)),
                );
            }
        }
        let Some(newest) =
            found.iter().map(|&(_, record)| record).max_by_key(|record| record.generation.get())
        else {
            return false;
        };
        let whole: Legs = found
            .iter()
            .map(|&(leg, _)| leg)
            .filter(|&leg| Legs(newest.whole.get()).without(stale).contains(leg))
            .collect();
        mirror.whole.set(whole);
        mirror.written.set(whole);
        mirror.unseen.set(Legs(newest.whole.get()).without(found.iter().map(|&(leg, _)| leg).collect()));
        // The newest record may be in one leg's cache alone, so the first write stores it again.
        mirror.recorded.set(LegsRecord::new(volume, newest.generation.get(), 0));
        !whole.is_empty()
    }

    /// Stores the record again, since nothing reads it to find it damaged before the next start.
    pub async fn rewrite_legs(&self) -> Result<(), Fault> {
        if let Some(mirror) = self.mirror() {
            let _alone = mirror.recording.enter().await;
            mirror.recorded.update(|old| LegsRecord::new(old.volume, old.generation.get(), 0));
        }
        self.record_legs().await
    }

    /// Makes the record, and then the catalog, say which legs are whole now.
    pub async fn record_legs(&self) -> Result<(), Fault> {
        let Some(mirror) = self.mirror() else { return Ok(()) };
        let _alone = mirror.recording.enter().await;
        while !mirror.is_recorded() {
            if mirror.is_on_legs() {
                mirror.register().await.inspect_err(|_| {
                    self.complain(format_args!(
                        "writes fail until the catalog can be told that a device has failed"
                    ))
                })?;
                continue;
            }
            let mut block =
                Pool::new(BLOCK).ok().and_then(|mut pool| pool.take(BLOCK)).ok_or(Fault::Device)?;
            let old = mirror.recorded.get();
            let new = LegsRecord::new(old.volume, old.generation.get() + 1, mirror.whole.get().0);
            // An attempt that fails may have reached a leg, so its number is not used again.
            mirror.recorded.set(LegsRecord::new(old.volume, new.generation.get(), 0));
            new.encode(&mut block);
            for place in self.geometry().legs_places() {
                let mut transfers = self.transfers();
                transfers.write_at(place, &block);
                transfers.end().await?;
                let mut transfers = self.transfers();
                transfers.flush();
                transfers.end().await?;
            }
            mirror.recorded.set(new);
        }
        Ok(())
    }
}
