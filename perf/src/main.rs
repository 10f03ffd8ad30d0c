//! The `spillway-perf` command.

mod bench;
mod interrupt;
mod run;
mod scenarios;

use std::process::ExitCode;

use clap::Parser;

/// An error whose message names its cause and remedy.
type Failure = Box<dyn std::error::Error>;

/// Load and benchmarks for Spillway and other storage targets
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Put load on an NVMe/TCP target, and report rates and latencies
    Run(Box<run::Options>),
    /// Measure Spillway beside the raw file, tgt and SPDK, and print the ratios
    Bench(bench::Options),
    /// Record Spillway with perf while it serves one row of the benchmark
    Profile(bench::ProfileOptions),
    /// Measure what rebalancing, striping, snapshots, aging and scale gain and cost
    Scenarios(scenarios::Options),
    /// Watch a hot spot form and its data move
    Demo(scenarios::Rig),
}

fn main() -> ExitCode {
    let command = Command::parse();
    interrupt::catch();
    let result = match command {
        Command::Run(options) => run::run(*options),
        Command::Bench(options) => bench::compare(&options),
        Command::Profile(options) => bench::profile(&options),
        Command::Scenarios(options) => scenarios::run(&options),
        Command::Demo(rig) => scenarios::demo(&rig),
    };
    result.map_or_else(
        |failure| {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
