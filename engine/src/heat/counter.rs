//! The node's two filters, and each reactor's way into the one that is being filled.
//!
//! A busy node counts a random sample of its requests, the same share on every reactor. The others cost
//! a decrement, and touch no memory that reactors share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::filter::Filter;
use super::ranges;
use crate::layout::Layout;

const SAMPLES_PER_SECOND: u128 = 8192;
const STRIDE_MAX: u128 = 1 << 16;

pub struct Filters {
    pair: [Filter; 2],
    /// Its lowest bit says which is being filled.
    swaps: AtomicUsize,
    /// One request in this many is counted.
    stride: AtomicU32,
    volumes: u64,
}

impl Filters {
    pub fn new(buckets: u64, volumes: usize) -> Self {
        let pair = [Filter::new(buckets), Filter::new(buckets)];
        Self { pair, swaps: AtomicUsize::new(0), stride: AtomicU32::new(1), volumes: volumes as u64 }
    }

    pub fn filling(&self) -> &Filter {
        &self.pair[self.swaps() % 2]
    }

    pub fn swaps(&self) -> usize {
        self.swaps.load(Relaxed)
    }

    /// Starts to fill the other filter, and returns the one that is now complete.
    pub fn swap(&self) -> &Filter {
        let complete = self.swaps() % 2;
        self.pair[1 - complete].clear();
        self.swaps.fetch_add(1, Relaxed);
        &self.pair[complete]
    }

    /// The requests that one sample stands for.
    pub fn stride(&self) -> u32 {
        self.stride.load(Relaxed)
    }

    /// Adjusts the sampling, given that `samples` were taken in `period`.
    pub fn pace(&self, samples: u64, period: Duration) {
        let requests = u128::from(samples) * u128::from(self.stride.load(Relaxed));
        let stride = (requests * 1_000_000).div_ceil(period.as_micros().max(1) * SAMPLES_PER_SECOND);
        self.stride.store(stride.clamp(1, STRIDE_MAX) as u32, Relaxed);
    }
}

pub struct Counter {
    filters: Arc<Filters>,
    /// Requests to pass over before the next sample.
    skip: u32,
    random: fastrand::Rng,
}

impl Counter {
    pub fn new(filters: Arc<Filters>, seed: u64) -> Self {
        Self { filters, skip: 0, random: fastrand::Rng::with_seed(seed) }
    }

    /// Notes a host's access to the LUN that `layout` finds.
    #[inline]
    pub fn note<'a>(&mut self, offset: u64, layout: impl FnOnce() -> Option<&'a Layout>) {
        if self.skip > 0 {
            self.skip -= 1;
        } else if let Some(layout) = layout() {
            // The gaps are random, or hosts that take turns could hide behind each other.
            self.skip = self.random.u32(..2 * self.filters.stride.load(Relaxed) - 1);
            ranges::add(self.filters.filling(), layout, offset, self.filters.volumes);
        }
    }
}
