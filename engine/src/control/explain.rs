//! What `rebalance explain` reports: the last window's model and plan, by name. Programs rely on these
//! field names.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::format_size;

use super::{Control, Driver};
use crate::heat::{Decision, Model, Plan, Spot};

const RANGES_MAX: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    On,
    /// Decisions are made, and not carried out.
    Paused,
    /// Levels are kept, and no access is counted.
    Off,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub mode: Mode,
    pub window_ms: u64,
    /// Windows that have ended. The rest is of the last, and empty before the first.
    pub windows: u64,
    /// The filter was crowded.
    pub ended_early: bool,
    pub average_level_us: u64,
    /// Those that were counted: on a busy node, a sample.
    pub accesses: u64,
    pub volumes: Vec<VolumeHeat>,
    /// The most accessed first.
    pub hot_ranges: Vec<RangeHeat>,
    pub decisions: Vec<RangeDecision>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct VolumeHeat {
    pub name: String,
    /// The highest queue latency.
    pub level_us: u64,
    /// The typical one.
    pub wait_us: u64,
    /// Requests that were typically waiting.
    pub backlog: f64,
    /// The share of the window with real backlog.
    pub persistence_percent: f64,
    pub iops: f64,
    pub free_bytes: u64,
    pub absorbs_points: f64,
    pub verdict: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RangeHeat {
    pub lun: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lane: Option<u16>,
    pub offset: u64,
    pub length: u64,
    pub volume: String,
    pub count: f64,
    /// Its share of all accesses, from 0 to 1.
    pub percentile: f64,
    pub points: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RangeDecision {
    /// Its points include the integral and derivative terms.
    #[serde(flatten)]
    pub range: RangeHeat,
    pub data_bytes: u64,
    /// Absent if it is to stay.
    pub to: Option<String>,
    /// Whether the move began.
    pub moved: bool,
    pub reason: String,
}

impl VolumeHeat {
    pub(super) fn summary(&self, average_level_us: u64) -> String {
        let Self { name, backlog, iops, verdict, .. } = self;
        let (level, average) = (self.level_us as f64 / 1e3, average_level_us as f64 / 1e3);
        format!(
            "volume {name:?} has a level of {level:.1} ms against an average of {average:.1} ms, with \
             {backlog:.1} requests waiting at {iops:.0} IOPS: {verdict}"
        )
    }
}

impl RangeDecision {
    pub(super) fn summary(&self) -> String {
        let RangeHeat { count, percentile, points, .. } = self.range;
        format!("{count:.0} accesses ({:.1}%), {points:.2} points; {}", percentile * 100.0, self.reason)
    }
}

impl fmt::Display for RangeDecision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RangeHeat { lun, lane, offset, length, volume, .. } = &self.range;
        write!(f, "{} at {} of LUN {lun:?}", format_size(*length), format_size(*offset))?;
        lane.map_or(Ok(()), |lane| write!(f, ", lane {lane},"))?;
        match &self.to {
            Some(to) if self.moved => write!(f, " moves from {volume:?} to {to:?}")?,
            Some(to) => write!(f, " would move from {volume:?} to {to:?}")?,
            None => write!(f, " stays on {volume:?}")?,
        }
        write!(f, ": {}", self.summary())
    }
}

impl<D: Driver> Control<D> {
    /// Volumes and decisions are in the plan's order.
    pub(super) fn describe(&self, model: &Model, plan: &Plan) -> Explanation {
        let volumes = model.volumes.iter().map(|(&id, volume)| VolumeHeat {
            name: self.crew.volume_name(id),
            level_us: volume.level.as_micros() as u64,
            wait_us: volume.wait.as_micros() as u64,
            backlog: volume.backlog,
            persistence_percent: (volume.persistence * 100.0).round(),
            iops: volume.rate.round(),
            free_bytes: volume.free_bytes,
            absorbs_points: model.absorbs(id),
            verdict: plan.verdicts[&id].to_string(),
        });
        let mut hottest: Vec<&Spot> = model.spots.iter().filter(|spot| spot.count >= 1.0).collect();
        hottest.sort_by(|a, b| b.count.total_cmp(&a.count));
        let decision = |Decision { spot, points, outcome }: &Decision| RangeDecision {
            range: RangeHeat { points: *points, ..self.describe_spot(model, spot) },
            data_bytes: spot.bytes,
            to: outcome.ok().map(|transfer| self.crew.volume_name(transfer.to)),
            moved: false,
            reason: outcome.map_or_else(|refusal| refusal.to_string(), |transfer| transfer.to_string()),
        };
        Explanation {
            average_level_us: model.average().as_micros() as u64,
            accesses: model.accesses,
            volumes: volumes.collect(),
            hot_ranges: hottest.iter().take(RANGES_MAX).map(|spot| self.describe_spot(model, spot)).collect(),
            decisions: plan.decisions.iter().map(decision).collect(),
            ..Explanation::default()
        }
    }

    fn describe_spot(&self, model: &Model, spot: &Spot) -> RangeHeat {
        let layout = &self.catalog.luns[&spot.share.lun];
        RangeHeat {
            lun: layout.lun().name.clone(),
            lane: layout.description.rules.as_ref().map(|_| spot.share.lane.0),
            offset: spot.range.start,
            length: spot.range.end.min(layout.lun().size_bytes) - spot.range.start,
            volume: self.crew.volume_name(spot.volume),
            count: spot.count.round(),
            percentile: model.percentile(spot.count),
            points: model.points(spot.volume, spot.count),
        }
    }
}
