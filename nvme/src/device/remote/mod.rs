//! A namespace of another target, over NVMe/TCP.
//!
//! Each queue has a connection to itself. A keeper thread does all that blocks: it connects, keeps the
//! controller alive, and connects again after a loss, while the queues hold their commands.
//!
//! A target that comes back may have lost its volatile cache, and with it writes that hosts were told are
//! done. So every write forces unit access, and that cache never holds the only copy of anything.

mod claim;
mod keeper;
mod queue;
mod session;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixDatagram};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::claim::{Claim, Outcome};
use self::keeper::{Keeper, Tenure};
use self::session::Session;
use super::open::{LOCK_RETRY, LOCK_WAIT};
use super::{Device, Fence, OpenError, Queue};
use crate::host::Settings;

#[derive(Clone, Copy)]
struct Timing {
    keep_alive: Duration,
    /// A command without an answer for this long counts as a lost connection.
    command: Duration,
    /// What a target is given to finish the writes of a connection that it knows has ended.
    settle: Duration,
    /// Commands wait this long for a reconnection. After that they fail until one succeeds.
    outage: Duration,
}

const TIMING: Timing = Timing {
    keep_alive: Duration::from_secs(8),
    command: Duration::from_secs(30),
    settle: Duration::from_millis(500),
    outage: Duration::from_secs(20),
};

struct RemoteDevice {
    keeper: Arc<Keeper>,
    fence: Fence,
}

/// A namespace of another target, and who asks for it.
#[derive(Clone, Copy, Debug)]
pub struct Remote<'a> {
    /// For messages.
    pub name: &'a str,
    pub address: SocketAddr,
    pub subsystem: &'a str,
    pub namespace: u32,
    /// The NQN that the target admits. Nodes may share one.
    pub host: &'a str,
    /// This node's name, which no other node that reaches the namespace may have.
    pub node: &'a str,
}

impl Remote<'_> {
    /// Connects, and reserves the namespace if it can be. One that another node has reserved is refused,
    /// or with `seize` taken from it. Without reservations, only this machine's processes are locked out.
    pub fn open(&self, seize: bool) -> Result<Arc<dyn Device>, OpenError> {
        self.open_with(seize, TIMING)
    }

    /// The fence that an opening would have. This disturbs no owner.
    pub fn probe(&self) -> Result<Fence, OpenError> {
        self.connect(TIMING).map(|(.., session)| session.offer.fence(self.subsystem))
    }

    fn unusable(&self, problem: impl ToString) -> OpenError {
        OpenError::Nvme { name: self.name.into(), problem: problem.to_string() }
    }

    fn connect(&self, timing: Timing) -> Result<(Claim, Settings, Session), OpenError> {
        let claim = Claim::new(self.node, RandomState::new().hash_one(self.node) as u32);
        let settings = Settings {
            host_name: self.host.into(),
            keep_alive: timing.keep_alive,
            ..Settings::new(self.address, self.subsystem, claim.host_id)
        };
        let session = Session::connect(&settings, self.namespace).map_err(|error| self.unusable(error))?;
        Ok((claim, settings, session))
    }

    fn open_with(&self, seize: bool, timing: Timing) -> Result<Arc<dyn Device>, OpenError> {
        let (claim, settings, mut session) = self.connect(timing)?;
        // A reservation binds other nodes, and must be open to seizing from one that is paused on this machine.
        let sharers = session.offer.terms.map_or(0, |_| claim.node_digest());
        let lock = lock(self.name, session.offer.identity ^ u64::from(sharers))?;
        // By then a former holder has seen that it lost the reservation, or the target has given it up.
        let (notice, mut release_after) = (timing.keep_alive * 2, Instant::now());
        match &mut session.reservations {
            // The last owner may have died a moment ago.
            None => std::thread::sleep(timing.settle),
            Some(reservations) => match claim.take(&mut session.controller, reservations, seize, notice) {
                Ok(Outcome::Taken) => {}
                Ok(Outcome::Seized) => release_after = Instant::now() + notice,
                Ok(Outcome::Refused(holder)) => {
                    return Err(OpenError::Reserved { name: self.name.into(), holder });
                }
                Err(error) => return Err(self.unusable(error)),
            },
        }
        let keeper =
            Keeper::start(self.name, settings, timing, session, Tenure { claim, release_after }, lock)
                .map_err(|error| {
                    self.unusable(format!("cannot start a thread: {error}; raise `ulimit -u`"))
                })?;
        Ok(Arc::new(RemoteDevice { fence: keeper.offer.fence(self.subsystem), keeper }))
    }
}

/// An abstract socket's name has one holder at a time, needs no folder, and is freed when that holder dies.
fn lock(name: &str, identity: u64) -> Result<UnixDatagram, OpenError> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        let address = unix::SocketAddr::from_abstract_name(format!("spillway-namespace-{identity:016x}"));
        match address.and_then(|address| UnixDatagram::bind_addr(&address)) {
            Ok(socket) => return Ok(socket),
            Err(cause) if cause.kind() != io::ErrorKind::AddrInUse => {
                return Err(OpenError::System { path: name.into(), action: "lock", cause });
            }
            Err(_) if Instant::now() >= deadline => {
                return Err(OpenError::InUse { path: name.into(), holder: None });
            }
            Err(_) => std::thread::sleep(LOCK_RETRY),
        }
    }
}

impl Device for RemoteDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.keeper.measure())
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(queue::RemoteQueue::new(self.keeper.clone())?))
    }

    fn fence(&self) -> Fence {
        self.fence.clone()
    }

    fn is_fenced(&self) -> bool {
        self.keeper.published.is_fenced()
    }
}
