//! Relocations: many of them, their checks, and `kill -9` at each of their steps.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use spillway_perf::Workload;

use super::{PATH_TIMEOUT, spawn, troubles};
use crate::support::{Cluster, NAMES, PATIENCE, Running, THREE_NODES, in_private_network};

#[test]
#[ignore = "needs etcd, iproute2 and the cluster feature"]
fn hosts_see_no_error_in_fifty_relocations_and_any_node_takes_any_command() {
    in_private_network(|| {
        let mut cluster = Cluster::apart(THREE_NODES).started();
        let mut loads = [1, 2].map(|lun| spawn(cluster.load(&[0, 1, 2], lun)));
        for round in 1..=50 {
            loads.iter_mut().for_each(|load| load.wait_for_writes(5).unwrap());
            let relocation =
                cluster.nodes[round % 2].json(&format!("aggregate relocate ssd_a --to {}", NAMES[round % 3]));
            assert!(
                relocation["from"] == NAMES[(round - 1) % 3] && relocation["pause_us"].is_u64(),
                "{relocation}"
            );
        }
        let follower = &cluster.nodes[2];
        follower.run("snapshot create logs before").succeeds();
        follower.run("lun clone logs copy --snapshot before").succeeds();
        follower.run("lun move db --to vb").succeeds();
        follower.run("aggregate scrub ssd_b").succeeds();
        assert_eq!(loads.map(|load| troubles(&load.finish().unwrap())), [0, 0]);
        let status = follower.json("status");
        assert!(status["node"] == "c" && status["cluster"]["leader"] == "a", "{status}");
        assert!(
            status["requests"]["local"].as_u64() > Some(0)
                && status["requests"]["forwarded"].as_u64() > Some(0)
        );

        let listed = follower.run("aggregate relocate ssd_b --to a --dry-run").succeeds();
        assert_eq!((listed.matches(" ok\n").count(), cluster.owner(0, "ssd_b")), (11, 1), "{listed}");
        follower.run("aggregate relocate ssd_b --to d").fails_with(&["no node \"d\""]);
        // The volume holds megabytes, and neither its old owner nor its new one moves any.
        follower.run("aggregate relocate ssd_b --to a").succeeds();
        let volume = follower.json("status")["volumes"][1].clone();
        assert!(volume["name"] == "vb" && volume["used_bytes"].as_u64() > Some(8 << 20), "{volume}");
        assert!(volume["device"]["written_bytes"].as_u64() < Some(1 << 20), "{volume}");
        cluster.stop_and_check();
    });
}

/// The text of an order, and whether to stop before it or before its answer.
type Step = (&'static str, bool);
type Closing = (Step, SyncSender<()>);

/// Stands before the nodes' links, and holds one message of the leader's until the test has acted.
#[derive(Clone, Default)]
struct Gate(Arc<Mutex<Option<Closing>>>);

impl Gate {
    /// The receiver gets one message when the step is reached, and takes a second to let it go.
    fn close_at(&self, step: Step) -> Receiver<()> {
        let (sender, receiver) = mpsc::sync_channel(0);
        *self.0.lock().unwrap() = Some((step, sender));
        receiver
    }

    fn stand_before(&self, node: SocketAddr) -> SocketAddr {
        let (listener, gate) = (TcpListener::bind((node.ip(), 0)).unwrap(), self.clone());
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for (caller, called) in listener
                .incoming()
                .flatten()
                .filter_map(|caller| Some((caller, TcpStream::connect(node).ok()?)))
            {
                let (gate, awaited) = (gate.clone(), Arc::new(Mutex::new(None::<SyncSender<()>>)));
                let hold = |test: SyncSender<()>| _ = (test.send(()), test.send(()));
                let answering = awaited.clone();
                pass_on(&called, &caller, move |bytes| {
                    answering.lock().unwrap().take_if(|_| bytes.contains(&b'[')).into_iter().for_each(hold)
                });
                pass_on(&caller, &called, move |bytes| {
                    let is_reached = |((text, _), _): &mut (Step, _)| {
                        bytes.windows(text.len()).any(|window| window == text.as_bytes())
                    };
                    match gate.0.lock().unwrap().take_if(is_reached) {
                        Some(((_, true), test)) => hold(test),
                        Some((_, test)) => *awaited.lock().unwrap() = Some(test),
                        None => {}
                    }
                });
            }
        });
        address
    }
}

fn pass_on(from: &TcpStream, to: &TcpStream, mut watch: impl FnMut(&[u8]) + Send + 'static) {
    let (mut from, mut to, mut buffer) =
        (from.try_clone().unwrap(), to.try_clone().unwrap(), vec![0; 64 << 10]);
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            watch(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}

#[test]
#[ignore = "needs etcd and the cluster feature"]
fn killing_either_node_at_each_step_of_a_relocation_leaves_exactly_one_owner() {
    let (cluster, gate) = (Cluster::new(THREE_NODES), Gate::default());
    for index in [1, 2] {
        let address = gate.stand_before(cluster.link_address(index));
        cluster.configure(index, &format!("{THREE_NODES}cluster: {{ $CLUSTER, advertise: \"{address}\" }}"));
    }
    let mut cluster = cluster.started();
    // The leader's hosts are held through all of it. Those of the others change paths.
    let mut load = spawn(Workload { timeout: PATH_TIMEOUT, ..cluster.load(&[0, 1, 2], 2) });
    let orders = ["\"Inspect\"", "\"Release\"", "\"Handover\"", "\"Reconcile\"", "\"restarted\""];
    for (order, is_before, kills_source) in
        orders.into_iter().flat_map(|order| (0..4).map(move |bits| (order, bits & 1 == 0, bits & 2 == 0)))
    {
        load.wait_for_writes(5).unwrap();
        if cluster.owner(0, "ssd_b") == 0 {
            cluster.nodes[0].run("aggregate relocate ssd_b --to b").succeeds();
        }
        let source = cluster.owner(0, "ssd_b");
        let (destination, held) = (3 - source, gate.close_at((order, is_before)));
        let victim = if kills_source { source } else { destination };
        let relocation = Running::start(
            &mut cluster.nodes[0].command(&format!("aggregate relocate ssd_b --to {}", NAMES[destination])),
        );
        held.recv_timeout(PATIENCE).unwrap_or_else(|_| panic!("the relocation never reached {order}"));
        cluster.nodes[victim].kill();
        drop(held);
        drop(relocation.finish());
        cluster.start(victim);
        cluster.settle(0);
        let holders = (0..3).filter(|&index| cluster.nodes[index].has_open(&cluster.shared("b.img")));
        assert_eq!(
            holders.collect::<Vec<_>>(),
            [cluster.owner(0, "ssd_b")],
            "at {order}, {is_before}, {kills_source}"
        );
    }
    load.finish().unwrap();
    cluster.stop_and_check();
}
