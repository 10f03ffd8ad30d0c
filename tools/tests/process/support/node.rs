//! A node in a temporary folder, on an address of its own that stays the same across restarts.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::guest::{HOST_ADDRESS, is_network_private};
use super::{Finished, Running, run, spillway};

pub const IQN: &str = "iqn.2026-12.local.spillway:test";
pub const NQN: &str = "nqn.2026-12.local.spillway:test";
/// Two volumes, `v0` and `v1`, on the file `a.img`, and LUN 1, `db`, open to all.
pub const ONE_LUN: &str = "
aggregates: [{ name: a, devices: [{ path: a.img, size: 2GiB }], volumes: [v0, v1] }]
luns: [{ name: db, id: 1, size: 256MiB, volume: v0, hosts: any }]
";

pub struct Node {
    pub iscsi: SocketAddr,
    pub nvme_tcp: SocketAddr,
    /// Variables for each command.
    pub environment: Vec<(&'static str, &'static str)>,
    process: Option<Running>,
    folder: TempDir,
}

impl Node {
    /// Starts a node whose configuration is `yaml`; see [`Self::configure`].
    pub fn serving(yaml: &str) -> Self {
        let mut node = Self::new(yaml);
        node.start();
        node
    }

    /// A node that is configured and not yet started.
    pub fn new(yaml: &str) -> Self {
        let (ip, ports) =
            if is_network_private() { (HOST_ADDRESS, [3260, 4420]) } else { (own_address(), [13260, 14420]) };
        let [iscsi, nvme_tcp] = ports.map(|port| SocketAddr::from((ip, port)));
        let node =
            Self { iscsi, nvme_tcp, environment: Vec::new(), process: None, folder: TempDir::new().unwrap() };
        node.configure(yaml);
        node
    }

    /// Writes `yaml` as the configuration, adding both front ends. To give one more keys, write its
    /// section yourself, as in `iscsi: { $ISCSI, auth: [..] }` or `nvme_tcp: { $NVME_TCP, auth: [..] }`.
    pub fn configure(&self, yaml: &str) {
        let mut yaml = yaml.to_owned();
        for (key, address, name) in [("iscsi", self.iscsi, IQN), ("nvme_tcp", self.nvme_tcp, NQN)] {
            let marker = format!("${}", key.to_uppercase());
            if !yaml.contains(&marker) {
                yaml += &format!("\n{key}: {{ {marker} }}");
            }
            yaml = yaml.replace(&marker, &format!("listen: [\"{address}\"], name: \"{name}\""));
        }
        fs::write(self.path("node.yaml"), yaml).unwrap();
    }

    /// A path in the node's folder, which also holds `node.yaml` and `state`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn iscsi_url(&self, lun: u32) -> String {
        format!("iscsi://{}/{IQN}/{lun}", self.iscsi)
    }

    pub fn start(&mut self) {
        self.start_with(&mut self.command("serve"));
    }

    /// Starts the node by another command, which must `exec` it.
    pub fn start_with(&mut self, command: &mut Command) {
        let mut process = Running::start(command);
        process.wait_for("ready");
        self.process = Some(process);
    }

    /// The numbers that follow `marker` in one of the node's files in `/proc`.
    pub fn proc_numbers(&self, file: &str, marker: &str) -> Vec<u64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.process().id())).unwrap();
        text.rsplit_once(marker).unwrap().1.split_whitespace().map(|word| word.parse().unwrap_or(0)).collect()
    }

    pub fn has_open(&self, file: &Path) -> bool {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.process().id())).unwrap();
        descriptors.flatten().any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == file))
    }

    pub fn resident_bytes(&self) -> u64 {
        self.proc_numbers("status", "VmRSS:")[0] << 10
    }

    pub fn process(&self) -> &Running {
        self.process.as_ref().expect("the node is not running")
    }

    /// `kill -9`, and a new start without waiting for the old process to be gone.
    pub fn crash_and_restart(&mut self) {
        self.process().signal(Signal::KILL);
        let dying = self.process.take();
        self.start();
        assert_killed(dying);
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        assert_killed(self.process.take());
    }

    /// SIGTERM, which must end the node cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        self.process.take().unwrap().finish().succeeds();
    }

    /// Stops the node, and asserts that `spillway check` finds it sound.
    #[track_caller]
    pub fn stop_and_check(&mut self) {
        self.stop();
        self.run("check").succeeds();
    }

    /// `spillway` with these space-separated words, for this node.
    pub fn command(&self, words: &str) -> Command {
        let mut command = spillway();
        command.envs(self.environment.iter().copied());
        command.args(words.split_whitespace()).arg("--config").arg(self.path("node.yaml"));
        command
    }

    pub fn run(&self, words: &str) -> Finished {
        run(&mut self.command(words))
    }

    /// What a command that must succeed prints with `--json`.
    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&run(self.command(words).arg("--json")).succeeds()).unwrap()
    }
}

fn assert_killed(process: Option<Running>) {
    let end = process.unwrap().finish();
    assert!(
        end.status.code().is_none() && !end.stderr.contains("panicked"),
        "the node had failed:\n{}",
        end.stderr
    );
}

/// All of 127.0.0.0/8 is loopback, so no two nodes need compete for a port.
pub(super) fn own_address() -> Ipv4Addr {
    static NODES: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, NODES.fetch_add(1, Relaxed), high, low)
}
