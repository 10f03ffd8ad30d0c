//! Records in memory, in which a catalog is put together before it is stored.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::{Change, Records};
use crate::{Error, lock};

pub type Contents = BTreeMap<String, Vec<u8>>;

pub fn apply(contents: &mut Contents, changes: &[Change]) {
    for (key, value) in changes {
        match value {
            Some(value) => contents.insert(key.clone(), value.clone()),
            None => contents.remove(key),
        };
    }
}

pub fn select(contents: &Contents, prefix: &str) -> Vec<(String, Vec<u8>)> {
    let found = contents.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
    found.map(|(key, value)| (key.clone(), value.clone())).collect()
}

#[derive(Default)]
pub struct MemoryRecords(Mutex<Contents>);

impl Records for MemoryRecords {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        Ok(select(&lock(&self.0), prefix))
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        let mut records = lock(&self.0);
        if expected.iter().any(|(key, value)| records.get(key) != value.as_ref()) {
            return Ok(false);
        }
        apply(&mut records, changes);
        Ok(true)
    }
}
