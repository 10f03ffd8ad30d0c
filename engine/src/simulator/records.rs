//! A lone node's simulated catalog store, which keeps every state that it has had.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::device::Fuse;
pub use crate::catalog::memory::{Contents, apply, select};
use crate::catalog::{Change, Records};
use crate::{Error, lock};

/// A crash can come just before a commit, or just after it and before it is reported.
pub struct SimulatedRecords {
    pub contents: Mutex<Contents>,
    /// What a backup could have taken, oldest first.
    pub backups: Mutex<Vec<Contents>>,
    /// Commits fail, as on a full file system.
    pub is_full: AtomicBool,
    fuse: Fuse,
}

impl SimulatedRecords {
    pub fn new(fuse: &Fuse) -> Self {
        let (contents, backups, is_full) = Default::default();
        Self { contents, backups, is_full, fuse: fuse.clone() }
    }
}

impl Records for SimulatedRecords {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        if self.fuse.has_blown() {
            return Err(Error::Catalog("is gone".into()));
        }
        Ok(select(&lock(&self.contents), prefix))
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        let mut contents = lock(&self.contents);
        if self.is_full.load(Relaxed) {
            return Err(Error::Catalog("is full".into()));
        } else if expected.iter().any(|(key, value)| contents.get(key) != value.as_ref()) {
            return Ok(false);
        } else if self.fuse.spend() {
            apply(&mut contents, changes);
            lock(&self.backups).push(contents.clone());
        }
        if self.fuse.spend() { Ok(true) } else { Err(Error::Catalog("is gone".into())) }
    }
}
