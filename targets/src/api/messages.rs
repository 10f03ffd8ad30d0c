//! The bodies of requests and answers, where the engine's own types do not serve.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::{Algorithm, Hosts};
use spillway_engine::Status;

use crate::endpoints::Endpoints;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub engine: Status,
    #[serde(flatten)]
    pub endpoints: Endpoints,
    pub version: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewLun {
    pub name: String,
    pub size_bytes: u64,
    pub id: Option<u32>,
    pub volume: Option<String>,
    pub stripe_set: Option<String>,
    #[serde(default)]
    pub hosts: Hosts,
    pub sector_bytes: Option<u32>,
    #[serde(default)]
    pub read_only: bool,
    #[serde(default)]
    pub pinned: bool,
    pub max_iops: Option<u64>,
    /// Bytes a second.
    pub max_bandwidth: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Deleted {
    pub deleted: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LunDeleted {
    pub deleted: String,
    /// The hosts that were connected to it, and may still have its disk.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// The node's configuration file names it, so the next start or reload creates it again.
    #[serde(default)]
    pub is_configured: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MovesBegun {
    /// One for each part that moves. None if the data is on the destination already.
    pub moves: Vec<u64>,
    /// Says so if the data survives less where it goes.
    #[serde(default)]
    pub warning: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewStripeSet {
    pub name: String,
    pub volumes: Vec<String>,
    pub width_bytes: Option<u64>,
    #[serde(default)]
    pub algorithm: Algorithm,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MoreVolumes {
    pub volumes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Growth {
    pub size_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSnapshot {
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SnapshotTaken {
    pub lun: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    /// Even if hosts are connected.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewClone {
    pub name: String,
    pub snapshot: String,
    pub id: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    /// The device's name in the status, or its number from 1.
    pub old: String,
    pub new: PathBuf,
    /// Erase what `new` holds.
    #[serde(default)]
    pub force: bool,
}
