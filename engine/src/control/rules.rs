//! The rules by which a node that is over a threshold gives an aggregate away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use spillway_config::{Rule, Threshold, format_size};

use super::{Control, Driver, EventKind, RelocationSpec};
use crate::Error;
use crate::steward::order::Report;

/// Rates over a shorter time say too little.
const PERIOD_MIN: Duration = Duration::from_millis(500);

struct Sample {
    taken: Instant,
    device_bytes: u64,
    busy_us: Vec<u64>,
}

/// One node's figures over time.
#[derive(Default)]
pub struct Gauges {
    last: Option<Sample>,
    /// For each of its rules that is exceeded, since when.
    exceeded: BTreeMap<usize, Instant>,
}

impl Gauges {
    /// Returns a rule that has been exceeded for long enough, and says by what. All then start over.
    fn measure<'a>(
        &mut self,
        report: &Report,
        rules: &'a [Rule],
        now: Instant,
    ) -> Option<(&'a Rule, String)> {
        if self.last.as_ref().is_some_and(|last| now < last.taken + PERIOD_MIN) {
            return None;
        }
        let sum = |figure: fn(&crate::volume::Reading) -> u64| {
            report.volumes().map(|volume| figure(&volume.reading)).sum::<u64>()
        };
        let device_bytes = sum(|reading| reading.traffic.read_bytes + reading.traffic.written_bytes);
        let busy_us: Vec<u64> = report.reactors.iter().map(|reactor| reactor.busy_us).collect();
        let last = self.last.replace(Sample { taken: now, device_bytes, busy_us: busy_us.clone() })?;
        let period_us = (now - last.taken).as_micros();
        let bandwidth =
            (u128::from(device_bytes.saturating_sub(last.device_bytes)) * 1_000_000 / period_us) as u64;
        let busiest_us = busy_us.iter().zip(&last.busy_us).map(|(now, then)| now.saturating_sub(*then)).max();
        let load = (u128::from(busiest_us.unwrap_or(0)) * 100 / period_us) as u64;
        let capacity = sum(|reading| reading.usage.used) * 100 / sum(|reading| reading.usage.size).max(1);

        for (index, rule) in rules.iter().enumerate() {
            let excess = match rule.threshold {
                _ if report.aggregate(&rule.aggregate).is_none() => None,
                Threshold::Bandwidth(limit) => {
                    (bandwidth > limit).then(|| format!("bandwidth is over {}/s", format_size(limit)))
                }
                Threshold::Load(limit) => (load > limit).then(|| format!("load is {load}%, over {limit}%")),
                Threshold::Capacity(limit) => {
                    (capacity > limit).then(|| format!("capacity is {capacity}% used, over {limit}%"))
                }
            };
            let Some(excess) = excess else {
                self.exceeded.remove(&index);
                continue;
            };
            if now >= *self.exceeded.entry(index).or_insert(last.taken) + rule.duration {
                *self = Self::default();
                return Some((rule, excess));
            }
        }
        None
    }
}

impl<D: Driver> Control<D> {
    pub(super) fn tend_rules(&mut self) -> Result<(), Error> {
        let now = self.crew.driver.now();
        let due = self.nodes.values_mut().filter(|node| !node.offer.rules.is_empty()).find_map(|node| {
            let (rule, excess) = node.gauges.measure(node.report.as_ref().ok()?, &node.offer.rules, now)?;
            Some((rule.clone(), format!("a rule of node {:?}, whose {excess}", node.name)))
        });
        let Some((rule, reason)) = due.filter(|_| !self.catalog.head.rebalancing_paused) else {
            return Ok(());
        };
        match self.relocate(
            &rule.aggregate,
            &RelocationSpec { to: rule.to, ..RelocationSpec::default() },
            &reason,
        ) {
            Err(error @ Error::Deposed) => return Err(error),
            Err(error) => self
                .events
                .record_unless_last(EventKind::Aggregate, format!("a rule was not followed: {error}")),
            Ok(_) => {}
        }
        Ok(())
    }
}
