//! The state folder: the lock that admits one node, and the record of what that node serves.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spillway_config::Config;

use super::{Error, outwait_predecessor};
use crate::api;

const RECORD: &str = "served.json";

/// Where a node's configuration came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Demo,
    /// What the file said is kept too, since a check must find the devices without it.
    File {
        path: PathBuf,
        config: Box<Config>,
    },
}

impl Origin {
    /// What was last served from `state_dir`, if anything was.
    pub fn recorded(state_dir: &Path) -> Result<Option<Self>, Error> {
        let path = state_dir.join(RECORD);
        match fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)) {
            Ok(origin) => Ok(Some(origin)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::Record { path, cause }),
        }
    }
}

/// A state folder that no other process can lock while this value lives.
pub struct StateLock {
    path: PathBuf,
    /// The folder itself is locked, so that locking writes nothing.
    folder: File,
}

impl StateLock {
    /// Locks the folder, if there is one.
    pub fn existing(path: &Path) -> Result<Option<Self>, Error> {
        path.exists().then(|| Self::lock(path)).transpose()
    }

    pub fn create(path: &Path) -> Result<Self, Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|cause| unusable(path, cause))?;
        Self::lock(path)
    }

    fn lock(path: &Path) -> Result<Self, Error> {
        let folder = File::open(path.join(".")).map_err(|cause| unusable(path, cause))?;
        match outwait_predecessor(|| folder.try_lock()) {
            Ok(()) => Ok(Self { path: path.to_owned(), folder }),
            Err(TryLockError::Error(cause)) => Err(unusable(path, cause)),
            Err(TryLockError::WouldBlock) => {
                let holder =
                    api::serving_process(path).map_or("another process".into(), |id| format!("process {id}"));
                Err(Error::StateInUse { path: path.to_owned(), holder })
            }
        }
    }

    /// Replaces the record, atomically. An unchanged one is left alone, so a full disk stops no restart.
    pub(super) fn record(&self, origin: &Origin) -> Result<(), Error> {
        if Origin::recorded(&self.path).is_ok_and(|recorded| recorded.as_ref() == Some(origin)) {
            return Ok(());
        }
        let draft = self.path.join(RECORD).with_extension("new");
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec_pretty(origin)?)?;
            file.sync_all()?;
            fs::rename(&draft, self.path.join(RECORD))?;
            self.folder.sync_all()
        };
        write().map_err(|cause| unusable(&self.path, cause))
    }
}

pub(super) fn unusable(path: &Path, cause: io::Error) -> Error {
    Error::State { path: path.to_owned(), cause }
}
