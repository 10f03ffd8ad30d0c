//! A bounded cache of verified metadata blocks, with second-chance eviction.
//!
//! A block never changes while a pointer to it can be followed, so nothing here is ever dirty.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use foldhash::HashMap;
use spillway_nvme::buffer::{Buffer, Pool};

use super::Fault;
use super::disk::Disk;
use super::format::{BLOCK, BlockAddress, DATA_HEIGHT, Pointer, span};
use super::tree::{Tree, node, slot};
use crate::task::{Scheduler, Signal};

/// Blocks that one call of `prefetch` reads at once.
pub const PREFETCH_BLOCKS: usize = 32;

/// Pointers that one call of `warm` touches.
pub const WARM_BLOCKS: usize = 32;
const SHORTCUTS: usize = 64;
/// The level of the pointers that shortcuts lead to.
const BRANCH_LEVEL: u32 = 2;

/// The way from the root of an inode's tree to one of its branches, found earlier.
#[derive(Clone, Copy)]
struct Shortcut {
    root: Pointer,
    number: u64,
    branch: Pointer,
}

impl Shortcut {
    const NONE: Self = Self { root: Pointer::ABSENT, number: 0, branch: Pointer::ABSENT };
}

struct Frame {
    pointer: Pointer,
    page: Buffer,
    referenced: bool,
}

struct State {
    pool: Pool,
    spare: Vec<Buffer>,
    frames: Vec<Frame>,
    index: HashMap<BlockAddress, usize>,
    hand: usize,
    shortcuts: [Shortcut; SHORTCUTS],
    loading: Vec<BlockAddress>,
}

pub struct Cache {
    state: RefCell<State>,
    loaded: Signal,
}

impl State {
    #[inline]
    fn find(&mut self, pointer: Pointer) -> Option<&[u8]> {
        let frame = &mut self.frames[*self.index.get(&pointer.address())?];
        frame.referenced = true;
        (frame.pointer.checksum() == pointer.checksum()).then(|| frame.page.pages())
    }

    #[inline]
    fn walk(&mut self, mut tree: Tree, index: u64, level: u32) -> Tree {
        let (root, number) = (tree.root, index / span(BRANCH_LEVEL));
        let place = (u64::from(root.checksum()) ^ number) as usize % SHORTCUTS;
        let passes_branch = tree.height == DATA_HEIGHT && level <= BRANCH_LEVEL;
        let shortcut = &self.shortcuts[place];
        if passes_branch && shortcut.root == root && shortcut.number == number {
            tree = Tree { root: shortcut.branch, height: BRANCH_LEVEL };
        }
        while tree.height > level
            && tree.root.is_block()
            && let Some(block) = self.find(tree.root)
        {
            tree = Tree { root: node(block)[slot(index, tree.height)], height: tree.height - 1 };
            if passes_branch && tree.height == BRANCH_LEVEL {
                self.shortcuts[place] = Shortcut { root, number, branch: tree.root };
            }
        }
        tree
    }

    fn remove(&mut self, address: BlockAddress) {
        let Some(slot) = self.index.remove(&address) else { return };
        self.spare.push(self.frames.swap_remove(slot).page);
        if let Some(moved) = self.frames.get(slot) {
            self.index.insert(moved.pointer.address(), slot);
        }
    }

    /// `None` only while every page is being loaded.
    fn take_page(&mut self) -> Option<Buffer> {
        if let Some(page) = self.spare.pop().or_else(|| self.pool.take(BLOCK)) {
            return Some(page);
        }
        loop {
            self.hand = (self.hand + 1).checked_rem(self.frames.len())?;
            let frame = &mut self.frames[self.hand];
            if !std::mem::take(&mut frame.referenced) {
                let address = frame.pointer.address();
                self.remove(address);
                return self.spare.pop();
            }
        }
    }

    fn install(&mut self, pointer: Pointer, page: Buffer) {
        self.remove(pointer.address());
        self.index.insert(pointer.address(), self.frames.len());
        self.frames.push(Frame { pointer, page, referenced: true });
    }

    /// A page to load the block into, unless another task is loading it.
    fn begin_load(&mut self, pointer: Pointer) -> Option<Buffer> {
        if self.loading.contains(&pointer.address()) {
            return None;
        }
        let page = self.take_page()?;
        self.loading.push(pointer.address());
        Some(page)
    }
}

impl Cache {
    pub fn new(bytes: usize, scheduler: &Rc<Scheduler>) -> io::Result<Self> {
        let state = State {
            pool: Pool::new(bytes)?,
            spare: Vec::new(),
            frames: Vec::new(),
            index: HashMap::default(),
            hand: 0,
            shortcuts: [Shortcut::NONE; SHORTCUTS],
            loading: Vec::new(),
        };
        Ok(Self { state: RefCell::new(state), loaded: Signal::new(scheduler) })
    }

    pub fn capacity_blocks(&self) -> u64 {
        (self.state.borrow().pool.size_bytes() / BLOCK) as u64
    }

    /// Shows `look` the block, reading and verifying it first if need be.
    pub async fn with<T>(
        &self,
        disk: &Disk,
        pointer: Pointer,
        look: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Fault> {
        loop {
            if let Some(block) = self.state.borrow_mut().find(pointer) {
                return Ok(look(block));
            }
            let page = self.loaded.wait_for(|| {
                let mut state = self.state.borrow_mut();
                if state.find(pointer).is_some() { Some(None) } else { state.begin_load(pointer).map(Some) }
            });
            if let Some(mut page) = page.await {
                let read = disk.read(pointer.address(), &mut page).await;
                self.end_load(pointer, page, read)?;
            }
        }
    }

    pub fn holds(&self, pointer: Pointer) -> bool {
        self.state.borrow_mut().find(pointer).is_some()
    }

    /// Follows the way to `index` down to `level`, or as far as its nodes are cached.
    pub fn walk(&self, tree: Tree, index: u64, level: u32) -> Tree {
        self.state.borrow_mut().walk(tree, index, level)
    }

    /// Touches the pointers at the first few of `indexes`, as far as their nodes are cached. Each step is a short
    /// loop of its own, so that the processor's cache misses overlap.
    pub fn warm(&self, tree: Tree, indexes: impl Iterator<Item = u64>) {
        let state = &mut *self.state.borrow_mut();
        let mut places = [(usize::MAX, 0); WARM_BLOCKS];
        for (place, index) in places.iter_mut().zip(indexes) {
            let leaf = state.walk(tree, index, 1).root.address();
            *place = (state.index.get(&leaf).copied().unwrap_or(usize::MAX), slot(index, 1));
        }
        let touch = |(frame, slot): (usize, usize)| Some(node(state.frames.get(frame)?.page.pages())[slot]);
        std::hint::black_box(places.into_iter().filter_map(touch).map(Pointer::checksum).max());
    }

    /// Reads side by side the first few blocks that are not cached. Faults show when a block is used.
    pub async fn prefetch(&self, disk: &Disk, pointers: impl Iterator<Item = Pointer>) {
        let mut loads: Vec<(Pointer, Buffer)> = pointers
            .filter(|pointer| pointer.is_block())
            .take(PREFETCH_BLOCKS)
            .filter_map(|pointer| {
                let mut state = self.state.borrow_mut();
                if state.find(pointer).is_some() { None } else { Some((pointer, state.begin_load(pointer)?)) }
            })
            .collect();
        let mut transfers = disk.transfers();
        loads.iter_mut().for_each(|(pointer, page)| transfers.read(pointer.address(), page));
        let read = transfers.finish().await;
        for (pointer, page) in loads {
            let _ = self.end_load(pointer, page, read);
        }
    }

    /// Keeps a block that is being written.
    pub fn insert(&self, pointer: Pointer, block: &[u8]) {
        let mut state = self.state.borrow_mut();
        state.remove(pointer.address());
        if let Some(mut page) = state.take_page() {
            page.copy_from_slice(block);
            state.install(pointer, page);
        }
    }

    pub fn forget(&self, addresses: &[BlockAddress]) {
        let mut state = self.state.borrow_mut();
        addresses.iter().for_each(|&address| state.remove(address));
        state.shortcuts = [Shortcut::NONE; SHORTCUTS];
    }

    fn end_load(&self, pointer: Pointer, page: Buffer, read: Result<(), Fault>) -> Result<(), Fault> {
        let mut state = self.state.borrow_mut();
        state.loading.retain(|&address| address != pointer.address());
        self.loaded.notify();
        let result = read.and_then(|()| if pointer.matches(&page) { Ok(()) } else { Err(Fault::Corrupt) });
        match result {
            Ok(()) => state.install(pointer, page),
            Err(_) => state.spare.push(page),
        }
        result
    }
}
