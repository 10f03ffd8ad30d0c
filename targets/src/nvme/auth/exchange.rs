//! The messages of one DH-HMAC-CHAP transaction, and the proofs in them.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};
use spillway_nvme::wire::auth::{
    self, Challenge, Descriptor, Header, Negotiate, Reply, Success1, id, reason,
};
use subtle::ConstantTimeEq;
use zerocopy::{FromBytes, IntoBytes};

use super::group::{Group, KeyPair};
use super::{Credentials, Secret};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256 = 1,
    Sha384 = 2,
    Sha512 = 3,
}

impl Hash {
    pub fn from_id(id: u8) -> Option<Self> {
        [Self::Sha256, Self::Sha384, Self::Sha512].into_iter().find(|&hash| hash as u8 == id)
    }

    fn bytes(self) -> usize {
        16 + 16 * self as usize
    }

    fn digest(self, data: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(data).to_vec(),
            Self::Sha384 => Sha384::digest(data).to_vec(),
            Self::Sha512 => Sha512::digest(data).to_vec(),
        }
    }

    pub fn mac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        fn mac<M: Mac + KeyInit>(key: &[u8], data: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(data).finalize().into_bytes().to_vec()
        }
        match self {
            Self::Sha256 => mac::<Hmac<Sha256>>(key, &parts.concat()),
            Self::Sha384 => mac::<Hmac<Sha384>>(key, &parts.concat()),
            Self::Sha512 => mac::<Hmac<Sha512>>(key, &parts.concat()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Failure {
    explanation: u8,
    pub reason: &'static str,
}

impl Failure {
    pub const NO_SECRET: Self = Self::new(reason::FAILED, "it has no secret in `nvme_tcp.auth`");
    pub const HOST_REFUSED: Self = Self::new(reason::FAILED, "it rejected the controller's proof or message");
    pub const OUT_OF_ORDER: Self = Self::new(reason::INCORRECT_MESSAGE, "it sent a message out of order");
    const MALFORMED: Self = Self::new(reason::INCORRECT_PAYLOAD, "it sent a malformed message");
    const NO_RANDOMNESS: Self = Self::new(reason::FAILED, "the system gave no random bytes");

    const fn new(explanation: u8, reason: &'static str) -> Self {
        Self { explanation, reason }
    }

    pub fn message(self, t_id: u16) -> Vec<u8> {
        let header = Header::new(auth::TYPE_COMMON, id::FAILURE1, t_id);
        auth::Failure { header, rcode: 1, rcodeex: self.explanation }.as_bytes().to_vec()
    }
}

#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub host: &'a str,
    pub subsystem: &'a str,
}

/// A transaction whose challenge has been made.
pub struct Challenged {
    t_id: u16,
    hash: Hash,
    sequence: u32,
    challenge: Vec<u8>,
    keys: Option<KeyPair>,
}

pub struct Verdict {
    pub message: Vec<u8>,
    pub awaits_success: bool,
}

/// Answers a negotiation with the strongest hash and the cheapest real group that the host offers.
pub fn challenge(message: &[u8], sequence: u32) -> Result<(Challenged, Vec<u8>), Failure> {
    let (negotiate, rest) = Negotiate::ref_from_prefix(message).map_err(|_| Failure::MALFORMED)?;
    let (offers, _) = <[Descriptor]>::ref_from_prefix_with_elems(rest, negotiate.napd.into())
        .map_err(|_| Failure::MALFORMED)?;
    if negotiate.sc_c != 0 {
        return Err(Failure::new(reason::SECURE_CHANNEL_MISMATCH, "it asked for TLS, which is not offered"));
    }
    let offer = offers.iter().find(|offer| offer.auth_id == auth::TYPE_DH_HMAC_CHAP);
    let offer = offer.ok_or(Failure::new(reason::PROTOCOL_UNUSABLE, "it does not offer DH-HMAC-CHAP"))?;
    let hashes = offer.hashes.get(..offer.halen.into()).ok_or(Failure::MALFORMED)?;
    let groups = offer.groups.get(..offer.dhlen.into()).ok_or(Failure::MALFORMED)?;
    let hash = hashes.iter().filter_map(|&id| Hash::from_id(id)).max_by_key(|hash| hash.bytes());
    let hash = hash.ok_or(Failure::new(reason::HASH_UNUSABLE, "it offers no known hash"))?;
    let group = groups.iter().filter_map(|&id| Group::from_id(id)).min_by_key(|group| group.id);
    if group.is_none() && !groups.contains(&auth::GROUP_NULL) {
        return Err(Failure::new(reason::GROUP_UNUSABLE, "it offers no known Diffie-Hellman group"));
    }
    let keys = group.map(KeyPair::generate).transpose().map_err(|_| Failure::NO_RANDOMNESS)?;
    let mut challenge = vec![0; hash.bytes()];
    getrandom::fill(&mut challenge).map_err(|_| Failure::NO_RANDOMNESS)?;
    let (t_id, public) = (negotiate.header.t_id.get(), keys.as_ref().map_or(Vec::new(), KeyPair::public));
    let head = Challenge {
        header: Header::new(auth::TYPE_DH_HMAC_CHAP, id::CHALLENGE, t_id),
        hl: hash.bytes() as u8,
        hash_id: hash as u8,
        dhg_id: group.map_or(auth::GROUP_NULL, |group| group.id),
        dhvlen: (public.len() as u16).into(),
        seqnum: sequence.into(),
        ..Challenge::default()
    };
    let message = [head.as_bytes(), &challenge, &public].concat();
    Ok((Challenged { t_id, hash, sequence, challenge, keys }, message))
}

impl Challenged {
    /// What each of the transaction's two exponentiations is charged.
    pub fn cost(&self) -> Duration {
        self.keys.as_ref().map_or(Duration::ZERO, |keys| keys.group.cost())
    }

    /// Checks the host's proof, and makes the controller's if the host asks for one.
    pub fn judge(
        &self,
        message: &[u8],
        credentials: &Credentials,
        names: Names<'_>,
    ) -> Result<Verdict, Failure> {
        let length = self.hash.bytes();
        let (reply, rest) = Reply::ref_from_prefix(message).map_err(|_| Failure::MALFORMED)?;
        let (values, rest) = rest.split_at_checked(2 * length).ok_or(Failure::MALFORMED)?;
        let (response, counter_challenge) = values.split_at(length);
        let public = rest.get(..reply.dhvlen.get().into()).ok_or(Failure::MALFORMED)?;
        if reply.header.t_id.get() != self.t_id || usize::from(reply.hl) != length {
            return Err(Failure::MALFORMED);
        }
        let session_key = match &self.keys {
            Some(keys) => Some(self.hash.digest(&keys.agree(public).ok_or(Failure::MALFORMED)?)),
            None => None,
        };
        let prove = |secret: &Secret, challenge: &[u8], sequence: u32, role: &str, own: &str, other: &str| {
            let augmented =
                session_key.as_ref().map_or(challenge.to_vec(), |key| self.hash.mac(key, &[challenge]));
            let (sequence, t_id) = (sequence.to_le_bytes(), self.t_id.to_le_bytes());
            let parts = [
                &augmented[..],
                &sequence,
                &t_id,
                &[0],
                role.as_bytes(),
                own.as_bytes(),
                &[0],
                other.as_bytes(),
            ];
            self.hash.mac(&secret.key_for(own), &parts)
        };
        let Names { host, subsystem } = names;
        let expected =
            prove(&credentials.secret, &self.challenge, self.sequence, "HostHost", host, subsystem);
        if !bool::from(expected.ct_eq(response)) {
            return Err(Failure::new(reason::FAILED, "its secret differs from the one in its `secret_file`"));
        }
        let is_mutual = reply.cvalid & 1 != 0;
        let proof = match &credentials.controller_secret {
            _ if !is_mutual => vec![0; length],
            _ if counter_challenge == self.challenge => return Err(Failure::MALFORMED),
            Some(secret) => {
                prove(secret, counter_challenge, reply.seqnum.get(), "Controller", subsystem, host)
            }
            None => {
                let why = "it asks the controller to authenticate, and has no `controller_secret_file`";
                return Err(Failure::new(reason::FAILED, why));
            }
        };
        let head = Success1 {
            header: Header::new(auth::TYPE_DH_HMAC_CHAP, id::SUCCESS1, self.t_id),
            hl: length as u8,
            rvalid: is_mutual.into(),
            ..Success1::default()
        };
        Ok(Verdict { message: [head.as_bytes(), &proof].concat(), awaits_success: is_mutual })
    }
}
