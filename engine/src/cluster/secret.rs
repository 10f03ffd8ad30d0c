//! The cluster's secret, and proofs of knowing it. The secret itself never leaves the node.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Error;

const SECRET_BYTES: std::ops::RangeInclusive<usize> = 16..=4096;

pub type Proof = [u8; 32];

#[derive(Clone)]
pub struct Secret(Hmac<Sha256>);

impl Secret {
    /// White space around it does not count, so that editors cannot make two copies differ.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let refuse = |problem: String| {
            Error::Invalid(format!(
                "the cluster's secret in {path:?} {problem}; make one with `head -c 32 /dev/urandom | base64`, \
                 and give every node the same"
            ))
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(2 * *SECRET_BYTES.end() as u64).read_to_end(&mut bytes))
            .map_err(|cause| refuse(format!("cannot be read: {cause}")))?;
        let secret = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        if !SECRET_BYTES.contains(&secret.len()) {
            return Err(refuse(format!(
                "must have {} to {} bytes",
                SECRET_BYTES.start(),
                SECRET_BYTES.end()
            )));
        }
        Ok(Self::new(secret))
    }

    pub fn new(secret: &[u8]) -> Self {
        Self(Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"))
    }

    pub fn prove(&self, parts: &[&[u8]]) -> Proof {
        self.over(parts).finalize().into_bytes().into()
    }

    /// In constant time.
    pub fn verify(&self, parts: &[&[u8]], proof: &Proof) -> bool {
        self.over(parts).verify_slice(proof).is_ok()
    }

    fn over(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        parts.iter().fold(self.0.clone(), Mac::chain_update)
    }
}
