//! The receiving half of a queue's protocol. Every length from the controller is checked against the
//! command that it names before a byte is stored.

use std::slice;

use zerocopy::FromBytes;

use super::pair::{QueuePair, Slot, Stage};
use super::{HostError, Response};
use crate::checksum::crc32c;
use crate::wire::Status;
use crate::wire::tcp::{
    CapsuleResponse, CommonHeader, DIGEST_BYTES, Initialize, Terminate, Transfer, flags, pdu,
};

const PDA_MAX: u8 = 31;
/// The least MAXH2CDATA that the standard allows.
const DATA_MAX_LEAST_BYTES: u32 = 4096;

#[derive(Clone, Copy)]
enum Expect {
    CommonHeader,
    /// The header, its digest and the padding.
    Head,
    Data(Transfer),
    DataDigest(Transfer),
}

pub(super) struct Inbound {
    expect: Expect,
    wanted_bytes: usize,
    have_bytes: usize,
    /// Everything but data gathers here. The offset of data is one byte wide, so a head always fits.
    gathered: [u8; 256],
}

impl Inbound {
    pub fn new() -> Self {
        let wanted_bytes = size_of::<CommonHeader>();
        Self { expect: Expect::CommonHeader, wanted_bytes, have_bytes: 0, gathered: [0; 256] }
    }

    fn start(&mut self, expect: Expect, wanted_bytes: usize) {
        (self.expect, self.wanted_bytes, self.have_bytes) = (expect, wanted_bytes, 0);
    }

    fn read<T: FromBytes>(&self) -> T {
        T::read_from_prefix(&self.gathered).expect("every header fits").0
    }
}

fn require(condition: bool, otherwise_sent: &'static str) -> Result<(), HostError> {
    if condition { Ok(()) } else { Err(HostError::Protocol(otherwise_sent)) }
}

impl QueuePair {
    /// Takes in bytes from the controller. After an error the pair is of no more use.
    pub fn handle_received(&mut self, mut bytes: &[u8], done: &mut Vec<Response>) -> Result<(), HostError> {
        while !bytes.is_empty() {
            let Inbound { expect, wanted_bytes, have_bytes, .. } = self.inbound;
            let (now, later) = bytes.split_at(bytes.len().min(wanted_bytes - have_bytes));
            match expect {
                Expect::Data(_) => self.data_place()[..now.len()].copy_from_slice(now),
                _ => self.inbound.gathered[have_bytes..][..now.len()].copy_from_slice(now),
            }
            self.handle_placed(now.len(), done)?;
            bytes = later;
        }
        Ok(())
    }

    /// Where the next bytes belong if they are data, so that they can be received there. Otherwise empty.
    pub fn data_place(&mut self) -> &mut [u8] {
        let Expect::Data(transfer) = self.inbound.expect else { return &mut [] };
        let have_bytes = self.inbound.have_bytes;
        &mut self.data_of(&transfer)[have_bytes..]
    }

    /// Takes note that `bytes` were received into `data_place`.
    pub fn handle_placed(&mut self, bytes: usize, done: &mut Vec<Response>) -> Result<(), HostError> {
        self.inbound.have_bytes += bytes;
        if self.inbound.have_bytes < self.inbound.wanted_bytes {
            return Ok(());
        }
        match self.inbound.expect {
            Expect::CommonHeader => {
                (self.inbound.expect, self.inbound.wanted_bytes) = (Expect::Head, self.head_bytes()?);
                Ok(())
            }
            Expect::Head => self.handle_head(done),
            Expect::Data(transfer) if self.framing.has_data_digest() => {
                self.inbound.start(Expect::DataDigest(transfer), DIGEST_BYTES);
                Ok(())
            }
            Expect::Data(transfer) => self.end_data(&transfer, done),
            Expect::DataDigest(transfer) => {
                let is_bad = crc32c(self.data_of(&transfer)).to_le_bytes() != self.inbound.read::<[u8; 4]>();
                self.slots[usize::from(transfer.cccid.get())].has_bad_digest |= is_bad;
                self.end_data(&transfer, done)
            }
        }
    }

    fn data_of(&mut self, transfer: &Transfer) -> &mut [u8] {
        let segment = self.slots[usize::from(transfer.cccid.get())].segments[0];
        let part = segment.part(transfer.offset.get() as usize, transfer.length.get() as usize);
        // SAFETY: this is within the memory of an inbound command that has not ended.
        unsafe { slice::from_raw_parts_mut(part.start.as_ptr(), part.bytes) }
    }

    /// Checks a common header, and says how much of its PDU comes before any data.
    fn head_bytes(&self) -> Result<usize, HostError> {
        let common: CommonHeader = self.inbound.read();
        let (hlen, pdo, plen) =
            (usize::from(common.hlen), usize::from(common.pdo), common.plen.get() as usize);
        if common.pdu_type == pdu::C2H_TERM_REQ {
            return Ok(size_of::<Terminate>());
        }
        if self.data_max_bytes.is_none() {
            let is_response =
                common.pdu_type == pdu::IC_RESP && hlen == size_of::<Initialize>() && plen == hlen;
            return require(is_response, "something other than a connection response").map(|()| hlen);
        }
        let is_known = matches!(common.pdu_type, pdu::CAPSULE_RESP | pdu::C2H_DATA | pdu::R2T);
        require(is_known && hlen == size_of::<Transfer>(), "a PDU of the wrong type or header length")?;
        let header_bytes = hlen + DIGEST_BYTES * usize::from(self.framing.has_header_digest());
        if common.pdu_type == pdu::C2H_DATA {
            require(pdo >= header_bytes, "data that overlaps its header").map(|()| pdo)
        } else {
            require(plen == header_bytes, "a PDU of the wrong length").map(|()| plen)
        }
    }

    fn handle_head(&mut self, done: &mut Vec<Response>) -> Result<(), HostError> {
        self.inbound.start(Expect::CommonHeader, size_of::<CommonHeader>());
        let common: CommonHeader = self.inbound.read();
        match common.pdu_type {
            pdu::C2H_TERM_REQ => {
                return Err(HostError::Terminated(self.inbound.read::<Terminate>().fes.get()));
            }
            pdu::IC_RESP => return self.handle_initialize(&self.inbound.read()),
            _ => {}
        }
        if self.framing.has_header_digest() {
            let (header, rest) = self.inbound.gathered.split_at(common.hlen.into());
            require(rest.starts_with(&crc32c(header).to_le_bytes()), "a header with a wrong digest")?;
        }
        match common.pdu_type {
            pdu::C2H_DATA => self.start_data(self.inbound.read()),
            pdu::R2T => self.handle_ready_to_transfer(&self.inbound.read()),
            _ => {
                let completion = self.inbound.read::<CapsuleResponse>().completion;
                self.complete(completion.cid.get(), completion.status(), completion.result.get(), done)
            }
        }
    }

    fn handle_initialize(&mut self, response: &Initialize) -> Result<(), HostError> {
        let is_valid = response.pfv == 0 && response.pda <= PDA_MAX && response.limit >= DATA_MAX_LEAST_BYTES;
        require(is_valid, "a connection response with a field out of range")?;
        if response.dgst != self.framing.digests {
            return Err(HostError::Unsupported(
                "the target does not agree to these digests; turn them off".into(),
            ));
        }
        self.framing.pda = response.pda;
        self.data_max_bytes = Some(response.limit.get() as usize & !3);
        Ok(())
    }

    /// The command that the controller names, which it must have received in full.
    fn awaiting(&mut self, cid: u16) -> Result<&mut Slot, HostError> {
        let sent_bytes = self.batch.sent_bytes;
        let slot = self.slots.get_mut(usize::from(cid));
        slot.filter(|slot| matches!(slot.stage, Stage::Await { stream_bytes } if stream_bytes <= sent_bytes))
            .ok_or(HostError::Protocol("a PDU for a command that was not waiting for one"))
    }

    /// Checks that a transfer continues its command's data, and gives the command and where the transfer ends.
    fn continued(&mut self, transfer: &Transfer, is_inbound: bool) -> Result<(&mut Slot, usize), HostError> {
        let slot = self.awaiting(transfer.cccid.get())?;
        let (offset, length) = (transfer.offset.get() as usize, transfer.length.get() as usize);
        let fits = offset == slot.moved_bytes && (1..=slot.total_bytes - offset).contains(&length);
        require(fits && slot.is_inbound == is_inbound, "a transfer outside its command's data")?;
        Ok((slot, offset + length))
    }

    fn handle_ready_to_transfer(&mut self, transfer: &Transfer) -> Result<(), HostError> {
        let (slot, end) = self.continued(transfer, false)?;
        slot.stage = Stage::SendData { ttag: transfer.ttag.get(), end };
        self.sending.push_back(transfer.cccid.get());
        Ok(())
    }

    fn start_data(&mut self, transfer: Transfer) -> Result<(), HostError> {
        let length = transfer.length.get() as usize;
        let pdu_bytes = usize::from(transfer.common.pdo)
            + length
            + DIGEST_BYTES * usize::from(self.framing.has_data_digest());
        require(transfer.common.plen.get() as usize == pdu_bytes, "a PDU of the wrong length")?;
        let (slot, end) = self.continued(&transfer, true)?;
        slot.moved_bytes = end;
        self.inbound.start(Expect::Data(transfer), length);
        Ok(())
    }

    fn end_data(&mut self, transfer: &Transfer, done: &mut Vec<Response>) -> Result<(), HostError> {
        self.inbound.start(Expect::CommonHeader, size_of::<CommonHeader>());
        if transfer.common.flags & flags::SUCCESS == 0 {
            return Ok(());
        }
        self.complete(transfer.cccid.get(), Status::SUCCESS, 0, done)
    }

    fn complete(
        &mut self,
        cid: u16,
        status: Status,
        result: u64,
        done: &mut Vec<Response>,
    ) -> Result<(), HostError> {
        let slot = self.awaiting(cid)?;
        require(!status.is_success() || slot.moved_bytes == slot.total_bytes, "success before all the data")?;
        let status = if slot.has_bad_digest { Status::TRANSIENT_TRANSPORT_ERROR } else { status };
        slot.stage = Stage::Free;
        done.push(Response { tag: slot.tag, status, result });
        self.free.push(cid);
        Ok(())
    }
}
