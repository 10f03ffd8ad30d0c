//! Telling whether a catalog has gone back.
//!
//! A revision alone cannot tell: a restored catalog reaches the same numbers again. So the first commit after
//! each load starts a *timeline* with a random number, and records where the last one ended. A [`Stamp`] names
//! one commit for ever. Nodes remember the latest that they have heard, and volumes store it in their roots.
//! A catalog that does not know a stamp is older than whatever has it, and nothing from it may be acted on.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Change, Head, Records, decode, encode, read_one};
use crate::job::VolumeId;
use crate::modes::{HOSTS_MAX, HostSet};
use crate::store::SummaryBytes;
use crate::{Error, LunKey, lock};

/// The timeline of all commits in format version 1.
pub const FIRST_TIMELINE: u64 = 0;

/// What to do about a cluster's catalog that is lost or old.
pub const CLUSTER_REMEDY: &str =
    "stop every node, run `spillway recover` and `spillway cluster import` on each, and start them";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub revision: u64,
    pub timeline: u64,
}

/// What every volume keeps of the catalog's head: its stamp, and what a rebuild could not find elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub stamp: Stamp,
    pub next_lun: LunKey,
    pub last_volume: VolumeId,
    pub last_id: u32,
    pub write_through_hosts: HostSet,
}

/// A [`Summary`] in a volume's root. It is all zeros in a volume that has never been given one.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct StoredSummary {
    timeline: U64,
    revision: U64,
    next_lun: U64,
    last_id: U32,
    last_volume: U16,
    host_count: U16,
    write_through_hosts: [U64; HOSTS_MAX],
}

impl Summary {
    pub fn encode(&self) -> SummaryBytes {
        let mut stored = StoredSummary {
            timeline: self.stamp.timeline.into(),
            revision: self.stamp.revision.into(),
            next_lun: self.next_lun.0.into(),
            last_id: self.last_id.into(),
            last_volume: self.last_volume.0.into(),
            ..StoredSummary::new_zeroed()
        };
        for (place, &host) in stored.write_through_hosts.iter_mut().zip(&self.write_through_hosts.0) {
            *place = host.into();
            stored.host_count += 1;
        }
        zerocopy::transmute!(stored)
    }

    pub fn decode(bytes: &SummaryBytes) -> Option<Self> {
        let stored: &StoredSummary = zerocopy::transmute_ref!(bytes);
        let hosts = stored.write_through_hosts.iter().take(stored.host_count.get().into());
        (stored.revision != 0).then(|| Self {
            stamp: Stamp { revision: stored.revision.get(), timeline: stored.timeline.get() },
            next_lun: LunKey(stored.next_lun.get()),
            last_volume: VolumeId(stored.last_volume.get()),
            last_id: stored.last_id.get(),
            write_through_hosts: HostSet(BTreeSet::from_iter(hosts.map(|host| host.get()))),
        })
    }
}

fn timeline_key(timeline: u64) -> String {
    format!("timeline/{timeline:016x}")
}

/// The record that a timeline ended with this commit.
pub(super) fn end_of_timeline(last: Stamp) -> Change {
    encode(timeline_key(last.timeline), &last.revision)
}

/// The last revision of a timeline that has ended, if the catalog descends from it.
pub(super) fn last_revision(records: &dyn Records, timeline: u64) -> Result<Option<u64>, Error> {
    let key = timeline_key(timeline);
    read_one(records, &key)?.map(|bytes| decode(&key, &bytes)).transpose()
}

impl Head {
    pub fn stamp(&self) -> Stamp {
        Stamp { revision: self.revision, timeline: self.timeline }
    }

    /// Whether the catalog with this head includes the commit that `stamp` names.
    pub fn knows(&self, records: &dyn Records, stamp: Stamp) -> Result<bool, Error> {
        self.knows_by(stamp, |timeline| last_revision(records, timeline))
    }

    /// `end_of` gives the last revision of an earlier timeline, if the catalog descends from it.
    pub(super) fn knows_by(
        &self,
        stamp: Stamp,
        end_of: impl FnOnce(u64) -> Result<Option<u64>, Error>,
    ) -> Result<bool, Error> {
        // A rebuilt catalog takes the place of all that came before it, on whichever timeline.
        if stamp.revision < self.rebuilt {
            return Ok(true);
        }
        let last =
            if stamp.timeline == self.timeline { Some(self.revision) } else { end_of(stamp.timeline)? };
        Ok(last.is_some_and(|last| stamp.revision <= last))
    }
}

/// Why a cluster takes no changes once `witness` has shown that its catalog has gone back.
pub fn gone_back(witness: &str) -> String {
    format!(
        "the catalog in etcd is older than {witness}, so etcd was restored or emptied, and nothing can be \
         changed; {CLUSTER_REMEDY}"
    )
}

/// A node's way to the records for all but the leader's work. It refuses a shared store that lacks the latest
/// commit that this node has heard of, so old reservations and old records of mirrors are never used.
pub struct CheckedRecords {
    records: Arc<dyn Records>,
    heard: Mutex<Option<Stamp>>,
}

impl CheckedRecords {
    pub fn new(records: Arc<dyn Records>) -> Self {
        Self { records, heard: Mutex::new(None) }
    }

    pub fn heard(&self) -> Option<Stamp> {
        *lock(&self.heard)
    }

    pub fn hear(&self, stamp: Stamp) {
        let mut heard = lock(&self.heard);
        *heard = heard.max(Some(stamp));
    }

    /// Why the records must not be used, if they must not.
    pub fn objection(&self) -> Result<Option<String>, Error> {
        if !self.records.is_shared() {
            return Ok(None);
        }
        let (heard, head) = (self.heard(), Head::load(&*self.records)?);
        let is_current = match (&head, heard) {
            (Some(Head { suspended: Some(cause), .. }), _) => return Ok(Some(cause.clone())),
            (_, None) => true,
            (None, Some(_)) => false,
            (Some(head), Some(stamp)) => head.knows(&*self.records, stamp)?,
        };
        Ok((!is_current).then(|| gone_back("what this node has seen")))
    }

    fn check(&self) -> Result<(), Error> {
        self.objection()?.map_or(Ok(()), |cause| Err(Error::Unavailable(cause)))
    }
}

impl Records for CheckedRecords {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        // The check comes second, since etcd can be replaced while a read waits for it.
        let found = self.records.read(prefix)?;
        self.check().map(|()| found)
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        self.check()?;
        self.records.commit(expected, changes)
    }

    fn is_shared(&self) -> bool {
        self.records.is_shared()
    }
}
