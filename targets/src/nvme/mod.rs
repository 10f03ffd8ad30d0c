//! The NVMe subsystem: fabrics controllers with the NVM command set, and discovery.
//!
//! A [`Queue`] is one connection's share of a controller, and owns all that its commands touch. What
//! queues share sits in a controller behind an `Arc`, of which a read or write loads only atomics.

mod abort;
mod access;
mod admin;
mod auth;
mod connect;
mod controller;
mod events;
mod features;
mod fused;
mod health;
mod identify;
mod logs;
mod namespaces;
mod nvm;
mod plan;
mod queue;
mod reservation;
mod session;
mod steps;
mod subsystem;
mod task;

use std::net::SocketAddr;

pub use auth::{Credentials, Secret, SecretError};
pub(crate) use queue::{DataError, Intake, Queue};
pub(crate) use subsystem::Subsystem;
pub(crate) use task::{Data, Output, Tag};

/// The most commands that a queue holds.
pub const QUEUE_ENTRIES_MAX: u16 = 256;
/// For each controller.
pub const IO_QUEUES_MAX: u16 = 128;
/// The highest namespace ID.
pub const NAMESPACES_MAX: u32 = spillway_config::LUN_ID_MAX;
/// A write up to this size needs no R2T.
pub const IN_CAPSULE_MAX_BYTES: usize = 128 << 10;

#[derive(Debug)]
pub struct Settings {
    /// The subsystem's NQN.
    pub name: String,
    /// The bound addresses, which discovery reports.
    pub addresses: Vec<SocketAddr>,
    /// If there are any, only these hosts may connect, and they must authenticate.
    pub credentials: Vec<Credentials>,
}
