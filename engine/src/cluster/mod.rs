//! What makes several nodes one target: etcd, and the connections between them.
//!
//! Who does what across them is in `control` and `steward`, which a node on its own runs as well.

pub mod calls;
#[cfg_attr(not(feature = "cluster"), path = "without_etcd.rs")]
mod etcd;
mod fellows;
mod handshake;
mod lease;
pub mod network;
mod secret;
mod view;

pub use self::etcd::{Membership, join, records, require_stopped};
pub use self::fellows::{Fellows, Listener};
pub use self::handshake::{Credentials, PROTOCOL_VERSION, Purpose};
pub use self::lease::Lease;
pub use self::secret::Secret;
#[cfg(any(feature = "cluster", test))]
pub use self::view::Member;
pub use self::view::View;

/// A node that asks to be a member.
#[cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "without etcd it is refused unread"))]
pub struct Applicant {
    pub name: String,
    pub address: String,
    /// As in [`view::Member`].
    pub seat: String,
    pub secret: Secret,
}
