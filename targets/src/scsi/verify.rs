//! VERIFY and WRITE AND VERIFY. Every read checks its checksums, so reading a range verifies it.

use spillway_engine::{Completion, Operation, TRANSFER_MAX_BYTES};

use super::cdb::FLAGS_FIELD;
use super::commands::{Call, require};
use super::{Context, Extent, Failure, Plan, Procedure, Sense, Step, Work, block};

const BYTCHK_NONE: u8 = 0b00;
const BYTCHK_ALL: u8 = 0b01;
/// One block of data is compared with every block of the range.
const BYTCHK_REPEATED: u8 = 0b11;

fn byte_check(call: &Call<'_>) -> Result<u8, Sense> {
    Ok(call.unprotected_flags()? >> 1 & 0b11)
}

pub(super) fn verify(call: &Call<'_>) -> Result<Plan, Failure> {
    let check = byte_check(call)?;
    let extent = match check {
        BYTCHK_ALL => call.transfer(call.cdb.length())?,
        BYTCHK_NONE | BYTCHK_REPEATED => call.extent(call.cdb.lba(), call.cdb.length())?,
        _ => return Err(Sense::invalid_field(FLAGS_FIELD).into()),
    };
    let data_bytes = match check {
        _ if extent.length == 0 => return Ok(Plan::good()),
        BYTCHK_ALL => extent.length as u32,
        BYTCHK_REPEATED => call.lun.sector_bytes,
        _ => 0,
    };
    let verify =
        Verify { rest: extent, start: extent.offset, is_compared: data_bytes > 0, phase: Phase::Read };
    Ok(Plan::run(verify).taking(data_bytes))
}

/// The checksum was taken from the initiator's data, so reading back makes the comparison that BYTCHK asks
/// for, and cannot mistake another host's later write for a fault.
pub(super) fn write_and_verify(call: &Call<'_>) -> Result<Plan, Failure> {
    require(byte_check(call)? <= BYTCHK_ALL, FLAGS_FIELD)?;
    Ok(block::writing(call, call.transfer(call.cdb.length())?, |extent| {
        Work::Run(Box::new(Verify {
            rest: extent,
            start: extent.offset,
            is_compared: false,
            phase: Phase::Write,
        }))
    }))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Write,
    Read,
}

struct Verify {
    rest: Extent,
    start: u64,
    is_compared: bool,
    phase: Phase,
}

impl Verify {
    fn compare(&self, stored: &[u8], expected: &[u8]) -> Result<(), Sense> {
        let done = self.rest.offset - self.start;
        let skipped = (done % expected.len() as u64) as usize;
        let is_equal = match expected.get(skipped..skipped + stored.len()) {
            Some(part) => part == stored,
            None => stored.chunks(expected.len()).all(|block| block == expected),
        };
        if is_equal {
            return Ok(());
        }
        let expected = expected.iter().cycle().skip(skipped);
        let at = stored.iter().zip(expected).take_while(|(stored, expected)| stored == expected).count();
        Err(Sense::miscompare(done + at as u64))
    }
}

impl Procedure for Verify {
    fn resume(&mut self, context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure> {
        if let Some(Completion { buffer, result, .. }) = completion {
            result.map_err(|error| context.nexus.failure(self.rest.lun, error))?;
            if let (Phase::Read, Some(stored)) = (self.phase, buffer) {
                if self.is_compared {
                    self.compare(&stored, context.data)?;
                }
                self.rest.advance(stored.len() as u64);
            }
            self.phase = Phase::Read;
        }
        if self.rest.length == 0 {
            return Ok(Step::Finish(Vec::new()));
        }
        let next = if self.phase == Phase::Write { self.rest } else { self.rest.front(TRANSFER_MAX_BYTES) };
        let Some(mut buffer) = context.port.buffer(next.offset, next.length as usize) else {
            return Ok(Step::Wait);
        };
        if self.phase == Phase::Read {
            return Ok(Step::Submit(next.request(Operation::Read, Some(buffer))));
        }
        context.nexus.permit_write(next.lun)?;
        buffer.copy_from_slice(context.data);
        Ok(Step::Submit(next.request(Operation::Write { fua: true }, Some(buffer))))
    }
}
