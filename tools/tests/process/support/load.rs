//! Verifying load over NVMe/TCP.

use spillway_perf::Workload;

use super::{Node, PATIENCE};

/// Mostly writes, within the first 16 MiB of a LUN that starts empty. Every read is checked, and so is
/// every write at the end and after each reconnection.
pub fn verifying_load(node: &Node, lun: u32) -> Workload {
    Workload {
        namespaces: vec![lun],
        read_percent: 30,
        span_bytes: Some(16 << 20),
        verify: true,
        expect_zeros: true,
        timeout: PATIENCE,
        ..Workload::new(node.nvme_tcp)
    }
}
