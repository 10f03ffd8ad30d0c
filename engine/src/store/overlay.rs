//! The changes that are in the log but not yet in the trees.
//!
//! A write lands here without reading any tree. Entries are never removed: of a point and a range that
//! cover the same block, the higher stamp wins.

use std::ops::Range;

use foldhash::{HashMap, HashMapExt};

use super::format::{DATA_HEIGHT, FANOUT, InodeId, Kind, Pointer, TABLE_HEIGHT, span};

/// A branch is a node above leaves. Rewriting one rewrites those above it, and the inode table's.
pub const NODES_PER_BRANCH: u64 = (DATA_HEIGHT - 1 + TABLE_HEIGHT) as u64;
/// A fill rewrites the nodes along both of its edges.
const NODES_PER_FILL: u64 = (2 * DATA_HEIGHT - 1 + TABLE_HEIGHT) as u64;

/// An inode and a block index, packed so that keys sort by inode and then by index.
type Key = u64;
const INDEX_BITS: u32 = 8 * DATA_HEIGHT;

fn key(inode: InodeId, index: u64) -> Key {
    (u64::from(inode.0) << INDEX_BITS) + index
}

#[derive(Clone, Copy, Default)]
struct Slots([u64; FANOUT / 64]);

impl Slots {
    /// Returns whether the set was empty.
    fn insert(&mut self, key: Key) -> bool {
        let was_empty = self.0 == [0; FANOUT / 64];
        self.0[key as usize % FANOUT / 64] |= 1 << (key % 64);
        was_empty
    }

    fn contains(&self, key: Key) -> bool {
        self.0[key as usize % FANOUT / 64] >> (key % 64) & 1 == 1
    }

    /// The first member from `key` on, within the same node.
    fn next(&self, key: Key) -> Option<Key> {
        let slot = key as usize % FANOUT;
        (slot / 64..FANOUT / 64).find_map(|word| {
            let bits = if word == slot / 64 { self.0[word] & u64::MAX << (slot % 64) } else { self.0[word] };
            (bits != 0).then(|| key - slot as u64 + word as u64 * 64 + u64::from(bits.trailing_zeros()))
        })
    }

    fn members(self, node: Key) -> impl Iterator<Item = Key> {
        let after = move |&key: &Key| if (key + 1) >> 8 == node { self.next(key + 1) } else { None };
        std::iter::successors(self.next(node << 8), after)
    }
}

#[derive(Clone)]
struct Fill {
    keys: Range<Key>,
    kind: Kind,
    stamp: u32,
}

/// Sets a range of a tree to one pointer. Only a pointer to no block covers more than one index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edit {
    pub range: Range<u64>,
    pub pointer: Pointer,
}

impl Edit {
    pub fn point(index: u64, pointer: Pointer) -> Self {
        Self { range: index..index + 1, pointer }
    }
}

/// Positions in a list, for 16 neighbours. The first item of a list is a filler, so 0 means none.
type Table = [u32; TABLE_ENTRIES];
const TABLE_ENTRIES: usize = 16;

#[derive(Clone, Copy, Default)]
struct Leaf {
    /// The blocks that have points.
    slots: Slots,
    twigs: Table,
}

/// Where a key is in its leaf's table, and in its twig.
fn places(key: Key) -> (usize, usize) {
    (key as usize % FANOUT / TABLE_ENTRIES, key as usize % TABLE_ENTRIES)
}

pub struct Overlay {
    /// In order of arrival, each with its stamp. A leaf leads to twigs and a twig to points, so that
    /// neighbouring blocks share cache lines and a lone block costs little memory.
    points: Vec<(Pointer, u32)>,
    twigs: Vec<Table>,
    leaves: HashMap<Key, Leaf>,
    /// Which leaves of a branch have points. This gives the points an order.
    branches: HashMap<Key, Slots>,
    /// Sorted and disjoint.
    fills: Vec<Fill>,
    stamp: u32,
    /// The work that these changes mean for replay and for a consistency point, in blocks.
    pub weight: u64,
    /// No fewer than the data blocks that these changes add.
    pub growth: u64,
}

impl Overlay {
    pub fn new(points: usize, leaves: usize) -> Self {
        let mut overlay = Self {
            points: Vec::with_capacity(points),
            twigs: Vec::with_capacity(points),
            leaves: HashMap::with_capacity(leaves),
            branches: HashMap::new(),
            fills: Vec::new(),
            stamp: 0,
            weight: 0,
            growth: 0,
        };
        overlay.clear();
        overlay
    }

    pub fn clear(&mut self) {
        self.points.clear();
        self.points.push((Pointer::ABSENT, 0));
        self.twigs.clear();
        self.twigs.push(Table::default());
        self.leaves.clear();
        self.branches.clear();
        self.fills.clear();
        (self.stamp, self.weight, self.growth) = (0, 0, 0);
    }

    pub fn is_empty(&self) -> bool {
        self.stamp == 0
    }

    /// No fewer than the tree nodes that merging these changes writes, the tree of inode roots included.
    pub fn nodes(&self) -> u64 {
        self.leaves.len() as u64
            + NODES_PER_BRANCH * self.branches.len() as u64
            + NODES_PER_FILL * self.fills.len() as u64
    }

    /// Touches what `set` will need for some blocks, so that the processor's cache misses overlap.
    pub fn warm(&self, blocks: impl Iterator<Item = (InodeId, u64)>) {
        let positions = blocks.filter_map(|(inode, index)| {
            let (leaf, (in_leaf, in_twig)) = (self.leaves.get(&(key(inode, index) >> 8))?, places(index));
            Some(self.twigs[leaf.twigs[in_leaf] as usize][in_twig])
        });
        std::hint::black_box(positions.max());
    }

    pub fn set(&mut self, inode: InodeId, index: u64, pointer: Pointer) {
        let key = key(inode, index);
        self.stamp += 1;
        let (leaf, (in_leaf, in_twig)) = (self.leaves.entry(key >> 8).or_default(), places(key));
        if leaf.twigs[in_leaf] == 0 {
            leaf.twigs[in_leaf] = self.twigs.len() as u32;
            self.twigs.push(Table::default());
        }
        let position = &mut self.twigs[leaf.twigs[in_leaf] as usize][in_twig];
        if leaf.slots.contains(key) {
            self.points[*position as usize] = (pointer, self.stamp);
            return;
        }
        *position = self.points.len() as u32;
        self.points.push((pointer, self.stamp));
        if leaf.slots.insert(key) {
            self.branches.entry(key >> 16).or_default().insert(key >> 8);
        }
    }

    pub fn fill(&mut self, inode: InodeId, range: Range<u64>, kind: Kind) {
        if range.end - range.start <= 16 {
            return range.for_each(|index| self.set(inode, index, Pointer::uniform(kind)));
        }
        let keys = key(inode, range.start)..key(inode, range.end);
        let first = self.fills.partition_point(|fill| fill.keys.end <= keys.start);
        let last = self.fills.partition_point(|fill| fill.keys.start < keys.end);
        let covered = &self.fills[first..last];
        let before = covered.first().map(|fill| Fill { keys: fill.keys.start..keys.start, ..*fill });
        let after = covered.last().map(|fill| Fill { keys: keys.end..fill.keys.end, ..*fill });
        self.stamp += 1;
        let mut place = first;
        self.fills.drain(first..last);
        for fill in [before, Some(Fill { keys, kind, stamp: self.stamp }), after].into_iter().flatten() {
            if !fill.keys.is_empty() {
                self.fills.insert(place, fill);
                place += 1;
            }
        }
    }

    /// The fill that covers `key`, or else the next one.
    fn fill_from(&self, key: Key) -> Option<&Fill> {
        self.fills.get(self.fills.partition_point(|fill| fill.keys.end <= key))
    }

    pub fn get(&self, inode: InodeId, index: u64) -> Option<Pointer> {
        if self.is_empty() {
            return None;
        }
        let key = key(inode, index);
        self.resolve(key, self.leaves.get(&(key >> 8)))
    }

    /// What is said of `key`, whose leaf this is.
    fn resolve(&self, key: Key, leaf: Option<&Leaf>) -> Option<Pointer> {
        let (in_leaf, in_twig) = places(key);
        let point = leaf
            .filter(|leaf| leaf.slots.contains(key))
            .map(|leaf| self.points[self.twigs[leaf.twigs[in_leaf] as usize][in_twig] as usize]);
        let fill = self.fill_from(key).filter(|fill| fill.keys.contains(&key));
        match (point, fill) {
            (Some((pointer, stamp)), fill) if fill.is_none_or(|fill| fill.stamp < stamp) => Some(pointer),
            (_, fill) => fill.map(|fill| Pointer::uniform(fill.kind)),
        }
    }

    fn next_point(&self, key: Key) -> Option<Key> {
        let first_of_leaf = |leaf: Key| self.leaves[&leaf].slots.next(leaf << 8);
        if let Some(point) = self.leaves.get(&(key >> 8)).and_then(|leaf| leaf.slots.next(key)) {
            return Some(point);
        }
        let leaf = (key >> 8) + 1;
        if let Some(leaf) = self.branches.get(&(leaf >> 8)).and_then(|slots| slots.next(leaf)) {
            return first_of_leaf(leaf);
        }
        let branch = *self.branches.keys().filter(|&&branch| branch > leaf >> 8).min()?;
        first_of_leaf(self.branches[&branch].next(branch << 8)?)
    }

    /// What is said of the first block of `range`, and an index up to which the same is said.
    pub fn run(&self, inode: InodeId, range: Range<u64>) -> (Option<Kind>, u64) {
        let (base, start) = (key(inode, 0), key(inode, range.start));
        let point = self.next_point(start).map(|point| point.max(start + 1));
        let fill = self
            .fill_from(start)
            .map(|fill| if fill.keys.start > start { fill.keys.start } else { fill.keys.end });
        let end = point.into_iter().chain(fill).fold(range.end, |end, key| end.min(key - base));
        (self.get(inode, range.start).map(Pointer::kind), end)
    }

    /// The inodes that have changes, in order.
    pub fn inodes(&self) -> Vec<InodeId> {
        let keys = self
            .branches
            .keys()
            .map(|branch| branch << 16)
            .chain(self.fills.iter().map(|fill| fill.keys.start));
        let mut inodes: Vec<_> = keys.map(|key| InodeId((key >> INDEX_BITS) as u32)).collect();
        inodes.sort_unstable();
        inodes.dedup();
        inodes
    }

    /// The first indexes of an inode's leaves that have points, in order.
    pub fn leaves_of(&self, inode: InodeId) -> Vec<u64> {
        let base = key(inode, 0);
        let mut branches: Vec<_> =
            self.branches.iter().filter(|&(key, _)| key << 16 >> INDEX_BITS == u64::from(inode.0)).collect();
        branches.sort_unstable_by_key(|&(key, _)| key);
        branches
            .into_iter()
            .flat_map(|(&key, slots)| slots.members(key))
            .map(|leaf| (leaf << 8) - base)
            .collect()
    }

    /// Appends the edits from `from` up to the last point of `leaf`, and returns where they end.
    pub fn leaf_edits(&self, inode: InodeId, mut from: u64, leaf: u64, edits: &mut Vec<Edit>) -> u64 {
        let node = key(inode, leaf) >> 8;
        let leaf = &self.leaves[&node];
        for key in leaf.slots.members(node) {
            let index = key % span(DATA_HEIGHT);
            self.fill_edits(inode, from..index, edits);
            edits.extend(self.resolve(key, Some(leaf)).map(|pointer| Edit::point(index, pointer)));
            from = index + 1;
        }
        from
    }

    /// Appends the edits for a range that has no points.
    pub fn fill_edits(&self, inode: InodeId, range: Range<u64>, edits: &mut Vec<Edit>) {
        let base = key(inode, 0);
        let (mut from, end) = (base + range.start, base + range.end);
        while from < end
            && let Some(fill) = self.fill_from(from).filter(|fill| fill.keys.start < end)
        {
            let range = fill.keys.start.max(from) - base..fill.keys.end.min(end) - base;
            edits.push(Edit { range, pointer: Pointer::uniform(fill.kind) });
            from = fill.keys.end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::format::BlockAddress;
    use super::*;

    #[test]
    fn lookups_runs_and_edits_agree_with_a_flat_array() {
        const BLOCKS: u64 = 1500;
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            // The window straddles a branch, and a neighbouring inode must not show through.
            let (inode, base) = (InodeId(3), span(2) - 700);
            let mut overlay = Overlay::new(0, 0);
            overlay.set(InodeId(4), 0, Pointer::ABSENT);
            let mut model = vec![None; BLOCKS as usize];
            for step in 0..random.u64(1..60) {
                let start = random.u64(..BLOCKS);
                if random.u8(..4) == 0 {
                    let end = (start + random.u64(1..400)).min(BLOCKS);
                    let kind = if random.bool() { Kind::Hole } else { Kind::Absent };
                    overlay.fill(inode, base + start..base + end, kind);
                    model[start as usize..end as usize].fill(Some(Pointer::uniform(kind)));
                } else {
                    model[start as usize] = Some(Pointer::data(BlockAddress(step), 0));
                    overlay.set(inode, base + start, Pointer::data(BlockAddress(step), 0));
                }
            }
            for index in 0..BLOCKS {
                assert_eq!(overlay.get(inode, base + index), model[index as usize], "seed {seed}");
                let (kind, end) = overlay.run(inode, base + index..base + BLOCKS);
                let run = &model[index as usize..(end - base) as usize];
                assert!(
                    !run.is_empty() && run.iter().all(|said| said.map(Pointer::kind) == kind),
                    "seed {seed}"
                );
            }
            let mut edits = Vec::new();
            let end = overlay
                .leaves_of(inode)
                .into_iter()
                .fold(0, |from, leaf| overlay.leaf_edits(inode, from, leaf, &mut edits));
            overlay.fill_edits(inode, end..span(DATA_HEIGHT), &mut edits);
            assert!(edits.is_sorted_by(|a, b| a.range.end <= b.range.start), "seed {seed}");
            let mut edited = vec![None; BLOCKS as usize];
            for Edit { range, pointer } in edits {
                edited[(range.start - base) as usize..(range.end - base) as usize].fill(Some(pointer));
            }
            assert_eq!(edited, model, "seed {seed}");
        }
    }
}
