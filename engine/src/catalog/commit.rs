//! Changing the catalog: edits become one transaction, and reach memory once that is durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::end_of_timeline;
use super::notes::notes_prefix;
use super::{
    AggregateRecord, Catalog, Change, FORMAT_VERSION, HEAD_KEY, Head, NodeRecord, Ownership, StripeSetRecord,
    aggregate, encode, read_one,
};
use crate::job::VolumeId;
use crate::layout::{Layout, Release};
use crate::modes::HostSet;
use crate::{Error, LunKey};

pub enum Edit {
    Aggregate(String, AggregateRecord),
    Owner(String, Ownership),
    Node(String, NodeRecord),
    LastVolume(VolumeId),
    StripeSet(StripeSetRecord),
    /// A LUN or a snapshot.
    Lun(Layout),
    /// Deletes one, and releases all of its data.
    RemoveLun(LunKey),
    /// Adds to what volumes may free of a LUN.
    Release(LunKey, Vec<Release>),
    /// Replaces that, once some volumes have durably given their ranges up.
    KeepReleases(LunKey, Vec<Release>),
    LastId(u32),
    WriteThroughHosts(HostSet),
    Suspend(String),
    /// Makes the revision higher than this one.
    SkipPast(u64),
    /// What the configuration file last said of a LUN.
    Configured(spillway_config::Lun),
    MoveCompleted,
    RebalancingPaused(bool),
}

impl Catalog {
    pub fn commit(&mut self, edits: Vec<Edit>) -> Result<(), Error> {
        // A suspended catalog still needs its leader to know the nodes.
        if let Some(cause) = &self.head.suspended
            && edits.iter().any(|edit| !matches!(edit, Edit::Node(..)))
        {
            return Err(Error::Unavailable(cause.clone()));
        }
        let (revision, timeline) = (self.next_revision(), self.timeline);
        let mut head = Head { version: FORMAT_VERSION, revision, timeline, ..self.head.clone() };
        let (mut changes, mut releases) = (Vec::new(), BTreeMap::new());
        if self.head.timeline != timeline && self.stored_head.is_some() {
            changes.push(end_of_timeline(self.head.stamp()));
        }
        for edit in &edits {
            self.encode_edit(edit, &mut head, &mut changes, &mut releases)?;
        }
        changes.extend(releases.iter().map(|(key, all): (&LunKey, &Vec<Release>)| {
            let (key, value) = encode(format!("release/{}", key.0), all);
            (key, value.filter(|_| !all.is_empty()))
        }));
        let stored = encode(HEAD_KEY.to_owned(), &head);
        changes.push(stored.clone());
        // etcd refuses a transaction that writes a key twice.
        self.store(&Vec::from_iter(BTreeMap::from_iter(changes)), &stored.1)?;
        (self.head, self.stored_head) = (head, stored.1);
        self.releases.extend(releases);
        self.releases.retain(|_, all| !all.is_empty());
        edits.into_iter().for_each(|edit| self.apply(edit));
        Ok(())
    }

    fn encode_edit(
        &self,
        edit: &Edit,
        head: &mut Head,
        changes: &mut Vec<Change>,
        releases: &mut BTreeMap<LunKey, Vec<Release>>,
    ) -> Result<(), Error> {
        match edit {
            Edit::Aggregate(name, record) => changes.push(encode(aggregate::key(name), record)),
            Edit::Owner(name, ownership) => changes.push(encode(format!("owner/{name}"), ownership)),
            Edit::Node(name, record) => changes.push(encode(format!("node/{name}"), record)),
            Edit::StripeSet(record) => {
                changes.push(encode(format!("stripe-set/{}", record.rules.set), record))
            }
            Edit::Configured(lun) => changes.push(encode(format!("configured/{}", lun.name), lun)),
            Edit::Lun(layout) => {
                head.note_id(layout);
                changes.push(encode(format!("lun/{}", layout.lun().key.0), layout));
            }
            Edit::RemoveLun(key) => {
                changes.push((format!("lun/{}", key.0), None));
                if let Some(layout) = self.luns.get(key) {
                    changes.push(encode(format!("retired-id/{}", layout.lun().id.0), &head.revision));
                    let notes = self.records.read(&notes_prefix(*key))?;
                    changes.extend(notes.into_iter().map(|(key, _)| (key, None)));
                }
                let released = self.layout(*key).into_iter().flat_map(|layout| {
                    layout
                        .volumes()
                        .into_iter()
                        .map(|id| Release::whole(layout.lun().uuid, id, head.revision))
                });
                releases.entry(*key).or_insert_with(|| self.releases_of(*key).to_vec()).extend(released);
            }
            Edit::Release(key, more) => {
                releases.entry(*key).or_insert_with(|| self.releases_of(*key).to_vec()).extend(more.clone());
            }
            Edit::KeepReleases(key, kept) => drop(releases.insert(*key, kept.clone())),
            Edit::LastVolume(id) => head.last_volume = *id,
            Edit::LastId(id) => head.last_id = head.last_id.max(*id),
            Edit::WriteThroughHosts(hosts) => head.write_through_hosts = hosts.clone(),
            Edit::Suspend(cause) => head.suspended = Some(cause.clone()),
            Edit::SkipPast(revision) => head.revision = head.revision.max(revision + 1),
            Edit::MoveCompleted => head.moves_completed += 1,
            Edit::RebalancingPaused(paused) => head.rebalancing_paused = *paused,
        }
        Ok(())
    }

    /// The head and the releases are in place already.
    fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::Aggregate(name, record) => drop(self.aggregates.insert(name, record)),
            Edit::StripeSet(record) => drop(self.stripe_sets.insert(record.rules.set.clone(), record)),
            Edit::Configured(lun) => drop(self.configured.insert(lun.name.clone(), lun)),
            Edit::Lun(layout) if layout.description.snapshot.is_some() => {
                drop(self.snapshots.insert(layout.lun().key, Arc::new(layout)))
            }
            Edit::Lun(layout) => drop(self.luns.insert(layout.lun().key, Arc::new(layout))),
            Edit::RemoveLun(key) => {
                self.snapshots.remove(&key);
                self.retired_ids
                    .extend(self.luns.remove(&key).map(|gone| (gone.lun().id.0, self.head.revision)));
            }
            Edit::Owner(name, ownership) => drop(self.owners.insert(name, ownership)),
            Edit::Node(name, record) => drop(self.nodes.insert(name, record)),
            _ => {}
        }
    }

    pub fn releases_of(&self, lun: LunKey) -> &[Release] {
        self.releases.get(&lun).map_or(&[], Vec::as_slice)
    }

    fn store(&mut self, changes: &[Change], head: &Option<Vec<u8>>) -> Result<(), Error> {
        let expected = [(HEAD_KEY.to_owned(), self.stored_head.clone())];
        let stored =
            if self.is_in_doubt.load(Relaxed) { Ok(false) } else { self.records.commit(&expected, changes) };
        if self.is_shared() {
            self.is_in_doubt.fetch_or(!matches!(stored, Ok(true)), Relaxed);
            return stored?.then_some(()).ok_or(Error::Deposed);
        }
        let (outcome, is_unsure) = match stored {
            Ok(true) => (Ok(()), false),
            Ok(false) => (Err(Error::Catalog("is not as this node left it; restart the node".into())), true),
            Err(error) => match read_one(&*self.records, HEAD_KEY) {
                Ok(found) if found == *head => (Ok(()), false),
                Ok(found) => (Err(error), found != self.stored_head),
                Err(_) => (Err(error.in_doubt()), true),
            },
        };
        self.is_unsure = is_unsure;
        outcome
    }
}
