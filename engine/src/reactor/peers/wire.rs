//! One connection to a reactor of another node: its two buffers, and noticing that it has died.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use super::frame::{self, Garbled, Head, Parsed};

pub const BEAT_INTERVAL: Duration = Duration::from_millis(400);
/// Shorter than the shortest lease, so that a dead node's connections end before a takeover.
pub const SILENCE_MAX: Duration = Duration::from_millis(1600);
const INBOX_BYTES: usize = 256 << 10;
/// No further frame joins an outbox that holds this much.
const OUTBOX_BYTES: usize = 256 << 10;
/// Buffers that a large frame has stretched shrink again after so long without one. Links are many, and sooner
/// or later a move crosses each.
const STRETCH_TIME: Duration = Duration::from_secs(2);
/// When to try again to send what the socket had no room for.
const RETRY_INTERVAL: Duration = Duration::from_micros(200);

/// An authenticated connection that never blocks. Dropping it discards what it has not delivered.
pub trait Stream: Read + Write + Send {
    /// Readable when there is something to read. Without one, every turn looks.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;
}

#[derive(Debug, thiserror::Error)]
pub enum Break {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Garbled(#[from] Garbled),
    #[error("it was silent for {SILENCE_MAX:?}")]
    Silent,
    #[error("it was closed")]
    Closed,
}

pub struct Wire {
    pub stream: Box<dyn Stream>,
    pub outbox: Vec<u8>,
    sent: usize,
    inbox: Vec<u8>,
    received: usize,
    heard: Instant,
    spoke: Instant,
    /// When a buffer last needed more than its usual size, if it still has that.
    stretched: Option<Instant>,
}

fn unless_busy(result: io::Result<usize>) -> Result<usize, Break> {
    match result {
        Ok(0) => Err(Break::Closed),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        result => Ok(result?),
    }
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>, now: Instant) -> Self {
        Self {
            stream,
            outbox: Vec::new(),
            sent: 0,
            inbox: vec![0; INBOX_BYTES],
            received: 0,
            heard: now,
            spoke: now,
            stretched: None,
        }
    }

    /// After a silence the other side has given up and sent its jobs anew, so what lies unread is stale.
    pub fn check_silence(&self, now: Instant) -> Result<(), Break> {
        if now >= self.heard + SILENCE_MAX { Err(Break::Silent) } else { Ok(()) }
    }

    /// Reads once, and hands on each whole frame. Returns the bytes read.
    pub fn receive(
        &mut self,
        now: Instant,
        mut handle: impl FnMut(Head, &[u8]) -> Result<(), Garbled>,
    ) -> Result<usize, Break> {
        self.check_silence(now)?;
        let count = unless_busy(self.stream.read(&mut self.inbox[self.received..]))?;
        if count == 0 {
            return Ok(0);
        }
        (self.received, self.heard) = (self.received + count, now);
        let mut taken = 0;
        loop {
            match frame::parse(&self.inbox[taken..self.received])? {
                Parsed::Whole { head, data, bytes } => {
                    handle(head, data)?;
                    taken += bytes;
                }
                Parsed::Partial(bytes) => {
                    if taken > 0 {
                        self.inbox.copy_within(taken..self.received, 0);
                        self.received -= taken;
                    }
                    if bytes > INBOX_BYTES {
                        self.inbox.resize(self.inbox.len().max(bytes), 0);
                        self.stretched = Some(now);
                    }
                    return Ok(count);
                }
            }
        }
    }

    pub fn has_room(&self) -> bool {
        self.outbox.len() < OUTBOX_BYTES
    }

    /// Writes once. Returns the bytes written.
    pub fn send(&mut self, now: Instant) -> Result<usize, Break> {
        if self.outbox.len() > OUTBOX_BYTES {
            self.stretched = Some(now);
        } else if self.outbox.is_empty() {
            if self.received == 0 && self.stretched.take_if(|since| now >= *since + STRETCH_TIME).is_some() {
                (self.inbox, self.outbox) = (vec![0; INBOX_BYTES], Vec::new());
            }
            if now < self.spoke + BEAT_INTERVAL {
                return Ok(0);
            }
            frame::append(&mut self.outbox, &Head::Beat, std::iter::empty());
        }
        let count = unless_busy(self.stream.write(&self.outbox[self.sent..]))?;
        (self.sent, self.spoke) = (self.sent + count, now);
        if self.sent == self.outbox.len() {
            self.outbox.clear();
            self.sent = 0;
        }
        Ok(count)
    }

    pub fn deadline(&self) -> Instant {
        self.spoke + if self.outbox.is_empty() { BEAT_INTERVAL } else { RETRY_INTERVAL }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    impl Stream for VecDeque<u8> {
        fn descriptor(&self) -> Option<BorrowedFd<'_>> {
            None
        }
    }

    #[test]
    fn buffers_keep_their_size_while_large_frames_come_and_shrink_afterwards() {
        let (mut now, large) = (Instant::now(), vec![7; 1 << 20]);
        let mut wire = Wire::new(Box::new(VecDeque::new()), now);
        let mut echo = |data: &[u8]| {
            now += BEAT_INTERVAL;
            frame::append(&mut wire.outbox, &Head::Beat, [data].into_iter());
            wire.send(now).unwrap();
            let mut heard = None;
            while heard.is_none() {
                let hear = |_, bytes: &[u8]| {
                    heard = Some(bytes == data);
                    Ok(())
                };
                wire.receive(now, hear).unwrap();
            }
            assert_eq!((heard, wire.send(now).unwrap()), (Some(true), 0));
            wire.inbox.capacity() + wire.outbox.capacity()
        };
        assert!((0..10).all(|_| echo(&large) > 2 * large.len()));
        let sizes = [(); 6].map(|()| echo(&large[..4096]));
        assert!(sizes[3] > 2 * large.len() && sizes[5] < INBOX_BYTES + OUTBOX_BYTES, "{sizes:?}");
    }
}
