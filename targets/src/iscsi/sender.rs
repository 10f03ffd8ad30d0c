//! Everything that goes to the initiator, numbered and framed.

use std::ops::Range;

use spillway_engine::Buffer;
use spillway_nvme::checksum::crc32c;
use zerocopy::IntoBytes;
use zerocopy::big_endian::U32;

use super::parameters::Parameters;
use super::pdu::{FINAL, NO_TAG, Request, Response, opcode};
use super::window::Window;
use crate::net::{Attached, Outbox};

const HAS_STATUS: u8 = 0x01;
pub const UNDERFLOW: u8 = 0x02;
pub const OVERFLOW: u8 = 0x04;

/// How a SCSI command ends, apart from its status.
#[derive(Clone, Copy)]
pub struct Ending {
    pub tag: U32,
    /// What the command would move, and what the initiator made room for (RFC 7143, 11.4.5).
    pub presented_bytes: u32,
    pub expected_bytes: u32,
}

impl Ending {
    #[inline]
    fn add_residual(self, response: &mut Response) {
        response.prefix.flags |= match self.presented_bytes.cmp(&self.expected_bytes) {
            std::cmp::Ordering::Less => UNDERFLOW,
            std::cmp::Ordering::Equal => 0,
            std::cmp::Ordering::Greater => OVERFLOW,
        };
        response.residual_count = self.presented_bytes.abs_diff(self.expected_bytes).into();
    }
}

/// The outbox together with the data that is being cut into PDUs.
trait Source {
    fn data(&self) -> &[u8];
    fn push(&mut self, bytes: &[u8]);
    fn push_range(&mut self, range: Range<usize>);
}

impl Source for Attached<'_> {
    fn data(&self) -> &[u8] {
        Attached::data(self)
    }

    fn push(&mut self, bytes: &[u8]) {
        Attached::push(self, bytes);
    }

    fn push_range(&mut self, range: Range<usize>) {
        Attached::push_range(self, range);
    }
}

impl Source for (&mut Outbox, &[u8]) {
    fn data(&self) -> &[u8] {
        self.1
    }

    fn push(&mut self, bytes: &[u8]) {
        self.0.push(bytes);
    }

    fn push_range(&mut self, range: Range<usize>) {
        self.0.push(&self.1[range]);
    }
}

#[derive(Default)]
pub struct Sender {
    pub parameters: Parameters,
    pub window: Window,
    stat_sn: u32,
}

impl Sender {
    #[inline]
    fn push(&self, source: &mut impl Source, mut response: Response, range: Range<usize>) {
        response.prefix.lengths = U32::new(range.len() as u32);
        response.exp_cmd_sn = self.window.exp_cmd_sn().into();
        response.max_cmd_sn = self.window.max_cmd_sn().into();
        source.push(response.as_bytes());
        if self.parameters.digests.header {
            source.push(&crc32c(response.as_bytes()).to_le_bytes());
        }
        if !range.is_empty() {
            let trailer = self.parameters.digests.trailer(&source.data()[range.clone()]);
            source.push_range(range);
            source.push(trailer.as_bytes());
        }
    }

    #[inline]
    fn take_stat_sn(&mut self) -> U32 {
        let stat_sn = self.stat_sn;
        self.stat_sn = stat_sn.wrapping_add(1);
        stat_sn.into()
    }

    /// Sends a PDU that uses up a StatSN.
    #[inline]
    pub fn respond(&mut self, outbox: &mut Outbox, response: Response, data: &[u8]) {
        let stat_sn = self.take_stat_sn();
        self.push(&mut (outbox, data), Response { stat_sn, ..response }, 0..data.len());
    }

    /// Sends a PDU that asks the initiator for something: an R2T or a ping.
    #[inline]
    pub fn ask(&self, outbox: &mut Outbox, request: Response) {
        self.push(&mut (outbox, &[][..]), Response { stat_sn: self.stat_sn.into(), ..request }, 0..0);
    }

    pub fn reject(&mut self, outbox: &mut Outbox, reason: u8, header: &Request) {
        let mut response = Response::new(opcode::REJECT, NO_TAG.into());
        response.prefix.response = reason;
        self.respond(outbox, response, header.as_bytes());
    }

    /// Ends a command with a SCSI Response.
    #[inline]
    pub fn status(&mut self, outbox: &mut Outbox, ending: Ending, status: u8, sense: &[u8]) {
        let mut response = Response::new(opcode::SCSI_RESPONSE, ending.tag);
        response.prefix.status = status;
        ending.add_residual(&mut response);
        if sense.is_empty() {
            self.respond(outbox, response, &[]);
        } else {
            self.respond(outbox, response, &[&(sense.len() as u16).to_be_bytes(), sense].concat());
        }
    }

    /// Ends a command well, with data that is sent from where it lies.
    #[inline]
    pub fn buffer_in(&mut self, outbox: &mut Outbox, ending: Ending, buffer: Buffer) {
        self.data_in(&mut outbox.attach(buffer), ending);
    }

    pub fn bytes_in(&mut self, outbox: &mut Outbox, ending: Ending, data: &[u8]) {
        self.data_in(&mut (outbox, data), ending);
    }

    /// The last Data-In carries the status, so there must be at least one byte.
    #[inline]
    fn data_in(&mut self, source: &mut impl Source, ending: Ending) {
        let total = ending.presented_bytes.min(ending.expected_bytes);
        let Parameters { send_segment_bytes, max_burst_bytes, .. } = self.parameters;
        let (mut offset, mut data_sn, mut burst_end) = (0, 0, total.min(max_burst_bytes));
        while offset < total {
            let end = burst_end.min(offset + send_segment_bytes);
            let mut response = Response::new(opcode::DATA_IN, ending.tag);
            response.target_transfer_tag = NO_TAG.into();
            (response.data_sn, response.buffer_offset) = (data_sn.into(), offset.into());
            if end == total {
                response.prefix.flags = FINAL | HAS_STATUS;
                response.stat_sn = self.take_stat_sn();
                ending.add_residual(&mut response);
            } else if end == burst_end {
                burst_end = total.min(end + max_burst_bytes);
            } else {
                response.prefix.flags = 0;
            }
            self.push(source, response, offset as usize..end as usize);
            (offset, data_sn) = (end, data_sn + 1);
        }
    }
}
