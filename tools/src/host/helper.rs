//! The helper: asks each path where the data is, keeps the switch current, and fails and restores paths.
//!
//! Each path is asked by a thread of its own, since one that is dying can take minutes to say so.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use spillway_nvme::direct::{Locations, Record, RecordError};

use super::attachment::Attachment;
use super::disk::Disk;
use super::mapper;
use crate::Outcome;

const FOLDER: &str = "/run/spillway-host";
/// A path that has failed rests for this long, so that one that answers but cannot serve costs little.
const REST: Duration = Duration::from_secs(5);
/// How long a refresh waits for the slowest path.
const ANSWER_WAIT: Duration = Duration::from_millis(500);

fn file(name: &str, extension: &str) -> PathBuf {
    PathBuf::from(format!("{FOLDER}/{name}.{extension}"))
}

/// The right to keep an attachment current: a locked file, for as long as it has its name.
pub struct Post(File);

impl Post {
    /// Whoever held it before ends at their next refresh.
    pub fn take(name: &str) -> Outcome<Self> {
        Self::abolish(name);
        let take = || {
            fs::create_dir_all(FOLDER)?;
            let lock = File::create_new(file(name, "lock"))?;
            lock.lock().map(|()| Self(lock))
        };
        Ok(take().map_err(|cause| format!("cannot make a file in {FOLDER}: {cause}; run as root"))?)
    }

    pub fn abolish(name: &str) {
        // They need not exist.
        _ = ["lock", "log"].map(|extension| fs::remove_file(file(name, extension)));
    }

    pub fn is_held(name: &str) -> bool {
        File::open(file(name, "lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
    }

    /// The lock goes with the file, as the helper's standard input.
    pub fn hand_to_helper(self, name: &str, refresh: Duration) -> Outcome {
        let start = || {
            let mut helper = Command::new(env::current_exe()?);
            helper.args(["host", "keep", name, &format!("{}ms", refresh.as_millis())]).current_dir("/");
            helper.stdin(self.0).stdout(Stdio::null()).stderr(File::create(file(name, "log"))?);
            helper.process_group(0).spawn().map(drop)
        };
        Ok(start()
            .map_err(|cause| format!("cannot start the helper: {cause}; attach again with --foreground"))?)
    }

    pub fn inherited() -> io::Result<Self> {
        Ok(Self(io::stdin().as_fd().try_clone_to_owned()?.into()))
    }

    fn is_abolished(&self) -> bool {
        !self.0.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.nlink() > 0)
    }
}

/// The outer error says why the path must not be used, and the inner why it tells nothing.
pub type Finding = Result<Result<Record, RecordError>, String>;

pub fn examine(disk: &Disk, lun: &str) -> Finding {
    match disk.serial_number()? {
        serial if serial == lun => Ok(disk.record(lun)),
        other => Err(format!("{disk} has become another LUN, with the serial number {other}")),
    }
}

struct Path {
    number: String,
    disk: Option<Arc<Disk>>,
    finding: Finding,
    is_being_asked: bool,
    failed_at: Option<Instant>,
}

impl Path {
    fn record(&self) -> Option<&Record> {
        self.finding.as_ref().ok()?.as_ref().ok()
    }

    fn note(&mut self, finding: Finding) {
        let describe = |finding: &Finding| match finding {
            Ok(Ok(record)) => format!("leads to node {}", record.node),
            Ok(Err(fault)) => format!("is chosen by queue depth alone: {fault}"),
            Err(fault) => format!("is out of use: {fault}"),
        };
        if describe(&finding) != describe(&self.finding) {
            tracing::info!("path {} {}", self.number, describe(&finding));
        }
        self.finding = finding;
    }
}

/// Runs until the attachment is detached or attached again.
pub fn keep(attachment: &Attachment, post: &Post, refresh: Duration) -> Outcome {
    let path = |number: &String| {
        let disk = Disk::with_number(number).map(Arc::new);
        let finding = disk.clone().map(|_| Err(RecordError::Unreadable("there is no answer yet".into())));
        Path { number: number.clone(), disk: disk.ok(), finding, is_being_asked: false, failed_at: None }
    };
    let mut paths: Vec<Path> = attachment.paths.iter().map(path).collect();
    let ((tell, findings), mut routed) = (channel(), None);
    loop {
        let start = Instant::now();
        for (index, path) in paths.iter_mut().enumerate() {
            let Some(disk) = path.disk.clone() else { continue };
            if let Err(fault) = disk.check_session() {
                path.note(Err(fault));
            } else if !std::mem::replace(&mut path.is_being_asked, true) {
                let (tell, lun) = (tell.clone(), attachment.lun.clone());
                thread::spawn(move || _ = tell.send((index, examine(&disk, &lun))));
            }
        }
        while paths.iter().any(|path| path.is_being_asked)
            && let Ok((index, finding)) = findings.recv_timeout(ANSWER_WAIT.saturating_sub(start.elapsed()))
        {
            paths[index].is_being_asked = false;
            paths[index].note(finding);
        }
        if post.is_abolished() {
            return Ok(());
        }
        let records: Vec<_> = paths.iter().map(|path| path.record().cloned()).collect();
        if let Err(fault) = tend(attachment, &mut paths).and(reroute(attachment, &records, &mut routed)) {
            tracing::warn!("{fault}");
        }
        thread::sleep(refresh.saturating_sub(start.elapsed()));
    }
}

/// What the switch was last loaded from.
type Route = (Result<Option<Locations>, RecordError>, Vec<Option<u16>>);

fn reroute(
    attachment: &Attachment,
    records: &[Option<Record>],
    routed: &mut Option<Route>,
) -> Result<(), String> {
    let nodes = records.iter().map(|record| record.as_ref().map(|record| record.node)).collect();
    let route: Route = (Locations::new(records), nodes);
    if routed.as_ref() != Some(&route) {
        if let Err(fault) = &route.0 {
            tracing::warn!("paths are chosen by queue depth alone: {fault}");
        }
        *routed = None;
        attachment.route(route.0.as_ref().ok().and_then(Option::as_ref), &route.1)?;
        *routed = Some(route);
    }
    Ok(())
}

/// The kernel fails a path by itself, but never restores one, nor returns to a leg's preferred paths.
fn tend(attachment: &Attachment, paths: &mut [Path]) -> Result<(), String> {
    let (states, legs) = (mapper::path_states()?, attachment.legs());
    for path in paths {
        let number = &path.number;
        let legs_where = |is_in_use: bool| {
            let state = move |leg: &String| (leg.clone(), number.clone(), is_in_use);
            legs.iter().filter(|leg| states.contains(&state(leg))).collect::<Vec<_>>()
        };
        if path.finding.is_err() {
            path.failed_at.get_or_insert_with(Instant::now);
            legs_where(true)
                .iter()
                .try_for_each(|leg| mapper::message(leg, &format!("fail_path {number}")))?;
        } else if legs_where(false).is_empty() {
            path.failed_at = None;
        } else if !path.is_being_asked && path.failed_at.get_or_insert_with(Instant::now).elapsed() >= REST {
            path.failed_at = None;
            for leg in legs_where(false) {
                mapper::message(leg, &format!("reinstate_path {number}"))?;
                mapper::message(leg, "switch_group 1")?;
            }
        }
    }
    Ok(())
}
