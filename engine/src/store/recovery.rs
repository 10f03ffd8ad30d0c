//! Opening a volume: the newest root, the inode table, and the log since. No inode's tree is read.

use super::format::{
    self, BLOCK, BlockAddress, DATA_HEIGHT, Entry, GROUP_FIXED_BLOCKS, INODES_MAX, LegsRecord, Placement,
    Position, RecordHeader, Root, span,
};
use super::log::{Log, RECORD_WEIGHT};
use super::{Fault, Geometry, Legs, Place, Store};

/// Read ahead when records lie close together.
const WINDOW_BLOCKS: u64 = 256;
const CLOSE_BLOCKS: u64 = 24;
/// Unflushed data that is read at once to be verified.
const VERIFY_BLOCKS: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("both copies of its root are damaged")]
    NoRoot,
    #[error("each of its devices is missing or has missed writes; attach the one that was in use last")]
    NoWholeLeg,
    #[error("it uses features ({0:#x}) of a newer release; upgrade Spillway")]
    NewerFeatures(u64),
    #[error("its log names a block or an inode that cannot exist")]
    BadRecord,
    #[error(
        "its log is damaged, so flushed writes of its last seconds are lost and it is not known which; attach a \
         sound copy, or give those writes up with `spillway volume truncate-log`"
    )]
    DamagedLog,
    #[error("its metadata cannot be read: {0}")]
    Fault(#[from] Fault),
}

pub(super) fn first_position(token: u64) -> Position {
    Position::new(BlockAddress(GROUP_FIXED_BLOCKS), 1, token)
}

/// What makes an empty volume: blocks, each for two places. `legs` are those of a mirror.
pub fn first_blocks(
    volume: [u8; 16],
    token: u64,
    geometry: &Geometry,
    legs: Legs,
) -> Vec<([Place; 2], [u8; BLOCK])> {
    let (mut root, mut record) = ([0; BLOCK], [0; BLOCK]);
    Root::empty(volume, first_position(token)).encode(&mut root);
    LegsRecord::new(volume, 0, legs.0).encode(&mut record);
    [(geometry.root_places(), root)]
        .into_iter()
        .chain((!legs.is_empty()).then(|| (geometry.legs_places(), record)))
        .collect()
}

struct Record {
    sequence: u64,
    entries: Vec<u8>,
}

impl Store {
    /// Brings the store to the state that it last acknowledged. It writes only to repair a mirror.
    pub async fn recover(&self, volume: [u8; 16]) -> Result<(), OpenError> {
        if !self.disk.find_whole_legs(volume, self.settings.stale, &mut self.scratch(BLOCK)).await {
            return Err(OpenError::NoWholeLeg);
        }
        let copies = self.read_roots(volume).await.into_iter().filter_map(|(_, root)| root);
        let root = copies.max_by_key(|root| root.generation.get()).ok_or(OpenError::NoRoot)?;
        if root.features != 0 {
            return Err(OpenError::NewerFeatures(root.features.get()));
        }
        self.map.borrow_mut().root = root;
        self.map.borrow_mut().summary = root.summary;
        self.allocator.borrow_mut().settle(root.space, 0, |_| {});
        self.load_inodes(&root).await?;

        let (records, end, durable) = self.follow_chain(root.log).await?;
        let durable = durable.max(self.read_mark(&root).await);
        if end.sequence() < durable {
            return Err(OpenError::DamagedLog);
        }
        *self.log.borrow_mut() = Log::new(end, self.settings.seed);
        let mut unflushed = Vec::new();
        for record in &records {
            for (entry, placements) in format::entries(&record.entries) {
                self.hold_placements(entry, placements, record.sequence)?;
                if record.sequence < durable {
                    self.replay(entry, placements);
                } else {
                    unflushed.push((entry, placements));
                }
            }
        }
        self.replay_while_whole(&unflushed).await?;
        self.map.borrow_mut().active.weight += records.len() as u64 * RECORD_WEIGHT;
        Ok(())
    }

    /// Each copy's place, and what it holds if that is sound.
    async fn read_roots(&self, volume: [u8; 16]) -> Vec<(Place, Option<Root>)> {
        let mut block = self.scratch(BLOCK);
        let mut copies = Vec::new();
        for (place, leg) in self
            .disk
            .geometry()
            .root_places()
            .into_iter()
            .flat_map(|place| self.disk.copies().into_iter().map(move |leg| (place, leg)))
        {
            let mut transfers = self.disk.transfers().on(leg);
            transfers.read_at(place, &mut block);
            copies.push((place, transfers.finish().await.ok().and_then(|()| Root::decode(&block, volume))));
        }
        copies
    }

    /// Makes the recovered state the only one that power loss can bring back. What a killed process
    /// wrote may still be in the device's cache alone, and an older root must be gone before its blocks
    /// are reused.
    pub(super) async fn secure_root(&self) -> Result<(), Fault> {
        let (root, mut block) = (self.map.borrow().root, self.scratch(BLOCK));
        root.encode(&mut block);
        self.disk.flush().await?;
        for (place, _) in
            self.read_roots(root.volume).await.into_iter().filter(|&(_, copy)| copy != Some(root))
        {
            self.disk.write_at(place, &block).await?;
            self.disk.flush().await?;
        }
        Ok(())
    }

    /// The records from `position` on, the position after them, and how far they are known flushed.
    async fn follow_chain(&self, mut position: Position) -> Result<(Vec<Record>, Position, u64), OpenError> {
        let mut window = self.scratch(WINDOW_BLOCKS as usize * BLOCK);
        let (mut held, mut previous) = (0..0, 0);
        let (mut records, mut durable) = (Vec::new(), 0);
        loop {
            let BlockAddress(block) = position.address();
            if block >= self.disk.blocks() {
                return Err(OpenError::BadRecord);
            }
            if !held.contains(&block) {
                let ahead =
                    if (previous..previous + CLOSE_BLOCKS).contains(&block) { WINDOW_BLOCKS } else { 1 };
                held = block..(block + ahead).min(self.disk.blocks());
                if self
                    .disk
                    .read(position.address(), &mut window[..(held.end - block) as usize * BLOCK])
                    .await
                    .is_err()
                {
                    held = block..block + 1;
                    window[..BLOCK].fill(0);
                }
            }
            let page = &mut window[(block - held.start) as usize * BLOCK..][..BLOCK];
            if RecordHeader::decode(page, position).is_none() {
                self.read_any_record(position, page).await?;
            }
            let Some((header, entries)) = RecordHeader::decode(page, position) else {
                return Ok((records, position, durable));
            };
            if position.sequence().checked_add(1) != Some(header.next.sequence()) {
                return Err(OpenError::BadRecord);
            }
            self.allocator.borrow_mut().hold(position.address(), position.sequence());
            records.push(Record { sequence: position.sequence(), entries: entries.to_vec() });
            (previous, position, durable) = (block, header.next, durable.max(header.durable.get()));
        }
    }

    /// Leaves in `page` the record at `position`, if any copy has it. Fails only if none can be read.
    async fn read_any_record(&self, position: Position, page: &mut [u8]) -> Result<(), Fault> {
        let mut result = Err(Fault::Device);
        for leg in self.disk.copies() {
            let mut transfers = self.disk.transfers().on(leg);
            transfers.read(position.address(), page);
            result = transfers.finish().await.or(result);
            if RecordHeader::decode(page, position).is_some() {
                break;
            }
        }
        result
    }

    fn hold_placements(
        &self,
        entry: &Entry,
        placements: &[Placement],
        sequence: u64,
    ) -> Result<(), OpenError> {
        let in_volume = placements.iter().all(|placement| placement.address.get() < self.disk.blocks());
        if !in_volume || entry.inode.get() >= INODES_MAX || entry.range().end > span(DATA_HEIGHT) {
            return Err(OpenError::BadRecord);
        }
        let mut allocator = self.allocator.borrow_mut();
        placements.iter().for_each(|placement| allocator.hold(placement.pointer().address(), sequence));
        Ok(())
    }

    /// Replays entries up to the first whose data did not all reach the device. Later ones may rest on it.
    async fn replay_while_whole(&self, mut entries: &[(&Entry, &[Placement])]) -> Result<(), Fault> {
        let mut buffer = self.scratch(VERIFY_BLOCKS * BLOCK);
        while !entries.is_empty() {
            let mut blocks = 0;
            let count = entries.iter().take_while(|(_, placements)| {
                blocks += placements.len();
                blocks <= VERIFY_BLOCKS
            });
            let batch;
            (batch, entries) = entries.split_at(count.count());
            let pointers: Vec<_> =
                batch.iter().flat_map(|(_, placements)| *placements).map(|placed| placed.pointer()).collect();
            let mut found = self.inspect(&pointers, &mut buffer).await.blocks.into_iter();
            for (entry, placements) in batch {
                match found.by_ref().take(placements.len()).collect() {
                    Ok(()) => self.replay(entry, placements),
                    Err(Fault::Corrupt) => return Ok(()),
                    Err(fault) => return Err(fault),
                }
            }
        }
        Ok(())
    }

    fn replay(&self, entry: &Entry, placements: &[Placement]) {
        let active = &mut self.map.borrow_mut().active;
        active.apply(entry, placements);
        active.weight += placements.len() as u64;
        active.growth += placements.len() as u64;
    }
}
