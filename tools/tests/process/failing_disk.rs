//! Backing storage that fills, fails or rots: the host gets an error, and the node lives on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use spillway_perf::{Load, LoadError, Report, Until, Workload};

use crate::support::{Node, ONE_LUN, verifying_load, wait_until};

const MIB: u64 = 1 << 20;

/// Writes a range once, in order, and reads it back.
fn write(node: &Node, offset_bytes: u64, span_bytes: u64) -> Result<Report, LoadError> {
    let workload = Workload {
        read_percent: 0,
        block_bytes: 64 << 10,
        pattern: "sequential".parse().unwrap(),
        offset_bytes: Some(offset_bytes),
        span_bytes: Some(span_bytes),
        expect_zeros: false,
        ..verifying_load(node, 1)
    };
    Load::connect(workload)?.run(Until::Passes(1))
}

fn read_first_mebibyte(node: &Node) -> Result<Report, LoadError> {
    let sequential = "sequential".parse().unwrap();
    let workload = Workload { span_bytes: Some(MIB), pattern: sequential, ..Workload::new(node.nvme_tcp) };
    Load::connect(workload)?.run(Until::Passes(1))
}

/// Writes come to fail, reads go on, and all is well after `mend`.
fn outlive_write_failures(node: &Node, mend: impl FnOnce(&Node)) {
    let error = write(node, MIB, 128 * MIB).unwrap_err();
    assert!(matches!(error, LoadError::Failed { operation: "write", .. }), "{error}");
    read_first_mebibyte(node).unwrap();
    assert!(node.json("status")["volumes"][0]["last_error"].is_string());
    mend(node);
    wait_until("writes work again", || write(node, MIB, MIB).is_ok());
    write(node, MIB, 16 * MIB).unwrap();
}

#[test]
fn a_file_that_refuses_writes_is_an_io_error_until_it_takes_them_again() {
    let mut node = Node::serving(ONE_LUN);
    write(&node, 0, MIB).unwrap();
    let limit_file_size = |node: &Node, current| {
        let process = Pid::from_raw(node.process().id().try_into().unwrap());
        prlimit(process, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    };
    limit_file_size(&node, Some(MIB));
    outlive_write_failures(&node, |node| limit_file_size(node, None));
    node.stop_and_check();
}

#[test]
#[ignore = "needs unshare and mount"]
fn a_full_file_system_is_an_io_error_until_there_is_room() {
    let mut node = Node::new(&ONE_LUN.replace("a.img", "small/a.img"));
    fs::create_dir(node.path("small")).unwrap();
    let script = r#"mount -t tmpfs -o size=96M tmpfs small && fallocate -l 64M small/filler && exec "$@""#;
    let serve = node.command("serve");
    let mut confined = Command::new("unshare");
    confined.current_dir(node.path("")).args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]);
    node.start_with(confined.arg(serve.get_program()).args(serve.get_args()));
    write(&node, 0, MIB).unwrap();
    let filler = format!("/proc/{}/cwd/small/filler", node.process().id());
    outlive_write_failures(&node, |_| fs::remove_file(filler).unwrap());
    node.stop();
}

#[test]
fn a_rotten_block_is_a_read_error_and_fails_the_check() {
    let mut node = Node::serving(&ONE_LUN.replace("2GiB", "256MiB"));
    write(&node, 0, MIB).unwrap();
    node.stop_and_check();

    // The load's blocks are dense, which no metadata of so small a LUN is.
    let device = File::options().read(true).write(true).open(node.path("a.img")).unwrap();
    let mut block = [0; 4096];
    let dense = (0..128 * MIB).step_by(block.len()).filter(|&offset| {
        device.read_exact_at(&mut block, offset).unwrap();
        block.chunks(512).all(|sector| sector[..64] != [0; 64] && sector[..64] != [0xff; 64])
    });
    let offset = { dense }.nth(100).unwrap();
    device.write_all_at(&[!block[99]], offset + 99).unwrap();

    node.run("check").fails_with(&["v0", "of LUN \"db\" are damaged", "not sound"]);
    node.start();
    let error = read_first_mebibyte(&node).unwrap_err();
    assert!(matches!(error, LoadError::Failed { operation: "read", .. }), "{error}");
    write(&node, 0, MIB).unwrap();
    node.stop_and_check();
}
