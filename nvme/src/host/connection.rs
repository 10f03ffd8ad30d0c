//! A queue pair on a non-blocking socket.

use std::io::{IoSliceMut, Read};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags, recv, sendmsg};

use super::{Data, HostError, QueuePair, Response, Settings};
use crate::wire::Command;
use crate::wire::tcp::flags;

const RECEIVE_BYTES: usize = 256 << 10;
/// With this much of a PDU's data still to come, the data is received in place, and so is the next PDU's.
const IN_PLACE_BYTES: usize = 32 << 10;
/// Room for a digest, a response and the header of the next data.
const HEADERS_BYTES: usize = 64;

/// One queue of a controller. After an error, drop it: its commands are lost, and their memory is free.
pub struct Connection {
    socket: TcpStream,
    pair: QueuePair,
    received: Box<[u8]>,
}

impl Connection {
    pub(super) fn open(settings: &Settings, depth: u16) -> Result<Self, HostError> {
        let socket = TcpStream::connect_timeout(&settings.address, settings.timeout)
            .map_err(|cause| HostError::Connect { address: settings.address, cause })?;
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let digests = u8::from(settings.header_digest) * flags::HEADER_DIGEST
            + u8::from(settings.data_digest) * flags::DATA_DIGEST;
        Ok(Self { socket, pair: QueuePair::new(depth, digests), received: vec![0; RECEIVE_BYTES].into() })
    }

    /// Where commands are submitted. They leave at the next `send`.
    pub fn pair(&mut self) -> &mut QueuePair {
        &mut self.pair
    }

    /// Sends as much as the socket takes.
    pub fn send(&mut self) -> Result<(), HostError> {
        while self.pair.wants_transmit() {
            let pieces = self.pair.poll_transmit();
            match sendmsg(&self.socket, pieces, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL) {
                Ok(bytes) => self.pair.handle_sent(bytes),
                Err(Errno::AGAIN | Errno::INTR) => break,
                Err(errno) => return Err(HostError::Socket(errno.into())),
            }
        }
        Ok(())
    }

    /// Receives once, appends the commands that ended to `done`, and says whether anything came.
    pub fn receive(&mut self, done: &mut Vec<Response>) -> Result<bool, HostError> {
        let place = self.pair.data_place();
        let place_bytes = if place.len() < IN_PLACE_BYTES { 0 } else { place.len() };
        let result = if place_bytes == 0 {
            recv(&self.socket, &mut self.received[..], RecvFlags::empty())
                .map(|(bytes, _)| bytes)
                .map_err(Into::into)
        } else {
            self.socket.read_vectored(&mut [
                IoSliceMut::new(place),
                IoSliceMut::new(&mut self.received[..HEADERS_BYTES]),
            ])
        };
        match result {
            Ok(0) => Err(HostError::Closed),
            Ok(bytes) => {
                self.pair.handle_placed(bytes.min(place_bytes), done)?;
                self.pair.handle_received(&self.received[..bytes.saturating_sub(place_bytes)], done)?;
                Ok(true)
            }
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::AGAIN | Errno::INTR)) => {
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// What to wait for before `send` or `receive` can do more.
    pub fn interest(&self) -> PollFd<'_> {
        let writable = if self.pair.wants_transmit() { PollFlags::OUT } else { PollFlags::empty() };
        PollFd::new(&self.socket, PollFlags::IN | writable)
    }

    /// Runs one command on an idle queue, blocking, and gives its response.
    ///
    /// # Safety
    /// As for [`QueuePair::submit`]. After an error the connection must not be used again.
    pub(super) unsafe fn execute(
        &mut self,
        what: &'static str,
        command: Command,
        data: Data<'_>,
        timeout: Duration,
    ) -> Result<Response, HostError> {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.pair.submit(command, data, 0) };
        self.finish(what, timeout)
    }

    /// Blocks until the one command outstanding has ended.
    pub(super) fn finish(&mut self, what: &'static str, timeout: Duration) -> Result<Response, HostError> {
        let deadline = Instant::now() + timeout;
        let mut done = Vec::new();
        loop {
            self.send()?;
            let left = deadline.checked_duration_since(Instant::now()).ok_or(HostError::Timeout(what))?;
            // An interrupted wait only makes the loop look again.
            let _ = rustix::event::poll(&mut [self.interest()], Timespec::try_from(left).ok().as_ref());
            self.receive(&mut done)?;
            if let Some(response) = done.pop() {
                return Ok(response);
            }
        }
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
