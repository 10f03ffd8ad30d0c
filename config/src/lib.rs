//! The configuration file: its schema and its validation.
//!
//! A [`Config`] is whole and consistent: defaults are filled in, paths are absolute, and every name
//! that it refers to exists. Loading one changes nothing on disk.

mod cluster;
mod device;
mod document;
mod error;
mod front_end;
mod limits;
mod lun;
mod names;
mod node;
mod rebalance;
mod scrub;
mod space;
mod storage;
#[cfg(test)]
mod tests;
mod text;
mod units;
mod value;

pub use cluster::{Cluster, Etcd, Rule, Threshold};
pub use device::{Backing, Device, parse_pci_address};
pub use error::{Error, Invalid};
pub use front_end::{Iscsi, IscsiAuth, Metrics, NvmeAuth, NvmeTcp};
pub use limits::{Limits, parse_bandwidth_limit, parse_iops_limit};
pub use lun::{
    LUN_ID_MAX, Lun, Placement, SECTOR_DEFAULT_BYTES, check_lun_size, parse_lun_id, parse_sector_size,
};
pub use names::{Hosts, nearest, parse_hosts, parse_name};
pub use node::{Config, Poll};
pub use rebalance::Rebalance;
pub use scrub::Scrub;
pub use space::Space;
pub use storage::{
    Aggregate, Algorithm, STRIPE_WIDTH_DEFAULT_BYTES, StripeSet, Volume, parse_algorithm, parse_stripe_width,
};
pub use units::{GIB, KIB, MIB, TIB, format_size, parse_bool, parse_duration, parse_size};
