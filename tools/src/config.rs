//! `spillway config`.

use std::path::PathBuf;

use clap::Subcommand;
use spillway_config::Config;
use spillway_targets::node::{Reloaded, check_secrets};

use crate::Outcome;
use crate::locate::Location;
use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// Find the faults in a configuration and its secret files, changing nothing; --json shows it resolved
    Check {
        /// The same as --config FILE
        file: Option<PathBuf>,
    },
    /// Have a running node apply its file's LUNs, stripe sets and rebalancing settings, as SIGHUP does
    Reload,
}

impl Command {
    pub fn run(self, location: &Location, output: Output) -> Outcome {
        match self {
            Self::Check { file } => check(file, location, output),
            Self::Reload => output.print(&location.client()?.post("/v1/config/reload", &())?, describe),
        }
    }
}

fn describe(Reloaded { file, needs_restart }: &Reloaded) -> String {
    match &needs_restart[..] {
        [] => format!("reloaded {file:?}"),
        keys => format!("reloaded {file:?}; these changes apply only at the next start: {}", keys.join(", ")),
    }
}

fn check(file: Option<PathBuf>, location: &Location, output: Output) -> Outcome {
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
        let (aggregates, sets, luns) = (config.aggregates.len(), config.stripe_sets.len(), config.luns.len());
        format!(
            "the configuration of node {} is sound (aggregates: {aggregates}, volumes: {volumes}, \
                 stripe sets: {sets}, LUNs: {luns})",
            config.node
        )
    })
}
