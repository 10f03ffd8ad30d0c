//! The catalog's store on one node: a `redb` file in the state folder.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

use super::{Change, Records};
use crate::{Error, lock};

const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("catalog");
const CACHE_BYTES: usize = 4 << 20;

pub struct LocalRecords {
    path: PathBuf,
    /// Closed after an error, since redb takes no further write until it is opened again.
    database: Mutex<Option<Database>>,
}

impl LocalRecords {
    pub fn path(state_dir: &Path) -> PathBuf {
        state_dir.join("catalog.redb")
    }

    pub fn new(state_dir: &Path) -> Self {
        Self { path: Self::path(state_dir), database: Mutex::new(None) }
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T, Error> {
        let mut slot = lock(&self.database);
        let open = || Database::builder().set_cache_size(CACHE_BYTES).create(&self.path);
        let result = slot.take().map_or_else(open, Ok).map_err(redb::Error::from).and_then(|database| {
            let value = work(&database)?;
            *slot = Some(database);
            Ok(value)
        });
        result.map_err(|error| {
            let remedy = match &error {
                redb::Error::DatabaseAlreadyOpen => "stop the node that is using it",
                redb::Error::Io(cause) if cause.kind() != std::io::ErrorKind::InvalidData => {
                    "check its folder's permissions and free space"
                }
                _ => "move the file away and run `spillway recover`",
            };
            Error::Catalog(format!("in {:?} cannot be used: {error}; {remedy}", self.path))
        })
    }
}

impl Records for LocalRecords {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        // Only a commit creates the file, so that a start that is refused leaves nothing behind.
        let is_open = lock(&self.database).is_some();
        if !is_open && self.path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(Vec::new());
        }
        self.with(|database| {
            let table = match database.begin_read()?.open_table(TABLE) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
            let mut records = Vec::new();
            for entry in table.range(prefix..)? {
                let (key, value) = entry?;
                if !key.value().starts_with(prefix) {
                    break;
                }
                records.push((key.value().to_owned(), value.value().to_vec()));
            }
            Ok(records)
        })
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        self.with(|database| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            for (key, value) in expected {
                if table.get(key.as_str())?.as_ref().map(|found| found.value()) != value.as_deref() {
                    return Ok(false);
                }
            }
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(key.as_str(), value.as_slice())?,
                    None => table.remove(key.as_str())?,
                };
            }
            drop(table);
            transaction.commit()?;
            Ok(true)
        })
    }
}
