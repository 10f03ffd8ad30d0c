//! Ephemeral Diffie-Hellman in the finite-field groups of RFC 7919.

use std::sync::LazyLock;
use std::time::Duration;

use num_bigint::BigUint;

const GENERATOR: u8 = 2;
/// Precision beyond the longest prime, which absorbs the rounding of the series.
const E_BITS: usize = 8192 + 64;

/// Euler's number times 2 to the power of [`E_BITS`]. The primes are made of its digits.
static E: LazyLock<BigUint> = LazyLock::new(|| {
    let terms = (1u32..).scan(BigUint::from(1u8) << E_BITS, |term, n| {
        let next = &*term / n;
        (*term != BigUint::ZERO).then(|| std::mem::replace(term, next))
    });
    terms.sum()
});

#[derive(Clone, Copy)]
pub struct Group {
    pub id: u8,
    bits: usize,
    /// What appendix A of the RFC adds to make a safe prime.
    addend: u32,
    /// At least the short exponent that the appendix allows.
    exponent_bytes: usize,
}

const GROUPS: [Group; 5] = [
    Group { id: 1, bits: 2048, addend: 560_316, exponent_bytes: 32 },
    Group { id: 2, bits: 3072, addend: 2_625_351, exponent_bytes: 40 },
    Group { id: 3, bits: 4096, addend: 5_736_041, exponent_bytes: 48 },
    Group { id: 4, bits: 6144, addend: 15_705_020, exponent_bytes: 48 },
    Group { id: 5, bits: 8192, addend: 10_965_728, exponent_bytes: 56 },
];

impl Group {
    pub fn from_id(id: u8) -> Option<Self> {
        GROUPS.into_iter().find(|group| group.id == id)
    }

    /// Several times what one exponentiation takes, so that they get a small share of a reactor.
    pub fn cost(self) -> Duration {
        Duration::from_micros((self.bits * self.bits * self.exponent_bytes / 32_768) as u64)
    }

    fn prime(self) -> BigUint {
        let power = |exponent: usize| BigUint::from(1u8) << exponent;
        let digits = &*E >> (E_BITS - (self.bits - 130));
        power(self.bits) - power(self.bits - 64) + ((digits + self.addend) << 64) - 1u8
    }

    /// Big-endian and as long as the prime.
    fn encode(self, number: &BigUint) -> Vec<u8> {
        let digits = number.to_bytes_be();
        [vec![0; self.bits / 8 - digits.len()], digits].concat()
    }
}

/// Used for one transaction.
pub struct KeyPair {
    pub group: Group,
    prime: BigUint,
    private: BigUint,
}

impl KeyPair {
    pub fn generate(group: Group) -> Result<Self, getrandom::Error> {
        let mut private = vec![0; group.exponent_bytes];
        getrandom::fill(&mut private)?;
        private[0] |= 0x80;
        Ok(Self { group, prime: group.prime(), private: BigUint::from_bytes_be(&private) })
    }

    pub fn public(&self) -> Vec<u8> {
        self.group.encode(&BigUint::from(GENERATOR).modpow(&self.private, &self.prime))
    }

    /// The shared secret, unless the peer's value is one that would fix it in advance.
    pub fn agree(&self, peer: &[u8]) -> Option<Vec<u8>> {
        let peer = BigUint::from_bytes_be(peer);
        let is_sound = peer > BigUint::from(1u8) && peer < &self.prime - 1u8;
        is_sound.then(|| self.group.encode(&peer.modpow(&self.private, &self.prime)))
    }
}

#[cfg(test)]
mod tests {
    use spillway_nvme::checksum::crc32c;

    use super::*;

    /// The checksums are those of the primes that `openssl genpkey -genparam` prints.
    #[test]
    fn the_primes_are_those_of_rfc_7919() {
        let checksums = GROUPS.map(|group| crc32c(&group.prime().to_bytes_be()));
        assert_eq!(checksums, [0x94b4_58b1, 0xb82c_01e1, 0xc7e3_1272, 0x0904_c0d3, 0x91d5_5ba1]);
    }

    #[test]
    fn both_sides_agree_and_degenerate_values_are_refused() {
        let [ours, theirs] = [(); 2].map(|()| KeyPair::generate(GROUPS[0]).unwrap());
        assert_eq!(ours.agree(&theirs.public()).unwrap(), theirs.agree(&ours.public()).unwrap());
        for value in [BigUint::ZERO, 1u8.into(), &ours.prime - 1u8, ours.prime.clone()] {
            assert_eq!(ours.agree(&value.to_bytes_be()), None);
        }
    }
}
