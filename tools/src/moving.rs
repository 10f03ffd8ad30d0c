//! `spillway lun move`, and moves as `status` shows them.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use clap::Args;
use spillway_config::{format_size, parse_name, parse_size};
use spillway_engine::MoveSpec;
use spillway_engine::status::{LunStatus, MoveStatus, Moves};
use spillway_targets::api::Client;
use spillway_targets::api::messages::MovesBegun;

use crate::Outcome;
use crate::lun::Named;
use crate::output::{Output, print_line, table};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// After this long the command gives up waiting, though the node goes on trying.
const STALL_MAX: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Move {
    #[command(flatten)]
    lun: Named,
    /// The destination
    #[arg(long, value_name = "VOLUME", value_parser = parse_name)]
    to: String,
    /// Move only what lies on this volume, such as its share of a striped LUN
    #[arg(long, value_name = "VOLUME", value_parser = parse_name)]
    from: Option<String>,
    /// Where the range starts: a multiple of 1 MiB [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    offset: Option<u64>,
    /// The range's length: a multiple of 1 MiB [default: to the end]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    length: Option<u64>,
    /// Return after the cutover, and let the data follow in the background
    #[arg(long)]
    no_wait: bool,
}

impl Move {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        let Self { lun, to, from, offset, length, no_wait } = self;
        let accepts = from.as_ref() == Some(&to);
        let begun: MovesBegun = client
            .post(&format!("{}/move", lun.path()), &MoveSpec { to: to.clone(), from, offset, length })?;
        if let Some(warning) = begun.warning.as_ref().filter(|_| !output.json) {
            print_line(&format!("warning: {warning}"))?;
        }
        if !no_wait {
            follow(client, &begun.moves, output)?;
            // Deleting the LUN also ends its moves.
            client.get::<LunStatus>(&lun.path())?;
        }
        output.print(&begun, |begun| match (begun.moves.is_empty(), no_wait) {
            (true, _) if accepts => {
                format!("nothing to move; what LUN {} has on {to} is there on purpose", lun.name)
            }
            (true, _) => {
                format!("nothing to move: that data of LUN {} is not on another volume than {to}", lun.name)
            }
            (false, true) => {
                format!("LUN {} is moving to {to}; `spillway status` shows how far it is", lun.name)
            }
            (false, false) => format!("the move of LUN {} to {to} is complete", lun.name),
        })
    }
}

/// Waits for the moves to end.
fn follow(client: &Client, ids: &[u64], output: Output) -> Outcome {
    let bar = output.progress_bar()?;
    let (mut totals, mut last_sound) = (BTreeMap::new(), Instant::now());
    loop {
        let Moves { mut active, .. } = client
            .get("/v1/moves")
            .map_err(|error| format!("{error}. The move goes on whenever the node runs"))?;
        active.retain(|moving| ids.contains(&moving.id));
        if active.is_empty() {
            return Ok(());
        }
        totals.extend(active.iter().filter_map(|moving| Some((moving.id, moving.total_bytes?))));
        let left = |moving: &MoveStatus| moving.total_bytes.unwrap_or(0).saturating_sub(moving.copied_bytes);
        let total: u64 = totals.values().sum();
        bar.set_length(total);
        bar.set_position(total.saturating_sub(active.iter().map(left).sum()));
        let trouble = active.iter().find_map(|moving| moving.stalled.clone());
        bar.set_message(trouble.clone().unwrap_or_default());
        match trouble {
            None => last_sound = Instant::now(),
            Some(cause) if last_sound.elapsed() > STALL_MAX => {
                return Err(
                    format!("the move is stalled: {cause}; mend that, and it goes on by itself").into()
                );
            }
            Some(_) => {}
        }
        thread::sleep(POLL_INTERVAL);
    }
}

pub fn describe(moves: &Moves) -> String {
    let summary = format!("moves: {} active, {} completed", moves.active.len(), moves.completed);
    if moves.active.is_empty() {
        return summary;
    }
    let row = |moving: &MoveStatus| {
        let total = moving.total_bytes.map(|total| format!(" of {}", format_size(total))).unwrap_or_default();
        let stall = moving.stalled.as_ref().map(|cause| format!("; stalled: {cause}")).unwrap_or_default();
        [
            moving.lun.clone(),
            format_size(moving.offset),
            format_size(moving.length),
            moving.from.clone(),
            moving.to.clone(),
            format!("{}{total}", format_size(moving.copied_bytes)),
            format!("{}{stall}", moving.reason),
        ]
    };
    let headings = ["LUN", "OFFSET", "LENGTH", "FROM", "TO", "COPIED", "REASON"];
    format!("{summary}\n{}", table(headings, moves.active.iter().map(row)))
}
