//! Verifying a whole store that is not being written: every tree, checksum and bitmap.

use std::collections::BTreeMap;
use std::ops::Range;

use spillway_nvme::buffer::Buffer;
use zerocopy::FromBytes;

use super::Store;
use super::bitmap::Bitmap;
use super::format::{
    BLOCK, BlockAddress, DATA_HEIGHT, FANOUT, GROUP_BLOCKS, GROUP_FIXED_BLOCKS, InodeId, Kind, Node, Pointer,
    TABLE_HEIGHT, node_count, span,
};
use super::merge::Role;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// These blocks of an inode cannot be read.
    Unreadable(InodeId, Range<u64>),
    Metadata(String),
}

impl Finding {
    pub(super) fn add_unreadable(findings: &mut Vec<Self>, inode: InodeId, range: Range<u64>) {
        match findings.last_mut() {
            Some(Self::Unreadable(last, blocks)) if *last == inode && blocks.end == range.start => {
                blocks.end = range.end
            }
            _ => findings.push(Self::Unreadable(inode, range)),
        }
    }
}

#[derive(Debug, Default)]
pub struct Audit {
    pub data_blocks: u64,
    pub metadata_blocks: u64,
    /// Marked in a bitmap, but reached by no tree.
    pub leaked_blocks: u64,
    /// Damaged on one leg of a mirror, and sound on another.
    pub bad_copies: u64,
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

    /// Returns false if the block may not be used, or was reached before.
    fn reach(&mut self, role: Role, address: BlockAddress) -> bool {
        if address.0 >= self.store.disk.blocks() || (address.in_group() as u64) < GROUP_FIXED_BLOCKS {
            self.report(format!("a pointer names {address}, which cannot hold data"));
            return false;
        }
        let bitmap = self.reached.entry(address.group()).or_insert_with(|| Box::new(Bitmap::empty()));
        let first = !bitmap.get(address.in_group());
        bitmap.put(address.in_group(), true);
        if !first && !matches!(role, Role::Data(inode) if self.store.shares_blocks(inode)) {
            self.report(format!("{address} is used twice"));
        }
        first
    }

    /// Reads a metadata block into the first page.
    async fn read(&mut self, pointer: Pointer) -> bool {
        let inspection = self.store.inspect(&[pointer], &mut self.pages).await;
        self.audit.metadata_blocks += 1;
        self.audit.bad_copies += inspection.bad_copies;
        inspection.blocks[0].is_ok()
    }

    async fn walk(&mut self, role: Role, pointer: Pointer, level: u32, base: u64) {
        let is_new = pointer.is_block() && (role == Role::Space || self.reach(role, pointer.address()));
        let is_damaged = is_new && !self.read(pointer).await;
        if is_damaged {
            self.report(format!("the tree node in {} is damaged", pointer.address()));
        }
        if let (true, Role::Data(inode)) = (is_damaged || pointer.kind() == Kind::Lost, role) {
            Finding::add_unreadable(&mut self.audit.findings, inode, base..base + span(level));
        }
        if !is_new || is_damaged {
            return;
        }
        let node = Box::new(Node::read_from_bytes(&self.pages[..BLOCK]).expect("a node is one block"));
        if node_count(&node) != pointer.count() {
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
        let mut entries: Vec<(u64, Pointer)> = (base..).zip(node.iter().copied()).collect();
        match role {
            Role::Inodes => {}
            Role::Space => self.marked.extend(entries.into_iter().filter(|(_, pointer)| pointer.is_block())),
            Role::Descriptors => {
                for (_, pointer) in entries {
                    if pointer.is_block() && self.reach(role, pointer.address()) && !self.read(pointer).await
                    {
                        self.report(format!("the inode descriptor in {} is damaged", pointer.address()));
                    }
                }
            }
            Role::Data(inode) => {
                entries.retain(|(_, pointer)| !pointer.is_block() || self.reach(role, pointer.address()));
                // A block that the log has replaced is no longer anyone's data, unless it is shared.
                entries.retain(|&(index, _)| {
                    self.store.shares_blocks(inode)
                        || self.store.map.borrow().overlaid(inode, index).is_none()
                });
                self.audit.bad_copies += self.verify_data(inode, &entries).await;
            }
        }
    }

    /// Returns the bad copies.
    async fn verify_data(&mut self, inode: InodeId, blocks: &[(u64, Pointer)]) -> u64 {
        let pointers: Vec<Pointer> = blocks.iter().map(|&(_, pointer)| pointer).collect();
        let inspection = self.store.inspect(&pointers, &mut self.pages).await;
        for (&(index, pointer), found) in blocks.iter().zip(inspection.blocks) {
            self.audit.data_blocks += u64::from(pointer.is_block());
            if found.is_err() || pointer.kind() == Kind::Lost {
                Finding::add_unreadable(&mut self.audit.findings, inode, index..index + 1);
            }
        }
        inspection.bad_copies
    }

    async fn compare_bitmaps(&mut self) {
        let mut groups: Vec<u64> = self.reached.keys().chain(self.marked.keys()).copied().collect();
        groups.sort_unstable();
        groups.dedup();
        for group in groups {
            let mut marked = Box::new(Bitmap::empty());
            if let Some(&pointer) = self.marked.get(&group) {
                let is_read = self.read(pointer).await;
                *marked = Bitmap::from_block(&self.pages[..BLOCK]);
                if !is_read || marked.used() != pointer.count() {
                    self.report(format!("the space bitmap of group {group} is damaged"));
                    continue;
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

    /// The log's data must be sound too, and lie in blocks that no tree uses. Power loss can leave it on
    /// one leg alone, which the next start repairs.
    async fn verify_log(&mut self) {
        let inodes = self.store.map.borrow().active.inodes();
        for inode in inodes {
            let leaves = self.store.map.borrow().active.leaves_of(inode);
            for leaf in leaves {
                let mut edits = Vec::new();
                self.store.map.borrow().active.leaf_edits(inode, leaf, leaf, &mut edits);
                let logged = edits.into_iter().filter(|edit| edit.pointer.is_block());
                let blocks: Vec<_> = logged.map(|edit| (edit.range.start, edit.pointer)).collect();
                blocks.iter().for_each(|(_, pointer)| _ = self.reach(Role::Inodes, pointer.address()));
                self.verify_data(inode, &blocks).await;
            }
        }
    }
}
