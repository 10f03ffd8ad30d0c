//! A real etcd and three nodes, `a`, `b` and `c`, which all reach the same files.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use spillway_perf::{Policy, Workload};
use tempfile::TempDir;

use super::guest::is_network_private;
use super::node::own_address;
use super::{Node, Running, run, verifying_load, wait_until};

pub const NAMES: [&str; 3] = ["a", "b", "c"];
/// Each node starts with one aggregate of one volume. LUN 1 is on `a`, and LUN 2 is striped over all.
pub const THREE_NODES: &str = "
aggregates:
  - { name: ssd_a, owner: a, devices: [{ path: $SHARED/a.img, size: 1GiB }], volumes: [va] }
  - { name: ssd_b, owner: b, devices: [{ path: $SHARED/b.img, size: 1GiB }], volumes: [vb] }
  - { name: ssd_c, owner: c, devices: [{ path: $SHARED/c.img, size: 1GiB }], volumes: [vc] }
stripe_sets: [{ name: wide, volumes: [va, vb, vc] }]
luns:
  - { name: db, id: 1, size: 256MiB, volume: va, hosts: any }
  - { name: logs, id: 2, size: 256MiB, stripe_set: wide, hosts: any }
rebalance: { enabled: false }
";
const BRIDGE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

pub struct Etcd {
    pub address: SocketAddr,
    /// More of its options. With `--cert-file` among them it speaks TLS.
    pub options: Vec<String>,
    process: Option<Running>,
    folder: TempDir,
}

impl Etcd {
    pub fn url(&self) -> String {
        let has_tls = self.options.iter().any(|option| option.starts_with("--cert-file"));
        format!("{}://{}", if has_tls { "https" } else { "http" }, self.address)
    }

    pub fn start(&mut self) {
        let (url, peer) = (self.url(), format!("http://{}:12380", self.address.ip()));
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(self.folder.path().join("data")).args(&self.options);
        // The disk is busy with other tests, and a slow flush would outlast a lease.
        command.arg("--unsafe-no-fsync");
        command.args([
            "--listen-client-urls",
            &url,
            "--advertise-client-urls",
            &url,
            "--listen-peer-urls",
            &peer,
        ]);
        self.process = Some(Running::start(&mut command));
        wait_until("etcd listens", || TcpStream::connect(self.address).is_ok());
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts it anew from a file of `etcdctl snapshot save`, or else empty.
    pub fn replace(&mut self, backup: Option<&Path>) {
        self.kill();
        self.folder = TempDir::new().unwrap();
        if let Some(backup) = backup {
            let mut command = Command::new("etcdctl");
            command.args(["snapshot", "restore"]).arg(backup);
            run(command.arg("--data-dir").arg(self.folder.path().join("data"))).succeeds();
        }
        self.start();
    }
}

pub struct Cluster {
    pub nodes: [Node; 3],
    pub etcd: Etcd,
    /// For each node, if they have any, a process that keeps its network namespace.
    namespaces: Vec<Running>,
    shared: TempDir,
}

fn ip(namespace: Option<&Running>, words: &str) {
    let mut command = Command::new(if namespace.is_some() { "nsenter" } else { "ip" });
    command
        .args(namespace.iter().flat_map(|keeper| ["-n".into(), format!("-t{}", keeper.id()), "ip".into()]));
    run(command.args(words.split(' '))).succeeds();
}

impl Cluster {
    /// Starts all of it. See [`Self::configure`] for `yaml`.
    pub fn serving(yaml: &str) -> Self {
        Self::new(yaml).started()
    }

    /// Configured and not yet started: on loopback, or `in_private_network` at 192.0.2.11 to 13 on the
    /// standard ports, where the guest can reach them.
    pub fn new(yaml: &str) -> Self {
        let address =
            |last| if is_network_private() { Ipv4Addr::new(192, 0, 2, last) } else { own_address() };
        Self::at(address(1), [11, 12, 13].map(address), Vec::new(), yaml)
    }

    /// As `new`, with each node in a network namespace of its own. It needs `in_private_network`.
    pub fn apart(yaml: &str) -> Self {
        assert!(is_network_private());
        let addresses = [11, 12, 13].map(|last| Ipv4Addr::new(198, 51, 100, last));
        ip(None, "link add name cluster0 up type bridge");
        ip(None, &format!("address add {BRIDGE}/24 dev cluster0"));
        let namespace = |(name, address)| {
            let mut keeper = Running::start(Command::new("unshare").args([
                "-n",
                "sh",
                "-c",
                "echo apart; exec sleep 1200",
            ]));
            keeper.wait_for("apart");
            ip(
                None,
                &format!(
                    "link add name to_{name} master cluster0 up type veth peer name eth0 netns {}",
                    keeper.id()
                ),
            );
            ip(Some(&keeper), &format!("address add {address}/24 dev eth0"));
            ip(Some(&keeper), "link set eth0 up");
            keeper
        };
        Self::at(BRIDGE, addresses, NAMES.into_iter().zip(addresses).map(namespace).collect(), yaml)
    }

    fn at(etcd: Ipv4Addr, addresses: [Ipv4Addr; 3], namespaces: Vec<Running>, yaml: &str) -> Self {
        let node = |address| {
            let mut node = Node::new("");
            [&mut node.iscsi, &mut node.nvme_tcp]
                .into_iter()
                .for_each(|own| own.set_ip(std::net::IpAddr::V4(address)));
            node
        };
        let etcd = Etcd {
            address: (etcd, 12379).into(),
            options: Vec::new(),
            process: None,
            folder: TempDir::new().unwrap(),
        };
        let cluster = Self { nodes: addresses.map(node), etcd, namespaces, shared: TempDir::new().unwrap() };
        fs::write(cluster.shared("cluster.key"), "a secret for the tests alone\n").unwrap();
        (0..3).for_each(|index| cluster.configure(index, yaml));
        cluster
    }

    /// Writes a node's configuration. In `yaml`, `$SHARED` is the folder that all reach. To give the `cluster`
    /// section more keys, write it yourself, as in `cluster: { $CLUSTER, lease: 2s }`.
    pub fn configure(&self, index: usize, yaml: &str) {
        let (etcd, listen) = (self.etcd.url(), self.link_address(index));
        let section = format!("etcd: \"{etcd}\", listen: \"{listen}\", secret_file: $SHARED/cluster.key");
        let yaml = if yaml.contains("$CLUSTER") {
            yaml.to_owned()
        } else {
            format!("{yaml}\ncluster: {{ $CLUSTER }}")
        };
        let yaml =
            yaml.replace("$CLUSTER", &section).replace("$SHARED", self.shared.path().to_str().unwrap());
        self.nodes[index].configure(&format!("node: {}\n{yaml}", NAMES[index]));
    }

    /// It runs in the shared folder.
    pub fn etcdctl(&self) -> Command {
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &self.etcd.url()]).current_dir(self.shared(""));
        command
    }

    pub fn link_address(&self, index: usize) -> SocketAddr {
        (self.nodes[index].nvme_tcp.ip(), 17420).into()
    }

    pub fn shared(&self, name: &str) -> PathBuf {
        self.shared.path().join(name)
    }

    /// `a` starts first, and so leads. On return the LUNs of the configuration exist.
    pub fn started(mut self) -> Self {
        self.etcd.start();
        (0..3).for_each(|index| self.start(index));
        self
    }

    pub fn start(&mut self, index: usize) {
        let serve = self.nodes[index].command("serve");
        let Some(keeper) = self.namespaces.get(index) else { return self.nodes[index].start() };
        let mut command = Command::new("nsenter");
        command.args(["-n", &format!("-t{}", keeper.id())]).arg(serve.get_program()).args(serve.get_args());
        self.nodes[index].start_with(&mut command);
    }

    /// Keeps a node that is `apart` from sending anything to these addresses, until `heal`.
    pub fn cut(&self, index: usize, from: &[SocketAddr]) {
        from.iter()
            .for_each(|far| ip(Some(&self.namespaces[index]), &format!("route add blackhole {}", far.ip())));
    }

    /// As `cut`, but hosts at etcd's address still reach the node.
    pub fn cut_from_etcd(&self, index: usize) {
        ip(Some(&self.namespaces[index]), &format!("rule add dport {} blackhole", self.etcd.address.port()));
    }

    pub fn heal(&self, index: usize) {
        ip(Some(&self.namespaces[index]), "route flush type blackhole");
        ip(Some(&self.namespaces[index]), "rule flush");
        ip(Some(&self.namespaces[index]), "rule add table main");
    }

    /// A verifying load that sends requests through these nodes in turn.
    pub fn load(&self, nodes: &[usize], lun: u32) -> Workload {
        let paths = nodes[1..].iter().map(|&index| self.nodes[index].nvme_tcp).collect();
        Workload { paths, policy: Policy::RoundRobin, ..verifying_load(&self.nodes[nodes[0]], lun) }
    }

    /// An aggregate as one node's status has it.
    pub fn aggregate(&self, asked: usize, name: &str) -> Value {
        let status = self.nodes[asked].json("status");
        status["aggregates"]
            .as_array()
            .unwrap()
            .iter()
            .find(|own| own["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Waits until an aggregate is online, and gives the index of its owner.
    pub fn owner(&self, asked: usize, name: &str) -> usize {
        let mut aggregate = Value::Null;
        wait_until(&format!("{name} is online"), || {
            aggregate = self.aggregate(asked, name);
            aggregate["state"] == "online"
        });
        NAMES.iter().position(|&node| aggregate["owner"] == node).unwrap()
    }

    /// Waits until a node's status has every node up, every aggregate online, and no move.
    pub fn settle(&self, asked: usize) {
        wait_until("the cluster is whole", || {
            let status = self.nodes[asked].json("status");
            let are_all =
                |list: &Value, state| list.as_array().unwrap().iter().all(|own| own["state"] == state);
            are_all(&status["cluster"]["nodes"], "up")
                && are_all(&status["aggregates"], "online")
                && status["moves"]["active"] == serde_json::json!([])
        });
    }

    /// Stops the nodes, and asserts that `spillway check` finds all of the volumes sound.
    pub fn stop_and_check(&mut self) {
        let volumes = self.nodes[0].json("status")["volumes"].as_array().unwrap().len();
        self.nodes.iter_mut().rev().for_each(Node::stop);
        assert_eq!(self.nodes[0].json("check")["volumes"].as_array().unwrap().len(), volumes);
    }
}
