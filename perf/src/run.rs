//! `spillway-perf run`: one workload, with its timeline and totals as text or JSON.

use std::io::{Write, stdout};
use std::sync::atomic::Ordering;
use std::time::Duration;

use spillway_perf::units::parse_duration;
use spillway_perf::{Load, Traffic, Until, Workload};

use crate::{Failure, interrupt};

const INTERRUPT_STEP: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    workload: Workload,
    /// How long to run; Ctrl-C ends a run early, with its report
    #[arg(long, short, default_value = "10s", value_parser = parse_duration)]
    time: Duration,
    /// In place of a time, issue this many requests for each block
    #[arg(long, conflicts_with = "time")]
    passes: Option<u32>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Options { workload, time, passes, json }: Options) -> Result<(), Failure> {
    let verify = workload.verify;
    let mut load = Load::connect(workload)?;
    let progress = load.progress();
    std::thread::spawn(move || {
        while !interrupt::is_raised() {
            std::thread::sleep(INTERRUPT_STEP);
        }
        progress.stop.store(true, Ordering::Relaxed);
    });
    let until = passes.map_or(Until::Elapsed(time), Until::Passes);
    let mut out = stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&load.run(until)?)?)?);
    }
    writeln!(out, "{:>8} {}", "seconds", Traffic::HEADING)?;
    let report = load.run_watched(until, &mut |interval| {
        // A closed output is reported with the totals.
        let _ = writeln!(out, "{:8.1} {}", interval.end_seconds, interval.traffic);
    })?;
    for (name, traffic) in [("reads", report.reads), ("writes", report.writes)] {
        if traffic.requests > 0 {
            writeln!(out, "{name:>8} {traffic}")?;
        }
    }
    for path in &report.paths {
        writeln!(out, "{path}")?;
    }
    if !report.paths.is_empty() {
        writeln!(out, "the longest pause was {:.1} ms", report.pause_max_ms)?;
    }
    write!(out, "{} requests in {:.1} s, {} failed", report.total.requests, report.seconds, report.failed)?;
    if verify {
        write!(out, ", {} written blocks read back intact", report.checked_blocks)?;
    }
    Ok(writeln!(out, ", {} reconnections, seed {}", report.reconnects, report.seed)?)
}
