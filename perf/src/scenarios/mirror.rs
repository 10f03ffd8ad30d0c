//! What a mirror gains on reads, and what its scrub takes from hosts.

use std::time::Duration;

use serde_json::json;
use spillway_perf::Until;

use super::Figures;
use super::node::{Node, Rig, luns};
use super::rebalancing::DEVICE;
use crate::Failure;

const TURN: Duration = Duration::from_secs(4);

pub fn reads(rig: &Rig, figures: &mut Figures) -> Result<(), Failure> {
    println!("One LUN on a capped device, and on a mirror of two");
    let aggregates = format!(
        "aggregates:\n  - {{ name: one, devices: [{{ {DEVICE} }}], volumes: [v0] }}\n  \
         - {{ name: two, layout: mirror, devices: [{{ {DEVICE} }}, {{ {DEVICE} }}], volumes: [v1] }}\n"
    );
    let places = luns(["v0", "v1"].map(|volume| format!("size: 256MiB, volume: {volume}")));
    let node = Node::start(rig, &format!("{aggregates}{places}rebalance: {{ enabled: false }}"))?;
    node.fill([1, 2])?;
    let iops = |id| node.run(node.reads([id], 64), Until::Elapsed(TURN)).map(|report| report.total.iops);
    let (one, two) = (iops(1)?, iops(2)?);
    let figure = format!("{one:.0} to {two:.0}: {:.2} times", two / one);
    figures.judge("4 KiB random reads, IOPS", figure, "1.8 times", two >= 1.8 * one);

    node.post("aggregates/two/scrub", &json!({}))?;
    let scrubbing = iops(2)?;
    let lasted = node.get("aggregates/two")?["scrub"]["running"] == true;
    let note = if lasted { "" } else { ", but the scrub ended first" };
    figures.show("the same during a scrub", format!("{scrubbing:.0}: {:.0}%{note}", 100.0 * scrubbing / two));
    Ok(())
}
