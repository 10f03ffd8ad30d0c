//! An NVMe/TCP load generator that can verify what it reads, even across a restart of the target.
//!
//! ```no_run
//! # use spillway_perf::{Load, Workload};
//! # fn kill_and_restart() {}
//! let workload = Workload {
//!     read_percent: 30,
//!     verify: true,
//!     reconnect: Some(std::time::Duration::from_secs(30)),
//!     ..Workload::new("127.0.0.1:4420".parse()?)
//! };
//! let mut running = Load::connect(workload)?.spawn();
//! running.wait_for_writes(1000)?;
//! kill_and_restart();
//! running.wait_for_reconnects(1)?;
//! let report = running.finish()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod lane;
mod load;
mod multipath;
mod pattern;
mod report;
mod running;
mod session;
pub mod units;
mod verify;
mod workload;

pub use load::{Load, Until};
pub use multipath::{PathReport, Policy};
pub use pattern::Pattern;
pub use report::{Interval, Latency, NamespaceRate, Report, Traffic};
pub use running::{Progress, Running};
pub use verify::Mismatch;
pub use workload::Workload;

use spillway_nvme::host::HostError;
use spillway_nvme::wire::Status;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Host(#[from] HostError),
    #[error("{0}")]
    Workload(String),
    #[error("a {operation} at byte {offset} of namespace {namespace} failed with {status}")]
    Failed { operation: &'static str, namespace: u32, offset: u64, status: Status },
    #[error("no path served a request to namespace {namespace} in {patience:?}; the last fault was: {last}")]
    NoPath { namespace: u32, patience: std::time::Duration, last: String },
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    #[error("the load {0} before it got as far as was awaited")]
    Unreached(&'static str),
}
