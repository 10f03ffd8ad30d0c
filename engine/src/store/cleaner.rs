//! Making long free runs in an aged volume, by moving the few live blocks out of sparse stretches.
//!
//! How full a stretch it takes depends on the price of a command (`scatter`). Writes fill the holes of the rest.
//!
//! It runs at the start of a consistency point and adds its moves to the frozen overlay. They need no
//! log record, since the old copies stay until the point has settled, and no lock, since any newer
//! write is in the active overlay and wins.

use std::collections::BTreeSet;

use zerocopy::FromBytes;

use super::bitmap::{Bitmap, LONG_RUN_BLOCKS};
use super::format::{
    BLOCK, BlockAddress, GROUP_BLOCKS, GROUP_FIXED_BLOCKS, InodeId, OWNERS_PER_BLOCK, Owner, Pointer, span,
};
use super::overlay::NODES_PER_BRANCH;
use super::scatter::Price;
use super::space::{HINTS_BYTES, hints_address};
use super::{Fault, Store};

/// Groups looked at in one point; the next point goes on from there.
const GROUPS_PER_POINT: u64 = 64;
/// Long runs must last hosts and the cleaner itself until what a point frees can be used: about this
/// many times the writes of one point.
const STOCK_POINTS: u64 = 6;
/// Hosts wait behind a batch on the device.
const STRETCHES_PER_BATCH: usize = 8;
const STRETCH_BYTES: usize = LONG_RUN_BLOCKS * BLOCK;

/// A fuller stretch costs more to empty than its holes cost to fill.
fn live_max(price: Price) -> u32 {
    match price {
        Price::Free => 0,
        Price::Cheap => LONG_RUN_BLOCKS as u32 / 4,
        Price::Dear => LONG_RUN_BLOCKS as u32 * 3 / 4,
    }
}

#[derive(Clone, Copy)]
struct Stretch {
    start: BlockAddress,
    /// A bit for each block in use.
    live: u32,
}

struct Resident {
    inode: InodeId,
    index: u64,
    pointer: Pointer,
    /// Where it lies in the batch's buffer.
    page: usize,
}

impl Store {
    /// New places are held as if log record `sequence` had taken them.
    pub(super) async fn clean(&self, rotor: &mut u64, sequence: u64) -> Result<(), Fault> {
        let (shortfall, live_max) = (self.long_run_shortfall(), live_max(self.price()));
        if shortfall == 0 || live_max == 0 {
            return Ok(());
        }
        let victims = self.choose_victims(rotor, shortfall, live_max).await?;
        let (mut hints, mut pages) =
            (self.scratch(HINTS_BYTES), self.scratch(STRETCHES_PER_BATCH * STRETCH_BYTES));
        for in_group in victims.chunk_by(|a, b| a.start.group() == b.start.group()) {
            let page = |stretch: &Stretch| stretch.start.in_group() / OWNERS_PER_BLOCK as usize;
            let (first, last) = (page(&in_group[0]), page(&in_group[in_group.len() - 1]));
            let address = hints_address(in_group[0].start.group(), first as u64);
            self.disk.read(address, &mut hints[first * BLOCK..(last + 1) * BLOCK]).await?;
            let owners = <[Owner]>::ref_from_bytes(&hints).expect("hints fill whole blocks");
            for batch in in_group.chunks(STRETCHES_PER_BATCH) {
                if !self.empty_stretches(batch, owners, &mut pages, sequence).await? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The price of the commands that cleaning saves. It saves none if each move must first read a leaf.
    fn price(&self) -> Price {
        let leaves = self.map.borrow().root.space.count() / span(1);
        if leaves > self.cache.capacity_blocks() {
            return Price::Free;
        }
        self.settings.price.unwrap_or_else(|| self.scatter.borrow().price())
    }

    /// Free blocks, and those of them that lie in long runs.
    fn free_blocks(&self) -> (u64, u64) {
        let (root, capacity) = (self.map.borrow().root, self.capacity());
        let free = capacity.saturating_sub(root.space.count());
        (free, capacity.saturating_sub(root.crowded_blocks.get()))
    }

    /// Space that waits for a point, or lies ready in long runs, is not in the holes that make cleaning
    /// cheap. So points come sooner when long runs are scarce and commands are dear.
    pub(super) fn fitting_trigger(&self) -> u64 {
        let ((free, long_free), most) = (self.free_blocks(), self.settings.point_blocks);
        let stock = if self.price() == Price::Dear { long_free.max(free / 4) } else { free };
        (stock / STOCK_POINTS).clamp(most / 16, most)
    }

    /// How many more blocks should lie in long runs.
    fn long_run_shortfall(&self) -> u64 {
        let ((free, long_free), written) = (self.free_blocks(), self.map.borrow().frozen.weight);
        let wanted = (free / 4).min(STOCK_POINTS * self.settings.point_blocks);
        // Cleaning keeps step with writing, so that a point with few changes stays short.
        (wanted + written).saturating_sub(long_free).min(written * 2)
    }

    /// The emptiest stretches, enough to gain `shortfall` blocks, in order of address.
    async fn choose_victims(
        &self,
        rotor: &mut u64,
        shortfall: u64,
        live_max: u32,
    ) -> Result<Vec<Stretch>, Fault> {
        let mut by_live: [Vec<Stretch>; LONG_RUN_BLOCKS] = Default::default();
        let tree = self.allocator.borrow().space();
        for _ in 0..self.groups().min(GROUPS_PER_POINT) {
            let group = *rotor % self.groups();
            *rotor = group + 1;
            let bitmap = Box::new(self.bitmap(self.descend(tree, group, 0).await?).await?);
            let mut busy = Box::new(Bitmap::empty());
            self.allocator.borrow().mask(group, &mut busy);
            let first = (GROUP_FIXED_BLOCKS as usize).next_multiple_of(LONG_RUN_BLOCKS);
            for bit in (first..self.group_blocks(group)).step_by(LONG_RUN_BLOCKS) {
                let live = bitmap.stretch(bit);
                if (1..=live_max).contains(&live.count_ones()) && busy.stretch(bit) == 0 {
                    by_live[live.count_ones() as usize]
                        .push(Stretch { start: BlockAddress(group * GROUP_BLOCKS + bit as u64), live });
                }
            }
            self.scheduler.yield_turn().await;
        }
        let mut gained = 0;
        let needed = |stretch: &Stretch| {
            gained += u64::from(stretch.live.count_zeros());
            gained <= shortfall
        };
        let mut victims: Vec<Stretch> = by_live.into_iter().flatten().take_while(needed).collect();
        victims.sort_unstable_by_key(|stretch| stretch.start);
        Ok(victims)
    }

    /// Returns false if there is no room to go on.
    async fn empty_stretches(
        &self,
        batch: &[Stretch],
        owners: &[Owner],
        pages: &mut [u8],
        sequence: u64,
    ) -> Result<bool, Fault> {
        let mut residents = Vec::new();
        let mut transfers = self.disk.transfers();
        for (number, (stretch, into)) in batch.iter().zip(pages.chunks_exact_mut(STRETCH_BYTES)).enumerate() {
            let before = residents.len();
            if !self.identify(*stretch, owners, number * LONG_RUN_BLOCKS, &mut residents).await? {
                residents.truncate(before);
            }
            if residents.len() > before {
                let first = stretch.live.trailing_zeros() as usize;
                let end = LONG_RUN_BLOCKS - stretch.live.leading_zeros() as usize;
                transfers.read(stretch.start.plus(first as u64), &mut into[first * BLOCK..end * BLOCK]);
            }
            if number % 4 == 3 {
                self.scheduler.yield_turn().await;
            }
        }
        transfers.finish().await?;

        let page = |resident: &Resident| &pages[resident.page * BLOCK..][..BLOCK];
        let mut sound = Vec::new();
        for share in residents.chunks(128) {
            sound.extend(share.iter().filter(|resident| resident.pointer.matches(page(resident))));
            self.scheduler.yield_turn().await;
        }
        let distinct = |level| {
            let nodes: BTreeSet<_> =
                sound.iter().map(|resident| (resident.inode, resident.index / span(level))).collect();
            nodes.len() as u64
        };
        let count = sound.len() as u64;
        let needed = count + distinct(1) + NODES_PER_BRANCH * distinct(2);
        // Half of the room stays for hosts.
        let has_room = || self.spare_blocks(true) / 2 >= needed;
        if !has_room() || self.find_space(count).await.map(|()| !has_room())? {
            return Ok(false);
        }
        let places: Vec<BlockAddress> =
            sound.iter().map(|_| self.allocator.borrow_mut().take_for_record(sequence)).collect();
        let mut transfers = self.disk.transfers();
        sound.iter().zip(&places).for_each(|(resident, &place)| transfers.write(place, page(resident)));
        transfers.finish().await?;

        let frozen = &mut self.map.borrow_mut().frozen;
        for (resident, place) in sound.into_iter().zip(places) {
            frozen.set(resident.inode, resident.index, Pointer::data(place, resident.pointer.checksum()));
        }
        Ok(true)
    }

    /// Appends the blocks of a stretch that must move. Returns false if one cannot: a tree node, or
    /// data that is shared or whose hint is wrong.
    async fn identify(
        &self,
        stretch: Stretch,
        owners: &[Owner],
        page: usize,
        residents: &mut Vec<Resident>,
    ) -> Result<bool, Fault> {
        for bit in (0..LONG_RUN_BLOCKS).filter(|bit| stretch.live >> bit & 1 == 1) {
            let address = stretch.start.plus(bit as u64);
            let (inode, index) = owners[address.in_group()].get();
            let tree = self.map.borrow().inodes.tree(inode);
            let pointer = self.descend(tree, index, 0).await?;
            if !pointer.is_block()
                || pointer.address() != address
                || self.is_shared(&self.kin_trees(inode), index, pointer).await?
            {
                return Ok(false);
            }
            if self.map.borrow().overlaid(inode, index).is_none() {
                residents.push(Resident { inode, index, pointer, page: page + bit });
            }
        }
        Ok(true)
    }
}
