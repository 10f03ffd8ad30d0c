//! One opening's claim to a namespace: who it is to the target, and whose reservation it may take.
//!
//! A target tells hosts apart by their identifiers. Each opening has a new one, so it is a stranger even to
//! its own node's earlier openings, and preempting them aborts their writes. The identifier and the key
//! also tell other nodes whose claim it is.

use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::host::{Controller, Holder, HostError, Reservations};
use crate::wire::{Status, U32, padded, text};

const NAME_BYTES: usize = 12;
/// How often the reservation may change hands under an opening before it gives up.
const ATTEMPTS_MAX: u32 = 4;
const RETRY: Duration = Duration::from_millis(20);

/// A host identifier.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Signature {
    /// The node's name, or its two ends.
    name: [u8; NAME_BYTES],
    /// Also the low half of the key, whose high half is a digest of the whole name.
    nonce: U32,
}

#[derive(Clone, Copy)]
pub struct Claim {
    pub host_id: [u8; 16],
    pub key: u64,
}

pub enum Outcome {
    Taken,
    /// From another node, which may not know it yet.
    Seized,
    /// Says who holds it, and what to do.
    Refused(String),
}

impl Claim {
    pub fn new(node: &str, nonce: u32) -> Self {
        let name: Vec<char> = node.chars().filter(char::is_ascii).collect();
        let short: String = match name.len().checked_sub(NAME_BYTES) {
            None | Some(0) => name.iter().collect(),
            Some(excess) => name[..5].iter().chain(&['~']).chain(&name[6 + excess..]).collect(),
        };
        // A key is never zero.
        let signature = Signature { name: padded(&short, 0), nonce: nonce.max(1).into() };
        let key =
            checksum(CrcAlgorithm::Crc32Iscsi, node.as_bytes()) << 32 | u64::from(signature.nonce.get());
        Self { host_id: zerocopy::transmute!(signature), key }
    }

    /// The same for every opening by one node.
    pub fn node_digest(&self) -> u32 {
        (self.key >> 32) as u32
    }

    pub fn is(&self, holder: Holder) -> bool {
        (holder.host_id, holder.key) == (self.host_id, self.key)
    }

    fn has_node_of(&self, holder: Holder) -> bool {
        (holder.key >> 32) as u32 == self.node_digest()
            && holder.host_id[..NAME_BYTES] == self.host_id[..NAME_BYTES]
    }

    /// Takes a reservation that is free or this node's own, and with `seize` another node's. An earlier
    /// opening that is still connected gets `patience` to prove dead.
    pub fn take(
        &self,
        controller: &mut Controller,
        reservations: &mut Reservations,
        seize: bool,
        patience: Duration,
    ) -> Result<Outcome, HostError> {
        let (deadline, mut attempts) = (Instant::now() + patience, 0);
        loop {
            controller.poll(Instant::now())?;
            let holder = reservations.holder()?;
            let outcome = match holder.map(|holder| (holder, node_of(holder))) {
                None => Outcome::Taken,
                Some((Holder { key, .. }, None)) => {
                    return Ok(Outcome::Refused(format!(
                        "a host that is not a Spillway node, with the key {key:#x}; release it there, or choose \
                         another namespace"
                    )));
                }
                Some((holder, Some(_))) if self.has_node_of(holder) && !holder.is_connected => Outcome::Taken,
                Some(_) if seize => Outcome::Seized,
                Some((holder, Some(node))) if !self.has_node_of(holder) => {
                    return Ok(Outcome::Refused(format!(
                        "node {node:?}; stop that node, or if it is gone for good, give this one its name as `node`"
                    )));
                }
                Some((_, Some(node))) if Instant::now() >= deadline => {
                    return Ok(Outcome::Refused(format!(
                        "another running node that is also named {node:?}; stop it, and give each node its own name"
                    )));
                }
                Some(_) => {
                    std::thread::sleep(RETRY);
                    continue;
                }
            };
            reservations.register(self.key)?;
            let Err(error) = reservations.acquire(self.key, holder.map(|holder| holder.key)) else {
                return Ok(outcome);
            };
            // At worst a registration stays behind, which gives no right.
            _ = reservations.unregister(self.key);
            attempts += 1;
            let has_changed =
                matches!(error, HostError::Refused { status: Status::RESERVATION_CONFLICT, .. });
            if !has_changed || attempts == ATTEMPTS_MAX {
                return Err(error);
            }
        }
    }
}

/// `None` unless the holder is a [`Claim`].
fn node_of(holder: Holder) -> Option<String> {
    let Signature { name, nonce } = zerocopy::transmute!(holder.host_id);
    text(&name).filter(|_| nonce != 0 && nonce == holder.key as u32).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holder(node: &str, nonce: u32) -> Holder {
        let Claim { host_id, key } = Claim::new(node, nonce);
        Holder { host_id, key, is_connected: false }
    }

    #[test]
    fn a_claim_names_its_node_and_knows_it_from_one_with_a_like_name() {
        for (node, shown) in
            [("a", "a"), ("twelve-bytes", "twelve-bytes"), ("store-east-node-01", "store~ode-01")]
        {
            assert_eq!(node_of(holder(node, 0)).as_deref(), Some(shown));
        }
        let claim = Claim::new("store-east-node-01", 7);
        assert!(claim.is(holder("store-east-node-01", 7)) && !claim.is(holder("store-east-node-01", 8)));
        assert!(claim.has_node_of(holder("store-east-node-01", 8)));
        assert!(!claim.has_node_of(holder("store-west-node-01", 7)));
        for stranger in [Holder::default(), Holder { key: 1, ..holder("a", 7) }] {
            assert_eq!(node_of(stranger), None);
        }
    }
}
