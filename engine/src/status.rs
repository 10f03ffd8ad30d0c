//! What `status` reports. Programs rely on these field names, and the API's description quotes the comments.

use std::ops::AddAssign;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::{Algorithm, Hosts, Limits};
use uuid::Uuid;

pub use crate::histogram::Histogram;
pub use crate::protection::Protection;
pub use crate::store::Traffic;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub node: String,
    /// Absent for a node on its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
    /// In a cluster, this and the next five are of all nodes.
    pub reactors: Vec<ReactorStatus>,
    pub aggregates: Vec<AggregateStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub stripe_sets: Vec<StripeSetStatus>,
    /// In order of ID.
    pub luns: Vec<LunStatus>,
    pub moves: Moves,
    /// This node's own.
    pub requests: Requests,
    /// Why nothing can be changed, if the catalog has gone back. The LUNs are then those that this node serves.
    #[serde(default)]
    pub catalog_problem: Option<String>,
    /// What volumes hold and the catalog does not know.
    #[serde(default)]
    pub orphans: Vec<OrphanStatus>,
}

/// It is kept, and not served, until it is adopted or deleted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OrphanStatus {
    /// What commands know it by.
    pub number: u64,
    /// The name, ID and UUID that its LUN had.
    pub lun: String,
    pub id: u32,
    pub uuid: Uuid,
    /// Its name, if it was a snapshot.
    pub snapshot: Option<String>,
    /// It is an earlier state of some of a LUN that is in the catalog.
    pub is_outdated_copy: bool,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub volumes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClusterStatus {
    pub leader: Option<String>,
    /// Why there is no leader. The status then has only what this node knows by itself.
    pub problem: Option<String>,
    pub nodes: Vec<PeerStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Up,
    /// It holds a lease, but does not answer the leader.
    Unreachable,
    /// It serves, but cannot reach etcd.
    NoLease,
    Down,
    /// There is no leader to say.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PeerStatus {
    pub name: String,
    pub id: u16,
    pub address: String,
    pub state: NodeState,
    /// It is given no aggregate.
    pub drained: bool,
    /// Why it does not answer.
    pub problem: Option<String>,
    pub requests: Option<Requests>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Relocation {
    pub aggregate: String,
    pub from: String,
    pub to: String,
    /// Empty if the aggregate is there already.
    pub checks: Vec<Check>,
    /// From closing the aggregate to serving it again. Absent if it was not relocated.
    pub pause_us: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    pub node: String,
    /// What must be true of the node.
    pub name: String,
    /// Absent if it is.
    pub problem: Option<String>,
}

/// The counts are since the node started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ReactorStatus {
    pub node: String,
    pub core: usize,
    /// Time spent on work, and not on polling or sleep.
    pub busy_us: u64,
    /// Of the host requests that it received: from there to their completion, with any wait for a limit.
    pub request_latency: Histogram,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Online,
    /// Serving, from fewer devices of a mirror than it has.
    Degraded,
    /// Writes fail; reads work as far as the device lets them.
    Failing,
    /// In a cluster, no node that the leader can reach has it open. Nothing else is known of it.
    #[default]
    Offline,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AggregateStatus {
    pub name: String,
    pub owner: String,
    pub state: State,
    /// Why it is offline.
    pub problem: Option<String>,
    /// `single` or `mirror`.
    pub layout: String,
    pub devices: Vec<DeviceStatus>,
    pub scrub: Option<ScrubStatus>,
    /// Bad copies that have been rewritten from a good one since the node started.
    pub repaired_blocks: u64,
    /// In slabs that no volume has.
    pub free_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeviceState {
    Online,
    /// Written, but not read until it is whole.
    Rebuilding,
    /// It has missed writes, or cannot be opened.
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeviceStatus {
    pub name: String,
    pub state: DeviceState,
    /// Why it could not be used when the node started.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct VolumeStatus {
    pub name: String,
    pub node: String,
    pub aggregate: String,
    pub state: State,
    pub core: usize,
    /// Other volumes on the same core. Their latency figures include each other.
    pub shares_core_with: Vec<String>,
    /// What LUNs can fill: `raw_bytes` less the reserve and the fixed structures.
    pub size_bytes: u64,
    pub raw_bytes: u64,
    pub used_bytes: u64,
    /// The highest of the last five seconds.
    pub queue_latency_us: u64,
    /// Host jobs started, and their total time in the queue.
    pub jobs: u64,
    pub queue_time_us: u64,
    pub queue_latency: Histogram,
    pub low_in_space: bool,
    pub low_in_space_required: bool,
    pub device: Traffic,
    pub last_error: Option<String>,
    /// What its data survives while all of its devices work. Absent if that is not known.
    #[serde(default)]
    pub protection: Option<Protection>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StripeSetStatus {
    pub name: String,
    pub epoch: u32,
    pub algorithm: Algorithm,
    pub width_bytes: u64,
    /// In order of lane.
    pub volumes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LunStatus {
    pub name: String,
    pub id: u32,
    pub uuid: Uuid,
    /// The number that picks its stripe order.
    pub inode: u64,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub sector_bytes: u32,
    pub read_only: bool,
    pub pinned: bool,
    pub hosts: Hosts,
    #[serde(flatten)]
    pub limits: Limits,
    pub traffic: LunTraffic,
    /// As it was when the LUN was created.
    pub stripe_set: Option<StripeSetStatus>,
    pub parts: Vec<PartStatus>,
    /// Their names, the oldest first.
    pub snapshots: Vec<String>,
    /// What all of its data survives while all devices work. Absent if that is not known.
    #[serde(default)]
    pub protection: Option<Protection>,
    /// If not empty, its data moves to no other volume.
    #[serde(default)]
    pub allowed_volumes: Vec<String>,
    /// A SCSI host has turned its write cache off.
    #[serde(default)]
    pub write_through: bool,
    /// A SCSI host has set software write protection.
    #[serde(default)]
    pub write_protect: bool,
    /// Where its data is not where it should be, with the remedy.
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// What hosts have asked of a LUN since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LunTraffic {
    pub reads: u64,
    pub writes: u64,
    /// Flushes, unmaps and questions about mapping.
    pub others: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Requests that waited for the LUN's own limits, and for how long in all.
    pub limited: u64,
    pub limited_time_us: u64,
}

impl AddAssign for LunTraffic {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.others += other.others;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.limited += other.limited;
        self.limited_time_us += other.limited_time_us;
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PartStatus {
    pub offset: u64,
    pub length: u64,
    pub volume: String,
    /// Of a striped LUN: the part holds only this lane's stripes within its range.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lane: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filling_from: Option<String>,
    /// Its requests a second in the rebalancer's last window, estimated. Absent if none were counted.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub heat_iops: f64,
}

fn is_zero(value: &f64) -> bool {
    *value == 0.0
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Moves {
    pub active: Vec<MoveStatus>,
    pub completed: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MoveStatus {
    pub id: u64,
    pub lun: String,
    pub offset: u64,
    pub length: u64,
    pub from: String,
    pub to: String,
    pub reason: String,
    pub cutover_us: u64,
    pub copied_bytes: u64,
    /// The data in the range, once that is known. Less is copied if hosts overwrite some first.
    pub total_bytes: Option<u64>,
    /// Why it makes no progress. It keeps trying.
    pub stalled: Option<String>,
}

/// The host requests that a node has received and answered since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Requests {
    pub local: u64,
    /// Another node had to serve them, or a part of them.
    pub forwarded: u64,
    /// Times that a volume sent a request on because its data had just moved.
    pub redirected: u64,
    /// Of requests and replies, between this node and others.
    pub link_sent_bytes: u64,
    pub link_received_bytes: u64,
}

impl AddAssign for Requests {
    fn add_assign(&mut self, other: Self) {
        self.local += other.local;
        self.forwarded += other.forwarded;
        self.redirected += other.redirected;
        self.link_sent_bytes += other.link_sent_bytes;
        self.link_received_bytes += other.link_received_bytes;
    }
}

/// The scrub or rebuild that is under way, or else the last one since the node started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ScrubStatus {
    pub running: bool,
    pub verified_bytes: u64,
    /// What was in use when it began.
    pub total_bytes: u64,
    /// Bad copies that were rewritten meanwhile.
    pub repaired_blocks: u64,
    /// What has no good copy, by LUN and range, and whatever cut the scrub short.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SnapshotStatus {
    pub name: String,
    pub time_unix_ms: u64,
    /// The LUN's size then.
    pub size_bytes: u64,
    /// The data that nothing else holds: what deleting this snapshot alone would free.
    pub own_bytes: u64,
    pub volumes: Vec<String>,
}
