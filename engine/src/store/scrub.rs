//! Visiting every block in use while hosts work: to scrub, to rebuild a leg, or to count what is unshared.
//!
//! A walk takes short steps, each from the root of the moment, so it never holds a consistency point up.
//! A block that is in a tree throughout is visited; any other was written meanwhile, to every leg.

use std::ops::Range;

use spillway_nvme::device::Queue;

use super::format::{BLOCK, DATA_HEIGHT, FANOUT, InodeId, Kind, Pointer, Root, TABLE_HEIGHT, span};
use super::kin::Kin;
use super::space::{HINTS_BYTES, hints_address};
use super::tree::{Tree, slot};
use super::{Fault, Finding, Legs, Store};

/// Blocks that a scrub reads in one step, which a host's job may have to wait behind.
const STEP_BLOCKS: usize = 64;

/// What one step of a walk met, leaving out all that is shared.
#[derive(Default)]
struct Step {
    nodes: Vec<Pointer>,
    /// With their indexes. An entry that stands for many indexes is given once.
    entries: Vec<(Range<u64>, Pointer)>,
    next: u64,
}

#[derive(Clone, Copy)]
enum Subject {
    Data(InodeId),
    /// With whether its entries are blocks of its own.
    Table(fn(&Root) -> Pointer, bool),
}

impl Store {
    async fn step(&self, tree: Tree, kin: &[Tree], mut from: u64, most: usize) -> Result<Step, Fault> {
        let (mut pointer, mut kin, mut step) =
            (tree.root, Kin::new(kin.iter().map(|tree| tree.root)), Step::default());
        for level in (1..=tree.height).rev() {
            let base = from - from % span(level);
            step.next = base + span(level);
            if !pointer.is_block() || kin.shares(pointer) {
                step.entries.extend((pointer.kind() == Kind::Lost).then_some((from..step.next, pointer)));
                break;
            }
            step.nodes.extend((from == base).then_some(pointer));
            let node = Box::new(self.children(pointer, |node| *node).await?);
            let theirs = self.kin_nodes(&kin, pointer, &node).await?;
            let is_ours = |&slot: &usize| {
                matches!(node[slot].kind(), Kind::Block | Kind::Lost)
                    && !(node[slot].is_block() && theirs.share(slot, node[slot]))
            };
            let mut ours = (slot(from, level)..FANOUT).filter(is_ours);
            if level == 1 {
                step.entries.extend(
                    ours.by_ref()
                        .take(most)
                        .map(|slot| (base + slot as u64..base + slot as u64 + 1, node[slot])),
                );
                step.next = ours.next().map_or(step.next, |slot| base + slot as u64);
                break;
            }
            let Some(first) = ours.clone().next() else { break };
            if node[first].is_block() && !self.cache.holds(node[first]) {
                self.cache
                    .prefetch(&self.disk, ours.flat_map(|slot| theirs.entries(slot).chain([node[slot]])))
                    .await;
            }
            (pointer, kin, from) =
                (node[first], theirs.at(first), from.max(base + first as u64 * span(level - 1)));
        }
        Ok(step)
    }

    /// The data blocks in `range` that no other inode has, as of the last consistency point.
    pub async fn count_unshared(&self, inode: InodeId, mut range: Range<u64>) -> Result<u64, Fault> {
        if self.map.borrow().inodes.is_alone(inode) {
            return self.count(inode, range).await;
        }
        let mut count = 0;
        while !range.is_empty() {
            let _reader = self.readers.enter();
            let tree = self.map.borrow().inodes.tree(inode);
            let step = self.step(tree, &self.kin_trees(inode), range.start, FANOUT).await?;
            count += step
                .entries
                .iter()
                .filter(|(indexes, pointer)| pointer.is_block() && indexes.start < range.end)
                .count() as u64;
            range.start = step.next;
            self.scheduler.yield_turn().await;
        }
        Ok(count)
    }

    /// Puts a device in a leg's place, to be written from now on. A scrub then rebuilds it.
    pub async fn attach_leg(&self, leg: usize, queue: Box<dyn Queue>) -> Result<(), Fault> {
        self.disk.attach(leg, queue).await;
        let submitted = self.log.borrow().head.sequence();
        self.logged.until(|| self.log.borrow().has_ended(submitted)).await;
        self.checkpoint().await
    }

    /// Stops using a leg, durably. Returns false if it is the last whole one.
    pub async fn detach_leg(&self, leg: usize) -> Result<bool, Fault> {
        let dropped = self.disk.mirror().is_some_and(|mirror| mirror.drop_leg(leg));
        self.disk.record_legs().await.map(|()| dropped)
    }

    /// Blocks that the scrub under way, or the last one, has verified.
    pub fn scrubbed_blocks(&self) -> u64 {
        self.scrubbed.get()
    }

    /// Verifies and repairs every copy of every block, and completes the legs that are being rebuilt.
    /// Returns what has no good copy. `pause` is awaited after each step.
    pub async fn scrub(&self, pause: impl AsyncFn()) -> Result<Vec<Finding>, Fault> {
        let _alone = self.scrubbing.enter().await;
        self.checkpoint().await?;
        let (rebuilding, attachments) = (self.disk.legs().1, self.disk.attachments());
        self.scrubbed.set(0);
        let mut findings = Vec::new();
        self.unscrubbed.replace(self.map.borrow().inodes.ids().collect());
        // A fork adds its copy to the set, since the source can drop blocks before they are visited.
        while let Some(inode) = { self.unscrubbed.borrow().first().copied() } {
            self.scrub_tree(Subject::Data(inode), &mut findings, &pause).await?;
            self.unscrubbed.borrow_mut().remove(&inode);
        }
        for table in [
            Subject::Table(|root| root.inodes, false),
            Subject::Table(|root| root.descriptors, true),
            Subject::Table(|root| root.space, true),
        ] {
            self.scrub_tree(table, &mut findings, &pause).await?;
        }
        if !rebuilding.is_empty() {
            self.copy_hints(rebuilding, &pause).await?;
            self.checkpoint().await?;
        }
        // This also tells a rebuilt leg that it is not whole yet, before the catalog stops saying so.
        self.disk.rewrite_legs().await?;
        if let Some(mirror) = self.disk.mirror().filter(|_| self.disk.attachments() == attachments) {
            mirror.rebuilt.set(rebuilding.within(self.disk.legs().1));
        }
        Ok(findings)
    }

    async fn scrub_tree(
        &self,
        subject: Subject,
        findings: &mut Vec<Finding>,
        pause: &impl AsyncFn(),
    ) -> Result<(), Fault> {
        let mut pages = self.scratch((STEP_BLOCKS + DATA_HEIGHT as usize) * BLOCK);
        let mut from = 0;
        loop {
            let reader = self.readers.enter();
            let (tree, kin) = match subject {
                Subject::Table(root, _) => {
                    (Tree { root: root(&self.map.borrow().root), height: TABLE_HEIGHT }, Vec::new())
                }
                Subject::Data(inode) => {
                    let (inodes, unscrubbed) = (&self.map.borrow().inodes, self.unscrubbed.borrow());
                    let done =
                        inodes.relatives(inode).iter().filter(|relative| !unscrubbed.contains(relative));
                    (inodes.tree(inode), done.map(|&relative| inodes.tree(relative)).collect())
                }
            };
            if from >= span(tree.height) {
                return Ok(());
            }
            let Step { nodes, mut entries, next } = self.step(tree, &kin, from, STEP_BLOCKS).await?;
            entries.retain(|_| !matches!(subject, Subject::Table(_, false)));
            let pointers: Vec<Pointer> = entries.iter().map(|&(_, pointer)| pointer).chain(nodes).collect();
            let found = self.inspect(&pointers, &mut pages).await.blocks;
            drop(reader);
            // What could not be read for now is on no rebuilt leg, which must then not count as whole.
            if found.contains(&Err(Fault::Device)) && !self.disk.legs().1.is_empty() {
                return Err(Fault::Device);
            }
            for (number, pointer) in pointers
                .iter()
                .enumerate()
                .filter(|&(number, pointer)| found[number].is_err() || !pointer.is_block())
            {
                match (subject, entries.get(number)) {
                    (Subject::Data(inode), Some((indexes, _))) => {
                        Finding::add_unreadable(findings, inode, indexes.clone())
                    }
                    _ => findings
                        .push(Finding::Metadata(format!("the metadata in {} is damaged", pointer.address()))),
                }
            }
            self.scrubbed.update(|count| count + pointers.len() as u64);
            from = next;
            pause().await;
        }
    }

    /// A hint that changes meanwhile may be left stale, which hints are allowed to be.
    async fn copy_hints(&self, legs: Legs, pause: &impl AsyncFn()) -> Result<(), Fault> {
        let (mut hints, mut group) = (self.scratch(HINTS_BYTES), 0);
        loop {
            let reader = self.readers.enter();
            let tree = Tree { root: self.map.borrow().root.space, height: TABLE_HEIGHT };
            let Some((used, _)) =
                self.seek(tree, group..self.groups(), |pointer, _| pointer.is_block()).await?
            else {
                return Ok(());
            };
            drop(reader);
            self.disk.read(hints_address(used, 0), &mut hints).await?;
            for leg in legs.iter() {
                let mut transfers = self.disk.transfers().on(Some(leg));
                transfers.write(hints_address(used, 0), &hints);
                transfers.finish().await?;
            }
            group = used + 1;
            pause().await;
        }
    }
}
