//! Verifying a whole store that is not being written: every tree, checksum and bitmap.

use std::collections::BTreeMap;
use std::ops::Range;

use spillway_nvme::buffer::Buffer;

use super::Store;
use super::bitmap::Bitmap;
use super::format::{
    BLOCK, BlockAddress, DATA_HEIGHT, FANOUT, GROUP_BLOCKS, GROUP_FIXED_BLOCKS, InodeId, Kind, Node, Pointer,
    TABLE_HEIGHT, span,
};
use super::merge::Role;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// These blocks of an inode cannot be read.
    Unreadable(InodeId, Range<u64>),
    Metadata(String),
}

#[derive(Debug, Default)]
pub struct Audit {
    pub data_blocks: u64,
    pub metadata_blocks: u64,
    /// Marked in a bitmap, but reached by no tree.
    pub leaked_blocks: u64,
    pub findings: Vec<Finding>,
}

struct Auditor<'a> {
    store: &'a Store,
    audit: Audit,
    reached: BTreeMap<u64, Box<Bitmap>>,
    marked: BTreeMap<u64, Pointer>,
    pages: Buffer,
}

impl Store {
    pub async fn audit(&self) -> Audit {
        let pages = self.scratch(FANOUT * BLOCK);
        let mut auditor = Auditor {
            store: self,
            audit: Audit::default(),
            reached: BTreeMap::new(),
            marked: BTreeMap::new(),
            pages,
        };
        let (root, inodes) = (self.map.borrow().root, self.map.borrow().inodes.ids());
        for (role, pointer) in
            [(Role::Inodes, root.inodes), (Role::Descriptors, root.descriptors), (Role::Space, root.space)]
        {
            auditor.walk(role, pointer, TABLE_HEIGHT, 0).await;
        }
        for inode in inodes {
            let tree = self.map.borrow().inodes.tree(inode);
            auditor.walk(Role::Data(inode), tree.root, DATA_HEIGHT, 0).await;
        }
        auditor.compare_bitmaps().await;
        auditor.verify_log().await;
        auditor.audit
    }
}

impl Auditor<'_> {
    fn report(&mut self, text: String) {
        self.audit.findings.push(Finding::Metadata(text));
    }

    fn unreadable(&mut self, inode: InodeId, range: Range<u64>) {
        match self.audit.findings.last_mut() {
            Some(Finding::Unreadable(last, blocks)) if *last == inode && blocks.end == range.start => {
                blocks.end = range.end
            }
            _ => self.audit.findings.push(Finding::Unreadable(inode, range)),
        }
    }

    /// Returns false if the block may not be used, or was reached before.
    fn reach(&mut self, address: BlockAddress) -> bool {
        if address.0 >= self.store.disk.blocks() || (address.in_group() as u64) < GROUP_FIXED_BLOCKS {
            self.report(format!("a pointer names {address}, which cannot hold data"));
            return false;
        }
        let bitmap = self.reached.entry(address.group()).or_insert_with(|| Box::new(Bitmap::empty()));
        let first = !bitmap.get(address.in_group());
        bitmap.put(address.in_group(), true);
        if !first {
            self.report(format!("{address} is used twice"));
        }
        first
    }

    async fn walk(&mut self, role: Role, pointer: Pointer, level: u32, base: u64) {
        let (store, covered) = (self.store, base..base + span(level));
        if let (Kind::Lost, Role::Data(inode)) = (pointer.kind(), role) {
            return self.unreadable(inode, covered);
        }
        if !pointer.is_block() || role != Role::Space && !self.reach(pointer.address()) {
            return;
        }
        self.audit.metadata_blocks += 1;
        let Ok(node) = store.cache.with_node(&store.disk, pointer, |node| Box::new(*node)).await else {
            self.report(format!("the tree node in {} is damaged", pointer.address()));
            if let Role::Data(inode) = role {
                self.unreadable(inode, covered);
            }
            return;
        };
        if node.iter().map(|child| child.count()).sum::<u64>() != pointer.count() {
            self.report(format!("the count for the tree node in {} is wrong", pointer.address()));
        }
        if level == 1 {
            return self.visit_leaf(role, &node, base).await;
        }
        for (slot, &child) in (0..).zip(node.iter()) {
            if child.kind() != Kind::Absent {
                Box::pin(self.walk(role, child, level - 1, base + slot * span(level - 1))).await;
            }
        }
    }

    async fn visit_leaf(&mut self, role: Role, node: &Node, base: u64) {
        let blocks = (base..).zip(node.iter().copied()).filter(|(_, pointer)| pointer.is_block());
        match role {
            Role::Inodes => {}
            Role::Space => self.marked.extend(blocks),
            Role::Descriptors => blocks.for_each(|(_, pointer)| {
                self.audit.metadata_blocks += u64::from(self.reach(pointer.address()))
            }),
            Role::Data(inode) => {
                blocks.for_each(|(_, pointer)| _ = self.reach(pointer.address()));
                // A block that the log has replaced is no longer anyone's data.
                let current = |(index, &pointer): (u64, &Pointer)| {
                    self.store.map.borrow().overlaid(inode, index).is_none().then_some((index, pointer))
                };
                let live: Vec<_> = (base..).zip(node).filter_map(current).collect();
                self.verify_data(inode, &live).await;
            }
        }
    }

    async fn verify_data(&mut self, inode: InodeId, blocks: &[(u64, Pointer)]) {
        let pointers: Vec<Pointer> = blocks.iter().map(|&(_, pointer)| pointer).collect();
        let all_read = self.store.fetch(&pointers, &mut self.pages).await.is_ok();
        for (number, &(index, pointer)) in blocks.iter().enumerate() {
            let page = &mut self.pages[number * BLOCK..][..BLOCK];
            let sound = match pointer.kind() {
                Kind::Absent | Kind::Hole => true,
                Kind::Lost => false,
                Kind::Block => {
                    (all_read || self.store.disk.read(pointer.address(), page).await.is_ok())
                        && pointer.matches(page)
                }
            };
            self.audit.data_blocks += u64::from(pointer.is_block());
            if !sound {
                self.unreadable(inode, index..index + 1);
            }
        }
    }

    async fn compare_bitmaps(&mut self) {
        let store = self.store;
        let mut groups: Vec<u64> = self.reached.keys().chain(self.marked.keys()).copied().collect();
        groups.sort_unstable();
        groups.dedup();
        for group in groups {
            let mut marked = Box::new(Bitmap::empty());
            if let Some(&pointer) = self.marked.get(&group) {
                self.audit.metadata_blocks += 1;
                match store.cache.with(&store.disk, pointer, Bitmap::from_block).await {
                    Ok(bitmap) if bitmap.used() == pointer.count() => *marked = bitmap,
                    _ => {
                        self.report(format!("the space bitmap of group {group} is damaged"));
                        continue;
                    }
                }
            }
            let reached = self.reached.entry(group).or_insert_with(|| Box::new(Bitmap::empty()));
            let (leaked, unmarked) = (marked.count_without(reached), reached.count_without(&marked));
            self.audit.leaked_blocks += leaked;
            let first = group * GROUP_BLOCKS;
            if leaked > 0 {
                self.report(format!(
                    "{leaked} blocks of the group at block {first} are marked used, but nothing uses them"
                ));
            }
            if unmarked > 0 {
                self.report(format!(
                    "{unmarked} blocks of the group at block {first} are in use, but marked free"
                ));
            }
        }
    }

    /// The log's data must be sound too, and lie in blocks that no tree uses.
    async fn verify_log(&mut self) {
        let inodes = self.store.map.borrow().active.inodes();
        for inode in inodes {
            let leaves = self.store.map.borrow().active.leaves_of(inode);
            for leaf in leaves {
                let mut edits = Vec::new();
                self.store.map.borrow().active.leaf_edits(inode, leaf, leaf, &mut edits);
                let logged = edits.into_iter().filter(|edit| edit.pointer.is_block());
                let blocks: Vec<_> = logged.map(|edit| (edit.range.start, edit.pointer)).collect();
                blocks.iter().for_each(|(_, pointer)| _ = self.reach(pointer.address()));
                self.verify_data(inode, &blocks).await;
            }
        }
    }
}
