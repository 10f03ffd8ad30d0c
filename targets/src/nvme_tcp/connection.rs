//! One connection's place in its stream of PDUs.

use std::mem::offset_of;
use std::ops::Range;

use spillway_engine::{Buffer, Completion};
use spillway_nvme::checksum::crc32c;
use spillway_nvme::wire::tcp::{ADMIN_IN_CAPSULE_BYTES, DIGEST_BYTES, Framing, Transfer, fes};

use super::receive::{self, Parsed, Pdu, Violation};
use super::send;
use crate::net::{Close, Connection, Io};
use crate::nvme::{DataError, IN_CAPSULE_MAX_BYTES, Intake, Queue, Tag};

/// The data of the current PDU, on its way into `range` of a task's buffer.
struct Incoming {
    tag: Tag,
    range: Range<usize>,
    /// Present while only the digest is missing.
    filled: Option<Buffer>,
}

pub struct TcpQueue {
    queue: Queue,
    framing: Option<Framing>,
    incoming: Option<Incoming>,
}

impl TcpQueue {
    pub fn new(queue: Queue) -> Self {
        Self { queue, framing: None, incoming: None }
    }

    /// Takes the next header. False if it has not arrived, or must wait.
    #[inline]
    fn take_header(&mut self, io: &mut Io<'_>) -> Result<bool, Close> {
        let in_capsule_max = if self.queue.is_io() { IN_CAPSULE_MAX_BYTES } else { ADMIN_IN_CAPSULE_BYTES };
        let parsed = receive::parse(io.inbox.bytes(), self.framing, in_capsule_max);
        let Some(Parsed { pdu, head_bytes, data_bytes }) = parsed.map_err(|fault| terminate(io, fault))?
        else {
            return Ok(false);
        };
        let destination = match pdu {
            Pdu::Command(command) => match self.queue.accept(io, &command, data_bytes)? {
                Intake::Taken => None,
                Intake::Blocked => return Ok(false),
                Intake::Data { tag, buffer } => Some((tag, buffer, 0)),
            },
            Pdu::Data(Transfer { ttag, cccid, offset, length, .. }) => {
                let buffer = self.queue.begin_data(ttag.get(), cccid.get(), offset.get(), length.get());
                let buffer = buffer.map_err(|error| terminate(io, violation(error)))?;
                Some((ttag.get(), buffer, offset.get() as usize))
            }
            Pdu::Initialize(framing) => {
                self.framing = Some(framing);
                send::initialized(io.outbox, framing);
                None
            }
            Pdu::Terminate { status } => {
                return Err(Close::fault(format!("the host reported fatal transport error {status}")));
            }
        };
        io.inbox.consume(head_bytes);
        if let Some((tag, buffer, offset)) = destination {
            let range = offset..offset + data_bytes;
            io.inbox.begin_payload(buffer, range.clone());
            self.incoming = Some(Incoming { tag, range, filled: None });
        }
        Ok(true)
    }

    /// Hands the current PDU's data to the queue. False if some of it has not arrived.
    #[inline]
    fn take_data(&mut self, io: &mut Io<'_>) -> bool {
        let Some(incoming) = &mut self.incoming else { return true };
        let Some(buffer) = incoming.filled.take().or_else(|| io.inbox.take_payload()) else { return false };
        let mut is_intact = true;
        if self.framing.is_some_and(Framing::has_data_digest) {
            let Some(digest) = io.inbox.bytes().first_chunk() else {
                incoming.filled = Some(buffer);
                return false;
            };
            is_intact = u32::from_le_bytes(*digest) == crc32c(&buffer[incoming.range.clone()]);
            io.inbox.consume(DIGEST_BYTES);
        }
        self.queue.end_data(io, incoming.tag, buffer, incoming.range.len() as u32, is_intact);
        self.incoming = None;
        true
    }

    #[inline]
    fn send_outputs(&mut self, io: &mut Io<'_>) {
        while let Some(output) = self.queue.next_output() {
            send::output(io.outbox, self.framing.unwrap_or_default(), self.queue.has_flow_control(), output);
        }
    }
}

impl Connection for TcpQueue {
    fn handle_input(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        self.queue.retry(io);
        while self.take_data(io) {
            self.send_outputs(io);
            if !io.has_room() || !self.take_header(io)? {
                break;
            }
        }
        // Data that has just arrived may have made room to solicit more.
        self.queue.retry(io);
        self.send_outputs(io);
        Ok(())
    }

    fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) -> Result<(), Close> {
        self.queue.handle_completion(io, completion);
        self.send_outputs(io);
        Ok(())
    }

    fn handle_wake(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        self.queue.handle_wake(io)?;
        self.send_outputs(io);
        Ok(())
    }

    fn is_logged_in(&self) -> bool {
        self.queue.is_logged_in()
    }

    fn handle_close(&mut self) {
        self.queue.handle_close();
    }
}

fn violation(error: DataError) -> Violation {
    match error {
        DataError::UnknownTag => Violation::field(offset_of!(Transfer, ttag), "data that was not asked for"),
        DataError::WrongCommand => Violation::field(offset_of!(Transfer, cccid), "data for another command"),
        DataError::OutOfOrder => Violation::new(fes::SEQUENCE_ERROR, "data out of order"),
        DataError::OutOfRange => Violation::new(fes::DATA_OUT_OF_RANGE, "data beyond what was asked for"),
    }
}

#[cold]
fn terminate(io: &mut Io<'_>, violation: Violation) -> Close {
    send::terminate(io.outbox, violation, io.inbox.bytes());
    Close::fault(violation.reason)
}
