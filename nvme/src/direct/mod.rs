//! The direct path: how a host sends each request to the node that holds its data. Free of I/O.
//!
//! Each node gives a [`Record`] of a LUN. From those of all its paths a host builds [`Locations`], which a
//! [`Chooser`] asks for each request. Any node serves any request, so a stale table costs only a hop.

mod choose;
mod record;
mod stripe;
#[cfg(test)]
mod tests;

pub use choose::{Chooser, Locations, PATHS_MAX, Policy};
pub use record::{Counts, Part, RECORD_MAX_BYTES, Record, RecordError};
pub use stripe::{Algorithm, LANES_MAX, Striping};

/// The SCSI vendor identification and the NVMe model number. Others may give the codes below any meaning.
pub const VENDOR: &str = "Spillway";
/// The SCSI command that reads a record. Its CDB is laid out as that of READ (16), and counts bytes.
pub const SCSI_OPCODE: u8 = 0xd0;
/// The NVMe log page that holds a namespace's record.
pub const LOG_PAGE: u8 = 0xd0;
/// In the result of a read or write, once its controller has read a record: another node served it.
pub const RESULT_FORWARDED: u64 = 1;
