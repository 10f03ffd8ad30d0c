//! Inodes that share blocks: snapshots and clones.
//!
//! A shared block sits at the same place in every tree that has it. Inodes are joined as *relatives* so
//! that those which share any one block are always connected through relatives that share it too. A block
//! that an inode gives up is therefore free unless a relative has it, and nothing needs counting.
//!
//! That holds as long as only an inode whose relatives are all related to each other is changed. A LUN's
//! inode starts that way and stays so; a snapshot's is made so before it is cleared.

use std::collections::BTreeMap;

use super::format::{InodeId, Node, Pointer};
use super::inodes::Inodes;
use super::tree::Tree;
use super::{Fault, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Lineage {
    /// The copy never changes, and takes the source's place among its relatives.
    Snapshot,
    /// The source never changes.
    Clone,
}

#[derive(Clone, Copy, Debug)]
pub struct Fork {
    pub source: InodeId,
    pub copy: InodeId,
    pub lineage: Lineage,
}

/// The relatives of the inodes that have any.
pub type Relatives = BTreeMap<InodeId, Vec<InodeId>>;

impl Inodes {
    pub fn link_fork(&mut self, Fork { source, copy, lineage }: Fork) {
        if lineage == Lineage::Snapshot {
            for relative in self.relatives(source).to_vec() {
                self.relate(source, relative, false);
                self.relate(copy, relative, true);
            }
        }
        self.relate(source, copy, true);
    }
}

/// The pointers that relatives have at one place in their trees.
#[derive(Clone, Default)]
pub struct Kin(Vec<Pointer>);

/// Their nodes there.
pub struct KinNodes(Vec<Node>);

impl Kin {
    pub fn new(pointers: impl Iterator<Item = Pointer>) -> Self {
        Self(pointers.filter(|pointer| pointer.is_block()).collect())
    }

    pub fn shares(&self, pointer: Pointer) -> bool {
        self.0.contains(&pointer)
    }
}

impl KinNodes {
    pub fn at(&self, slot: usize) -> Kin {
        Kin::new(self.entries(slot))
    }

    pub fn entries(&self, slot: usize) -> impl Iterator<Item = Pointer> {
        self.0.iter().map(move |node| node[slot])
    }

    pub fn share(&self, slot: usize, pointer: Pointer) -> bool {
        self.entries(slot).any(|entry| entry == pointer)
    }
}

impl Store {
    /// Has the next consistency point make `copy`, a new inode, share all that `source` holds when that
    /// point begins.
    pub fn fork(&self, fork: Fork) {
        self.map.borrow_mut().inodes.forks.push(fork);
        self.points.request();
    }

    /// Makes it safe to clear an inode, whatever its place among its relatives.
    pub async fn doom(&self, inode: InodeId) -> Result<(), Fault> {
        if self.map.borrow().inodes.is_alone(inode) {
            return Ok(());
        }
        self.settle().await?;
        {
            let inodes = &mut self.map.borrow_mut().inodes;
            let relatives = inodes.relatives(inode).to_vec();
            for (index, &one) in relatives.iter().enumerate() {
                relatives[..index].iter().for_each(|&other| inodes.relate(one, other, true));
            }
        }
        self.checkpoint().await
    }

    /// Frees an inode that has been cleared. If it shares blocks, that must have been settled, since
    /// merging it needs the relatives.
    pub fn remove(&self, inode: InodeId) {
        let relatives = self.map.borrow().inodes.relatives(inode).to_vec();
        relatives
            .into_iter()
            .for_each(|relative| self.map.borrow_mut().inodes.relate(inode, relative, false));
        self.describe(inode, Vec::new());
    }

    pub(super) fn kin_trees(&self, inode: InodeId) -> Vec<Tree> {
        let inodes = &self.map.borrow().inodes;
        inodes.relatives(inode).iter().map(|&relative| inodes.tree(relative)).collect()
    }

    /// Whether one of `trees` has `pointer` at `index`.
    pub(super) async fn is_shared(
        &self,
        trees: &[Tree],
        index: u64,
        pointer: Pointer,
    ) -> Result<bool, Fault> {
        for &tree in trees {
            if self.descend(tree, index, 0).await? == pointer {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The relatives' nodes where ours is `pointer`, with the entries `own`. One that is damaged is
    /// taken to share everything: space is lost rather than data.
    pub(super) async fn kin_nodes(&self, kin: &Kin, pointer: Pointer, own: &Node) -> Result<KinNodes, Fault> {
        let mut nodes = Vec::new();
        for &theirs in kin.0.iter().filter(|_| pointer.is_block() && !kin.shares(pointer)) {
            match self.load_node(theirs, |node| *node).await {
                Err(Fault::Corrupt) => nodes.push(*own),
                node => nodes.push(node?),
            }
        }
        if kin.shares(pointer) {
            nodes.push(*own);
        }
        Ok(KinNodes(nodes))
    }
}
