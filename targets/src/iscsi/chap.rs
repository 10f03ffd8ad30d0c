//! The security stage of a login: none, or CHAP in one or both directions (RFC 7143, 12.1.3).

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Md5;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Secret;
use super::text::{self, Pairs};

const CHALLENGE_MAX_BYTES: usize = 1024;

/// What one host must prove, and what it may ask us to prove.
#[derive(Clone, Debug)]
pub struct Credentials {
    /// The initiator's name.
    pub host: String,
    pub user: String,
    pub secret: Secret,
    /// Our own user name and secret, for mutual CHAP.
    pub target: Option<(String, Secret)>,
}

#[derive(Clone, Copy)]
pub enum Algorithm {
    Md5 = 5,
    Sha256 = 7,
}

impl Algorithm {
    pub fn response(self, identifier: u8, secret: &Secret, challenge: &[u8]) -> Vec<u8> {
        let message = [&[identifier], &secret.0[..], challenge].concat();
        match self {
            Self::Md5 => Md5::digest(message).to_vec(),
            Self::Sha256 => Sha256::digest(message).to_vec(),
        }
    }
}

pub struct Challenge {
    algorithm: Algorithm,
    identifier: u8,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub enum Security {
    #[default]
    AwaitingMethod,
    AwaitingAlgorithm,
    AwaitingResponse(Challenge),
    Passed,
}

/// Whether the security stage deals with this key.
pub fn is_security_key(key: &str) -> bool {
    key == "AuthMethod" || key.starts_with("CHAP_")
}

pub fn encode(bytes: &[u8]) -> String {
    bytes.iter().fold("0x".into(), |text, byte| format!("{text}{byte:02x}"))
}

pub fn decode(value: &str) -> Option<Vec<u8>> {
    if let Some(base64) = text::strip_radix(value, 'b') {
        return BASE64_STANDARD.decode(base64).ok();
    }
    let digits = text::strip_radix(value, 'x')?.chars().map(|digit| digit.to_digit(16));
    let digits: Vec<u32> = digits.collect::<Option<_>>()?;
    // An odd count of digits implies a leading zero.
    Some(
        digits
            .rchunks(2)
            .rev()
            .map(|pair| pair.iter().fold(0, |byte, digit| byte << 4 | digit) as u8)
            .collect(),
    )
}

impl Security {
    /// Takes one request of the security stage. `credentials` is `None` where nobody needs any.
    pub fn step(
        &mut self,
        credentials: Option<&Credentials>,
        pairs: &Pairs<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        let methods = pairs.get("AuthMethod");
        let offers = |method| methods.is_some_and(|methods| methods.split(',').any(|offer| offer == method));
        *self = match (&*self, credentials) {
            (_, None) if offers("None") => {
                text::append(reply, "AuthMethod", "None");
                Self::Passed
            }
            (_, None) if methods.is_some() => {
                return Err("it insists on authentication; list it under iscsi.auth");
            }
            (Self::Passed, _) | (_, None) => Self::Passed,
            (Self::AwaitingMethod, _) if offers("CHAP") => {
                text::append(reply, "AuthMethod", "CHAP");
                Self::AwaitingAlgorithm
            }
            (Self::AwaitingMethod, _) => return Err(NO_CHAP),
            (Self::AwaitingAlgorithm, _) => Self::AwaitingResponse(Challenge::issue(pairs, reply)?),
            (Self::AwaitingResponse(challenge), Some(credentials)) => {
                challenge.check(credentials, pairs)?;
                challenge.answer_in_turn(credentials, pairs, reply)?;
                Self::Passed
            }
        };
        Ok(())
    }
}

pub const NO_CHAP: &str = "it did not offer CHAP; give it its user name and secret";

impl Challenge {
    fn issue(pairs: &Pairs<'_>, reply: &mut Vec<u8>) -> Result<Self, &'static str> {
        let known = |offer| {
            [Algorithm::Md5, Algorithm::Sha256]
                .into_iter()
                .find(|&ours| text::number(offer) == Some(ours as u32))
        };
        let algorithm = pairs.get("CHAP_A").and_then(|offers| offers.split(',').find_map(known));
        let algorithm = algorithm.ok_or("it offered neither MD5 nor SHA-256 for CHAP")?;
        let mut random = [0; 33];
        getrandom::fill(&mut random).map_err(|_| "the system gave no random numbers")?;
        let [identifier, bytes @ ..] = random;
        // Initiators expect a challenge as long as the hash.
        let bytes = bytes[..if matches!(algorithm, Algorithm::Md5) { 16 } else { 32 }].to_vec();
        text::append(reply, "CHAP_A", algorithm as u32);
        text::append(reply, "CHAP_I", identifier);
        text::append(reply, "CHAP_C", encode(&bytes));
        Ok(Self { algorithm, identifier, bytes })
    }

    fn check(&self, credentials: &Credentials, pairs: &Pairs<'_>) -> Result<(), &'static str> {
        let expected = self.algorithm.response(self.identifier, &credentials.secret, &self.bytes);
        let is_right =
            pairs.get("CHAP_R").and_then(decode).is_some_and(|given| given.ct_eq(&expected).into());
        if is_right && pairs.get("CHAP_N") == Some(&credentials.user) {
            Ok(())
        } else {
            Err("its CHAP user name or secret is wrong")
        }
    }

    fn answer_in_turn(
        &self,
        credentials: &Credentials,
        pairs: &Pairs<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        let (identifier, challenge) = (pairs.get("CHAP_I"), pairs.get("CHAP_C"));
        if identifier.is_none() && challenge.is_none() {
            return Ok(());
        }
        let identifier = identifier.and_then(text::number).and_then(|number| u8::try_from(number).ok());
        let challenge =
            challenge.and_then(decode).filter(|bytes| (1..=CHALLENGE_MAX_BYTES).contains(&bytes.len()));
        let (identifier, challenge) = identifier.zip(challenge).ok_or("its CHAP challenge is malformed")?;
        if challenge == self.bytes {
            return Err("it sent our own CHAP challenge back");
        }
        let target = credentials.target.as_ref();
        let (user, secret) = target.ok_or("it asks for mutual CHAP; set its target_secret_file")?;
        text::append(reply, "CHAP_N", user);
        text::append(reply, "CHAP_R", encode(&self.algorithm.response(identifier, secret, &challenge)));
        Ok(())
    }
}
