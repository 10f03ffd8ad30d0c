//! The management API: JSON over HTTP, on a Unix socket in the state folder. See `docs/api.md`.

mod aggregates;
mod client;
mod cluster;
pub mod fuzz;
mod hosts;
pub mod messages;
mod openapi;
mod orphans;
mod refusal;
mod routes;
mod server;
mod snapshots;
mod socket;

use std::time::Duration;

pub use client::{Client, ClientError};
pub use hosts::name_hosts;
pub use routes::description;
pub(crate) use routes::{Managed, routes};
pub(crate) use server::{Bounds, Server};
pub(crate) use socket::{serving_process, socket_path};

/// For the head of a request, and again for its body.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// From connecting to the end of the answer. Work that has begun goes on regardless.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(300);
