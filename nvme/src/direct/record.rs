//! The location record: a header, the LUN's parts, and the volumes that the answering node serves.
//!
//! It is the same little-endian bytes over both protocols. A reader takes it in pages, and the checksum
//! shows when it changed between two of them.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Algorithm, LANES_MAX, Striping};
use crate::checksum::crc32c;
use crate::wire::{U16, U32, U64};

pub const RECORD_MAX_BYTES: usize = 16 << 20;
const MAGIC: [u8; 4] = *b"SPWL";
const VERSION: u16 = 1;
/// Enough for most records.
const FIRST_PAGE_BYTES: usize = 4096;
const PAGE_BYTES: usize = 64 << 10;
/// How often a record that changes while it is read is read again.
const ATTEMPTS: usize = 3;
/// The checksum leaves out what precedes this, so that the counts may change between pages.
const CHECKED_FROM: usize = std::mem::offset_of!(Header, lun);

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    version: U16,
    reserved6: [u8; 2],
    total_bytes: U32,
    checksum: U32,
    requests: U64,
    forwarded: U64,
    lun: [u8; 16],
    size_bytes: U64,
    epoch: U64,
    inode: U64,
    width_bytes: U64,
    lanes: U16,
    /// 0 if the LUN is not striped.
    algorithm: u8,
    reserved83: u8,
    node: U16,
    reserved86: [u8; 2],
    parts: U32,
    local_volumes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct PartEntry {
    start: U64,
    lane: U16,
    volume: U16,
    reserved12: [u8; 4],
}

/// A lane from `start` to its next part, or to the end of the LUN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub lane: u16,
    pub start: u64,
    pub volume: u16,
}

/// The reads and writes of one SCSI session on one LUN, since it first read a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub requests: u64,
    /// Those whose data another node held.
    pub forwarded: u64,
}

/// Where a LUN's data is, as one node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its UUID.
    pub lun: [u8; 16],
    pub size_bytes: u64,
    /// Rises whenever the parts change.
    pub epoch: u64,
    pub striping: Option<Striping>,
    /// In order of lane and start. Each lane has one that starts at 0.
    pub parts: Vec<Part>,
    /// The number of the node that answers.
    pub node: u16,
    /// In order.
    pub local_volumes: Vec<u16>,
    pub counts: Counts,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    #[error("the location record cannot be read: {0}")]
    Unreadable(String),
    #[error("the answer is not a location record")]
    Foreign,
    #[error("the location record has version {0}, and this program reads {VERSION}; upgrade it")]
    Version(u16),
    #[error("the location record is cut short")]
    Truncated,
    #[error("the location record does not match its checksum")]
    Checksum,
    #[error("the location record is inconsistent: {0}")]
    Inconsistent(&'static str),
    #[error("the location records are of different LUNs")]
    OtherLun,
}

impl Header {
    fn read(bytes: &[u8]) -> Result<(Self, &[u8]), RecordError> {
        // Every version starts with these two fields, however long its header is.
        let (&[a, b, c, d, low, high], _) = bytes.split_first_chunk().ok_or(RecordError::Truncated)?;
        match ([a, b, c, d], u16::from_le_bytes([low, high])) {
            (MAGIC, VERSION) => {}
            (MAGIC, version) => return Err(RecordError::Version(version)),
            _ => return Err(RecordError::Foreign),
        }
        let (header, rest) = Self::read_from_prefix(bytes).map_err(|_| RecordError::Truncated)?;
        let total_bytes = total_bytes(header.parts.get() as usize, header.local_volumes.get() as usize);
        require(header.total_bytes.get() as usize == total_bytes, "its length does not fit its counts")?;
        require(total_bytes <= RECORD_MAX_BYTES, "it is longer than 16 MiB")?;
        Ok((header, rest))
    }

    fn striping(&self) -> Result<Option<Striping>, RecordError> {
        let (width_bytes, lanes) = (self.width_bytes.get(), self.lanes.get());
        let algorithm = match self.algorithm {
            0 => return Ok(None),
            1 => Algorithm::RoundRobin,
            2 => Algorithm::Permuted,
            3 => Algorithm::PermutedByRegion,
            _ => return Err(RecordError::Inconsistent("its striping algorithm is unknown")),
        };
        require(width_bytes > 0 && (1..=LANES_MAX).contains(&lanes), "its striping is impossible")?;
        Ok(Some(Striping { algorithm, width_bytes, lanes, inode: self.inode.get() }))
    }
}

fn total_bytes(parts: usize, local_volumes: usize) -> usize {
    (size_of::<Header>() + parts * size_of::<PartEntry>() + local_volumes * 2).next_multiple_of(4)
}

fn require(holds: bool, fault: &'static str) -> Result<(), RecordError> {
    if holds { Ok(()) } else { Err(RecordError::Inconsistent(fault)) }
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        let total_bytes = total_bytes(self.parts.len(), self.local_volumes.len());
        let mut header = Header {
            magic: MAGIC,
            version: VERSION.into(),
            total_bytes: U32::new(total_bytes as u32),
            requests: self.counts.requests.into(),
            forwarded: self.counts.forwarded.into(),
            lun: self.lun,
            size_bytes: self.size_bytes.into(),
            epoch: self.epoch.into(),
            node: self.node.into(),
            parts: U32::new(self.parts.len() as u32),
            local_volumes: U32::new(self.local_volumes.len() as u32),
            ..Header::default()
        };
        if let Some(Striping { algorithm, width_bytes, lanes, inode }) = self.striping {
            (header.algorithm, header.width_bytes) = (algorithm as u8, width_bytes.into());
            (header.lanes, header.inode) = (lanes.into(), inode.into());
        }
        let mut bytes = header.as_bytes().to_vec();
        for &Part { lane, start, volume } in &self.parts {
            let (start, lane, volume) = (start.into(), lane.into(), volume.into());
            bytes.extend(PartEntry { start, lane, volume, reserved12: [0; 4] }.as_bytes());
        }
        bytes.extend(self.local_volumes.iter().flat_map(|volume| volume.to_le_bytes()));
        bytes.resize(total_bytes, 0);
        header.checksum = crc32c(&bytes[CHECKED_FROM..]).into();
        bytes[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        bytes
    }

    /// Whatever follows the record in `bytes` is ignored.
    pub fn decode(bytes: &[u8]) -> Result<Self, RecordError> {
        let (header, rest) = Header::read(bytes)?;
        let checked = bytes.get(CHECKED_FROM..header.total_bytes.get() as usize);
        if header.checksum != crc32c(checked.ok_or(RecordError::Truncated)?) {
            return Err(RecordError::Checksum);
        }
        let (entries, rest) = <[PartEntry]>::ref_from_prefix_with_elems(rest, header.parts.get() as usize)
            .map_err(|_| RecordError::Truncated)?;
        let part = |entry: &PartEntry| Part {
            lane: entry.lane.get(),
            start: entry.start.get(),
            volume: entry.volume.get(),
        };
        let volumes = rest.as_chunks().0.iter().take(header.local_volumes.get() as usize);
        let record = Self {
            lun: header.lun,
            size_bytes: header.size_bytes.get(),
            epoch: header.epoch.get(),
            striping: header.striping()?,
            parts: entries.iter().map(part).collect(),
            node: header.node.get(),
            local_volumes: volumes.copied().map(u16::from_le_bytes).collect(),
            counts: Counts { requests: header.requests.get(), forwarded: header.forwarded.get() },
        };
        record.check().map(|()| record)
    }

    fn check(&self) -> Result<(), RecordError> {
        let (parts, lanes) = (&self.parts, self.striping.map_or(1, |striping| striping.lanes));
        let is_ordered = parts.is_sorted_by(|a, b| (a.lane, a.start) < (b.lane, b.start));
        require(is_ordered && self.local_volumes.is_sorted(), "its lists are out of order")?;
        let is_inside = |part: &Part| part.lane < lanes && part.start < self.size_bytes;
        require(parts.iter().all(is_inside), "a part lies outside the LUN")?;
        require(parts.iter().filter(|part| part.start == 0).count() == lanes.into(), "a lane has a gap")
    }

    /// Reads a whole record. `read` fills a page from an offset, and says how many bytes came.
    pub fn fetch(
        mut read: impl FnMut(u64, &mut [u8]) -> Result<usize, RecordError>,
    ) -> Result<Self, RecordError> {
        let mut attempt = || {
            let mut bytes = vec![0; FIRST_PAGE_BYTES];
            let count = read(0, &mut bytes)?;
            bytes.truncate(count);
            let total_bytes = Header::read(&bytes)?.0.total_bytes.get() as usize;
            while bytes.len() < total_bytes {
                let (start, end) = (bytes.len(), total_bytes.min(bytes.len() + PAGE_BYTES));
                bytes.resize(end, 0);
                if read(start as u64, &mut bytes[start..])? < end - start {
                    return Err(RecordError::Truncated);
                }
            }
            Self::decode(&bytes)
        };
        for _ in 1..ATTEMPTS {
            match attempt() {
                Err(RecordError::Checksum | RecordError::Truncated) => {}
                result => return result,
            }
        }
        attempt()
    }
}
