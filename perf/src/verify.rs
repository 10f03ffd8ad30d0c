//! Stamps for written sectors, and an oracle that knows which versions of a block a read may return.
//!
//! A block's writes are numbered from 1, and only one is in flight at a time. A read may return any version
//! from the last one acknowledged before it began to the last one issued before it ended; that covers writes
//! that failed or were lost with a connection. Version 0 is whatever the namespace held at the start.

use foldhash::HashMap;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const SECTOR_BYTES: usize = 512;
/// A write never leaves a mixture within an aligned piece of this size.
const ATOMIC_BYTES: u64 = 4096;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stamp {
    /// Tells this load's data from that of an earlier one.
    load: U64,
    namespace: U32,
    version: U32,
    offset: U64,
}

impl Stamp {
    /// The stamp, then words that depend on all of it.
    fn fill(&self, sector: &mut [u8]) {
        let (head, body) = sector.split_at_mut(size_of::<Self>());
        head.copy_from_slice(self.as_bytes());
        let identity = u64::from(self.namespace.get()) << 32 | u64::from(self.version.get());
        let seed = fastrand::Rng::with_seed(self.load.get() ^ identity).u64(..) ^ self.offset.get();
        let mut random = fastrand::Rng::with_seed(seed);
        body.as_chunks_mut().0.iter_mut().for_each(|word| *word = random.u64(..).to_le_bytes());
    }
}

/// A read returned something that it may not.
#[derive(Debug, thiserror::Error)]
#[error(
    "wrong data at byte {offset} of namespace {namespace}: found {found}, where versions {oldest} to {newest} are allowed"
)]
pub struct Mismatch {
    pub namespace: u32,
    pub offset: u64,
    pub found: String,
    pub oldest: u32,
    pub newest: u32,
}

/// What is known of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Versions {
    acknowledged: u32,
    issued: u32,
    pub is_writing: bool,
}

/// One namespace's blocks, by their offset. Its memory grows with the blocks written.
pub struct Oracle {
    load: u64,
    namespace: u32,
    expect_zeros: bool,
    blocks: HashMap<u64, Versions>,
}

impl Oracle {
    pub fn new(load: u64, namespace: u32, expect_zeros: bool) -> Self {
        Self { load, namespace, expect_zeros, blocks: HashMap::default() }
    }

    pub fn versions(&self, offset: u64) -> Versions {
        self.blocks.get(&offset).copied().unwrap_or_default()
    }

    /// The offsets of the blocks that were ever written, last first.
    pub fn written(&self) -> Vec<u64> {
        let mut offsets: Vec<u64> = self.blocks.keys().copied().collect();
        offsets.sort_unstable_by(|a, b| b.cmp(a));
        offsets
    }

    /// Fills `data` with the block's next version.
    pub fn begin_write(&mut self, offset: u64, data: &mut [u8]) {
        let versions = self.blocks.entry(offset).or_default();
        assert!(!versions.is_writing);
        (versions.issued, versions.is_writing) = (versions.issued + 1, true);
        let (load, namespace, version) = (self.load.into(), self.namespace.into(), versions.issued.into());
        for (sector, offset) in data.chunks_mut(SECTOR_BYTES).zip((offset..).step_by(SECTOR_BYTES)) {
            Stamp { load, namespace, version, offset: offset.into() }.fill(sector);
        }
    }

    pub fn end_write(&mut self, offset: u64, is_acknowledged: bool) {
        let versions = self.blocks.get_mut(&offset).expect("the write was begun");
        versions.is_writing = false;
        if is_acknowledged {
            versions.acknowledged = versions.issued;
        }
    }

    /// Gives up on every write in flight. Each may or may not have happened.
    pub fn lose_writes(&mut self) {
        self.blocks.values_mut().for_each(|versions| versions.is_writing = false);
    }

    /// Checks a read that began when the block was as in `before`.
    pub fn check(&self, offset: u64, before: Versions, data: &[u8]) -> Result<(), Mismatch> {
        let after = self.versions(offset);
        let (oldest, newest) = (before.acknowledged, after.issued);
        let is_quiet = before == after && !before.is_writing;
        let mut previous = None;
        for (sector, offset) in data.chunks(SECTOR_BYTES).zip((offset..).step_by(SECTOR_BYTES)) {
            let mismatch = |found| Mismatch { namespace: self.namespace, offset, found, oldest, newest };
            let version = self.version_of(offset, sector).map_err(mismatch)?;
            if !(oldest..=newest).contains(&version) {
                return Err(mismatch(match version {
                    0 if is_zero(sector) => "zeros".into(),
                    0 => "data that this load never wrote".into(),
                    _ => format!("version {version}"),
                }));
            }
            if let Some(previous) =
                previous.filter(|&other| is_quiet && other != version && offset % ATOMIC_BYTES != 0)
            {
                return Err(mismatch(format!("a torn block of versions {previous} and {version}")));
            }
            previous = Some(version);
        }
        Ok(())
    }

    /// The version that a sector holds, or what is wrong with it.
    fn version_of(&self, offset: u64, sector: &[u8]) -> Result<u32, String> {
        let (stamp, _) = Stamp::read_from_prefix(sector).expect("a sector is longer than a stamp");
        if stamp.load != self.load {
            return if self.expect_zeros && !is_zero(sector) {
                Err("someone's old data".into())
            } else {
                Ok(0)
            };
        }
        if stamp.namespace != self.namespace || stamp.offset != offset {
            return Err(format!("the data of byte {} of namespace {}", stamp.offset, stamp.namespace));
        }
        let mut expected = [0; SECTOR_BYTES];
        stamp.fill(&mut expected);
        if sector == expected {
            Ok(stamp.version.get())
        } else {
            Err(format!("a damaged version {}", stamp.version))
        }
    }
}

fn is_zero(sector: &[u8]) -> bool {
    sector == [0; SECTOR_BYTES]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(oracle: &mut Oracle, offset: u64, is_acknowledged: bool) -> Vec<u8> {
        let mut data = vec![0; 8192];
        oracle.begin_write(offset, &mut data);
        oracle.end_write(offset, is_acknowledged);
        data
    }

    fn fault(oracle: &Oracle, offset: u64, data: &[u8]) -> Option<String> {
        oracle.check(offset, oracle.versions(offset), data).err().map(|mismatch| mismatch.found)
    }

    #[test]
    fn only_the_last_acknowledged_version_and_later_lost_ones_are_allowed() {
        let mut oracle = Oracle::new(77, 1, false);
        let [stale, acknowledged, lost] = [true, true, false].map(|outcome| write(&mut oracle, 0, outcome));
        assert_eq!(fault(&oracle, 0, &stale).unwrap(), "version 1");
        assert_eq!(fault(&oracle, 0, &[0; 8192]).unwrap(), "zeros");
        assert_eq!(fault(&oracle, 0, &acknowledged), None);
        assert_eq!(fault(&oracle, 0, &lost), None);
        assert_eq!(fault(&oracle, 0, &[&lost[..4096], &acknowledged[4096..]].concat()), None);
        assert!(fault(&oracle, 0, &[&lost[..512], &acknowledged[512..]].concat()).unwrap().contains("torn"));

        let before = oracle.versions(0);
        write(&mut oracle, 0, true);
        assert!(oracle.check(0, before, &acknowledged).is_ok(), "a read may race a write");
        assert_eq!(fault(&oracle, 0, &lost).unwrap(), "version 3");
    }

    #[test]
    fn misplaced_damaged_and_foreign_data_are_named() {
        let mut oracle = Oracle::new(77, 1, false);
        let mut data = write(&mut oracle, 0, true);
        assert_eq!(fault(&oracle, 8192, &data).unwrap(), "the data of byte 0 of namespace 1");
        assert_eq!(fault(&Oracle::new(77, 2, false), 0, &data).unwrap(), "the data of byte 0 of namespace 1");
        assert_eq!(fault(&Oracle::new(78, 1, false), 0, &data), None);
        assert_eq!(fault(&Oracle::new(78, 1, true), 0, &data).unwrap(), "someone's old data");
        data[8191] ^= 1;
        assert_eq!(fault(&oracle, 0, &data).unwrap(), "a damaged version 1");
    }
}
