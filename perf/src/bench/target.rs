//! Starts each contender on the target core with one LUN of 512-byte sectors, on loopback, with its own defaults.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::Rig;
use super::process::Process;
use super::rows::{Backing, Peer, Protocol};
use crate::Failure;

pub const NQN: &str = "nqn.2026-12.local.spillway:bench";
pub const IQN: &str = "iqn.2026-12.local.spillway:bench";
pub const SECTOR_BYTES: u64 = 512;
const START_LIMIT: Duration = Duration::from_secs(60);
/// What SPDK needs besides a RAM disk.
const SPDK_BASE_MIB: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Spillway,
    Raw,
    Tgt,
    /// With this kind of block device.
    Spdk(&'static str),
}

impl Contender {
    pub fn of(peer: Peer, backing: Backing) -> Vec<Self> {
        match (peer, backing) {
            (Peer::Raw, _) => vec![Self::Raw],
            (Peer::Tgt, _) => vec![Self::Tgt],
            (Peer::Spdk, Backing::Memory) => vec![Self::Spdk("malloc")],
            (Peer::Spdk, _) => vec![Self::Spdk("uring"), Self::Spdk("aio")],
        }
    }

    pub fn name(self) -> String {
        match self {
            Self::Spillway => "Spillway".into(),
            Self::Raw => "raw file".into(),
            Self::Tgt => "tgt".into(),
            Self::Spdk(device) => format!("SPDK {device}"),
        }
    }
}

pub struct Target {
    pub contender: Contender,
    pub protocol: Protocol,
    pub backing: Backing,
    pub address: SocketAddr,
    /// The raw file has none.
    process: Option<Process>,
    folder: TempDir,
}

impl Target {
    pub fn start(
        rig: &Rig,
        contender: Contender,
        protocol: Protocol,
        backing: Backing,
    ) -> Result<Self, Failure> {
        let is_tmpfs = contender == Contender::Tgt && backing == Backing::Memory;
        let parent = if is_tmpfs { Path::new("/dev/shm") } else { &rig.dir };
        let folder = fs::create_dir_all(parent).and_then(|()| TempDir::with_prefix_in("bench-", parent));
        let folder = folder
            .map_err(|cause| format!("cannot make a folder in {parent:?}: {cause}; choose another --dir"))?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut target = Self { contender, protocol, backing, address, process: None, folder };
        target.process = match contender {
            Contender::Spillway => Some(target.start_spillway(rig)?),
            Contender::Raw => None,
            Contender::Tgt => Some(target.start_tgt(rig)?),
            Contender::Spdk(device) => Some(target.start_spdk(rig, device)?),
        };
        Ok(target)
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("disk.img")
    }

    pub fn process_id(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    /// Stops the process, since one that polls would take the core from the others.
    pub fn pause(&mut self) -> Result<(), Failure> {
        self.process.as_mut().map_or(Ok(()), |process| process.signal(Signal::STOP))
    }

    /// Empties the disk's cache, so that a run does not pay for what was written before it.
    pub fn flush(&self) -> Result<(), Failure> {
        if self.backing != Backing::Memory {
            File::open(self.file())?.sync_data()?;
        }
        Ok(())
    }

    pub fn resume(&mut self) -> Result<(), Failure> {
        self.process.as_mut().map_or(Ok(()), |process| process.signal(Signal::CONT))
    }

    fn device_bytes(&self, rig: &Rig) -> u64 {
        match self.backing {
            Backing::Aged => rig.size / 4 * 5,
            Backing::File => rig.size * 4,
            Backing::Memory => rig.size * 2,
        }
    }

    fn start_spillway(&self, rig: &Rig) -> Result<Process, Failure> {
        let device = match self.backing {
            Backing::Memory => format!("memory: {}", self.device_bytes(rig)),
            Backing::File | Backing::Aged => format!("path: disk.img, size: {}", self.device_bytes(rig)),
        };
        let (front_end, name) =
            if self.protocol == Protocol::Nvme { ("nvme_tcp", NQN) } else { ("iscsi", IQN) };
        let (core, address, size) = (rig.cores()?.target, self.address, rig.size);
        let configuration = format!(
            "state_dir: state\n\
             cores: [{core}]\n\
             {front_end}: {{ listen: [\"{address}\"], name: \"{name}\" }}\n\
             aggregates: [{{ name: bench, devices: [{{ {device} }}], volumes: [v0] }}]\n\
             luns: [{{ name: bench, id: 1, size: {size}, volume: v0 }}]\n"
        );
        fs::write(self.folder.path().join("spillway.yaml"), configuration)?;
        let mut command = Command::new(rig.spillway()?);
        let mut process = Process::start(
            command.args(["serve", "--config", "spillway.yaml"]).current_dir(&self.folder),
            core,
        )?;
        process.wait_until(START_LIMIT, |process| {
            process.output().lines().any(|line| line.starts_with("ready"))
        })?;
        Ok(process)
    }

    fn start_tgt(&self, rig: &Rig) -> Result<Process, Failure> {
        File::create(self.file())?.set_len(rig.size)?;
        let core = rig.cores()?.target;
        let start = |program, arguments: &str| {
            let mut command = Command::new(program);
            command
                .args(arguments.split_whitespace())
                .env("TGT_IPC_SOCKET", "control")
                .current_dir(&self.folder);
            Process::start(&mut command, core)
        };
        let administer =
            |arguments: &str| start("tgtadm", &format!("--lld iscsi {arguments}"))?.finish(START_LIMIT);
        let mut process = start("tgtd", &format!("--foreground --iscsi portal={}", self.address))?;
        process.wait_until(START_LIMIT, |_| administer("--mode target --op show").is_ok())?;
        let direct = if self.backing == Backing::Memory { "" } else { "--bsoflags direct" };
        administer(&format!("--mode target --op new --tid 1 --targetname {IQN}"))?;
        administer(&format!(
            "--mode logicalunit --op new --tid 1 --lun 1 --backing-store disk.img {direct}"
        ))?;
        administer(&format!("--mode target --op bind --tid 1 --initiator-address {}", self.address.ip()))?;
        Ok(process)
    }

    fn start_spdk(&self, rig: &Rig, device: &str) -> Result<Process, Failure> {
        let (block_device, storage, memory_mib) = if self.backing == Backing::Memory {
            let disk =
                json!({ "name": "disk", "block_size": SECTOR_BYTES, "num_blocks": rig.size / SECTOR_BYTES });
            ("disk", vec![call("bdev_malloc_create", disk)], rig.size >> 20)
        } else {
            File::create(self.file())?.set_len(self.device_bytes(rig))?;
            let file = json!({ "name": "disk", "filename": "disk.img", "block_size": SECTOR_BYTES });
            let store = json!({ "bdev_name": "disk", "lvs_name": "store", "clear_method": "none" });
            let volume = json!({ "lvs_name": "store", "lvol_name": "thin", "size_in_mib": rig.size >> 20, "thin_provision": true });
            let calls = [
                (&*format!("bdev_{device}_create"), file),
                ("bdev_lvol_create_lvstore", store),
                ("bdev_lvol_create", volume),
            ]
            .map(|(method, parameters)| call(method, parameters));
            ("store/thin", calls.into(), 0)
        };
        let (program, front_end) = match self.protocol {
            Protocol::Nvme => ("nvmf_tgt", spdk_nvme(self.address, block_device)),
            Protocol::Iscsi => ("iscsi_tgt", spdk_iscsi(self.address, block_device)),
        };
        let configuration = json!({ "subsystems": [{ "subsystem": "bdev", "config": storage }, front_end] });
        fs::write(self.folder.path().join("spdk.json"), configuration.to_string())?;
        let core = rig.cores()?.target;
        let mut command = Command::new(rig.spdk_program(program)?);
        // Tracing would leave a file in /dev/shm behind every killed target.
        command.args(["--num-trace-entries", "0"]);
        command.args([
            "--no-huge",
            "--no-pci",
            "--no-rpc-server",
            "--disable-cpumask-locks",
            "--json",
            "spdk.json",
        ]);
        command.args([
            "--mem-size",
            &(SPDK_BASE_MIB + memory_mib).to_string(),
            "--cpumask",
            &format!("[{core}]"),
        ]);
        let mut process = Process::start(command.current_dir(&self.folder), core)?;
        process.wait_until(START_LIMIT, |_| TcpStream::connect(self.address).is_ok())?;
        Ok(process)
    }
}

fn call(method: &str, parameters: Value) -> Value {
    json!({ "method": method, "params": parameters })
}

fn spdk_nvme(address: SocketAddr, block_device: &str) -> Value {
    let listener = json!({ "trtype": "TCP", "adrfam": "IPv4", "traddr": address.ip(), "trsvcid": address.port().to_string() });
    let calls = [
        call("nvmf_create_transport", json!({ "trtype": "TCP" })),
        call("nvmf_create_subsystem", json!({ "nqn": NQN, "allow_any_host": true })),
        call("nvmf_subsystem_add_ns", json!({ "nqn": NQN, "namespace": { "bdev_name": block_device } })),
        call("nvmf_subsystem_add_listener", json!({ "nqn": NQN, "listen_address": listener })),
    ];
    json!({ "subsystem": "nvmf", "config": calls })
}

fn spdk_iscsi(address: SocketAddr, block_device: &str) -> Value {
    let portal = json!({ "host": address.ip(), "port": address.port().to_string() });
    let node = json!({
        "name": IQN,
        "alias_name": "bench",
        "pg_ig_maps": [{ "pg_tag": 1, "ig_tag": 1 }],
        "luns": [{ "bdev_name": block_device, "lun_id": 0 }],
        "queue_depth": 64,
        "disable_chap": true,
    });
    let calls = [
        call("iscsi_create_portal_group", json!({ "tag": 1, "portals": [portal], "wait": true })),
        call(
            "iscsi_create_initiator_group",
            json!({ "tag": 1, "initiators": ["ANY"], "netmasks": ["127.0.0.1/32"] }),
        ),
        call("iscsi_create_target_node", node),
        call("iscsi_start_portal_group", json!({ "tag": 1 })),
    ];
    json!({ "subsystem": "iscsi", "config": calls })
}
