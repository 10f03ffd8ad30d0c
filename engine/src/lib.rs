//! Reactors, the volume store, routing and the catalog. Knows no SCSI or NVMe status.

mod frontend;
mod lun;
mod request;

pub use frontend::{Frontend, Port};
pub use lun::{Hosts, Lun, LunId, LunKey, Table};
pub use request::{ATOMIC_BOUNDARY_BYTES, BLOCK_BYTES, TRANSFER_MAX_BYTES};
pub use request::{Completion, IoError, Operation, Outcome, Request};
pub use spillway_nvme::buffer::Buffer;
