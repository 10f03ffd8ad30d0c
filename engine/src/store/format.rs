//! The structures of a volume on its devices. `docs/format.md` describes them; all are little-endian.

use std::fmt;
use std::ops::Range;

use spillway_nvme::checksum::crc32c;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

pub const BLOCK: usize = 4096;
/// Pointers in a tree node.
pub const FANOUT: usize = 256;
/// Levels of nodes in an inode's tree, which so spans 2^40 blocks.
pub const DATA_HEIGHT: u32 = 5;
/// Levels of nodes in the trees of inode roots, of descriptors and of space bitmaps.
pub const TABLE_HEIGHT: u32 = 3;
/// Indexes that each inode has in the descriptor tree.
pub const DESCRIPTOR_BLOCKS: u64 = 256;
pub const INODES_MAX: u32 = (span(TABLE_HEIGHT) / DESCRIPTOR_BLOCKS) as u32;

/// Blocks that one bitmap covers.
pub const GROUP_BLOCKS: u64 = BLOCK as u64 * 8;
/// A group starts with two slots for each level of the space tree, and then the owner hints.
pub const SPACE_SLOT_BLOCKS: u64 = 2 * (TABLE_HEIGHT as u64 + 1);
pub const OWNERS_PER_BLOCK: u64 = (BLOCK / size_of::<Owner>()) as u64;
pub const GROUP_FIXED_BLOCKS: u64 = SPACE_SLOT_BLOCKS + GROUP_BLOCKS / OWNERS_PER_BLOCK;

const ROOT_MAGIC: [u8; 8] = *b"SPILROOT";
const LEGS_MAGIC: [u8; 8] = *b"SPILLEGS";
const MARK_MAGIC: [u8; 8] = *b"SPILMARK";
const RECORD_MAGIC: [u8; 8] = *b"SPILLLOG";

/// Indexes under a pointer at `level`, where level 0 points at data.
pub const fn span(level: u32) -> u64 {
    1 << (8 * level)
}

/// A block's number within its volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockAddress(pub u64);

impl BlockAddress {
    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    pub fn group(self) -> u64 {
        self.0 / GROUP_BLOCKS
    }

    pub fn in_group(self) -> usize {
        (self.0 % GROUP_BLOCKS) as usize
    }
}

impl fmt::Display for BlockAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u32);

/// What a pointer says about everything under it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Never written here: the backing part has it if there is one, and otherwise it is zeros.
    Absent = 0,
    Block = 1,
    /// Zeros, whatever a backing part holds.
    Hole = 2,
    /// Known to be damaged. Reading it is an error until it is written or unmapped.
    Lost = 3,
}

impl Kind {
    pub fn from_byte(byte: u8) -> Self {
        match byte {
            0 => Self::Absent,
            1 => Self::Block,
            2 => Self::Hole,
            _ => Self::Lost,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Pointer {
    address: [u8; 5],
    kind: u8,
    /// In the space tree, the least [`Self::crowding`] of any group below. Zero elsewhere.
    crowding: u8,
    /// Data blocks below; in the space tree, blocks in use.
    count: [u8; 5],
    checksum: U32,
}

fn narrow(value: u64) -> [u8; 5] {
    let [a, b, c, d, e, ..] = value.to_le_bytes();
    [a, b, c, d, e]
}

fn widen([a, b, c, d, e]: [u8; 5]) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, 0, 0, 0])
}

impl Pointer {
    pub const ABSENT: Self = Self::uniform(Kind::Absent);

    /// A pointer to no block.
    pub const fn uniform(kind: Kind) -> Self {
        Self { address: [0; 5], kind: kind as u8, crowding: 0, count: [0; 5], checksum: U32::ZERO }
    }

    pub fn data(address: BlockAddress, checksum: u32) -> Self {
        Self::block(address, checksum, 1, 0)
    }

    pub fn block(address: BlockAddress, checksum: u32, count: u64, crowding: u8) -> Self {
        let (address, count) = (narrow(address.0), narrow(count));
        Self { address, kind: Kind::Block as u8, crowding, count, checksum: checksum.into() }
    }

    pub fn kind(self) -> Kind {
        Kind::from_byte(self.kind)
    }

    pub fn is_block(self) -> bool {
        self.kind == Kind::Block as u8
    }

    pub fn address(self) -> BlockAddress {
        BlockAddress(widen(self.address))
    }

    pub fn count(self) -> u64 {
        widen(self.count)
    }

    /// How little of a group lies in long free runs: 0 for all of it, 255 for none.
    pub fn crowding(self) -> u8 {
        self.crowding
    }

    pub fn checksum(self) -> u32 {
        self.checksum.get()
    }

    /// Whether this is the block right after `other` in the volume.
    pub fn follows(self, other: Self) -> bool {
        other.is_block() && other.address().plus(1) == self.address()
    }

    pub fn matches(self, block: &[u8]) -> bool {
        crc32c(block) == self.checksum()
    }
}

pub type Node = [Pointer; FANOUT];

/// The count for a pointer to `node`. Only the inode table, which counts shared blocks for each of
/// their inodes, can reach the limit.
pub fn node_count(node: &Node) -> u64 {
    node.iter().map(|child| child.count()).sum::<u64>().min(span(DATA_HEIGHT) - 1)
}

/// Which block of which inode last took a block. A hint, to be confirmed in that inode's tree.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Owner {
    index: [u8; 5],
    inode: [u8; 3],
}

impl Owner {
    pub fn new(inode: InodeId, index: u64) -> Self {
        let [a, b, c, _] = inode.0.to_le_bytes();
        Self { index: narrow(index), inode: [a, b, c] }
    }

    pub fn get(self) -> (InodeId, u64) {
        let [a, b, c] = self.inode;
        (InodeId(u32::from_le_bytes([a, b, c, 0])), widen(self.index))
    }
}

/// Where a log record lies, and what it must say to be the one that is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Position {
    pub address: U64,
    pub sequence: U64,
    /// Random, and chosen after the block was set aside: nothing that it held before can know it.
    pub token: U64,
}

impl Position {
    pub fn new(address: BlockAddress, sequence: u64, token: u64) -> Self {
        Self { address: address.0.into(), sequence: sequence.into(), token: token.into() }
    }

    pub fn address(self) -> BlockAddress {
        BlockAddress(self.address.get())
    }

    pub fn sequence(self) -> u64 {
        self.sequence.get()
    }
}

/// What a volume keeps of the catalog's head. Its meaning is the catalog's business.
pub type SummaryBytes = [u8; 2080];

/// The state of a volume at a consistency point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Root {
    checksum: U32,
    _reserved: U32,
    magic: [u8; 8],
    pub volume: [u8; 16],
    pub generation: U64,
    /// A reader must know every bit that is set here. None is defined.
    pub features: U64,
    /// The first record that the trees do not include.
    pub log: Position,
    /// Blocks that are in use, or free but in no long run.
    pub crowded_blocks: U64,
    /// Entry N is the root pointer of inode N.
    pub inodes: Pointer,
    pub descriptors: Pointer,
    pub space: Pointer,
    pub summary: SummaryBytes,
}

impl Root {
    pub fn empty(volume: [u8; 16], log: Position) -> Self {
        Self { magic: ROOT_MAGIC, volume, log, ..Self::new_zeroed() }
    }

    pub fn encode(&self, block: &mut [u8]) {
        encode_block(self, block);
    }

    pub fn decode(block: &[u8], volume: [u8; 16]) -> Option<Self> {
        let (root, _) = Self::read_from_prefix(block).ok()?;
        (root.magic == ROOT_MAGIC && root.volume == volume && is_sealed(block)).then_some(root)
    }
}

/// Which legs of a mirrored volume hold everything.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct LegsRecord {
    checksum: U32,
    _reserved: U32,
    magic: [u8; 8],
    pub volume: [u8; 16],
    pub generation: U64,
    /// A bit for each device, by its position in the label.
    pub whole: U64,
}

impl LegsRecord {
    pub fn new(volume: [u8; 16], generation: u64, whole: u64) -> Self {
        Self {
            magic: LEGS_MAGIC,
            volume,
            generation: generation.into(),
            whole: whole.into(),
            ..Self::new_zeroed()
        }
    }

    pub fn encode(&self, block: &mut [u8]) {
        encode_block(self, block);
    }

    pub fn decode(block: &[u8], volume: [u8; 16]) -> Option<Self> {
        let (record, _) = Self::read_from_prefix(block).ok()?;
        (record.magic == LEGS_MAGIC && record.volume == volume && is_sealed(block)).then_some(record)
    }
}

/// How far the log is known to have been flushed, kept outside the log.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct FlushMark {
    checksum: U32,
    _reserved: U32,
    magic: [u8; 8],
    volume: [u8; 16],
    /// Of the root at the time.
    pub generation: U64,
    /// Every record before this one in sequence had been flushed, with its data.
    pub durable: U64,
}

impl FlushMark {
    pub fn new(root: &Root, durable: u64) -> Self {
        let Root { volume, generation, .. } = *root;
        Self { magic: MARK_MAGIC, volume, generation, durable: durable.into(), ..Self::new_zeroed() }
    }

    pub fn encode(&self, block: &mut [u8]) {
        encode_block(self, block);
    }

    pub fn decode(block: &[u8], volume: [u8; 16]) -> Option<Self> {
        let (mark, _) = Self::read_from_prefix(block).ok()?;
        (mark.magic == MARK_MAGIC && mark.volume == volume && is_sealed(block)).then_some(mark)
    }
}

/// The start of an inode's entry in the descriptor tree. Its relatives' numbers follow, then the descriptor.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct InodeHeader {
    pub relatives: U32,
    pub descriptor_bytes: U32,
}

fn encode_block(structure: &(impl IntoBytes + Immutable), block: &mut [u8]) {
    block.fill(0);
    block[..size_of_val(structure)].copy_from_slice(structure.as_bytes());
    seal(block);
}

/// Stores in the first four bytes the checksum of the rest.
pub fn seal(bytes: &mut [u8]) {
    let (checksum, rest) = bytes.split_at_mut(size_of::<U32>());
    checksum.copy_from_slice(&crc32c(rest).to_le_bytes());
}

pub fn is_sealed(bytes: &[u8]) -> bool {
    U32::read_from_prefix(bytes).is_ok_and(|(checksum, rest)| checksum.get() == crc32c(rest))
}

/// The start of a log record's block. Entries follow.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct RecordHeader {
    checksum: U32,
    /// Of the header and the entries, which the checksum covers.
    bytes: U16,
    _reserved: U16,
    magic: [u8; 8],
    position: Position,
    pub next: Position,
    /// Every record before this one in sequence had been flushed, with its data.
    pub durable: U64,
}

/// One change of mapping. If `kind` is a block, `count` placements follow.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Entry {
    pub inode: U32,
    pub kind: u8,
    _reserved: [u8; 3],
    pub first: U64,
    pub count: U64,
}

impl Entry {
    pub fn new(inode: InodeId, kind: Kind, range: &Range<u64>) -> Self {
        let (first, count) = (range.start.into(), (range.end - range.start).into());
        Self { inode: inode.0.into(), kind: kind as u8, _reserved: [0; 3], first, count }
    }

    pub fn range(&self) -> Range<u64> {
        self.first.get()..self.first.get().saturating_add(self.count.get())
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Placement {
    pub address: U64,
    pub checksum: U32,
}

impl Placement {
    pub fn pointer(self) -> Pointer {
        Pointer::data(BlockAddress(self.address.get()), self.checksum.get())
    }
}

impl RecordHeader {
    /// Completes a block whose entries end at `bytes`.
    pub fn encode(block: &mut [u8], bytes: usize, position: Position, next: Position, durable: u64) {
        let header = Self {
            bytes: (bytes as u16).into(),
            magic: RECORD_MAGIC,
            position,
            next,
            durable: durable.into(),
            ..Self::new_zeroed()
        };
        block[..size_of::<Self>()].copy_from_slice(header.as_bytes());
        seal(&mut block[..bytes]);
    }

    /// The header and the entries, if `block` is the record for `position`.
    pub fn decode(block: &[u8], position: Position) -> Option<(Self, &[u8])> {
        let (header, _) = Self::read_from_prefix(block).ok()?;
        let record = block.get(..usize::from(header.bytes.get()))?;
        let genuine = header.magic == RECORD_MAGIC && header.position == position && is_sealed(record);
        genuine.then_some((header, record.get(size_of::<Self>()..)?))
    }
}

/// The entries of a record, each with its placements.
pub fn entries(mut bytes: &[u8]) -> impl Iterator<Item = (&Entry, &[Placement])> {
    std::iter::from_fn(move || {
        let (entry, rest) = Entry::ref_from_prefix(bytes).ok()?;
        let count =
            if entry.kind == Kind::Block as u8 { usize::try_from(entry.count.get()).ok()? } else { 0 };
        let (placements, rest) = <[Placement]>::ref_from_prefix_with_elems(rest, count).ok()?;
        bytes = rest;
        Some((entry, placements))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_those_of_the_manual() {
        assert_eq!(size_of::<Node>(), BLOCK);
        assert_eq!(size_of::<Root>(), 2208);
        assert_eq!(size_of::<RecordHeader>(), 72);
        assert_eq!((size_of::<Entry>(), size_of::<Placement>(), size_of::<Owner>()), (24, 12, 8));
        assert_eq!(GROUP_FIXED_BLOCKS, 72);
    }

    #[test]
    fn a_record_counts_only_at_the_position_that_names_it() {
        let position = Position::new(BlockAddress(80), 7, 0xfeed);
        let mut block = [0; BLOCK];
        RecordHeader::encode(&mut block, 96, position, Position::new(BlockAddress(82), 8, 1), 0);
        assert_eq!(RecordHeader::decode(&block, position).unwrap().1.len(), 24);
        for (address, sequence, token) in [(81, 7, 0xfeed), (80, 6, 0xfeed), (80, 7, 0xfeee)] {
            assert!(
                RecordHeader::decode(&block, Position::new(BlockAddress(address), sequence, token)).is_none()
            );
        }
        block[95] ^= 1;
        assert!(RecordHeader::decode(&block, position).is_none());
    }
}
