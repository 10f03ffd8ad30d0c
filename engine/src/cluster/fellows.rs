//! How the front ends of one node speak to those of the others, about what must hold on every path.

use std::io;
use std::sync::Arc;

use crate::{Error, NodeId, Table};

/// The other nodes of a cluster. Every method may block, so none is for a reactor's thread.
pub trait Fellows: Send + Sync {
    /// The LUNs and nodes as this node's reactors have them.
    fn table(&self) -> Arc<Table>;

    /// Sets what answers the other nodes. Until then their calls are answered with nothing.
    fn listen(&self, listener: Arc<dyn Listener>);

    /// Calls every other node that is up or owns a volume, all at once, and waits for each answer.
    fn call_all(&self, message: &[u8]) -> Vec<(NodeId, Result<Vec<u8>, Error>)>;
}

/// Runs on ordinary threads, several at once, and may block.
pub trait Listener: Send + Sync {
    fn hear(&self, from: NodeId, message: &[u8]) -> Vec<u8>;

    /// This node may have missed calls. If it was counted as down, it stays so until this succeeds.
    fn catch_up(&self) -> io::Result<()>;
}
