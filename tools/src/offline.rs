//! The commands that need no running node: `check`, `recover` and `volume truncate-log`.

use spillway_config::format_size;
use spillway_engine::{BLOCK_BYTES, CheckProgress, CheckReport, VolumeCheck};
use spillway_targets::node::StateLock;

use crate::Outcome;
use crate::locate::Location;
use crate::output::{Output, Reported, table};

const UNSOUND: &str = "the node is not sound; copy its devices and state folder before you change anything";

pub const NO_RESERVATIONS: &str =
    "a rebuilt catalog has no persistent reservations, so keep any host that they had fenced away";

pub fn check(location: &Location, output: Output) -> Outcome {
    let config = location.last_served()?;
    let _stopped = StateLock::existing(&config.state_dir)?;
    let bar = output.progress_bar()?;
    let report = spillway_engine::check(&config, &|CheckProgress { volume, read_bytes, total_bytes }| {
        let total_bytes = total_bytes.max(read_bytes);
        if bar.length() != Some(total_bytes) || read_bytes < bar.position() {
            bar.set_length(total_bytes);
            bar.set_message(format!("of volume {volume}"));
        }
        bar.set_position(read_bytes);
    })?;
    drop(bar);
    output.print(&report, describe_check)?;
    if report.sound { Ok(()) } else { Err(Reported(UNSOUND.into()).into()) }
}

fn describe_check(report: &CheckReport) -> String {
    let row = |volume: &VolumeCheck| {
        let [data, metadata, leaked] = [volume.data_blocks, volume.metadata_blocks, volume.leaked_blocks]
            .map(|blocks| format_size(blocks * BLOCK_BYTES));
        [volume.name.clone(), data, metadata, leaked, volume.problems.len().to_string()]
    };
    let mut lines =
        vec![table(["VOLUME", "DATA", "METADATA", "LEAKED", "PROBLEMS"], report.volumes.iter().map(row))];
    lines.extend(report.problems.iter().cloned());
    for volume in &report.volumes {
        lines.extend(volume.problems.iter().map(|problem| format!("volume {}: {problem}", volume.name)));
    }
    lines.extend(report.sound.then(|| "sound".to_owned()));
    lines.join("\n")
}

pub fn recover(location: &Location, output: Output) -> Outcome {
    let config = location.last_served()?;
    let _stopped = StateLock::create(&config.state_dir)?;
    output.print(&spillway_engine::recover(&config)?, |report| {
        let mut lines = vec![format!("rebuilt the catalog; its LUNs are: {}", report.luns.join(", "))];
        lines.extend((report.snapshots > 0).then(|| format!("snapshots: {}", report.snapshots)));
        lines.extend(
            (report.moves > 0).then(|| format!("moves that go on at the next start: {}", report.moves)),
        );
        lines.extend(report.warnings.iter().map(|warning| format!("warning: {warning}")));
        lines.push(match config.cluster {
            Some(_) => "next, run `spillway cluster import` on this node".into(),
            None => NO_RESERVATIONS.into(),
        });
        lines.join("\n")
    })
}

pub fn truncate_log(location: &Location, output: Output, volume: &str, yes: bool) -> Outcome {
    if !yes {
        return Err(format!(
            "truncating the log takes volume {volume:?} back by up to ten seconds: what hosts wrote since, \
             flushed or not, then reads as it was before; add --yes to do it"
        )
        .into());
    }
    let config = location.last_served()?;
    let _stopped = StateLock::existing(&config.state_dir)?;
    spillway_engine::truncate_log(&config, volume)?;
    output.print(&serde_json::json!({ "truncated": volume }), |_| {
        format!("volume {volume} opens again, without its last writes; check the file systems on its LUNs")
    })
}
