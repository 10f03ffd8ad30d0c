//! The LUNs that one queue's host may see, as of one table.

use std::net::IpAddr;
use std::sync::Arc;

use spillway_engine::{Lun, Table};

use super::NAMESPACES_MAX;
use crate::placement;

#[derive(Default)]
pub struct Namespaces {
    pub epoch: u64,
    /// Whether the host may connect: it sees a LUN, or there is none to hide.
    pub is_welcome: bool,
    /// The host has turned the write cache off, through any controller and at any time.
    pub is_write_through: bool,
    /// In order of ID.
    visible: Vec<Arc<Lun>>,
    table: Arc<Table>,
}

impl Namespaces {
    pub fn new(table: &Arc<Table>, host: &str, peer: IpAddr) -> Self {
        let is_visible = |lun: &&Arc<Lun>| lun.id.0 <= NAMESPACES_MAX && lun.hosts.admit(host, peer);
        let visible: Vec<_> = table.luns().iter().filter(is_visible).cloned().collect();
        Self {
            epoch: table.epoch(),
            is_welcome: !visible.is_empty() || table.luns().is_empty(),
            is_write_through: table.write_through_hosts.contains(host),
            visible,
            table: table.clone(),
        }
    }

    #[inline]
    pub fn get(&self, nsid: u32) -> Option<&Arc<Lun>> {
        // IDs are usually 1, 2, 3 and so on.
        let guess = self.visible.get((nsid as usize).wrapping_sub(1));
        guess.filter(|lun| lun.id.0 == nsid).or_else(|| {
            let index = self.visible.binary_search_by_key(&nsid, |lun| lun.id.0).ok()?;
            Some(&self.visible[index])
        })
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Each ID, and whether this node is among the best paths to it.
    pub fn preferences(&self) -> impl Iterator<Item = (u32, bool)> {
        self.iter()
            .map(|lun| (lun.id.0, placement::optimized(&self.table, lun.key).contains(self.table.node)))
    }

    pub fn used_bytes(&self, lun: &Lun) -> u64 {
        self.table.used_bytes(lun.key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Lun>> {
        self.visible.iter()
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> {
        self.iter().map(|lun| lun.id.0)
    }

    /// The IDs for which Identify Namespace answers differently in `self` and `other`, some twice.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = u32> {
        let attributes = |namespaces: &Self, nsid| {
            let lun = namespaces.get(nsid)?;
            Some((lun.key, lun.size_bytes, lun.sector_bytes, lun.read_only, lun.stripe_bytes))
        };
        self.ids().chain(other.ids()).filter(move |&nsid| attributes(self, nsid) != attributes(other, nsid))
    }
}
