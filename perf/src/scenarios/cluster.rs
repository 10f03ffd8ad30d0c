//! A cluster for one scenario: an etcd of its own, and nodes `n0` and up, all on loopback.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use super::node::{Node, Rig, allowed_cores, number};
use crate::Failure;
use crate::bench::Process;

const ETCD_PATIENCE: Duration = Duration::from_secs(30);

/// Its fields are in the order in which they must end.
pub struct Cluster {
    pub nodes: Vec<Node>,
    _etcd: Process,
    _folder: TempDir,
}

fn free_address() -> Result<SocketAddr, Failure> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

impl Cluster {
    /// `yaml` gives each node's own keys, by its index. Nodes take the cores in turn, from the last down.
    pub fn start(rig: &Rig, count: usize, yaml: impl Fn(usize) -> String) -> Result<Self, Failure> {
        let folder = rig.folder()?;
        let (secret, address, cores) = (folder.path().join("cluster.key"), free_address()?, allowed_cores()?);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&secret)?;
        writeln!(file, "{:032x}", fastrand::u128(..))?;
        let (clients, peers) = (format!("http://{address}"), format!("http://{}", free_address()?));
        let mut command = Command::new("etcd");
        command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        command.args(["--initial-cluster", &format!("default={peers}")]).current_dir(&folder);
        let mut etcd = Process::start(&mut command, cores[0])?;
        etcd.wait_until(ETCD_PATIENCE, |_| TcpStream::connect(address).is_ok())?;
        let start = |(index, &core)| {
            let listen = free_address()?;
            let cluster = format!("{{ etcd: [{clients:?}], listen: \"{listen}\", secret_file: {secret:?} }}");
            Node::start_on(rig, &format!("node: n{index}\ncluster: {cluster}\n{}", yaml(index)), core)
        };
        let nodes = (0..count).zip(cores.iter().rev().cycle()).map(start).collect::<Result<_, _>>()?;
        Ok(Self { nodes, _etcd: etcd, _folder: folder })
    }

    /// The sums over all nodes of these counters of requests.
    pub fn requests<const N: usize>(&self, counters: [&str; N]) -> Result<[f64; N], Failure> {
        let statuses = self.nodes.iter().map(|node| node.get("status")).collect::<Result<Vec<_>, _>>()?;
        Ok(counters.map(|counter| statuses.iter().map(|status| number(&status["requests"][counter])).sum()))
    }
}
