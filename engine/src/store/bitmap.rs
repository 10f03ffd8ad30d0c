//! One group's space bitmap: a bit is set while its block is in use.

use std::ops::Range;

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::format::{GROUP_BLOCKS, GROUP_FIXED_BLOCKS};

const BITS: usize = GROUP_BLOCKS as usize;
/// A free run of this many blocks is long enough to gather writes into.
pub const LONG_RUN_BLOCKS: usize = 32;

#[derive(Clone, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub struct Bitmap([U64; BITS / 64]);

impl Bitmap {
    pub fn empty() -> Self {
        Self::new_zeroed()
    }

    pub fn full() -> Self {
        let mut bitmap = Self::empty();
        bitmap.set_range(GROUP_FIXED_BLOCKS as usize..BITS);
        bitmap
    }

    pub fn from_block(block: &[u8]) -> Self {
        Self::read_from_bytes(block).expect("a bitmap is one block")
    }

    pub fn get(&self, bit: usize) -> bool {
        self.0[bit / 64].get() >> (bit % 64) & 1 == 1
    }

    pub fn put(&mut self, bit: usize, used: bool) {
        let word = &mut self.0[bit / 64];
        word.set(word.get() & !(1 << (bit % 64)) | u64::from(used) << (bit % 64));
    }

    pub fn set_range(&mut self, mut bits: Range<usize>) {
        while !bits.is_empty() {
            let count = (64 - bits.start % 64).min(bits.len());
            self.0[bits.start / 64] |= u64::MAX >> (64 - count) << (bits.start % 64);
            bits.start += count;
        }
    }

    pub fn used(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.get().count_ones())).sum()
    }

    /// The bits that are set here and not in `other`.
    pub fn count_without(&self, other: &Self) -> u64 {
        self.0
            .iter()
            .zip(&other.0)
            .map(|(word, other)| u64::from((word.get() & !other.get()).count_ones()))
            .sum()
    }

    /// The [`LONG_RUN_BLOCKS`] bits from `bit`, a multiple of that.
    pub fn stretch(&self, bit: usize) -> u32 {
        (self.0[bit / 64].get() >> (bit % 64)) as u32
    }

    fn next(&self, from: usize, used: bool) -> usize {
        let found = (from / 64..BITS / 64).find_map(|index| {
            let word = if used { self.0[index].get() } else { !self.0[index].get() };
            let word = if index == from / 64 { word & u64::MAX << (from % 64) } else { word };
            (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
        });
        found.unwrap_or(BITS)
    }

    /// The free runs below `end`, apart from the group's fixed blocks.
    pub fn free_runs(&self, end: usize) -> impl Iterator<Item = Range<usize>> {
        let mut from = GROUP_FIXED_BLOCKS as usize;
        std::iter::from_fn(move || {
            let start = self.next(from, false);
            from = self.next(start, true);
            (start < end).then(|| start..from.min(end))
        })
    }

    /// Blocks that are in use, or share an aligned stretch of [`LONG_RUN_BLOCKS`] with one that is.
    pub fn crowded(&self) -> u64 {
        ((0..BITS).step_by(LONG_RUN_BLOCKS).filter(|&bit| self.stretch(bit) != 0).count() * LONG_RUN_BLOCKS)
            as u64
    }

    /// [`Self::crowded`] on a scale to 255, for a group of `blocks`.
    pub fn crowding(&self, blocks: usize) -> u8 {
        let usable = blocks as u64 - GROUP_FIXED_BLOCKS.next_multiple_of(LONG_RUN_BLOCKS as u64);
        (self.crowded() * 255 / usable).min(255) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_runs_are_exactly_the_clear_bits() {
        let mut bitmap = Bitmap::empty();
        bitmap.set_range(100..300);
        bitmap.put(200, false);
        bitmap.put(1000, true);
        assert_eq!(bitmap.free_runs(2048).collect::<Vec<_>>(), [72..100, 200..201, 300..1000, 1001..2048]);
        assert_eq!((bitmap.used(), bitmap.crowded()), (200, 8 * 32));
        assert_eq!((Bitmap::full().free_runs(BITS).count(), Bitmap::full().crowding(BITS)), (0, 255));
    }
}
