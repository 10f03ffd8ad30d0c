//! Finding and reading an inode's blocks.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::format::{FANOUT, InodeId, Kind, Pointer, span};
use super::{Fault, Map, Store};
use crate::task::{Scheduler, Signal};

/// Pieces that one answer of `extent` joins.
const EXTENT_STEPS_MAX: usize = 512;

/// Counts those who hold pointers, by whether they began before or after the last change of root.
pub struct Readers {
    counts: [Cell<u32>; 2],
    phase: Cell<usize>,
    left: Signal,
}

/// While this lives, no block that was reachable when it was made is reused.
pub struct Reader<'a>(&'a Readers, usize);

impl Readers {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { counts: Default::default(), phase: Cell::new(0), left: Signal::new(scheduler) }
    }

    pub fn enter(&self) -> Reader<'_> {
        self.counts[self.phase.get()].update(|count| count + 1);
        Reader(self, self.phase.get())
    }

    /// Waits for all who have begun by now.
    pub async fn outlast(&self) {
        let old = self.phase.replace(1 - self.phase.get());
        self.left.until(|| self.counts[old].get() == 0).await;
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        let count = &self.0.counts[self.1];
        count.update(|count| count - 1);
        if count.get() == 0 {
            self.0.left.notify();
        }
    }
}

impl Map {
    pub fn overlaid(&self, inode: InodeId, index: u64) -> Option<Pointer> {
        self.active.get(inode, index).or_else(|| self.frozen.get(inode, index))
    }
}

/// Stands in a list of pointers for one that the tree has yet to give.
const UNKNOWN: Pointer = Pointer::uniform(Kind::Block);

impl Store {
    /// Brings the pointers of some blocks into the processor's cache, for `locate` to find.
    pub fn warm(&self, inode: InodeId, indexes: impl Iterator<Item = u64>) {
        self.cache.warm(self.map.borrow().inodes.tree(inode), indexes);
    }

    /// Fills `pointers` with those of `range`, all as of one moment.
    pub async fn locate(
        &self,
        inode: InodeId,
        range: Range<u64>,
        pointers: &mut Vec<Pointer>,
    ) -> Result<Reader<'_>, Fault> {
        let reader = self.readers.enter();
        let tree = {
            let map = self.map.borrow();
            pointers.clear();
            pointers.extend(range.clone().map(|index| map.overlaid(inode, index).unwrap_or(UNKNOWN)));
            map.inodes.tree(inode)
        };
        if let [only] = &mut pointers[..] {
            if *only == UNKNOWN {
                *only = self.descend(tree, range.start, 0).await?;
            }
            return Ok(reader);
        }
        let mut done = 0;
        while let Some(unknown) = pointers[done..].iter().position(|&pointer| pointer == UNKNOWN) {
            let index = range.start + (done + unknown) as u64;
            let (from, slot) = (done + unknown, index as usize % FANOUT);
            done = pointers.len().min(from + FANOUT - slot);
            let leaf = self.descend(tree, index, 1).await?;
            let wanted = Cell::from_mut(&mut pointers[from..done]).as_slice_of_cells();
            self.children(leaf, |node| {
                wanted
                    .iter()
                    .zip(&node[slot..])
                    .filter(|(cell, _)| cell.get() == UNKNOWN)
                    .for_each(|(cell, &child)| cell.set(child));
            })
            .await?;
        }
        Ok(reader)
    }

    /// The kind of the first block of `range`, and an index up to which all are of that kind.
    pub async fn extent(&self, inode: InodeId, range: Range<u64>) -> Result<(Kind, u64), Fault> {
        let (kind, mut end) = self.piece(inode, range.clone()).await?;
        for _ in 0..EXTENT_STEPS_MAX {
            if end == range.end {
                break;
            }
            match self.piece(inode, end..range.end).await? {
                (next, next_end) if next == kind => end = next_end,
                _ => break,
            }
        }
        Ok((kind, end))
    }

    async fn piece(&self, inode: InodeId, mut range: Range<u64>) -> Result<(Kind, u64), Fault> {
        let _reader = self.readers.enter();
        let tree = {
            let map = self.map.borrow();
            for overlay in [&map.active, &map.frozen] {
                let kind;
                (kind, range.end) = overlay.run(inode, range.clone());
                if let Some(kind) = kind {
                    return Ok((kind, range.end));
                }
            }
            map.inodes.tree(inode)
        };
        let kind = self.descend(tree, range.start, 0).await?.kind();
        let may_differ = |pointer: Pointer, level| {
            pointer.kind() != kind || pointer.is_block() && pointer.count() < span(level)
        };
        let other = self.seek(tree, range.start + 1..range.end, may_differ).await?;
        Ok((kind, other.map_or(range.end, |(index, _)| index)))
    }

    /// The data blocks in `range` as of the last consistency point.
    pub async fn count(&self, inode: InodeId, range: Range<u64>) -> Result<u64, Fault> {
        let _reader = self.readers.enter();
        let tree = self.map.borrow().inodes.tree(inode);
        Ok(self
            .count_below(tree, range.end)
            .await?
            .saturating_sub(self.count_below(tree, range.start).await?))
    }
}
