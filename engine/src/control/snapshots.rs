//! Snapshots, clones and restores. Each is a copy of a layout under a new key, whose inodes share their
//! blocks with the original's.
//!
//! The copies are made durable before the catalog hears of them, so a crash leaves only garbage. A part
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
        self.fork(&source, copy, Lineage::Snapshot, Vec::new())?;
        self.events.record(EventKind::Snapshot, format!("took snapshot {name:?} of LUN {lun:?}"));
        Ok(())
    }

    /// The oldest first.
    pub fn snapshots(&self, lun: &str) -> Result<Vec<Arc<Layout>>, Error> {
        let uuid = self.catalog.lun(lun)?.lun().uuid;
        Ok(self.catalog.snapshots.values().filter(|layout| layout.lun().uuid == uuid).cloned().collect())
    }

    fn snapshot(&self, lun: &str, name: &str) -> Result<Arc<Layout>, Error> {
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
        let (source, parent) = (self.snapshot(lun, snapshot)?, self.catalog.lun(lun)?.lun());
        let limits = self.catalog.lun(lun)?.description.limits;
        let spec = config::Lun {
            name: name.to_owned(),
            id,
            size_bytes: source.lun().size_bytes,
            placement: Placement::Automatic,
            hosts: parent.hosts.clone(),
            sector_bytes: parent.sector_bytes,
            read_only: false,
            pinned: false,
            limits,
        };
        let designed = self.design_luns(&[spec])?.remove(0).description.lun;
        let mut copy = self.revise(&source);
        let own = Lun { stripe_bytes: source.lun().stripe_bytes, ..designed };
        copy.description =
            Description { lun: own, pinned: false, limits, snapshot: None, ..copy.description };
        self.serve_copy(
            &source,
            copy,
            Vec::new(),
            format!("cloned LUN {name:?} from snapshot {snapshot:?} of LUN {lun:?}"),
        )
    }

    /// The LUN keeps its identity, its size and all of its snapshots. Requests in flight to it fail.
    pub fn restore_snapshot(&mut self, lun: &str, name: &str) -> Result<(), Error> {
        let (source, old) = (self.snapshot(lun, name)?, self.catalog.lun(lun)?.clone());
        self.crew.require(old.volumes())?;
        let mut copy = self.revise(&source);
        copy.grow(old.lun().size_bytes);
        copy.description = self.revise(&old).description;
        copy.description.lun.key = self.catalog.take_key();
        self.serve_copy(
            &source,
            copy,
            vec![old.lun().key],
            format!("restored LUN {lun:?} to snapshot {name:?}"),
        )?;
        self.assign(&[old.lun().key], &old.volumes())
    }

    /// Serves a copy of a snapshot, in place of the `replaced` LUNs.
    fn serve_copy(
        &mut self,
        snapshot: &Layout,
        copy: Layout,
        mut replaced: Vec<LunKey>,
        message: String,
    ) -> Result<(), Error> {
        self.fork(
            snapshot,
            copy.clone(),
            Lineage::Clone,
            replaced.iter().copied().map(Edit::RemoveLun).collect(),
        )?;
        replaced.iter().for_each(|&key| self.forget(key));
        self.events.record(EventKind::Snapshot, message);
        replaced.push(copy.lun().key);
        for part in copy.parts.iter().filter(|part| part.source.is_some()) {
            self.add_move(copy.lun().key, part, "the snapshot was taken during a move", Duration::ZERO);
        }
        self.publish(&replaced).and(self.start_copiers())
    }

    /// Makes the copy on every volume, and commits it along with `edits`.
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
            let assignment = |id| Assignment { lun: key, holdings: copy.holdings(id), room_blocks: 0 };
            self.crew.on_all(&volumes, |id| Errand::Fork(from, lineage, assignment(id)))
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
        if let Err(error) = forked.and(stored) {
            return self.assign(&[key], &volumes).and(Err(error));
        }
        // A commit that fails may have been stored all the same, so the copy stays for the next start to judge.
        edits.push(Edit::Lun(copy));
        self.catalog.commit(edits)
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
