//! Received bytes that the protocol has yet to consume.
//!
//! One receive brings many small PDUs. A payload that has not all arrived is received straight into its
//! pool buffer, and while payloads are large little is read ahead of them, so that little is copied.

use std::ops::Range;

use spillway_engine::Buffer;

/// The most that [`Inbox::bytes`] can show at once, and so the longest PDU that can be parsed in place.
pub const INBOX_MAX_BYTES: usize = 256 << 10;
const INBOX_FIRST_BYTES: usize = 4 << 10;
/// From here up, copying a payload costs more than a receive of its own.
const LARGE_PAYLOAD_BYTES: usize = 32 << 10;
const READ_AHEAD_OF_LARGE_BYTES: usize = 1 << 10;

struct Payload {
    buffer: Buffer,
    missing: Range<usize>,
}

pub struct Inbox {
    memory: Vec<u8>,
    filled: Range<usize>,
    payload: Option<Payload>,
    discard_bytes: usize,
    /// Doubles with each receive that fills it, and shrinks at each large payload.
    read_ahead_bytes: usize,
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self {
            memory: Vec::new(),
            filled: 0..0,
            payload: None,
            discard_bytes: 0,
            read_ahead_bytes: INBOX_FIRST_BYTES,
        }
    }

    /// What has arrived. Empty until a payload or a discard in progress is complete.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.memory[self.filled.clone()]
    }

    /// Drops the next `count` bytes of the stream, whether or not they have arrived.
    #[inline]
    pub fn consume(&mut self, count: usize) {
        let present = count.min(self.filled.len());
        self.filled.start += present;
        self.discard_bytes += count - present;
    }

    /// Directs the next bytes of the stream to `range` of `buffer`.
    #[inline]
    pub fn begin_payload(&mut self, mut buffer: Buffer, range: Range<usize>) {
        assert!(self.payload.is_none() && self.discard_bytes == 0 && range.end <= buffer.len());
        if range.len() >= LARGE_PAYLOAD_BYTES {
            self.read_ahead_bytes = READ_AHEAD_OF_LARGE_BYTES;
        }
        let present = range.len().min(self.filled.len());
        buffer[range.start..][..present].copy_from_slice(&self.bytes()[..present]);
        self.filled.start += present;
        self.payload = Some(Payload { buffer, missing: range.start + present..range.end });
    }

    /// The buffer given to [`Self::begin_payload`], once its range is full.
    #[inline]
    pub fn take_payload(&mut self) -> Option<Buffer> {
        self.payload.take_if(|payload| payload.missing.is_empty()).map(|payload| payload.buffer)
    }

    /// Whether the stream stands in the middle of something.
    pub(super) fn is_unfinished(&self) -> bool {
        !self.filled.is_empty() || self.payload.is_some() || self.discard_bytes > 0
    }

    pub(super) fn holds_buffer(&self) -> bool {
        self.payload.is_some()
    }

    /// Where the next bytes go, in order. Both are empty if the inbox is full.
    pub(super) fn space(&mut self) -> [&mut [u8]; 2] {
        if self.filled.start > 0 {
            self.memory.copy_within(self.filled.clone(), 0);
            self.filled = 0..self.filled.len();
        }
        let end = (self.filled.end + self.read_ahead_bytes).min(INBOX_MAX_BYTES);
        if end > self.memory.len() {
            self.memory.resize(end.next_power_of_two(), 0);
        }
        let payload = self.payload.as_mut().map(|payload| &mut payload.buffer[payload.missing.clone()]);
        [payload.unwrap_or_default(), &mut self.memory[self.filled.end..end]]
    }

    /// `count` bytes were written to [`Self::space`].
    pub(super) fn advance(&mut self, mut count: usize) {
        if let Some(payload) = &mut self.payload {
            let direct = count.min(payload.missing.len());
            payload.missing.start += direct;
            count -= direct;
        }
        if count == self.read_ahead_bytes {
            self.read_ahead_bytes = (count * 2).min(INBOX_MAX_BYTES);
        }
        self.filled.end += count;
        let discarded = count.min(self.discard_bytes);
        self.filled.start += discarded;
        self.discard_bytes -= discarded;
    }
}
