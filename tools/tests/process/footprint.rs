//! What an idle node costs, and how soon it serves again. Times are printed, and never judged.

use std::thread;
use std::time::{Duration, Instant};

use spillway_perf::{Load, Until, Workload};

use crate::support::{Node, PATIENCE, verifying_load};

const MIB: u64 = 1 << 20;
/// The unit of processor time in `/proc`.
const TICK: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(5);
const HUGE: &str = "
aggregates: [{ name: a, devices: [{ path: a.img, size: 1TiB }], volumes: [v0, v1] }]
luns: [{ name: huge, size: 16TiB, volume: v0 }]
";

/// The demo, on the test's own address.
fn demo() -> Node {
    let lines = include_str!("../../../config/demo.yaml").lines();
    Node::serving(&lines.filter(|line| !line.contains("listen")).collect::<Vec<_>>().join("\n"))
}

fn processor_time(node: &Node) -> Duration {
    const USER_AND_SYSTEM: std::ops::Range<usize> = 11..13;
    TICK * node.proc_numbers("stat", ")")[USER_AND_SYSTEM].iter().sum::<u64>() as u32
}

#[test]
fn an_idle_node_sleeps_and_its_memory_does_not_grow_with_capacity() {
    let (demo, huge) = (demo(), Node::serving(HUGE));
    let last_mebibyte =
        Workload { offset_bytes: Some((16 << 40) - MIB), span_bytes: Some(MIB), ..verifying_load(&huge, 1) };
    Load::connect(last_mebibyte).unwrap().run(Until::Passes(1)).unwrap();

    let before = processor_time(&demo);
    thread::sleep(IDLE_PERIOD);
    let busy = processor_time(&demo) - before;
    let (demo_bytes, huge_bytes) = (demo.resident_bytes(), huge.resident_bytes());
    println!("idle demo: {busy:?} of processor time in {IDLE_PERIOD:?}, {} MiB resident", demo_bytes / MIB);
    println!("16 TiB LUN on a 1 TiB device: {} MiB resident", huge_bytes / MIB);
    assert!(busy < IDLE_PERIOD / 100);
    assert!(demo_bytes < 100 * MIB);
    assert!(huge_bytes < demo_bytes + 64 * MIB);
}

#[test]
fn a_huge_lun_that_is_written_all_over_comes_back_whole_after_a_kill() {
    let mut node = Node::serving(HUGE);
    let scattered = Workload { read_percent: 0, reconnect: Some(PATIENCE), ..Workload::new(node.nvme_tcp) };
    let scattered = Workload { offset_bytes: Some(1 << 30), ..scattered };
    let checked = Workload { reconnect: Some(PATIENCE), ..verifying_load(&node, 1) };
    let mut loads = [scattered, checked].map(|workload| Load::connect(workload).unwrap().spawn());
    loads.iter_mut().for_each(|load| load.wait_for_writes(2000).unwrap());
    let killed = Instant::now();
    node.crash_and_restart();
    println!("from kill -9 under load to ready: {:?}", killed.elapsed());
    for mut load in loads {
        load.wait_for_reconnects(1).unwrap();
        load.finish().unwrap();
    }
    node.stop();
    let stopped = Instant::now();
    node.start();
    println!("from a clean stop to ready: {:?}", stopped.elapsed());
    node.stop_and_check();
}
