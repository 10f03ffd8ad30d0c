//! Snapshots, clones and restores. Each is a copy of a layout under a new key, whose inodes share their
//! blocks with the original's.
//!
//! The copies are proposed before the catalog hears of them, so a crash leaves only garbage. A part
//! that was being filled is copied with its backing part, and a clone's move then runs by itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spillway_config::{self as config, Placement};

use super::{Control, Crew, Driver, EventKind};
use crate::catalog::Edit;
use crate::events::unix_time_ms;
use crate::job::{Share, VolumeId};
use crate::layout::{Description, Layout, Snapshot};
use crate::status::SnapshotStatus;
use crate::steward::Errand;
use crate::store::Lineage;
use crate::volume::Assignment;
use crate::{BLOCK_BYTES, Error, Lun, LunKey};

pub const SNAPSHOTS_MAX: usize = 1024;

impl<D: Driver> Control<D> {
    pub fn create_snapshot(&mut self, lun: &str, name: &str) -> Result<(), Error> {
        config::parse_name(name).map_err(|invalid| Error::Invalid(invalid.to_string()))?;
        let source = self.catalog.lun(lun)?.clone();
        if self.snapshot(lun, name).is_ok() {
            return Err(Error::Conflict(format!(
                "LUN {lun:?} has a snapshot {name:?} already; choose another name"
            )));
        }
        if self.snapshots(lun)?.len() >= SNAPSHOTS_MAX {
            return Err(Error::Conflict(format!(
                "LUN {lun:?} has {SNAPSHOTS_MAX} snapshots, which is the limit; delete one first"
            )));
        }
        let mut copy = self.revise(&source);
        copy.description.lun.key = self.catalog.take_key();
        copy.description.snapshot = Some(Snapshot { name: name.to_owned(), time_unix_ms: unix_time_ms() });
        let (key, volumes) = (copy.lun().key, copy.volumes());
        self.fork(&source, copy, Lineage::Snapshot, Vec::new())?;
        self.events.record(EventKind::Snapshot, format!("took snapshot {name:?} of LUN {lun:?}"));
        self.confirm(&[key], &volumes)
    }

    /// The oldest first.
    pub fn snapshots(&self, lun: &str) -> Result<Vec<Arc<Layout>>, Error> {
        let uuid = self.catalog.lun(lun)?.lun().uuid;
        Ok(self.catalog.snapshots.values().filter(|layout| layout.lun().uuid == uuid).cloned().collect())
    }

    pub(super) fn snapshot(&self, lun: &str, name: &str) -> Result<Arc<Layout>, Error> {
        let all = self.snapshots(lun)?;
        let named = || {
            all.iter()
                .filter_map(|layout| Some((layout.description.snapshot.as_ref()?.name.as_str(), layout)))
        };
        let found = named().find(|&(own, _)| own == name).map(|(_, layout)| layout.clone());
        found.ok_or_else(|| {
            Error::not_found(&format!("snapshot of LUN {lun:?} named"), name, named().map(|(own, _)| own))
        })
    }

    /// The space comes back in the background. Clones are not affected.
    pub fn delete_snapshot(&mut self, lun: &str, name: &str) -> Result<(), Error> {
        let snapshot = self.snapshot(lun, name)?;
        self.catalog.commit(vec![Edit::RemoveLun(snapshot.lun().key)])?;
        self.events.record(EventKind::Snapshot, format!("deleted snapshot {name:?} of LUN {lun:?}"));
        self.assign(&[snapshot.lun().key], &snapshot.volumes())
    }

    /// A writable LUN with an identity of its own, and the hosts and limits of its parent.
    pub fn clone_lun(&mut self, lun: &str, snapshot: &str, name: &str, id: Option<u32>) -> Result<(), Error> {
        let (source, parent) = (self.snapshot(lun, snapshot)?, self.catalog.lun(lun)?);
        let protection = self.intended_protection(parent);
        let Description { lun: parent, limits, allowed_volumes, .. } = parent.description.clone();
        let spec = config::Lun {
            name: name.to_owned(),
            id,
            size_bytes: source.lun().size_bytes,
            placement: Placement::Automatic,
            hosts: parent.hosts,
            sector_bytes: parent.sector_bytes,
            read_only: false,
            pinned: false,
            limits,
        };
        self.gather(false)?;
        let (mut luns, ids) = self.identify_luns(&[spec])?;
        let mut copy = self.revise(&source);
        let own = Lun { stripe_bytes: source.lun().stripe_bytes, ..luns.remove(0) };
        copy.description = Description {
            lun: own,
            pinned: false,
            limits,
            allowed_volumes,
            protection,
            modes: Default::default(),
            snapshot: None,
            ..copy.description
        };
        self.serve_copy(
            &source,
            copy,
            None,
            vec![ids],
            format!("cloned LUN {name:?} from snapshot {snapshot:?} of LUN {lun:?}"),
        )
    }

    /// The LUN keeps its identity, its size and all of its snapshots. Requests in flight to it fail.
    pub fn restore_snapshot(&mut self, lun: &str, name: &str) -> Result<(), Error> {
        let (source, old) = (self.snapshot(lun, name)?, self.catalog.lun(lun)?.clone());
        self.crew.require(old.volumes())?;
        let mut copy = self.revise(&source);
        copy.description.allowed_volumes.clone_from(&old.description.allowed_volumes);
        self.grow(&mut copy, old.lun().size_bytes);
        copy.description = self.revise(&old).description;
        copy.description.lun.key = self.catalog.take_key();
        self.serve_copy(
            &source,
            copy,
            Some(&old),
            vec![Edit::RemoveLun(old.lun().key)],
            format!("restored LUN {lun:?} to snapshot {name:?}"),
        )
    }

    /// Serves a copy of a snapshot, in place of the LUN that `edits` remove, if any.
    fn serve_copy(
        &mut self,
        snapshot: &Layout,
        copy: Layout,
        replaced: Option<&Layout>,
        edits: Vec<Edit>,
        message: String,
    ) -> Result<(), Error> {
        self.fork(snapshot, copy.clone(), Lineage::Clone, edits)?;
        let (key, gone) = (copy.lun().key, Vec::from_iter(replaced.map(|old| old.lun().key)));
        gone.iter().for_each(|&key| self.forget(key));
        self.events.record(EventKind::Snapshot, message);
        self.warn_of_placement(&copy.volumes());
        let confirmed = self.confirm(&[key], &copy.volumes());
        for part in copy.parts.iter().filter(|part| part.source.is_some()) {
            self.add_move(key, part, "the snapshot was taken during a move", Duration::ZERO);
        }
        confirmed.and(self.publish(&[&gone[..], &[key]].concat())).and(self.start_copiers())?;
        self.assign(&gone, &replaced.map(Layout::volumes).unwrap_or_default())
    }

    /// Proposes the copy to every volume, and commits it along with `edits`.
    fn fork(
        &mut self,
        source: &Layout,
        copy: Layout,
        lineage: Lineage,
        mut edits: Vec<Edit>,
    ) -> Result<(), Error> {
        let (from, key, volumes) = (source.lun().key, copy.lun().key, copy.volumes());
        self.crew.require(volumes.iter().copied())?;
        let forked = self.hold(from, &volumes, lineage).and_then(|()| {
            let proposal = |id| Box::new(Assignment::proposal(key, copy.holdings(id)));
            self.crew.on_all(&volumes, |id| Errand::Fork(self.catalog.summary(), from, lineage, proposal(id)))
        });
        // Only now may any go on: its cross-stripe writes would reach a volume whose moment is still to come.
        let is_of_one_moment = |(id, was_held): (VolumeId, Result<bool, Error>)| match was_held? {
            false if lineage == Lineage::Snapshot => {
                Err(self.crew.volume_error(id, "went on before the others were ready; try again".into()))
            }
            _ => Ok(()),
        };
        let stored =
            self.crew.on_each(&volumes, |_| Errand::Resume).into_iter().try_for_each(is_of_one_moment);
        edits.push(Edit::Lun(copy));
        forked
            .and(stored)
            .and_then(|()| self.catalog.commit(edits))
            .inspect_err(|_| self.withdraw(&[key], &volumes))
    }

    /// Every volume holds the LUN before any lets it go on, so the copy is of one moment.
    fn hold(&self, lun: LunKey, volumes: &BTreeSet<VolumeId>, lineage: Lineage) -> Result<(), Error> {
        if lineage == Lineage::Clone {
            return Ok(());
        }
        self.crew.on_all(volumes, |_| Errand::PrepareFork(lun))?;
        self.crew.on_all(volumes, |_| Errand::Hold(lun))
    }
}

impl<D: Driver> Crew<D> {
    /// Walks the trees where they differ, so it takes time in proportion to what has changed.
    pub fn snapshot_status(&self, layout: &Layout) -> Result<SnapshotStatus, Error> {
        let mut blocks = 0;
        for part in &layout.parts {
            for id in [Some(part.volume), part.source].into_iter().flatten() {
                let (share, range) = (Share { lun: layout.lun().key, lane: part.lane }, part.range.clone());
                blocks += self.consult::<u64>(id, Errand::CountUnshared(share, range))?;
            }
        }
        let Snapshot { name, time_unix_ms } =
            layout.description.snapshot.clone().expect("the layout is a snapshot's");
        let volumes = layout.volumes().into_iter().map(|id| self.volume_name(id)).collect();
        Ok(SnapshotStatus {
            name,
            time_unix_ms,
            size_bytes: layout.lun().size_bytes,
            own_bytes: blocks * BLOCK_BYTES,
            volumes,
        })
    }
}
