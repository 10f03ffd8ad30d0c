//! CRC32C, which serves as the block checksum and as both protocols' digest.

/// The CRC32C (Castagnoli) of `bytes`.
#[inline]
pub fn crc32c(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Ok(page) = bytes.try_into()
        && wide::is_best()
    {
        // SAFETY: the processor has the instructions.
        return unsafe { wide::crc32c(page) };
    }
    crc_fast::crc32_iscsi(bytes)
}

/// One page, on a processor that multiplies 256 bits at once but lacks the AVX-512 that `crc_fast` wants for
/// that. The multiplier folds the first part while the CRC instruction works through three streams after it.
#[cfg(target_arch = "x86_64")]
mod wide {
    use std::arch::x86_64::*;

    use crate::buffer::PAGE_BYTES;

    const ROUNDS: usize = 16;
    const LANES: usize = 4;
    const LANE_BYTES: usize = 32;
    const STREAM_WORDS: usize = 5;
    const STREAM_BYTES: usize = ROUNDS * STREAM_WORDS * 8;
    const POLYNOMIAL: u32 = 0x82f6_3b78;

    pub fn is_best() -> bool {
        is_x86_feature_detected!("vpclmulqdq")
            && is_x86_feature_detected!("avx2")
            && !is_x86_feature_detected!("avx512vl")
    }

    /// x to the power of `exponent`, modulo the polynomial, with its bits reflected.
    const fn power(mut exponent: usize) -> i64 {
        let mut value = 1 << 31;
        while exponent > 0 {
            (value, exponent) = ((value >> 1) ^ ((value & 1) * POLYNOMIAL), exponent - 1);
        }
        value as i64
    }

    /// Adds to `onto` what `value` is worth `BYTES` later in the page.
    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn fold<const BYTES: usize>(value: __m256i, onto: __m256i) -> __m256i {
        let (low, high) = const { (power(8 * BYTES + 31), power(8 * BYTES - 33)) };
        let factors = _mm256_setr_epi64x(low, high, low, high);
        let low = _mm256_xor_si256(onto, _mm256_clmulepi64_epi128::<0x00>(value, factors));
        _mm256_xor_si256(low, _mm256_clmulepi64_epi128::<0x11>(value, factors))
    }

    /// The remainder after `BYTES` more zeros.
    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn extend<const BYTES: usize>(remainder: u64) -> u64 {
        let both = _mm_set_epi64x(const { power(8 * BYTES - 33) }, remainder.cast_signed());
        _mm_crc32_u64(0, _mm_cvtsi128_si64(_mm_clmulepi64_si128::<0x10>(both, both)).cast_unsigned())
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    pub fn crc32c(page: &[u8; PAGE_BYTES]) -> u32 {
        let (folded, streams) = page.split_at(PAGE_BYTES - 3 * STREAM_BYTES);
        let (vectors, words) = (folded.as_chunks::<LANE_BYTES>().0, streams.as_chunks::<8>().0);
        // SAFETY: each chunk is as long as a vector, and the load needs no alignment.
        let vector = |index: usize| unsafe { _mm256_loadu_si256(vectors[index].as_ptr().cast()) };
        let mut lanes: [__m256i; LANES] = std::array::from_fn(vector);
        lanes[0] = _mm256_xor_si256(lanes[0], _mm256_setr_epi64x(u32::MAX.into(), 0, 0, 0));
        let mut remainders = [0; 3];
        for round in 0..ROUNDS {
            for (index, lane) in lanes.iter_mut().enumerate() {
                *lane = fold::<{ LANES * LANE_BYTES }>(*lane, vector((round + 1) * LANES + index));
            }
            for word in round * STREAM_WORDS..(round + 1) * STREAM_WORDS {
                for (stream, remainder) in remainders.iter_mut().enumerate() {
                    let word = u64::from_le_bytes(words[stream * STREAM_BYTES / 8 + word]);
                    *remainder = _mm_crc32_u64(*remainder, word);
                }
            }
        }
        let [a, b, c, d] = lanes;
        let (even, odd) = (fold::<{ 2 * LANE_BYTES }>(a, c), fold::<{ 2 * LANE_BYTES }>(b, d));
        // SAFETY: any bits make four words.
        let last: [u64; 4] = unsafe { std::mem::transmute(fold::<LANE_BYTES>(even, odd)) };
        let first = last.into_iter().fold(0, |remainder, word| _mm_crc32_u64(remainder, word));
        let [a, b, c] = remainders;
        let early = extend::<{ 3 * STREAM_BYTES }>(first) ^ extend::<{ 2 * STREAM_BYTES }>(a);
        !((early ^ extend::<STREAM_BYTES>(b) ^ c) as u32)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_the_examples_of_rfc_7143() {
        assert_eq!(super::crc32c(&[0; 32]), 0x8a91_36aa);
        assert_eq!(super::crc32c(&[0xff; 32]), 0x62a8_ab43);
    }

    #[test]
    fn pages_at_any_alignment_agree_with_the_general_code() {
        let bytes: Vec<u8> =
            (0..8192_u32).map(|index| (index.pow(2).wrapping_mul(0x9e37_79b1) >> 24) as u8).collect();
        for page in bytes.windows(4096).step_by(13) {
            assert_eq!(super::crc32c(page), crc_fast::crc32_iscsi(page));
        }
    }
}
