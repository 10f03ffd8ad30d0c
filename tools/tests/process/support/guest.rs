//! The Linux guest, and the private network in which it reaches a node.

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use tempfile::NamedTempFile;

use super::{IQN, NQN, Running, rig};

pub(super) const HOST_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const INSIDE: &str = "SPILLWAY_TEST_PRIVATE_NETWORK";
const GUEST_TIMEOUT: Duration = Duration::from_secs(400);

pub(super) fn is_network_private() -> bool {
    env::var_os(INSIDE).is_some()
}

/// Runs `body` in a network namespace of its own, by running the calling test again in there. A `Node`
/// made in it listens on 192.0.2.1, on the standard ports.
pub fn in_private_network(body: impl FnOnce()) {
    const PROOF: &str = "finished in the private network";
    if is_network_private() {
        body();
        return println!("{PROOF}");
    }
    let mut command = rig("linux-guest");
    command.arg("net").arg(env::current_exe().unwrap()).env(INSIDE, "1");
    command.args([thread::current().name().unwrap(), "--exact", "--include-ignored", "--nocapture"]);
    let mut test = Running::start(&mut command);
    test.patience = 2 * GUEST_TIMEOUT;
    let output = test.finish().succeeds();
    assert!(output.contains(PROOF), "the test did not run:\n{output}");
    print!("{output}");
}

/// A bash script running as root in the guest, after `guest.sh`, whose functions it can use.
pub struct Guest {
    process: Running,
    _script: NamedTempFile,
}

impl Guest {
    pub fn start(script: &str) -> Self {
        Self::start_with(script, 1, &[])
    }

    /// Each image becomes an emulated NVMe controller. A second processor costs the emulator much time.
    pub fn start_with(script: &str, processors: u32, images: &[PathBuf]) -> Self {
        assert!(is_network_private(), "the guest needs `in_private_network`");
        let mut file = NamedTempFile::new().unwrap();
        let functions = include_str!("guest.sh");
        write!(file, "TARGET={HOST_ADDRESS} IQN={IQN} NQN={NQN}\n{functions}\n{script}").unwrap();
        let mut command = rig("linux-guest");
        command.arg("run").args(images.iter().flat_map(|image| ["--nvme".as_ref(), image.as_path()]));
        command.arg(file.path()).env("GUEST_TIMEOUT", GUEST_TIMEOUT.as_secs().to_string());
        command.env("GUEST_CPUS", processors.to_string());
        let mut process = Running::start(&mut command);
        process.patience = GUEST_TIMEOUT + Duration::from_secs(10);
        Self { process, _script: file }
    }

    /// Waits for the script to print a line that starts with `start`, so that the test can act then.
    #[track_caller]
    pub fn wait_for(&mut self, start: &str) -> String {
        self.process.wait_for(start)
    }

    /// Asserts that the script ends well, and gives what it printed.
    #[track_caller]
    pub fn succeeds(self) -> String {
        self.process.finish().succeeds()
    }
}
