//! `spillway rebalance`.

use std::time::Duration;

use clap::Subcommand;
use spillway_config::format_size;
use spillway_engine::explain::{Explanation, Mode, RangeHeat, VolumeHeat};
use spillway_targets::api::Client;

use crate::Outcome;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Show the last window's levels, hot ranges and points, and why each move was or was not made
    Explain,
    /// Start no more moves for heat or for space, even after a restart; those under way go on
    Pause,
    /// Let the node move data again
    Resume,
}

impl Command {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        match self {
            Self::Explain => output.print(&client.get("/v1/rebalance")?, explain),
            Self::Pause => output.print(&client.post("/v1/rebalance/pause", &())?, mode),
            Self::Resume => output.print(&client.post("/v1/rebalance/resume", &())?, mode),
        }
    }
}

fn mode(explanation: &Explanation) -> String {
    let window = humantime::format_duration(Duration::from_millis(explanation.window_ms));
    match explanation.mode {
        Mode::On => format!("rebalancing is on, with a window of {window}"),
        Mode::Paused => "rebalancing is paused until `spillway rebalance resume`".into(),
        Mode::Off => "rebalancing is off in the configuration, so no access is counted".into(),
    }
}

fn milliseconds(microseconds: u64) -> String {
    format!("{:.2} ms", microseconds as f64 / 1e3)
}

fn explain(explanation: &Explanation) -> String {
    let Explanation { windows, accesses, volumes, hot_ranges, decisions, .. } = explanation;
    if *windows == 0 {
        return format!("{}\nthe first window has not ended yet", mode(explanation));
    }
    let early = if explanation.ended_early { ", which ended early" } else { "" };
    let average = milliseconds(explanation.average_level_us);
    let volume = |volume: &VolumeHeat| {
        [
            volume.name.clone(),
            milliseconds(volume.level_us),
            milliseconds(volume.wait_us),
            format!("{:.1}", volume.backlog),
            format!("{:.0}", volume.iops),
            format!("{:.2}", volume.absorbs_points),
            volume.verdict.clone(),
        ]
    };
    let range = |range: &RangeHeat| {
        [
            range.lane.map_or_else(|| range.lun.clone(), |lane| format!("{} lane {lane}", range.lun)),
            format_size(range.offset),
            format_size(range.length),
            range.volume.clone(),
            format!("{:.0}", range.count),
            format!("{:.1}%", range.percentile * 100.0),
            format!("{:.2}", range.points),
        ]
    };
    let mut sections = vec![
        format!(
            "{}\nwindow {windows}{early}: average level {average}, {accesses} accesses counted",
            mode(explanation)
        ),
        table(
            ["VOLUME", "LEVEL", "WAIT", "BACKLOG", "IOPS", "ABSORBS", "VERDICT"],
            volumes.iter().map(volume),
        ),
    ];
    if !hot_ranges.is_empty() {
        let headings = ["LUN", "OFFSET", "LENGTH", "VOLUME", "COUNT", "PERCENTILE", "POINTS"];
        sections.push(table(headings, hot_ranges.iter().map(range)));
    }
    if !decisions.is_empty() {
        sections.push(decisions.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    }
    sections.join("\n\n")
}
