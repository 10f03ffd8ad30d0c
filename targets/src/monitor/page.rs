//! The status page: one document with no script and no outside asset, which reloads itself.
//!
//! Whatever comes from the node goes through [`Text`].

use std::time::{Duration, SystemTime};

use spillway_config::format_size;
use spillway_engine::explain::Explanation;
use spillway_engine::status::{DeviceState, MoveStatus, State, VolumeStatus};
use spillway_engine::{Event, EventKind, Status};

use super::history::Sample;
use super::html::{Text, gauge, table, text};
use super::rates::format_microseconds;
use super::{chart, map, word};

const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 3;
const ROWS_MAX: usize = 16;

pub struct Page {
    pub status: Status,
    pub explanation: Explanation,
    pub events: Vec<Event>,
    pub samples: Vec<Sample>,
    pub refreshes: bool,
}

fn time_of(event: &Event) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(event.time_unix_ms)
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
        let sections = [
            ("load", "Load", chart::render(&self.samples, &cutovers.map(time_of).collect::<Vec<_>>())),
            ("luns", "Where each LUN lies", map::render(&self.status.luns)),
            ("volumes", "Volumes", self.volumes()),
            ("moves", "Moves and their reasons", self.moves()),
        ];
        let sections =
            sections.map(|(id, title, body)| format!("<section id={id}><h2>{title}</h2>{body}</section>\n"));
        format!(
            "<!doctype html>\n<html lang=en><head><meta charset=utf-8>{refresh}\
             <meta name=viewport content=\"width=device-width,initial-scale=1\"><link rel=icon href=\"data:,\">\
             <title>{node} · Spillway</title><style>{STYLE}</style></head>\n<body><header>\
             <h1>Spillway <b>{node}</b></h1>{health}<nav>{version} · {link} · <a href=metrics>Metrics</a></nav>\
             </header>\n<main>{troubles}{}</main></body></html>\n",
            sections.concat()
        )
    }

    fn troubles(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for aggregate in &self.status.aggregates {
            let name = &aggregate.name;
            if aggregate.state != State::Online {
                lines.push(format!("Aggregate {name} is {}.", word(aggregate.state)));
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

    fn volumes(&self) -> String {
        let row = |volume: &VolumeStatus| {
            let heat = self.explanation.volumes.iter().find(|heat| heat.name == volume.name);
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

    fn moves(&self) -> String {
        let (moves, window) = (&self.status.moves, format_microseconds(self.explanation.window_ms * 1000));
        let mut html = format!(
            "<p>Rebalancing is {}, with a window of {window}. Moves: {} under way, {} completed.</p>",
            word(self.explanation.mode),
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
