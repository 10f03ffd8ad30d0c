//! `spillway snapshot` and `spillway lun clone`.

use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand};
use spillway_config::{format_size, parse_lun_id, parse_name};
use spillway_engine::Error;
use spillway_engine::status::{LunStatus, SnapshotStatus};
use spillway_targets::api::Client;
use spillway_targets::api::messages::{Deleted, NewClone, NewSnapshot, Restore, SnapshotTaken};

use crate::Outcome;
use crate::lun::warnings;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Keep a LUN's data as it is at this moment
    Create(Named),
    /// List a LUN's snapshots, with the space that each holds alone
    List {
        /// The LUN's name
        #[arg(value_parser = parse_name)]
        lun: String,
    },
    /// Put a snapshot's data back in its LUN, which keeps its identity and its snapshots
    Restore {
        #[command(flatten)]
        snapshot: Named,
        /// Confirm that the LUN's present data is to be lost
        #[arg(long, short)]
        yes: bool,
        /// Restore even if hosts are connected
        #[arg(long)]
        force: bool,
    },
    /// Delete a snapshot; its clones stay
    Delete {
        #[command(flatten)]
        snapshot: Named,
        /// Confirm that the snapshot is to be lost
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct Named {
    /// The LUN's name
    #[arg(value_parser = parse_name)]
    lun: String,
    /// The snapshot's name
    #[arg(value_parser = parse_name)]
    name: String,
}

impl Named {
    fn path(&self) -> String {
        format!("/v1/luns/{}/snapshots/{}", self.lun, self.name)
    }

    /// Asks for `--yes`, unless the snapshot does not even exist.
    fn unconfirmed(&self, client: &Client, consequence: String) -> Outcome {
        let LunStatus { snapshots, .. } = client.get(&format!("/v1/luns/{}", self.lun))?;
        if snapshots.contains(&self.name) {
            return Err(format!("{consequence}; add --yes to do it").into());
        }
        let what = format!("snapshot of LUN {:?} named", self.lun);
        Err(Error::not_found(&what, &self.name, snapshots.iter().map(String::as_str)).into())
    }
}

impl Command {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        match self {
            Self::Create(Named { lun, name }) => {
                let taken = client.post(&format!("/v1/luns/{lun}/snapshots"), &NewSnapshot { name })?;
                output
                    .print(&taken, |SnapshotTaken { lun, name }| format!("took snapshot {name} of LUN {lun}"))
            }
            Self::List { lun } => {
                let snapshots = client.get(&format!("/v1/luns/{lun}/snapshots"))?;
                output.print(&snapshots, |snapshots: &Vec<_>| snapshot_table(&lun, snapshots))
            }
            Self::Restore { snapshot, yes: false, .. } => {
                let Named { lun, name } = &snapshot;
                let loss = format!("restoring LUN {lun:?} discards what was written since snapshot {name:?}");
                snapshot.unconfirmed(client, loss)
            }
            Self::Restore { snapshot, yes: true, force } => {
                let restored = client.post(&format!("{}/restore", snapshot.path()), &Restore { force })?;
                output.print(&restored, |lun: &LunStatus| {
                    format!("restored LUN {} to snapshot {}{}", lun.name, snapshot.name, warnings(lun))
                })
            }
            Self::Delete { snapshot, yes: false } => {
                let Named { lun, name } = &snapshot;
                snapshot.unconfirmed(
                    client,
                    format!("deleting snapshot {name:?} of LUN {lun:?} cannot be undone"),
                )
            }
            Self::Delete { snapshot, yes: true } => output
                .print(&client.delete(&snapshot.path())?, |Deleted { deleted }| {
                    format!("deleted snapshot {deleted} of LUN {}", snapshot.lun)
                }),
        }
    }
}

fn snapshot_table(lun: &str, snapshots: &[SnapshotStatus]) -> String {
    if snapshots.is_empty() {
        return format!("no snapshots; take one with `spillway snapshot create {lun} NAME`");
    }
    let row = |snapshot: &SnapshotStatus| {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(snapshot.time_unix_ms);
        [
            snapshot.name.clone(),
            humantime::format_rfc3339_seconds(time).to_string(),
            format_size(snapshot.size_bytes),
            format_size(snapshot.own_bytes),
            snapshot.volumes.join(","),
        ]
    };
    table(["SNAPSHOT", "TAKEN", "SIZE", "HELD ALONE", "VOLUMES"], snapshots.iter().map(row))
}

#[derive(Args)]
pub struct CloneLun {
    /// The LUN whose snapshot is cloned
    #[arg(value_parser = parse_name)]
    lun: String,
    /// The clone's name
    #[arg(value_parser = parse_name)]
    new: String,
    /// The snapshot whose data the clone starts with
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    snapshot: String,
    /// The iSCSI LUN and NVMe namespace ID [default: the lowest that no LUN has had]
    #[arg(long, value_name = "N", value_parser = parse_lun_id)]
    id: Option<u32>,
}

impl CloneLun {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        let Self { lun, new, snapshot, id } = self;
        let request = NewClone { name: new, snapshot, id };
        output.print(&client.post(&format!("/v1/luns/{lun}/clone"), &request)?, |clone: &LunStatus| {
            format!(
                "created LUN {} with ID {} from snapshot {} of LUN {lun}, for hosts: {}{}",
                clone.name,
                clone.id,
                request.snapshot,
                clone.hosts,
                warnings(clone)
            )
        })
    }
}
