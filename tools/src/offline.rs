//! The commands that need no running node: `check`, `recover` and `config check`.

use std::path::PathBuf;

use clap::Subcommand;
use spillway_config::{Config, format_size};
use spillway_engine::{BLOCK_BYTES, CheckReport, VolumeCheck};
use spillway_targets::node::{StateLock, check_secrets};

use crate::Outcome;
use crate::locate::Location;
use crate::output::{Output, Reported, table};

const UNSOUND: &str = "the node is not sound; copy its devices and state folder before you change anything";

pub fn check(location: &Location, output: Output) -> Outcome {
    let config = location.last_served()?;
    let _stopped = StateLock::existing(&config.state_dir)?;
    let report = spillway_engine::check(&config, &|_| ())?;
    output.print(&report, describe_check)?;
    if report.sound { Ok(()) } else { Err(Reported(UNSOUND.into()).into()) }
}

fn describe_check(report: &CheckReport) -> String {
    let row = |volume: &VolumeCheck| {
        let [data, metadata, leaked] = [volume.data_blocks, volume.metadata_blocks, volume.leaked_blocks]
            .map(|blocks| format_size(blocks * BLOCK_BYTES));
        [volume.name.clone(), data, metadata, leaked, volume.problems.len().to_string()]
    };
    let mut lines =
        vec![table(["VOLUME", "DATA", "METADATA", "LEAKED", "PROBLEMS"], report.volumes.iter().map(row))];
    lines.extend(report.problems.iter().cloned());
    for volume in &report.volumes {
        lines.extend(volume.problems.iter().map(|problem| format!("volume {}: {problem}", volume.name)));
    }
    lines.extend(report.sound.then(|| "sound".to_owned()));
    lines.join("\n")
}

pub fn recover(location: &Location, output: Output) -> Outcome {
    let config = location.last_served()?;
    let _stopped = StateLock::create(&config.state_dir)?;
    output.print(&spillway_engine::recover(&config)?, |report| {
        let mut lines = vec![format!("rebuilt the catalog; its LUNs are: {}", report.luns.join(", "))];
        lines.extend((report.snapshots > 0).then(|| format!("snapshots: {}", report.snapshots)));
        lines.extend(
            (report.moves > 0).then(|| format!("moves that go on at the next start: {}", report.moves)),
        );
        lines.extend(report.warnings.iter().map(|warning| format!("warning: {warning}")));
        lines.join("\n")
    })
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Find the faults in a configuration and its secret files, changing nothing; --json shows it resolved
    Check {
        /// The same as --config FILE
        file: Option<PathBuf>,
    },
}

impl ConfigCommand {
    pub fn run(self, location: &Location, output: Output) -> Outcome {
        let Self::Check { file } = self;
        let config = match file {
            Some(file) => Config::load(&file)?,
            None if location.config.is_none() && location.state_dir.is_none() => {
                return Err("no configuration was named; use `spillway config check FILE`".into());
            }
            None => location.to_serve()?.0,
        };
        check_secrets(&config)?;
        output.print(&config, |config| {
            let volumes: usize = config.aggregates.iter().map(|aggregate| aggregate.volumes.len()).sum();
            let (aggregates, sets, luns) =
                (config.aggregates.len(), config.stripe_sets.len(), config.luns.len());
            format!(
                "the configuration of node {} is sound (aggregates: {aggregates}, volumes: {volumes}, \
                 stripe sets: {sets}, LUNs: {luns})",
                config.node
            )
        })
    }
}
