//! The reference model of one LUN: which versions of each sector a read may return.
//!
//! Every sector that is written names its LUN, its address and its change. Changes in flight never
//! overlap, so each sector's versions have one order.

use std::ops::Range;

pub const SECTOR: u64 = 512;
const SECTORS_PER_BLOCK: u64 = 8;

/// The host's own clock, which ticks at every submission and completion.
pub type Moment = u64;

#[derive(Clone, Debug)]
struct Change {
    /// The LUN that it was written to, which a clone inherits it from.
    lun: u64,
    sectors: Range<u64>,
    submitted: Moment,
    zeros: bool,
    acknowledged: Option<Moment>,
    fua: bool,
    /// It is stored whole or not at all, and not only block by block.
    atomic: bool,
}

#[derive(Clone)]
pub struct Model {
    lun: u64,
    changes: Vec<Change>,
    /// The changes to each sector since the last restart, after the one that it held then.
    history: Vec<Vec<usize>>,
    /// Changes acknowledged before this have been flushed.
    flushed: Moment,
    restarted: usize,
}

impl Model {
    pub fn new(lun: u64, sectors: u64) -> Self {
        let blank = Change {
            lun,
            sectors: 0..sectors,
            submitted: 0,
            zeros: true,
            acknowledged: Some(0),
            fua: true,
            atomic: false,
        };
        Self { lun, changes: vec![blank], history: vec![vec![0]; sectors as usize], flushed: 0, restarted: 1 }
    }

    pub fn sectors(&self) -> u64 {
        self.history.len() as u64
    }

    /// Returns the number of the change.
    pub fn begin(
        &mut self,
        sectors: Range<u64>,
        submitted: Moment,
        zeros: bool,
        fua: bool,
        atomic: bool,
    ) -> usize {
        sectors.clone().for_each(|sector| self.history[sector as usize].push(self.changes.len()));
        self.changes.push(Change {
            lun: self.lun,
            sectors,
            submitted,
            zeros,
            acknowledged: None,
            fua,
            atomic,
        });
        self.changes.len() - 1
    }

    pub fn acknowledge(&mut self, change: usize, now: Moment) {
        self.changes[change].acknowledged = Some(now);
    }

    /// The change was turned down, and must leave no trace.
    pub fn refuse(&mut self, change: usize) {
        self.changes[change]
            .sectors
            .clone()
            .for_each(|sector| self.history[sector as usize].retain(|&other| other != change));
    }

    /// A change that met a failing device may have been stored in part.
    pub fn fail(&mut self, change: usize) {
        self.changes[change].atomic = false;
    }

    pub fn is_atomic(&self, change: usize) -> bool {
        self.changes[change].atomic
    }

    pub fn flush(&mut self, submitted: Moment) {
        self.flushed = self.flushed.max(submitted);
    }

    /// The one version that a sector must hold, if there is no doubt.
    pub fn certain(&self, sector: u64) -> Option<usize> {
        self.history[sector as usize]
            .last()
            .copied()
            .filter(|&change| self.changes[change].acknowledged.is_some())
    }

    /// What a change fills a sector with.
    fn mark(&self, number: usize, sector: u64) -> u128 {
        let change = &self.changes[number];
        if change.zeros {
            0
        } else {
            u128::from(change.lun) << 96 | u128::from(sector) << 48 | number as u128
        }
    }

    pub fn stamp(&self, change: usize, first_sector: u64, bytes: &mut [u8]) {
        for (sector, bytes) in (first_sector..).zip(bytes.chunks_exact_mut(SECTOR as usize)) {
            bytes.as_chunks_mut().0.fill(self.mark(change, sector).to_le_bytes());
        }
    }

    /// The latest version that `bytes` can be, among those from the last that `is_sure` holds for.
    fn identify(&self, sector: u64, bytes: &[u8], is_sure: impl Fn(&Change) -> bool) -> usize {
        let history = &self.history[sector as usize];
        let allowed =
            &history[history.iter().rposition(|&change| is_sure(&self.changes[change])).unwrap_or(0)..];
        let stamp = u128::from_le_bytes(bytes[..16].try_into().unwrap());
        let found = allowed
            .iter()
            .copied()
            .rfind(|&change| self.mark(change, sector) == stamp && bytes[16..] == bytes[..bytes.len() - 16]);
        found.unwrap_or_else(|| {
            let allowed: Vec<_> = allowed.iter().map(|&change| (change, &self.changes[change])).collect();
            let (lun, from, change) = (stamp >> 96, stamp >> 48 & 0xffff_ffff_ffff, stamp & 0xffff_ffff_ffff);
            panic!("LUN {} sector {sector} reads as change {change} to LUN {lun} sector {from}; allowed: {allowed:?}", self.lun)
        })
    }

    /// Checks a read that was submitted at `submitted`.
    pub fn check_read(&self, first_sector: u64, bytes: &[u8], submitted: Moment) {
        for (sector, bytes) in (first_sector..).zip(bytes.chunks_exact(SECTOR as usize)) {
            self.identify(sector, bytes, |change| change.acknowledged.is_some_and(|at| at < submitted));
        }
    }

    /// Checks the whole LUN after a restart, and takes what it holds as the new, durable truth.
    /// A write that is atomic must be there whole or not at all.
    pub fn check_restart(&mut self, bytes: &[u8], power_lost: bool) {
        let is_sure = |change: &Change| {
            change.acknowledged.is_some_and(|at| !power_lost || change.fua || at < self.flushed)
        };
        let found: Vec<usize> = (0..)
            .zip(bytes.chunks_exact(SECTOR as usize))
            .map(|(sector, bytes)| self.identify(sector, bytes, is_sure))
            .collect();
        for (number, change) in
            self.changes.iter().enumerate().skip(self.restarted).filter(|(_, change)| !change.zeros)
        {
            let unit = |sector: u64| if change.atomic { 0 } else { sector / SECTORS_PER_BLOCK };
            let sectors: Vec<u64> = change.sectors.clone().collect();
            for sectors in sectors.chunk_by(|&a, &b| unit(a) == unit(b)) {
                let versions = || sectors.iter().map(|&sector| found[sector as usize]);
                let is_mixed =
                    versions().any(|version| version == number) && versions().any(|version| version < number);
                assert!(!is_mixed, "LUN {}: change {number} is half done: {change:?}", self.lun);
            }
        }
        self.reset(found);
    }

    /// Each sector durably holds the version given.
    pub fn reset(&mut self, versions: Vec<usize>) {
        self.restarted = self.changes.len();
        for (history, version) in self.history.iter_mut().zip(versions) {
            history.clear();
            history.push(version);
        }
    }

    /// The model of a clone.
    pub fn offspring(&self, lun: u64, versions: Vec<usize>) -> Self {
        let mut clone = Self { lun, ..self.clone() };
        clone.reset(versions);
        clone
    }

    /// Checks a snapshot that was asked for at `began`, and returns its versions. It must be of one
    /// moment: with any write, it has all that were acknowledged before that one was submitted.
    pub fn check_snapshot(&self, bytes: &[u8], began: Moment) -> Vec<usize> {
        let as_of = |moment: Moment| -> Vec<usize> {
            let is_sure = |change: &Change| change.acknowledged.is_some_and(|at| at < moment);
            (0..)
                .zip(bytes.chunks_exact(SECTOR as usize))
                .map(|(sector, bytes)| self.identify(sector, bytes, is_sure))
                .collect()
        };
        let written =
            as_of(began).into_iter().map(|version| &self.changes[version]).filter(|change| !change.zeros);
        as_of(written.map(|change| change.submitted).fold(began, Moment::max))
    }
}
