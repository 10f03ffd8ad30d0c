//! libiscsi and Linux, with paths through different nodes.

use spillway_perf::Load;

use crate::support::{
    Cluster, Guest, PATIENCE, Running, THREE_NODES, in_private_network, rig, spillway, wait_until,
};

/// Only these tests use a second path or a second initiator, or change what the nodes share.
const SHARED_STATE: (&str, &str) = ("MultipathIO|Prin|Prout|Reserve6|ModeSense6|iSCSITMF", "30");

#[test]
#[ignore = "needs etcd, iscsi-test-cu, and the cluster feature"]
fn libiscsi_passes_with_its_two_paths_on_different_nodes() {
    let mut cluster = Cluster::serving(THREE_NODES);
    let urls = [1, 2].map(|index| cluster.nodes[index].iscsi_url(2));
    let (only, passes) =
        if std::env::var_os("SPILLWAY_WHOLE_SUITE").is_some() { ("", "205") } else { SHARED_STATE };
    let options = ["--timeout", "120", "--only", only, "--at-least", passes];
    let mut suite = Running::start(rig("scsi-conformance").args(options).args(urls));
    suite.patience = 10 * PATIENCE;
    println!("a striped LUN through two nodes: {}", suite.finish().succeeds().lines().last().unwrap());
    cluster.stop_and_check();
}

#[test]
#[ignore = "needs etcd, and the cluster feature"]
fn a_restore_is_refused_while_a_host_is_connected_to_another_node() {
    let cluster = Cluster::serving(THREE_NODES);
    cluster.nodes[0].run("snapshot create db before").succeeds();
    let host = Load::connect(cluster.load(&[2], 1)).unwrap();
    for node in &cluster.nodes {
        let refusal = node.run("snapshot restore db before --yes");
        assert!(
            !refusal.status.success() && refusal.stderr.contains("hosts are connected"),
            "{}",
            refusal.stderr
        );
    }
    drop(host);
    wait_until("the host has gone", || {
        cluster.nodes[1].run("snapshot restore db before --yes").status.success()
    });
}

#[test]
#[ignore = "needs etcd, the guest, multipath-tools, and the cluster feature"]
fn linux_keeps_verifying_on_three_kinds_of_multipath_through_a_move_a_relocation_and_two_deaths() {
    in_private_network(|| {
        let (aggregates, _) = THREE_NODES.split_once("stripe_sets").unwrap();
        let mut cluster = Cluster::serving(&format!(
            "{aggregates}
stripe_sets: [{{ name: wide, volumes: [va, vb, vc], width: 1MiB }}]
luns:
  - {{ name: native, id: 1, size: 16MiB, volume: va, hosts: any }}
  - {{ name: mapped, id: 2, size: 16MiB, volume: va, hosts: any }}
  - {{ name: attached, id: 3, size: 64MiB, stripe_set: wide, hosts: any }}
rebalance: {{ enabled: false }}"
        ));
        let [a, b, c] = cluster.nodes.each_ref().map(|node| node.iscsi.ip());
        let program = spillway().get_program().to_owned();
        let mut guest = Guest::start(&format!(
            "A={a} B={b} C={c} SPILLWAY={program:?}\n{}",
            include_str!("three_hosts.sh")
        ));
        guest.wait_for("now move");
        cluster.nodes[0].run("lun move attached --from vb --to vc").succeeds();
        cluster.nodes[0].run("aggregate relocate ssd_a --to b").succeeds();
        guest.wait_for("now kill b");
        cluster.nodes[1].kill();
        guest.wait_for("now start b");
        cluster.start(1);
        guest.wait_for("now kill c");
        cluster.nodes[2].kill();
        println!("{}", guest.succeeds());
        cluster.start(2);
        cluster.settle(0);
        cluster.stop_and_check();
    });
}
