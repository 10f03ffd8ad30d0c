//! The device mapper, through `dmsetup`, which also keeps udev in step.

use std::io::Write;
use std::process::{Command, Stdio};

/// Runs `dmsetup` with `input`, and gives what it printed.
fn run(words: &[&str], input: &str) -> Result<String, String> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
    };
    let failed = |cause| format!("cannot run dmsetup: {cause}; install the package dmsetup");
    let mut child = start("dmsetup").or_else(|_| start("/sbin/dmsetup")).map_err(failed)?;
    // If it has ended already, its status says why.
    _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output().map_err(failed)?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let said = String::from_utf8_lossy(&output.stderr);
    Err(format!(
        "`dmsetup {}` failed: {:?}; it needs root and the modules dm-multipath, dm-queue-length and dm-switch, and \
         `dmesg` may say more",
        words[..words.len().min(2)].join(" "),
        said.lines().next().unwrap_or_default()
    ))
}

#[derive(Clone)]
pub struct Mapping {
    pub name: String,
    pub uuid: String,
    /// As `MAJOR:MINOR`.
    pub number: String,
    pub is_open: bool,
}

pub fn list() -> Result<Vec<Mapping>, String> {
    let listing =
        run(&["info", "-c", "--noheadings", "--separator", "/", "-o", "major,minor,open,name,uuid"], "")?;
    let mapping = |line: &str| match line.splitn(5, '/').collect::<Vec<_>>()[..] {
        [major, minor, open, name, uuid] => Some(Mapping {
            name: name.into(),
            uuid: uuid.into(),
            number: format!("{major}:{minor}"),
            is_open: open != "0",
        }),
        _ => None,
    };
    Ok(listing.lines().filter_map(mapping).collect())
}

/// With `is_private`, udev looks for no file system on it.
pub fn create(name: &str, uuid: &str, table: &str, is_private: bool) -> Result<(), String> {
    let words = ["create", name, "--uuid", uuid, "--noudevrules"];
    run(&words[..words.len() - usize::from(!is_private)], table).map(drop)
}

/// Requests in flight are kept, and go on under the new table.
pub fn reload(name: &str, table: &str, is_private: bool) -> Result<(), String> {
    run(&["reload", name], table)?;
    let words = ["resume", name, "--noflush", "--nolockfs", "--noudevrules"];
    run(&words[..words.len() - usize::from(!is_private)], "").map(drop)
}

pub fn remove(name: &str) -> Result<(), String> {
    run(&["remove", name, "--retry"], "").map(drop)
}

/// Each of the `words` may be several, with spaces between.
pub fn message(name: &str, words: &str) -> Result<(), String> {
    run(&["message", name, "0", words], "").map(drop)
}

pub fn table(name: &str) -> Result<String, String> {
    run(&["table", name], "")
}

/// For each path of each multipath device: the device's name, the path's number, and whether it is in use.
pub fn path_states() -> Result<Vec<(String, String, bool)>, String> {
    let mut states = Vec::new();
    for line in run(&["status", "--target", "multipath"], "")?.lines() {
        let Some((name, status)) = line.split_once(": ") else { continue };
        let words: Vec<&str> = status.split(' ').collect();
        let paths = words.windows(2).filter(|pair| pair[0].contains(':'));
        states.extend(paths.map(|pair| (name.to_owned(), pair[0].to_owned(), pair[1] == "A")));
    }
    Ok(states)
}
