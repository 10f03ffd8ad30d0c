//! Who may join a cluster, etcd's TLS and passwords, and bringing a lone node's catalog along.

use std::fs;
use std::process::Command;

use crate::support::{Cluster, Node, ONE_LUN, qemu_io, run, wait_until};

#[test]
#[ignore = "needs etcd, qemu-io and the cluster feature"]
fn a_lone_node_is_imported_and_strangers_are_refused_by_name() {
    let mut cluster = Cluster::new("");
    cluster.etcd.start();
    cluster.nodes[0].configure(&format!("node: a{ONE_LUN}"));
    cluster.start(0);
    qemu_io(&cluster.nodes[0].iscsi_url(1), &["write -P 5 1M 64k"]).succeeds();
    cluster.nodes[0].run("snapshot create db kept").succeeds();
    cluster.nodes[0].run("aggregate relocate a --to b").fails_with(&["not in a cluster"]);
    let identity = cluster.nodes[0].json("lun show db")["uuid"].clone();
    cluster.configure(0, ONE_LUN);
    cluster.nodes[0].run("cluster import").fails_with(&["is in use"]);
    cluster.nodes[0].stop();
    assert_eq!(cluster.nodes[0].json("cluster import")["snapshots"], 1);
    cluster.nodes[0].run("cluster import").fails_with(&["has a catalog already"]);
    (0..2).for_each(|index| cluster.start(index));
    qemu_io(&cluster.nodes[1].iscsi_url(1), &["read -P 5 1M 64k"]).succeeds();
    assert_eq!(cluster.nodes[1].json("lun show db")["uuid"], identity);
    cluster.nodes[1]
        .run("aggregate relocate a --to b --dry-run")
        .fails_with(&["does not list aggregate \"a\""]);

    let third = &cluster.nodes[2];
    let refused = |edit: &dyn Fn(String) -> String, words: &[&str]| {
        cluster.configure(2, "cluster: { $CLUSTER, lease: 2s }");
        fs::write(third.path("node.yaml"), edit(fs::read_to_string(third.path("node.yaml")).unwrap()))
            .unwrap();
        third.run("serve").fails_with(words);
    };
    fs::write(cluster.shared("other.key"), "another secret altogether").unwrap();
    refused(&|yaml| yaml.replace("cluster.key", "other.key"), &["other.key", "is not that of cluster"]);
    refused(&|yaml| yaml.replace("node: c", "node: b"), &["a node named \"b\" already"]);
    let mut stranger = Node::serving(ONE_LUN);
    stranger.stop();
    let aggregates = format!(
        "aggregates: [{{ name: x, devices: [{{ path: {:?} }}], volumes: [x0] }}]\n",
        stranger.path("a.img")
    );
    refused(&|yaml| aggregates.clone() + &yaml, &["a.img", "from another cluster"]);
    stranger.run("check").succeeds();
    let newer = r#"{"id":9,"address":"","protocol":99,"seat":""}"#;
    run(cluster.etcdctl().args(["put", "/spillway/cluster/members/newer", newer])).succeeds();
    refused(&|yaml| yaml, &["\"newer\" speaks version 99"]);
}

#[test]
#[ignore = "needs etcd, openssl and the cluster feature"]
fn etcd_is_reached_over_tls_with_a_certificate_and_a_password() {
    let mut cluster = Cluster::new("");
    let openssl = |name: &str, more: &[&str]| {
        let mut command = Command::new("openssl");
        command
            .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(' '))
            .args(more);
        command.args([
            "-subj",
            &format!("/CN={name}"),
            "-out",
            &format!("{name}.pem"),
            "-keyout",
            &format!("{name}.key"),
        ]);
        run(command.current_dir(cluster.shared(""))).succeeds();
    };
    let names = format!("subjectAltName=IP:{}", cluster.etcd.address.ip());
    ["ca", "rogue"].into_iter().for_each(|name| openssl(name, &[]));
    openssl(
        "leaf",
        &["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", &names, "-addext", "basicConstraints=CA:false"],
    );
    let files = [("cert-file", "leaf.pem"), ("key-file", "leaf.key"), ("trusted-ca-file", "ca.pem")];
    let options = files.map(|(option, file)| format!("--{option}={}", cluster.shared(file).display()));
    cluster.etcd.options = [&options[..], &["--client-cert-auth".into(), "--bcrypt-cost=4".into()]].concat();
    cluster.etcd.start();
    for words in ["user add root:letmein", "role add root", "user grant-role root root", "auth enable"] {
        let tls = ["--cacert=ca.pem", "--cert=leaf.pem", "--key=leaf.key"];
        run(cluster.etcdctl().args(tls).args(words.split(' '))).succeeds();
    }
    let configure = |cluster: &Cluster, authority: &str, password: &str| {
        fs::write(cluster.shared("password"), password).unwrap();
        let tls = format!(
            "etcd_ca_file: $SHARED/{authority}.pem, etcd_cert_file: $SHARED/leaf.pem, etcd_key_file: $SHARED/leaf.key"
        );
        cluster.configure(0, &format!("{ONE_LUN}cluster: {{ $CLUSTER, {tls}, etcd_user: root, etcd_password_file: $SHARED/password }}"));
    };
    configure(&cluster, "rogue", "letmein\n");
    cluster.nodes[0].run("serve").fails_with(&["etcd at https://", "certificate"]);
    configure(&cluster, "ca", "wrong\n");
    cluster.nodes[0].run("serve").fails_with(&["etcd at https://", "password"]);
    configure(&cluster, "ca", "letmein\n");
    cluster.start(0);
    // The token of the login does not outlive etcd.
    cluster.etcd.kill();
    cluster.etcd.start();
    wait_until("a change is taken", || cluster.nodes[0].run("lun resize db --size 512MiB").status.success());
}
