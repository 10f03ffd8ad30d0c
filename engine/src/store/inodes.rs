//! The inode table: each inode's root, and a descriptor whose meaning is the volume's business.

use std::collections::BTreeSet;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::cache::PREFETCH_BLOCKS;
use super::format::{
    BLOCK, DATA_HEIGHT, DESCRIPTOR_BLOCKS, INODES_MAX, InodeHeader, InodeId, Kind, Pointer, Root,
    TABLE_HEIGHT, span,
};
use super::kin::{Fork, Relatives};
use super::tree::Tree;
use super::{Allowance, Fault, Map, Store};

/// This leaves room for every other inode as a relative.
const DESCRIPTOR_BYTES_MAX: usize =
    DESCRIPTOR_BLOCKS as usize * BLOCK - (INODES_MAX as usize + 2) * size_of::<U32>();

#[derive(Clone)]
struct Inode {
    root: Pointer,
    /// Empty if the inode is free.
    descriptor: Vec<u8>,
    /// The inodes that are asked whether they share a block: see [`super::kin`].
    relatives: Vec<InodeId>,
    /// The number of the consistency point that stores the descriptor.
    stored_by: u64,
}

#[derive(Default)]
pub struct Inodes {
    table: Vec<Inode>,
    changed: BTreeSet<InodeId>,
    /// No fewer than the blocks that storing the changed descriptors takes.
    pub changed_blocks: u64,
    /// For the next consistency point.
    pub forks: Vec<Fork>,
}

impl Inodes {
    fn entry(&mut self, InodeId(id): InodeId) -> &mut Inode {
        let length = self.table.len().max(id as usize + 1);
        self.table.resize(
            length,
            Inode { root: Pointer::ABSENT, descriptor: Vec::new(), relatives: Vec::new(), stored_by: 0 },
        );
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

    pub fn relatives(&self, InodeId(id): InodeId) -> &[InodeId] {
        self.table.get(id as usize).map_or(&[], |inode| &inode.relatives)
    }

    pub fn all_relatives(&self) -> Relatives {
        self.ids()
            .zip(&self.table)
            .filter(|(_, inode)| !inode.relatives.is_empty())
            .map(|(id, inode)| (id, inode.relatives.clone()))
            .collect()
    }

    /// Whether the inode shares no block, nor is about to.
    pub fn is_alone(&self, inode: InodeId) -> bool {
        self.relatives(inode).is_empty()
            && self.forks.iter().all(|fork| fork.source != inode && fork.copy != inode)
    }

    pub fn relate(&mut self, one: InodeId, other: InodeId, related: bool) {
        for (inode, relative) in [(one, other), (other, one)] {
            let relatives = &mut self.entry(inode).relatives;
            if relatives.contains(&relative) != related {
                relatives.retain(|&known| known != relative);
                relatives.extend(related.then_some(relative));
                self.mark_changed(inode);
            }
        }
    }

    fn mark_changed(&mut self, inode: InodeId) {
        let Inode { descriptor, relatives, .. } = self.entry(inode);
        let blocks =
            ((descriptor.len() + size_of_val(&relatives[..])) / BLOCK) as u64 + 2 + u64::from(TABLE_HEIGHT);
        if self.changed.insert(inode) {
            self.changed_blocks += blocks;
        }
    }

    /// The changed inodes as they are stored, in whole blocks.
    pub fn take_changed(&mut self) -> Vec<(InodeId, Vec<u8>)> {
        self.changed_blocks = 0;
        let encode = |inode: InodeId| {
            let Inode { descriptor, relatives, .. } = &self.table[inode.0 as usize];
            let header = InodeHeader {
                relatives: (relatives.len() as u32).into(),
                descriptor_bytes: (descriptor.len() as u32).into(),
            };
            let relatives: Vec<U32> = relatives.iter().map(|relative| relative.0.into()).collect();
            let mut blocks = [header.as_bytes(), relatives.as_bytes(), descriptor].concat();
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

    /// `None` if the table is full, or the volume is well into its reserve.
    pub fn free_inode(&self) -> Option<InodeId> {
        let table = &self.map.borrow().inodes.table;
        let id = table.iter().position(|inode| inode.descriptor.is_empty()).unwrap_or(table.len()) as u32;
        (id < INODES_MAX && self.room(Allowance::Reserve) > 0).then_some(InodeId(id))
    }

    /// Takes effect on the device at the next consistency point, before which a new inode must not be
    /// written.
    pub fn describe(&self, inode: InodeId, descriptor: Vec<u8>) {
        assert!(descriptor.len() <= DESCRIPTOR_BYTES_MAX, "the catalog's limits bound a descriptor");
        let Map { inodes, described_by, .. } = &mut *self.map.borrow_mut();
        if inodes.entry(inode).descriptor != descriptor {
            *described_by = self.points.next();
            inodes.entry(inode).descriptor = descriptor;
            inodes.mark_changed(inode);
            inodes.entry(inode).stored_by = self.points.next();
            self.points.note_change(self.scheduler.now());
        }
    }

    /// Whether the inode's descriptor is on the device as it is now.
    pub fn is_described(&self, inode: InodeId) -> bool {
        self.points.has_settled(self.map.borrow().inodes.table[inode.0 as usize].stored_by)
    }

    /// Whether that is so for every inode.
    pub fn is_all_described(&self) -> bool {
        self.points.has_settled(self.map.borrow().described_by)
    }

    /// The inodes that the log has changed since the last consistency point began.
    pub fn logged_inodes(&self) -> Vec<InodeId> {
        self.map.borrow().active.inodes()
    }

    pub(super) async fn load_inodes(&self, root: &Root) -> Result<(), Fault> {
        for (index, pointer) in self.table_entries(root.inodes).await? {
            self.map.borrow_mut().inodes.set_root(InodeId(index as u32), pointer);
        }
        let entries = self.table_entries(root.descriptors).await?;
        let mut pages = self.scratch(1 << 20);
        let mut stored: Vec<(InodeId, Vec<u8>)> = Vec::new();
        for batch in entries.chunks(pages.len() / BLOCK) {
            let mut pointers: Vec<_> = batch.iter().map(|&(_, pointer)| pointer).collect();
            self.fetch(&mut pointers, &mut pages).await?;
            for ((&(index, _), pointer), page) in batch.iter().zip(pointers).zip(pages.chunks_exact(BLOCK)) {
                if !pointer.is_block() {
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
            let (header, rest) = InodeHeader::read_from_prefix(&bytes).map_err(|_| Fault::Corrupt)?;
            let (relatives, rest) =
                <[U32]>::ref_from_prefix_with_elems(rest, header.relatives.get() as usize)
                    .map_err(|_| Fault::Corrupt)?;
            let descriptor = rest.get(..header.descriptor_bytes.get() as usize).ok_or(Fault::Corrupt)?;
            if relatives.iter().any(|relative| relative.get() >= INODES_MAX) {
                return Err(Fault::Corrupt);
            }
            let mut map = self.map.borrow_mut();
            let entry = map.inodes.entry(inode);
            entry.descriptor = descriptor.to_vec();
            entry.relatives = relatives.iter().map(|relative| InodeId(relative.get())).collect();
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
                    let node = self.load_node(pointer, |node| *node).await?;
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
