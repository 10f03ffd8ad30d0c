//! LUNs as hosts see them, and the immutable table in which reactors find them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use spillway_config::Hosts;
use uuid::Uuid;

use crate::{Chart, HostSet, Layout, NodeId, SavedModes};

/// The iSCSI LUN and NVMe namespace ID, from 1. A deleted LUN's is given out again only once no other is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LunId(pub u32);

/// Names one LUN for ever: the catalog never hands a key out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LunKey(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lun {
    pub key: LunKey,
    pub id: LunId,
    pub name: String,
    /// Random and stored. The NAA, NGUID, UUID and serial number derive from it.
    pub uuid: Uuid,
    pub size_bytes: u64,
    /// 512 or 4096.
    pub sector_bytes: u32,
    /// Enforced by the front ends.
    pub read_only: bool,
    pub hosts: Hosts,
    /// The stripe width, if the LUN is striped.
    pub stripe_bytes: Option<u64>,
    /// Rises each time a volume under the LUN passes its soft space threshold.
    #[serde(skip)]
    pub space_warnings: u64,
}

/// Every LUN and node at one moment. Any change makes a new table with a higher epoch.
#[derive(Clone, Debug, Default)]
pub struct Table {
    epoch: u64,
    luns: Vec<Arc<Lun>>,
    /// The node that this table is for.
    pub node: NodeId,
    pub chart: Arc<Chart>,
    /// Where each LUN's data lives. `chart` gives the node of each volume.
    pub layouts: BTreeMap<LunKey, Arc<Layout>>,
    /// The NVMe hosts that have turned the write cache off.
    pub write_through_hosts: HostSet,
    /// The one thing that changes without a new epoch.
    pub(crate) used_bytes: BTreeMap<LunKey, Arc<AtomicU64>>,
}

impl Table {
    pub fn new(epoch: u64, mut luns: Vec<Arc<Lun>>) -> Self {
        luns.sort_by_key(|lun| lun.id);
        Self { epoch, luns, ..Self::default() }
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// In order of ID.
    pub fn luns(&self) -> &[Arc<Lun>] {
        &self.luns
    }

    /// The data that a LUN held at its volumes' last consistency points.
    pub fn used_bytes(&self, lun: LunKey) -> u64 {
        self.used_bytes.get(&lun).map_or(0, |gauge| gauge.load(Relaxed))
    }

    /// What SCSI hosts have set for a LUN.
    pub fn saved_modes(&self, lun: LunKey) -> Option<&SavedModes> {
        self.layouts.get(&lun).map(|layout| &layout.description.modes)
    }

    pub fn get(&self, id: LunId) -> Option<&Arc<Lun>> {
        self.luns.binary_search_by_key(&id, |lun| lun.id).ok().map(|index| &self.luns[index])
    }
}
