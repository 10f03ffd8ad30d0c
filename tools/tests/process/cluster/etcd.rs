//! etcd as it behaves in service: late, forgetful, slow to answer, restored and emptied.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use spillway_nvme::device::Remote;
use spillway_perf::Workload;

use super::{spawn, troubles};
use crate::support::{Cluster, NQN, Node, ONE_LUN, Running, qemu_io, run, wait_until};

/// Each of two nodes lists only its own disk.
fn with_local_disks() -> Cluster {
    let mut cluster = Cluster::new("");
    cluster.etcd.start();
    for (index, name) in ["a", "b"].into_iter().enumerate() {
        let devices = format!("devices: [{{ path: {name}.img, size: 512MiB }}]");
        cluster.configure(
            index,
            &format!("aggregates: [{{ name: ssd_{name}, {devices}, volumes: [v{name}] }}]"),
        );
        cluster.start(index);
    }
    cluster.settle(0);
    cluster
}

fn reserve(node: &Node, lun: u32, holder: &str) -> Option<impl Sized + use<>> {
    let address = node.nvme_tcp;
    Remote { name: "far", address, subsystem: NQN, namespace: lun, host: "nqn.host", node: holder }
        .open(false)
        .ok()
}

fn goes_back_under_running_nodes(is_restored: bool) {
    let mut cluster = with_local_disks();
    let a = &cluster.nodes[0];
    for words in ["moved --id 1", "loaded --id 2", "fenced --id 3"] {
        a.run(&format!("lun create {words} --size 32MiB --volume va")).succeeds();
    }
    qemu_io(&a.iscsi_url(1), &["write -P 1 0 2M"]).succeeds();
    run(cluster.etcdctl().args(["snapshot", "save", "etcd.db"])).succeeds();
    a.run("lun move moved --to vb").succeeds();
    a.run("stripe-set create wide --volumes va,vb").succeeds();
    a.run("lun create new --id 4 --size 32MiB --stripe-set wide").succeeds();
    qemu_io(&a.iscsi_url(4), &["write -P 4 0 8M"]).succeeds();
    a.run("snapshot create new kept").succeeds();
    qemu_io(&a.iscsi_url(4), &["write -P 5 0 4M"]).succeeds();
    let reservation = reserve(a, 3, "first").unwrap();
    let is_intact = |node: &Node| {
        qemu_io(&node.iscsi_url(1), &["read -P 1 0 2M"]).succeeds();
        qemu_io(&node.iscsi_url(4), &["read -P 5 0 4M", "read -P 4 4M 4M"]).succeeds();
    };

    let mut load = spawn(Workload { depth: 2, ..cluster.load(&[0, 1], 2) });
    let backup = cluster.shared("etcd.db");
    cluster.etcd.replace(is_restored.then_some(&backup));
    for node in &cluster.nodes[..2] {
        wait_until("the node says why", || {
            let refusal = node.run("lun create more --size 8MiB");
            assert!(!refusal.status.success());
            refusal.stderr.contains("spillway recover")
        });
        assert!(node.json("status")["catalog_problem"].is_string());
        is_intact(node);
        assert!(reserve(node, 3, "second").is_none());
    }
    load.wait_for_writes(100).unwrap();
    assert_eq!(troubles(&load.finish().unwrap()), 0);
    drop(reservation);

    cluster.nodes[..2].iter_mut().for_each(Node::stop);
    for node in &cluster.nodes[..2] {
        node.run("recover").succeeds();
        node.run("cluster import").succeeds();
    }
    (0..2).for_each(|index| cluster.start(index));
    cluster.settle(0);
    cluster.nodes[..2].iter().for_each(is_intact);
    cluster.nodes[1].run("lun clone new earlier --snapshot kept --id 5").succeeds();
    qemu_io(&cluster.nodes[1].iscsi_url(5), &["read -P 4 0 8M"]).succeeds();
    assert_eq!(cluster.nodes[0].json("orphan list"), serde_json::json!([]));
    cluster.nodes[..2].iter_mut().for_each(Node::stop_and_check);
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn hosts_work_through_a_restore_of_etcd_and_local_disks_rebuild_the_catalog() {
    goes_back_under_running_nodes(true);
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn hosts_work_through_an_emptied_etcd_and_local_disks_rebuild_the_catalog() {
    goes_back_under_running_nodes(false);
}

#[test]
#[ignore = "needs etcd and the cluster feature"]
fn a_node_waits_for_etcd() {
    let mut cluster = Cluster::new(ONE_LUN);
    let mut node = Running::start(&mut cluster.nodes[0].command("serve"));
    wait_until("it says what it waits for", || node.stderr().contains(&cluster.etcd.url()));
    cluster.etcd.start();
    node.wait_for("ready");
    cluster.nodes[0].run("lun show db").succeeds();

    // After a power cut etcd still has the node's last lease, and has extended it.
    drop(node);
    cluster.etcd.kill();
    let mut node =
        Running::start(cluster.nodes[0].command("serve").arg("--state-dir").arg(cluster.shared("anew")));
    wait_until("it says what it waits for", || node.stderr().contains(&cluster.etcd.url()));
    cluster.etcd.start();
    node.wait_for("ready");
}

#[test]
#[ignore = "needs etcd and the cluster feature"]
fn a_login_that_has_expired_fails_no_command() {
    let mut cluster = Cluster::new("");
    cluster.etcd.options = vec!["--auth-token-ttl=1".into(), "--bcrypt-cost=4".into()];
    cluster.etcd.start();
    for words in ["user add root:letmein", "role add root", "user grant-role root root", "auth enable"] {
        run(cluster.etcdctl().args(words.split(' '))).succeeds();
    }
    fs::write(cluster.shared("password"), "letmein").unwrap();
    let login = "cluster: { $CLUSTER, etcd_user: root, etcd_password_file: $SHARED/password }";
    cluster.configure(0, &format!("{ONE_LUN}{login}"));
    cluster.start(0);
    for words in ["snapshot create db nightly", "lun move db --to v1"] {
        thread::sleep(Duration::from_secs(3));
        cluster.nodes[0].run(words).succeeds();
    }
    assert_eq!(cluster.nodes[0].run("events").succeeds().matches("leads the cluster").count(), 1);
}

/// Passes all on, until `is_armed`: then it hangs up behind the next commit of a LUN, without its answer.
fn relay(mut near: TcpStream, etcd: SocketAddr, is_armed: &AtomicBool) -> io::Result<()> {
    let mut far = TcpStream::connect(etcd)?;
    let (mut answers, mut back) = (far.try_clone()?, near.try_clone()?);
    thread::spawn(move || io::copy(&mut answers, &mut back));
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = near.read(&mut buffer)?;
        let is_commit = String::from_utf8_lossy(&buffer[..length]).contains("catalog/lun/");
        if length == 0 || is_commit && is_armed.swap(false, SeqCst) {
            near.shutdown(std::net::Shutdown::Both)?;
            far.write_all(&buffer[..length])?;
            // etcd drops a request whose connection ends first.
            thread::sleep(Duration::from_secs(1));
            return far.shutdown(std::net::Shutdown::Both);
        }
        far.write_all(&buffer[..length])?;
    }
}

#[test]
#[ignore = "needs etcd and the cluster feature"]
fn a_commit_whose_answer_is_lost_is_read_back() {
    let mut cluster = Cluster::new("");
    cluster.etcd.start();
    let (etcd, is_armed) = (cluster.etcd.address, Arc::new(AtomicBool::new(false)));
    let listener = TcpListener::bind((etcd.ip(), 0)).unwrap();
    cluster.etcd.address = listener.local_addr().unwrap();
    let armed = is_armed.clone();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let armed = armed.clone();
            thread::spawn(move || relay(near, etcd, &armed));
        }
    });
    cluster.configure(0, &format!("{ONE_LUN}cluster: {{ $CLUSTER, lease: 10s }}"));
    cluster.start(0);
    for words in ["lun create new --size 8MiB", "snapshot create new first", "lun delete db --yes"] {
        is_armed.store(true, SeqCst);
        cluster.nodes[0].run(words).succeeds();
        assert!(!is_armed.load(SeqCst));
    }
    assert_eq!(cluster.nodes[0].json("lun list").as_array().unwrap().len(), 1);
    assert_eq!(cluster.nodes[0].json("snapshot list new").as_array().unwrap().len(), 1);
}
