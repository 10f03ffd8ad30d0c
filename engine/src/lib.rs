//! Reactors, the volume store, routing and the catalog. Knows no SCSI or NVMe status.
//!
//! A write travels through `reactor::router`, `volume::write`, `store::log` and `store::disk`.

mod aggregate;
mod catalog;
mod chart;
mod cluster;
mod control;
mod engine;
mod error;
mod frontend;
pub mod fuzz;
mod heat;
mod histogram;
mod job;
mod layout;
mod lun;
mod offline;
mod reactor;
mod request;
#[cfg(test)]
mod simulator;
pub mod status;
mod store;
mod stripe;
mod task;
mod volume;

pub use aggregate::probe_fence;
pub use catalog::Notes;
pub use chart::{Chart, NODES_MAX, NodeId, Peer, Site};
pub use cluster::{Fellows, Listener};
pub use control::{Event, EventKind, LunUpdate, MoveSpec, explain};
pub use engine::{Engine, FrontendFactory};
pub use error::Error;
pub use frontend::{Frontend, Port};
pub use job::VolumeId;
pub use layout::{Description, Layout, Part};
pub use lun::{Lun, LunId, LunKey, Table};
pub use offline::{CheckProgress, CheckReport, RecoverReport, VolumeCheck, check, recover};
pub use request::{ATOMIC_BOUNDARY_BYTES, BLOCK_BYTES, LUN_MAX_BYTES, TRANSFER_MAX_BYTES};
pub use request::{Completion, IoError, Operation, Outcome, Request};
pub use spillway_config::Hosts;
pub use spillway_nvme::buffer::Buffer;
pub use status::Status;
pub use stripe::{Lane, Rules};
