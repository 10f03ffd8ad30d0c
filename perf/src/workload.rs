//! What load to make. The fields are also the options of `spillway-perf run`, and the defaults are theirs.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use clap::{Parser, value_parser};

use crate::units::{parse_duration, parse_size};
use crate::{Pattern, Policy};

const DEFAULT_PORT: u16 = 4420;

#[derive(Clone, Debug, Parser)]
pub struct Workload {
    /// The target, as HOST or HOST:PORT
    #[arg(long, default_value = "127.0.0.1:4420", value_parser = parse_address)]
    pub address: SocketAddr,
    /// More addresses of the same subsystem; a request whose path fails is sent again on another
    #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',', value_parser = parse_address)]
    pub paths: Vec<SocketAddr>,
    /// How to choose among paths: direct, least-depth, round-robin or failover
    #[arg(long, default_value = "direct")]
    pub policy: Policy,
    /// How often the direct policy asks the nodes where the data is, even with no sign of a change
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub refresh: Duration,
    /// The subsystem's NQN [default: the only one that discovery lists]
    #[arg(long, value_name = "NQN")]
    pub subsystem: Option<String>,
    /// This host's NQN [default: a random one]
    #[arg(long, value_name = "NQN")]
    pub host_name: Option<String>,
    /// The namespaces to load at once [default: all, if the load only reads or there is just one]
    #[arg(long = "namespace", short, value_name = "ID,...", value_delimiter = ',')]
    pub namespaces: Vec<u32>,
    /// Connections for each namespace
    #[arg(long, short, default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub connections: u16,
    /// Requests outstanding on each connection
    #[arg(long, short, default_value_t = 32, value_parser = value_parser!(u16).range(1..))]
    pub depth: u16,
    /// The size of each request
    #[arg(long = "block", short, value_name = "SIZE", default_value = "4k", value_parser = parse_size)]
    pub block_bytes: u64,
    /// The share of requests that read; the others OVERWRITE the namespace
    #[arg(long, short, default_value_t = 100, value_parser = value_parser!(u8).range(..=100))]
    pub read_percent: u8,
    /// sequential, random, zipf:EXPONENT, or hot:SHARE/SIZE[@START][/PERIOD] (percentages, and a time)
    #[arg(long, short, default_value = "random")]
    pub pattern: Pattern,
    /// Where the load starts in each namespace
    #[arg(long = "offset", value_name = "SIZE", value_parser = parse_size)]
    pub offset_bytes: Option<u64>,
    /// How much of each namespace the load covers [default: to its end]
    #[arg(long = "span", value_name = "SIZE", value_parser = parse_size)]
    pub span_bytes: Option<u64>,
    /// At most this many requests a second, shared equally by the connections
    #[arg(long, value_name = "IOPS", value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
    /// Set force unit access on writes
    #[arg(long)]
    pub fua: bool,
    /// Use header and data digests
    #[arg(long)]
    pub digests: bool,
    /// Stamp each write, check each read, and read all writes back at the end and after reconnecting
    #[arg(long)]
    pub verify: bool,
    /// Also check that what this load has not written reads as zeros
    #[arg(long, requires = "verify")]
    pub expect_zeros: bool,
    /// When a connection is lost, keep trying to connect for this long; nothing is sent again. With
    /// --paths, how long a request may go from path to path [default there: 60s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub reconnect: Option<Duration>,
    /// Count requests that fail, in place of stopping at the first
    #[arg(long)]
    pub keep_going: bool,
    /// Give a connection up after this long without an answer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    pub timeout: Duration,
    /// The step of the timeline
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub interval: Duration,
    /// Never sleep while waiting, for the best figures when this load has a core to itself
    #[arg(long)]
    pub spin: bool,
    /// Chooses the addresses and the order of reads and writes [default: a random one]
    #[arg(long)]
    pub seed: Option<u64>,
}

impl Workload {
    /// 4 KiB random reads at depth 32.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, ..Self::parse_from([""]) }
    }

    /// The same over several paths, of which there must be one.
    pub fn across(addresses: &[SocketAddr], policy: Policy) -> Self {
        Self { paths: addresses[1..].to_vec(), policy, ..Self::new(addresses[0]) }
    }
}

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = text.to_socket_addrs().or_else(|_| (text, DEFAULT_PORT).to_socket_addrs());
    addresses
        .ok()
        .and_then(|mut all| all.next())
        .ok_or_else(|| "write a known host, such as 127.0.0.1:4420".into())
}
