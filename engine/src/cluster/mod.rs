//! What makes several nodes one target: etcd, and the connections between them.
//!
//! Who does what across them is in `control` and `steward`, which a node on its own runs as well.

#![cfg_attr(
    not(feature = "cluster"),
    allow(dead_code, unused_imports, reason = "only etcd's side uses some of it")
)]

pub mod calls;
#[cfg_attr(not(feature = "cluster"), path = "without_etcd.rs")]
mod etcd;
mod fellows;
mod handshake;
mod lease;
pub mod network;
mod secret;
mod view;

pub use self::etcd::{Membership, join, records};
pub use self::fellows::{Fellows, Listener};
pub use self::handshake::{Credentials, PROTOCOL_VERSION, Purpose};
pub use self::lease::Lease;
pub use self::secret::Secret;
pub use self::view::{Member, View};

/// A node that asks to be a member.
pub struct Applicant {
    pub name: String,
    pub address: String,
    /// As in [`Member`].
    pub seat: String,
    pub secret: Secret,
}
