//! `spillway status` and `spillway events`.

use std::time::{Duration, SystemTime};

use spillway_config::format_size;
use spillway_engine::Event;
use spillway_engine::status::VolumeStatus;
use spillway_targets::api::Client;
use spillway_targets::api::messages::NodeStatus;
use spillway_targets::monitor::word;

use crate::output::{Output, table};
use crate::{Outcome, aggregate, cluster, connect, lun, moving, orphan, storage};

pub fn status(client: &Client, output: Output) -> Outcome {
    output.print(&client.get("/v1/status")?, |NodeStatus { engine: status, endpoints, .. }| {
        let mut sections = vec![
            format!("node {} serves {}", status.node, connect::summary(endpoints)),
            aggregate::describe(&status.aggregates),
            volumes(&status.volumes),
        ];
        sections.splice(1..1, cluster::describe(status));
        if !status.stripe_sets.is_empty() {
            sections.push(storage::stripe_set_table(&status.stripe_sets));
        }
        sections.extend([lun::lun_table(&status.luns), moving::describe(&status.moves)]);
        if !status.orphans.is_empty() {
            sections.push(orphan::orphan_table(&status.orphans));
        }
        if let Some(problem) = &status.catalog_problem {
            sections.retain(|section| !section.starts_with("no LUNs"));
            sections[0] = match status.luns.is_empty() {
                true => format!("node {} serves no hosts: {problem}", status.node),
                false => format!("{}, with the LUNs that it last knew: {problem}", sections[0]),
            };
        }
        sections.join("\n\n")
    })
}

fn volumes(volumes: &[VolumeStatus]) -> String {
    let row = |volume: &VolumeStatus| {
        let low = if volume.low_in_space { ", low in space" } else { "" };
        [
            volume.name.clone(),
            volume.aggregate.clone(),
            format!("{}{low}", word(volume.state)),
            format!("{}{}", volume.core, if volume.shares_core_with.is_empty() { "" } else { "*" }),
            format_size(volume.size_bytes),
            format_size(volume.used_bytes),
            format!("{} us", volume.queue_latency_us),
            volume.protection.map(|protection| protection.to_string()).unwrap_or_default(),
        ]
    };
    let mut text = table(
        ["VOLUME", "AGGREGATE", "STATE", "CORE", "SIZE", "USED", "QUEUE LATENCY", "SURVIVES"],
        volumes.iter().map(row),
    );
    if volumes.iter().any(|volume| !volume.shares_core_with.is_empty()) {
        text += "\n* Volumes share this core, so their latency figures include each other.";
    }
    for volume in volumes {
        text.extend(
            volume.last_error.iter().map(|error| format!("\nThe last error of {}: {error}", volume.name)),
        );
    }
    text
}

pub fn events(client: &Client, output: Output) -> Outcome {
    let line = |event: &Event| {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(event.time_unix_ms);
        format!("{}  {}", humantime::format_rfc3339_millis(time), event.message)
    };
    output.print(&client.get("/v1/events")?, |events: &Vec<Event>| match &events[..] {
        [] => "no events since the node started".into(),
        events => events.iter().map(line).collect::<Vec<_>>().join("\n"),
    })
}
