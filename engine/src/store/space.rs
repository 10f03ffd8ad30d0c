//! Bringing the bitmaps and the owner hints up to date with a merge.

use std::ops::Range;

use foldhash::HashMap;
use zerocopy::{FromBytes, IntoBytes};

use super::Fault;
use super::cache::PREFETCH_BLOCKS;
use super::format::{
    BLOCK, BlockAddress, GROUP_BLOCKS, OWNERS_PER_BLOCK, Owner, Pointer, Root, SPACE_SLOT_BLOCKS,
    TABLE_HEIGHT,
};
use super::kin::Kin;
use super::merge::{Merger, Role, space_slot};
use super::overlay::Edit;
use super::tree::Tree;

/// The owner hints of one group.
pub const HINTS_BYTES: usize = GROUP_BLOCKS as usize * size_of::<Owner>();

#[derive(Default)]
struct GroupChanges {
    released: Vec<u16>,
    claimed: Vec<u16>,
    owners: Vec<(u16, Owner)>,
}

#[derive(Default)]
pub struct SpaceChanges(HashMap<u64, GroupChanges>);

impl SpaceChanges {
    pub fn release(&mut self, address: BlockAddress) {
        self.0.entry(address.group()).or_default().released.push(address.in_group() as u16);
    }

    pub fn claim(&mut self, address: BlockAddress, owner: Option<Owner>) {
        let group = self.0.entry(address.group()).or_default();
        group.claimed.push(address.in_group() as u16);
        group.owners.extend(owner.map(|owner| (address.in_group() as u16, owner)));
    }

    pub fn groups(&self) -> Vec<u64> {
        let mut groups: Vec<u64> = self.0.keys().copied().collect();
        groups.sort_unstable();
        groups
    }
}

/// Where block `page` of a group's owner hints lies.
pub fn hints_address(group: u64, page: u64) -> BlockAddress {
    BlockAddress(group * GROUP_BLOCKS + SPACE_SLOT_BLOCKS + page)
}

impl Merger<'_> {
    /// Writes the changed bitmaps, and records them in `root`.
    pub async fn merge_space(&mut self, root: &mut Root) -> Result<(), Fault> {
        let (store, tree) = (self.store, Tree { root: root.space, height: TABLE_HEIGHT });
        let mut edits = Vec::new();
        let groups: Vec<u64> =
            self.space.groups().into_iter().filter(|&group| group < store.groups()).collect();
        for batch in groups.chunks(PREFETCH_BLOCKS) {
            let mut pointers = Vec::new();
            for &group in batch {
                pointers.push(store.descend(tree, group, 0).await?);
            }
            store.cache.prefetch(&store.disk, pointers.iter().copied()).await;
            for (&group, old) in batch.iter().zip(pointers) {
                let mut bitmap = Box::new(store.bitmap(old).await?);
                let crowded_before = bitmap.crowded();
                let changes = &self.space.0[&group];
                changes.released.iter().for_each(|&bit| bitmap.put(bit.into(), false));
                changes.claimed.iter().for_each(|&bit| bitmap.put(bit.into(), true));
                root.crowded_blocks
                    .set((root.crowded_blocks.get() + bitmap.crowded()).saturating_sub(crowded_before));
                let pointer = match bitmap.used() {
                    0 => Pointer::ABSENT,
                    used => {
                        let crowding = bitmap.crowding(store.group_blocks(group));
                        self.put(space_slot(old, 0, group), bitmap.as_bytes(), used, crowding).await?
                    }
                };
                edits.push(Edit::point(group, pointer));
                self.write_hints(group).await?;
            }
        }
        root.space = self.merge(Role::Space, tree, Kin::default(), &edits).await?;
        Ok(())
    }

    /// Hints are rewritten in place: a torn or stale one only keeps the cleaner from moving a block.
    async fn write_hints(&self, group: u64) -> Result<(), Fault> {
        let (disk, owners) = (&self.store.disk, &self.space.0[&group].owners);
        let pages = owners.iter().map(|&(bit, _)| u64::from(bit) / OWNERS_PER_BLOCK);
        let Some(Range { start, end }) =
            pages.map(|page| page..page + 1).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
        else {
            return Ok(());
        };
        let mut blocks = self.store.scratch((end - start) as usize * BLOCK);
        disk.read(hints_address(group, start), &mut blocks).await?;
        let hints = <[Owner]>::mut_from_bytes(&mut blocks).expect("hints fill whole blocks");
        owners
            .iter()
            .for_each(|&(bit, owner)| hints[usize::from(bit) - (start * OWNERS_PER_BLOCK) as usize] = owner);
        disk.write(hints_address(group, start), &blocks).await
    }
}
