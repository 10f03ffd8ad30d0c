//! The location database: LUNs and their parts, stripe sets, aggregates, and their owners.
//!
//! The leader reads it once and keeps it in memory. Each change is one transaction that writes only the records
//! concerned, and counts once it is durable.

mod local;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use self::local::LocalRecords;
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::store::Legs;
use crate::stripe::Rules;
use crate::{Error, LunKey, NodeId};

const FORMAT_VERSION: u32 = 1;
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
    /// The highest number that a cluster has set aside for a volume.
    last_volume: VolumeId,
}

/// Written by the node that has the aggregate open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AggregateRecord {
    pub uuid: Uuid,
    pub volumes: BTreeMap<String, VolumeId>,
    /// The identities of a mirror's devices, when it last served.
    #[serde(default)]
    pub devices: Vec<Uuid>,
    /// The legs of a mirror that have missed writes of each volume.
    pub stale: BTreeMap<VolumeId, Legs>,
    /// For a path in the configuration, that of the device which has taken its place.
    pub replaced: BTreeMap<String, String>,
    /// When the last scrub ended, or else when the aggregate was first recorded.
    pub scrubbed_unix_ms: u64,
}

impl AggregateRecord {
    pub fn load(records: &dyn Records, name: &str) -> Result<Option<Self>, Error> {
        let key = format!("aggregate/{name}");
        read_one(records, &key)?.map(|bytes| decode(&key, &bytes)).transpose()
    }

    pub fn store(&self, records: &dyn Records, name: &str) -> Result<(), Error> {
        records.commit(&[], &[encode(format!("aggregate/{name}"), self)]).map(drop)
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

pub enum Edit {
    Aggregate(String, AggregateRecord),
    Owner(String, Ownership),
    Node(String, NodeRecord),
    LastVolume(VolumeId),
    StripeSet(StripeSetRecord),
    /// A LUN or a snapshot.
    Lun(Layout),
    RemoveLun(LunKey),
    /// What the configuration file last said of a LUN.
    Configured(spillway_config::Lun),
    MoveCompleted,
    RebalancingPaused(bool),
}

pub struct Catalog {
    records: Arc<dyn Records>,
    pub head: Head,
    /// As it is stored, which each commit to a shared store expects to find.
    stored_head: Option<Vec<u8>>,
    /// A commit to a shared store has failed, so what is in memory may be out of date.
    pub is_in_doubt: Arc<AtomicBool>,
    pub owners: BTreeMap<String, Ownership>,
    pub nodes: BTreeMap<String, NodeRecord>,
    pub aggregates: BTreeMap<String, AggregateRecord>,
    pub stripe_sets: BTreeMap<String, StripeSetRecord>,
    pub luns: BTreeMap<LunKey, Arc<Layout>>,
    pub snapshots: BTreeMap<LunKey, Arc<Layout>>,
    pub configured: BTreeMap<String, spillway_config::Lun>,
}

fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|error| {
        Error::Catalog(format!(
            "has a damaged record {key:?}: {error}; move the catalog away and run `spillway recover`"
        ))
    })
}

fn encode(key: String, value: &impl Serialize) -> Change {
    (key, Some(serde_json::to_vec(value).expect("a record is plain data")))
}

fn read_all<T: DeserializeOwned>(records: &dyn Records, prefix: &str) -> Result<BTreeMap<String, T>, Error> {
    records
        .read(prefix)?
        .iter()
        .map(|(key, bytes)| Ok((key[prefix.len()..].to_owned(), decode(key, bytes)?)))
        .collect()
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

fn notes_prefix(lun: LunKey) -> String {
    format!("note/{}/", lun.0)
}

impl Catalog {
    /// A catalog that has never been written takes `uuid` as its own.
    pub fn load(records: Arc<dyn Records>, uuid: Uuid) -> Result<Self, Error> {
        let mut head = Head {
            version: FORMAT_VERSION,
            uuid,
            revision: 0,
            next_lun: LunKey(1),
            moves_completed: 0,
            rebalancing_paused: false,
            last_volume: VolumeId(0),
        };
        let stored_head = read_head(&*records)?;
        if let Some(bytes) = &stored_head {
            head = decode(HEAD_KEY, bytes)?;
        }
        let layouts = read_all::<Layout>(&*records, "lun/")?
            .into_values()
            .map(|layout| (layout.lun().key, Arc::new(layout)));
        let (luns, snapshots) = layouts.partition(|(_, layout)| layout.description.snapshot.is_none());
        Ok(Self {
            head,
            stored_head,
            is_in_doubt: Arc::default(),
            owners: read_all(&*records, "owner/")?,
            nodes: read_all(&*records, "node/")?,
            aggregates: read_all(&*records, "aggregate/")?,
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

    pub fn commit(&mut self, edits: Vec<Edit>) -> Result<(), Error> {
        let mut head = Head { revision: self.next_revision(), ..self.head };
        let mut changes = Vec::new();
        for edit in &edits {
            match edit {
                Edit::Aggregate(name, record) => changes.push(encode(format!("aggregate/{name}"), record)),
                Edit::Owner(name, ownership) => changes.push(encode(format!("owner/{name}"), ownership)),
                Edit::Node(name, record) => changes.push(encode(format!("node/{name}"), record)),
                Edit::LastVolume(id) => head.last_volume = *id,
                Edit::StripeSet(record) => {
                    changes.push(encode(format!("stripe-set/{}", record.rules.set), record))
                }
                Edit::Configured(lun) => changes.push(encode(format!("configured/{}", lun.name), lun)),
                Edit::MoveCompleted => head.moves_completed += 1,
                Edit::RebalancingPaused(paused) => head.rebalancing_paused = *paused,
                Edit::Lun(layout) => {
                    changes.push(encode(format!("lun/{}", layout.lun().key.0), layout));
                }
                Edit::RemoveLun(key) => {
                    changes.push((format!("lun/{}", key.0), None));
                    changes.extend(
                        self.records.read(&notes_prefix(*key))?.into_iter().map(|(key, _)| (key, None)),
                    );
                }
            }
        }
        let stored = encode(HEAD_KEY.to_owned(), &head);
        changes.push(stored.clone());
        self.store(&changes)?;
        (self.head, self.stored_head) = (head, stored.1);
        for edit in edits {
            match edit {
                Edit::Aggregate(name, record) => drop(self.aggregates.insert(name, record)),
                Edit::StripeSet(record) => drop(self.stripe_sets.insert(record.rules.set.clone(), record)),
                Edit::Configured(lun) => drop(self.configured.insert(lun.name.clone(), lun)),
                Edit::Lun(layout) if layout.description.snapshot.is_some() => {
                    drop(self.snapshots.insert(layout.lun().key, Arc::new(layout)))
                }
                Edit::Lun(layout) => drop(self.luns.insert(layout.lun().key, Arc::new(layout))),
                Edit::RemoveLun(key) => drop((self.luns.remove(&key), self.snapshots.remove(&key))),
                Edit::Owner(name, ownership) => drop(self.owners.insert(name, ownership)),
                Edit::Node(name, record) => drop(self.nodes.insert(name, record)),
                Edit::MoveCompleted | Edit::RebalancingPaused(_) | Edit::LastVolume(_) => {}
            }
        }
        Ok(())
    }

    fn store(&self, changes: &[Change]) -> Result<(), Error> {
        if !self.is_shared() {
            return self.records.commit(&[], changes).map(drop);
        }
        let expected = [(HEAD_KEY.to_owned(), self.stored_head.clone())];
        let stored =
            if self.is_in_doubt.load(Relaxed) { Ok(false) } else { self.records.commit(&expected, changes) };
        self.is_in_doubt.fetch_or(!matches!(stored, Ok(true)), Relaxed);
        stored?.then_some(()).ok_or(Error::Deposed)
    }
}

/// What front ends keep in the catalog about a LUN, such as reservations. It goes when the LUN does.
/// Both calls block, so they are not for a reactor's thread.
#[derive(Clone)]
pub struct Notes(pub(crate) Arc<dyn Records>);

impl Notes {
    pub fn get(&self, lun: LunKey, name: &str) -> Result<Option<Vec<u8>>, Error> {
        read_one(&*self.0, &(notes_prefix(lun) + name))
    }

    /// Durable on return. `None` removes the note.
    pub fn put(&self, lun: LunKey, name: &str, value: Option<&[u8]>) -> Result<(), Error> {
        self.0.commit(&[], &[(notes_prefix(lun) + name, value.map(<[u8]>::to_vec))]).map(drop)
    }

    /// As `put`, if the note still is `old`. Returns whether it was.
    pub fn swap(
        &self,
        lun: LunKey,
        name: &str,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool, Error> {
        let change = |value: Option<&[u8]>| [(notes_prefix(lun) + name, value.map(<[u8]>::to_vec))];
        self.0.commit(&change(old), &change(new))
    }
}
