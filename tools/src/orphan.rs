//! `spillway orphan`.

use clap::Subcommand;
use spillway_config::{format_size, parse_lun_id, parse_name};
use spillway_engine::Adoption;
use spillway_engine::status::{LunStatus, OrphanStatus};
use spillway_targets::api::Client;
use spillway_targets::api::messages::Deleted;

use crate::Outcome;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// List the data that volumes hold and the catalog does not know
    List,
    /// Put an orphan into the catalog and serve it, a LUN with its snapshots
    Adopt {
        /// The orphan's number
        number: u64,
        /// Another name; a snapshot that is given one becomes a LUN
        #[arg(long = "as", value_name = "NAME", value_parser = parse_name)]
        name: Option<String>,
        /// The iSCSI LUN and NVMe namespace ID [default: the one that it had, if that is free]
        #[arg(long, value_name = "N", value_parser = parse_lun_id)]
        id: Option<u32>,
    },
    /// Delete an orphan's data
    Delete {
        /// The orphan's number
        number: u64,
        /// Confirm that the data is to be lost
        #[arg(long, short)]
        yes: bool,
    },
}

impl Command {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        match self {
            Self::List => output.print(&client.get("/v1/orphans")?, |orphans: &Vec<_>| orphan_table(orphans)),
            Self::Adopt { number, name, id } => {
                let adopted = client.post(&format!("/v1/orphans/{number}/adopt"), &Adoption { name, id })?;
                output.print(&adopted, |LunStatus { name, id, .. }| {
                    format!(
                        "orphan {number} is now in the catalog, with LUN {name} of ID {id}; `spillway events` \
                         names any range that is lost"
                    )
                })
            }
            Self::Delete { number, yes: false } => {
                let orphans: Vec<OrphanStatus> = client.get("/v1/orphans")?;
                Err(match orphans.iter().find(|orphan| orphan.number == number) {
                    Some(orphan) => format!(
                        "deleting orphan {number} destroys {} of data, which was {}; add --yes to do it",
                        format_size(orphan.used_bytes),
                        origin(orphan)
                    ),
                    None => {
                        format!("there is no orphan {number}; `spillway orphan list` shows those there are")
                    }
                }
                .into())
            }
            Self::Delete { number, yes: true } => output
                .print(&client.delete(&format!("/v1/orphans/{number}"))?, |Deleted { deleted }| {
                    format!("deleted orphan {deleted}")
                }),
        }
    }
}

fn origin(orphan: &OrphanStatus) -> String {
    let copy = if orphan.is_outdated_copy { "an outdated part of " } else { "" };
    let snapshot = orphan.snapshot.as_ref().map(|name| format!("snapshot {name} of ")).unwrap_or_default();
    format!("{copy}{snapshot}LUN {}", orphan.lun)
}

pub fn orphan_table(orphans: &[OrphanStatus]) -> String {
    if orphans.is_empty() {
        return "no orphans: the catalog knows all that the volumes which are online hold".into();
    }
    let row = |orphan: &OrphanStatus| {
        let [size, used] = [orphan.size_bytes, orphan.used_bytes].map(format_size);
        [
            orphan.number.to_string(),
            origin(orphan),
            orphan.id.to_string(),
            size,
            used,
            orphan.volumes.join(","),
        ]
    };
    let listed = table(["ORPHAN", "WAS", "ID", "SIZE", "USED", "VOLUMES"], orphans.iter().map(row));
    format!(
        "{listed}\nThe catalog does not know these. They are kept until `spillway orphan adopt` or `orphan delete`."
    )
}
