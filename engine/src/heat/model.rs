//! All that the policy knows: one finished window, and what earlier ones have taught.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Spot;
use crate::Protection;
use crate::job::VolumeId;

/// What a volume runs on, and what it can be given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Site {
    /// Its aggregate, and a device of that.
    pub device: (usize, usize),
    pub reactor: usize,
    /// The data that moves may bring.
    pub room_bytes: u64,
    /// What its data survives while all of its devices work, and what data that came now would.
    pub protection: Protection,
    pub protection_now: Protection,
    /// The settings keep the rebalancer from it.
    pub is_excluded: bool,
}

/// One volume. The wait, backlog and rate are medians of its reports, which one stall does not shift.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub site: Site,
    /// The highest queue latency heard of.
    pub level: Duration,
    pub wait: Duration,
    pub backlog: f64,
    /// Host jobs a second.
    pub rate: f64,
    pub free_bytes: u64,
    /// The share of the window for which it had real backlog, from 0 to 1.
    pub persistence: f64,
    /// It had that for long enough, and has it still.
    pub saturated: bool,
    pub device_bound: bool,
    /// A copy to or from it distorts its figures.
    pub moving: bool,
    /// Windows for which it has been saturated, before this one.
    pub hot_windows: f64,
    /// Windows since it was last saturated or moving.
    pub calm_windows: f64,
    /// The share by which its level has fallen since the last window, from 0 to 1.
    pub improvement: f64,
    /// Its rate when it was last saturated.
    pub capacity: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Model {
    pub volumes: BTreeMap<VolumeId, Standing>,
    /// All accesses that were counted.
    pub accesses: u64,
    /// They cover every lane that had an access.
    pub spots: Vec<Spot>,
    /// Whole parts that are away from home, if data is to return.
    pub strays: Vec<Spot>,
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

impl Model {
    pub fn average(&self) -> Duration {
        let sum: Duration = self.volumes.values().map(|volume| volume.level).sum();
        sum / self.volumes.len().max(1) as u32
    }

    /// From 0 to 1.
    pub fn percentile(&self, count: f64) -> f64 {
        (count / self.accesses.max(1) as f64).min(1.0)
    }

    /// The points, in milliseconds, of `count` accesses to a volume.
    pub fn points(&self, volume: VolumeId, count: f64) -> f64 {
        milliseconds(self.volumes[&volume].level.saturating_sub(self.average())) * self.percentile(count)
    }

    /// The points that a volume can absorb.
    pub fn absorbs(&self, volume: VolumeId) -> f64 {
        milliseconds(self.average().saturating_sub(self.volumes[&volume].level))
    }

    /// The host jobs a second that one counted access to a volume stands for.
    pub fn rate_per_count(&self, volume: VolumeId) -> f64 {
        let here = self.spots.iter().filter(|spot| spot.volume == volume);
        self.volumes[&volume].rate / here.map(|spot| spot.count).sum::<f64>().max(1.0)
    }
}
