//! One queue's commands, and the sending half of its protocol. `receive.rs` has the other half.
//!
//! A command's identifier is its slot. The command ends only when none of its memory is waiting to be sent.

use std::collections::VecDeque;
use std::io::IoSlice;

use zerocopy::IntoBytes;

use super::Data;
use super::batch::Batch;
use super::receive::Inbound;
use crate::device::{SEGMENTS_MAX, Segment};
use crate::wire::Command;
use crate::wire::command::{self, DataPointer};
use crate::wire::tcp::{ADMIN_IN_CAPSULE_BYTES, CapsuleCommand, Framing, Initialize, Transfer, flags, pdu};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Free,
    SendCapsule,
    /// The controller has asked for the data up to `end`.
    SendData {
        ttag: u16,
        end: usize,
    },
    /// Everything is in the stream, ahead of this position.
    Await {
        stream_bytes: u64,
    },
}

pub(super) struct Slot {
    pub stage: Stage,
    pub tag: u32,
    command: Command,
    pub segments: Vec<Segment>,
    pub is_inbound: bool,
    pub total_bytes: usize,
    pub moved_bytes: usize,
    pub has_bad_digest: bool,
}

/// The host's side of one NVMe/TCP queue: bytes go in, and bytes and responses come out.
pub struct QueuePair {
    pub(super) slots: Box<[Slot]>,
    pub(super) free: Vec<u16>,
    /// The slots that have something to send.
    pub(super) sending: VecDeque<u16>,
    pub(super) batch: Batch,
    pub(super) inbound: Inbound,
    pub(super) framing: Framing,
    /// MAXH2CDATA, once the controller has said it.
    pub(super) data_max_bytes: Option<usize>,
    in_capsule_max_bytes: usize,
}

// SAFETY: the pointers lead into the pair's own allocations, or to memory that a command has to itself.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// A queue for `depth` commands at once, which starts by asking for `digests`.
    pub fn new(depth: u16, digests: u8) -> Self {
        let slot = |_| Slot {
            stage: Stage::Free,
            tag: 0,
            command: Command::default(),
            segments: Vec::with_capacity(SEGMENTS_MAX),
            is_inbound: false,
            total_bytes: 0,
            moved_bytes: 0,
            has_bad_digest: false,
        };
        let mut batch = Batch::new();
        let request = Initialize::new(pdu::IC_REQ, digests, 0);
        // SAFETY: there is no data.
        unsafe { batch.push(request.common, request.as_bytes(), std::iter::empty()) };
        Self {
            slots: (0..depth).map(slot).collect(),
            free: (0..depth).rev().collect(),
            sending: VecDeque::with_capacity(depth.into()),
            batch,
            inbound: Inbound::new(),
            framing: Framing { digests, pda: 0 },
            data_max_bytes: None,
            in_capsule_max_bytes: ADMIN_IN_CAPSULE_BYTES,
        }
    }

    /// Data of more than `bytes` waits until the controller asks for it.
    pub fn set_in_capsule_max_bytes(&mut self, bytes: usize) {
        self.in_capsule_max_bytes = bytes;
    }

    pub fn outstanding(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Queues a command, filling in its identifier and data pointer. The caller keeps to the depth.
    ///
    /// # Safety
    /// The data must stay valid until the command's response is returned or the pair is dropped. Until then
    /// nothing else may write it, nor read it if it is inbound.
    pub unsafe fn submit(&mut self, mut command: Command, data: Data<'_>, tag: u32) {
        let cid = self.free.pop().expect("the caller keeps to the queue's depth");
        let slot = &mut self.slots[usize::from(cid)];
        slot.segments.clear();
        match data {
            Data::None => {}
            Data::In(segment) => slot.segments.push(segment),
            Data::Out(segments) => {
                assert!(segments.len() <= SEGMENTS_MAX);
                slot.segments.extend_from_slice(segments);
            }
        }
        slot.total_bytes = slot.segments.iter().map(|segment| segment.bytes).sum();
        let length = u32::try_from(slot.total_bytes).expect("a command moves less than 4 GiB");
        let in_capsule = matches!(data, Data::Out(_)) && slot.total_bytes <= self.in_capsule_max_bytes;
        command.cid = cid.into();
        command.flags |= command::flags::SGL;
        command.dptr =
            if in_capsule { DataPointer::in_capsule(length) } else { DataPointer::transport(length) };
        slot.moved_bytes = if in_capsule { slot.total_bytes } else { 0 };
        slot.is_inbound = matches!(data, Data::In(_));
        (slot.stage, slot.tag, slot.command, slot.has_bad_digest) = (Stage::SendCapsule, tag, command, false);
        self.sending.push_back(cid);
    }

    /// Whether `poll_transmit` has anything.
    pub fn wants_transmit(&self) -> bool {
        !self.batch.is_empty() || (self.data_max_bytes.is_some() && !self.sending.is_empty())
    }

    /// The next bytes to send.
    pub fn poll_transmit(&mut self) -> &[IoSlice<'_>] {
        if let Some(data_max_bytes) = self.data_max_bytes.filter(|_| self.batch.is_empty()) {
            while self.batch.has_room()
                && let Some(&cid) = self.sending.front()
            {
                if self.push_pdu(cid, data_max_bytes) {
                    self.slots[usize::from(cid)].stage =
                        Stage::Await { stream_bytes: self.batch.queued_bytes };
                    self.sending.pop_front();
                }
            }
        }
        self.batch.unsent()
    }

    /// Takes note that the first `bytes` from `poll_transmit` have gone.
    pub fn handle_sent(&mut self, bytes: usize) {
        self.batch.advance(bytes);
    }

    /// Adds a command's next PDU to the batch, and says whether that was its last for now.
    fn push_pdu(&mut self, cid: u16, data_max_bytes: usize) -> bool {
        let slot = &mut self.slots[usize::from(cid)];
        let Stage::SendData { ttag, end } = slot.stage else {
            let common = self.framing.header::<CapsuleCommand>(pdu::CAPSULE_CMD, 0, slot.moved_bytes);
            let header = CapsuleCommand { common, command: slot.command };
            // SAFETY: the submitter keeps the data until the response, which is refused before this is sent.
            unsafe {
                self.batch.push(common, header.as_bytes(), window(&slot.segments, 0, slot.moved_bytes))
            };
            return true;
        };
        let (offset, bytes) = (slot.moved_bytes, (end - slot.moved_bytes).min(data_max_bytes));
        slot.moved_bytes += bytes;
        let is_last = slot.moved_bytes == end;
        let header = Transfer {
            common: self.framing.header::<Transfer>(
                pdu::H2C_DATA,
                if is_last { flags::LAST_PDU } else { 0 },
                bytes,
            ),
            cccid: cid.into(),
            ttag: ttag.into(),
            offset: (offset as u32).into(),
            length: (bytes as u32).into(),
            ..Transfer::default()
        };
        // SAFETY: as above.
        unsafe { self.batch.push(header.common, header.as_bytes(), window(&slot.segments, offset, bytes)) };
        is_last
    }
}

/// The parts of `segments` that hold `bytes` from `offset`.
pub(crate) fn window(
    segments: &[Segment],
    mut offset: usize,
    mut bytes: usize,
) -> impl Iterator<Item = Segment> {
    segments.iter().filter_map(move |segment| {
        let part = segment.part(offset, bytes);
        offset = offset.saturating_sub(segment.bytes);
        bytes -= part.bytes;
        (part.bytes > 0).then_some(part)
    })
}
