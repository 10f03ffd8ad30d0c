//! The PDUs of one vectored send: headers and digests are copied here, and data stays where it is.
//!
//! A batch is filled only while empty, so its size is fixed however long the socket stays full.

use std::io::IoSlice;
use std::ptr::NonNull;
use std::slice;

use crc_fast::{CrcAlgorithm, Digest};

use crate::checksum::crc32c;
use crate::device::{SEGMENTS_MAX, Segment};
use crate::wire::tcp::{CommonHeader, DIGEST_BYTES, flags};

/// The most that one `sendmsg` takes.
const PIECES_MAX: usize = 1024;
const COPIES_BYTES: usize = 16 << 10;
/// The largest header with its digest and padding, and a data digest.
const PDU_COPIES_MAX_BYTES: usize = 128 + 2 * DIGEST_BYTES;

pub struct Batch {
    /// Never grows, so that pieces may point into it.
    copies: Vec<u8>,
    pieces: Vec<Segment>,
    /// The first piece that is not wholly sent.
    next: usize,
    /// Positions in the stream.
    pub queued_bytes: u64,
    pub sent_bytes: u64,
}

impl Batch {
    pub fn new() -> Self {
        let (copies, pieces) = (Vec::with_capacity(COPIES_BYTES), Vec::with_capacity(PIECES_MAX));
        Self { copies, pieces, next: 0, queued_bytes: 0, sent_bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// Whether any one PDU would fit.
    pub fn has_room(&self) -> bool {
        self.pieces.len() + SEGMENTS_MAX + 2 <= PIECES_MAX
            && self.copies.len() + PDU_COPIES_MAX_BYTES <= COPIES_BYTES
    }

    /// Adds a PDU that starts with `header`, whose first field is `common`.
    ///
    /// # Safety
    /// The data must stay valid and unchanged until it has been sent or the batch is dropped.
    pub unsafe fn push(&mut self, common: CommonHeader, header: &[u8], data: impl Iterator<Item = Segment>) {
        assert!(self.has_room());
        let start = self.copies.len();
        self.copies.extend_from_slice(header);
        if common.flags & flags::HEADER_DIGEST != 0 {
            self.copies.extend_from_slice(&crc32c(header).to_le_bytes());
        }
        self.copies.resize(self.copies.len().max(start + usize::from(common.pdo)), 0);
        self.push_copied(start);
        let first = self.pieces.len();
        self.pieces.extend(data);
        if common.flags & flags::DATA_DIGEST != 0 {
            let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
            for piece in &self.pieces[first..] {
                // SAFETY: the caller answers for the data.
                digest.update(unsafe { slice::from_raw_parts(piece.start.as_ptr(), piece.bytes) });
            }
            let start = self.copies.len();
            self.copies.extend_from_slice(&(digest.finalize() as u32).to_le_bytes());
            self.push_copied(start);
        }
        self.queued_bytes += u64::from(common.plen.get());
    }

    fn push_copied(&mut self, from: usize) {
        let start = NonNull::new(self.copies.as_mut_ptr().wrapping_add(from)).expect("inside an allocation");
        let bytes = self.copies.len() - from;
        match self.pieces.last_mut() {
            Some(last) if from > 0 && last.start.as_ptr().wrapping_add(last.bytes) == start.as_ptr() => {
                last.bytes += bytes;
            }
            _ => self.pieces.push(Segment { start, bytes }),
        }
    }

    pub fn unsent(&self) -> &[IoSlice<'_>] {
        let pieces = &self.pieces[self.next..];
        // SAFETY: both types are laid out as an `iovec`, and `push` was promised that the memory is valid.
        unsafe { slice::from_raw_parts(pieces.as_ptr().cast(), pieces.len()) }
    }

    pub fn advance(&mut self, mut bytes: usize) {
        self.sent_bytes += bytes as u64;
        if self.sent_bytes == self.queued_bytes {
            self.copies.clear();
            self.pieces.clear();
            self.next = 0;
            return;
        }
        while bytes >= self.pieces[self.next].bytes {
            bytes -= self.pieces[self.next].bytes;
            self.next += 1;
        }
        self.pieces[self.next] = self.pieces[self.next].part(bytes, usize::MAX);
    }
}
