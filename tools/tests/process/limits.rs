//! A node with many LUNs and connections: what each costs, and what happens past the limits.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use spillway_perf::{Load, Workload};

use crate::support::{IQN, Node, PATIENCE, verifying_load};

const LUNS: u64 = 1000;
const CONNECTIONS: u64 = 256;
const CONNECTIONS_MAX: u64 = 1024;

fn node(luns: u64) -> Node {
    let luns: Vec<_> = (1..=luns).map(|id| format!("{{ name: l{id}, size: 1GiB }}")).collect();
    Node::serving(&format!(
        "aggregates: [{{ name: a, devices: [{{ path: a.img, size: 4GiB }}], volumes: [v0, v1] }}]\nluns: [{}]",
        luns.join(", ")
    ))
}

/// A session in its full feature phase, or `None` if the node hangs up.
fn log_in(node: &Node, number: u64) -> Option<TcpStream> {
    let mut keys =
        format!("InitiatorName=iqn.2026-12.local.spillway:host{number}\0TargetName={IQN}\0").into_bytes();
    // RFC 7143, 11.12: an immediate Login Request that goes from operational negotiation to full feature.
    let mut header = [0; 48];
    header[..2].copy_from_slice(&[0x43, 0x87]);
    header[4..8].copy_from_slice(&(keys.len() as u32).to_be_bytes());
    keys.resize(keys.len().next_multiple_of(4), 0);
    let mut stream = TcpStream::connect(node.iscsi).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(&[&header, &keys[..]].concat()).and_then(|()| stream.read_exact(&mut header)).ok()?;
    assert_eq!((header[0], header[1], &header[36..38]), (0x23, 0x87, &[0, 0][..]));
    Some(stream)
}

#[test]
fn a_thousand_luns_and_hundreds_of_connections_are_served_and_one_too_many_is_refused() {
    setrlimit(
        Resource::Nofile,
        Rlimit { current: getrlimit(Resource::Nofile).maximum, ..getrlimit(Resource::Nofile) },
    )
    .unwrap();
    let one_lun = node(1).resident_bytes();
    let mut node = node(LUNS);
    let mut before = one_lun;
    let mut kibibytes_each = |node: &Node, count: u64| {
        node.resident_bytes().saturating_sub(std::mem::replace(&mut before, node.resident_bytes()))
            / count
            / 1024
    };
    let for_lun = kibibytes_each(&node, LUNS);
    let mut sessions: Vec<_> = (0..CONNECTIONS).map(|number| log_in(&node, number).unwrap()).collect();
    let for_session = kibibytes_each(&node, CONNECTIONS);

    // One controller has at most 128 I/O queues.
    let loads = [LUNS - CONNECTIONS, LUNS - CONNECTIONS / 2].map(|before| {
        let namespaces = (before as u32 + 1..).take(CONNECTIONS as usize / 2).collect();
        let workload = Workload {
            namespaces,
            connections: 1,
            depth: 1,
            block_bytes: 4096,
            span_bytes: Some(64 << 10),
            ..verifying_load(&node, 1)
        };
        let mut load = Load::connect(workload).unwrap().spawn();
        load.wait_for_writes(2 * CONNECTIONS).unwrap();
        load
    });
    let for_queue = kibibytes_each(&node, CONNECTIONS);
    println!("KiB for a LUN: {for_lun}; an iSCSI session: {for_session}; a busy NVMe queue: {for_queue}");
    assert!(for_lun < 64 && for_session < 512 && for_queue < 512);

    sessions.extend((CONNECTIONS..2 * CONNECTIONS_MAX).map_while(|number| log_in(&node, number)));
    let room = CONNECTIONS_MAX - CONNECTIONS - sessions.len() as u64;
    assert!(
        (1..=CONNECTIONS).contains(&room),
        "{} sessions beside the NVMe queues and their admin queues",
        sessions.len()
    );
    node.run("lun create more --size 1GiB --id 16384").fails_with(&["16383"]);
    loads.into_iter().for_each(|load| assert_eq!(load.finish().unwrap().failed, 0));

    drop(sessions);
    node.crash_and_restart();
    assert_eq!(node.json("status")["luns"].as_array().unwrap().len() as u64, LUNS);
    node.stop_and_check();
}
