//! Verified reads. A block that is bad in one place is looked for in all, and rewritten where it is bad.

use super::format::{BLOCK, Kind, Node, Pointer};
use super::tree::node;
use super::{Fault, Store};

/// What reading every copy of some blocks showed.
pub struct Inspection {
    /// For each block, whether a good copy was found.
    pub blocks: Vec<Result<(), Fault>>,
    /// Of the blocks that have a good one too.
    pub bad_copies: u64,
}

impl Store {
    /// Reads into `pages` the blocks that `pointers` name, and leaves the other pages alone. A pointer
    /// to a block that has no good copy becomes lost. The caller keeps the blocks from being reused.
    pub async fn fetch(&self, pointers: &mut [Pointer], pages: &mut [u8]) -> Result<(), Fault> {
        let read = self.read_copy(None, pointers, pages).await;
        let is_sound = |(pointer, page): (&Pointer, &[u8])| !pointer.is_block() || pointer.matches(page);
        if read.is_ok() && pointers.iter().zip(pages.chunks_exact(BLOCK)).all(is_sound) {
            return Ok(());
        }
        let inspection = Box::pin(self.inspect(pointers, pages)).await;
        for (pointer, found) in pointers.iter_mut().zip(inspection.blocks) {
            match found {
                Err(Fault::Corrupt) => *pointer = Pointer::uniform(Kind::Lost),
                found => found?,
            }
        }
        Ok(())
    }

    /// Shows `look` a metadata block, through the cache.
    pub(super) async fn load<T>(&self, pointer: Pointer, look: impl Fn(&[u8]) -> T) -> Result<T, Fault> {
        if let Ok(value) = self.cache.with(&self.disk, pointer, &look).await {
            return Ok(value);
        }
        let mut page = self.scratch(BLOCK);
        Box::pin(self.inspect(&[pointer], &mut page)).await.blocks[0]?;
        self.cache.insert(pointer, &page);
        Ok(look(&page))
    }

    pub(super) async fn load_node<T>(&self, pointer: Pointer, look: impl Fn(&Node) -> T) -> Result<T, Fault> {
        self.load(pointer, |block| look(node(block))).await
    }

    async fn read_copy(
        &self,
        leg: Option<usize>,
        pointers: &[Pointer],
        mut pages: &mut [u8],
    ) -> Result<(), Fault> {
        let mut transfers = self.disk.transfers().on(leg);
        for run in pointers.chunk_by(|&before, after| after.is_block() && after.follows(before)) {
            let into = pages.split_off_mut(..run.len() * BLOCK).expect("each pointer has a page");
            if run[0].is_block() {
                transfers.read(run[0].address(), into);
            }
        }
        transfers.finish().await
    }

    /// Reads every copy of each block, and leaves a good one in `pages`. Unless the store is only being
    /// checked, writes that over the bad ones, and to the legs that are being rebuilt.
    pub(super) async fn inspect(&self, pointers: &[Pointer], pages: &mut [u8]) -> Inspection {
        let _alone = self.inspecting.enter().await;
        let mut spare = self.scratch(pointers.len() * BLOCK);
        let mut blocks: Vec<_> = pointers
            .iter()
            .map(|pointer| if pointer.is_block() { Err(Fault::Device) } else { Ok(()) })
            .collect();
        let wanted = || pointers.iter().enumerate().filter(|(_, pointer)| pointer.is_block());
        let mut bad = Vec::new();
        for leg in self.disk.copies() {
            let all_read = self.read_copy(leg, pointers, &mut spare).await.is_ok();
            for (index, pointer) in wanted() {
                let copy = &mut spare[index * BLOCK..][..BLOCK];
                let is_read = all_read || self.read_copy(leg, &pointers[index..=index], copy).await.is_ok();
                if is_read && pointer.matches(copy) {
                    pages[index * BLOCK..][..BLOCK].copy_from_slice(copy);
                    blocks[index] = Ok(());
                    continue;
                }
                bad.push((leg, index));
                if is_read && blocks[index].is_err() {
                    blocks[index] = Err(Fault::Corrupt);
                }
            }
        }
        bad.retain(|&(_, index)| blocks[index].is_ok());
        let bad_copies = bad.len() as u64;
        let rebuilt =
            self.disk.legs().1.iter().flat_map(|leg| wanted().map(move |(index, _)| (Some(leg), index)));
        bad.extend(rebuilt.filter(|&(_, index)| blocks[index].is_ok()));
        for on_leg in bad.chunk_by(|a, b| a.0 == b.0).filter(|_| self.settings.writable) {
            let mut transfers = self.disk.transfers().on(on_leg[0].0);
            on_leg.iter().for_each(|&(_, index)| {
                transfers.write(pointers[index].address(), &pages[index * BLOCK..][..BLOCK])
            });
            // A leg that cannot be written is dropped, and the read has its data all the same.
            let _ = transfers.finish().await;
        }
        self.repaired.update(|count| count + bad_copies);
        Inspection { blocks, bad_copies }
    }

    /// Bad copies that have been met, and rewritten from a good one.
    pub fn repaired_blocks(&self) -> u64 {
        self.repaired.get()
    }
}
