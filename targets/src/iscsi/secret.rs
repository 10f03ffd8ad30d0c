//! CHAP secrets, which come from files and are never shown.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

/// RFC 7143, 9.2.1 asks for 96 bits at least. open-iscsi and libiscsi take no more than 255 bytes.
const SECRET_BYTES: RangeInclusive<usize> = 12..=255;

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read the CHAP secret in {path:?}: {error}")]
    Unreadable { path: PathBuf, error: io::Error },
    #[error(
        "the CHAP secret in {0:?} must be one line of 12 to 255 bytes; `openssl rand -base64 12` prints one"
    )]
    Malformed(PathBuf),
    #[error("the CHAP secret in {0:?} is also the host's; give each direction its own (RFC 7143, 9.2.1)")]
    Reused(PathBuf),
}

#[derive(Clone)]
pub struct Secret(pub(super) Vec<u8>);

impl Secret {
    /// The file's one line, without its line ending.
    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(2 * *SECRET_BYTES.end() as u64).read_to_end(&mut bytes))
            .map_err(|error| SecretError::Unreadable { path: path.into(), error })?;
        while bytes.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
        if !SECRET_BYTES.contains(&bytes.len()) || bytes.contains(&b'\n') {
            return Err(SecretError::Malformed(path.into()));
        }
        Ok(Self(bytes))
    }

    /// Reads the secret with which the target answers a host that has this one.
    pub fn read_counterpart(&self, path: &Path) -> Result<Self, SecretError> {
        let other = Self::read(path)?;
        if other.0 == self.0 { Err(SecretError::Reused(path.into())) } else { Ok(other) }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
