//! Nodes that die, stop and are cut off, under verifying load and in the middle of the leader's work.

use std::rc::Rc;
use std::time::Duration;

use spillway_nvme::device::FenceKind;

use super::etcd::{LEASE, node_name};
use super::{Cluster, Shape};
use crate::simulator::for_seeds;
use crate::simulator::node::MIB;
use crate::status::State;
use crate::{IoError, LunId, MoveSpec, Operation, RelocationSpec, lock};

const WRITE: Operation = Operation::Write { fua: false };

/// What may fail: the nodes that it needs are dying.
fn manage_something(cluster: &Rc<Cluster>) {
    let (lun, window) = [("plain", 0), ("other", 1), ("striped", 2)][cluster.pick(3)];
    let volume = format!("{}{}", ["v", "w"][cluster.pick(2)], cluster.pick(3));
    let start = cluster.hosts().windows[window].start;
    let offset = Some(start + cluster.pick(2) as u64 * MIB);
    _ = match cluster.pick(6) {
        0..3 => cluster.try_lead(|control| {
            control.move_lun(lun, &MoveSpec { to: volume, offset, ..MoveSpec::default() }).map(drop)
        }),
        3 => cluster.try_lead(|control| {
            control.delete_snapshot(lun, "s").or_else(|_| control.create_snapshot(lun, "s"))
        }),
        _ => {
            let (aggregate, spec) = (
                format!("a{}", cluster.pick(3)),
                RelocationSpec { to: node_name(cluster.pick(3)), ..Default::default() },
            );
            cluster.try_lead(|control| control.relocate(&aggregate, &spec, "").map(drop))
        }
    };
}

fn arm_something(cluster: &Rc<Cluster>) {
    let (node, other, steps) = (cluster.pick(3), cluster.pick(3), cluster.pick(30) as u64);
    let (cuts, etcd) = {
        let world = cluster.world();
        (world.cuts.clone(), world.etcd.clone())
    };
    match cluster.pick(8) {
        0..2 => cluster.trap.set(steps, cluster.killer(node)),
        2..4 => cluster.trap.set(steps, cluster.stopper(node)),
        4 => cluster.trap.set(steps, move || cuts.cut(node, (node + 1 + other % 2) % 3)),
        5 => cluster.trap.set(steps, move || _ = lock(&etcd).cut_off.insert(node)),
        6 => cluster.trap.set(steps, move || lock(&etcd).is_down = true),
        _ => cluster.trap.set(steps, move || {
            (1..3).for_each(|step| cuts.cut(node, (node + step) % 3));
            lock(&etcd).cut_off.insert(node);
        }),
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_read_is_stale_whatever_fails() {
    for_seeds(0..6, |seed| {
        let fence = [FenceKind::Reservation, FenceKind::Lock, FenceKind::Reservation, FenceKind::None]
            [seed as usize % 4];
        let cluster = Cluster::started(&Shape::three(fence), 3 * MIB, seed);
        cluster.hosts().habits.may_lose_path = true;
        for _ in 0..10 {
            cluster.hosts().habits.depth = 12;
            cluster.run_requests(20);
            arm_something(&cluster);
            for _ in 0..cluster.pick(5) {
                manage_something(&cluster);
                // The hosts work in bursts, so that simulated seconds pass quickly.
                cluster.hosts().habits.depth = 0;
                cluster.run_for(Duration::from_millis(cluster.pick(4000) as u64));
                cluster.hosts().habits.depth = 24;
                cluster.run_for(Duration::from_millis(10));
            }
            cluster.trap.clear();
            cluster.mend();
            cluster.run_for(Duration::from_millis(10));
            cluster.hosts().habits.depth = 0;
            cluster.settle();
        }
        cluster.verify();
        0
    });
}

#[test]
fn the_hosts_of_surviving_nodes_see_no_error_in_a_takeover_even_in_mid_move() {
    for_seeds(0..6, |seed| {
        let cluster = Cluster::started(&Shape::three(FenceKind::Lock), 3 * MIB, seed);
        let victim = seed as usize % 3;
        cluster.world().paths = vec![(victim + 1) % 3, (victim + 2) % 3];
        cluster.hosts().habits.depth = 12;
        cluster.run_requests(100);
        cluster.hosts().habits.may_doubt_compare = true;
        cluster
            .lead(|control| control.move_lun("plain", &MoveSpec { to: "v1".into(), ..MoveSpec::default() }))
            .unwrap();
        cluster.run_requests(cluster.pick(10) as u64);
        let died = cluster.now();
        cluster.killer(victim)();
        cluster.run_for(Duration::from_millis(10));
        cluster.pause_hosts();
        assert!(cluster.now() < died + LEASE + Duration::from_secs(2), "{:?}", cluster.now() - died);
        assert_eq!(cluster.settle().luns[0].parts[0].volume, "v1");
        cluster.mend();
        cluster.verify();
        0
    });
}

#[test]
fn an_owner_that_wakes_after_a_takeover_serves_no_stale_read_and_writes_nothing() {
    let cluster = Cluster::started(&Shape::three(FenceKind::Reservation), MIB, 1);
    let (old, new) = ((0, LunId(1)), (1, LunId(1)));
    cluster.submit(old, WRITE, (0, 4096), 1)().unwrap();
    cluster.stopper(0)();
    cluster.submit(new, WRITE, (0, 8192), 2)().unwrap();
    // Nobody can tell it what has happened.
    (1..3).for_each(|node| cluster.world().cuts.cut(0, node));
    lock(&cluster.world().etcd).cut_off.insert(0);
    cluster.world().lives[&0].is_paused.store(false, std::sync::atomic::Ordering::Relaxed);
    cluster.world().step();
    cluster.world().step();
    // It remembers the second block as a hole, and needs no device to say so.
    assert_eq!(cluster.submit(old, Operation::Read, (4096, 4096), 0)(), Err(IoError::Unreachable));
    assert_eq!(cluster.submit(old, WRITE, (0, 4096), 3)(), Err(IoError::Unreachable));
    cluster.mend();
    cluster.settle();
    assert_eq!(cluster.submit(old, Operation::Read, (0, 8192), 0)().unwrap(), [2; 8192]);
}

#[test]
fn without_a_working_fence_there_is_no_takeover_and_the_status_says_why() {
    for (fence, cause) in
        [(FenceKind::None, "has no fence: it is simulated so"), (FenceKind::Lock, "is in use")]
    {
        let cluster = Cluster::started(&Shape::three(fence), MIB, 1);
        cluster.submit((1, LunId(1)), WRITE, (0, 512), 7)().unwrap();
        if fence == FenceKind::None {
            cluster.killer(0)()
        } else {
            cluster.stopper(0)()
        }
        cluster.run_for(3 * LEASE);
        let aggregate = cluster.status().aggregates.remove(0);
        assert_eq!((aggregate.state, &*aggregate.owner), (State::Offline, "n0"));
        assert!(aggregate.problem.as_ref().unwrap().contains(cause), "{aggregate:?}");
        let error = cluster.lead(|control| control.create_snapshot("plain", "s")).unwrap_err();
        assert!(error.to_string().contains("\"v0\" is offline"), "{error}");

        let spec = RelocationSpec { to: "n2".into(), force: true, dry_run: false };
        let forced = cluster.lead(|control| control.relocate("a0", &spec, ""));
        assert_eq!(forced.is_ok(), fence == FenceKind::None, "{forced:?}");
        cluster.mend();
        assert_eq!(cluster.settle().aggregates[0].owner, if forced.is_ok() { "n2" } else { "n0" });
        assert_eq!(cluster.submit((1, LunId(1)), Operation::Read, (0, 512), 0)().unwrap(), [7; 512]);
    }
}

#[test]
fn without_etcd_hosts_go_on_and_nothing_changes_hands() {
    let cluster = Cluster::started(&Shape::three(FenceKind::Reservation), 3 * MIB, 1);
    lock(&cluster.world().etcd).is_down = true;
    assert!(
        cluster
            .try_lead(
                |control| control.move_lun("plain", &MoveSpec { to: "v1".into(), ..MoveSpec::default() })
            )
            .is_err()
    );
    for _ in 0..4 {
        cluster.hosts().habits.depth = 8;
        cluster.run_requests(50);
        cluster.pause_hosts();
        cluster.run_for(LEASE);
    }
    cluster.mend();
    let status = cluster.settle();
    assert_eq!(
        (&*status.luns[0].parts[0].volume, [0, 1, 2].map(|aggregate| cluster.owner(aggregate))),
        ("v0", [0, 1, 2])
    );
    cluster.verify();
}

fn striped_aggregate_at(cluster: &Cluster, offset: u64) -> usize {
    let volume = cluster.lead(|control| {
        let layout = control.catalog.lun("striped")?;
        Ok(control.crew.volume_name(layout.part_at(layout.locate(offset).0, offset).volume))
    });
    volume.unwrap()[1..].parse().unwrap()
}

#[test]
fn a_cross_stripe_write_that_is_tried_again_elsewhere_leaves_no_half_on_its_way() {
    for is_taken_over in [true, false] {
        let cluster = Cluster::started(&Shape::three(FenceKind::Reservation), MIB, 1);
        let aggregates = |at| [at - 1, at].map(|offset| striped_aggregate_at(&cluster, offset));
        let mut boundaries = (1..250).map(|stripe| stripe * MIB);
        let boundary = boundaries.find(|&at| matches!(aggregates(at), [1, 2] | [2, 1])).unwrap();
        let ([first, second], range, host) = (aggregates(boundary), (boundary - 4096, 8192), (0, LunId(3)));
        cluster.submit(host, WRITE, range, 1)().unwrap();
        if is_taken_over {
            lock(&cluster.world().etcd).cut_off.insert(first);
            cluster.run_for(LEASE - Duration::from_secs(1));
        }
        // The write reaches the first volume, and its other half does not leave.
        cluster.world().cuts.cut(first, second);
        let write = cluster.submit(host, WRITE, range, 2);
        cluster.run_for(Duration::from_millis(50));
        if !is_taken_over {
            let spec =
                MoveSpec { to: "v0".into(), offset: Some(boundary - MIB), length: Some(MIB), from: None };
            cluster.lead(|control| control.move_lun("striped", &spec)).unwrap();
        }
        cluster.world().cuts.cut(0, first);
        cluster.run_for(Duration::from_millis(2200));
        if cluster.hosts().foreign.is_empty() {
            cluster.mend();
        }
        write().unwrap();
        cluster.submit(host, WRITE, (boundary, 4096), 3)().unwrap();
        cluster.mend();
        cluster.settle();
        let found = cluster.submit(host, Operation::Read, range, 0)().unwrap();
        assert_eq!([found[0], found[4096]], [2, 3], "{is_taken_over}");
    }
}

#[test]
fn a_cross_stripe_write_whose_first_node_dies_is_whole_or_absent_and_undoes_no_later_write() {
    let cluster = Cluster::started(&Shape::three(FenceKind::Lock), MIB, 1);
    let aggregate_at = |offset| striped_aggregate_at(&cluster, offset);
    let boundary =
        (1..).map(|stripe| stripe * MIB).find(|&at| aggregate_at(at - 1) != aggregate_at(at)).unwrap();
    let (first, second, range) =
        (aggregate_at(boundary - 1), aggregate_at(boundary), (boundary - 4096, 8192));
    let (mut kept, mut dropped) = (0, 0);
    for (steps, round) in (0..120).step_by(4).zip(1..) {
        let (old, new, later) = (3 * round, 3 * round + 1, 3 * round + 2);
        cluster.relocate(first, first).and(cluster.relocate(second, second)).unwrap();
        let (dying, surviving) = ((first, LunId(3)), (second, LunId(3)));
        cluster.submit(dying, WRITE, range, old)().unwrap();
        drop(cluster.submit(dying, WRITE, range, new));
        (0..steps).for_each(|_| cluster.world().step());
        cluster.killer(first)();
        cluster.run_for(Duration::from_millis(500));
        let is_overwritten = round % 3 == 0;
        if is_overwritten {
            cluster.submit(surviving, WRITE, (boundary, 4096), later)().unwrap();
        }
        let found = cluster.submit(surviving, Operation::Read, range, 0)().unwrap();
        assert_eq!(found[4096], if is_overwritten { later } else { found[0] }, "after {steps} steps");
        (kept, dropped) = (kept + u32::from(found[0] == new), dropped + u32::from(found[0] == old));
        cluster.mend();
        cluster.settle();
    }
    assert!(kept > 0 && dropped > 0 && kept + dropped == 30, "{kept} {dropped}");
}
