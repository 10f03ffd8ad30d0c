//! A counting bloom filter that all reactors update without locks.
//!
//! Loads and stores are relaxed and separate, so two reactors that meet in a bucket may lose an
//! increment. Apart from that a count is never too low. A bucket of an older epoch counts as zero.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

const HASHES: u64 = 4;

pub struct Filter {
    /// The epoch in the high half, and the count in the low.
    buckets: Box<[AtomicU64]>,
    epoch: AtomicU32,
    tally: Tally,
}

/// Often written, so it has cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Tally {
    accesses: AtomicU64,
    occupied: AtomicU64,
}

/// The finaliser of MurmurHash3.
pub fn scramble(value: u64) -> u64 {
    let value = (value ^ value >> 33).wrapping_mul(0xff51_afd7_ed55_8ccd);
    let value = (value ^ value >> 33).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    value ^ value >> 33
}

fn increment(counter: &AtomicU64) -> u64 {
    let count = counter.load(Relaxed) + 1;
    counter.store(count, Relaxed);
    count
}

fn count_in(bucket: &AtomicU64, epoch: u32) -> u32 {
    let word = bucket.load(Relaxed);
    if (word >> 32) as u32 == epoch { word as u32 } else { 0 }
}

impl Filter {
    pub fn new(buckets: u64) -> Self {
        let buckets = (0..buckets).map(|_| AtomicU64::new(0)).collect();
        Self { buckets, epoch: AtomicU32::new(0), tally: Tally::default() }
    }

    /// Returns the key's new count.
    pub fn add(&self, key: u64) -> u32 {
        let (epoch, mut least) = (self.epoch.load(Relaxed), u32::MAX);
        for bucket in self.buckets_of(key) {
            let count = count_in(bucket, epoch).saturating_add(1);
            bucket.store(u64::from(epoch) << 32 | u64::from(count), Relaxed);
            if count == 1 {
                increment(&self.tally.occupied);
            }
            least = least.min(count);
        }
        least
    }

    /// The raw access count: the smallest of the key's buckets.
    pub fn count(&self, key: u64) -> u32 {
        let epoch = self.epoch.load(Relaxed);
        self.buckets_of(key).map(|bucket| count_in(bucket, epoch)).min().unwrap_or(0)
    }

    /// Notes one access, which may be added under several keys. Returns the new total.
    pub fn note_access(&self) -> u64 {
        increment(&self.tally.accesses)
    }

    pub fn accesses(&self) -> u64 {
        self.tally.accesses.load(Relaxed)
    }

    pub fn occupied_percent(&self) -> u64 {
        self.tally.occupied.load(Relaxed) * 100 / self.buckets.len() as u64
    }

    pub fn clear(&self) {
        self.epoch.fetch_add(1, Relaxed);
        self.tally.accesses.store(0, Relaxed);
        self.tally.occupied.store(0, Relaxed);
    }

    /// One bucket in each quarter, so that a key never meets itself.
    fn buckets_of(&self, key: u64) -> impl Iterator<Item = &AtomicU64> {
        let (hash, quarter) = (scramble(key), self.buckets.len() as u64 / HASHES);
        (0..HASHES).map(move |number| {
            let fraction = (hash as u32).wrapping_add(((hash >> 32) * number) as u32);
            &self.buckets[(number * quarter + ((u64::from(fraction) * quarter) >> 32)) as usize]
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_a_fifth_full_counts_are_never_low_and_seldom_high() {
        let (filter, mut keys) = (Filter::new(100_000), 0);
        while filter.occupied_percent() < 20 {
            (0..=keys % 3).for_each(|_| _ = filter.add(keys));
            keys += 1;
        }
        assert!((5400..5800).contains(&keys), "{keys}");
        assert!((0..keys).all(|key| u64::from(filter.count(key)) > key % 3));
        // In theory 0.2 to the fourth power, or 160 in 100,000.
        let false_positives = (keys..keys + 100_000).filter(|&key| filter.count(key) > 0).count();
        assert!(false_positives < 250, "{false_positives}");
    }

    #[test]
    fn a_new_epoch_empties_every_bucket() {
        let filter = Filter::new(1000);
        (0..500).for_each(|key| _ = (filter.note_access(), filter.add(key)));
        filter.clear();
        assert!((0..500).all(|key| filter.count(key) == 0));
        assert_eq!((filter.accesses(), filter.occupied_percent(), filter.add(7)), (0, 0, 1));
    }

    #[test]
    fn a_counter_saturates_and_keeps_its_epoch() {
        let filter = Filter::new(1000);
        filter.buckets_of(7).for_each(|bucket| bucket.store(u64::from(u32::MAX - 1), Relaxed));
        assert_eq!([filter.add(7), filter.add(7), filter.count(7)], [u32::MAX; 3]);
    }

    #[test]
    fn threads_that_share_a_key_may_lose_increments_but_invent_none() {
        let filter = Filter::new(100_000);
        std::thread::scope(|scope| {
            for own in [1, 2] {
                let filter = &filter;
                scope.spawn(move || (0..10_000).for_each(|_| _ = (filter.add(own), filter.add(0))));
            }
        });
        assert_eq!([filter.count(1), filter.count(2)], [10_000; 2]);
        assert!((1..=20_000).contains(&filter.count(0)));
    }
}
