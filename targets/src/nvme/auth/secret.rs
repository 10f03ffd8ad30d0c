//! Secrets in the form that `nvme gen-dhchap-key` prints. No message ever shows one.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;

use super::exchange::Hash;

const FILE_MAX_BYTES: u64 = 1024;

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read the secret file {path:?}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("the secret in {path:?} {fault}; make one with `nvme gen-dhchap-key`")]
    Malformed { path: PathBuf, fault: &'static str },
}

pub struct Secret {
    /// The hash that ties the key to its owner's NQN, if any does.
    transform: Option<Hash>,
    key: Vec<u8>,
}

impl Secret {
    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_MAX_BYTES).read_to_end(&mut bytes))
            .map_err(|cause| SecretError::Unreadable { path: path.to_owned(), cause })?;
        Self::parse(&String::from_utf8_lossy(&bytes))
            .map_err(|fault| SecretError::Malformed { path: path.to_owned(), fault })
    }

    /// The error says what is wrong with the text, without quoting it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let ["DHHC-1", hash, encoded, ""] = text.trim().split(':').collect::<Vec<_>>()[..] else {
            return Err("is not of the form DHHC-1:xx:base64:");
        };
        let transform = match hash.parse() {
            Ok(0) => None,
            id => Some(id.ok().and_then(Hash::from_id).ok_or("names an unknown hash")?),
        };
        let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| "is not valid base64")?;
        let parts = bytes.split_last_chunk().filter(|(key, _)| [32, 48, 64].contains(&key.len()));
        let (key, checksum) = parts.ok_or("is not 32, 48 or 64 bytes long")?;
        if crc_fast::checksum(CrcAlgorithm::Crc32IsoHdlc, key) != u64::from(u32::from_le_bytes(*checksum)) {
            return Err("does not match its checksum");
        }
        Ok(Self { transform, key: key.to_vec() })
    }

    pub(super) fn key_for(&self, nqn: &str) -> Vec<u8> {
        let transformed = |hash: Hash| hash.mac(&self.key, &[nqn.as_bytes(), b"NVMe-over-Fabrics"]);
        self.transform.map_or_else(|| self.key.clone(), transformed)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
