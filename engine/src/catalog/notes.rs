//! What front ends keep in the catalog about a LUN, such as reservations. It goes when the LUN does.

use std::sync::Arc;

use super::{Records, read_one};
use crate::{Error, LunKey};

pub(super) fn notes_prefix(lun: LunKey) -> String {
    format!("note/{}/", lun.0)
}

/// Every call blocks, so none is for a reactor's thread.
#[derive(Clone)]
pub struct Notes {
    records: Arc<dyn Records>,
    /// Has the leader commit, so that a catalog from before the change is older than the LUN's volumes.
    changed: Arc<dyn Fn(LunKey) + Send + Sync>,
}

impl Notes {
    pub(crate) fn new(records: Arc<dyn Records>, changed: impl Fn(LunKey) + Send + Sync + 'static) -> Self {
        Self { records, changed: Arc::new(changed) }
    }

    pub fn get(&self, lun: LunKey, name: &str) -> Result<Option<Vec<u8>>, Error> {
        read_one(&*self.records, &(notes_prefix(lun) + name))
    }

    /// Durable on return. `None` removes the note.
    pub fn put(&self, lun: LunKey, name: &str, value: Option<&[u8]>) -> Result<(), Error> {
        let stored = self.records.commit(&[], &[(notes_prefix(lun) + name, value.map(<[u8]>::to_vec))]);
        (self.changed)(lun);
        stored.map(drop)
    }

    /// As `put`, if the note still is `old`. Returns whether it was.
    pub fn swap(
        &self,
        lun: LunKey,
        name: &str,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool, Error> {
        let change = |value: Option<&[u8]>| [(notes_prefix(lun) + name, value.map(<[u8]>::to_vec))];
        let stored = self.records.commit(&change(old), &change(new));
        if !matches!(stored, Ok(false)) {
            (self.changed)(lun);
        }
        stored
    }
}
