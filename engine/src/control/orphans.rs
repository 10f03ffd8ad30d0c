//! Orphans: data that volumes hold and the catalog does not know. It is kept until it is adopted or deleted.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::format_size;

use super::{Control, Driver, EventKind};
use crate::aggregate::new_uuid;
use crate::catalog::{Assembled, Edit, assemble};
use crate::job::VolumeId;
use crate::layout::{Description, Holding, Layout, Release};
use crate::status::OrphanStatus;
use crate::steward::{Errand, Inventory};
use crate::{BLOCK_BYTES, Error, LunId, LunKey};

/// One volume's holding of an orphan.
pub struct Orphan {
    holding: Holding,
    blocks: u64,
}

/// How to adopt an orphan. By default it gets back all that it had.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Adoption {
    /// Another name. A snapshot that is given one becomes a LUN.
    pub name: Option<String>,
    /// Another ID.
    pub id: Option<u32>,
}

impl<D: Driver> Control<D> {
    /// Takes a volume's orphans as it has just been reconciled. Those that were set aside are asked for.
    pub(super) fn note_orphans(&mut self, id: VolumeId, mut holdings: Vec<Holding>, has_set_aside: bool) {
        if has_set_aside && let Ok(inventory) = self.crew.consult::<Inventory>(id, Errand::Inventory) {
            let is_new = |copy: &Holding| copy.set_aside_from.is_some() && !holdings.contains(copy);
            let copies = inventory.holdings.into_iter().filter(is_new);
            let copies =
                Vec::from_iter(copies.filter(|copy| self.catalog.layout(copy.share().lun).is_none()));
            holdings.extend(copies);
        }
        holdings.retain(|holding| !holding.claims.is_empty());
        let known = BTreeSet::from_iter(self.orphan_holdings().map(|(_, orphan)| orphan.holding.share().lun));
        let measure = |holding: Holding| {
            let claims =
                holding.claims.iter().map(|claim| Errand::Measure(holding.share(), claim.range.clone()));
            Orphan { blocks: claims.map(|errand| self.crew.consult(id, errand).unwrap_or(0)).sum(), holding }
        };
        let orphans = holdings.into_iter().map(measure).collect();
        self.orphans.insert(id, orphans);
        for (key, what) in self.orphan_descriptions().into_iter().filter(|(key, _)| !known.contains(key)) {
            let message = format!(
                "volume {:?} holds data of {what} that the catalog does not know; it is kept as orphan {} until \
                 `spillway orphan adopt` or `spillway orphan delete`",
                self.crew.volume_name(id),
                key.0
            );
            self.events.record(EventKind::Lun, message);
        }
    }

    fn orphan_holdings(&self) -> impl Iterator<Item = (VolumeId, &Orphan)> {
        self.orphans.iter().flat_map(|(&id, all)| all.iter().map(move |orphan| (id, orphan)))
    }

    fn holdings_of_orphan(&self, key: LunKey) -> Vec<(VolumeId, Holding)> {
        let own = self.orphan_holdings().filter(|(_, orphan)| orphan.holding.share().lun == key);
        own.map(|(id, orphan)| (id, orphan.holding.clone())).collect()
    }

    pub(super) fn is_orphan(&self, key: LunKey) -> bool {
        self.orphan_holdings().any(|(_, orphan)| orphan.holding.share().lun == key)
    }

    /// The latest that any holding of each has.
    pub(super) fn orphan_descriptions(&self) -> BTreeMap<LunKey, Description> {
        let mut all = Vec::from_iter(self.orphan_holdings().map(|(_, orphan)| &orphan.holding.description));
        all.sort_by_key(|description| description.epoch);
        all.into_iter().map(|description| (description.lun.key, description.clone())).collect()
    }

    pub fn orphans(&self) -> Vec<OrphanStatus> {
        let status = |(key, Description { lun, snapshot, .. }): (LunKey, Description)| {
            let status = OrphanStatus {
                number: key.0,
                lun: lun.name,
                id: lun.id.0,
                uuid: lun.uuid,
                snapshot: snapshot.map(|snapshot| snapshot.name),
                is_outdated_copy: false,
                size_bytes: lun.size_bytes,
                used_bytes: 0,
                volumes: Vec::new(),
            };
            (key, status)
        };
        let mut all: BTreeMap<_, _> = self.orphan_descriptions().into_iter().map(status).collect();
        for (id, Orphan { holding, blocks }) in self.orphan_holdings() {
            all.entry(holding.share().lun).and_modify(|status| {
                status.is_outdated_copy |= holding.is_outdated();
                status.used_bytes += blocks * BLOCK_BYTES;
                status.volumes.push(self.crew.volume_name(id));
                status.volumes.dedup();
            });
        }
        all.into_values().collect()
    }

    fn orphan(&self, number: u64) -> Result<Description, Error> {
        self.orphan_descriptions().remove(&LunKey(number)).ok_or_else(|| {
            Error::NotFound(format!(
                "there is no orphan {number}; `spillway orphan list` shows those there are"
            ))
        })
    }

    fn forget_orphan(&mut self, key: LunKey) {
        self.orphans.values_mut().for_each(|all| all.retain(|orphan| orphan.holding.share().lun != key));
    }

    /// The space comes back in the background.
    pub fn delete_orphan(&mut self, number: u64) -> Result<(), Error> {
        let (what, key) = (self.orphan(number)?, LunKey(number));
        let (holdings, revision) = (self.holdings_of_orphan(key), self.catalog.next_revision());
        let release =
            |(id, holding): &(_, Holding)| Release::whole(holding.description.lun.uuid, *id, revision);
        self.catalog.commit(vec![Edit::Release(key, holdings.iter().map(release).collect())])?;
        self.forget_orphan(key);
        self.events.record(EventKind::Lun, format!("deleted orphan {number}, which was {what}"));
        self.assign(&[key], &holdings.iter().map(|&(id, _)| id).collect())
    }

    /// Puts an orphan into the catalog, and with a LUN its snapshots. Returns the LUN's name.
    pub fn adopt_orphan(&mut self, number: u64, adoption: &Adoption) -> Result<String, Error> {
        let was = self.orphan(number)?;
        let mut layouts = vec![self.assemble_orphan(&was)?];
        let mut edits = self.choose_identity(&mut layouts[0].description, adoption)?;
        let own = layouts[0].description.clone();
        if own.snapshot.is_none() {
            let is_own = |other: &Description| other.snapshot.is_some() && other.lun.uuid == own.lun.uuid;
            for snapshot in self.orphan_descriptions().into_values().filter(is_own) {
                layouts.push(self.assemble_orphan(&snapshot)?);
            }
        }
        let volumes: BTreeSet<VolumeId> = layouts.iter().flat_map(Layout::volumes).collect();
        edits.extend(layouts.iter().cloned().map(Edit::Lun));
        self.propose_and_commit(&layouts, &volumes, |proposal| proposal.is_blank = false, edits)?;
        self.events.record(EventKind::Lun, format!("adopted orphan {number} as {own}"));
        for layout in &layouts {
            let holders = self.holdings_of_orphan(layout.lun().key).into_iter().map(|(id, _)| id);
            holders.for_each(|id| self.crew.distrust(id));
            self.forget_orphan(layout.lun().key);
        }
        for part in layouts[0].parts.iter().filter(|part| part.source.is_some() && own.snapshot.is_none()) {
            self.add_move(own.lun.key, part, "the orphan was adopted during a move", Default::default());
        }
        self.reconcile(false)?;
        self.publish(&[own.lun.key])?;
        Ok(own.lun.name)
    }

    fn assemble_orphan(&self, what: &Description) -> Result<Layout, Error> {
        let (holdings, revision) = (self.holdings_of_orphan(what.lun.key), self.catalog.next_revision());
        let Assembled { layout, lost } = assemble(&holdings, revision).expect("an orphan has a claim");
        // The rest may be on a volume that is offline, and so may a later state of any part.
        if holdings.iter().all(|(_, holding)| !holding.is_outdated()) {
            let names = self.aggregate_names();
            let in_use = self.catalog.aggregates.iter().filter(|(name, _)| names.contains(*name));
            let volumes = in_use.flat_map(|(_, record)| record.volumes.values().copied());
            let is_whole = lost.is_empty() && layout.parts.iter().all(|part| part.source.is_none());
            self.crew.require(volumes.filter(|_| !is_whole)).map_err(|error| {
                let size = format_size(what.lun.size_bytes);
                error.with_remark(&format!("it may hold the rest of the {size} of {what}"))
            })?;
        }
        Ok(self.revise(&layout))
    }

    /// Keeps the orphan's name, ID and UUID as far as they are free. Returns what to commit with it.
    fn choose_identity(&mut self, own: &mut Description, adoption: &Adoption) -> Result<Vec<Edit>, Error> {
        let namesake = self.catalog.luns.values().find(|layout| layout.lun().uuid == own.lun.uuid).cloned();
        if let Some(snapshot) = own.snapshot.as_ref().filter(|_| adoption.name.is_none()) {
            let lun = namesake.map(|layout| layout.lun().name.clone());
            let is_free = |lun: &String| self.snapshot(lun, &snapshot.name).is_err() && adoption.id.is_none();
            own.lun.name = lun.filter(is_free).ok_or_else(|| {
                Error::Conflict(format!(
                    "{own} has no LUN to go back to, or that has such a snapshot; adopt the LUN first, or make \
                     this a LUN of its own with --as NAME"
                ))
            })?;
            return Ok(Vec::new());
        }
        let name = adoption.name.clone().unwrap_or_else(|| own.lun.name.clone());
        self.check_new_name(&name)
            .map_err(|error| error.with_remark("give the orphan one with --as NAME"))?;
        let is_itself = own.snapshot.take().is_none() && namesake.is_none() && {
            self.holdings_of_orphan(own.lun.key).iter().all(|(_, holding)| !holding.is_outdated())
        };
        let is_free = self.catalog.luns.values().all(|layout| layout.lun().id != own.lun.id);
        let wanted = adoption.id.or((is_itself && is_free).then_some(own.lun.id.0));
        let (ids, edit) = self.choose_ids(&[(&name, wanted)])?;
        (own.lun.name, own.lun.id) = (name, LunId(ids[0]));
        if !is_itself {
            own.lun.uuid = new_uuid(&mut self.random);
        }
        Ok(vec![edit])
    }
}
