//! The iSCSI target with libiscsi, QEMU and Linux.

use std::fs;
use std::process::Command;

use crate::support::{Capture, Guest, IQN, Node, ONE_LUN, in_private_network, qemu_io, run, wait_until};

const HOST: &str = "iqn.2026-12.local.spillway:guest";
const SECRET: &str = "secret-of-the-host";
const TARGET_SECRET: &str = "secret-of-the-target";

fn node_with_chap() -> Node {
    let auth =
        format!("{{ host: '{HOST}', user: me, secret_file: a, target_user: us, target_secret_file: b }}");
    let node = Node::new(&format!("{ONE_LUN}\niscsi: {{ $ISCSI, auth: [{auth}] }}"));
    fs::write(node.path("a"), format!("{SECRET}\n")).unwrap();
    fs::write(node.path("b"), TARGET_SECRET).unwrap();
    node
}

#[test]
#[ignore = "needs qemu-io and qemu-img"]
fn qemu_writes_zeroes_discards_and_maps_with_either_sector_size() {
    let mut node = Node::serving(
        &ONE_LUN.replace("hosts: any }", "}, { name: big, id: 2, size: 16TiB, sector_size: 4096 }"),
    );
    for lun in [1, 2] {
        let options = serde_json::json!({ "file": {
            "driver": "iscsi", "transport": "tcp", "portal": node.iscsi, "target": IQN, "lun": lun,
            "header-digest": "crc32c",
        }});
        let url = format!("json:{options}");
        qemu_io(&url, &["write -P 7 0 6M", "write -P 8 513 1000", "write -z -u 2M 1M", "discard 4M 1M"])
            .succeeds();
        let reads =
            ["7 0 513", "8 513 1000", "7 1513 1M", "0 2M 1M", "7 3M 1M", "0 4M 1M", "7 5M 1M", "0 6M 1M"];
        qemu_io(&url, &reads.map(|read| format!("read -P {read}")).each_ref().map(String::as_str)).succeeds();
        let map = run(Command::new("qemu-img").args(["map", "-f", "raw", "--output=json", &url])).succeeds();
        let map: Vec<serde_json::Value> = serde_json::from_str(&map).unwrap();
        let data = map.iter().filter(|extent| extent["data"] == true);
        let data: Vec<_> =
            data.map(|extent| ["start", "length"].map(|key| extent[key].as_u64().unwrap() >> 20)).collect();
        assert_eq!(data, [[0, 2], [3, 1], [5, 1]]);
    }
    node.stop_and_check();
}

#[test]
#[ignore = "needs iscsi-inq"]
fn chap_lets_in_only_the_listed_host_with_its_secret_and_logs_no_secret() {
    let mut node = node_with_chap();
    node.start();
    let inquire = |host: &str, secret: Option<&str>, target_secret: Option<&str>| {
        let mut command = Command::new("iscsi-inq");
        for (prefix, user, secret) in
            [("LIBISCSI_CHAP", "me", secret), ("LIBISCSI_CHAP_TARGET", "us", target_secret)]
        {
            if let Some(secret) = secret {
                command.env(format!("{prefix}_USERNAME"), user).env(format!("{prefix}_PASSWORD"), secret);
            }
        }
        run(command.args(["-i", host, &node.iscsi_url(1)]))
    };
    assert!(inquire(HOST, Some(SECRET), None).succeeds().contains("Vendor:Spillway"));
    inquire(HOST, Some(SECRET), Some(TARGET_SECRET)).succeeds();
    inquire(HOST, Some(SECRET), Some("an-impostor-would-know")).fails_with(&["CHAP_R"]);
    for (host, secret) in [(HOST, None), (HOST, Some(TARGET_SECRET)), ("iqn.stranger", Some(SECRET))] {
        inquire(host, secret, None).fails_with(&["Authentication failure"]);
    }
    wait_until("the refusal is logged", || node.process().stderr().contains("name or secret is wrong"));
    let said = node.process().stderr() + &node.run("status --json").succeeds();
    assert!(!said.contains("secret-of"), "{said}");
}

#[test]
fn a_weak_or_reused_chap_secret_is_refused_by_name() {
    let node = node_with_chap();
    for (secret, advice) in [("short", "12 to 255 bytes"), (SECRET, "give each direction its own")] {
        fs::write(node.path("b"), secret).unwrap();
        node.run("serve").fails_with(&[node.path("b").to_str().unwrap(), advice]);
    }
}

#[test]
#[ignore = "needs iscsi-ls"]
fn discovery_shows_each_host_its_own_luns() {
    let node = Node::serving(&ONE_LUN.replace("hosts: any", &format!("hosts: ['{HOST}']")));
    let list = |host| {
        run(Command::new("iscsi-ls").args(["-s", "-i", host, &format!("iscsi://{}", node.iscsi)])).succeeds()
    };
    assert!(list(HOST).starts_with(&format!("Target:{IQN} Portal:{},1\nLun:1 ", node.iscsi)));
    assert_eq!(list("iqn.other"), "");
    node.run("lun create second --id 2 --size 8MiB --hosts iqn.other").succeeds();
    let listing = list("iqn.other");
    assert!(listing.contains("Lun:2 ") && !listing.contains("Lun:1 "), "{listing}");
}

#[test]
#[ignore = "needs sg3_utils, xfsprogs, tshark and the Linux guest"]
fn linux_and_sg3_utils_get_the_right_result_from_each_command() {
    in_private_network(|| {
        let mut node = node_with_chap();
        node.start();
        let capture = Capture::start();
        let script = include_str!("iscsi/commands.sh");
        let mut guest = Guest::start(&format!("SECRET={SECRET} TARGET_SECRET={TARGET_SECRET}\n{script}"));
        guest.wait_for("grow it");
        node.run("lun resize db --size 512MiB").succeeds();
        guest.wait_for("add one");
        node.run("lun create new --id 300 --size 8MiB --sector-size 4096 --read-only --hosts any").succeeds();
        guest.wait_for("crash now");
        node.crash_and_restart();
        guest.succeeds();
        capture.assert_well_formed("iscsi");
        node.stop_and_check();
    });
}
