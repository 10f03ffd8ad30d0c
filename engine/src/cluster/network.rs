//! TCP between nodes: dialling and accepting, each with its handshake, on ordinary threads.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::handshake::{Credentials, Purpose, Refusal};
use crate::reactor::peers::{SILENCE_MAX, Stream};
use crate::{Error, NodeId, lock};

const CONNECT_WAIT: Duration = Duration::from_secs(1);
/// Connections that may be in their handshake at once. Any more are closed.
const STRANGERS_MAX: usize = 256;
/// A process that was just killed holds its port a moment longer.
const PORT_WAIT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

impl Stream for TcpStream {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}

/// A stream in its handshake, which must end in time however slowly its bytes come.
struct Greeting<'a>(&'a TcpStream, Instant);

impl Read for Greeting<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.1.elapsed() > SILENCE_MAX { Err(io::ErrorKind::TimedOut.into()) } else { self.0.read(into) }
    }
}

impl Write for Greeting<'_> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.0.write(from)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn greet(stream: &TcpStream) -> io::Result<Greeting<'_>> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(SILENCE_MAX))?;
    stream.set_write_timeout(Some(SILENCE_MAX))?;
    Ok(Greeting(stream, Instant::now()))
}

/// For a reactor. Closing it discards what is unsent, which must not arrive once a partition has healed.
pub fn polled(stream: TcpStream) -> io::Result<Box<dyn Stream>> {
    rustix::net::sockopt::set_socket_linger(&stream, Some(Duration::ZERO))?;
    stream.set_nonblocking(true)?;
    Ok(Box::new(stream))
}

pub fn dial(
    credentials: &Credentials,
    node: NodeId,
    address: &str,
    purpose: Purpose,
) -> Result<TcpStream, Refusal> {
    let stream = TcpStream::connect_timeout(&address.parse().map_err(io::Error::other)?, CONNECT_WAIT)?;
    credentials.call(&mut greet(&stream)?, node, purpose)?;
    Ok(stream)
}

pub fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    let deadline = Instant::now() + PORT_WAIT;
    loop {
        match TcpListener::bind(address) {
            Err(cause) if cause.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                thread::sleep(RETRY_INTERVAL);
            }
            result => {
                let refuse =
                    |cause| format!("cannot listen on {address}: {cause}; choose another `cluster.listen`");
                return result.map_err(|cause| Error::Invalid(refuse(cause)));
            }
        }
    }
}

/// Accepts connections until it is dropped.
pub struct Acceptor {
    listener: Arc<TcpListener>,
    stopping: Arc<AtomicBool>,
}

impl Acceptor {
    /// `take` gets each connection whose caller has proven itself, on a thread that it may keep.
    pub fn start(
        listener: TcpListener,
        credentials: Credentials,
        take: impl Fn(NodeId, Purpose, TcpStream) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let acceptor = Self { listener: Arc::new(listener), stopping: Arc::default() };
        let (listener, stopping) = (acceptor.listener.clone(), acceptor.stopping.clone());
        let (shared, strangers) = (Arc::new((credentials, take, Mutex::new(None::<Instant>))), Arc::new(()));
        thread::Builder::new().name("cluster".into()).spawn(move || {
            while !stopping.load(Relaxed) {
                let Ok((stream, address)) = listener.accept() else {
                    thread::sleep(RETRY_INTERVAL);
                    continue;
                };
                let (shared, stranger) = (shared.clone(), strangers.clone());
                let serve = move || {
                    let (credentials, take, complained) = &*shared;
                    let greeted = greet(&stream).map_err(Refusal::from);
                    let answered = greeted.and_then(|mut greeting| credentials.answer(&mut greeting));
                    drop(stranger);
                    match answered {
                        Ok((node, purpose)) => take(node, purpose, stream),
                        Err(Refusal::Broken(_)) => {}
                        Err(_) if lock(complained).is_some_and(|at| at.elapsed() < COMPLAINT_INTERVAL) => {}
                        Err(refusal) => {
                            *lock(complained) = Some(Instant::now());
                            tracing::warn!("refused a node's connection from {address}: {refusal}");
                        }
                    }
                };
                if Arc::strong_count(&strangers) <= STRANGERS_MAX {
                    // Without a thread the connection closes, and its caller tries again.
                    _ = thread::Builder::new().name("cluster".into()).spawn(serve);
                }
            }
        })?;
        Ok(acceptor)
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        // This ends the wait in `accept`.
        _ = rustix::net::shutdown(&*self.listener, rustix::net::Shutdown::Both);
    }
}

pub fn hang_up(stream: &TcpStream) {
    // It may have ended already.
    _ = stream.shutdown(Shutdown::Both);
}
