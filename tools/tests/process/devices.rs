//! PCIe controllers and remote namespaces as a node's devices.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};

use spillway_perf::{Load, Workload};

use crate::support::{
    Guest, NQN, Node, ONE_LUN, PATIENCE, in_private_network, spillway, verifying_load, wait_until,
};

/// LUN 1 on a remote namespace, and LUN 2 on a mirror of a file and another.
fn on_remote_namespaces(address: SocketAddr) -> String {
    let remote = |id| format!("{{ nvme_tcp: \"{address}\", subsystem: {NQN}, namespace: {id} }}");
    format!(
        "
aggregates:
  - {{ name: far, devices: [{}], volumes: [v0, v1] }}
  - {{ name: both, layout: mirror, devices: [{{ path: near.img, size: 256MiB }}, {}], volumes: [v2] }}
luns:
  - {{ name: one, id: 1, size: 16MiB, volume: v0, hosts: any }}
  - {{ name: two, id: 2, size: 16MiB, volume: v2, hosts: any }}
",
        remote(1),
        remote(2)
    )
}

/// Verifies both LUNs through a move, a loss of the remote target's connections, and `kill -9`.
fn survive(node: &mut Node, interrupt_target: impl FnOnce()) {
    let workload = Workload {
        namespaces: vec![1, 2],
        span_bytes: Some(2 << 20),
        reconnect: Some(PATIENCE),
        ..verifying_load(node, 1)
    };
    let mut load = Load::connect(workload).unwrap().spawn();
    load.wait_for_writes(300).unwrap();
    node.run("lun move one --to v1").succeeds();
    interrupt_target();
    load.wait_for_writes(300).unwrap();
    wait_until("both devices are back", || node.process().stderr().matches("connected again").count() >= 2);
    for aggregate in node.json("status")["aggregates"].as_array().unwrap() {
        assert_eq!(aggregate["state"], "online", "{aggregate}");
    }
    let leg = node.json("status")["aggregates"][1]["devices"][1]["name"].as_str().unwrap().to_owned();
    node.run(&format!("aggregate replace both 2 {leg}")).succeeds();
    node.run("aggregate replace both 2 pci:0000:5e:00.0").fails_with(&["list it in the configuration"]);
    node.crash_and_restart();
    load.wait_for_reconnects(1).unwrap();
    load.wait_for_writes(300).unwrap();
    let report = load.finish().unwrap();
    assert!(report.failed == 0 && report.checked_blocks > 0);
    node.stop_and_check();
}

#[test]
fn another_node_serves_as_a_device_and_as_half_of_a_mirror() {
    let mut far = Node::serving(ONE_LUN);
    far.run("lun create leg --id 2 --size 256MiB --volume v1").succeeds();
    let mut node = Node::serving(&on_remote_namespaces(far.nvme_tcp));
    Node::new(&on_remote_namespaces(far.nvme_tcp)).run("serve --force").fails_with(&["nvme_tcp:", "in use"]);
    survive(&mut node, || far.crash_and_restart());

    let stranger = Node::new(&on_remote_namespaces(far.nvme_tcp));
    stranger.run("serve").fails_with(&["catalog does not know"]);
    stranger.configure(&on_remote_namespaces(far.nvme_tcp).replace("namespace: 1", "namespace: 9"));
    stranger.run("serve").fails_with(&["namespace 9 does not exist"]);
    far.stop_and_check();
    stranger.run("serve").fails_with(&["cannot connect", "check that the target runs"]);
}

#[test]
#[ignore = "needs the Linux guest"]
fn the_kernels_target_serves_as_a_device_and_as_half_of_a_mirror() {
    in_private_network(|| {
        let mut node = Node::new(&on_remote_namespaces("192.0.2.2:4420".parse().unwrap()));
        let listener = TcpListener::bind((node.nvme_tcp.ip(), 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let mut guest =
            Guest::start(&format!("ORDERS_PORT={port}\n{}", include_str!("devices/kernel_target.sh")));
        guest.wait_for("listening");
        let (mut orders, _) = listener.accept().unwrap();
        node.start();
        survive(&mut node, || {
            writeln!(orders, "restart").unwrap();
            assert_eq!(BufReader::new(&orders).lines().next().unwrap().unwrap(), "restarted");
        });
        writeln!(orders, "end").unwrap();
        guest.succeeds();
    });
}

#[test]
#[ignore = "needs the Linux guest"]
fn pcie_controllers_are_guarded_serve_luns_and_then_open_through_the_kernel() {
    in_private_network(|| {
        let folder = tempfile::tempdir().unwrap();
        let images = ["a", "b", "c"].map(|name| folder.path().join(name));
        images.iter().for_each(|image| File::create(image).unwrap().set_len(256 << 20).unwrap());
        let script = format!("SPILLWAY={:?}\n{}", spillway().get_program(), include_str!("devices/pcie.sh"));
        Guest::start_with(&script, 2, &images).succeeds();
    });
}
