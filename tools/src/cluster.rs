//! `spillway aggregate relocate`, `node` and `cluster`, and the nodes as `status` and `top` show them.

use clap::Subcommand;
use spillway_config::parse_name;
use spillway_engine::status::{Check, Relocation};
use spillway_engine::{ImportOptions, ImportReport, RelocationSpec, Status};
use spillway_targets::api::Client;
use spillway_targets::monitor::node_rows;
use spillway_targets::node::StateLock;

use crate::Outcome;
use crate::locate::Location;
use crate::offline::NO_RESERVATIONS;
use crate::output::{Output, Reported, table};

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Relocate all of a node's aggregates to others, and give it none until it is resumed
    Drain {
        /// The node's name
        #[arg(value_parser = parse_name)]
        name: String,
    },
    /// Let a drained node have aggregates again, and bring back those that it is the `owner` of
    Resume {
        /// The node's name
        #[arg(value_parser = parse_name)]
        name: String,
    },
    /// Forget which NVMe hosts have turned the write cache off, on all nodes
    ResetWriteCaches {
        /// Confirm that those hosts get a write cache at their next reconnection, without being told
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// Make a stopped node's own catalog that of a new cluster, or after `recover`, add what its devices hold
    Import {
        /// After `recover`: replace the catalog in etcd even if it is not older than the devices
        #[arg(long)]
        force: bool,
        /// After `recover`, on the last node: what no node has imported is gone, and is to be a medium error
        #[arg(long)]
        accept_loss: bool,
    },
}

impl NodeCommand {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        let (path, end) = match self {
            Self::ResetWriteCaches { yes } => return reset_write_caches(client, output, yes),
            Self::Drain { name } => {
                (format!("{name}/drain"), format!("node {name} owns nothing, and can be stopped"))
            }
            Self::Resume { name } => {
                (format!("{name}/resume"), format!("node {name} takes aggregates again"))
            }
        };
        output.print(&client.post(&format!("/v1/nodes/{path}"), &())?, |done: &Vec<Relocation>| {
            done.iter().map(summary).chain([end]).collect::<Vec<_>>().join("\n")
        })
    }
}

fn reset_write_caches(client: &Client, output: Output, yes: bool) -> Outcome {
    if !yes {
        let risk = "a host that has turned the write cache off may send no flushes, and is not told of this";
        return Err(format!("{risk}; add --yes to do it, and turn it off again on those hosts").into());
    }
    output.print(&client.post("/v1/write-caches/reset", &())?, |(): &()| {
        "forgot what NVMe hosts had set".into()
    })
}

impl ClusterCommand {
    pub fn run(self, location: &Location, output: Output) -> Outcome {
        let config = location.last_served()?;
        let _stopped = StateLock::existing(&config.state_dir)?;
        let Self::Import { force, accept_loss } = self;
        output.print(
            &spillway_engine::import_with(&config, ImportOptions { force, accept_loss })?,
            describe_import,
        )
    }
}

fn describe_import(report: &ImportReport) -> String {
    let ImportReport { cluster, aggregates, snapshots, .. } = report;
    let whose = if report.is_rebuilt { "a rebuilt" } else { "this node's" };
    let mut lines = vec![format!(
        "cluster {cluster} now has {whose} catalog: {} aggregates, {} LUNs and {snapshots} snapshots",
        aggregates.len(),
        report.luns.len()
    )];
    lines.extend(report.warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.extend(report.is_rebuilt.then(|| NO_RESERVATIONS.to_owned()));
    lines.push(match &report.problem {
        Some(problem) => problem.clone(),
        None if report.is_rebuilt => format!(
            "it has {}; do the same on each node with other aggregates, and then start them all",
            aggregates.join(", ")
        ),
        None => "start this node first".into(),
    });
    lines.join("\n")
}

fn summary(Relocation { aggregate, from, to, pause_us, .. }: &Relocation) -> String {
    match pause_us {
        Some(pause_us) => format!(
            "relocated aggregate {aggregate} from {from} to {to}; requests waited {} ms",
            pause_us / 1000
        ),
        None => format!("aggregate {aggregate} is on node {to} already"),
    }
}

pub fn relocate(client: &Client, output: Output, name: &str, spec: &RelocationSpec) -> Outcome {
    let relocation: Relocation = client.post(&format!("/v1/aggregates/{name}/relocate"), spec)?;
    let row = |check: &Check| {
        [check.node.clone(), check.name.clone(), check.problem.clone().unwrap_or_else(|| "ok".into())]
    };
    output.print(&relocation, |relocation| match spec.dry_run && !relocation.checks.is_empty() {
        true => table(["NODE", "CHECK", "RESULT"], relocation.checks.iter().map(row)),
        false => summary(relocation),
    })?;
    if relocation.checks.iter().all(|check| check.problem.is_none()) {
        return Ok(());
    }
    Err(Reported(format!("aggregate {name:?} could not go to node {:?}; mend what the checks name", spec.to))
        .into())
}

/// Nothing for a node on its own.
pub fn describe(status: &Status) -> Option<String> {
    let cluster = status.cluster.as_ref()?;
    let headings = ["NODE", "STATE", "ADDRESS", "LOCAL", "FORWARDED", "AGGREGATES"];
    let nodes = table(headings, node_rows(cluster, &status.aggregates));
    Some(match &cluster.problem {
        Some(problem) => format!("{nodes}\nWhat follows is only what this node knows, as {problem}"),
        None => nodes,
    })
}
