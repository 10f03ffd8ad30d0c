//! A volume's gauges, which cost it no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Gate, Progress, Volume};
use crate::catalog::Stamp;
use crate::histogram::Histogram;
use crate::store::{Legs, Traffic, Usage};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reading {
    pub gate: Gate,
    pub fenced: bool,
    /// The latest commit that it has heard of.
    pub stamp: Option<Stamp>,
    /// Of its root.
    pub generation: u64,
    /// Its holdings are on the devices as they are in memory.
    pub is_described: bool,
    pub usage: Usage,
    pub latency: Duration,
    pub waits: Histogram,
    pub low_in_space: bool,
    pub low_in_space_required: bool,
    pub refused_halves: u64,
    /// Some of what it uses is about to be freed.
    pub reaping: bool,
    pub failing: bool,
    /// The legs of a mirror.
    pub whole: Legs,
    pub rebuilding: Legs,
    /// Those of `rebuilding` that need only be admitted.
    pub rebuilt: Legs,
    pub repaired: u64,
    pub scrubbed: u64,
    pub complaint: Option<String>,
    pub traffic: Traffic,
    pub fills: Vec<Progress>,
}

impl Volume {
    pub fn reading(&self) -> Reading {
        // A consistency point may have met the fence while no host was asking.
        let fenced = self.is_fenced() || self.store.is_failing() && self.notice_fence();
        let (mut latency, disk) = (self.latency.borrow_mut(), self.store.disk());
        let ((low_in_space, low_in_space_required), (whole, rebuilding)) = (self.space_flags(), disk.legs());
        Reading {
            gate: self.gate(),
            fenced,
            stamp: self.summary().map(|summary| summary.stamp),
            generation: self.store.generation(),
            is_described: self.store.is_all_described(),
            usage: self.store.usage(),
            latency: latency.peak(self.scheduler.now()).max(self.backlog().1),
            waits: latency.waits,
            low_in_space,
            low_in_space_required,
            refused_halves: self.refused_halves(),
            reaping: self.is_reaping(),
            failing: self.store.is_failing(),
            whole,
            rebuilding,
            rebuilt: disk.rebuilt_legs(),
            repaired: self.store.repaired_blocks(),
            scrubbed: self.store.scrubbed_blocks(),
            complaint: disk.last_complaint(),
            traffic: disk.traffic(),
            fills: self.fills(),
        }
    }
}
