//! The engine alone, in this process and with no socket: what a ring hop costs, and what a second reactor adds.

use std::fs;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};
use spillway_config::Config;
use spillway_engine::{BLOCK_BYTES, Engine, Frontend, IoError, LunKey, Operation, Port, Request};

use super::node::{NO_REBALANCING, Rig, allowed_cores, luns, volumes};
use super::{Figures, quantile};
use crate::Failure;

const LUN_BLOCKS: u64 = 1 << 16;
/// Odd, so that each pass visits every block once, far from the one before.
const STRIDE_BLOCKS: u64 = 40_009;
const REQUESTS: u64 = 4 * LUN_BLOCKS;
const RUNS: usize = 5;
const WRITE: Operation = Operation::Write { fua: false };

/// A front end that makes its own requests, and then says how long they took.
struct Driver {
    lun: LunKey,
    operation: Operation,
    depth: u64,
    issued: u64,
    completed: u64,
    began: Instant,
    outcome: Sender<Result<Duration, IoError>>,
    silent: OwnedFd,
}

impl Frontend for Driver {
    fn receive(&mut self, port: &mut dyn Port, _now: Instant) -> bool {
        while self.issued < REQUESTS.min(self.completed + self.depth) {
            let offset = self.issued * STRIDE_BLOCKS % LUN_BLOCKS * BLOCK_BYTES;
            let (buffer, Self { lun, operation, .. }) = (port.buffer(offset, BLOCK_BYTES as usize), &*self);
            let request =
                Request { lun: *lun, operation: *operation, offset, length: BLOCK_BYTES, buffer, tag: 0 };
            if port.submit(request).is_err() {
                break;
            }
            self.issued += 1;
        }
        self.completed < REQUESTS
    }

    fn send(&mut self, port: &mut dyn Port, _now: Instant) -> bool {
        while let Some(completion) = port.completion() {
            self.completed += 1;
            if completion.result.is_err() || self.completed == REQUESTS {
                // Only the first outcome is waited for.
                let _ = self.outcome.send(completion.result.map(|_| self.began.elapsed()));
            }
        }
        false
    }

    fn hang_up(&mut self) {}

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.silent.as_fd()
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }
}

/// Requests a second over all `loads`, each a reactor and the position of a LUN.
fn rate(engine: &Engine, loads: &[(usize, usize)], operation: Operation, depth: u64) -> Result<f64, Failure> {
    let (outcome, outcomes) = mpsc::channel();
    for &(reactor, lun) in loads {
        let (lun, outcome) = (engine.table().luns()[lun].key, outcome.clone());
        let make = move || -> std::io::Result<Box<dyn Frontend>> {
            let (silent, began) = (eventfd(0, EventfdFlags::CLOEXEC)?, Instant::now());
            Ok(Box::new(Driver { lun, operation, depth, issued: 0, completed: 0, began, outcome, silent }))
        };
        engine.attach(reactor, Box::new(make))?;
    }
    let times: Vec<Duration> = outcomes.iter().take(loads.len()).collect::<Result<_, _>>()?;
    Ok((REQUESTS * loads.len() as u64) as f64 / times.into_iter().max().unwrap_or_default().as_secs_f64())
}

pub fn hop_and_scaling(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("The engine alone on memory devices, 4 KiB requests: medians of {RUNS} runs of {REQUESTS}");
    let (folder, cores) = (rig.folder()?, allowed_cores()?);
    let (first, last) = (cores[0], cores[cores.len() - 1]);
    let places = ["v0", "v1"].map(|volume| format!("size: {}, volume: {volume}", LUN_BLOCKS * BLOCK_BYTES));
    let (devices, places) = (volumes(2, "memory: 768MiB"), luns(places));
    let yaml = format!("state_dir: state\ncores: [{first}, {last}]\n{devices}{places}{NO_REBALANCING}");
    let config = Config::parse(yaml.as_bytes(), &folder.path().join("spillway.yaml"))?;
    fs::create_dir(&config.state_dir)?;
    let engine = Engine::open(&config, false)?;
    let (local, both, across) = (&[(0, 0)][..], &[(0, 0), (1, 1)][..], &[(1, 0)][..]);
    rate(&engine, both, WRITE, 32)?;

    for (name, operation) in [("reads", Operation::Read), ("writes", WRITE)] {
        let cases = [(local, 1), (across, 1), (local, 32), (across, 32), (both, 32)];
        let mut rates = cases.map(|_| Vec::new());
        for _ in 0..RUNS {
            for (&(loads, depth), rates) in cases.iter().zip(&mut rates) {
                rates.push(rate(&engine, loads, operation, depth)?);
            }
        }
        let [near, far, one, hopping, two] = rates.map(|rates| quantile(&rates, 0.5));
        let times = format!("{:.2} µs, {:.2} µs", 1e6 / near, 1e6 / far);
        figures.show(&format!("{name}, depth 1: local, across a ring"), times);
        figures.show("  depth 32: local, across a ring", format!("{one:.0}, {hopping:.0} IOPS"));
        figures.show("  depth 32: two reactors", format!("{two:.0} IOPS, {:.2} times one", two / one));
    }
    Ok(engine.stop()?)
}
