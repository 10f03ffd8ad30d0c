//! `spillway aggregate`, and aggregates as `status` shows them.

use std::fs;
use std::path::{self, Path, PathBuf};
use std::thread;
use std::time::Duration;

use clap::Subcommand;
use spillway_config::{Backing, format_size, parse_name};
use spillway_engine::RelocationSpec;
use spillway_engine::status::{AggregateStatus, DeviceState, DeviceStatus, ScrubStatus};
use spillway_targets::api::Client;
use spillway_targets::api::messages::Replacement;
use spillway_targets::monitor::word;

use crate::output::{Output, Reported, shell_command, table};
use crate::{Outcome, cluster};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Subcommand)]
pub enum Command {
    /// Read every copy of every block in use, and repair the bad ones
    Scrub {
        /// The aggregate's name
        #[arg(value_parser = parse_name)]
        name: String,
        /// Return at once, and let the scrub run in the background
        #[arg(long)]
        no_wait: bool,
    },
    /// Take a device out of a mirror, and rebuild another in its place while hosts keep working
    Replace {
        /// The aggregate's name
        #[arg(value_parser = parse_name)]
        name: String,
        /// The device that goes: its path, or its place in `status`, from 1
        old: String,
        /// A blank device, a file to create, or the old path again
        new: PathBuf,
        /// Erase the new device if it holds data
        #[arg(long)]
        force: bool,
        /// Return at once, and let the rebuild run in the background
        #[arg(long)]
        no_wait: bool,
    },
    /// Hand an aggregate to another node that can reach its devices; nothing is copied
    Relocate {
        /// The aggregate's name
        #[arg(value_parser = parse_name)]
        name: String,
        /// The node that is to own it
        #[arg(long, value_name = "NODE", value_parser = parse_name)]
        to: String,
        /// Only list the checks
        #[arg(long)]
        dry_run: bool,
        /// Take it from an owner that is down and cannot be fenced; if that is still running, data is lost
        #[arg(long)]
        force: bool,
    },
}

impl Command {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        match self {
            Self::Scrub { name, no_wait } => scrub(client, output, &name, no_wait),
            Self::Relocate { name, to, dry_run, force } => {
                cluster::relocate(client, output, &name, &RelocationSpec { to, dry_run, force })
            }
            Self::Replace { name, old, new, force, no_wait } => {
                let AggregateStatus { devices, .. } = client.get(&format!("/v1/aggregates/{name}"))?;
                let is_path = !new.to_str().is_some_and(Backing::is_nvme_name);
                let (old, new) =
                    (known_name(&devices, &old)?, if is_path { path::absolute(new)? } else { new });
                let new = if is_same_place(Path::new(&old), &new) { old.clone().into() } else { new };
                replace(client, output, &name, &Replacement { old, new, force }, no_wait)
            }
        }
    }
}

fn scrub(client: &Client, output: Output, name: &str, no_wait: bool) -> Outcome {
    let begun = client.post(&format!("/v1/aggregates/{name}/scrub"), &())?;
    if no_wait {
        return output.print(&begun, |_| {
            format!("aggregate {name} is being scrubbed; `spillway status` shows how far it is")
        });
    }
    let aggregate = follow(client, begun, output, "A scrub stops with its node; start it again")?;
    output.print(&aggregate, |aggregate| {
        let ScrubStatus { verified_bytes, repaired_blocks, problems, .. } =
            aggregate.scrub.clone().unwrap_or_default();
        let summary = format!(
            "scrubbed aggregate {name}: {} verified, {repaired_blocks} blocks repaired",
            format_size(verified_bytes)
        );
        [vec![summary], problems, failed_devices(aggregate)].concat().join("\n")
    })?;
    judge(&aggregate)
}

fn replace(client: &Client, output: Output, name: &str, request: &Replacement, no_wait: bool) -> Outcome {
    let mut aggregate = client.post(&format!("/v1/aggregates/{name}/replace"), request)?;
    if !no_wait {
        aggregate = follow(client, aggregate, output, "The rebuild goes on whenever the node runs")?;
    }
    let (old, new) = (&request.old, request.new.display().to_string());
    let is_whole = aggregate.devices.iter().any(|own| own.name == new && own.state == DeviceState::Online);
    output.print(&aggregate, |aggregate| {
        let mut lines = vec![match (is_whole, no_wait) {
            (true, _) => format!("rebuilt {new:?}; aggregate {name} is {}", word(aggregate.state)),
            (false, true) => format!("{new:?} is being rebuilt; `spillway status` shows how far it is"),
            (false, false) => format!("{new:?} is not whole"),
        }];
        lines.extend(aggregate.scrub.iter().flat_map(|scrub| scrub.problems.clone()));
        if *old != new {
            lines.push(format!(
                "the node remembers this, but put {new:?} in place of {old:?} in its configuration"
            ));
        }
        lines.join("\n")
    })?;
    if !is_whole && !no_wait {
        let failure = format!("the rebuild of {new:?} failed; see `spillway events`, and replace it again");
        return Err(Reported(failure).into());
    }
    judge(&aggregate)
}

/// The node's name for the device that a user means by a number, or by any path to it.
fn known_name(devices: &[DeviceStatus], text: &str) -> Outcome<String> {
    let given = path::absolute(text)?;
    let by_path = devices.iter().find(|own| own.name == text || is_same_place(Path::new(&own.name), &given));
    let found = by_path.or_else(|| devices.get(text.parse::<usize>().ok()?.checked_sub(1)?));
    Ok(match found {
        // Memory devices all have one name.
        Some(device) if devices.iter().filter(|own| own.name == device.name).count() > 1 => text.to_owned(),
        Some(device) => device.name.clone(),
        None => given.display().to_string(),
    })
}

/// Follows links and `..`, also if the file itself is gone.
fn is_same_place(one: &Path, other: &Path) -> bool {
    let resolve = |path: &Path| {
        let in_folder = || Some(fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?));
        fs::canonicalize(path).ok().or_else(in_folder).unwrap_or_else(|| path.to_owned())
    };
    one.is_absolute() && resolve(one) == resolve(other)
}

/// Waits for the scrub or rebuild to end.
fn follow(
    client: &Client,
    mut aggregate: AggregateStatus,
    output: Output,
    if_lost: &str,
) -> Outcome<AggregateStatus> {
    let bar = output.progress_bar()?;
    while let Some(scrub) = aggregate.scrub.as_ref().filter(|scrub| scrub.running) {
        bar.set_length(scrub.total_bytes.max(scrub.verified_bytes));
        bar.set_position(scrub.verified_bytes);
        thread::sleep(POLL_INTERVAL);
        let path = format!("/v1/aggregates/{}", aggregate.name);
        aggregate = client.get(&path).map_err(|error| format!("{error}. {if_lost}"))?;
    }
    match aggregate.scrub {
        Some(_) => Ok(aggregate),
        None => Err(format!("the node has restarted. {if_lost}").into()),
    }
}

fn judge(aggregate: &AggregateStatus) -> Outcome {
    if aggregate.scrub.as_ref().is_none_or(|scrub| scrub.problems.is_empty()) {
        return Ok(());
    }
    let failure = format!(
        "aggregate {:?} has damage that no copy can repair; write those ranges again, or restore a backup",
        aggregate.name
    );
    Err(Reported(failure).into())
}

fn failed_devices(aggregate: &AggregateStatus) -> Vec<String> {
    let advise = |device: &DeviceStatus| {
        let command =
            shell_command(&["spillway", "aggregate", "replace", &aggregate.name, &device.name, "NEW"]);
        let problem = device.problem.as_deref().unwrap_or("has missed writes");
        format!("Device {:?} {problem}. To rebuild it: {command}", device.name)
    };
    aggregate.devices.iter().filter(|device| device.state == DeviceState::Failed).map(advise).collect()
}

fn scrub_lines(aggregate: &AggregateStatus) -> Vec<String> {
    let (Some(scrub), name) = (&aggregate.scrub, &aggregate.name) else { return Vec::new() };
    let is_rebuild = aggregate.devices.iter().any(|device| device.state == DeviceState::Rebuilding);
    let (verified, total) = (format_size(scrub.verified_bytes), format_size(scrub.total_bytes));
    let progress = match (scrub.running, is_rebuild) {
        (true, true) => format!("Rebuilding {name}: {verified} of {total}"),
        (true, false) => format!("Scrubbing {name}: {verified} of {total}"),
        (false, _) => format!("The last scrub of {name}: {verified} verified"),
    };
    let summary =
        format!("{progress}, {} blocks repaired, {} problems", scrub.repaired_blocks, scrub.problems.len());
    [summary].into_iter().chain(scrub.problems.iter().map(|problem| format!("  {problem}"))).collect()
}

pub fn describe(aggregates: &[AggregateStatus]) -> String {
    let device = |device: &DeviceStatus| match device.state {
        DeviceState::Online => device.name.clone(),
        DeviceState::Rebuilding => format!("{} (rebuilding)", device.name),
        DeviceState::Failed => format!("{} (failed)", device.name),
    };
    let row = |aggregate: &AggregateStatus| {
        [
            aggregate.name.clone(),
            aggregate.owner.clone(),
            word(aggregate.state),
            aggregate.layout.clone(),
            format_size(aggregate.free_bytes),
            aggregate.devices.iter().map(device).collect::<Vec<_>>().join(", "),
        ]
    };
    let mut lines = vec![table(
        ["AGGREGATE", "OWNER", "STATE", "LAYOUT", "UNASSIGNED", "DEVICES"],
        aggregates.iter().map(row),
    )];
    for aggregate in aggregates {
        lines.extend(
            aggregate
                .problem
                .iter()
                .map(|problem| format!("Aggregate {} is offline: {problem}", aggregate.name)),
        );
        lines.extend(failed_devices(aggregate));
        lines.extend(scrub_lines(aggregate));
        if aggregate.repaired_blocks > 0 {
            let (count, name) = (aggregate.repaired_blocks, &aggregate.name);
            lines.push(format!("Since the start, {count} blocks of {name} were repaired from a good copy."));
        }
    }
    lines.join("\n")
}
