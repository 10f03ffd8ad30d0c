//! Asymmetric namespace access: each namespace's group, and that group's state on this controller.
//!
//! In a cluster each namespace is a group of its own, since any two can come to lie on different nodes.
//! A node on its own has one group, which keeps the log small.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use spillway_engine::Table;
use spillway_nvme::wire::log::{AnaGroup, AnaHeader, ana};
use zerocopy::IntoBytes;

use super::NAMESPACES_MAX;
use super::namespaces::Namespaces;
use crate::lock;

/// How long a namespace is reported as inaccessible after a command could not reach its data. Linux leaves
/// a path only for that state; after any other path error it picks the same one again.
const OUTAGE: Duration = Duration::from_secs(5);

pub fn groups_max(table: &Table) -> u32 {
    if table.chart.is_cluster() { NAMESPACES_MAX } else { 1 }
}

pub fn group_of(table: &Table, nsid: u32) -> u32 {
    if table.chart.is_cluster() { nsid } else { 1 }
}

pub fn log_max_bytes(table: &Table) -> usize {
    size_of::<AnaHeader>() + groups_max(table) as usize * size_of::<AnaGroup>() + 4 * NAMESPACES_MAX as usize
}

/// The namespaces whose data a controller's commands lately could not reach, and until when that counts.
#[derive(Default)]
pub struct Outages {
    has_changed: AtomicBool,
    until: Mutex<BTreeMap<u32, Instant>>,
}

impl Outages {
    #[cold]
    pub fn note(&self, nsid: u32, now: Instant) {
        if lock(&self.until).insert(nsid, now + OUTAGE).is_none() {
            self.has_changed.store(true, Ordering::Release);
        }
    }

    /// Ends those whose time is over, and says whether any began or ended since the last call.
    pub fn review(&self, now: Instant) -> bool {
        let ended = lock(&self.until).extract_if(.., |_, until| *until <= now).count();
        self.has_changed.swap(false, Ordering::AcqRel) || ended > 0
    }
}

pub fn log(namespaces: &Namespaces, outages: &Outages, changes: u64, groups_only: bool) -> Vec<u8> {
    let (mut body, mut groups) = (Vec::new(), 0u16);
    let mut describe = |group_id: u32, state, ids: &[u32]| {
        let ids = if groups_only { &[] } else { ids };
        let group = AnaGroup {
            group_id: group_id.into(),
            namespaces: (ids.len() as u32).into(),
            change_count: (changes + 1).into(),
            state,
            ..AnaGroup::default()
        };
        body.extend(group.as_bytes());
        body.extend(ids.iter().flat_map(|id| id.to_le_bytes()));
        groups += 1;
    };
    if namespaces.table().chart.is_cluster() {
        let outages = lock(&outages.until);
        for (nsid, is_optimized) in namespaces.preferences() {
            let state = match is_optimized {
                _ if outages.contains_key(&nsid) => ana::INACCESSIBLE,
                true => ana::OPTIMIZED,
                false => ana::NON_OPTIMIZED,
            };
            describe(nsid, state, &[nsid]);
        }
    } else {
        describe(1, ana::OPTIMIZED, &namespaces.ids().collect::<Vec<_>>());
    }
    let header = AnaHeader { change_count: changes.into(), groups: groups.into(), ..Default::default() };
    [header.as_bytes(), &body].concat()
}
