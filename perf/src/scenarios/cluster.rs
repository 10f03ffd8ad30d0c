//! A cluster for one scenario: an etcd of its own, and nodes `n0` and up, all on loopback.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use tempfile::TempDir;

use super::node::{Node, Rig, allowed_cores, number};
use crate::Failure;
use crate::bench::Process;

const ETCD_PATIENCE: Duration = Duration::from_secs(30);

/// Its fields are in the order in which they must end.
pub struct Cluster {
    pub nodes: Vec<Node>,
    endpoint: String,
    _etcd: Process,
    _folder: TempDir,
}

fn free_address() -> Result<SocketAddr, Failure> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

impl Cluster {
    /// `yaml` gives each node's own keys, from its index and a folder that all share. Nodes take the cores in turn, from the last down.
    pub fn start(rig: &Rig, count: usize, yaml: impl Fn(usize, &Path) -> String) -> Result<Self, Failure> {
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
            Node::start_on(
                rig,
                &format!("node: n{index}\ncluster: {cluster}\n{}", yaml(index, folder.path())),
                core,
            )
        };
        let nodes = (0..count).zip(cores.iter().rev().cycle()).map(start).collect::<Result<_, _>>()?;
        Ok(Self { nodes, endpoint: clients, _etcd: etcd, _folder: folder })
    }

    /// Kills a node, and gives the time at which etcd ends its lease.
    pub fn kill(&mut self, index: usize) -> Result<SystemTime, Failure> {
        let mut command = Command::new("etcdctl");
        command.args([
            "--endpoints",
            &self.endpoint,
            "watch",
            &format!("/spillway/cluster/members/n{index}"),
        ]);
        self.nodes[index].process.signal(Signal::KILL)?;
        let mut watch = Process::start(&mut command, allowed_cores()?[0])?;
        watch.wait_until(ETCD_PATIENCE, |watch| watch.output().contains("DELETE"))?;
        Ok(SystemTime::now())
    }

    /// The sums over all nodes of these counters of requests.
    pub fn requests<const N: usize>(&self, counters: [&str; N]) -> Result<[f64; N], Failure> {
        let statuses = self.nodes.iter().map(|node| node.get("status")).collect::<Result<Vec<_>, _>>()?;
        Ok(counters.map(|counter| statuses.iter().map(|status| number(&status["requests"][counter])).sum()))
    }
}
