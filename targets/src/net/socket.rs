//! Moves bytes between one non-blocking, edge-triggered socket and its link.

use std::io::{ErrorKind, IoSlice, IoSliceMut};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvFlags, SendAncillaryBuffer, SendFlags};
use spillway_engine::Port;

use super::link::Link;
use super::{Close, Outbox};

/// One connection's share of a turn.
const RECEIVES_PER_TURN: usize = 8;
const RECEIVE_BYTES_PER_TURN: usize = 256 << 10;
/// With more, the device idles while its answers are sent. With less, the calls cost more than that gains.
const SEND_BYTES_PER_TURN: usize = 1 << 20;
const SLICES_PER_SEND: usize = 160;
/// How long a closed connection's last replies get to leave.
const FAREWELL: Duration = Duration::from_secs(1);

pub(super) struct Socket {
    pub link: Link,
    /// Whether a receive may find bytes for which no further event will come.
    pub is_readable: bool,
    pub is_writable: bool,
    /// The end of the stream raises no event of its own once it has been reported with data.
    pub is_hung_up: bool,
    /// Whether reading has stopped because the inbox is full.
    pub is_full: bool,
    stream: Option<TcpStream>,
    farewell_until: Option<Instant>,
}

impl Socket {
    pub fn new(stream: TcpStream, link: Link) -> Self {
        Self {
            link,
            is_readable: true,
            is_writable: true,
            is_hung_up: false,
            is_full: false,
            stream: Some(stream),
            farewell_until: None,
        }
    }

    /// Reads and lets the protocol parse. Returns whether any bytes came.
    pub fn receive(&mut self, port: &mut dyn Port, now: Instant) -> bool {
        // A host that has hung up may already be repeating its unread commands on another path.
        if self.is_hung_up && self.link.is_logged_in() {
            self.link.close(Close::Done);
        }
        let mut total = 0;
        for _ in 0..RECEIVES_PER_TURN {
            let Some(stream) = &self.stream else { break };
            let [payload, ahead] = self.link.inbox.space();
            let room = payload.len() + ahead.len();
            self.is_full = room == 0;
            let result = if self.is_full {
                break;
            } else if payload.is_empty() {
                rustix::net::recv(stream, ahead, RecvFlags::empty()).map(|(count, _)| count)
            } else {
                let slices = &mut [IoSliceMut::new(payload), IoSliceMut::new(ahead)];
                rustix::net::recvmsg(stream, slices, &mut RecvAncillaryBuffer::default(), RecvFlags::empty())
                    .map(|message| message.bytes)
            };
            match result {
                Ok(0) => self.lose(Close::Done),
                Ok(count) => {
                    total += count;
                    self.is_readable = count == room || self.is_hung_up;
                    // After a close, input is read and dropped: unread bytes would turn the end of the
                    // stream into a reset, which can overtake the last reply.
                    if self.link.closed.is_none() {
                        self.link.received_bytes += count as u64;
                        self.link.inbox.advance(count);
                        self.link.handle_input(port, now);
                    }
                }
                Err(Errno::AGAIN) => self.is_readable = false,
                Err(Errno::INTR) => {}
                Err(error) => self.fail(error),
            }
            if !self.is_readable || total >= RECEIVE_BYTES_PER_TURN {
                break;
            }
        }
        total > 0
    }

    pub fn has_more_to_send(&self) -> bool {
        self.is_writable && !self.link.outbox.is_empty()
    }

    /// Writes a turn's share of what the outbox holds. Returns whether any bytes left.
    pub fn send(&mut self, now: Instant) -> bool {
        let before = self.link.sent_bytes;
        while self.has_more_to_send() && self.link.sent_bytes - before < SEND_BYTES_PER_TURN as u64 {
            let Some(stream) = &self.stream else { break };
            match send_once(stream, &self.link.outbox) {
                Ok(count) => {
                    self.link.sent_bytes += count as u64;
                    self.link.outbox.advance(count);
                }
                Err(Errno::AGAIN) => self.is_writable = false,
                Err(Errno::INTR) => {}
                Err(error) => self.fail(error),
            }
        }
        if self.link.closed.is_some() {
            self.take_leave(now);
        }
        self.link.sent_bytes > before
    }

    #[cold]
    fn take_leave(&mut self, now: Instant) {
        self.is_full = false;
        if now >= *self.farewell_until.get_or_insert(now + FAREWELL) {
            self.lose(Close::Done);
        } else if let (Some(stream), true) = (&self.stream, self.link.outbox.is_empty())
            && stream.shutdown(Shutdown::Write).is_err()
        {
            self.lose(Close::Done);
        }
    }

    #[cold]
    fn fail(&mut self, error: Errno) {
        self.lose(match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Close::Done,
            _ => Close::fault(error.to_string()),
        });
    }

    #[cold]
    fn lose(&mut self, close: Close) {
        self.link.close(close);
        self.link.outbox = Outbox::default();
        self.stream = None;
        self.is_readable = false;
    }

    /// Whether nothing refers to this connection any more.
    pub fn is_spent(&self) -> bool {
        self.stream.is_none() && self.link.is_finished()
    }
}

fn send_once(stream: &TcpStream, outbox: &Outbox) -> Result<usize, Errno> {
    let mut slices = [IoSlice::new(&[]); SLICES_PER_SEND];
    let mut bytes = 0;
    let share = outbox.slices().take_while(|slice| {
        bytes += slice.len();
        bytes - slice.len() < SEND_BYTES_PER_TURN
    });
    let count = slices.iter_mut().zip(share).map(|(place, slice)| *place = slice).count();
    match &slices[..count] {
        [only] => rustix::net::send(stream, only, SendFlags::NOSIGNAL),
        many => rustix::net::sendmsg(stream, many, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL),
    }
}
