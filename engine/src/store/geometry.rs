//! Where a volume's blocks lie on the devices of its aggregate.

use std::ops::Range;

use super::Legs;
use super::format::{BLOCK, BlockAddress};

/// The start of every run of slabs holds no blocks. Labels and roots live there.
pub const HEAD_BYTES: u64 = 1 << 20;
const ROOT_OFFSETS: [u64; 2] = [512 << 10, 768 << 10];
const LEGS_OFFSETS: [u64; 2] = [640 << 10, 896 << 10];
const MARK_OFFSET: u64 = 576 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// A mirror counts as device 0.
    pub device: usize,
    pub offset: u64,
}

#[derive(Clone, Debug)]
struct Run {
    blocks: Range<u64>,
    start: Place,
}

#[derive(Clone, Debug, Default)]
pub struct Geometry(Vec<Run>);

impl Geometry {
    /// Appends a run of slabs.
    pub fn push(&mut self, start: Place, bytes: u64) {
        let first = self.blocks();
        self.0.push(Run { blocks: first..first + (bytes - HEAD_BYTES) / BLOCK as u64, start });
    }

    pub fn blocks(&self) -> u64 {
        self.0.last().map_or(0, |run| run.blocks.end)
    }

    /// Where a block lies, and how many lie there in a row.
    pub fn place(&self, BlockAddress(block): BlockAddress) -> Option<(Place, u64)> {
        let run = self.0.get(self.0.partition_point(|run| run.blocks.end <= block))?;
        let offset = run.start.offset + HEAD_BYTES + (block - run.blocks.start) * BLOCK as u64;
        Some((Place { offset, ..run.start }, run.blocks.end - block))
    }

    pub fn root_places(&self) -> [Place; 2] {
        self.in_head(ROOT_OFFSETS)
    }

    pub fn legs_places(&self) -> [Place; 2] {
        self.in_head(LEGS_OFFSETS)
    }

    pub fn mark_place(&self) -> Place {
        self.in_head([MARK_OFFSET])[0]
    }

    fn in_head<const N: usize>(&self, offsets: [u64; N]) -> [Place; N] {
        let start = self.0[0].start;
        offsets.map(|offset| Place { offset: start.offset + offset, ..start })
    }

    /// The devices that hold some of the volume.
    pub fn devices(&self) -> Legs {
        self.0.iter().map(|run| run.start.device).collect()
    }
}
