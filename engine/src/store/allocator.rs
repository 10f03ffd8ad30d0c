//! Handing out free blocks, in runs as long as can be had.
//!
//! A block is free if the bitmaps of the last *settled* consistency point say so and it has not been
//! handed out since. What is handed out stays busy until a point covers its log record; by then the
//! bitmaps mark it if it is still wanted. So a log header or an overwritten block is never marked, and
//! nothing can leak.

use std::collections::VecDeque;
use std::ops::Range;

use super::bitmap::{Bitmap, LONG_RUN_BLOCKS};
use super::format::{BlockAddress, GROUP_BLOCKS, GROUP_FIXED_BLOCKS, Kind, Pointer, TABLE_HEIGHT, span};
use super::tree::Tree;
use super::{Fault, Store};

/// The sweeps over the groups, each less choosy than the last. The low groups come first, which keeps a
/// sparse file small and warm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Sweep {
    #[default]
    Roomy,
    AnyLongRun,
    /// Short runs, in groups that are emptier than the average, going on from the last one used.
    EmptierOnward,
    Emptier,
    Any,
}

/// The shortest run to take from a group whose long runs are gone. A lone block costs a command of its own, and
/// left alone it soon has a free neighbour. But passing over most of the free blocks would scatter a point's
/// writes over many groups.
fn short_run_min(bitmap: &Bitmap, blocks: usize) -> usize {
    let (mut lone, mut free) = (0, 0);
    for run in bitmap.free_runs(blocks) {
        (lone, free) = (lone + usize::from(run.len() == 1), free + run.len());
    }
    if lone * 4 <= free * 3 { 2 } else { 1 }
}

pub struct Allocator {
    space: Pointer,
    runs: VecDeque<Range<u64>>,
    ready: u64,
    /// With the sequence number of the record that they belong to.
    busy: Vec<(Range<u64>, u64)>,
    /// Tree nodes of the consistency point under way.
    tentative: Vec<Range<u64>>,
    handed_out: u64,
    sweep: Sweep,
    next_group: u64,
    rotor: u64,
    /// The group whose free runs are being discarded.
    trimming: Option<u64>,
}

impl Default for Allocator {
    fn default() -> Self {
        Self {
            space: Pointer::ABSENT,
            runs: VecDeque::new(),
            ready: 0,
            busy: Vec::new(),
            tentative: Vec::new(),
            handed_out: 0,
            sweep: Sweep::default(),
            next_group: 0,
            rotor: 0,
            trimming: None,
        }
    }
}

impl Allocator {
    /// Blocks that can be taken without waiting.
    pub fn ready(&self) -> u64 {
        self.ready
    }

    /// Blocks that are not free.
    pub fn taken(&self) -> u64 {
        self.space.count() + self.handed_out
    }

    pub fn space(&self) -> Tree {
        Tree { root: self.space, height: TABLE_HEIGHT }
    }

    pub fn take_for_record(&mut self, sequence: u64) -> BlockAddress {
        let run = self.runs.front_mut().expect("the caller found space");
        let address = BlockAddress(run.start);
        run.start += 1;
        if run.is_empty() {
            self.runs.pop_front();
        }
        self.ready -= 1;
        self.hold(address, sequence);
        address
    }

    /// Keeps a block from being handed out until a consistency point covers record `sequence`.
    pub fn hold(&mut self, BlockAddress(block): BlockAddress, sequence: u64) {
        self.handed_out += 1;
        match self.busy.last_mut() {
            Some((last, tag)) if *tag == sequence && last.end == block => last.end += 1,
            _ => self.busy.push((block..block + 1, sequence)),
        }
    }

    /// Tree nodes die young and together, so they are taken from the far end, away from data.
    pub fn take_for_nodes(&mut self, most: u64) -> Range<u64> {
        let run = self.runs.back_mut().expect("the caller found space");
        let taken = run.end.saturating_sub(most).max(run.start)..run.end;
        run.end = taken.start;
        if run.is_empty() {
            self.runs.pop_back();
        }
        self.ready -= taken.end - taken.start;
        self.handed_out += taken.end - taken.start;
        self.tentative.push(taken.clone());
        taken
    }

    /// Takes back the nodes of a consistency point that has settled or failed.
    pub fn drop_tentative(&mut self) {
        self.handed_out -= self.tentative.drain(..).map(|run| run.end - run.start).sum::<u64>();
        self.start_over();
    }

    /// Adopts the bitmaps of a root whose log starts at `sequence`. `released` hears of each group in
    /// which blocks stop being busy.
    pub fn settle(&mut self, space: Pointer, sequence: u64, mut released: impl FnMut(u64)) {
        self.space = space;
        for (run, _) in self.busy.extract_if(.., |(_, tag)| *tag < sequence) {
            self.handed_out -= run.end - run.start;
            released(run.start / GROUP_BLOCKS);
        }
        self.drop_tentative();
    }

    pub fn set_trimming(&mut self, group: Option<u64>) {
        self.trimming = group;
        self.start_over();
    }

    /// Forgets the runs that were found, so that the best are found anew.
    pub fn start_over(&mut self) {
        self.runs.clear();
        (self.ready, self.sweep, self.next_group) = (0, Sweep::default(), 0);
    }

    /// Marks the blocks of a group that have been handed out or are about to be.
    pub fn mask(&self, group: u64, bitmap: &mut Bitmap) {
        let base = group * GROUP_BLOCKS;
        for run in self.busy.iter().map(|(run, _)| run).chain(&self.tentative).chain(&self.runs) {
            if run.start / GROUP_BLOCKS == group {
                bitmap.set_range((run.start - base) as usize..(run.end - base) as usize);
            }
        }
    }

    /// Returns false if there is no further sweep.
    fn next_sweep(&mut self) -> bool {
        (self.sweep, self.next_group) = match self.sweep {
            Sweep::Roomy => (Sweep::AnyLongRun, 0),
            Sweep::AnyLongRun => (Sweep::EmptierOnward, self.rotor),
            Sweep::EmptierOnward => (Sweep::Emptier, 0),
            Sweep::Emptier => (Sweep::Any, 0),
            Sweep::Any => (Sweep::Roomy, 0),
        };
        self.sweep != Sweep::Roomy
    }

    fn harvest(&mut self, group: u64, mut bitmap: Bitmap, blocks: usize) {
        self.next_group = group + 1;
        if !matches!(self.sweep, Sweep::Roomy | Sweep::AnyLongRun) {
            self.rotor = group + 1;
        }
        if self.trimming == Some(group) {
            return;
        }
        self.mask(group, &mut bitmap);
        let least = match self.sweep {
            Sweep::Roomy | Sweep::AnyLongRun => LONG_RUN_BLOCKS,
            Sweep::EmptierOnward | Sweep::Emptier => short_run_min(&bitmap, blocks),
            Sweep::Any => 1,
        };
        for run in bitmap.free_runs(blocks).filter(|run| run.len() >= least) {
            self.ready += run.len() as u64;
            self.runs
                .push_back(group * GROUP_BLOCKS + run.start as u64..group * GROUP_BLOCKS + run.end as u64);
        }
    }
}

impl Store {
    pub(super) fn groups(&self) -> u64 {
        self.disk.blocks().div_ceil(GROUP_BLOCKS)
    }

    /// The last group can be short.
    pub(super) fn group_blocks(&self, group: u64) -> usize {
        (self.disk.blocks() - group * GROUP_BLOCKS).min(GROUP_BLOCKS) as usize
    }

    /// A damaged bitmap reads as full: space is lost rather than data.
    pub(super) async fn bitmap(&self, pointer: Pointer) -> Result<Bitmap, Fault> {
        let result = match pointer.kind() {
            Kind::Block => self.load(pointer, Bitmap::from_block).await,
            Kind::Lost => Ok(Bitmap::full()),
            Kind::Absent | Kind::Hole => Ok(Bitmap::empty()),
        };
        if result.as_ref().is_err_and(|&fault| fault == Fault::Corrupt) {
            self.disk.complain(format_args!(
                "the space bitmap in {} does not match its checksum",
                pointer.address()
            ));
            return Ok(Bitmap::full());
        }
        result
    }

    /// Waits until `blocks` can be taken.
    pub(super) async fn find_space(&self, blocks: u64) -> Result<(), Fault> {
        let mut fruitless = 0;
        while self.allocator.borrow().ready < blocks {
            if self.survey(blocks).await? {
                continue;
            }
            let trimming = self.allocator.borrow().trimming;
            if trimming.is_some() {
                self.advanced.until(|| self.allocator.borrow().trimming != trimming).await;
            } else if fruitless == 1 {
                return Err(Fault::NoSpace);
            } else {
                fruitless += 1;
            }
        }
        Ok(())
    }

    /// Takes one step of the search. Returns false when the last sweep has ended.
    async fn survey(&self, blocks: u64) -> Result<bool, Fault> {
        let _alone = self.surveying.enter().await;
        let (tree, sweep, from) = match &*self.allocator.borrow() {
            allocator if allocator.ready >= blocks => return Ok(true),
            allocator => (allocator.space(), allocator.sweep, allocator.next_group),
        };
        let average = tree.root.count() * GROUP_BLOCKS.min(self.disk.blocks()) / self.disk.blocks();
        let wanted = |pointer: Pointer, level| match sweep {
            _ if pointer.kind() == Kind::Lost => false,
            Sweep::Roomy => pointer.crowding() <= 192,
            Sweep::AnyLongRun => pointer.crowding() < u8::MAX,
            Sweep::EmptierOnward | Sweep::Emptier => level > 0 || pointer.count() <= average,
            Sweep::Any => pointer.count() < (GROUP_BLOCKS - GROUP_FIXED_BLOCKS) * span(level),
        };
        let Some((group, pointer)) = self.seek(tree, from..self.groups(), wanted).await? else {
            return Ok(self.allocator.borrow_mut().next_sweep());
        };
        let bitmap = self.bitmap(pointer).await?;
        self.allocator.borrow_mut().harvest(group, bitmap, self.group_blocks(group));
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lone_blocks_are_passed_over_unless_they_are_most_of_what_is_free() {
        for (lone, ready) in [(30, 10), (31, 41)] {
            let mut bitmap = Bitmap::full();
            (100..110).chain((200..).step_by(2).take(lone)).for_each(|bit| bitmap.put(bit, false));
            let mut allocator = Allocator { sweep: Sweep::Emptier, ..Allocator::default() };
            allocator.harvest(0, bitmap, GROUP_BLOCKS as usize);
            assert_eq!(allocator.ready(), ready);
        }
    }
}
