//! The location database: LUNs and their parts, stripe sets, aggregates, and their owners.
//!
//! The leader reads it once and keeps it in memory. Each change is one transaction that writes only the records
//! concerned, and counts once it is durable.

mod aggregate;
mod assemble;
mod commit;
pub mod history;
mod local;
pub mod memory;
mod notes;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spillway_config::LUN_ID_MAX;
use uuid::Uuid;

pub use self::aggregate::{AggregateRecord, OpenRecord};
pub use self::assemble::{Assembled, assemble};
pub use self::commit::Edit;
use self::history::FIRST_TIMELINE;
pub use self::history::{CheckedRecords, Stamp, Summary};
pub use self::local::LocalRecords;
pub use self::memory::MemoryRecords;
pub use self::notes::Notes;

use crate::job::VolumeId;
use crate::layout::{Layout, Release};
use crate::modes::HostSet;
use crate::stripe::Rules;
use crate::{Error, LunKey, NodeId};

const FORMAT_VERSION: u32 = 2;
/// A rebuilt catalog takes all IDs up to the highest for used. A higher one than this would leave it too few.
const TRACKED_ID_MAX: u32 = LUN_ID_MAX / 2;
pub const HEAD_KEY: &str = "head";

/// A key, and its new value or `None` to remove it.
pub type Change = (String, Option<Vec<u8>>);

/// Where the catalog is stored.
pub trait Records: Send + Sync {
    /// The records whose keys start with `prefix`, in order.
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error>;
    /// Makes all of the changes durable, or none. Returns false, and makes none, unless each of the
    /// `expected` keys has its value. After an error they may have been made or not.
    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error>;

    /// Whether other nodes write to it too.
    fn is_shared(&self) -> bool {
        false
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head {
    version: u32,
    /// Labels name the catalog that they belong to.
    pub uuid: Uuid,
    /// The number of the latest transaction.
    pub revision: u64,
    pub next_lun: LunKey,
    pub moves_completed: u64,
    pub rebalancing_paused: bool,
    /// The highest number that has been set aside for a volume.
    pub last_volume: VolumeId,
    /// That of the latest transaction: see [`history`].
    #[serde(default)]
    timeline: u64,
    /// The highest ID that a LUN has been given by default.
    #[serde(default)]
    pub last_id: u32,
    /// The highest that a LUN has had in any way, of those up to [`TRACKED_ID_MAX`].
    #[serde(default)]
    highest_id: u32,
    /// The NVMe hosts that have turned the write cache off.
    #[serde(default)]
    pub write_through_hosts: HostSet,
    /// The revision at which it was rebuilt from the devices, or 0.
    #[serde(default)]
    pub rebuilt: u64,
    /// Why nothing from it may be acted on. Only a rebuild ends that.
    #[serde(default)]
    pub suspended: Option<String>,
    /// It was rebuilt from some nodes' devices and has not been used since, so others can still be added.
    #[serde(default)]
    pub is_importing: bool,
}

impl Head {
    pub fn load(records: &dyn Records) -> Result<Option<Self>, Error> {
        read_head(records)?.map(|bytes| decode(HEAD_KEY, &bytes)).transpose()
    }

    fn note_id(&mut self, layout: &Layout) {
        let id = layout.lun().id.0;
        if id <= TRACKED_ID_MAX {
            self.highest_id = self.highest_id.max(id);
        }
    }
}

/// The scopes of the fences of the devices that an owner writes, or why one has no fence.
pub type Fencing = Result<BTreeSet<String>, String>;

/// Which node of a cluster is to have an aggregate open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ownership {
    pub node: String,
    /// As of the last node that had it open, if any has.
    pub fencing: Option<Fencing>,
    /// Another node has handed it over, and this one has yet to open it.
    pub is_arriving: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub id: NodeId,
    pub address: String,
    /// It is given no aggregate.
    pub drained: bool,
}

/// A stripe set at its latest epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeSetRecord {
    pub rules: Rules,
    pub volumes: Vec<VolumeId>,
}

pub struct Catalog {
    records: Arc<dyn Records>,
    pub head: Head,
    /// As it is stored, which each commit to a shared store expects to find.
    stored_head: Option<Vec<u8>>,
    /// A commit to a shared store has failed, so what is in memory may be out of date.
    pub is_in_doubt: Arc<AtomicBool>,
    /// A commit to the node's own store has failed and could not be read back, and none has succeeded since.
    pub is_unsure: bool,
    /// The last revision that it had in format version 1, if it was ever of that version.
    pub last_unstamped: Option<u64>,
    /// The timeline of every commit from here on.
    timeline: u64,
    /// The last revisions of the earlier timelines that have been asked for.
    ends: BTreeMap<u64, Option<u64>>,
    pub owners: BTreeMap<String, Ownership>,
    pub nodes: BTreeMap<String, NodeRecord>,
    pub aggregates: BTreeMap<String, AggregateRecord>,
    pub stripe_sets: BTreeMap<String, StripeSetRecord>,
    pub luns: BTreeMap<LunKey, Arc<Layout>>,
    pub snapshots: BTreeMap<LunKey, Arc<Layout>>,
    pub configured: BTreeMap<String, spillway_config::Lun>,
    /// The proof that volumes need before they free anything.
    pub releases: BTreeMap<LunKey, Vec<Release>>,
    /// For each ID that a deleted LUN had, the revision of the latest such deletion.
    pub retired_ids: BTreeMap<u32, u64>,
}

pub fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|error| {
        Error::Catalog(format!("has a damaged record {key:?}: {error}; rebuild it with `spillway recover`"))
    })
}

pub fn encode(key: String, value: &impl Serialize) -> Change {
    (key, Some(serde_json::to_vec(value).expect("a record is plain data")))
}

fn read_all<T: DeserializeOwned>(records: &dyn Records, prefix: &str) -> Result<BTreeMap<String, T>, Error> {
    records
        .read(prefix)?
        .iter()
        .map(|(key, bytes)| Ok((key[prefix.len()..].to_owned(), decode(key, bytes)?)))
        .collect()
}

/// For records whose keys end in a number.
fn read_numbered<K: FromStr + Ord, T: DeserializeOwned>(
    records: &dyn Records,
    prefix: &str,
) -> Result<BTreeMap<K, T>, Error> {
    let all = read_all(records, prefix)?.into_iter();
    Ok(all.filter_map(|(key, value)| Some((key.parse().ok()?, value))).collect())
}

fn read_one(records: &dyn Records, wanted: &str) -> Result<Option<Vec<u8>>, Error> {
    Ok(records.read(wanted)?.into_iter().find(|(key, _)| key == wanted).map(|(_, value)| value))
}

/// The head as it is stored. A later release's is refused.
pub fn read_head(records: &dyn Records) -> Result<Option<Vec<u8>>, Error> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Some(bytes) = read_one(records, HEAD_KEY)? else { return Ok(None) };
    let Versioned { version } = decode(HEAD_KEY, &bytes)?;
    if version > FORMAT_VERSION {
        return Err(Error::Catalog(format!(
            "has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade Spillway"
        )));
    }
    Ok(Some(bytes))
}

impl Catalog {
    /// `uuid` is random, unless nothing is to be committed. It names the next timeline, and also a catalog
    /// that has never been written.
    pub fn load(records: Arc<dyn Records>, uuid: Uuid) -> Result<Self, Error> {
        let mut head = Head {
            version: FORMAT_VERSION,
            uuid,
            revision: 0,
            next_lun: LunKey(1),
            moves_completed: 0,
            rebalancing_paused: false,
            last_volume: VolumeId(0),
            timeline: FIRST_TIMELINE,
            last_id: 0,
            highest_id: 0,
            write_through_hosts: HostSet::default(),
            rebuilt: 0,
            suspended: None,
            is_importing: false,
        };
        let stored_head = read_head(&*records)?;
        if let Some(bytes) = &stored_head {
            head = decode(HEAD_KEY, bytes)?;
        }
        let layouts = read_all::<Layout>(&*records, "lun/")?
            .into_values()
            .map(|layout| (layout.lun().key, Arc::new(layout)));
        let (luns, snapshots): (BTreeMap<_, _>, BTreeMap<_, _>) =
            layouts.partition(|(_, layout)| layout.description.snapshot.is_none());
        if head.version == 1 {
            // That version gave out the lowest free ID, and so never one above the count of LUNs ever made.
            let made = head.next_lun.0.saturating_sub(snapshots.len() as u64 + 1);
            head.last_id = made.min(LUN_ID_MAX.into()) as u32;
            luns.values().for_each(|layout| head.note_id(layout));
        }
        let releases = read_numbered(&*records, "release/")?.into_iter().map(|(key, all)| (LunKey(key), all));
        let last_unstamped = match head.version {
            1 => Some(head.revision),
            _ => history::last_revision(&*records, FIRST_TIMELINE)?,
        };
        let (high, low) = uuid.as_u64_pair();
        Ok(Self {
            head,
            stored_head,
            is_in_doubt: Arc::default(),
            is_unsure: false,
            last_unstamped,
            timeline: high ^ low,
            ends: BTreeMap::new(),
            releases: releases.collect(),
            retired_ids: read_numbered(&*records, "retired-id/")?,
            owners: read_all(&*records, "owner/")?,
            nodes: read_all(&*records, "node/")?,
            aggregates: AggregateRecord::load_all(&*records)?,
            stripe_sets: read_all(&*records, "stripe-set/")?,
            luns,
            snapshots,
            configured: read_all(&*records, "configured/")?,
            records,
        })
    }

    /// The revision that the next commit will have.
    pub fn next_revision(&self) -> u64 {
        self.head.revision + 1
    }

    /// Whether a commit must precede its use, because it is new or of an earlier format.
    pub fn is_unstamped(&self) -> bool {
        self.head.timeline == FIRST_TIMELINE
    }

    pub fn summary(&self) -> Summary {
        let Head { next_lun, last_id, highest_id, ref write_through_hosts, .. } = self.head;
        let last_id = last_id.max(highest_id);
        let (stamp, write_through_hosts) = (self.head.stamp(), write_through_hosts.clone());
        Summary { stamp, next_lun, last_volume: self.last_volume(), last_id, write_through_hosts }
    }

    /// Whether it includes the commit that `stamp` names.
    pub fn knows(&mut self, stamp: Stamp) -> Result<bool, Error> {
        self.head.knows_by(stamp, |timeline| {
            Ok(match self.ends.entry(timeline) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(place) => *place.insert(history::last_revision(&*self.records, timeline)?),
            })
        })
    }

    /// Whether the store still holds what this has loaded and committed.
    pub fn is_current(&self) -> Result<bool, Error> {
        Ok(read_one(&*self.records, HEAD_KEY)? == self.stored_head)
    }

    pub fn records(&self) -> &dyn Records {
        &*self.records
    }

    pub fn lun(&self, name: &str) -> Result<&Arc<Layout>, Error> {
        let names = self.luns.values().map(|layout| layout.lun().name.as_str());
        self.luns
            .values()
            .find(|layout| layout.lun().name == name)
            .ok_or_else(|| Error::not_found("LUN", name, names))
    }

    /// Of a LUN or a snapshot.
    pub fn layout(&self, key: LunKey) -> Option<&Layout> {
        self.luns.get(&key).or(self.snapshots.get(&key)).map(Arc::as_ref)
    }

    pub fn is_shared(&self) -> bool {
        self.records.is_shared()
    }

    pub fn reload_aggregate(&mut self, name: &str) -> Result<(), Error> {
        self.aggregates
            .extend(AggregateRecord::load(&*self.records, name)?.map(|record| (name.to_owned(), record)));
        Ok(())
    }

    fn volumes(&self) -> impl Iterator<Item = (&String, &VolumeId)> {
        self.aggregates.values().flat_map(|record| &record.volumes)
    }

    /// No volume has had a higher number.
    pub fn last_volume(&self) -> VolumeId {
        self.volumes().map(|(_, &id)| id).fold(self.head.last_volume, VolumeId::max)
    }

    /// With its name.
    pub fn aggregate_of(&self, id: VolumeId) -> Option<(&String, &AggregateRecord)> {
        self.aggregates.iter().find(|(_, record)| record.volumes.values().any(|&own| own == id))
    }

    pub fn volume_name(&self, id: VolumeId) -> &str {
        self.volumes().find(|&(_, &own)| own == id).map_or("", |(name, _)| name)
    }

    /// Of LUNs and snapshots.
    pub fn layouts(&self) -> impl Iterator<Item = &Arc<Layout>> {
        self.luns.values().chain(self.snapshots.values())
    }

    /// A key that nothing has had, even if its use is never committed.
    pub fn take_key(&mut self) -> LunKey {
        let next = LunKey(self.head.next_lun.0 + 1);
        std::mem::replace(&mut self.head.next_lun, next)
    }

    pub fn stripe_set(&self, name: &str) -> Result<&StripeSetRecord, Error> {
        self.stripe_sets
            .get(name)
            .ok_or_else(|| Error::not_found("stripe set", name, self.stripe_sets.keys().map(String::as_str)))
    }
}
