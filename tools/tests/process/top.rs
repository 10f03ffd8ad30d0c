//! What needs a terminal: `top`, and the progress bar of `check`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Command};

use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::termios::{LocalModes, tcgetattr};
use spillway_perf::{Load, Until, Workload};

use crate::support::{Node, ONE_LUN, wait_until};

/// A command on a terminal of its own. It is killed when dropped.
struct Terminal {
    child: Child,
    outside: File,
    inside: File,
    shown: Vec<u8>,
}

impl Terminal {
    fn run(command: &mut Command) -> Self {
        let outside = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        unlockpt(&outside).unwrap();
        rustix::io::ioctl_fionbio(&outside, true).unwrap();
        let name = ptsname(&outside, Vec::new()).unwrap();
        let inside = fs::OpenOptions::new()
            .read(true)
            .write(true)
            .open(std::ffi::OsStr::from_bytes(name.as_bytes()))
            .unwrap();
        let end = || inside.try_clone().unwrap();
        let child = command.env("TERM", "xterm").stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        Self { child, outside: outside.into(), inside, shown: Vec::new() }
    }

    /// Reads on past `text`.
    #[track_caller]
    fn wait_for(&mut self, text: &str) {
        wait_until(&format!("the terminal shows {text:?}"), || {
            _ = self.outside.read_to_end(&mut self.shown);
            let at = self.shown.windows(text.len()).position(|window| window == text.as_bytes());
            at.map(|at| self.shown.drain(..at + text.len())).is_some()
        });
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
fn top_puts_the_busy_lun_first_and_shows_a_move() {
    let node = Node::serving(&format!("{ONE_LUN}rebalance: {{ copy_rate: 64KiB }}"));
    node.run("lun create hot --size 16MiB --volume v0").succeeds();
    let writes = Workload {
        namespaces: vec![2],
        read_percent: 0,
        block_bytes: 1 << 20,
        depth: 2,
        ..Workload::new(node.nvme_tcp)
    };
    Load::connect(writes.clone()).unwrap().run(Until::Passes(1)).unwrap();
    let load = Load::connect(Workload { read_percent: 100, block_bytes: 4096, rate: Some(200), ..writes })
        .unwrap()
        .spawn();
    node.run("lun move hot --to v1 --no-wait").succeeds();
    wait_until("top sees the load", || {
        let top = node.json("top --interval 300ms");
        let (lun, volume) = (&top["luns"][0], &top["volumes"][1]);
        lun["name"] == "hot"
            && lun["read_bytes_per_second"] != 0
            && volume["iops"] != 0
            && top["luns"][1]["iops"] == 0
    });
    let text = node.run("top --interval 100ms").succeeds();
    assert!(
        ["REACTOR", "QUEUE LATENCY", "1 active", "cut over"].iter().all(|word| text.contains(word)),
        "{text}"
    );
    load.finish().unwrap();
}

#[test]
fn top_outlasts_a_restart_and_leaves_the_terminal_as_it_was() {
    let mut node = Node::serving(ONE_LUN);
    let mut top = Terminal::run(&mut node.command("top --interval 100ms"));
    top.wait_for("QUEUE LATENCY");
    node.kill();
    top.wait_for("waiting for the node");
    node.start();
    top.wait_for("QUEUE LATENCY");
    top.outside.write_all(b"q").unwrap();
    top.wait_for("\x1b[?1049l");
    assert!(top.child.wait().unwrap().success());
    assert!(tcgetattr(&top.inside).unwrap().local_modes.contains(LocalModes::ECHO | LocalModes::ICANON));
}

#[test]
fn check_draws_its_progress() {
    let mut node = Node::serving(ONE_LUN);
    node.stop();
    let mut check = Terminal::run(&mut node.command("check"));
    check.wait_for("of volume v0");
    check.wait_for("sound");
}
