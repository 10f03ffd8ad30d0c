//! Records in memory, in which a catalog is put together before it is stored.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::{Change, Records};
use crate::{Error, lock};

#[derive(Default)]
pub struct MemoryRecords(Mutex<BTreeMap<String, Vec<u8>>>);

impl Records for MemoryRecords {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let records = lock(&self.0);
        let found = records.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        Ok(found.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        let mut records = lock(&self.0);
        if expected.iter().any(|(key, value)| records.get(key) != value.as_ref()) {
            return Ok(false);
        }
        for (key, value) in changes {
            match value {
                Some(value) => records.insert(key.clone(), value.clone()),
                None => records.remove(key),
            };
        }
        Ok(true)
    }
}
