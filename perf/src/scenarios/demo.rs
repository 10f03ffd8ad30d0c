//! A hot spot forms, data moves and throughput rises, told second by second.

use std::time::{Duration, Instant};

use serde_json::Value;
use spillway_perf::{Load, Workload};

use super::node::{Node, Rig, items, luns, number, sleep_until, volumes};
use super::rebalancing::DEVICE;
use crate::Failure;

const IOPS_PER_MARK: f64 = 250.0;

struct Narrator<'a> {
    node: &'a Node,
    began: Instant,
    seconds: u64,
    status: Value,
    events_told: usize,
}

impl Narrator<'_> {
    /// Runs a load, with a line for each second and for each event. Returns the last second's IOPS.
    #[expect(clippy::cast_sign_loss, reason = "a rate is not negative")]
    fn watch(&mut self, workload: Workload, seconds: u64) -> Result<f64, Failure> {
        let (load, mut total) = (self.node.spawn(Load::connect(workload)?)?, 0.0);
        for _ in 0..seconds {
            self.seconds += 1;
            sleep_until(self.began + Duration::from_secs(self.seconds))?;
            let before = std::mem::replace(&mut self.status, self.node.get("status/recent")?);
            let pairs = items(&before["volumes"]).iter().zip(items(&self.status["volumes"]));
            let rates: Vec<f64> =
                pairs.map(|(before, now)| number(&now["jobs"]) - number(&before["jobs"])).collect();
            total = rates.iter().sum();
            let columns: String = rates.iter().map(|rate| format!("{rate:6.0}")).collect();
            println!(
                "{:4} s {columns} {total:7.0}  {}",
                self.seconds,
                "#".repeat((total / IOPS_PER_MARK).round() as usize)
            );
            let events = self.node.get("events")?;
            for event in items(&events).iter().skip(self.events_told) {
                println!("       > {}", event["message"].as_str().unwrap_or_default());
            }
            self.events_told = items(&events).len();
        }
        load.finish()?;
        Ok(total)
    }
}

pub fn demo(rig: &Rig) -> Result<(), Failure> {
    println!(
        "Four volumes, each on a device capped at 2,000 IOPS, and one LUN of 1 GiB on v0. The window is 5 s."
    );
    let (devices, lun) =
        (volumes(4, &DEVICE.replace("1GiB", "2GiB")), luns(["size: 1GiB, volume: v0".into()]));
    let node = Node::start(rig, &format!("{devices}{lun}rebalance: {{ window: 5s }}"))?;
    node.fill([1])?;
    let (status, events_told) = (node.get("status")?, items(&node.get("events")?).len());
    let mut narrator = Narrator { node: &node, began: Instant::now(), seconds: 0, status, events_told };
    let heading = "  time     v0    v1    v2    v3    IOPS";

    println!("\nA light load needs no help.\n{heading}");
    narrator.watch(Workload { rate: Some(500), ..node.reads([1], 4) }, 6)?;
    println!(
        "\nA hot spot forms: the host reads as fast as it can, mostly from a tenth of the LUN.\n{heading}"
    );
    let hot = Workload { pattern: "hot:90/10@40".parse()?, ..node.reads([1], 128) };
    let before = narrator.watch(hot.clone(), 3)?;
    let after = narrator.watch(hot, 26)?;
    println!("\nThe host went from {before:.0} to {after:.0} IOPS, and no request failed.");
    println!("\n$ spillway rebalance explain\n{}", node.command(rig, &["rebalance", "explain"])?);
    Ok(())
}
