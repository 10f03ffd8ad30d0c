//! A node for one scenario: it runs on the last core and its load on the first.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::{self, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::Value;
use spillway_perf::{Load, Pattern, Until, Workload};
use tempfile::TempDir;

use crate::bench::Process;
use crate::{Failure, interrupt};

pub const MIB: u64 = 1 << 20;
pub const NO_REBALANCING: &str = "rebalance: { enabled: false }";
const PATIENCE: Duration = Duration::from_secs(120);
const SLEEP_STEP: Duration = Duration::from_millis(100);

/// What scenarios run on.
#[derive(clap::Args)]
pub struct Rig {
    /// The binary to run [default: `spillway` beside this program]
    #[arg(long, value_name = "FILE")]
    spillway: Option<PathBuf>,
    /// A folder for the nodes' state, which is removed afterwards
    #[arg(long, default_value = "target/bench")]
    pub dir: PathBuf,
}

impl Rig {
    fn spillway(&self) -> Result<Command, Failure> {
        let beside = std::env::current_exe()?.with_file_name("spillway");
        Ok(Command::new(path::absolute(self.spillway.as_ref().unwrap_or(&beside))?))
    }

    pub fn folder(&self) -> Result<TempDir, Failure> {
        let folder = fs::create_dir_all(&self.dir).and_then(|()| TempDir::with_prefix_in("node-", &self.dir));
        Ok(folder.map_err(|cause| {
            format!("cannot make a folder in {:?}: {cause}; choose another --dir", self.dir)
        })?)
    }
}

pub struct Node {
    pub process: Process,
    pub address: SocketAddr,
    core: usize,
    client_core: usize,
    folder: TempDir,
}

/// The YAML for volumes `v0` and up, each on a device of its own.
pub fn volumes(count: u32, device: &str) -> String {
    let one = |index| format!("  - {{ name: a{index}, devices: [{{ {device} }}], volumes: [v{index}] }}\n");
    format!("aggregates:\n{}", (0..count).map(one).collect::<String>())
}

/// The YAML for LUNs `lun1` and up, with IDs to match. Each item gives one its size and place.
pub fn luns(items: impl IntoIterator<Item = String>) -> String {
    let one = |(id, item)| format!("  - {{ name: lun{id}, id: {id}, {item} }}\n");
    format!("luns:\n{}", (1..).zip(items).map(one).collect::<String>())
}

/// A figure that the API promises.
pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn sleep_until(time: Instant) -> Result<(), Failure> {
    while !interrupt::is_raised() {
        let Some(left) = time.checked_duration_since(Instant::now()) else { return Ok(()) };
        std::thread::sleep(left.min(SLEEP_STEP));
    }
    Err("interrupted".into())
}

/// In order, and at least one.
pub fn allowed_cores() -> Result<Vec<usize>, Failure> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect())
}

impl Node {
    pub fn start(rig: &Rig, yaml: &str) -> Result<Self, Failure> {
        Self::start_on(rig, yaml, allowed_cores()?.pop().ok_or("this process may use no core")?)
    }

    pub fn start_on(rig: &Rig, yaml: &str, core: usize) -> Result<Self, Failure> {
        Self::start_in(rig, rig.folder()?, yaml, core)
    }

    /// Kills the node, and starts it again on the same devices.
    pub fn restart(self, rig: &Rig, yaml: &str) -> Result<Self, Failure> {
        drop(self.process);
        Self::start_in(rig, self.folder, yaml, self.core)
    }

    fn start_in(rig: &Rig, folder: TempDir, yaml: &str, core: usize) -> Result<Self, Failure> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let client_core = allowed_cores()?[0];
        let front_end = format!("nvme_tcp: {{ listen: [\"{address}\"] }}");
        fs::write(folder.path().join("spillway.yaml"), format!("state_dir: state\n{front_end}\n{yaml}"))?;
        let mut command = rig.spillway()?;
        command.args(["serve", "--config", "spillway.yaml"]).current_dir(&folder);
        let mut process = Process::start(&mut command, core)?;
        process
            .wait_until(PATIENCE, |process| process.output().lines().any(|line| line.starts_with("ready")))?;
        Ok(Self { process, address, core, client_core, folder })
    }

    /// 4 KiB random reads of these LUNs, with the same addresses in every run.
    pub fn reads(&self, ids: impl IntoIterator<Item = u32>, depth: u16) -> Workload {
        let (namespaces, interval) = (ids.into_iter().collect(), Duration::from_millis(500));
        Workload { namespaces, depth, interval, seed: Some(1), ..Workload::new(self.address) }
    }

    /// Writes these LUNs from end to end, since a hole is read without the device.
    pub fn fill(&self, ids: impl IntoIterator<Item = u32>) -> Result<(), Failure> {
        for id in ids {
            let pattern = Pattern::Sequential;
            self.run(
                Workload { read_percent: 0, block_bytes: MIB, pattern, ..self.reads([id], 4) },
                Until::Passes(1),
            )?;
        }
        // An exact status takes a consistency point, which would otherwise fall into the run.
        self.get("status").map(drop)
    }

    pub fn run(&self, workload: Workload, until: Until) -> Result<spillway_perf::Report, Failure> {
        let mut load = Load::connect(workload)?;
        let report = self.on_client_core(|| load.run(until))??;
        if interrupt::is_raised() { Err("interrupted".into()) } else { Ok(report) }
    }

    pub fn spawn(&self, load: Load) -> Result<spillway_perf::Running, Failure> {
        self.on_client_core(|| load.spawn())
    }

    /// Threads that `work` starts stay on that core.
    fn on_client_core<T>(&self, work: impl FnOnce() -> T) -> Result<T, Failure> {
        let (before, mut core) = (sched_getaffinity(None)?, CpuSet::new());
        core.set(self.client_core);
        sched_setaffinity(None, &core)?;
        let result = work();
        sched_setaffinity(None, &before)?;
        Ok(result)
    }

    /// What a command prints.
    pub fn command(&self, rig: &Rig, words: &[&str]) -> Result<String, Failure> {
        let mut command = rig.spillway()?;
        command.args(words).args(["--state-dir", "state"]).current_dir(&self.folder);
        Process::start(&mut command, self.client_core)?.finish(PATIENCE)
    }

    pub fn get(&self, path: &str) -> Result<Value, Failure> {
        self.call("GET", path, "")
    }

    pub fn post(&self, path: &str, body: &Value) -> Result<Value, Failure> {
        self.call("POST", path, &body.to_string())
    }

    /// Asks directly: a process for each look would take CPU from what is measured.
    fn call(&self, method: &str, path: &str, body: &str) -> Result<Value, Failure> {
        let socket = self.folder.path().join("state/control.sock");
        let mut stream = UnixStream::connect(&socket).map_err(|cause| {
            format!("cannot open {socket:?}: {cause}; if that is too long, choose another --dir")
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let request = format!("{method} /v1/{path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes())?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply)?;
        match reply.split_once("\r\n\r\n") {
            Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(serde_json::from_str(body)?),
            _ => Err(format!("the node refused {method} {path}: {reply}").into()),
        }
    }

    /// The time of each cutover, in seconds since 1970.
    pub fn cutovers(&self) -> Result<Vec<f64>, Failure> {
        let events = self.get("events")?;
        let started = items(&events).iter().filter(|event| event["kind"] == "move_started");
        Ok(started.map(|event| number(&event["time_unix_ms"]) / 1e3).collect())
    }
}
