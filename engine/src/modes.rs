//! Settings that hosts make and then rely on. They are kept in the catalog and on the devices, so that no
//! reset, restart, other path or rebuilt catalog changes them behind a host.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Error, LunKey};

/// Hosts in one [`HostSet`].
pub const HOSTS_MAX: usize = 256;

/// Hosts by a hash of their names, which fits in a volume's root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostSet(pub(crate) BTreeSet<u64>);

fn hash(host: &str) -> u64 {
    Sha256::digest(host)[..8].iter().fold(0, |hash, &byte| hash << 8 | u64::from(byte))
}

impl HostSet {
    pub fn contains(&self, host: &str) -> bool {
        !self.is_empty() && self.0.contains(&hash(host))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn set(&mut self, host: &str, is_member: bool) -> Result<(), Error> {
        if !is_member {
            self.0.remove(&hash(host));
        } else if self.0.len() < HOSTS_MAX || self.contains(host) {
            self.0.insert(hash(host));
        } else {
            return Err(Error::Conflict(format!(
                "{HOSTS_MAX} hosts have turned the write cache off, which is the limit"
            )));
        }
        Ok(())
    }
}

/// What SCSI hosts have set for one LUN.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedModes {
    /// The last host to set the write cache turned it off, for all.
    pub write_through: bool,
    /// The hosts that turned it off. For each it stays off until that host turns it on.
    pub write_through_hosts: HostSet,
    pub write_protect: bool,
}

impl SavedModes {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub fn is_write_through(&self, host: &str) -> bool {
        self.write_through || self.write_through_hosts.contains(host)
    }

    /// Takes a host's MODE SELECT. What it does not set stays.
    pub fn select(
        &mut self,
        host: &str,
        write_through: Option<bool>,
        write_protect: Option<bool>,
    ) -> Result<(), Error> {
        if let Some(write_through) = write_through {
            self.write_through_hosts.set(host, write_through)?;
            self.write_through = write_through;
        }
        self.write_protect = write_protect.unwrap_or(self.write_protect);
        Ok(())
    }
}

/// A host's change to one of these settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HostSetting {
    /// See [`SavedModes::select`].
    Scsi { lun: LunKey, host: String, write_through: Option<bool>, write_protect: Option<bool> },
    /// NVMe has one write cache for all of a host's namespaces.
    Nvme { host: String, write_through: bool },
    /// An operator forgets what all NVMe hosts have set.
    ResetNvme,
}
