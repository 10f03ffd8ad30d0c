//! Jobs and replies as they cross to another node: a prefix, a head, and the data.
//!
//! The head is `postcard`, so the order of fields and variants in it, down to those of [`Work`],
//! [`Answer`] and [`IoError`], is part of the cluster's protocol.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use spillway_nvme::checksum::crc32c;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::job::{Answer, Data, Share, Task, VolumeId, Work};
use crate::{BLOCK_BYTES, IoError, LUN_MAX_BYTES, Operation, TRANSFER_MAX_BYTES};

const HEAD_MAX_BYTES: usize = 256;
/// A transfer that starts inside a block, as whole blocks.
const DATA_MAX_BYTES: usize = (TRANSFER_MAX_BYTES + BLOCK_BYTES) as usize;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Prefix {
    /// Of the rest of the frame. TCP's own would let wrong data through.
    checksum: U32,
    head_bytes: U32,
    data_bytes: U32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Head {
    /// Sent by a side that has had nothing to say for a while.
    Beat,
    Job {
        ticket: u32,
        volume: VolumeId,
        epoch: u64,
        work: Work,
        share: Share,
        range: Range<u64>,
    },
    Reply {
        ticket: u32,
        result: Result<Answer, IoError>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Garbled {
    #[error("a frame is too long")]
    Length,
    #[error("a frame does not match its checksum")]
    Checksum,
    #[error("a frame makes no sense")]
    Meaning,
}

pub enum Parsed<'a> {
    /// The frame has at least this many bytes.
    Partial(usize),
    Whole {
        head: Head,
        data: &'a [u8],
        bytes: usize,
    },
}

pub fn append<'a>(out: &mut Vec<u8>, head: &Head, data: impl Iterator<Item = &'a [u8]>) {
    let (start, mut space) = (out.len(), [0; HEAD_MAX_BYTES]);
    let head = postcard::to_slice(head, &mut space).expect("a head fits its limit");
    out.extend_from_slice(&[0; size_of::<Prefix>()]);
    out.extend_from_slice(head);
    data.for_each(|bytes| out.extend_from_slice(bytes));
    let frame = &mut out[start..];
    let (prefix, rest) = Prefix::mut_from_prefix(frame).expect("the frame starts with one");
    (prefix.head_bytes, prefix.data_bytes) =
        ((head.len() as u32).into(), ((rest.len() - head.len()) as u32).into());
    let (checksum, rest) = U32::mut_from_prefix(frame).expect("the frame starts with one");
    checksum.set(crc32c(rest));
}

pub fn parse(bytes: &[u8]) -> Result<Parsed<'_>, Garbled> {
    let Ok((prefix, rest)) = Prefix::ref_from_prefix(bytes) else {
        return Ok(Parsed::Partial(size_of::<Prefix>()));
    };
    let (head_bytes, data_bytes) = (prefix.head_bytes.get() as usize, prefix.data_bytes.get() as usize);
    if head_bytes > HEAD_MAX_BYTES || data_bytes > DATA_MAX_BYTES {
        return Err(Garbled::Length);
    }
    let whole = size_of::<Prefix>() + head_bytes + data_bytes;
    let Some(frame) = bytes.get(size_of::<U32>()..whole) else { return Ok(Parsed::Partial(whole)) };
    if crc32c(frame) != prefix.checksum.get() {
        return Err(Garbled::Checksum);
    }
    let head = postcard::from_bytes(&rest[..head_bytes]).map_err(|_| Garbled::Meaning)?;
    Ok(Parsed::Whole { head, data: &rest[head_bytes..][..data_bytes], bytes: whole })
}

/// What a job does with a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cargo {
    None,
    /// It brings this many bytes.
    Brings(usize),
    /// It needs room for this many.
    Fills(usize),
}

/// Refuses what the router would never send.
pub fn cargo(work: Work, range: &Range<u64>) -> Result<Cargo, Garbled> {
    let length = range.end.saturating_sub(range.start);
    let (bytes, is_transfer) = (length as usize, length <= TRANSFER_MAX_BYTES);
    let (cargo, fits) = match work {
        Work::Host(Operation::Flush) | Work::Space { .. } => return Ok(Cargo::None),
        Work::Host(Operation::Unmap { .. } | Operation::Probe) | Work::Survey | Work::Measure => {
            (Cargo::None, true)
        }
        Work::Host(Operation::Read) | Work::Recall | Work::Fetch { .. } => (Cargo::Fills(bytes), is_transfer),
        Work::Host(Operation::Write { .. } | Operation::Or { .. }) | Work::Half { .. } => {
            (Cargo::Brings(bytes), is_transfer)
        }
        Work::Host(Operation::CompareAndWrite { .. }) => {
            (Cargo::Brings(bytes.saturating_mul(2)), length <= BLOCK_BYTES - range.start % BLOCK_BYTES)
        }
        Work::Cross { boundary } => {
            (Cargo::Brings(bytes), is_transfer && range.start < boundary && boundary < range.end)
        }
    };
    if fits && length > 0 && range.end <= LUN_MAX_BYTES { Ok(cargo) } else { Err(Garbled::Meaning) }
}

impl Data {
    /// Where `bytes` at an address of the LUN lie in the buffer's pages.
    fn span(&self, start: u64, bytes: usize) -> Range<usize> {
        let first = (start - self.offset / BLOCK_BYTES * BLOCK_BYTES) as usize;
        first..first + bytes
    }

    pub(super) fn bytes(&self, start: u64, bytes: usize) -> &[u8] {
        &self.buffer.pages()[self.span(start, bytes)]
    }

    fn bytes_mut(&mut self, start: u64, bytes: usize) -> &mut [u8] {
        let span = self.span(start, bytes);
        &mut self.buffer.pages_mut()[span]
    }
}

/// The address of each block that `range` touches before `end`, with its number from 0.
fn blocks(range: &Range<u64>, end: u64) -> impl Iterator<Item = (usize, u64)> + use<> {
    (range.start / BLOCK_BYTES * BLOCK_BYTES..end.min(range.end)).step_by(BLOCK_BYTES as usize).enumerate()
}

/// Appends a reply with what its job has read, and nothing else of the buffer.
pub fn append_reply(
    out: &mut Vec<u8>,
    ticket: u32,
    (work, range): (Work, &Range<u64>),
    data: Option<&Data>,
    result: Result<Answer, IoError>,
) {
    let head = Head::Reply { ticket, result };
    match (&head, work, data) {
        (
            Head::Reply { result: Ok(Answer::Through(end)), .. },
            Work::Host(Operation::Read) | Work::Recall,
            Some(data),
        ) => {
            append(out, &head, [data.bytes(range.start, (end - range.start) as usize)].into_iter());
        }
        (Head::Reply { result: Ok(Answer::Fetched { data: filled, end, .. }), .. }, _, Some(data)) => {
            let wanted = blocks(range, *end).filter(|&(block, _)| filled.contains(block));
            append(out, &head, wanted.map(|(_, start)| data.bytes(start, BLOCK_BYTES as usize)));
        }
        _ => append(out, &head, std::iter::empty()),
    }
}

/// Leaves the task's buffer as a volume on this node would have.
pub fn unload(task: &mut Task, result: &Result<Answer, IoError>, mut bytes: &[u8]) -> Result<(), Garbled> {
    let (range, mut take) = (&task.range, |into: &mut [u8]| {
        into.copy_from_slice(bytes.split_off(..into.len()).ok_or(Garbled::Meaning)?);
        Ok(())
    });
    match (result, task.work, &mut task.data) {
        (Ok(Answer::Through(_)), Work::Host(Operation::Flush), _) => {}
        (Ok(Answer::Through(end) | Answer::Extent { end, .. } | Answer::Lost(end)), ..)
            if *end <= range.start || *end > range.end =>
        {
            return Err(Garbled::Meaning);
        }
        (Ok(Answer::Through(end)), Work::Host(Operation::Read) | Work::Recall, Some(data)) => {
            take(data.bytes_mut(range.start, (end - range.start) as usize))?;
        }
        (Ok(Answer::Fetched { data: filled, end, .. }), Work::Fetch { wanted, .. }, Some(data))
            if (range.start + 1..=range.end.next_multiple_of(BLOCK_BYTES)).contains(end) =>
        {
            for (block, start) in blocks(range, *end).filter(|&(block, _)| wanted.contains(block)) {
                let page = data.bytes_mut(start, BLOCK_BYTES as usize);
                if filled.contains(block) { take(page)? } else { page.fill(0) }
            }
        }
        (Ok(Answer::Moved(_) | Answer::Away { .. }) | Err(_), ..) => {}
        // Any other answer would pass a buffer off as filled.
        (_, Work::Host(Operation::Read) | Work::Recall | Work::Fetch { .. }, _) => {
            return Err(Garbled::Meaning);
        }
        (Ok(Answer::Through(_)), ..) | (Ok(Answer::Extent { .. }), Work::Host(Operation::Probe), _) => {}
        // Or a host's change as done.
        (_, Work::Host(_) | Work::Cross { .. }, _) => return Err(Garbled::Meaning),
        _ => {}
    }
    if bytes.is_empty() { Ok(()) } else { Err(Garbled::Meaning) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::Mask;
    use crate::{Lane, LunKey};

    fn job(work: Work) -> Head {
        let share = Share { lun: LunKey(5), lane: Lane(1) };
        Head::Job { ticket: 9, volume: VolumeId(2), epoch: 7, work, share, range: 16..100 }
    }

    fn framed(head: &Head, data: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        append(&mut out, head, [data].into_iter());
        out
    }

    #[test]
    fn the_encoding_is_that_of_this_version_of_the_protocol() {
        let head = |head: &Head| framed(head, &[])[size_of::<Prefix>()..].to_vec();
        assert_eq!(head(&job(Work::Host(Operation::Probe))), [1, 9, 2, 7, 0, 6, 5, 1, 16, 100]);
        assert_eq!(head(&job(Work::Recall)), [1, 9, 2, 7, 7, 5, 1, 16, 100]);
        assert_eq!(
            head(&Head::Reply { ticket: 9, result: Ok(Answer::Away { in_doubt: true }) }),
            [2, 9, 0, 7, 1]
        );
        assert_eq!(head(&Head::Reply { ticket: 9, result: Err(IoError::Invalid) }), [2, 9, 1, 7]);
    }

    #[test]
    fn a_frame_that_is_cut_short_waits_and_one_with_any_bit_changed_is_never_taken() {
        let head = job(Work::Fetch { wanted: (0..257).collect::<Mask>(), copier: true });
        let frame = framed(&head, b"data");
        assert!(
            matches!(parse(&frame), Ok(Parsed::Whole { head: found, data: b"data", .. }) if found == head)
        );
        assert!(
            (0..frame.len())
                .all(|cut| matches!(parse(&frame[..cut]), Ok(Parsed::Partial(more)) if more > cut))
        );
        for bit in 0..frame.len() * 8 {
            let mut changed = frame.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(parse(&changed), Ok(Parsed::Whole { .. })), "bit {bit}");
        }
    }

    #[test]
    fn a_job_beyond_the_limits_of_its_work_is_refused() {
        let (read, swap) =
            (Work::Host(Operation::Read), Work::Host(Operation::CompareAndWrite { fua: false }));
        assert_eq!(cargo(swap, &(3584..4096)), Ok(Cargo::Brings(1024)));
        let refused = [
            (swap, 3584..4608),
            (read, 8..8),
            (read, 0..TRANSFER_MAX_BYTES + 1),
            (Work::Survey, 0..u64::MAX),
            (Work::Cross { boundary: 512 }, 0..512),
        ];
        assert!(refused.iter().all(|(work, range)| cargo(*work, range).is_err()));
    }
}
