//! What the process-level tests share: a node, the programs that talk to it, and the guest.

mod capture;
mod cluster;
mod guest;
mod load;
mod node;
mod program;

use std::time::{Duration, Instant};

pub use capture::Capture;
pub use cluster::{Cluster, NAMES, THREE_NODES};
pub use guest::{Guest, in_private_network};
pub use load::verifying_load;
pub use node::{IQN, NQN, Node, ONE_LUN};
pub use program::{Finished, Running, qemu_io, rig, run, spillway};

/// Far beyond what anything should take, even on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
