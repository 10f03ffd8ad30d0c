//! Replies that wait for the turn's one vectored send.
//!
//! Headers and small payloads are copied end to end. Pool buffers are sent from where they are, and
//! dropped as soon as their last byte has gone.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Range;

use spillway_engine::Buffer;

/// Up to here a copy is cheaper than one more element in the vector.
const COPY_MAX_BYTES: usize = 1024;
/// Input stops while more copied bytes than this are unsent.
const COPIED_MAX_BYTES: usize = 128 << 10;

enum Segment {
    /// So many of the next copied bytes.
    Copied(usize),
    /// Part of the oldest buffer.
    Slice(Range<usize>),
    /// The oldest buffer has no more slices.
    Release,
}

#[derive(Default)]
pub struct Outbox {
    segments: VecDeque<Segment>,
    copied: Vec<u8>,
    copied_sent: usize,
    buffers: VecDeque<Buffer>,
    buffer_bytes: usize,
}

impl Outbox {
    /// Appends a copy of `bytes`.
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.copied.extend_from_slice(bytes);
        match self.segments.back_mut() {
            Some(Segment::Copied(length)) => *length += bytes.len(),
            _ if bytes.is_empty() => {}
            _ => self.segments.push_back(Segment::Copied(bytes.len())),
        }
    }

    /// Appends the whole of `buffer`.
    #[inline]
    pub fn push_buffer(&mut self, buffer: Buffer) {
        let length = buffer.len();
        self.attach(buffer).push_range(0..length);
    }

    /// Takes a buffer whose parts are to be sent with headers between them.
    #[inline]
    pub fn attach(&mut self, buffer: Buffer) -> Attached<'_> {
        self.buffer_bytes += buffer.pages().len();
        self.buffers.push_back(buffer);
        Attached { outbox: self, is_referenced: false }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    pub(super) fn is_congested(&self) -> bool {
        self.copied.len() - self.copied_sent > COPIED_MAX_BYTES
    }

    /// The unsent bytes, in order.
    pub(super) fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        let (mut copied, mut buffer) = (self.copied_sent, 0);
        self.segments.iter().filter_map(move |segment| match segment {
            Segment::Copied(length) => {
                copied += length;
                Some(IoSlice::new(&self.copied[copied - length..copied]))
            }
            Segment::Slice(range) => Some(IoSlice::new(&self.buffers[buffer][range.clone()])),
            Segment::Release => {
                buffer += 1;
                None
            }
        })
    }

    /// The first `count` bytes of [`Self::slices`] were sent.
    pub(super) fn advance(&mut self, mut count: usize) {
        while let Some(segment) = self.segments.front_mut() {
            let left = match segment {
                Segment::Copied(length) => {
                    let sent = count.min(*length);
                    count -= sent;
                    self.copied_sent += sent;
                    *length -= sent;
                    *length
                }
                Segment::Slice(range) => {
                    let sent = count.min(range.len());
                    count -= sent;
                    range.start += sent;
                    range.len()
                }
                Segment::Release => {
                    self.buffer_bytes -= self.buffers.pop_front().map_or(0, |buffer| buffer.pages().len());
                    0
                }
            };
            if left > 0 {
                break;
            }
            self.segments.pop_front();
        }
        if self.copied_sent * 2 >= self.copied.len() {
            self.copied.drain(..self.copied_sent);
            self.copied_sent = 0;
        }
    }
}

/// The outbox while one buffer is being cut into PDUs.
pub struct Attached<'a> {
    outbox: &'a mut Outbox,
    is_referenced: bool,
}

impl Attached<'_> {
    #[inline]
    pub fn data(&self) -> &[u8] {
        &self.outbox.buffers[self.outbox.buffers.len() - 1]
    }

    /// Appends a copy of `bytes`.
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.outbox.push(bytes);
    }

    /// Appends `range` of the buffer.
    #[inline]
    pub fn push_range(&mut self, range: Range<usize>) {
        if range.len() > COPY_MAX_BYTES {
            assert!(range.end <= self.data().len());
            self.outbox.segments.push_back(Segment::Slice(range));
            self.is_referenced = true;
        } else if let Some(buffer) = self.outbox.buffers.pop_back() {
            self.outbox.push(&buffer[range]);
            self.outbox.buffers.push_back(buffer);
        }
    }
}

impl Drop for Attached<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.is_referenced {
            self.outbox.segments.push_back(Segment::Release);
        } else if let Some(buffer) = self.outbox.buffers.pop_back() {
            self.outbox.buffer_bytes -= buffer.pages().len();
        }
    }
}
