//! The status page: one document with no script and no outside asset, which reloads itself.
//!
//! Whatever comes from the node goes through [`Text`].

use std::time::{Duration, SystemTime};

use spillway_config::format_size;
use spillway_engine::explain::Explanation;
use spillway_engine::status::{ClusterStatus, DeviceState, MoveStatus, NodeState, State, VolumeStatus};
use spillway_engine::{Event, EventKind, Status};

use super::history::Sample;
use super::html::{Text, gauge, table, text};
use super::rates::format_microseconds;
use super::{chart, map, node_rows, word};

const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 3;
const ROWS_MAX: usize = 16;

pub struct Page {
    pub status: Status,
    /// Absent while a cluster has no leader.
    pub explanation: Option<Explanation>,
    pub events: Vec<Event>,
    pub samples: Vec<Sample>,
    pub refreshes: bool,
}

fn time_of(event: &Event) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(event.time_unix_ms)
}

fn because(problem: Option<&str>) -> String {
    problem.map(|problem| format!(": {problem}")).unwrap_or_default()
}

fn cluster_troubles(ClusterStatus { problem, nodes, .. }: &ClusterStatus) -> Vec<String> {
    if let Some(problem) = problem {
        return vec![format!("This page has only what this node knows, as {problem}.")];
    }
    let unwell = nodes.iter().filter(|node| node.state != NodeState::Up);
    unwell
        .map(|node| format!("Node {} ({}){}.", node.name, word(node.state), because(node.problem.as_deref())))
        .collect()
}

impl Page {
    pub fn render(&self) -> String {
        let (node, version) = (Text(&self.status.node), env!("CARGO_PKG_VERSION"));
        let (refresh, link) = if self.refreshes {
            (format!("<meta http-equiv=refresh content={REFRESH_SECONDS}>"), "<a href=still>Hold still</a>")
        } else {
            (String::new(), "<a href=\".\">Follow live</a>")
        };
        let troubles: String =
            self.troubles().iter().map(|line| format!("<li>{}</li>", Text(line))).collect();
        let (health, troubles) = if troubles.is_empty() {
            ("<span class=good>healthy</span>", troubles)
        } else {
            ("<span class=bad>needs attention</span>", format!("<ul class=troubles>{troubles}</ul>"))
        };
        let cutovers = self.events.iter().filter(|event| event.kind == EventKind::MoveStarted);
        let cutovers: Vec<_> = cutovers.map(time_of).collect();
        let sections = [
            ("nodes", "Nodes", self.status.cluster.as_ref().map(|cluster| self.nodes(cluster))),
            ("load", "Load", Some(chart::render(&self.samples, &cutovers))),
            ("luns", "Where each LUN lies", Some(map::render(&self.status.luns))),
            ("volumes", "Volumes", Some(self.volumes())),
            ("moves", "Moves and their reasons", self.explanation.as_ref().map(|last| self.moves(last))),
        ];
        let sections: String = sections
            .into_iter()
            .filter_map(|(id, title, body)| {
                Some(format!("<section id={id}><h2>{title}</h2>{}</section>\n", body?))
            })
            .collect();
        format!(
            "<!doctype html>\n<html lang=en><head><meta charset=utf-8>{refresh}\
             <meta name=viewport content=\"width=device-width,initial-scale=1\"><link rel=icon href=\"data:,\">\
             <title>{node} · Spillway</title><style>{STYLE}</style></head>\n<body><header>\
             <h1>Spillway <b>{node}</b></h1>{health}<nav>{version} · {link} · <a href=metrics>Metrics</a></nav>\
             </header>\n<main>{troubles}{sections}</main></body></html>\n"
        )
    }

    fn troubles(&self) -> Vec<String> {
        let mut lines = self.status.cluster.as_ref().map(cluster_troubles).unwrap_or_default();
        lines.extend(self.status.catalog_problem.iter().map(|problem| format!("Catalog: {problem}.")));
        lines.extend(
            self.status.luns.iter().flat_map(|lun| &lun.warnings).map(|warning| format!("{warning}.")),
        );
        if let count @ 1.. = self.status.orphans.len() {
            lines.push(format!(
                "Orphans: {count}; `spillway orphan list` shows the data that the catalog does not know."
            ));
        }
        for aggregate in &self.status.aggregates {
            let name = &aggregate.name;
            if aggregate.state != State::Online {
                let state = word(aggregate.state);
                lines.push(format!("Aggregate {name} is {state}{}.", because(aggregate.problem.as_deref())));
            }
            let unwell = aggregate.devices.iter().filter(|device| device.state != DeviceState::Online);
            lines.extend(
                unwell.map(|device| format!("Device {} of {name}: {}.", device.name, word(device.state))),
            );
            let problems = aggregate.scrub.iter().flat_map(|scrub| &scrub.problems).take(ROWS_MAX);
            lines.extend(problems.map(|problem| format!("The last scrub of {name}: {problem}")));
        }
        let full = self.status.volumes.iter().filter(|volume| volume.low_in_space);
        lines.extend(full.map(|volume| format!("Volume {} is low in space.", volume.name)));
        for moving in &self.status.moves.active {
            lines.extend(
                moving.stalled.iter().map(|cause| format!("A move of {} has stalled: {cause}.", moving.lun)),
            );
        }
        lines
    }

    fn nodes(&self, cluster: &ClusterStatus) -> String {
        let rows = node_rows(cluster, &self.status.aggregates).into_iter().map(|row| row.map(text));
        table(["Node", "State", "Address", "Local requests", "Forwarded", "Aggregates"], rows)
    }

    fn volumes(&self) -> String {
        let row = |volume: &VolumeStatus| {
            let heat =
                self.explanation.iter().flat_map(|last| &last.volumes).find(|heat| heat.name == volume.name);
            let (used, size) = (volume.used_bytes, volume.size_bytes);
            [
                text(&volume.name),
                text(format_args!("{} on {}, core {}", volume.aggregate, volume.node, volume.core)),
                text(word(volume.state)),
                format!("{} {} of {}", gauge(used, size), format_size(used), format_size(size)),
                format_microseconds(volume.queue_latency_us),
                text(heat.map_or("", |heat| &heat.verdict)),
            ]
        };
        let headings = ["Volume", "Aggregate", "State", "Space", "Peak latency", "In the last window"];
        table(headings, self.status.volumes.iter().map(row))
    }

    fn moves(&self, explanation: &Explanation) -> String {
        let (moves, window) = (&self.status.moves, format_microseconds(explanation.window_ms * 1000));
        let mut html = format!(
            "<p>Rebalancing is {}, with a window of {window}. Moves: {} under way, {} completed.</p>",
            word(explanation.mode),
            moves.active.len(),
            moves.completed
        );
        let active = |moving: &MoveStatus| {
            let (length, offset) = (format_size(moving.length), format_size(moving.offset));
            let bar = gauge(moving.copied_bytes, moving.total_bytes.unwrap_or(moving.length));
            [
                text(format_args!("{length} at {offset} of {}", moving.lun)),
                text(format_args!("{} → {}", moving.from, moving.to)),
                format!("{bar} {}", format_size(moving.copied_bytes)),
                text(&moving.reason),
            ]
        };
        if !moves.active.is_empty() {
            html += &table(
                ["Under way", "Volumes", "Copied", "Reason"],
                moves.active.iter().take(ROWS_MAX).map(active),
            );
        }
        let explains = |event: &&Event| {
            matches!(
                event.kind,
                EventKind::MoveStarted | EventKind::MoveStalled | EventKind::Rebalance | EventKind::Space
            )
        };
        let decision = |event: &Event| {
            let age = time_of(event).elapsed().unwrap_or_default().as_secs();
            let age = match age {
                ..120 => format!("{age} s"),
                120..7200 => format!("{} min", age / 60),
                _ => format!("{} h", age / 3600),
            };
            [format!("{age} ago"), text(&event.message)]
        };
        let mut decisions = self.events.iter().rev().filter(explains).take(ROWS_MAX).map(decision).peekable();
        if decisions.peek().is_some() {
            html += &table(["When", "Decision"], decisions);
        }
        html
    }
}
