//! `spillway stripe-set` and `spillway volume`.

use clap::{Args, Subcommand};
use spillway_config::{Algorithm, format_size, parse_algorithm, parse_name, parse_size, parse_stripe_width};
use spillway_engine::status::{StripeSetStatus, VolumeStatus};
use spillway_targets::api::Client;
use spillway_targets::api::messages::{Growth, MoreVolumes, NewStripeSet};

use crate::locate::Location;
use crate::output::{Output, table};
use crate::{Outcome, offline};

#[derive(Subcommand)]
pub enum StripeSetCommand {
    /// Create a stripe set
    Create {
        #[command(flatten)]
        set: Members,
        /// The bytes that go to one volume before the next: a multiple of 1 MiB [default: 1MiB]
        #[arg(long, value_name = "SIZE", value_parser = parse_stripe_width)]
        width: Option<u64>,
        /// round_robin, permuted or permuted_by_region
        #[arg(long, value_parser = parse_algorithm, default_value = Algorithm::default().name())]
        algorithm: Algorithm,
    },
    /// List the stripe sets
    List,
    /// Add volumes for the LUNs that are created from now on
    Add(Members),
}

#[derive(Args)]
pub struct Members {
    /// The stripe set's name
    #[arg(value_parser = parse_name)]
    name: String,
    /// Volumes, between commas
    #[arg(long, alias = "volume", required = true, value_delimiter = ',')]
    #[arg(value_parser = |text: &str| parse_name(text.trim()))]
    volumes: Vec<String>,
}

impl StripeSetCommand {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        let set = match self {
            Self::List => {
                return output.print(&client.get("/v1/stripe-sets")?, |sets: &Vec<_>| stripe_set_table(sets));
            }
            Self::Create { set: Members { name, volumes }, width, algorithm } => client
                .post("/v1/stripe-sets", &NewStripeSet { name, volumes, width_bytes: width, algorithm })?,
            Self::Add(Members { name, volumes }) => {
                client.post(&format!("/v1/stripe-sets/{name}/volumes"), &MoreVolumes { volumes })?
            }
        };
        output.print(&set, |set| stripe_set_table(std::slice::from_ref(set)))
    }
}

pub fn stripe_set_table(sets: &[StripeSetStatus]) -> String {
    if sets.is_empty() {
        return "no stripe sets; make one with `spillway stripe-set create NAME --volumes A,B`".into();
    }
    let row = |set: &StripeSetStatus| {
        let (width, algorithm) = (format_size(set.width_bytes), set.algorithm.name().into());
        [set.name.clone(), set.epoch.to_string(), width, algorithm, set.volumes.join(",")]
    };
    table(["STRIPE SET", "EPOCH", "WIDTH", "ALGORITHM", "VOLUMES"], sets.iter().map(row))
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Enlarge a volume, from its aggregate's unassigned space or a device that has grown
    Grow {
        /// The volume's name
        #[arg(value_parser = parse_name)]
        name: String,
        /// Its new share of the aggregate, like 100GiB
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// On a stopped node: give up the writes behind a damaged record of a volume's log, so that it opens
    TruncateLog {
        /// The volume's name
        #[arg(value_parser = parse_name)]
        name: String,
        /// Confirm that the writes are to be lost
        #[arg(long, short)]
        yes: bool,
    },
}

impl VolumeCommand {
    pub fn run(self, location: &Location, output: Output) -> Outcome {
        let (name, size) = match self {
            Self::Grow { name, size } => (name, size),
            Self::TruncateLog { name, yes } => return offline::truncate_log(location, output, &name, yes),
        };
        let grown =
            location.client()?.post(&format!("/v1/volumes/{name}/grow"), &Growth { size_bytes: size })?;
        output.print(&grown, |volume: &VolumeStatus| {
            let (raw, usable) = (format_size(volume.raw_bytes), format_size(volume.size_bytes));
            format!("volume {name} now has {raw}, of which LUNs can fill {usable}")
        })
    }
}
