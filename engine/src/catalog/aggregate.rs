//! The record of an aggregate, which the node that has it open keeps up to date.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Records, decode, encode, read_all, read_one};
use crate::job::VolumeId;
use crate::protection::Protection;
use crate::store::Legs;
use crate::{Error, lock};

/// How often a change starts again because another came between.
const SWAPS_MAX: usize = 4;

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
    /// For each volume, the generation of a root that was durable. A device with a lower one is an old copy.
    #[serde(default)]
    pub generations: BTreeMap<VolumeId, u64>,
    /// With all of its devices. Absent if it has not been opened since format version 1.
    #[serde(default)]
    pub protection: Option<Protection>,
}

pub(super) fn key(name: &str) -> String {
    format!("aggregate/{name}")
}

impl AggregateRecord {
    pub fn load(records: &dyn Records, name: &str) -> Result<Option<Self>, Error> {
        read_one(records, &key(name))?.map(|bytes| decode(&key(name), &bytes)).transpose()
    }

    pub fn load_all(records: &dyn Records) -> Result<BTreeMap<String, Self>, Error> {
        read_all(records, &key(""))
    }

    /// The legs that have missed writes of any volume.
    pub fn stale_legs(&self) -> Legs {
        self.stale.values().copied().fold(Legs::default(), Legs::with)
    }

    /// Stores what `change` makes of the stored record. It is a compare-and-swap, so that a write which
    /// arrives late cannot undo a later one.
    fn swap(
        records: &dyn Records,
        name: &str,
        change: impl Fn(Option<&Self>) -> Result<Self, Error>,
    ) -> Result<Self, Error> {
        for _ in 0..SWAPS_MAX {
            let stored = read_one(records, &key(name))?;
            let old = stored.as_ref().map(|bytes| decode(&key(name), bytes)).transpose()?;
            let new = change(old.as_ref())?;
            if old.as_ref() == Some(&new)
                || records.commit(&[(key(name), stored)], &[encode(key(name), &new)])?
            {
                return Ok(new);
            }
        }
        Err(Error::Unavailable(format!("another node keeps changing the record of aggregate {name:?}")))
    }
}

/// The record of an open aggregate, which any thread can change.
pub struct OpenRecord {
    records: Arc<dyn Records>,
    name: String,
    /// As it was last stored. It is not locked while the store is asked.
    latest: Mutex<AggregateRecord>,
    changing: Mutex<()>,
}

impl OpenRecord {
    /// Stores what `make` gives for the record that is there, if any.
    pub fn create(
        records: Arc<dyn Records>,
        name: &str,
        make: impl Fn(Option<&AggregateRecord>) -> AggregateRecord,
    ) -> Result<Self, Error> {
        let latest = AggregateRecord::swap(&*records, name, |known| Ok(make(known)))?.into();
        Ok(Self { records, name: name.to_owned(), latest, changing: Mutex::default() })
    }

    pub fn get(&self) -> AggregateRecord {
        lock(&self.latest).clone()
    }

    /// Durable on return. A change that changes nothing asks nothing of the store.
    pub fn update(&self, change: impl Fn(&mut AggregateRecord)) -> Result<(), Error> {
        let changed = |old: &AggregateRecord| {
            let mut new = old.clone();
            change(&mut new);
            new
        };
        let latest = self.get();
        if changed(&latest) == latest {
            return Ok(());
        }
        let _alone = lock(&self.changing);
        let stored = AggregateRecord::swap(&*self.records, &self.name, |stored| {
            let lost = || Error::Catalog(format!("has lost its record of aggregate {:?}", self.name));
            stored.filter(|stored| stored.uuid == latest.uuid).map(changed).ok_or_else(lost)
        })?;
        *lock(&self.latest) = stored;
        Ok(())
    }
}
