//! The chart: which nodes there are, and which of them serves each volume.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::job::VolumeId;

/// The most nodes that one cluster can have.
pub const NODES_MAX: u16 = 64;

/// A node's number, from 1 to [`NODES_MAX`] and fixed for its name. A node on its own is number 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

impl Default for NodeId {
    fn default() -> Self {
        Self(1)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    /// Where other nodes reach it.
    pub address: String,
    /// It holds a lease, or the leader can reach it. Other nodes take no requests from one that is not up.
    pub up: bool,
}

/// Where a volume is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    pub node: NodeId,
    pub reactor: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chart {
    /// Every node that the cluster has. Empty for a node on its own.
    pub nodes: BTreeMap<NodeId, Peer>,
    /// Where each volume was last served. One that has not been yet is absent.
    pub sites: BTreeMap<VolumeId, Site>,
    pub volume_names: BTreeMap<VolumeId, String>,
}

impl Chart {
    pub fn is_cluster(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub fn volume_name(&self, id: VolumeId) -> String {
        self.volume_names.get(&id).cloned().unwrap_or_else(|| format!("number {}", id.0))
    }

    pub fn node_of(&self, volume: VolumeId) -> Option<NodeId> {
        self.sites.get(&volume).map(|site| site.node)
    }
}
