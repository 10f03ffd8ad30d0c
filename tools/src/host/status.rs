//! `spillway host status`. The counts are the nodes' own, so they are right whatever the map says.

use serde::Serialize;

use super::attachment::Attachment;
use super::disk::Disk;
use super::helper::{Post, examine};
use super::mapper;
use crate::Outcome;
use crate::output::{Output, table};

#[derive(Serialize)]
struct Device {
    name: String,
    /// The serial number.
    lun: String,
    helper_running: bool,
    /// From 0 to 1, over the paths' present sessions. Absent until there has been a request.
    direct_share: Option<f64>,
    paths: Vec<Path>,
}

#[derive(Serialize)]
struct Path {
    device: String,
    node: Option<u16>,
    /// Whether every leg would use it.
    active: bool,
    requests: u64,
    forwarded: u64,
    problem: Option<String>,
}

pub fn show(name: Option<&str>, output: Output) -> Outcome {
    let attachments = match name {
        Some(name) => vec![Attachment::named(name)?],
        None => Attachment::all()?,
    };
    let states = mapper::path_states()?;
    let devices: Vec<Device> = attachments.iter().map(|attachment| survey(attachment, &states)).collect();
    output.print(&devices, |devices| match &devices[..] {
        [] => "nothing is attached; `spillway host attach` makes a device".into(),
        devices => devices.iter().map(describe).collect::<Vec<_>>().join("\n\n"),
    })
}

fn survey(attachment: &Attachment, states: &[(String, String, bool)]) -> Device {
    let legs = attachment.legs();
    let path = |number: &String| {
        let disk = Disk::with_number(number);
        let device = disk.as_ref().map_or(number.clone(), ToString::to_string);
        let record =
            disk.and_then(|disk| examine(&disk, &attachment.lun)?.map_err(|fault| fault.to_string()));
        let counts = record.as_ref().map(|record| record.counts).unwrap_or_default();
        Path {
            device,
            node: record.as_ref().ok().map(|record| record.node),
            active: legs.iter().all(|leg| states.contains(&(leg.clone(), number.clone(), true))),
            requests: counts.requests,
            forwarded: counts.forwarded,
            problem: record.err(),
        }
    };
    let paths: Vec<Path> = attachment.paths.iter().map(path).collect();
    let sum = |count: fn(&Path) -> u64| paths.iter().map(|path| count(path) as f64).sum::<f64>();
    let (requests, forwarded) = (sum(|path| path.requests), sum(|path| path.forwarded));
    Device {
        name: attachment.name.clone(),
        lun: attachment.lun.clone(),
        helper_running: Post::is_held(&attachment.name),
        direct_share: (requests > 0.0).then(|| 1.0 - forwarded / requests),
        paths,
    }
}

fn describe(Device { name, lun, helper_running, direct_share, paths }: &Device) -> String {
    let share = direct_share
        .map_or("no requests yet".into(), |share| format!("{:.1}% of requests direct", share * 100.0));
    let helper = if *helper_running {
        ""
    } else {
        "\nits helper is not running, so the map is not kept current; attach again"
    };
    let row = |path: &Path| {
        [
            path.device.clone(),
            path.node.map_or("-".into(), |node| node.to_string()),
            if path.active { "active" } else { "failed" }.into(),
            path.requests.to_string(),
            path.forwarded.to_string(),
            path.problem.clone().unwrap_or_default(),
        ]
    };
    let paths = table(["PATH", "NODE", "STATE", "REQUESTS", "FORWARDED", "PROBLEM"], paths.iter().map(row));
    format!("/dev/mapper/{name}: LUN {lun}, {share}{helper}\n{paths}")
}
