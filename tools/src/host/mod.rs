//! `spillway host`: on an initiator, one block device that sends each request to the node with its data.
//!
//! The data path is all the kernel's, and so is the record of what is attached. A helper process only
//! keeps the map current and brings paths back.

mod attachment;
mod disk;
mod helper;
mod mapper;
mod regions;
mod status;

use std::path::PathBuf;
use std::time::Duration;

use attachment::Attachment;
use clap::Subcommand;
use disk::Disk;
use helper::Post;
use serde_json::json;
use spillway_nvme::direct::{Locations, PATHS_MAX, RecordError};

use crate::Outcome;
use crate::output::Output;

const NAME_MAX_BYTES: usize = 64;

#[derive(Subcommand)]
pub enum Command {
    /// Make /dev/mapper/NAME from the iSCSI paths to one LUN, and keep it current; run again to change them
    Attach {
        /// The name of the new device
        #[arg(long, value_parser = parse_name)]
        name: String,
        /// The paths, such as /dev/sda
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// How often to ask the nodes where the data is
        #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_refresh)]
        refresh: Duration,
        /// Keep the device current from this process, in place of starting a helper
        #[arg(long)]
        foreground: bool,
    },
    /// Show the attached devices, their paths, and the share of requests that went straight to their data
    Status {
        /// Only this device
        #[arg(value_parser = parse_name)]
        name: Option<String>,
    },
    /// Remove an attached device, and end its helper
    Detach {
        /// The device's name
        #[arg(value_parser = parse_name)]
        name: String,
    },
    /// The helper that `attach` starts
    #[command(hide = true)]
    Keep {
        #[arg(value_parser = parse_name)]
        name: String,
        #[arg(value_parser = parse_refresh)]
        refresh: Duration,
    },
}

fn parse_name(text: &str) -> Result<String, String> {
    let is_valid = text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.len() <= NAME_MAX_BYTES
        && text != "control"
        && text.chars().all(|each| each.is_ascii_alphanumeric() || "-_.".contains(each));
    is_valid.then(|| text.to_owned()).ok_or_else(|| {
        format!("write up to {NAME_MAX_BYTES} letters, digits and -_. that start with a letter or digit")
    })
}

fn parse_refresh(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(100)..=Duration::from_secs(3600);
    humantime::parse_duration(text)
        .ok()
        .filter(|time| range.contains(time))
        .ok_or("write a time from 100ms to 1h")
}

impl Command {
    pub fn run(self, output: Output) -> Outcome {
        match self {
            Self::Attach { name, devices, refresh, foreground } => {
                let (attachment, post) = attach(&name, &devices, output)?;
                if foreground {
                    helper::keep(&attachment, &post, refresh)
                } else {
                    post.hand_to_helper(&name, refresh)
                }
            }
            Self::Status { name } => status::show(name.as_deref(), output),
            Self::Detach { name } => {
                Attachment::named(&name)?.remove(|| Post::abolish(&name))?;
                output.print(&json!({ "detached": name }), |_| format!("detached {name}"))
            }
            Self::Keep { name, refresh } => {
                helper::keep(&Attachment::named(&name)?, &Post::inherited()?, refresh)
            }
        }
    }
}

fn attach(name: &str, devices: &[PathBuf], output: Output) -> Outcome<(Attachment, Post)> {
    if devices.len() > PATHS_MAX {
        return Err(format!("a device has at most {PATHS_MAX} paths; name fewer").into());
    }
    let mut disks: Vec<Disk> = devices.iter().map(|path| Disk::open(path)).collect::<Result<_, _>>()?;
    disks.sort_by(|a, b| a.number.cmp(&b.number));
    disks.dedup_by(|a, b| a.number == b.number);
    let (lun, mut records) = (disks[0].serial_number()?, Vec::new());
    for disk in &disks {
        let other = disk.serial_number()?;
        if other != lun {
            return Err(format!(
                "{} and {disk} are different LUNs, with the serial numbers {lun} and {other}; name paths to one",
                disks[0]
            )
            .into());
        }
        let fall_back =
            |fault: &RecordError| tracing::warn!("{disk} is chosen by queue depth alone: {fault}");
        records.push(disk.record(&lun).inspect_err(fall_back).ok());
    }
    let nodes: Vec<_> = records.iter().map(|record| record.as_ref().map(|record| record.node)).collect();
    let attachment = Attachment::build(name, &lun, &disks, &nodes)?;
    let post = Post::take(name)?;
    let locations = Locations::new(&records).unwrap_or_else(|fault| {
        tracing::warn!("paths are chosen by queue depth alone: {fault}");
        None
    });
    attachment.route(locations.as_ref(), &nodes)?;
    let device = format!("/dev/mapper/{name}");
    let paths: Vec<String> = disks.iter().map(ToString::to_string).collect();
    let attached = json!({ "device": device, "lun": lun, "paths": paths, "nodes": attachment.nodes });
    output.print(&attached, |_| {
        format!("attached {device}: paths {}, nodes {}", paths.len(), attachment.nodes.len())
    })?;
    Ok((attachment, post))
}
