//! A recording of the guest's traffic, for Wireshark's dissectors to judge.

use std::process::Command;

use rustix::process::Signal;
use tempfile::NamedTempFile;

use super::{Running, run, wait_until};

pub struct Capture {
    recorder: Running,
    file: NamedTempFile,
}

impl Capture {
    /// Needs `in_private_network`.
    pub fn start() -> Self {
        let file = NamedTempFile::new().unwrap();
        let mut command = Command::new("dumpcap");
        command.args(["-q", "-i", "guest0", "-B", "64", "-f", "tcp", "-w"]).arg(file.path());
        let recorder = Running::start(&mut command);
        wait_until("the capture has begun", || file.as_file().metadata().unwrap().len() > 0);
        Self { recorder, file }
    }

    /// Asserts that the node sent PDUs of `protocol`, by Wireshark's name for it, and that none of them
    /// is malformed. Wireshark also checks the digests of NVMe/TCP.
    #[track_caller]
    pub fn assert_well_formed(self, protocol: &str) {
        self.recorder.signal(Signal::TERM);
        self.recorder.finish().succeeds();
        let frames = |filter: &str| {
            let mut command = Command::new("tshark");
            command.args(["-o", "tcp.reassemble_out_of_order:TRUE"]);
            command.args(["-o", "nvme-tcp.check_hdgst:TRUE", "-o", "nvme-tcp.check_ddgst:TRUE"]);
            let port = if protocol == "iscsi" { 3260 } else { 4420 };
            let from_the_node = format!("tcp.srcport == {port} && ({filter})");
            run(command.arg("-r").arg(self.file.path()).args(["-Y", &from_the_node])).succeeds()
        };
        assert!(frames(protocol).lines().count() > 50, "Wireshark saw hardly any {protocol}");
        let wrong_digest = "nvme-tcp.hdgst.status == 0 || nvme-tcp.ddgst.status == 0";
        // Wireshark 4.0 trips over a fault of its own on every answer about the Arbitration feature.
        // It also reads past the end of a VPD page of which Linux asked for the four-byte header alone.
        let malformed = "_ws.malformed && !_ws.malformed.dissector_bug && !(iscsi.datasegmentlength == 4)";
        assert_eq!(frames(&format!("({malformed}) || {wrong_digest}")), "");
    }
}
