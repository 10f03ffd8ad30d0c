//! The boundary between a reactor and the protocol code that runs on it.

use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Instant;

use crate::{Buffer, Completion, Request, Table};

/// A reactor's way into the engine.
pub trait Port {
    /// The LUNs now. It changes only between turns of the loop.
    fn table(&self) -> &Arc<Table>;

    /// A buffer for `bytes` at `offset` of a LUN, or `None` for now. It holds stale data of any host.
    fn buffer(&mut self, offset: u64, bytes: usize) -> Option<Buffer>;

    /// Starts a request, which always completes. Gives it back while too many are in flight.
    fn submit(&mut self, request: Request) -> Result<(), Request>;

    /// The next finished request.
    fn completion(&mut self) -> Option<Completion>;

    /// Says that the host of the requests with these tags has gone. They still complete, but none is held
    /// for an absent node: sent late, it could undo what the host has written through another path.
    fn abandon(&mut self, _tags: RangeInclusive<u64>) {}
}

/// The connections of one reactor. Each turn of the loop calls `receive`, runs the volumes, and calls
/// `send`. Both return whether they did any work, and neither blocks.
pub trait Frontend {
    /// Accepts, reads and submits.
    fn receive(&mut self, port: &mut dyn Port, now: Instant) -> bool;

    /// Takes every completion from the port, and writes replies.
    fn send(&mut self, port: &mut dyn Port, now: Instant) -> bool;

    /// Closes every connection, without reading what it has sent. The reactor has stood still for so long
    /// that hosts may have sent the same requests through another node, and later ones.
    fn hang_up(&mut self);

    /// Readable while there is work; an idle reactor sleeps on it.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// When the next turn is due even if nothing arrives.
    fn deadline(&self) -> Option<Instant>;
}
