//! A whole node, or a cluster, on one thread, with a seeded clock, devices that lose, tear and reorder what is not
//! flushed, and hosts that know which versions of each sector they may read.
//!
//! A failure prints its seed. `SPILLWAY_SEED=N` runs that one alone, and `SPILLWAY_SEEDS=N` runs more.

mod cluster;
mod crashes;
mod damage;
mod device;
mod history;
mod host;
mod limits;
mod mirrors;
mod model;
mod moves;
mod node;
mod orphans;
mod placement;
mod records;
mod snapshots;
mod space;

use std::ops::Range;

/// Names the seed if the test panics while it lives.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed with SPILLWAY_SEED={}", self.0);
        }
    }
}

/// Runs `test` for each seed, and sums what it returns.
fn for_seeds(seeds: Range<u64>, test: impl Fn(u64) -> u64) -> u64 {
    let setting =
        |name| std::env::var(name).ok().map(|value: String| value.parse::<u64>().expect("a number"));
    let seeds = match (setting("SPILLWAY_SEED"), setting("SPILLWAY_SEEDS")) {
        (Some(seed), _) => seed..seed + 1,
        (None, Some(count)) => seeds.start..seeds.start + count,
        (None, None) => seeds,
    };
    seeds.map(Seed).map(|seed| test(seed.0)).sum()
}
