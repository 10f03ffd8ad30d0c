//! What hosts and administrators talk to: the front ends, node assembly and the management API.

pub mod api;
pub mod fellowship;
pub mod iscsi;
pub mod net;
pub mod node;
pub mod nvme;
pub mod nvme_tcp;
mod placement;
pub mod reservation;
pub mod scsi;
