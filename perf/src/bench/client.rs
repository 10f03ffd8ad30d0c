//! Runs each load generator as a process on the client core, and reads its figures.

use std::process::Command;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use spillway_perf::Report;

use super::process::Process;
use super::rows::{Backing, Operation, Protocol, Row, Shape};
use super::target::{Contender, IQN, NQN, SECTOR_BYTES, Target};
use super::{RUN_LIMIT, Rig};
use crate::Failure;

const FILL_LIMIT: Duration = Duration::from_secs(6 * 3600);
/// `qemu-img bench` runs for a count, which a trial of this many requests settles.
const TRIAL_REQUESTS: u64 = 10_000;
/// `qemu-img bench` has no random mode, so it strides by a prime number of blocks.
const STRIDE_BLOCKS: u64 = 40_009;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Client {
    SpillwayPerf,
    SpdkNvmePerf,
    IscsiPerf,
    QemuImg,
    #[value(skip)]
    Fio,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Sample {
    pub iops: f64,
    pub mean_us: Option<f64>,
    pub p99_us: Option<f64>,
    /// The target's CPU time for each request.
    pub cpu_us: Option<f64>,
}

impl Client {
    pub fn name(self) -> &'static str {
        match self {
            Self::SpillwayPerf => "spillway-perf",
            Self::SpdkNvmePerf => "spdk_nvme_perf",
            Self::IscsiPerf => "iscsi-perf",
            Self::QemuImg => "qemu-img",
            Self::Fio => "fio",
        }
    }

    /// The clients that can drive a row's targets.
    pub fn of(rig: &Rig, row: &Row) -> Vec<Self> {
        match (row.protocol, row.operation) {
            (Protocol::Nvme, _) if rig.spdk.is_some() => vec![Self::SpillwayPerf, Self::SpdkNvmePerf],
            (Protocol::Nvme, _) => vec![Self::SpillwayPerf],
            (Protocol::Iscsi, Operation::Read) => vec![Self::IscsiPerf],
            (Protocol::Iscsi, Operation::Write) => vec![Self::QemuImg],
        }
    }

    /// The command that drives a row for `seconds`, if it runs for one part in `parts` of the time.
    pub fn timed(
        self,
        rig: &Rig,
        target: &Target,
        row: &Row,
        seconds: u32,
        parts: u32,
    ) -> Result<Command, Failure> {
        let time = seconds.saturating_mul(parts).to_string();
        let mut command = self.command(rig, target, row)?;
        match self {
            Self::SpillwayPerf => command.args(["--time", &time]),
            Self::SpdkNvmePerf | Self::IscsiPerf => command.args(["-t", &time]),
            Self::Fio => command.args(["--time_based", &format!("--runtime={time}")]),
            Self::QemuImg => {
                let mut trial = self.command(rig, target, row)?;
                let rate = self.run(rig, trial.args(["-c", &TRIAL_REQUESTS.to_string()]), RUN_LIMIT)?.iops;
                command.args(["-c", &format!("{:.0}", rate * f64::from(seconds))])
            }
        };
        Ok(command)
    }

    /// The command for a row, less its length.
    fn command(self, rig: &Rig, target: &Target, row: &Row) -> Result<Command, Failure> {
        let (block, depth, pattern) = (row.shape.block_bytes, row.shape.depth, row.pattern());
        let (address, is_read) = (target.address, row.operation == Operation::Read);
        let lun = u8::from(!matches!(target.contender, Contender::Spdk(_)));
        let url = format!("iscsi://{address}/{IQN}/{lun}");
        let mut command = Command::new(match self {
            Self::SpillwayPerf => std::env::current_exe()?,
            Self::SpdkNvmePerf => rig.spdk_program(self.name())?,
            _ => self.name().into(),
        });
        // A disk is worked by the kernel or a hypervisor, whose CPU time a spinning client would take.
        let spin = if row.backing == Backing::Memory { "--spin" } else { "" };
        let arguments = match self {
            Self::SpillwayPerf => format!(
                "run --json {spin} --address {address} --subsystem {NQN} -b {block} -d {depth} -r {} -p {}",
                if is_read { 100 } else { 0 },
                if row.shape.is_random { "random" } else { "sequential" },
            ),
            Self::SpdkNvmePerf => {
                let (host, port) = (address.ip(), address.port());
                let names = format!("subnqn:{NQN} hostnqn:{NQN}-host");
                command.args(["-r", &format!("trtype:TCP adrfam:IPv4 traddr:{host} trsvcid:{port} {names}")]);
                let percentiles = if depth == 1 { "-L" } else { "" };
                format!(
                    "--no-huge -s 512 -c [{}] -o {block} -q {depth} -w {pattern} {percentiles}",
                    rig.cores()?.client
                )
            }
            Self::IscsiPerf => format!("--random -m {depth} -b {} {url}", block / SECTOR_BYTES),
            Self::QemuImg => {
                let step = block * if row.shape.is_random { STRIDE_BLOCKS } else { 1 };
                format!("bench -f raw -t none -w --pattern=165 -s {block} -S {step} -d {depth} {url}")
            }
            Self::Fio => {
                command
                    .arg(format!("--filename={}", target.file().display().to_string().replace(':', "\\:")));
                format!(
                    "--name=raw --thread --ioengine=io_uring --direct=1 --norandommap --randrepeat=0 \
                     --output-format=json --size={} --bs={block} --iodepth={depth} --rw={pattern}",
                    rig.size
                )
            }
        };
        command.args(arguments.split_whitespace());
        Ok(command)
    }

    pub fn start(self, rig: &Rig, command: &mut Command) -> Result<Process, Failure> {
        let cores = rig.cores()?;
        Process::start(command, if self == Self::Fio { cores.target } else { cores.client })
    }

    pub fn run(self, rig: &Rig, command: &mut Command, limit: Duration) -> Result<Sample, Failure> {
        self.read(&self.start(rig, command)?.finish(limit)?)
    }

    /// The figures in all that the client printed.
    pub fn read(self, output: &str) -> Result<Sample, Failure> {
        let sample = self.parse(output).filter(|sample| sample.iops > 0.0 && sample.iops.is_finite());
        Ok(sample.ok_or_else(|| format!("found no rate in the output of {}:\n{output}", self.name()))?)
    }

    fn parse(self, output: &str) -> Option<Sample> {
        let after = |marker: &str, index: usize| -> Option<f64> {
            output.rsplit_once(marker)?.1.split_whitespace().nth(index)?.trim_end_matches("us").parse().ok()
        };
        let (iops, mean_us, p99_us) = match self {
            Self::SpillwayPerf => {
                let total = serde_json::from_str::<Report>(output).ok()?.total;
                (total.iops, Some(total.latency.mean_us), Some(total.latency.p99_us))
            }
            Self::SpdkNvmePerf => (after("\nTotal ", 1)?, after("\nTotal ", 3), after("99.00000% :", 0)),
            Self::IscsiPerf => (after("iops average", 0)?, None, None),
            Self::QemuImg => (after("Sending", 0)? / after("Run completed in", 0)?, None, None),
            Self::Fio => {
                let report: Value = serde_json::from_str(&output[output.find('{')?..]).ok()?;
                let rate = |direction: &str| report["jobs"][0][direction]["iops"].as_f64();
                (rate("read")? + rate("write")?, None, None)
            }
        };
        Some(Sample { iops, mean_us, p99_us, cpu_us: None })
    }
}

/// Writes as many bytes as the LUN has, `passes` times.
pub fn overwrite(rig: &Rig, target: &Target, shape: Shape, passes: u64) -> Result<(), Failure> {
    let Target { protocol, backing, .. } = *target;
    let (client, extent) = match (target.contender, protocol) {
        (Contender::Raw, _) => (Client::Fio, format!("--loops={passes}")),
        (_, Protocol::Nvme) => (Client::SpillwayPerf, format!("--passes={passes}")),
        (_, Protocol::Iscsi) => (Client::QemuImg, format!("-c{}", passes * rig.size / shape.block_bytes)),
    };
    let row = Row { protocol, backing, shape, operation: Operation::Write, goals: &[] };
    client.run(rig, client.command(rig, target, &row)?.arg(extent), FILL_LIMIT).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_client_s_final_figures_are_read() {
        let spdk = "Device Information : IOPS\nTotal   :  46000.50  179.69  21.70  15.00  900.00\n 99.00000% :  31.500us\n";
        let sample = Sample { iops: 46_000.5, mean_us: Some(21.7), p99_us: Some(31.5), cpu_us: None };
        assert_eq!(Client::SpdkNvmePerf.parse(spdk), Some(sample));
        for (client, output) in [
            (
                Client::IscsiPerf,
                "iops current 9 (1 MB/s), iops average 7 (1 MB/s)\riops average 500 (2 MB/s)\n",
            ),
            (
                Client::QemuImg,
                "Sending 1000 write requests, 4096 bytes each\nRun completed in 2.000 seconds.\n",
            ),
            (Client::Fio, r#"note: x {"jobs": [{"read": {"iops": 0.0}, "write": {"iops": 500.0}}]}"#),
        ] {
            assert_eq!(client.parse(output).unwrap().iops, 500.0);
            assert_eq!(client.parse("login failed"), None);
        }
    }
}
