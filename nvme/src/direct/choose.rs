//! The table of which paths lead straight to which data, and the choice of a path for a request.

use std::str::FromStr;

use super::{Part, Record, RecordError, Striping};

/// A set of paths is the bits of a word.
pub const PATHS_MAX: usize = 64;

/// What the records of a LUN's paths come to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Locations {
    striping: Option<Striping>,
    /// Each with the paths whose node serves its volume.
    parts: Vec<(Part, u64)>,
}

impl Locations {
    /// `records` is by path, and they came from [`Record::decode`]. The newest gives the parts, and each
    /// speaks for the volumes of its own node. `None` if there is no record.
    pub fn new(records: &[Option<Record>]) -> Result<Option<Self>, RecordError> {
        assert!(records.len() <= PATHS_MAX);
        let Some(newest) = records.iter().flatten().max_by_key(|record| record.epoch) else {
            return Ok(None);
        };
        for record in records.iter().flatten() {
            if record.lun != newest.lun {
                return Err(RecordError::OtherLun);
            }
            if record.striping != newest.striping {
                return Err(RecordError::Inconsistent("two nodes give different striping rules"));
            }
        }
        let paths_to = |volume| {
            let is_local = |record: &Record| record.local_volumes.binary_search(&volume).is_ok();
            let paths =
                records.iter().enumerate().filter(|(_, record)| record.as_ref().is_some_and(is_local));
            paths.fold(0, |set, (path, _)| set | 1 << path)
        };
        let parts = newest.parts.iter().map(|&part| (part, paths_to(part.volume))).collect();
        Ok(Some(Self { striping: newest.striping, parts }))
    }

    /// The bytes in which a striped LUN visits each lane once.
    pub fn round_bytes(&self) -> Option<u64> {
        self.striping.map(|striping| striping.width_bytes.saturating_mul(striping.lanes.into()))
    }

    /// The paths on which a request at `offset` needs no second hop, as bits.
    #[inline]
    pub fn direct_paths(&self, offset: u64) -> u64 {
        let lane = self.striping.map_or(0, |striping| striping.locate(offset));
        self.parts[self.parts.partition_point(|(part, _)| (part.lane, part.start) <= (lane, offset)) - 1].1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The least busy of the direct paths, or of all if none of those is up.
    Direct,
    LeastDepth,
    RoundRobin,
    /// The first path that is up.
    Failover,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::LeastDepth => "least-depth",
            Self::RoundRobin => "round-robin",
            Self::Failover => "failover",
        }
    }
}

impl FromStr for Policy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let all = [Self::Direct, Self::LeastDepth, Self::RoundRobin, Self::Failover];
        let found = all.into_iter().find(|policy| policy.name() == text);
        found.ok_or("write direct, least-depth, round-robin or failover")
    }
}

/// Chooses among the paths to one LUN.
pub struct Chooser {
    /// Without them, the direct policy is that of least depth.
    pub locations: Option<Locations>,
    policy: Policy,
    paths: usize,
    /// Where the search starts, so that equal paths take turns.
    next: usize,
}

impl Chooser {
    pub fn new(policy: Policy, paths: usize) -> Self {
        assert!((1..=PATHS_MAX).contains(&paths));
        Self { locations: None, policy, paths, next: 0 }
    }

    /// `depth` gives a path's outstanding requests, or `None` if it is down. Returns `None` if all are.
    #[inline]
    pub fn choose(&mut self, offset: u64, depth: impl Fn(usize) -> Option<usize>) -> Option<usize> {
        let direct = match (self.policy, &self.locations) {
            (Policy::Direct, Some(locations)) => locations.direct_paths(offset),
            _ => 0,
        };
        let in_turn = (self.next..self.paths).chain(0..self.next);
        let (path, _) =
            in_turn.filter_map(|path| Some((path, depth(path)?))).min_by_key(|&(path, depth)| match self
                .policy
            {
                Policy::Direct | Policy::LeastDepth => (direct & 1 << path == 0, depth),
                Policy::RoundRobin => (false, 0),
                Policy::Failover => (false, path),
            })?;
        self.next = (path + 1) % self.paths;
        Some(path)
    }
}
