//! One run of a row, in which its contenders take turns.
//!
//! A shared machine changes speed from one second to the next. So all clients run for the same stretch of wall
//! time, and each, with its target, is let go for a few milliseconds of every round.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::client::{Client, Sample};
use super::process::{Process, cpu_seconds};
use super::rows::Row;
use super::target::Target;
use super::{RUN_LIMIT, Rig};
use crate::{Failure, interrupt};

const TURN: Duration = Duration::from_millis(50);

/// Sums over a contender's turns.
#[derive(Clone, Copy, Default)]
struct Usage {
    seconds: f64,
    cpu_seconds: f64,
}

struct Player {
    /// Its index.
    target: usize,
    client: Client,
    process: Process,
    /// After each turn.
    usage: Vec<Usage>,
}

impl Player {
    /// Returns false if the client has ended. Its turn passes all the same, so that no other's share grows.
    fn play(&mut self, target: &mut Target) -> Result<bool, Failure> {
        // A target that died explains more than the client that lost it.
        if self.process.has_ended().or_else(|failure| target.pause().and(Err(failure)))? {
            std::thread::sleep(TURN);
            return Ok(false);
        }
        let watched = target.process_id().unwrap_or(self.process.id());
        let cpu_before = cpu_seconds(watched);
        let began = Instant::now();
        target.resume()?;
        self.process.signal(Signal::CONT)?;
        std::thread::sleep(TURN);
        self.process.signal(Signal::STOP)?;
        let seconds = began.elapsed().as_secs_f64();
        target.pause()?;
        let sum = self.usage.last().copied().unwrap_or_default();
        let cpu = cpu_seconds(watched).zip(cpu_before).map_or(0.0, |(after, before)| after - before);
        self.usage.push(Usage { seconds: sum.seconds + seconds, cpu_seconds: sum.cpu_seconds + cpu });
        Ok(true)
    }

    /// `rounds` has the time from the start of the run to the end of each round.
    fn sample(mut self, rounds: &[Duration], depth: u16, run_seconds: f64) -> Result<Sample, Failure> {
        let played = self.usage.iter().zip(rounds).next_back();
        let share = played.map_or(1.0, |(sum, wall)| sum.seconds / wall.as_secs_f64());
        let sample = self.client.read(&self.process.output())?.within(share, depth);
        let cpu_us = busy_share(&self.usage, run_seconds).map(|share| share * 1e6 / sample.iops);
        Ok(Sample { cpu_us, ..sample })
    }
}

/// Gives each entry, a paused target's index and a client, about `seconds` in all.
pub fn run(
    rig: &Rig,
    row: &Row,
    targets: &mut [Target],
    entries: &[(usize, Client)],
    seconds: u32,
) -> Result<Vec<Sample>, Failure> {
    let mut players = Vec::new();
    for &(target, client) in entries {
        targets[target].resume()?;
        let mut command = client.timed(rig, &targets[target], row, seconds, entries.len() as u32)?;
        targets[target].pause()?;
        targets[target].flush()?;
        let mut process = client.start(rig, &mut command)?;
        process.signal(Signal::STOP)?;
        players.push(Player { target, client, process, usage: Vec::new() });
    }
    let limit = RUN_LIMIT + Duration::from_secs(seconds.into()) * 2 * entries.len() as u32;
    let (began, mut rounds, mut is_running) = (Instant::now(), Vec::new(), true);
    while std::mem::take(&mut is_running) {
        if interrupt::is_raised() {
            return Err("interrupted".into());
        }
        if began.elapsed() > limit {
            return Err(format!("a run took more than {limit:?}").into());
        }
        for player in &mut players {
            is_running |= player.play(&mut targets[player.target])?;
        }
        rounds.push(began.elapsed());
    }
    players.into_iter().map(|player| player.sample(&rounds, row.shape.depth, seconds.into())).collect()
}

impl Sample {
    /// The figures of a client that ran for only `share` of the time that it counted. Each pause holds back
    /// `depth` requests, and the 99th percentile is left out if those could be it.
    fn within(self, share: f64, depth: u16) -> Self {
        let iops = self.iops / share;
        let held_back = f64::from(depth) / (iops * TURN.as_secs_f64());
        let p99_us = self.p99_us.filter(|_| held_back < 0.005);
        Self { iops, mean_us: self.mean_us.map(|mean| mean * share), p99_us, ..self }
    }
}

/// The share of a core used in the middle half of a run, which leaves out the client's start and end.
fn busy_share(usage: &[Usage], run_seconds: f64) -> Option<f64> {
    let end = usage.last()?.seconds;
    let at = |before_end: f64| usage.iter().find(|point| point.seconds >= end - before_end * run_seconds);
    let (from, to) = (at(0.75)?, at(0.25)?);
    (to.seconds > from.seconds).then(|| (to.cpu_seconds - from.cpu_seconds) / (to.seconds - from.seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_before_the_run_is_left_out() {
        let point = |tenth: u32| Usage {
            seconds: f64::from(tenth) / 10.0,
            cpu_seconds: f64::from(tenth.saturating_sub(20)) / 20.0,
        };
        let share = busy_share(&(0..=40).map(point).collect::<Vec<_>>(), 2.0).unwrap();
        assert!((share - 0.5).abs() < 1e-9, "{share}");
    }

    #[test]
    fn the_turns_of_others_are_left_out() {
        let counted = Sample { iops: 5000.0, mean_us: Some(200.0), p99_us: Some(70.0), cpu_us: None };
        assert_eq!(counted.within(0.25, 1), Sample { iops: 20_000.0, mean_us: Some(50.0), ..counted });
        assert_eq!(counted.within(0.25, 16).p99_us, None);
    }
}
