//! Child processes that stay on one core and never outlive the benchmark.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{Failure, interrupt};

const WAIT_STEP: Duration = Duration::from_millis(20);
const QUOTED_LINES: usize = 12;

/// Killed when dropped.
pub struct Process {
    name: String,
    child: Child,
    output: File,
}

impl Process {
    pub fn start(command: &mut Command, core: usize) -> Result<Self, Failure> {
        let name = command.get_program().display().to_string();
        let output = tempfile::Builder::new().append(true).tempfile()?.into_file();
        let mut cores = CpuSet::new();
        cores.set(core);
        let confine = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            Ok(sched_setaffinity(None, &cores)?)
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(confine) };
        let child =
            command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?).spawn();
        let child = child.map_err(|cause| {
            format!("cannot run {name}: {cause}; `make bench` installs and builds what it needs")
        })?;
        Ok(Self { name, child, output })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing to a process that has ended well.
    pub fn signal(&mut self, signal: Signal) -> Result<(), Failure> {
        if self.has_ended()? { Ok(()) } else { Ok(kill_process(Pid::from_child(&self.child), signal)?) }
    }

    /// Fails if it has ended badly.
    pub fn has_ended(&mut self) -> Result<bool, Failure> {
        match self.child.try_wait()? {
            Some(status) if !status.success() => Err(self.failure(&format!("ended with {status}"))),
            status => Ok(status.is_some()),
        }
    }

    /// Waits until `is_ready` says so of the running process.
    pub fn wait_until(
        &mut self,
        limit: Duration,
        mut is_ready: impl FnMut(&mut Self) -> bool,
    ) -> Result<(), Failure> {
        self.wait(limit, |process| match process.child.try_wait()? {
            Some(status) => Err(process.failure(&format!("ended with {status}"))),
            None => Ok(is_ready(process)),
        })
    }

    /// Waits for success, and gives all that the process printed.
    pub fn finish(mut self, limit: Duration) -> Result<String, Failure> {
        self.wait(limit, Self::has_ended)?;
        Ok(self.output())
    }

    fn wait(
        &mut self,
        limit: Duration,
        mut is_over: impl FnMut(&mut Self) -> Result<bool, Failure>,
    ) -> Result<(), Failure> {
        let deadline = Instant::now() + limit;
        while !interrupt::is_raised() {
            if is_over(self)? {
                return Ok(());
            }
            if Instant::now() > deadline {
                return Err(self.failure(&format!("took more than {limit:?}")));
            }
            std::thread::sleep(WAIT_STEP);
        }
        Err("interrupted".into())
    }

    pub fn output(&mut self) -> String {
        let mut bytes = Vec::new();
        match self.output.rewind().and_then(|()| self.output.read_to_end(&mut bytes)) {
            Ok(_) => String::from_utf8_lossy(&bytes).into(),
            Err(cause) => format!("(unreadable: {cause})"),
        }
    }

    fn failure(&mut self, problem: &str) -> Failure {
        let output = self.output();
        let lines: Vec<_> = output.lines().collect();
        format!(
            "{} {problem}; it last printed:\n{}",
            self.name,
            lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n")
        )
        .into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process has been waited for already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The CPU time of all a process's threads, io_uring's workers among them.
pub fn cpu_seconds(process: u32) -> Option<f64> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the local that it is given.
    let is_read = unsafe {
        libc::clock_getcpuclockid(process.cast_signed(), &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    is_read.then(|| time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}
