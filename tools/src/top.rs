//! `spillway top`: nodes, reactors, volumes, the busiest LUNs and moves, live.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use spillway_config::{format_size, parse_duration};
use spillway_engine::status::{Moves, VolumeStatus};
use spillway_engine::{Event, EventKind, Status};
use spillway_targets::api::Client;
use spillway_targets::monitor::{
    LunRate, Rates, ReactorRate, VolumeRate, format_microseconds, has_leader, word,
};

use crate::output::{Output, table};
use crate::terminal::{Screen, Size};
use crate::{Outcome, cluster, moving};

/// `q`, Ctrl-C, Ctrl-D and Escape.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04\x1b";
const INTERVAL_MIN: Duration = Duration::from_millis(100);
const INTERVAL_MAX: Duration = Duration::from_hours(1);
const BAR_CELLS: usize = 20;
const DECISIONS_MAX: usize = 5;

#[derive(Args)]
pub struct Top {
    /// The time between updates
    #[arg(long, short, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,
    /// Print the figures of one interval and end, as with --json or without a terminal
    #[arg(long)]
    once: bool,
}

#[derive(Serialize)]
struct Frame<'a> {
    node: &'a str,
    #[serde(flatten)]
    rates: Rates,
    moves: &'a Moves,
    #[serde(skip)]
    status: &'a Status,
}

struct Sample {
    status: Status,
    time: Instant,
}

impl Sample {
    fn take(client: &Client) -> Outcome<Self> {
        Ok(Self { status: client.get("/v1/status/recent")?, time: Instant::now() })
    }

    fn events(&self, client: &Client) -> Outcome<Vec<Event>> {
        Ok(if has_leader(&self.status) { client.get("/v1/events")? } else { Vec::new() })
    }

    fn since(&self, before: &Self) -> Frame<'_> {
        let Self { status, time } = self;
        let rates = Rates::between(&before.status, status, *time - before.time);
        Frame { node: &status.node, rates, moves: &status.moves, status }
    }
}

impl Top {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        if !(INTERVAL_MIN..=INTERVAL_MAX).contains(&self.interval) {
            return Err("that --interval is out of range; give from 100ms to 1h".into());
        }
        let first = Sample::take(client)?;
        if !self.once && !output.json && io::stdin().is_terminal() && io::stdout().is_terminal() {
            return self.follow(client, first);
        }
        thread::sleep(self.interval);
        let second = Sample::take(client)?;
        let events = second.events(client)?;
        output.print(&second.since(&first), |frame| frame.describe(&events, usize::MAX))
    }

    /// Outlasts a restart of the node.
    fn follow(&self, client: &Client, mut last: Sample) -> Outcome {
        let stop = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, stop.clone())?;
        }
        let (screen, mut due) = (Screen::enter()?, Instant::now() + 2 * INTERVAL_MIN);
        while !stop.load(Relaxed) {
            if let Some(left) = due.checked_duration_since(Instant::now()) {
                if screen.key(left.min(INTERVAL_MIN)).is_some_and(|key| QUIT_KEYS.contains(&key)) {
                    break;
                }
                continue;
            }
            let mut next = || -> Outcome<String> {
                let sample = Sample::take(client)?;
                let text = sample.since(&last).describe(&sample.events(client)?, Size::now().rows);
                last = sample;
                Ok(text.replacen('\n', "; q quits\n", 1))
            };
            let text = next().unwrap_or_else(|error| format!("waiting for the node; q quits\n\n{error}"));
            let lines: Vec<_> = text.lines().collect();
            screen.draw(&text, |index| index > 0 && index < lines.len() && lines[index - 1].is_empty())?;
            due = Instant::now() + self.interval;
        }
        Ok(())
    }
}

/// `share` is from 0 to 1.
fn bar(share: f64) -> String {
    (0..BAR_CELLS)
        .map(|cell| if (cell as f64 + 0.5) < share * BAR_CELLS as f64 { '█' } else { '·' })
        .collect()
}

impl Frame<'_> {
    /// The list of LUNs gives way, so that the rest fits in `rows`.
    fn describe(&self, events: &[Event], rows: usize) -> String {
        let iops: u64 = self.rates.luns.iter().map(|lun| lun.iops).sum();
        let bytes =
            self.rates.luns.iter().map(|lun| lun.read_bytes_per_second + lun.written_bytes_per_second);
        let summary = format!("node {}: {iops} IOPS, {}/s", self.node, format_size(bytes.sum()));
        let above =
            [Some(summary), cluster::describe(self.status), Some(self.reactors()), Some(self.volumes())];
        let above = above.into_iter().flatten().collect::<Vec<_>>().join("\n\n");

        let explains = |event: &&Event| matches!(event.kind, EventKind::MoveStarted | EventKind::Rebalance);
        let decisions =
            events.iter().rev().filter(explains).take(DECISIONS_MAX).map(|event| event.message.clone());
        let below =
            [moving::describe(self.moves)].into_iter().chain(decisions).collect::<Vec<_>>().join("\n");
        let room = rows.saturating_sub(above.lines().count() + below.lines().count() + 3);
        [above, self.luns(room.max(3)), below].join("\n\n")
    }

    fn reactors(&self) -> String {
        let row = |reactor: &ReactorRate| {
            let own = |volume: &&VolumeStatus| (&volume.node, volume.core) == (&reactor.node, reactor.core);
            let volumes: Vec<_> =
                self.status.volumes.iter().filter(own).map(|volume| &*volume.name).collect();
            [
                format!("{}:{}", reactor.node, reactor.core),
                format!("{} {:3}%", bar(reactor.busy_percent / 100.0), reactor.busy_percent),
                reactor.iops.to_string(),
                format_microseconds(reactor.latency_mean_us),
                volumes.join(","),
            ]
        };
        table(["REACTOR", "LOAD", "HOST IOPS", "LATENCY", "VOLUMES"], self.rates.reactors.iter().map(row))
    }

    fn volumes(&self) -> String {
        let row = |(volume, rate): (&VolumeStatus, &VolumeRate)| {
            // From 10 µs to 100 ms, by powers of ten.
            let share = ((rate.queue_latency_mean_us.max(1) as f64).log10() - 1.0) / 4.0;
            [
                volume.name.clone(),
                format!("{} {}", bar(share), format_microseconds(rate.queue_latency_mean_us)),
                format_microseconds(volume.queue_latency_us),
                rate.iops.to_string(),
                format!("{}%", 100 * u128::from(volume.used_bytes) / u128::from(volume.size_bytes.max(1))),
                word(volume.state) + if volume.low_in_space { ", low in space" } else { "" },
            ]
        };
        let rows = self.status.volumes.iter().zip(&self.rates.volumes).map(row);
        table(["VOLUME", "QUEUE LATENCY", "PEAK", "IOPS", "FULL", "STATE"], rows)
    }

    fn luns(&self, count: usize) -> String {
        let row = |rate: &LunRate| {
            let lun = self.status.luns.iter().find(|lun| lun.name == rate.name);
            [
                rate.name.clone(),
                rate.iops.to_string(),
                format!("{}/s", format_size(rate.read_bytes_per_second)),
                format!("{}/s", format_size(rate.written_bytes_per_second)),
                format_microseconds(rate.limit_wait_mean_us),
                lun.map(crate::lun::volumes).unwrap_or_default(),
            ]
        };
        table(
            ["LUN", "IOPS", "READ", "WRITTEN", "LIMIT WAIT", "VOLUMES"],
            self.rates.luns.iter().take(count).map(row),
        )
    }
}
