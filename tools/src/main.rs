//! The `spillway` command: its arguments, and the way from them to each command.

mod aggregate;
mod cluster;
mod config;
mod connect;
mod device;
mod host;
mod locate;
mod log;
mod lun;
mod moving;
mod offline;
mod orphan;
mod output;
mod rebalance;
mod reference;
mod serve;
mod snapshot;
mod status;
mod storage;
mod systemd;
mod terminal;
mod top;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use locate::Location;
use log::Log;
use output::Output;
use tracing::Level;

/// An error's text gives the cause and the remedy.
type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// Thin LUNs over iSCSI and NVMe/TCP
///
/// Spillway exports thin LUNs from a checksummed store, and moves hot data off a volume that has become a
/// bottleneck. `spillway serve` alone runs a demo and prints how to connect to it.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    location: Location,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// Log the details of each connection too
    #[arg(long, short, global = true)]
    verbose: bool,
    /// How to write the log, on standard error
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: log::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Serve until SIGTERM or SIGINT; without a configuration, serve a demo
    Serve {
        /// Erase the configured devices that hold something other than this node's data
        #[arg(long)]
        force: bool,
    },
    /// Show the node's volumes, LUNs and moves
    Status,
    /// Watch reactors' load, volumes' queue latency, hot LUNs and moves
    Top(top::Top),
    /// List the node's recent decisions and troubles
    Events,
    /// Create, change, move, clone and delete LUNs
    #[command(subcommand)]
    Lun(lun::Command),
    /// Take, list, restore and delete snapshots of LUNs
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// List, adopt and delete data that the catalog does not know
    #[command(subcommand)]
    Orphan(orphan::Command),
    /// Scrub aggregates, replace the devices of mirrors, and hand aggregates to other nodes
    #[command(subcommand)]
    Aggregate(aggregate::Command),
    /// Empty a node of a cluster for an upgrade and bring it back, or reset what hosts have set
    #[command(subcommand)]
    Node(cluster::NodeCommand),
    /// Make a cluster of a node that has run on its own, or rebuild a cluster's catalog
    #[command(subcommand)]
    Cluster(cluster::ClusterCommand),
    /// See why hot data moves or stays, and pause or resume that
    #[command(subcommand)]
    Rebalance(rebalance::Command),
    /// Create and extend sets of volumes to stripe LUNs across
    #[command(subcommand)]
    StripeSet(storage::StripeSetCommand),
    /// Enlarge volumes, and open one whose log is damaged
    #[command(subcommand)]
    Volume(storage::VolumeCommand),
    /// Show NVMe controllers, and hand them to VFIO and back
    #[command(subcommand)]
    Device(device::Command),
    /// On an initiator: join the paths to a LUN into a device that sends each request to its node
    #[command(subcommand)]
    Host(host::Command),
    /// Verify every tree, checksum and space map of a stopped node
    Check,
    /// Rebuild a stopped node's lost or old catalog from its devices
    Recover,
    /// Check a configuration file, or reload it
    #[command(subcommand)]
    Config(config::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell that is to read it
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    ManPages {
        /// Where to put them
        folder: PathBuf,
    },
    /// Print the OpenAPI description of the management API
    Openapi,
}

fn main() -> ExitCode {
    let Arguments { command, location, json, verbose, log_format } = Arguments::parse();
    let output = Output { json };
    let log = Log::start(if verbose { Level::DEBUG } else { Level::INFO }, log_format);
    let outcome = run(command, &location, output);
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    log.end_with(&error);
    // If this cannot be written either, the status still tells.
    if json && !error.is::<output::Reported>() {
        _ = output::print_line(&serde_json::json!({ "error": error.to_string() }).to_string());
    }
    ExitCode::FAILURE
}

fn run(command: Command, location: &Location, output: Output) -> Outcome {
    match command {
        Command::Serve { force } => serve::run(location, output, force),
        Command::Status => status::status(&location.client()?, output),
        Command::Top(top) => top.run(&location.client()?, output),
        Command::Events => status::events(&location.client()?, output),
        Command::Lun(command) => command.run(&location.client()?, output),
        Command::Snapshot(command) => command.run(&location.client()?, output),
        Command::Orphan(command) => command.run(&location.client()?, output),
        Command::Aggregate(command) => command.run(&location.client()?, output),
        Command::Node(command) => command.run(&location.client()?, output),
        Command::Cluster(command) => command.run(location, output),
        Command::Rebalance(command) => command.run(&location.client()?, output),
        Command::StripeSet(command) => command.run(&location.client()?, output),
        Command::Volume(command) => command.run(location, output),
        Command::Device(command) => command.run(output),
        Command::Host(command) => command.run(output),
        Command::Check => offline::check(location, output),
        Command::Recover => offline::recover(location, output),
        Command::Config(command) => command.run(location, output),
        Command::Completions { shell } => reference::completions(shell),
        Command::ManPages { folder } => reference::man_pages(&folder),
        Command::Openapi => reference::openapi(),
    }
}
