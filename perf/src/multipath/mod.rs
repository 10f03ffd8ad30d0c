//! A lane over several paths, as on a multipath host.
//!
//! A request whose connection is lost, goes silent or answers with a path error is sent again on another
//! path, and a lost path is connected again in the background. Its old connection is closed first.

mod bundle;
mod keeper;

use std::fmt;
use std::net::SocketAddr;
use std::time::Instant;

pub(crate) use bundle::Bundle;
use rustix::event::PollFd;
use serde::{Deserialize, Serialize};
pub use spillway_nvme::direct::Policy;
use spillway_nvme::host::{Connection, Data, HostError, Response};
use spillway_nvme::wire::Command;

use crate::LoadError;

/// What one path saw in a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathReport {
    pub address: SocketAddr,
    /// Those that it answered, other than with a path error.
    pub requests: u64,
    /// Those of them that its node passed on. Nodes say so only under the direct policy.
    pub forwarded: u64,
    /// Those that had to be sent again.
    pub resent: u64,
    /// How often a connection was lost.
    pub losses: u64,
    /// Why the direct policy has no location record from it.
    pub fallback: Option<String>,
}

impl PathReport {
    fn new(address: SocketAddr) -> Self {
        Self { address, requests: 0, forwarded: 0, resent: 0, losses: 0, fallback: None }
    }
}

impl fmt::Display for PathReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, requests, forwarded, resent, losses, fallback } = self;
        write!(f, "path {address}: {requests} requests, {forwarded} known to be forwarded, ")?;
        write!(f, "{resent} sent again, {losses} connections lost")?;
        fallback.iter().try_for_each(|reason| write!(f, "; chosen by depth alone, as {reason}"))
    }
}

/// What carries a lane's requests.
pub(crate) enum Carrier {
    One(Box<Connection>),
    Many(Box<Bundle>),
}

impl Carrier {
    /// # Safety
    /// The data, of at most one segment, is the carrier's until the response is returned or it is dropped.
    pub unsafe fn submit(&mut self, command: Command, data: Data<'_>, tag: u32, offset: u64, now: Instant) {
        match self {
            // SAFETY: the caller's promise is passed on.
            Self::One(connection) => unsafe { connection.pair().submit(command, data, tag) },
            // SAFETY: as above.
            Self::Many(bundle) => unsafe { bundle.submit(command, data, tag, offset, now) },
        }
    }

    pub fn send(&mut self) -> Result<(), HostError> {
        match self {
            Self::One(connection) => return connection.send(),
            Self::Many(bundle) => bundle.send(),
        }
        Ok(())
    }

    /// Appends the requests that ended to `done`, and says whether anything came.
    pub fn receive(&mut self, done: &mut Vec<Response>, now: Instant) -> Result<bool, LoadError> {
        match self {
            Self::One(connection) => Ok(connection.receive(done)?),
            Self::Many(bundle) => bundle.receive(done, now),
        }
    }

    pub fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        let (one, many) = match self {
            Self::One(connection) => (Some(&**connection), None),
            Self::Many(bundle) => (None, Some(&**bundle)),
        };
        one.into_iter().chain(many.into_iter().flat_map(Bundle::busy_connections)).map(Connection::interest)
    }

    /// Adds each path's counts to `totals`, and starts them again.
    pub fn add_to(&mut self, totals: &mut Vec<PathReport>) {
        let Self::Many(bundle) = self else { return };
        for (index, report) in bundle.take_reports().enumerate() {
            let Some(total) = totals.get_mut(index) else {
                totals.push(report);
                continue;
            };
            total.requests += report.requests;
            total.forwarded += report.forwarded;
            total.resent += report.resent;
            total.losses += report.losses;
            total.fallback = total.fallback.take().or(report.fallback);
        }
    }
}
