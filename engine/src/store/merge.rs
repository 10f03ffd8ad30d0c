//! Writing a new copy of a tree with edits applied. The old tree stays whole, so a merge that fails
//! leaves nothing to undo.

use std::ops::Range;

use spillway_nvme::buffer::Buffer;
use spillway_nvme::checksum::crc32c;
use zerocopy::IntoBytes;

use super::cache::PREFETCH_BLOCKS;
use super::format::{BLOCK, BlockAddress, GROUP_BLOCKS, InodeId, Node, Owner, Pointer, node_count, span};
use super::kin::Kin;
use super::overlay::Edit;
use super::space::SpaceChanges;
use super::tree::Tree;
use super::{Fault, Store};

const STAGING_BYTES: usize = 1 << 20;
/// Between two turns of the reactor, a merge handles one block for so many that hosts wrote in the last. So it
/// keeps up with many writes, and holds a lone one back by microseconds.
const WRITTEN_PER_HANDLED: u64 = 4;
const BLOCKS_PER_TURN_MAX: u64 = 16;
/// Addresses set aside at once, so that nodes are written in rising order.
const NODE_RUN_BLOCKS: u64 = 256;

/// Which tree is being merged: it decides where nodes go, and what the lowest pointers own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Data(InodeId),
    /// The lowest pointers are the roots of other trees.
    Inodes,
    Descriptors,
    /// Blocks have fixed slots, so that the bitmaps need not record their own places.
    Space,
}

pub struct Merger<'a> {
    pub store: &'a Store,
    pub space: SpaceChanges,
    /// Metadata blocks that the new trees no longer use.
    pub retired: Vec<BlockAddress>,
    /// Whether data blocks were given up for nothing in their place.
    pub unmapped: bool,
    staging: Buffer,
    staged: Vec<BlockAddress>,
    addresses: Range<u64>,
    /// No fewer than the blocks still to be placed.
    expected: u64,
    /// What is left of this turn's share, in blocks.
    share: u64,
}

/// The slot for a block of the space tree that `old` does not occupy.
pub fn space_slot(old: Pointer, level: u32, group: u64) -> BlockAddress {
    let first = BlockAddress(group * GROUP_BLOCKS + 2 * u64::from(level));
    if old.is_block() && old.address() == first { first.plus(1) } else { first }
}

impl<'a> Merger<'a> {
    pub fn new(store: &'a Store, expected: u64) -> Self {
        Self {
            store,
            space: SpaceChanges::default(),
            retired: Vec::new(),
            unmapped: false,
            staging: store.scratch(STAGING_BYTES),
            staged: Vec::new(),
            addresses: 0..0,
            expected,
            share: 1,
        }
    }

    /// Returns the new root. `edits` are sorted and disjoint.
    pub async fn merge(
        &mut self,
        role: Role,
        tree: Tree,
        kin: Kin,
        edits: &[Edit],
    ) -> Result<Pointer, Fault> {
        if edits.is_empty() {
            Ok(tree.root)
        } else {
            self.merge_node(role, tree.root, kin, tree.height, 0, edits).await
        }
    }

    async fn merge_node(
        &mut self,
        role: Role,
        old: Pointer,
        kin: Kin,
        level: u32,
        base: u64,
        edits: &[Edit],
    ) -> Result<Pointer, Fault> {
        if let [only] = edits
            && only.range.start <= base
            && only.range.end >= base + span(level)
        {
            self.release_tree(old, kin, level).await?;
            return Ok(only.pointer);
        }
        let mut node = Box::new(self.store.children(old, |node| *node).await?);
        let theirs = self.store.kin_nodes(&kin, old, &node).await?;
        let clipped =
            |edit: &Edit| edit.range.start.max(base) - base..edit.range.end.min(base + span(level)) - base;
        if level == 1 {
            for edit in edits {
                for slot in clipped(edit) {
                    let old = std::mem::replace(&mut node[slot as usize], edit.pointer);
                    let unshared = if theirs.share(slot as usize, old) { Pointer::ABSENT } else { old };
                    self.replace(role, base + slot, unshared, edit.pointer);
                }
            }
        } else {
            let width = span(level - 1);
            let first_from = |slot: u64| {
                let next = edits.get(edits.partition_point(|edit| edit.range.end <= base + slot * width))?;
                Some(slot.max(clipped(next).start / width)).filter(|&slot| slot < span(1))
            };
            let slots: Vec<u64> = std::iter::successors(first_from(0), |slot| first_from(slot + 1)).collect();
            for batch in slots.chunks(PREFETCH_BLOCKS) {
                self.store
                    .cache
                    .prefetch(&self.store.disk, batch.iter().map(|&slot| node[slot as usize]))
                    .await;
                self.store
                    .cache
                    .prefetch(&self.store.disk, batch.iter().flat_map(|&slot| theirs.entries(slot as usize)))
                    .await;
                for &slot in batch {
                    let start = base + slot * width;
                    let first = edits.partition_point(|edit| edit.range.end <= start);
                    let last = edits.partition_point(|edit| edit.range.start < start + width);
                    let child = &mut node[slot as usize];
                    *child = Box::pin(self.merge_node(
                        role,
                        *child,
                        theirs.at(slot as usize),
                        level - 1,
                        start,
                        &edits[first..last],
                    ))
                    .await?;
                }
            }
        }
        if !kin.shares(old) {
            self.retire(role, old);
        }
        self.put_node(role, old, level, base, &node).await
    }

    fn replace(&mut self, role: Role, index: u64, old: Pointer, new: Pointer) {
        match role {
            Role::Data(inode) => {
                if old.is_block() {
                    self.space.release(old.address());
                    self.unmapped |= !new.is_block();
                }
                if new.is_block() {
                    self.space.claim(new.address(), Some(Owner::new(inode, index)));
                }
            }
            Role::Descriptors | Role::Space => self.retire(role, old),
            Role::Inodes => {}
        }
    }

    fn retire(&mut self, role: Role, old: Pointer) {
        if old.is_block() {
            self.retired.push(old.address());
            if role != Role::Space {
                self.space.release(old.address());
            }
        }
    }

    /// Gives up a part of an inode's tree, with its data.
    async fn release_tree(&mut self, pointer: Pointer, kin: Kin, level: u32) -> Result<(), Fault> {
        if !pointer.is_block() || kin.shares(pointer) {
            return Ok(());
        }
        let node = Box::new(self.store.children(pointer, |node| *node).await?);
        let theirs = self.store.kin_nodes(&kin, pointer, &node).await?;
        let ours: Vec<usize> = (0..node.len())
            .filter(|&slot| node[slot].is_block() && !theirs.share(slot, node[slot]))
            .collect();
        if level == 1 {
            ours.into_iter().for_each(|slot| self.space.release(node[slot].address()));
        } else {
            for batch in ours.chunks(PREFETCH_BLOCKS) {
                self.store.cache.prefetch(&self.store.disk, batch.iter().map(|&slot| node[slot])).await;
                for &slot in batch {
                    Box::pin(self.release_tree(node[slot], theirs.at(slot), level - 1)).await?;
                }
            }
        }
        self.retired.push(pointer.address());
        self.space.release(pointer.address());
        self.unmapped = true;
        self.pace().await;
        Ok(())
    }

    async fn put_node(
        &mut self,
        role: Role,
        old: Pointer,
        level: u32,
        base: u64,
        node: &Node,
    ) -> Result<Pointer, Fault> {
        if !node[0].is_block() && node.iter().all(|&child| child == node[0]) {
            return Ok(node[0]);
        }
        let count = node_count(node);
        if role == Role::Space {
            let crowding = node.iter().map(|child| child.crowding()).min().unwrap_or_default();
            return self.put(space_slot(old, level, base), node.as_bytes(), count, crowding).await;
        }
        let address = self.allocate().await?;
        let pointer = self.put(address, node.as_bytes(), count, 0).await?;
        // Scattered writes to a sparse LUN would fill the cache with nodes that each lead to one block.
        if matches!(role, Role::Data(_)) && count == 1 && level <= 2 {
            self.store.cache.forget(&[address]);
        }
        Ok(pointer)
    }

    pub async fn allocate(&mut self) -> Result<BlockAddress, Fault> {
        if self.addresses.is_empty() {
            self.store.find_space(1).await?;
            self.addresses =
                self.store.allocator.borrow_mut().take_for_nodes(self.expected.clamp(1, NODE_RUN_BLOCKS));
        }
        let address = BlockAddress(self.addresses.start);
        self.addresses.start += 1;
        self.expected = self.expected.saturating_sub(1);
        self.space.claim(address, None);
        Ok(address)
    }

    /// Queues a metadata block for writing, and returns the pointer to it.
    pub async fn put(
        &mut self,
        address: BlockAddress,
        block: &[u8],
        count: u64,
        crowding: u8,
    ) -> Result<Pointer, Fault> {
        let pointer = Pointer::block(address, crc32c(block), count, crowding);
        self.store.cache.insert(pointer, block);
        self.staging[self.staged.len() * BLOCK..][..BLOCK].copy_from_slice(block);
        self.staged.push(address);
        if self.staged.len() * BLOCK == STAGING_BYTES {
            self.write_staged().await?;
        }
        self.pace().await;
        Ok(pointer)
    }

    pub async fn write_staged(&mut self) -> Result<(), Fault> {
        let mut transfers = self.store.disk.transfers();
        self.staged
            .drain(..)
            .zip(self.staging.chunks_exact(BLOCK))
            .for_each(|(address, block)| transfers.write(address, block));
        transfers.finish().await
    }

    /// Counts a block's worth of work towards this task's share of the turn.
    pub async fn pace(&mut self) {
        self.share -= 1;
        if self.share == 0 {
            let weight = || self.store.map.borrow().active.weight;
            let before = weight();
            self.store.scheduler.yield_turn().await;
            self.share = ((weight() - before) / WRITTEN_PER_HANDLED).clamp(1, BLOCKS_PER_TURN_MAX);
        }
    }
}
