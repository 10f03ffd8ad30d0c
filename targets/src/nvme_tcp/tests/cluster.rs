//! One namespace through the controllers of several nodes.

use std::time::Duration;

use spillway_engine::{Hosts, IoError, NodeId, VolumeId};
use spillway_nvme::direct::{LOG_PAGE, RESULT_FORWARDED, Record};
use spillway_nvme::wire::command::{admin, feature};
use spillway_nvme::wire::fabrics::DISCOVERY_NQN;
use spillway_nvme::wire::identify::{self, cns};
use spillway_nvme::wire::log::{AnaGroup, AnaHeader, DiscoveryEntry, DiscoveryHeader, ana, lid, notice};
use spillway_nvme::wire::text;

use super::*;
use crate::fellowship::mock::Cluster;

fn node(cluster: &Cluster, node: u16) -> Rig {
    let reservations = cluster.reservations(node);
    Cluster::listen(&reservations, None);
    Rig::sharing(cluster.port(node), Vec::new(), reservations)
}

/// The change count, and the states of namespaces 1 and 2.
fn states(admin: &mut Host, rig: &mut Rig) -> (u64, [u8; 2]) {
    let header: AnaHeader = log(admin, rig, lid::ANA, 0, 16).view();
    assert_eq!(header.groups.get(), 2);
    let states = [1, 2].map(|nsid| {
        let reply = log(admin, rig, lid::ANA, 16 + 36 * (u64::from(nsid) - 1), 36);
        assert_eq!(numbers(&reply.data[32..]), [nsid]);
        let group: AnaGroup = reply.view();
        let namespace: identify::Namespace = identify(admin, rig, cns::NAMESPACE, nsid).view();
        assert_eq!(namespace.anagrpid, group.group_id);
        group.state
    });
    (header.change_count.get(), states)
}

fn await_event(admin: &mut Host, rig: &mut Rig, notices: u32) -> u16 {
    admin.call(rig, Command::set_features(feature::ASYNC_EVENT_CONFIGURATION, notices)).expect_success();
    let cid = admin.submit(rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0), &[]);
    assert!(admin.reply(rig, cid).is_none());
    cid
}

#[test]
fn nodes_hand_out_controller_ids_from_ranges_of_their_own() {
    let cluster = Cluster::new();
    for number in 1..=3 {
        let mut rig = node(&cluster, number);
        for _ in 0..1100 {
            let mut admin = rig.admin(Options::default());
            assert_eq!((admin.cntlid - 1) / 1023 + 1, number);
            admin.wire.hang_up();
        }
    }
}

#[test]
fn states_follow_a_relocation_and_a_path_that_cannot_reach_the_data_is_inaccessible_for_a_while() {
    let cluster = Cluster::new();
    let mut rig = node(&cluster, 2);
    let (mut admin, mut queue) = rig.controller(Options::default());
    assert_eq!(states(&mut admin, &mut rig), (0, [ana::NON_OPTIMIZED, ana::OPTIMIZED]));

    let event = await_event(&mut admin, &mut rig, notice::ANA_CHANGE);
    cluster.change(|world| world.chart.sites.get_mut(&VolumeId(1)).unwrap().node = NodeId(2));
    rig.port.set_table(cluster.table(2));
    assert_eq!(admin.reply(&mut rig, event).unwrap().result(), 0x0c_03_02);
    assert_eq!(states(&mut admin, &mut rig), (1, [ana::OPTIMIZED; 2]));

    rig.port.fail_next = Some(IoError::Unreachable);
    let refusal = queue.read(&mut rig, 2, 0, 1);
    assert_eq!(refusal.status(), Status::ASYMMETRIC_ACCESS_INACCESSIBLE);
    assert_eq!(refusal.completion.status.get() & Status::DO_NOT_RETRY, 0);
    admin.wire.advance(&mut rig.port, Duration::from_secs(1));
    assert_eq!(states(&mut admin, &mut rig), (2, [ana::OPTIMIZED, ana::INACCESSIBLE]));
    let event = await_event(&mut admin, &mut rig, notice::ANA_CHANGE);
    admin.wire.advance(&mut rig.port, Duration::from_secs(10));
    assert!(admin.reply(&mut rig, event).is_some());
    assert_eq!(states(&mut admin, &mut rig), (3, [ana::OPTIMIZED; 2]));
}

#[test]
fn discovery_lists_a_node_when_it_joins() {
    let cluster = Cluster::new();
    let mut rig = node(&cluster, 1);
    let mut admin = rig.admin(Options { subsystem: DISCOVERY_NQN, ..Options::default() });
    let before: DiscoveryHeader = log(&mut admin, &mut rig, lid::DISCOVERY, 0, 1024).view();
    let event = await_event(&mut admin, &mut rig, notice::DISCOVERY_CHANGE);
    let _third = node(&cluster, 3);
    admin.wire.advance(&mut rig.port, Duration::from_secs(1));
    assert!(admin.reply(&mut rig, event).is_some());
    let after: DiscoveryHeader = log(&mut admin, &mut rig, lid::DISCOVERY, 0, 1024).view();
    assert!((before.numrec.get(), after.numrec.get()) == (1, 2) && after.genctr.get() > before.genctr.get());
    let entry: DiscoveryEntry = log(&mut admin, &mut rig, lid::DISCOVERY, 2048, 1024).view();
    assert_eq!((text(&entry.traddr), entry.portid.get()), (Some("192.0.2.3"), 2001));
}

#[test]
fn only_a_host_that_has_read_a_record_is_told_of_detours_and_hidden_luns_have_none() {
    let cluster = Cluster::new();
    cluster.change(|world| world.layouts[0].description.lun.hosts = Hosts::Named(Vec::new()));
    let mut rig = node(&cluster, 2);
    let (mut admin, mut queue) = rig.controller(Options::default());
    let mut detours = |rig: &mut Rig| [0, 2048].map(|lba| queue.read(rig, 2, lba, 1).result());
    let mut record =
        |rig: &mut Rig, nsid| admin.fetch(rig, Command::get_log_page(LOG_PAGE, nsid, 0, 4096), 4096);
    assert_eq!(record(&mut rig, 1).status(), Status::INVALID_NAMESPACE);
    assert_eq!(detours(&mut rig), [0, 0]);
    let record = Record::decode(&record(&mut rig, 2).data).unwrap();
    assert_eq!((record.node, record.parts.len(), record.local_volumes), (2, 3, vec![2]));
    assert_eq!(detours(&mut rig), [RESULT_FORWARDED, 0]);
}
