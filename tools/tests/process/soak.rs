//! Mixed verifying load on both protocols, while LUNs move, snapshots come and go, and nodes are killed.
//!
//! `make soak` sets its length. A kill hides a leak, so there is none in the second half, by which the
//! memory is judged.

use std::collections::VecDeque;
use std::env;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use spillway_perf::{Load, Workload};

use crate::support::{Cluster, Node, PATIENCE, Running, THREE_NODES, verifying_load, wait_until};

const ALONE: &str = "
cache: 16MiB
aggregates:
  - { name: a, devices: [{ path: a.img, size: 2GiB }], volumes: [v0, v1] }
  - { name: b, layout: mirror, devices: [{ path: b.img, size: 1GiB }, { path: c.img, size: 1GiB }], volumes: [v2] }
stripe_sets: [{ name: wide, volumes: [v0, v1, v2] }]
rebalance: { window: 2s }
";
const LUN_MIB: u64 = 32;
/// With IDs from 1. The last is for iSCSI.
const LUNS: [&str; 4] = ["plain", "striped", "sectors", "scsi"];
const CLONE_ID: u32 = 9;
const CHUNK_BYTES: usize = 32 << 10;
const CHUNKS: usize = (LUN_MIB << 20) as usize / CHUNK_BYTES;
const SNAPSHOTS_KEPT: usize = 3;
/// What the last third may add to the nodes' memory, as their pools reach their peaks. Their sum counts, since a
/// relocation takes an aggregate's memory from one node to another.
const GROWTH_MAX_BYTES: u64 = 24 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Act {
    Move,
    Snapshot,
    Relocate,
    Kill,
}

struct Soak<'a> {
    nodes: &'a mut [Node],
    random: fastrand::Rng,
    /// The byte that fills each chunk of the iSCSI LUN.
    chunks: Vec<u8>,
    /// The oldest first, each with `chunks` as they were.
    snapshots: VecDeque<(String, Vec<u8>)>,
    acts: Vec<Act>,
}

/// QEMU, once it is connected and at work. It reconnects by itself, and fails if a read differs.
fn start_qemu(url: &str, commands: impl IntoIterator<Item = String>) -> Running {
    let mut qemu = Command::new("stdbuf");
    qemu.args(["-oL", "qemu-io", "-f", "raw", "-t", "none", "-d", "unmap", "-c", "length"]);
    let mut qemu =
        Running::start(qemu.args(commands.into_iter().flat_map(|text| ["-c".into(), text])).arg(url));
    qemu.wait_for(&format!("{LUN_MIB} MiB"));
    qemu
}

fn read(chunk: usize, byte: u8) -> String {
    format!("read -q -P {byte} {} {CHUNK_BYTES}", chunk * CHUNK_BYTES)
}

impl Soak<'_> {
    fn pick(&mut self, list: &str) -> String {
        let status = self.nodes[0].json("status");
        self.random.choice(status[list].as_array().unwrap()).unwrap()["name"].as_str().unwrap().to_owned()
    }

    fn verify(&self, lun: u32, chunks: &[u8]) {
        let reads = chunks.iter().enumerate().map(|(chunk, &byte)| read(chunk, byte));
        start_qemu(&self.nodes[0].iscsi_url(lun), reads).finish().succeeds();
    }

    fn start_iscsi(&mut self) -> Running {
        let url = self.random.choice(self.nodes.iter()).unwrap().iscsi_url(LUNS.len() as u32);
        let command = |_| {
            let chunk = self.random.usize(..CHUNKS);
            let (place, byte) = (format!("{} {CHUNK_BYTES}", chunk * CHUNK_BYTES), &mut self.chunks[chunk]);
            match self.random.u8(..10) {
                0..4 => read(chunk, *byte),
                4 => {
                    *byte = 0;
                    format!("write -q -z -u {place}")
                }
                _ => {
                    *byte = self.random.u8(1..);
                    format!("write -q -P {byte} {place}")
                }
            }
        };
        start_qemu(&url, (0..500).map(command))
    }

    fn perform(&mut self, act: Act) {
        let (name, before) = (format!("s{}", self.acts.len()), self.chunks.clone());
        if act == Act::Snapshot {
            self.nodes[0].run(&format!("snapshot create scsi {name}")).succeeds();
        }
        let qemu = self.start_iscsi();
        match act {
            Act::Move => self.move_something(),
            Act::Snapshot => self.turn_snapshots(name, before),
            Act::Relocate => {
                let aggregate = self.pick("aggregates");
                let to = self.random.choice(self.nodes.iter()).unwrap().json("status")["node"].clone();
                let command = format!("aggregate relocate {aggregate} --to {}", to.as_str().unwrap());
                wait_until("no move vetoes the relocation", || {
                    let tried = self.nodes[0].run(&command);
                    assert!(
                        tried.status.success() || tried.stderr.contains("data is moving"),
                        "{}",
                        tried.stderr
                    );
                    tried.status.success()
                });
            }
            Act::Kill => {
                self.move_something();
                self.nodes[self.random.usize(..self.nodes.len())].crash_and_restart();
                wait_until("every aggregate is online", || {
                    let status = serde_json::from_str(&self.nodes[0].run("status --json").stdout)
                        .unwrap_or(Value::Null);
                    status["aggregates"]
                        .as_array()
                        .is_some_and(|all| all.iter().all(|own| own["state"] == "online"))
                });
            }
        }
        qemu.finish().succeeds();
        self.acts.push(act);
    }

    fn move_something(&mut self) {
        let (lun, to, start) =
            (self.random.choice(LUNS).unwrap(), self.pick("volumes"), self.random.u64(..LUN_MIB));
        let range = format!("--offset {start}M --length {}M", self.random.u64(1..=LUN_MIB - start));
        let moved = self.nodes[0].run(&format!("lun move {lun} --to {to} {range} --no-wait"));
        assert!(moved.status.success() || moved.stderr.contains("still being moved"), "{}", moved.stderr);
    }

    /// Takes snapshots under load, and checks and deletes the oldest.
    fn turn_snapshots(&mut self, name: String, chunks: Vec<u8>) {
        for lun in &LUNS[..3] {
            self.nodes[0].run(&format!("snapshot create {lun} {name}")).succeeds();
        }
        self.snapshots.push_back((name, chunks));
        if self.snapshots.len() > SNAPSHOTS_KEPT {
            self.drop_snapshot();
        }
    }

    fn drop_snapshot(&mut self) -> Option<()> {
        let ((name, chunks), node) = (self.snapshots.pop_front()?, &self.nodes[0]);
        node.run(&format!("lun clone scsi old --snapshot {name} --id {CLONE_ID}")).succeeds();
        self.verify(CLONE_ID, &chunks);
        node.run("lun delete old --yes").succeeds();
        LUNS.iter().for_each(|lun| drop(node.run(&format!("snapshot delete {lun} {name} --yes")).succeeds()));
        Some(())
    }

    /// Prints a line, and gives each node's memory.
    fn report(&self, elapsed: Duration) -> Vec<u64> {
        let memory: Vec<u64> = self.nodes.iter().map(Node::resident_bytes).collect();
        let count = |act| self.acts.iter().filter(|&&done| done == act).count();
        println!(
            "{:5} s: {:?} MiB resident; {} moves ended, {} rounds of snapshots, {} relocations, {} kills",
            elapsed.as_secs(),
            memory.iter().map(|bytes| bytes >> 20).collect::<Vec<_>>(),
            self.nodes[0].json("status")["moves"]["completed"],
            count(Act::Snapshot),
            count(Act::Relocate),
            count(Act::Kill),
        );
        memory
    }
}

/// `nodes` have a stripe set `wide`, and no LUN. Without a length, it does each thing once.
fn soak(nodes: &mut [Node], workloads: [Workload; 3]) {
    let setting = |name| env::var(name).ok().filter(|text| !text.is_empty());
    let length =
        setting("SPILLWAY_SOAK").map_or(Duration::ZERO, |text| humantime::parse_duration(&text).unwrap());
    let seed = setting("SPILLWAY_SEED").map_or_else(|| fastrand::u64(..), |text| text.parse().unwrap());
    println!("seed {seed}");
    for (id, lun) in (1..).zip(LUNS) {
        let place = if lun == "striped" { "--stripe-set wide" } else { "" };
        nodes[0].run(&format!("lun create {lun} --id {id} --size {LUN_MIB}M --hosts any {place}")).succeeds();
    }
    let [plain, striped, sectors] = workloads.map(|workload| Workload {
        reconnect: Some(PATIENCE),
        seed: Some(seed),
        interval: Duration::from_secs(60),
        ..workload
    });
    let mut loads = [
        Workload { connections: 2, depth: 16, span_bytes: None, ..plain },
        Workload { block_bytes: 96 << 10, depth: 2, digests: true, ..striped },
        Workload { block_bytes: 1536, depth: 4, span_bytes: Some(2 << 20), ..sectors },
    ]
    .map(|workload| Load::connect(workload).unwrap().spawn());

    let mut acts = vec![Act::Kill, Act::Move, Act::Snapshot];
    acts.extend((nodes.len() > 1).then_some(Act::Relocate));
    let random = fastrand::Rng::with_seed(seed);
    let mut soak =
        Soak { nodes, random, chunks: vec![0; CHUNKS], snapshots: VecDeque::new(), acts: Vec::new() };
    let (began, mut memory) = (Instant::now(), Vec::new());
    while soak.acts.len() < acts.len() || began.elapsed() < length {
        loads.iter_mut().for_each(|load| load.wait_for_writes(100).unwrap());
        let may_kill = began.elapsed() < length / 2 && soak.random.u8(..3) == 0;
        let any = soak.random.choice(&acts[usize::from(!may_kill)..]).unwrap();
        soak.perform(*acts.get(soak.acts.len()).unwrap_or(any));
        if began.elapsed() >= length / 20 * (memory.len() as u32 + 1) {
            memory.push((began.elapsed(), soak.report(began.elapsed())));
        }
    }
    let last = soak.report(began.elapsed());
    for (lun, load) in LUNS.iter().zip(loads) {
        let report = load.finish().unwrap();
        println!("{lun}: {} requests, {} blocks read back", report.total.requests, report.checked_blocks);
        assert!(report.checked_blocks > 0);
    }
    soak.verify(LUNS.len() as u32, &soak.chunks);
    while soak.drop_snapshot().is_some() {}
    if let Some((_, settled)) = memory.iter().find(|(at, _)| !length.is_zero() && *at >= length * 2 / 3) {
        let is_flat = last.iter().sum::<u64>() <= settled.iter().sum::<u64>() + GROWTH_MAX_BYTES;
        assert!(is_flat, "memory grew from {settled:?} to {last:?} bytes");
    }
}

#[test]
#[ignore = "needs qemu-io"]
fn one_node() {
    let mut nodes = [Node::serving(ALONE)];
    let workloads = [1, 2, 3].map(|lun| verifying_load(&nodes[0], lun));
    soak(&mut nodes, workloads);
    nodes[0].stop();
    print!("{}", nodes[0].run("check").succeeds());
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn three_nodes() {
    let (storage, _) = THREE_NODES.split_once("luns:").unwrap();
    let mut cluster = Cluster::serving(&format!("{storage}cache: 16MiB\nrebalance: {{ window: 2s }}"));
    let workloads = [1, 2, 3].map(|lun| cluster.load(&[0, 1, 2], lun));
    soak(&mut cluster.nodes, workloads);
    cluster.settle(0);
    cluster.stop_and_check();
}
