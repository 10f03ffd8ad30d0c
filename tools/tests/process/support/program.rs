//! Child processes that neither hang a test nor outlive it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{env, thread};

use rustix::process::{Pid, Signal, kill_process};

use super::{PATIENCE, wait_until};

/// The binary under test: the one built with the tests, unless the variable `SPILLWAY` names another.
pub fn spillway() -> Command {
    Command::new(env::var_os("SPILLWAY").unwrap_or(env!("CARGO_BIN_EXE_spillway").into()))
}

/// A script of `tools/`.
pub fn rig(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join(name))
}

pub fn qemu_io(url: &str, commands: &[&str]) -> Finished {
    let commands = commands.iter().flat_map(|&command| ["-c", command]);
    run(Command::new("qemu-io").args(["-f", "raw", "-d", "unmap"]).args(commands).arg(url))
}

pub fn run(command: &mut Command) -> Finished {
    Running::start(command).finish()
}

/// Killed when dropped.
pub struct Running {
    name: String,
    child: Child,
    lines: Receiver<String>,
    stdout: String,
    stderr: File,
    /// How long the program may stay silent.
    pub patience: Duration,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let name = format!("{command:?}");
        let stderr = tempfile::tempfile().unwrap();
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr.try_clone().unwrap());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {name}: {error}"));
        let output = BufReader::new(child.stdout.take().unwrap()).split(b'\n').map_while(Result::ok);
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            output.map(|line| String::from_utf8_lossy(&line).into()).try_for_each(|line| sender.send(line))
        });
        Self { name, child, lines, stdout: String::new(), stderr, patience: PATIENCE }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// The next line of standard output, or `None` at its end.
    pub fn line(&mut self) -> Option<String> {
        match self.lines.recv_timeout(self.patience) {
            Ok(line) => {
                self.stdout.extend([&line, "\n"]);
                Some(line)
            }
            Err(RecvTimeoutError::Disconnected) => None,
            Err(RecvTimeoutError::Timeout) => {
                panic!("{} hangs after:\n{}{}", self.name, self.stdout, self.stderr())
            }
        }
    }

    /// Reads on to the next line that starts with `start`.
    #[track_caller]
    pub fn wait_for(&mut self, start: &str) -> String {
        while let Some(line) = self.line() {
            if line.starts_with(start) {
                return line;
            }
        }
        panic!("{} ended without saying {start:?}:\n{}{}", self.name, self.stdout, self.stderr());
    }

    pub fn stderr(&self) -> String {
        let mut bytes = vec![0; self.stderr.metadata().unwrap().len() as usize];
        self.stderr.read_exact_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    pub fn finish(mut self) -> Finished {
        while self.line().is_some() {}
        wait_until("the program ends", || self.child.try_wait().unwrap().is_some());
        let (status, stderr) = (self.child.wait().unwrap(), self.stderr());
        Finished { name: self.name.clone(), status, stdout: self.stdout.clone(), stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if thread::panicking() && self.child.try_wait().is_ok_and(|status| status.is_none()) {
            eprintln!("--- {} had said:\n{}{}", self.name, self.stdout, self.stderr());
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[must_use]
pub struct Finished {
    name: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Asserts success, and gives standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(
            self.status.success(),
            "{} failed ({}):\n{}{}",
            self.name,
            self.status,
            self.stdout,
            self.stderr
        );
        self.stdout
    }

    /// Asserts an orderly failure, not a panic or a signal, whose output has all of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) {
        let said = self.stdout + &self.stderr;
        assert!(
            matches!(self.status.code(), Some(1..=100)),
            "{} should fail ({}):\n{said}",
            self.name,
            self.status
        );
        for word in words {
            assert!(said.contains(word), "{} should say {word:?}:\n{said}", self.name);
        }
    }
}
