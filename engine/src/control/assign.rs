//! Telling volumes what they hold. A change that gives a volume a range takes three steps:
//!
//! 1. *Propose*: the volume takes the range, durably, and does not serve it.
//! 2. *Commit*: the catalog has the change.
//! 3. *Confirm*: the volume claims the range, durably. Only then do hosts get a route to it.
//!
//! So a volume always has what the catalog puts on it, and a proposal that the catalog lacks was never served.
//! A change that takes a range away commits a [`Release`] with it, which stays until the volume has acted on it.

use std::collections::BTreeSet;

use super::{Control, Driver};
use crate::catalog::Edit;
use crate::job::VolumeId;
use crate::layout::{Layout, Release};
use crate::steward::Errand;
use crate::volume::Assignment;
use crate::{Error, LunKey};

/// LUNs whose releases one transaction removes.
const RELEASES_PER_COMMIT: usize = 1000;

impl<D: Driver> Control<D> {
    /// What the catalog says that a volume holds of a LUN, and may free.
    pub(super) fn assignment(&self, lun: LunKey, id: VolumeId) -> Assignment {
        let holdings = self.catalog.layout(lun).map(|layout| layout.holdings(id)).unwrap_or_default();
        let (releases, others_releases) =
            self.catalog.releases_of(lun).iter().cloned().partition(|release| release.volume == id);
        Assignment { releases, others_releases, ..Assignment::new(lun, holdings) }
    }

    /// Tells those of `volumes` that are ready what the catalog says that they hold of these LUNs. The
    /// others hear when they are reconciled.
    pub(super) fn assign(&mut self, luns: &[LunKey], volumes: &BTreeSet<VolumeId>) -> Result<(), Error> {
        let errand = |id| {
            Errand::Assign(self.catalog.summary(), luns.iter().map(|&lun| self.assignment(lun, id)).collect())
        };
        let mut first_error = None;
        for (id, outcome) in self.crew.on_each::<()>(&(volumes & &self.crew.ready_volumes()), errand) {
            match outcome {
                Ok(()) => self.note_released(id, luns.iter().copied()),
                Err(error) => {
                    self.crew.distrust(id);
                    first_error = first_error.or((!matches!(error, Error::Unavailable(_))).then_some(error));
                }
            }
        }
        first_error.map_or(Ok(()), Err)
    }

    /// As `assign`, after a commit that the volumes must all have confirmed before it is reported as done.
    pub(super) fn confirm(&mut self, luns: &[LunKey], volumes: &BTreeSet<VolumeId>) -> Result<(), Error> {
        self.assign(luns, volumes)?;
        self.crew.require(volumes.iter().copied())
    }

    /// Proposes layouts to `volumes`, and commits `edits` if all take them. `adjust` sees each proposal.
    pub(super) fn propose_and_commit(
        &mut self,
        layouts: &[Layout],
        volumes: &BTreeSet<VolumeId>,
        adjust: impl Fn(&mut Assignment),
        edits: Vec<Edit>,
    ) -> Result<(), Error> {
        let proposal = |layout: &Layout, id| {
            let mut proposal = Assignment::proposal(layout.lun().key, layout.holdings(id));
            adjust(&mut proposal);
            Some(proposal).filter(|proposal| !proposal.holdings.is_empty())
        };
        let proposed = self.crew.on_all(volumes, |id| {
            Errand::Assign(
                self.catalog.summary(),
                layouts.iter().filter_map(|layout| proposal(layout, id)).collect(),
            )
        });
        let keys: Vec<LunKey> = layouts.iter().map(|layout| layout.lun().key).collect();
        proposed.and_then(|()| self.catalog.commit(edits)).inspect_err(|_| self.withdraw(&keys, volumes))
    }

    /// Takes proposals back, unless their commit may have been made. A volume that does not hear of it
    /// is reconciled later.
    pub(super) fn withdraw(&mut self, luns: &[LunKey], volumes: &BTreeSet<VolumeId>) {
        let luns = Vec::from_iter(luns.iter().copied().filter(|&lun| !self.is_orphan(lun)));
        if !self.catalog.is_unsure {
            _ = self.assign(&luns, volumes);
        }
    }

    /// The volume has acted on all that the catalog has released of these LUNs.
    pub(super) fn note_released(&mut self, id: VolumeId, luns: impl Iterator<Item = LunKey>) {
        for lun in luns.filter(|lun| self.catalog.releases.contains_key(lun)) {
            self.released.insert((id, lun), self.catalog.head.revision);
        }
    }

    /// Removes the releases that volumes have durably acted on. The reports must be newer than the last order.
    pub(super) fn tend_releases(&mut self) -> Result<(), Error> {
        if self.catalog.releases.is_empty() {
            self.released.clear();
            return Ok(());
        }
        let readings = self.readings();
        let is_told = |lun, release: &Release| {
            self.released.get(&(release.volume, lun)).is_some_and(|&revision| revision >= release.revision)
        };
        let (mut edits, mut untold) = (Vec::new(), Vec::new());
        for (&lun, all) in &self.catalog.releases {
            let is_stored =
                |release: &Release| readings.get(&release.volume).is_some_and(|now| now.is_described);
            let kept = all.iter().filter(|release| !(is_told(lun, release) && is_stored(release)));
            let kept = Vec::from_iter(kept.cloned());
            untold.extend(kept.iter().filter(|release| !is_told(lun, release)).map(|release| release.volume));
            edits.extend((kept.len() < all.len()).then_some(Edit::KeepReleases(lun, kept)));
        }
        // A command can fail between its commit and its orders.
        untold.into_iter().for_each(|id| self.crew.distrust(id));
        edits.truncate(RELEASES_PER_COMMIT);
        if !edits.is_empty() {
            self.catalog.commit(edits)?;
            self.released.retain(|(_, lun), _| self.catalog.releases.contains_key(lun));
        }
        Ok(())
    }
}
