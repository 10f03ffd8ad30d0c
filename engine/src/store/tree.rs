//! Searching the immutable trees. A node that fails its checksum reads as lost, with all under it.

use std::ops::Range;

use zerocopy::FromBytes;

use super::format::{FANOUT, Kind, Node, Pointer, span};
use super::{Fault, Store};

/// A root pointer and its level.
#[derive(Clone, Copy)]
pub struct Tree {
    pub root: Pointer,
    pub height: u32,
}

pub fn node(block: &[u8]) -> &Node {
    Node::ref_from_bytes(block).expect("a node is one block")
}

/// The entry of a node at `level` that leads to `index`.
pub fn slot(index: u64, level: u32) -> usize {
    (index / span(level - 1)) as usize % FANOUT
}

impl Store {
    /// Shows `look` the entries under a pointer above level 0.
    pub(super) async fn children<T>(&self, pointer: Pointer, look: impl Fn(&Node) -> T) -> Result<T, Fault> {
        if !pointer.is_block() {
            return Ok(look(&[Pointer::uniform(pointer.kind()); FANOUT]));
        }
        match self.load_node(pointer, &look).await {
            Err(Fault::Corrupt) => {}
            result => return result,
        }
        self.disk
            .complain(format_args!("the tree node in {} does not match its checksum", pointer.address()));
        Ok(look(&[Pointer::uniform(Kind::Lost); FANOUT]))
    }

    /// The pointer at `level` on the way to `index`.
    pub(super) async fn descend(&self, mut tree: Tree, index: u64, level: u32) -> Result<Pointer, Fault> {
        loop {
            tree = self.cache.walk(tree, index, level);
            if tree.height == level || !tree.root.is_block() {
                return Ok(tree.root);
            }
            let slot = slot(index, tree.height);
            tree = Tree { root: self.children(tree.root, |node| node[slot]).await?, height: tree.height - 1 };
        }
    }

    /// The first index in `range` whose pointers at every level below the root are wanted.
    pub(super) async fn seek(
        &self,
        tree: Tree,
        mut range: Range<u64>,
        wanted: impl Fn(Pointer, u32) -> bool,
    ) -> Result<Option<(u64, Pointer)>, Fault> {
        let (mut pointer, mut level) = (tree.root, tree.height);
        while !range.is_empty() {
            if level == 0 {
                return Ok(Some((range.start, pointer)));
            }
            let (first, base) = (slot(range.start, level), range.start - range.start % span(level));
            let find = |node: &Node| {
                (first..FANOUT).map(|slot| (slot, node[slot])).find(|&(_, child)| wanted(child, level - 1))
            };
            if let Some((slot, child)) = self.children(pointer, find).await? {
                range.start = range.start.max(base + slot as u64 * span(level - 1));
                (pointer, level) = (child, level - 1);
            } else {
                range.start = base + span(level);
                (pointer, level) = (tree.root, tree.height);
            }
        }
        Ok(None)
    }

    /// The data blocks at indexes below `end`.
    pub(super) async fn count_below(&self, tree: Tree, end: u64) -> Result<u64, Fault> {
        if end >= span(tree.height) {
            return Ok(tree.root.count());
        }
        let (mut pointer, mut count) = (tree.root, 0);
        for level in (1..=tree.height).rev() {
            if !pointer.is_block() || end.is_multiple_of(span(level)) {
                break;
            }
            let slot = slot(end, level);
            let split =
                |node: &Node| (node[..slot].iter().map(|child| child.count()).sum::<u64>(), node[slot]);
            let (before, child) = self.children(pointer, split).await?;
            (pointer, count) = (child, count + before);
        }
        Ok(count)
    }
}
