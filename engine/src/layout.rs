//! Where a LUN's data lives: the catalog's record, and what follows from it for each volume.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use spillway_config::Limits;
use uuid::Uuid;

use crate::job::{Share, VolumeId};
use crate::stripe::{Lane, Rules};
use crate::{ATOMIC_BOUNDARY_BYTES, LUN_MAX_BYTES, Lun, LunKey, Protection, SavedModes, ranges};

/// A range of one lane, held by one volume. Its ends are multiples of [`ATOMIC_BOUNDARY_BYTES`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub lane: Lane,
    pub range: Range<u64>,
    pub volume: VolumeId,
    /// The catalog revision at which it came to this volume.
    pub epoch: u64,
    /// The volume whose backing part it is still being filled from.
    pub source: Option<VolumeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub time_unix_ms: u64,
}

/// All of a LUN's record but its parts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub lun: Lun,
    /// Picks the stripe order. A snapshot or clone has that of its origin.
    pub inode: u64,
    pub rules: Option<Rules>,
    /// A snapshot is kept as a LUN that is never served, with its own key and its origin's UUID.
    pub snapshot: Option<Snapshot>,
    /// For each lane, the volume that it was created on.
    pub homes: Vec<VolumeId>,
    /// The rebalancer leaves the LUN alone.
    pub pinned: bool,
    #[serde(default)]
    pub limits: Limits,
    /// What all of its data is meant to survive. If absent, what it survives on its `homes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<Protection>,
    /// If not empty, its data moves to no other volume.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allowed_volumes: Vec<VolumeId>,
    #[serde(default, skip_serializing_if = "SavedModes::is_default")]
    pub modes: SavedModes,
    /// The catalog revision of the last cutover. A flush by an older route may miss a volume.
    pub moved: u64,
    /// The catalog revision of the last change.
    pub epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub description: Description,
    /// Sorted by lane and address. Each lane's parts cover the LUN without a gap.
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Active,
    /// Serves hosts, and reads absent blocks from this volume.
    Filling(VolumeId),
    /// Read-only and private: hosts are sent on to this volume.
    Backing(VolumeId),
}

impl Role {
    pub fn is_backing(self) -> bool {
        matches!(self, Self::Backing(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub range: Range<u64>,
    pub epoch: u64,
    pub role: Role,
}

/// What one volume holds of one lane. It is the inode's descriptor, so the devices name their own parts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub description: Description,
    pub lane: Lane,
    /// Sorted. Whatever the inode holds outside these and `proposed` is garbage.
    pub claims: Vec<Claim>,
    /// Ranges taken for a change that is not known to be committed. They are not served, and no command has
    /// reported them as made, so they can be freed with no [`Release`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub proposed: Vec<Claim>,
    /// The `Filling` claims that have got all of their source's data. In any other, an absent block is not
    /// known to be a hole. One stays listed until its source has given the range up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filled: Vec<Claim>,
    /// It is a copy of what the volume held under this key, made because the catalog disagreed with that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set_aside_from: Option<LunKey>,
    /// It was set aside because another LUN has that key, and so is still its own LUN's latest data.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_displaced: bool,
    /// For a striped LUN, the volumes that take its writes now. The first is their master.
    pub members: Vec<VolumeId>,
}

/// The catalog's record that a volume's data of a LUN was deleted, or is whole on another volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// The LUN's.
    pub uuid: Uuid,
    pub volume: VolumeId,
    /// If absent, every lane.
    pub lane: Option<Lane>,
    pub range: Range<u64>,
    /// It says nothing of a claim from this revision on.
    pub revision: u64,
}

impl Release {
    pub fn whole(uuid: Uuid, volume: VolumeId, revision: u64) -> Self {
        Self { uuid, volume, lane: None, range: 0..LUN_MAX_BYTES, revision }
    }
}

impl Description {
    pub fn allows(&self, volume: VolumeId) -> bool {
        self.allowed_volumes.is_empty() || self.allowed_volumes.contains(&volume)
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot.iter().try_for_each(|snapshot| write!(f, "snapshot {:?} of ", snapshot.name))?;
        write!(f, "LUN {:?}", self.lun.name)
    }
}

impl Holding {
    pub fn share(&self) -> Share {
        Share { lun: self.description.lun.key, lane: self.lane }
    }

    pub fn claim_at(&self, offset: u64) -> Option<&Claim> {
        let claim = self.claims.get(self.claims.partition_point(|claim| claim.range.end <= offset))?;
        claim.range.contains(&offset).then_some(claim)
    }

    pub fn all_claims(&self) -> impl Iterator<Item = &Claim> {
        self.claims.iter().chain(&self.proposed)
    }

    pub fn is_empty(&self) -> bool {
        self.claims.is_empty() && self.proposed.is_empty()
    }

    /// The same inode, with no claim.
    pub fn emptied(&self) -> Self {
        let (claims, proposed, filled, members) = Default::default();
        Self { claims, proposed, filled, members, ..self.clone() }
    }

    /// Whether it is a copy of data that its LUN has left behind.
    pub fn is_outdated(&self) -> bool {
        self.set_aside_from.is_some() && !self.is_displaced
    }

    /// Whether one of its claims still needs blocks from a source.
    pub fn is_unfilled(&self, claim: &Claim) -> bool {
        matches!(claim.role, Role::Filling(_)) && !self.filled.contains(claim)
    }

    /// Whether its inode was made never to change, as a snapshot's is.
    pub fn is_frozen(&self) -> bool {
        self.description.snapshot.is_some() || self.set_aside_from.is_some()
    }

    /// What the sources of its filled claims may free.
    pub fn releases(&self) -> impl Iterator<Item = Release> {
        self.filled.iter().filter_map(|Claim { range, epoch, role }| {
            let &Role::Filling(volume) = role else { return None };
            let (uuid, lane) = (self.description.lun.uuid, Some(self.lane));
            Some(Release { uuid, volume, lane, range: range.clone(), revision: epoch + 1 })
        })
    }

    /// The pieces of `range` that are neither claimed nor proposed.
    pub fn unheld(&self, range: Range<u64>) -> Vec<Range<u64>> {
        ranges::subtract(range, self.all_claims().map(|claim| claim.range.clone()))
    }

    /// The pieces of `claim` that are not in `kept`, and that none of `releases` lets the volume free.
    pub fn unreleased(
        &self,
        claim: &Claim,
        kept: impl Iterator<Item = Range<u64>>,
        releases: &[Release],
    ) -> Vec<Range<u64>> {
        let applies = |release: &&Release| {
            release.uuid == self.description.lun.uuid
                && release.lane.is_none_or(|lane| lane == self.lane)
                && claim.epoch < release.revision
        };
        ranges::subtract(
            claim.range.clone(),
            kept.chain(releases.iter().filter(applies).map(|release| release.range.clone())),
        )
    }

    /// The pieces of `range` that no claim covers.
    pub fn unclaimed(&self, range: Range<u64>) -> Vec<Range<u64>> {
        ranges::subtract(range, self.claims.iter().map(|claim| claim.range.clone()))
    }
}

/// The addresses that a LUN's parts cover.
pub fn covered_bytes(size_bytes: u64) -> u64 {
    size_bytes.next_multiple_of(ATOMIC_BOUNDARY_BYTES)
}

impl Layout {
    pub fn new(description: Description) -> Self {
        let range = 0..covered_bytes(description.lun.size_bytes);
        let part = |(lane, &volume)| Part {
            lane: Lane(lane),
            range: range.clone(),
            volume,
            epoch: description.epoch,
            source: None,
        };
        Self { parts: (0..).zip(&description.homes).map(part).collect(), description }
    }

    pub fn lun(&self) -> &Lun {
        &self.description.lun
    }

    pub fn lanes(&self) -> u16 {
        self.description.homes.len() as u16
    }

    /// The lane at `offset`, and where its stripe ends.
    pub fn locate(&self, offset: u64) -> (Lane, u64) {
        match &self.description.rules {
            Some(rules) => (rules.locate(self.description.inode, offset), rules.stripe_end(offset)),
            None => (Lane(0), u64::MAX),
        }
    }

    /// `offset` is within the LUN.
    pub fn part_at(&self, lane: Lane, offset: u64) -> &Part {
        &self.parts[self.parts.partition_point(|part| (part.lane, part.range.end) <= (lane, offset))]
    }

    /// Every volume that holds any of the LUN's data.
    pub fn volumes(&self) -> BTreeSet<VolumeId> {
        self.parts.iter().flat_map(|part| [Some(part.volume), part.source]).flatten().collect()
    }

    /// Extends the last part of each lane.
    pub fn grow(&mut self, size_bytes: u64) {
        self.grow_by_rank(size_bytes, |_| ());
    }

    /// Extends each lane on the one of its volumes that ranks highest, and of equals on the last.
    pub(crate) fn grow_by_rank<R: Ord>(&mut self, size_bytes: u64, rank: impl Fn(VolumeId) -> R) {
        let added = covered_bytes(self.lun().size_bytes)..covered_bytes(size_bytes);
        self.description.lun.size_bytes = size_bytes;
        let lanes = self.parts.chunk_by(|a, b| a.lane == b.lane);
        let best = lanes.filter_map(|parts| parts.iter().max_by_key(|part| rank(part.volume)));
        let epoch = self.description.epoch;
        let new: Vec<Part> =
            best.map(|best| Part { range: added.clone(), epoch, source: None, ..*best }).collect();
        self.parts.extend(new);
        self.normalise();
    }

    /// Gives a range of one settled part to `volume`, to be filled from where it is now.
    pub fn hand_over(&mut self, lane: Lane, range: Range<u64>, volume: VolumeId) {
        let old = self.part_at(lane, range.start).clone();
        assert!(old.source.is_none() && old.volume != volume && range.end <= old.range.end);
        self.parts.retain(|part| *part != old);
        self.parts.extend([
            Part { range: old.range.start..range.start, ..old },
            Part { range: range.end..old.range.end, ..old },
            Part { lane, range, volume, epoch: self.description.epoch, source: Some(old.volume) },
        ]);
        self.normalise();
    }

    /// The layout by which hosts are sent to the source of a part, which sends them on if it has cut over.
    pub fn undo_cutover(&mut self, lane: Lane, offset: u64) {
        for part in self.parts.iter_mut().filter(|part| part.lane == lane && part.range.contains(&offset)) {
            self.description.epoch = self.description.epoch.min(part.epoch - 1);
            (part.volume, part.epoch) = (part.source.take().unwrap_or(part.volume), 0);
        }
    }

    /// Marks the part at `offset` as whole.
    pub fn finish_filling(&mut self, lane: Lane, offset: u64) {
        self.parts
            .iter_mut()
            .filter(|part| part.lane == lane && part.range.contains(&offset))
            .for_each(|part| part.source = None);
        self.normalise();
    }

    /// Sorts the parts, and merges settled neighbours on one volume.
    pub fn normalise(&mut self) {
        self.parts.retain(|part| !part.range.is_empty());
        self.parts.sort_by_key(|part| (part.lane, part.range.start));
        self.parts.dedup_by(|next, part| {
            let merges =
                (next.lane, next.volume) == (part.lane, part.volume) && next.source.or(part.source).is_none();
            if merges {
                (part.range.end, part.epoch) = (next.range.end, part.epoch.max(next.epoch));
            }
            merges
        });
    }

    pub fn holdings(&self, volume: VolumeId) -> Vec<Holding> {
        let mut members = Vec::new();
        for part in self
            .parts
            .iter()
            .filter(|_| self.description.rules.is_some() && self.description.snapshot.is_none())
        {
            if !members.contains(&part.volume) {
                members.push(part.volume);
            }
        }
        let claim = |part: &Part| {
            let role = match part.source {
                None if part.volume == volume => Role::Active,
                Some(source) if part.volume == volume => Role::Filling(source),
                Some(source) if source == volume => Role::Backing(part.volume),
                _ => return None,
            };
            Some(Claim { range: part.range.clone(), epoch: part.epoch, role })
        };
        let holding = |parts: &[Part]| Holding {
            description: self.description.clone(),
            lane: parts[0].lane,
            claims: parts.iter().filter_map(claim).collect(),
            proposed: Vec::new(),
            filled: Vec::new(),
            set_aside_from: None,
            is_displaced: false,
            members: members.clone(),
        };
        self.parts
            .chunk_by(|a, b| a.lane == b.lane)
            .map(holding)
            .filter(|holding| !holding.claims.is_empty())
            .collect()
    }
}
