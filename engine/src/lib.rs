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
mod events;
mod frontend;
pub mod fuzz;
mod heat;
mod histogram;
mod job;
mod layout;
mod lun;
mod modes;
mod offline;
mod protection;
mod ranges;
mod reactor;
mod request;
#[cfg(test)]
mod simulator;
pub mod status;
mod steward;
mod store;
mod stripe;
mod task;
mod volume;

pub use catalog::Notes;
pub use chart::{Chart, NODES_MAX, NodeId, Peer, Site};
pub use cluster::{Fellows, Listener};
pub use control::{Adoption, LunUpdate, MoveOutcome, MoveSpec, RelocationSpec, explain};
pub use engine::{Engine, FrontendFactory, HostSettings};
pub use error::Error;
pub use events::{Event, EventKind};
pub use frontend::{Frontend, Port};
pub use job::VolumeId;
pub use layout::{Description, Layout, Part};
pub use lun::{Lun, LunId, LunKey, Table};
pub use modes::{HostSet, HostSetting, SavedModes};
pub use offline::{
    CheckProgress, CheckReport, ImportOptions, ImportReport, RecoverReport, VolumeCheck, check, import,
    import_with, recover, truncate_log,
};
pub use protection::Protection;
pub use request::{ATOMIC_BOUNDARY_BYTES, BLOCK_BYTES, LUN_MAX_BYTES, TRANSFER_MAX_BYTES};
pub use request::{Completion, IoError, Operation, Outcome, Request};
pub use spillway_config::Hosts;
pub use spillway_nvme::buffer::Buffer;
pub use status::Status;
pub use stripe::{Lane, Rules};

/// A thread that panicked has said so, and the process is ending.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

fn random() -> Result<fastrand::Rng, Error> {
    let seed = getrandom::u64().map_err(|cause| std::io::Error::other(cause.to_string()));
    seed.map(fastrand::Rng::with_seed).map_err(Error::system("get random numbers"))
}
