//! The same for a cluster of two nodes, whose catalog is in a backup of etcd.

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::{DATA, NODE, assert_serves, destination, pack, prepare, releases, transfer, unpack};
use crate::support::{Cluster, Node, run};

const ARCHIVE: &str = "cluster.tar.gz";

/// The move goes from one node to the other, and a LUN is striped over both.
fn store(folder: &Path) {
    let yaml = NODE
        .replace("node: fixture\n", "")
        .replace("path: ", "path: $SHARED/")
        .replace("name: a,", "name: a, owner: a,")
        .replace("name: b,", "name: b, owner: b,");
    let mut cluster = Cluster::new(&format!("{yaml}rebalance: {{ window: 100ms, copy_rate: 64KiB }}"));
    cluster.etcd.start();
    (0..2).for_each(|index| cluster.start(index));
    cluster.settle(0);
    prepare(&cluster.nodes[0]);
    let luns = cluster.nodes[0].run("lun list --json").succeeds();
    DATA[..2].iter().for_each(|(lun, pieces)| transfer(&cluster.nodes[1], *lun, "write", pieces));
    cluster.nodes[..2].iter_mut().for_each(Node::kill);
    run(cluster.etcdctl().args(["snapshot", "save", "etcd.db"])).succeeds();

    fs::create_dir_all(folder).unwrap();
    fs::write(folder.join("cluster.yaml"), yaml).unwrap();
    fs::write(folder.join("luns.json"), luns).unwrap();
    pack(&folder.join(ARCHIVE), &cluster.shared(""), &["a.img", "b.img", "c.img", "etcd.db"]);
}

fn open(folder: &Path) {
    println!("opening {folder:?}");
    let text = |name| fs::read_to_string(folder.join(name)).unwrap();
    let luns: Value = serde_json::from_str(&text("luns.json")).unwrap();
    let mut cluster = Cluster::new(&text("cluster.yaml"));
    unpack(&folder.join(ARCHIVE), &cluster.shared(""));
    cluster.etcd.replace(Some(&cluster.shared("etcd.db")));
    for is_recovered in [false, true] {
        if is_recovered {
            cluster.etcd.replace(None);
            cluster.nodes[0].run("recover").succeeds();
            cluster.nodes[0].run("cluster import").succeeds();
        }
        (0..2).for_each(|index| cluster.start(index));
        cluster.settle(0);
        assert_eq!(cluster.nodes[1].json("rebalance explain")["mode"] == "paused", !is_recovered);
        cluster.nodes[..2].iter().for_each(|node| assert_serves(node, &luns));
        cluster.nodes[..2].iter_mut().for_each(Node::stop);
        cluster.nodes[0].run("check").succeeds();
    }
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn what_each_release_left_is_opened_and_read() {
    releases(ARCHIVE).iter().for_each(|folder| open(folder));
}

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn this_build_makes_a_fixture_that_it_opens() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = destination(&scratch, "-cluster");
    store(&folder);
    open(&folder);
}
