//! What makes several nodes one target.

mod fellows;

pub use self::fellows::{Fellows, Listener};
