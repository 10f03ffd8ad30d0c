//! Making volumes agree with the catalog, which finishes or rolls back whatever a crash cut short.
//!
//! It is the same for a start, a takeover, a relocation, a new leader and a volume that missed an order.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Control, Driver, assignments};
use crate::job::VolumeId;
use crate::steward::Errand;
use crate::steward::order::Order;
use crate::volume::Gate;
use crate::{Error, IoError, LunKey};

/// A volume that needs an absent one to finish a write must not keep the leader from the rest.
const OPENING_WAIT: Duration = Duration::from_millis(500);

impl<D: Driver> Control<D> {
    /// Brings every volume that is open and not ready into service. With `restarted`, all of them have just
    /// been opened, and if one is refused nothing is written to any.
    pub(super) fn reconcile(&mut self, restarted: bool) -> Result<(), Error> {
        self.follow_volumes();
        let present =
            || self.volume_reports().map(|(_, volume)| volume).filter(|volume| !volume.reading.fenced);
        let unready: BTreeSet<_> =
            present().map(|volume| volume.id).filter(|&id| !self.crew.is_ready(id)).collect();
        let shut: BTreeSet<_> =
            present().filter(|volume| volume.reading.gate != Gate::Open).map(|volume| volume.id).collect();
        let (known, mut outcome) = self.take_inventory(&unready);
        if restarted {
            std::mem::replace(&mut outcome, Ok(()))?;
        }
        let errand = |id| {
            let mut luns: BTreeSet<LunKey> = known[&id].iter().copied().collect();
            let holding = self.catalog.layouts().filter(|layout| layout.volumes().contains(&id));
            luns.extend(holding.map(|layout| layout.lun().key));
            let layouts: Vec<_> = luns.into_iter().map(|key| (key, self.catalog.layout(key))).collect();
            Errand::Reconcile(assignments(&layouts, id, 0))
        };
        for (id, reconciled) in self.crew.on_each::<()>(&known.keys().copied().collect(), errand) {
            crate::lock(&self.crew.ready).extend(reconciled.is_ok().then_some(id));
            outcome = outcome.and(reconciled);
        }
        let cut_over = self.note_cutovers();
        self.publish(&cut_over)?;
        let shut = &shut & &self.crew.ready_volumes();
        outcome.and(self.open_gates(&shut, restarted)).and(self.start_copiers())?;
        if restarted { self.crew.ask(self.own, Order::Tend) } else { Ok(()) }
    }

    /// The LUNs that each volume thinks it has, for those that can be trusted to.
    fn take_inventory(
        &mut self,
        volumes: &BTreeSet<VolumeId>,
    ) -> (BTreeMap<VolumeId, Vec<LunKey>>, Result<(), Error>) {
        let (mut known, mut outcome) = (BTreeMap::new(), Ok(()));
        for (id, inventory) in self.crew.on_each::<(u64, Vec<LunKey>)>(volumes, |_| Errand::Inventory) {
            match inventory {
                // The one revision ahead is that of a move that had not been committed.
                Ok((epoch, _)) if epoch > self.catalog.next_revision() => {
                    let problem = "is newer than the catalog, which must be an old copy; move that away and run `spillway recover`";
                    outcome = Err(self.crew.volume_error(id, problem.to_owned()));
                }
                Ok((_, luns)) => {
                    // A snapshot or clone that was never committed has had its key.
                    let head = &mut self.catalog.head;
                    head.next_lun = luns.iter().map(|key| LunKey(key.0 + 1)).fold(head.next_lun, LunKey::max);
                    known.insert(id, luns);
                }
                Err(error) => outcome = Err(error),
            }
        }
        (known, outcome)
    }

    fn open_gates(&self, volumes: &BTreeSet<VolumeId>, restarted: bool) -> Result<(), Error> {
        let start = |&id| (id, self.crew.start::<Result<(), IoError>>(id, Errand::Open { restarted }));
        let finish = |(id, running)| {
            let carried = match restarted {
                true => self.crew.finish(running)?.ok(),
                false => self.crew.finish_within(running, OPENING_WAIT),
            };
            carried.unwrap_or(Ok(())).map_err(|error| {
                self.crew
                    .volume_error(id, format!("cannot finish an interrupted cross-stripe write: {error}"))
            })
        };
        volumes.iter().map(start).collect::<Vec<_>>().into_iter().map(finish).fold(Ok(()), Result::and)
    }
}
