//! Nodes that die, stop and are cut off, and an etcd that does.

use rustix::process::Signal;
use spillway_perf::{Running, Workload};

use super::{PATH_TIMEOUT, spawn, troubles};
use crate::support::{Cluster, NAMES, NQN, Node, THREE_NODES, in_private_network, qemu_io, wait_until};

fn loads(cluster: &Cluster, nodes: &[usize]) -> [Running; 2] {
    [1, 2].map(|lun| spawn(Workload { timeout: PATH_TIMEOUT, ..cluster.load(nodes, lun) }))
}

fn go_on(loads: &mut [Running]) {
    loads.iter_mut().for_each(|load| load.wait_for_writes(40).unwrap());
}

fn wait_for_state(cluster: &Cluster, asked: usize, node: usize, state: &str) {
    wait_until(&format!("node {node} is {state}"), || {
        cluster.nodes[asked].json("status")["cluster"]["nodes"][node]["state"] == state
    });
}

#[test]
#[ignore = "needs etcd, iproute2 and the cluster feature"]
fn the_survivors_take_over_in_mid_move_and_their_hosts_see_no_error_nor_in_a_rolling_restart() {
    in_private_network(|| {
        let yaml = THREE_NODES.replace("enabled: false", "enabled: false, copy_rate: 1MiB");
        let mut cluster = Cluster::apart(&yaml).started();
        let mut held = [1, 2].map(|lun| spawn(cluster.load(&[1, 2], lun)));
        held[0].wait_for_writes(150).unwrap();
        // The node that dies is the leader, and has the source of the move.
        cluster.nodes[1].run("lun move db --to vb --no-wait").succeeds();
        cluster.nodes[0].kill();
        go_on(&mut held);
        assert_ne!(cluster.owner(1, "ssd_a"), 0);
        assert!(
            cluster.nodes[2]
                .run("events")
                .succeeds()
                .contains("has taken aggregate \"ssd_a\" over from \"a\"")
        );
        cluster.start(0);
        cluster.settle(0);
        assert_eq!(cluster.nodes[0].json("lun show db")["parts"][0]["volume"], "vb");
        assert_eq!(held.map(|load| troubles(&load.finish().unwrap())), [0, 0]);

        let mut loads = [1, 2].map(|lun| {
            spawn(Workload { expect_zeros: false, timeout: PATH_TIMEOUT, ..cluster.load(&[0, 1, 2], lun) })
        });
        for (index, name) in NAMES.into_iter().enumerate() {
            cluster.nodes[index].run(&format!("node drain {name}")).succeeds();
            assert!(
                ["a.img", "b.img", "c.img"]
                    .iter()
                    .all(|file| !cluster.nodes[index].has_open(&cluster.shared(file)))
            );
            cluster.nodes[index].stop();
            go_on(&mut loads);
            cluster.start(index);
            cluster.nodes[index].run(&format!("node resume {name}")).succeeds();
            assert_eq!(cluster.owner(index, &format!("ssd_{name}")), index);
        }
        loads.into_iter().for_each(|load| drop(load.finish().unwrap()));
        cluster.stop_and_check();
    });
}

#[test]
#[ignore = "needs etcd, iproute2 and the cluster feature"]
fn nothing_is_lost_to_a_stopped_owner_to_partitions_or_to_a_restart_of_etcd() {
    in_private_network(|| {
        let mut cluster =
            Cluster::apart(&format!("{THREE_NODES}cluster: {{ $CLUSTER, lease: 2s }}")).started();
        let mut loads = loads(&cluster, &[0, 1, 2]);
        go_on(&mut loads);

        // Its lock on the file lasts, so nobody can take its place.
        cluster.nodes[0].process().signal(Signal::STOP);
        let holder = format!("in use by process {}", cluster.nodes[0].process().id());
        wait_until("the status says why", || {
            cluster.aggregate(1, "ssd_a")["problem"].to_string().contains(&holder)
        });
        cluster.nodes[1].run("snapshot create db s").fails_with(&["\"va\" is offline"]);
        cluster.nodes[0].process().signal(Signal::CONT);
        cluster.settle(1);
        assert_eq!(cluster.owner(1, "ssd_a"), 0);
        go_on(&mut loads);

        cluster.cut(0, &[1, 2].map(|index| cluster.link_address(index)));
        wait_until("the leader misses a node", || {
            cluster.nodes[1].run("status").succeeds().contains("unreachable")
                || cluster.nodes[0].run("status").succeeds().contains("unreachable")
        });
        cluster.heal(0);
        cluster.settle(1);
        go_on(&mut loads);

        cluster.cut_from_etcd(1);
        wait_for_state(&cluster, 0, 1, "no_lease");
        go_on(&mut loads);
        cluster.nodes[1].run("lun create lost --size 1MiB").fails_with(&["takes no changes", "etcd"]);
        cluster.nodes[2].run("lun create made --size 1MiB --volume vb").succeeds();
        cluster.heal(1);
        cluster.settle(1);

        cluster.etcd.kill();
        wait_until("etcd is missed", || {
            cluster.nodes[2].json("status")["cluster"]["problem"].to_string().contains("etcd")
        });
        go_on(&mut loads);
        cluster.nodes[2].run("lun move db --to vb").fails_with(&["takes no changes", "etcd"]);
        cluster.etcd.start();
        cluster.settle(2);
        cluster.nodes[2].run("lun move db --to vb").succeeds();
        loads.into_iter().for_each(|load| drop(load.finish().unwrap()));
        cluster.stop_and_check();
    });
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn a_stopped_owner_loses_its_reservation_and_on_waking_serves_nothing_stale() {
    let shelf = Node::serving(crate::support::ONE_LUN);
    let device = format!("{{ nvme_tcp: \"{}\", subsystem: \"{NQN}\", namespace: 1 }}", shelf.nvme_tcp);
    let cluster = Cluster::serving(&format!(
        "aggregates: [{{ name: far, owner: a, devices: [{device}], volumes: [v0] }}]
luns: [{{ name: db, id: 1, size: 64MiB, hosts: any }}]
cluster: {{ $CLUSTER, lease: 2s }}"
    ));
    let mut load = spawn(Workload { timeout: PATH_TIMEOUT, ..cluster.load(&[0, 1, 2], 1) });
    load.wait_for_writes(40).unwrap();
    cluster.nodes[0].process().signal(Signal::STOP);
    wait_until("another node has it", || cluster.owner(1, "far") != 0);
    // The old owner remembers this place as a hole.
    qemu_io(&cluster.nodes[1].iscsi_url(1), &["write -P 7 32M 4k"]).succeeds();
    load.wait_for_writes(40).unwrap();
    cluster.nodes[0].process().signal(Signal::CONT);
    qemu_io(&cluster.nodes[0].iscsi_url(1), &["read -P 7 32M 4k"]).succeeds();
    wait_until("the old owner has closed it", || {
        cluster.nodes[0].run("events").succeeds().contains("\"a\" has lost aggregate")
    });
    cluster.nodes[0].run("aggregate relocate far --to a").succeeds();
    load.wait_for_writes(40).unwrap();
    load.finish().unwrap();
}
