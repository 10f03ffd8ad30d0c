//! What the cluster asks of etcd: records with conditions, and members whose leases run out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::trap::Trap;
use crate::catalog::{Change, Records};
use crate::cluster::{Member, PROTOCOL_VERSION};
use crate::simulator::records::{Contents, apply, select};
use crate::{Error, NodeId, lock};

pub const LEASE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CatalogTraffic {
    pub requests: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Etcd {
    records: Contents,
    /// What a backup could have taken since this was set, oldest first.
    pub backups: Option<Vec<Contents>>,
    /// Each breaks every node's connection.
    pub restores: u64,
    /// By node: when it joined, and when its lease ends.
    members: BTreeMap<usize, (i64, Instant)>,
    joins: i64,
    /// The nodes that cannot reach it.
    pub cut_off: BTreeSet<usize>,
    pub is_down: bool,
    pub traffic: CatalogTraffic,
}

pub fn node_name(node: usize) -> String {
    format!("n{node}")
}

impl Etcd {
    pub fn is_reachable(&self, node: usize) -> bool {
        !self.is_down && !self.cut_off.contains(&node)
    }

    /// An empty etcd has lost the leases too. A backup has them.
    pub fn restore(&mut self, backup: Contents) {
        self.members.retain(|_, _| !backup.is_empty());
        (self.records, self.restores) = (backup, self.restores + 1);
    }

    pub fn backup(&self) -> Contents {
        self.records.clone()
    }

    pub fn renew(&mut self, node: usize, now: Instant) {
        self.joins += 1;
        self.members.entry(node).or_insert((self.joins, now)).1 = now + LEASE;
    }

    /// No lease runs out while etcd is down.
    pub fn expire(&mut self, now: Instant) {
        self.members.retain(|_, (_, ends)| {
            *ends = if self.is_down { now + LEASE } else { *ends };
            now < *ends
        });
    }

    pub fn members(&self) -> BTreeMap<String, Member> {
        let member = |(&node, &(joined, _)): (&usize, _)| {
            let (id, address) = (NodeId(node as u16 + 1), node_name(node));
            (node_name(node), Member { id, address, protocol: PROTOCOL_VERSION, seat: String::new(), joined })
        };
        self.members.iter().map(member).collect()
    }

    pub fn eldest(&self) -> Option<usize> {
        self.members.iter().min_by_key(|(_, (joined, _))| joined).map(|(&node, _)| node)
    }
}

/// One process's way to the records.
pub struct Client {
    pub etcd: Arc<Mutex<Etcd>>,
    pub node: usize,
    /// It is a command for a stopped node, and needs no lease.
    pub is_offline: bool,
    pub is_alive: Arc<AtomicBool>,
    pub trap: Trap,
}

impl Client {
    fn check(&self, etcd: &Etcd) -> Result<(), Error> {
        let is_usable = self.is_alive.load(Relaxed)
            && etcd.is_reachable(self.node)
            && (self.is_offline || etcd.members.contains_key(&self.node));
        if is_usable { Ok(()) } else { Err(Error::Unavailable("etcd cannot be used".into())) }
    }
}

impl Records for Client {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let mut etcd = lock(&self.etcd);
        self.check(&etcd)?;
        let found = select(&etcd.records, prefix);
        etcd.traffic.requests += 1;
        etcd.traffic.bytes += found.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum::<u64>();
        Ok(found)
    }

    /// A trap can spring before the commit, or after it and before it is reported.
    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        self.trap.pass();
        let mut etcd = lock(&self.etcd);
        self.check(&etcd)?;
        if expected.iter().any(|(key, value)| etcd.records.get(key) != value.as_ref()) {
            return Ok(false);
        }
        etcd.traffic.requests += 1;
        for (key, value) in changes {
            etcd.traffic.bytes += (key.len() + value.as_ref().map_or(0, Vec::len)) as u64;
        }
        apply(&mut etcd.records, changes);
        let Etcd { records, backups, .. } = &mut *etcd;
        backups.iter_mut().for_each(|backups| backups.push(records.clone()));
        drop(etcd);
        self.trap.pass();
        self.check(&lock(&self.etcd)).map(|()| true)
    }

    fn is_shared(&self) -> bool {
        true
    }
}
