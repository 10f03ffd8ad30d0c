//! What hosts and administrators talk to: the front ends, node assembly, the management API and metrics.

pub mod api;
pub mod endpoints;
pub mod fellowship;
pub mod iscsi;
mod lock;
pub mod monitor;
pub mod net;
pub mod node;
pub mod nvme;
pub mod nvme_tcp;
mod placement;
pub mod reservation;
pub mod scsi;
mod settings;

use lock::lock;
pub use lock::locks_taken;
