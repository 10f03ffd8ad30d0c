//! A namespace of another target, over NVMe/TCP.
//!
//! Each queue has a connection to itself. A keeper thread does all that blocks: it connects, keeps the
//! controller alive, and connects again after a loss, while the queues hold their commands.
//!
//! A target that comes back may have lost its volatile cache, and with it writes that hosts were told are
//! done. So every write forces unit access, and that cache never holds the only copy of anything.

mod keeper;
mod queue;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self as unix, UnixDatagram};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};

use self::keeper::{Keeper, Session};
use super::open::{LOCK_RETRY, LOCK_WAIT};
use super::{Device, OpenError, Queue};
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

struct RemoteDevice(Arc<Keeper>);

/// Connects as the host `host_name`, and locks the namespace against this machine's other processes.
/// `name` is for messages.
pub fn open_remote(
    name: &str,
    address: SocketAddr,
    subsystem: &str,
    namespace: u32,
    host_name: &str,
) -> Result<Arc<dyn Device>, OpenError> {
    // A target expects one name to come with one identifier.
    let halves = [CrcAlgorithm::Crc64Nvme, CrcAlgorithm::Crc64Xz]
        .map(|kind| checksum(kind, host_name.as_bytes()).to_be_bytes());
    let settings = Settings {
        host_name: host_name.into(),
        ..Settings::new(address, subsystem, zerocopy::transmute!(halves))
    };
    open_with(name, settings, namespace, TIMING)
}

fn open_with(
    name: &str,
    settings: Settings,
    namespace: u32,
    timing: Timing,
) -> Result<Arc<dyn Device>, OpenError> {
    let unusable = |problem| OpenError::Nvme { name: name.into(), problem };
    let settings = Settings { keep_alive: timing.keep_alive, ..settings };
    let session = Session::connect(&settings, namespace).map_err(|error| unusable(error.to_string()))?;
    let lock = lock(name, session.offer.identity)?;
    // The last owner may have died a moment ago.
    std::thread::sleep(timing.settle);
    let keeper = Keeper::start(name, settings, timing, session, lock);
    let keeper =
        keeper.map_err(|error| unusable(format!("cannot start a thread: {error}; raise `ulimit -u`")))?;
    Ok(Arc::new(RemoteDevice(keeper)))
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
        Ok(self.0.measure())
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(queue::RemoteQueue::new(self.0.clone())?))
    }
}
