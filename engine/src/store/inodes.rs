//! The inode table: each inode's root, and a descriptor whose meaning is the volume's business.

use std::collections::BTreeSet;

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::cache::PREFETCH_BLOCKS;
use super::format::{
    BLOCK, DATA_HEIGHT, DESCRIPTOR_BLOCKS, INODES_MAX, InodeId, Kind, Pointer, Root, TABLE_HEIGHT, span,
};
use super::tree::Tree;
use super::{Fault, Store};

const DESCRIPTOR_BYTES_MAX: usize = DESCRIPTOR_BLOCKS as usize * BLOCK - size_of::<U32>();

#[derive(Clone)]
struct Inode {
    root: Pointer,
    /// Empty if the inode is free.
    descriptor: Vec<u8>,
    /// The number of the consistency point that stores the descriptor.
    stored_by: u64,
}

#[derive(Default)]
pub struct Inodes {
    table: Vec<Inode>,
    changed: BTreeSet<InodeId>,
    /// No fewer than the blocks that storing the changed descriptors takes.
    pub changed_blocks: u64,
}

impl Inodes {
    fn entry(&mut self, InodeId(id): InodeId) -> &mut Inode {
        let length = self.table.len().max(id as usize + 1);
        self.table.resize(length, Inode { root: Pointer::ABSENT, descriptor: Vec::new(), stored_by: 0 });
        &mut self.table[id as usize]
    }

    pub fn tree(&self, InodeId(id): InodeId) -> Tree {
        Tree {
            root: self.table.get(id as usize).map_or(Pointer::ABSENT, |inode| inode.root),
            height: DATA_HEIGHT,
        }
    }

    pub fn set_root(&mut self, inode: InodeId, root: Pointer) {
        self.entry(inode).root = root;
    }

    pub fn ids(&self) -> impl Iterator<Item = InodeId> + use<> {
        (0..self.table.len() as u32).map(InodeId)
    }

    /// The changed descriptors as they are stored: a length, the bytes, and zeros to the end of a block.
    pub fn take_changed(&mut self) -> Vec<(InodeId, Vec<u8>)> {
        self.changed_blocks = 0;
        let encode = |inode: InodeId| {
            let descriptor = &self.table[inode.0 as usize].descriptor;
            let mut blocks = [&(descriptor.len() as u32).to_le_bytes(), &descriptor[..]].concat();
            blocks.resize(if descriptor.is_empty() { 0 } else { blocks.len().next_multiple_of(BLOCK) }, 0);
            (inode, blocks)
        };
        std::mem::take(&mut self.changed).into_iter().map(encode).collect()
    }
}

impl Store {
    /// The inodes in use, with their descriptors.
    pub fn descriptors(&self) -> Vec<(InodeId, Vec<u8>)> {
        let inodes = &self.map.borrow().inodes;
        let all = inodes.ids().zip(&inodes.table).map(|(id, inode)| (id, inode.descriptor.clone()));
        all.filter(|(_, descriptor)| !descriptor.is_empty()).collect()
    }

    pub fn free_inode(&self) -> Option<InodeId> {
        let table = &self.map.borrow().inodes.table;
        let id = table.iter().position(|inode| inode.descriptor.is_empty()).unwrap_or(table.len()) as u32;
        (id < INODES_MAX).then_some(InodeId(id))
    }

    /// Takes effect on the device at the next consistency point, before which a new inode must not be
    /// written. An empty descriptor frees an inode that has been cleared.
    pub fn describe(&self, inode: InodeId, descriptor: Vec<u8>) {
        assert!(descriptor.len() <= DESCRIPTOR_BYTES_MAX, "the catalog's limits bound a descriptor");
        let inodes = &mut self.map.borrow_mut().inodes;
        if inodes.entry(inode).descriptor != descriptor {
            inodes.changed_blocks += (descriptor.len() / BLOCK) as u64 + 1 + u64::from(TABLE_HEIGHT);
            inodes.changed.insert(inode);
            inodes.entry(inode).descriptor = descriptor;
            inodes.entry(inode).stored_by = self.points.next();
            self.points.note_change(self.scheduler.now());
        }
    }

    /// Whether the inode's descriptor is on the device as it is now.
    pub fn is_described(&self, inode: InodeId) -> bool {
        self.points.has_settled(self.map.borrow().inodes.table[inode.0 as usize].stored_by)
    }

    pub(super) async fn load_inodes(&self, root: &Root) -> Result<(), Fault> {
        for (index, pointer) in self.table_entries(root.inodes).await? {
            self.map.borrow_mut().inodes.set_root(InodeId(index as u32), pointer);
        }
        let entries = self.table_entries(root.descriptors).await?;
        let mut pages = self.scratch(1 << 20);
        let mut stored: Vec<(InodeId, Vec<u8>)> = Vec::new();
        for batch in entries.chunks(pages.len() / BLOCK) {
            let pointers: Vec<_> = batch.iter().map(|&(_, pointer)| pointer).collect();
            self.fetch(&pointers, &mut pages).await?;
            for (&(index, pointer), page) in batch.iter().zip(pages.chunks_exact(BLOCK)) {
                if !pointer.is_block() || !pointer.matches(page) {
                    return Err(Fault::Corrupt);
                }
                match stored.last_mut() {
                    Some((_, bytes)) if !index.is_multiple_of(DESCRIPTOR_BLOCKS) => {
                        bytes.extend_from_slice(page)
                    }
                    _ => stored.push((InodeId((index / DESCRIPTOR_BLOCKS) as u32), page.to_vec())),
                }
            }
        }
        for (inode, bytes) in stored {
            let (length, rest) = U32::read_from_prefix(&bytes).map_err(|_| Fault::Corrupt)?;
            let descriptor = rest.get(..length.get() as usize).ok_or(Fault::Corrupt)?;
            self.map.borrow_mut().inodes.entry(inode).descriptor = descriptor.to_vec();
        }
        Ok(())
    }

    /// Every entry of a table that is not absent. A table cannot do without any of its nodes.
    async fn table_entries(&self, root: Pointer) -> Result<Vec<(u64, Pointer)>, Fault> {
        let mut level = vec![(0, root)];
        for _ in 0..TABLE_HEIGHT {
            let mut below = Vec::new();
            for batch in level.chunks(PREFETCH_BLOCKS) {
                self.cache.prefetch(&self.disk, batch.iter().map(|&(_, pointer)| pointer)).await;
                for &(index, pointer) in batch.iter().filter(|(_, pointer)| pointer.is_block()) {
                    let node = self.cache.with_node(&self.disk, pointer, |node| *node).await?;
                    below.extend(
                        (index * span(1)..).zip(node).filter(|(_, child)| child.kind() != Kind::Absent),
                    );
                }
            }
            level = below;
        }
        Ok(level)
    }
}
