//! Benchmarks beside other targets, and profiles.
//!
//! One target runs at a time, on one core, with its client on another. The contenders of a row take turns,
//! so that a noisy disk or neighbour troubles them all alike.

mod chart;
mod client;
mod process;
mod rows;
mod table;
mod target;
mod turns;

use std::fs;
use std::path::{self, PathBuf};
use std::process::Command;
use std::time::Duration;

use clap::value_parser;
use rustix::thread::{CpuSet, sched_getaffinity};
use serde_json::json;
use spillway_perf::units::parse_size;

use self::client::Client;
pub use self::process::{Process, cpu_seconds};
use self::rows::{Backing, LARGE, Operation, Peer, Row, SINGLE, SMALL};
use self::table::Series;
use self::target::{Contender, Target};
use crate::Failure;

/// SPDK's thin volumes come in clusters of this size.
const SIZE_UNIT_BYTES: u64 = 4 << 20;
/// On top of a run's own time.
const RUN_LIMIT: Duration = Duration::from_secs(120);
const PERF_LIMIT: Duration = Duration::from_secs(120);

/// What a benchmark runs on.
#[derive(clap::Args)]
struct Rig {
    /// The folder of an SPDK build, to compare with its targets and use its client too
    #[arg(long, value_name = "DIR")]
    spdk: Option<PathBuf>,
    /// The binary to measure [default: `spillway` beside this program]
    #[arg(long, value_name = "FILE")]
    spillway: Option<PathBuf>,
    /// A folder on the disk to measure; what is made there is removed
    #[arg(long, default_value = "target/bench")]
    dir: PathBuf,
    /// The size of each LUN
    #[arg(long, default_value = "1GiB", value_parser = parse_lun_size)]
    size: u64,
    /// The cores of the target and of the client [default: the last and first allowed]
    #[arg(long, value_name = "TARGET,CLIENT", value_delimiter = ',')]
    cores: Vec<usize>,
}

struct Cores {
    target: usize,
    client: usize,
}

fn parse_lun_size(text: &str) -> Result<u64, String> {
    let size = parse_size(text)?;
    let fits = size.is_multiple_of(SIZE_UNIT_BYTES) && (64 << 20..=16 << 40).contains(&size);
    if fits { Ok(size) } else { Err("write a multiple of 4MiB, from 64MiB to 16TiB".into()) }
}

impl Rig {
    fn cores(&self) -> Result<Cores, Failure> {
        let mask = sched_getaffinity(None)?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| mask.is_set(core)).collect();
        match (&self.cores[..], &allowed[..]) {
            (&[], &[client, .., target]) => Ok(Cores { target, client }),
            (&[target, client], _)
                if target != client && allowed.contains(&target) && allowed.contains(&client) =>
            {
                Ok(Cores { target, client })
            }
            _ => {
                Err(format!("the benchmark needs two different cores out of {allowed:?}; see --cores").into())
            }
        }
    }

    fn spillway(&self) -> Result<PathBuf, Failure> {
        Ok(path::absolute(
            self.spillway.clone().unwrap_or(std::env::current_exe()?.with_file_name("spillway")),
        )?)
    }

    fn spdk_program(&self, name: &str) -> Result<PathBuf, Failure> {
        let program =
            path::absolute(self.spdk.as_ref().ok_or("SPDK needs --spdk")?)?.join("build/bin").join(name);
        if !program.is_file() {
            return Err(format!("{program:?} is missing; give the folder of a finished SPDK build").into());
        }
        Ok(program)
    }

    /// A running target whose LUN is fully written.
    fn prepare(&self, contender: Contender, row: &Row) -> Result<Target, Failure> {
        eprintln!("preparing {} for {}", contender.name(), row.name());
        let target = Target::start(self, contender, row.protocol, row.backing)?;
        client::overwrite(self, &target, LARGE, 1)?;
        if row.backing == Backing::Aged {
            client::overwrite(self, &target, SMALL, 2)?;
        }
        Ok(target)
    }

    /// Memory is slow when it is first touched, and a store that writes anywhere goes on touching more.
    fn warm_up(&self, target: &Target, row: &Row) -> Result<(), Failure> {
        if (row.backing, row.operation) == (Backing::Memory, Operation::Write) && row.shape != SINGLE {
            client::overwrite(self, target, row.shape, 2)?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// Run only the rows whose names contain one of these, such as nvme-file-4k or iscsi
    #[arg(value_delimiter = ',')]
    rows: Vec<String>,
    #[command(flatten)]
    rig: Rig,
    /// Use only this client
    #[arg(long)]
    client: Option<Client>,
    /// Runs of each contender, of which the median counts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// Each contender's time in a run
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// Where to write every run's figures and the table; with SPDK, a chart goes beside it as .svg
    #[arg(long, value_name = "FILE", default_value = "target/bench/results.json")]
    json: PathBuf,
}

/// Measures the chosen rows. The table and the JSON grow row by row, so an early end keeps what was measured.
pub fn compare(options: &Options) -> Result<(), Failure> {
    let Options { rig, runs, seconds, json, .. } = options;
    let clients = |row: &Row| -> Vec<_> {
        Client::of(rig, row)
            .into_iter()
            .filter(|&one| options.client.is_none_or(|only| only == one))
            .collect()
    };
    let mut rows = rows::select(&options.rows)?;
    rows.retain(|row| !clients(row).is_empty());
    if rows.is_empty() {
        return Err("that client drives none of these rows; leave --client out, or give --spdk".into());
    }
    if rig.spdk.is_some() {
        rig.spdk_program("nvmf_tgt")?;
    }
    let Cores { target, client } = rig.cores()?;
    let method = json!({
        "machine": machine(), "target_core": target, "client_core": client,
        "lun_bytes": rig.size, "runs": runs, "seconds": seconds,
    });
    let (mut targets, mut all_series, mut lines) = (Vec::new(), Vec::new(), Vec::new());
    for row in &rows {
        let series = measure_row(options, row, &clients(row), &mut targets)
            .map_err(|cause| format!("{}: {cause}", row.name()));
        let series = series.inspect_err(|_| print_table(&lines))?;
        let new_lines = table::lines(row, &series);
        new_lines.iter().for_each(|line| eprintln!("{line}"));
        lines.extend(new_lines);
        all_series.extend(series);
        let results = json!({ "method": method, "table": lines, "series": all_series });
        let written = json
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(json, format!("{results:#}\n")))
            .and_then(|()| match rig.spdk {
                Some(_) => fs::write(json.with_extension("svg"), chart::draw(&lines)),
                None => Ok(()),
            });
        written.map_err(|cause| format!("cannot write {json:?}: {cause}; choose another --json"))?;
    }
    print_table(&lines);
    println!("\n{}. Medians of {runs} runs of {seconds} s; every run is in {}", machine(), json.display());
    Ok(())
}

fn print_table(lines: &[table::Line]) {
    if !lines.is_empty() {
        println!("\n{}", table::HEADING);
        lines.iter().for_each(|line| println!("{line}"));
    }
}

/// `targets` carries paused targets over from the row before.
fn measure_row(
    options: &Options,
    row: &Row,
    clients: &[Client],
    targets: &mut Vec<Target>,
) -> Result<Vec<Series>, Failure> {
    let rig = &options.rig;
    let peers =
        row.goals.iter().map(|&(peer, _)| peer).filter(|&peer| peer != Peer::Spdk || rig.spdk.is_some());
    let contenders =
        [Contender::Spillway].into_iter().chain(peers.flat_map(|peer| Contender::of(peer, row.backing)));
    targets.retain(|target| (target.protocol, target.backing) == (row.protocol, row.backing));
    let mut entries = Vec::new();
    for contender in contenders {
        let index = targets.iter().position(|target| target.contender == contender).unwrap_or(targets.len());
        if index == targets.len() {
            targets.push_mut(rig.prepare(contender, row)?).pause()?;
        }
        targets[index].resume()?;
        rig.warm_up(&targets[index], row)?;
        targets[index].pause()?;
        let clients = if contender == Contender::Raw { &[Client::Fio] } else { clients };
        entries.extend(
            clients
                .iter()
                .map(|&client| (index, Series { row: row.name(), client, contender, runs: Vec::new() })),
        );
    }
    for _ in 0..options.runs {
        let players: Vec<_> = entries.iter().map(|(index, series)| (*index, series.client)).collect();
        let samples = turns::run(rig, row, targets, &players, options.seconds)?;
        entries.iter_mut().zip(samples).for_each(|((_, series), sample)| series.runs.push(sample));
        entries.rotate_left(1);
    }
    entries.sort_by_key(|(index, series)| (series.client as u8, *index));
    Ok(entries.into_iter().map(|(_, series)| series).collect())
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpus = read("/proc/cpuinfo");
    let model =
        cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": ")).map(|(_, name)| name);
    format!(
        "{}, Linux {}",
        model.unwrap_or(std::env::consts::ARCH),
        read("/proc/sys/kernel/osrelease").trim()
    )
}

#[derive(clap::Args)]
pub struct ProfileOptions {
    /// The row to serve
    #[arg(default_value = "nvme-file-4k-write")]
    row: String,
    #[command(flatten)]
    rig: Rig,
    /// How long to record
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// Where perf writes its samples
    #[arg(long, value_name = "FILE", default_value = "target/bench/perf.data")]
    output: PathBuf,
}

pub fn profile(ProfileOptions { row, rig, seconds, output }: &ProfileOptions) -> Result<(), Failure> {
    let [row] = rows::select(std::slice::from_ref(row))?[..] else {
        return Err(
            format!("{row:?} matches several rows; name one in full, such as nvme-file-4k-write").into()
        );
    };
    let target = rig.prepare(Contender::Spillway, &row)?;
    rig.warm_up(&target, &row)?;
    let client = Client::of(rig, &row)[0];
    let mut load = client.timed(rig, &target, &row, *seconds, 1)?;
    output.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut command = Command::new("perf");
    command.args(["record", "--freq", "1999", "--call-graph", "fp", "--output"]).arg(output);
    command.args(["--pid", &target.process_id().expect("Spillway is a process").to_string()]);
    let recording = Process::start(command.args(["--", "sleep", &seconds.to_string()]), rig.cores()?.client)?;
    let sample = client.run(rig, &mut load, RUN_LIMIT + Duration::from_secs((*seconds).into()))?;
    recording.finish(PERF_LIMIT)?;
    println!("{}: {:.0} IOPS; the samples are in {}", row.name(), sample.iops, output.display());
    Ok(())
}
