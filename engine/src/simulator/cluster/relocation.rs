//! Relocations under verifying load: their checks, their rules, and a death at each of their steps.

use std::time::Duration;

use spillway_nvme::device::FenceKind;
use uuid::Uuid;

use super::etcd::node_name;
use super::{Cluster, Shape};
use crate::catalog::Catalog;
use crate::simulator::for_seeds;
use crate::simulator::node::MIB;
use crate::status::Relocation;
use crate::steward::Errand;
use crate::steward::order::{Basis, Opening, Order};
use crate::{Error, MoveSpec, NodeId, RelocationSpec};

impl Cluster {
    pub fn relocate(&self, aggregate: usize, to: usize) -> Result<Relocation, Error> {
        let spec = RelocationSpec { to: node_name(to), ..RelocationSpec::default() };
        self.lead(|control| control.relocate(&format!("a{aggregate}"), &spec, "requested"))
    }

    fn device_writes(&self) -> u64 {
        self.devices.borrow().values().map(|shared| shared.device.medium().data_writes).sum()
    }
}

#[test]
fn hosts_notice_no_relocation_and_no_data_is_copied() {
    for_seeds(0..3, |seed| {
        let fence = [FenceKind::Lock, FenceKind::Reservation, FenceKind::None][seed as usize % 3];
        let cluster = Cluster::started(&Shape::three(fence), 3 * MIB, seed);
        cluster.hosts().habits.depth = 12;
        for _ in 0..17 {
            cluster.run_requests(20);
            let aggregate = cluster.pick(3);
            let to = (cluster.owner(aggregate) + 1 + cluster.pick(2)) % 3;
            assert!(cluster.relocate(aggregate, to).unwrap().pause_us.is_some());
            assert_eq!(cluster.owner(aggregate), to);
        }
        cluster.verify();
        let nodes = cluster.status().cluster.unwrap().nodes;
        assert!(
            nodes.iter().all(|node| node
                .requests
                .is_some_and(|requests| requests.local > 0 && requests.forwarded > 0))
        );

        // Once the logs are empty, all that is written is the label's two copies.
        cluster.relocate(0, (cluster.owner(0) + 1) % 3).unwrap();
        cluster.run_for(Duration::from_secs(30));
        let before = cluster.device_writes();
        cluster.relocate(0, (cluster.owner(0) + 1) % 3).unwrap();
        assert!(cluster.device_writes() - before <= 16, "{} writes", cluster.device_writes() - before);
        0
    });
}

#[test]
fn the_death_of_any_node_at_any_step_of_a_relocation_leaves_one_owner() {
    for (seed, fence) in [(1, FenceKind::Lock), (2, FenceKind::Reservation), (3, FenceKind::None)] {
        let cluster = Cluster::started(&Shape::three(fence), MIB, seed);
        cluster.hosts().habits.may_lose_path = true;
        // The first fence has every step with each of the three nodes as the victim, and the others share them out.
        let stride = if fence == FenceKind::Lock { 1 } else { 5 };
        for count in (0..).step_by(stride) {
            let (step, from) = (count as u64 / 3, cluster.owner(0));
            let (to, victim) = ((from + 1) % 3, (from + count) % 3);
            cluster.hosts().habits.depth = 4;
            cluster.run_requests(4);
            cluster.trap.set(step, cluster.killer(victim));
            _ = cluster.relocate(0, to);
            if !cluster.trap.clear() {
                assert!(step > 20, "a relocation has only {step} steps");
                break;
            }
            cluster.hosts().habits.depth = 0;
            if fence != FenceKind::None && cluster.pick(2) == 0 {
                assert_ne!(cluster.settle().aggregates[0].owner, node_name(victim));
            }
            cluster.mend();
            cluster.settle();
        }
        cluster.verify();
    }
}

#[test]
fn a_dry_run_lists_each_check_and_a_failed_one_changes_nothing() {
    let section = |node| if node == 2 { "aggregates_max: 1" } else { "" };
    let yaml = &super::THREE_LUNS.replace("enabled: false", "enabled: false, copy_rate: 1MiB");
    let cluster =
        Cluster::started(&Shape { section: &section, yaml, ..Shape::three(FenceKind::Lock) }, 3 * MIB, 1);
    let failed = |aggregate: &str, to: &str| {
        let spec = RelocationSpec { to: to.into(), dry_run: true, force: false };
        let relocation = cluster.lead(|control| control.relocate(aggregate, &spec, "")).unwrap();
        assert_eq!((relocation.checks.len(), relocation.pause_us), (11, None));
        relocation
            .checks
            .into_iter()
            .filter(|check| check.problem.is_some())
            .map(|check| check.name)
            .collect::<Vec<_>>()
    };
    assert_eq!(failed("a0", "n1"), [""; 0]);
    assert_eq!(failed("a0", "n2"), ["is under its limit of aggregates"]);
    assert!(cluster.relocate(0, 2).unwrap_err().to_string().contains("aggregates_max"));

    cluster.hosts().habits.depth = 8;
    cluster.run_requests(200);
    cluster
        .lead(|control| control.move_lun("plain", &MoveSpec { to: "v2".into(), ..MoveSpec::default() }))
        .unwrap();
    assert_eq!(failed("a0", "n1"), ["is not moving data to or from it"]);
    cluster.pause_hosts();
    cluster.settle();

    assert_eq!(cluster.lead(|control| control.drain("n1")).unwrap().len(), 1);
    assert_eq!(failed("a0", "n1"), ["is not degraded or drained"]);
    assert_eq!([0, 1, 2].map(|aggregate| cluster.owner(aggregate)), [0, 0, 2]);
    assert_eq!(cluster.lead(|control| control.resume("n1")).unwrap().len(), 1);
    assert_eq!(cluster.owner(1), 1);
    cluster.verify();
}

#[test]
fn a_node_that_stays_over_a_threshold_gives_its_aggregate_away() {
    for rule in [
        |node| if node == 0 { "rules: [{ bandwidth: 64KiB, for: 2s, aggregate: a0, to: n2 }]" } else { "" },
        |node| if node == 0 { "rules: [{ capacity: 2%, for: 2s, aggregate: a0, to: n2 }]" } else { "" },
    ] {
        let cluster =
            Cluster::started(&Shape { section: &rule, ..Shape::three(FenceKind::Lock) }, 3 * MIB, 1);
        cluster.run_for(Duration::from_secs(5));
        assert_eq!(cluster.owner(0), 0);
        for round in 0..20 {
            cluster.submit(
                (1, crate::LunId(1)),
                crate::Operation::Write { fua: false },
                (round * MIB, MIB),
                1,
            )()
            .unwrap();
            cluster.run_for(Duration::from_millis(800));
        }
        assert_eq!(cluster.owner(0), 2);
        let events = cluster.lead(|control| Ok(control.events.list())).unwrap();
        assert!(events.iter().any(|event| event.message.contains("a rule of node \"n0\"")), "{events:#?}");
    }
}

/// Has `n1` close its aggregate and open it again, and stops short of reconciling it. Gives the leader's term.
fn reopen(cluster: &Cluster) -> u64 {
    let reopened = cluster.lead(|control| {
        let (aggregate, catalog) = ("a1".to_owned(), control.catalog.head.uuid);
        control.crew.ask::<()>(NodeId(2), Order::Release { aggregate: aggregate.clone(), to: None })?;
        let opening =
            Opening { aggregate, catalog, spare_ids: Vec::new(), basis: Basis::Owner, scopes: [].into() };
        control.crew.ask::<()>(NodeId(2), Order::Open(opening)).map(|()| control.crew.term)
    });
    reopened.unwrap()
}

#[test]
fn a_node_stops_at_once_with_volumes_that_have_not_begun() {
    let cluster = Cluster::started(&Shape::three(FenceKind::Lock), MIB, 1);
    reopen(&cluster);
    let (process, began) = (cluster.processes.borrow()[&1].clone(), cluster.now());
    process.steward.borrow_mut().stop().unwrap();
    assert!(cluster.now() < began + Duration::from_secs(5));
}

#[test]
fn a_volume_that_two_leaders_reconcile_at_once_begins_once() {
    for_seeds(0..3, |seed| {
        let cluster = Cluster::started(&Shape::three(FenceKind::Lock), 3 * MIB, seed);
        let (term, process) = (reopen(&cluster), cluster.processes.borrow()[&1].clone());
        let volumes: Vec<_> = process.steward.borrow().staff.volumes.keys().copied().collect();
        let summary = Catalog::load(process.steward.borrow().records.clone(), Uuid::nil()).unwrap().summary();
        for &id in volumes.iter().chain(&volumes) {
            let order = Order::Volume(id, Errand::Reconcile(summary.clone(), Vec::new()));
            process.steward.borrow_mut().obey(term, order, Box::new(|outcome| drop(outcome.unwrap())));
        }
        cluster.settle();
        cluster.hosts().habits.depth = 24;
        cluster.run_requests(600);
        cluster.verify();
        0
    });
}
