//! How the traffic of management grows with the number of nodes. `--nocapture` shows the figures.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use spillway_nvme::device::FenceKind;

use super::{Cluster, Shape};
use crate::simulator::node::MIB;
use crate::{MoveSpec, lock};

const IDLE: Duration = Duration::from_secs(5);

/// Orders, their bytes with the answers', requests to the catalog, and their bytes.
fn traffic_of(cluster: &Cluster, work: impl FnOnce()) -> [u64; 4] {
    let totals = || {
        let catalog = lock(&cluster.world().etcd).traffic;
        [cluster.orders.get(), cluster.order_bytes.load(Relaxed), catalog.requests, catalog.bytes]
    };
    let before = totals();
    work();
    let after = totals();
    std::array::from_fn(|index| after[index] - before[index])
}

/// For an idle second, a cutover and a relocation.
fn measure(nodes: usize) -> [[u64; 4]; 3] {
    let yaml = "luns: [{ name: db, size: 8MiB, volume: v1 }]\nrebalance: { filter_buckets: 1000 }";
    let shape = Shape { nodes, volumes: 1, sharers: 1, fence: FenceKind::Lock, yaml, section: &|_| "" };
    let cluster = Cluster::started(&shape, MIB, 1);
    cluster.hosts().habits.depth = 4;
    cluster.run_requests(40);
    cluster.pause_hosts();
    let spec = MoveSpec { to: "v2".into(), ..MoveSpec::default() };
    let cutover =
        traffic_of(&cluster, || drop(cluster.lead(|control| control.move_lun("db", &spec)).unwrap()));
    cluster.settle();
    let relocation = traffic_of(&cluster, || drop(cluster.relocate(7, 8 % nodes).unwrap()));
    cluster.run_for(Duration::from_secs(2));
    let idle = traffic_of(&cluster, || cluster.run_for(IDLE)).map(|total| total / IDLE.as_secs());
    cluster.killer(3)();
    assert_eq!(cluster.submit((0, crate::LunId(1)), crate::Operation::Read, (0, 512), 9)(), Ok(vec![0; 512]));
    cluster.mend();
    cluster.verify();
    println!("{nodes} nodes: idle second {idle:?}, cutover {cutover:?}, relocation {relocation:?}");
    [idle, cutover, relocation]
}

#[test]
fn orders_grow_with_the_nodes_and_the_catalogs_traffic_does_not() {
    let (few, many) = (measure(8), measure(64));
    assert_eq!((few[0][2], many[0][2]), (0, 0), "an idle cluster leaves the catalog alone");
    // A relocation sends every node a chart of all nodes.
    for ((few, many), bytes_factor) in few.into_iter().zip(many).zip([12, 12, 8 * 8]) {
        assert!(many[0] <= 12 * few[0] && many[1] <= bytes_factor * few[1], "{few:?} {many:?}");
        assert!(many[2] == few[2] && many[3] <= few[3] + few[3] / 10, "{few:?} {many:?}");
    }
}
