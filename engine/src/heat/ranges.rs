//! Counting accesses by range of a lane, and reading the counts back.
//!
//! A lane is a tree of ranges, each cut into eight. An access counts for its lane, and for a smaller
//! range only while the range around it is hot. So the keys in use, and the work of finding the hot
//! ranges, depend on the shape of the load and hardly on the size of the LUN.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::filter::{Filter, scramble};
use crate::ATOMIC_BOUNDARY_BYTES;
use crate::layout::{Layout, covered_bytes};
use crate::stripe::Lane;

const FANOUT_BITS: u32 = 3;
/// A range is looked into once it has this many accesses,
const DIVIDE_COUNT: u64 = 16;
/// and a sixteenth of an average volume's, reckoned on at most this many volumes.
const DIVIDE_VOLUMES_MAX: u64 = 16;

/// A range whose accesses are taken to be spread evenly.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cell {
    pub range: Range<u64>,
    pub count: f64,
}

impl Cell {
    /// The share of this cell that lies within `range`, if any does.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let common = self.range.start.max(range.start)..self.range.end.min(range.end);
        (!common.is_empty())
            .then(|| Self { count: self.count * length(&common) / length(&self.range), range: common })
    }
}

pub fn length(range: &Range<u64>) -> f64 {
    (range.end - range.start) as f64
}

/// The smallest range that is counted. Of a striped LUN, it holds a stripe of every lane.
pub fn granule_bytes(layout: &Layout) -> u64 {
    let round = layout.description.rules.as_ref().map(|rules| rules.width_bytes * u64::from(rules.lanes));
    round.unwrap_or(ATOMIC_BOUNDARY_BYTES).next_power_of_two()
}

/// The ranges of one lane. Those of a level are `1 << shift` bytes long.
struct Tree {
    root: u64,
    top_shift: u32,
    leaf_shift: u32,
}

impl Tree {
    fn new(layout: &Layout, lane: Lane) -> Self {
        let leaf_shift = granule_bytes(layout).ilog2();
        let bits = layout.lun().size_bytes.next_power_of_two().ilog2().saturating_sub(leaf_shift);
        let root = scramble(layout.lun().key.0 << 16 | u64::from(lane.0));
        Self { root, top_shift: leaf_shift + bits.next_multiple_of(FANOUT_BITS), leaf_shift }
    }

    fn key(&self, shift: u32, offset: u64) -> u64 {
        self.root ^ ((offset >> shift) << 6 | u64::from(shift))
    }

    fn divide(&self, filter: &Filter, cell: Cell, shift: u32, cells: &mut Vec<Cell>) {
        if shift == self.leaf_shift || cell.count < DIVIDE_COUNT as f64 {
            return cells.push(cell);
        }
        let shift = shift - FANOUT_BITS;
        let child = |start: u64| Cell {
            range: start..cell.range.end.min(start + (1 << shift)),
            count: filter.count(self.key(shift, start)).into(),
        };
        let children: Vec<Cell> = cell.range.clone().step_by(1 << shift).map(child).collect();
        let counted: f64 = children.iter().map(|child| child.count).sum();
        if counted == 0.0 {
            return cells.push(cell);
        }
        // Accesses from before the range was looked into are shared out like the later ones if they
        // are few, and evenly if they are most.
        let even = (cell.count - counted).max(0.0).powi(2) / cell.count;
        for Cell { range, count } in children {
            let count = cell.count * (count + even * length(&range) / length(&cell.range)) / (counted + even);
            self.divide(filter, Cell { range, count }, shift, cells);
        }
    }
}

/// Counts one access, on a node of so many volumes.
pub fn add(filter: &Filter, layout: &Layout, offset: u64, volumes: u64) {
    let tree = Tree::new(layout, layout.locate(offset).0);
    let hot = (filter.note_access() / (16 * volumes.clamp(1, DIVIDE_VOLUMES_MAX))).max(DIVIDE_COUNT);
    let (mut count, mut shift) = (filter.add(tree.root), tree.top_shift);
    while shift > tree.leaf_shift && u64::from(count) >= hot {
        shift -= FANOUT_BITS;
        count = filter.add(tree.key(shift, offset));
    }
}

/// Cells that cover a lane in order, the finer the hotter. There are none if it had no access.
pub fn survey(filter: &Filter, layout: &Layout, lane: Lane) -> Vec<Cell> {
    let (tree, mut cells) = (Tree::new(layout, lane), Vec::new());
    let whole =
        Cell { range: 0..covered_bytes(layout.lun().size_bytes), count: filter.count(tree.root).into() };
    if whole.count > 0.0 {
        tree.divide(filter, whole, tree.top_shift, &mut cells);
    }
    cells
}
