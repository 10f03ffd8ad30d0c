//! Who may connect and what they see, the life of a controller, and discovery.

use std::time::Duration;

use spillway_engine::{Hosts, Lun, LunKey, Operation};
use spillway_nvme::wire::command::{admin, feature};
use spillway_nvme::wire::fabrics::{CNTLID_DYNAMIC, DISCOVERY_NQN};
use spillway_nvme::wire::identify::cns;
use spillway_nvme::wire::log::{DiscoveryEntry, DiscoveryHeader, lid, notice};
use spillway_nvme::wire::register::*;
use spillway_nvme::wire::tcp::Framing;
use spillway_nvme::wire::text;

use super::*;
use crate::net::mock::Wire;

const OTHER: &str = "nqn.2026-12.local.spillway:other";

fn only_for(host: &str, id: u32) -> Lun {
    Lun { hosts: Hosts::Named(vec![host.into()]), ..lun(id, MIB) }
}

fn from_afar(rig: &mut Rig, options: Options) -> Host {
    let (local, remote) = ("192.0.2.1:4420".parse().unwrap(), "192.0.2.2:50000".parse().unwrap());
    Host::initialize(Wire::between(&rig.target, &mut rig.port, local, remote), rig, options)
}

#[test]
fn a_host_sees_only_the_luns_that_admit_it_and_loses_them_live() {
    let mut rig = Rig::new(vec![only_for(HOST, 1), only_for(OTHER, 2), lun(7, MIB)]);
    let (mut admin, mut queue) = rig.controller(Options::default());
    assert_eq!(numbers(&identify(&mut admin, &mut rig, cns::ACTIVE_NAMESPACES, 0).data), [1, 7]);
    assert_eq!(identify(&mut admin, &mut rig, cns::NAMESPACE, 2).data, [0; 4096]);
    assert_eq!(queue.read(&mut rig, 2, 0, 1).status(), Status::INVALID_NAMESPACE);
    queue.read(&mut rig, 7, 0, 1).expect_success();

    let cid = queue.submit(&mut rig, transfer(io::WRITE, 0, 1), &[]);
    rig.port.set_luns(vec![only_for(OTHER, 1)]);
    let r2t = queue.solicitations.pop_front().unwrap();
    queue.send(&mut rig, &queue.data_pdu(&r2t, 0, &[1; 512]));
    assert_eq!(queue.reply(&mut rig, cid).unwrap().status(), Status::INVALID_NAMESPACE);
    assert_eq!(rig.port.read(LunKey(1), 0, 512), [0; 512]);
}

#[test]
fn a_host_without_a_name_sees_only_the_luns_that_ask_for_none() {
    let mut rig = Rig::new(vec![only_for(HOST, 1), lun(2, MIB)]);
    let mut admin = rig.admin(Options { host: "", ..Options::default() });
    assert_eq!(numbers(&identify(&mut admin, &mut rig, cns::ACTIVE_NAMESPACES, 0).data), [2]);
}

#[test]
fn a_lun_without_hosts_is_closed_to_other_machines() {
    let mut rig = Rig::new(vec![Lun { hosts: Hosts::Loopback, ..lun(1, MIB) }]);
    let mut remote = from_afar(&mut rig, Options::default());
    assert_eq!(remote.connect(&mut rig, 0, CNTLID_DYNAMIC).status(), Status::CONNECT_INVALID_HOST);
    let admin = rig.admin(Options::default());
    let mut remote = from_afar(&mut rig, Options::default());
    assert_eq!(remote.connect(&mut rig, 1, admin.cntlid).status(), Status::CONNECT_INVALID_HOST);
}

#[test]
fn a_faulty_connect_is_refused_with_the_field_at_fault() {
    let (mut rig, admin, _queue) = connected();
    let (usual, id, invalid) = (Options::default(), admin.cntlid, Status::CONNECT_INVALID_PARAMETERS);
    for (options, qid, cntlid, expected) in [
        (Options { subsystem: "nqn.wrong", ..usual }, 0, CNTLID_DYNAMIC, (invalid, 0x1_0100)),
        (Options { host: "x".repeat(224).leak(), ..usual }, 0, CNTLID_DYNAMIC, (invalid, 0x1_0200)),
        (usual, 0, 5, (invalid, 0x1_0010)),
        (Options { host: OTHER, ..usual }, 2, id, (invalid, 0x1_0010)),
        (usual, 129, id, (invalid, 42)),
        (usual, 1, id, (Status::CONNECT_CONTROLLER_BUSY, 0)),
    ] {
        let reply = rig.open(options).connect(&mut rig, qid, cntlid);
        assert_eq!((reply.status(), reply.result()), expected);
    }
    assert_eq!(rig.open(usual).read(&mut rig, 1, 0, 1).status(), Status::COMMAND_SEQUENCE_ERROR);
}

#[test]
fn a_lost_controllers_commands_finish_before_the_same_hosts_next_ones_start() {
    let (mut rig, mut old_admin, mut old_queue) = connected();
    let (_admin, mut second_path) = rig.controller(Options::default());
    let (_admin, mut other_host) = rig.controller(Options { host: OTHER, ..Options::default() });
    rig.port.is_paused = true;
    old_queue.submit(&mut rig, transfer(io::WRITE, 0, 1), &[1; 512]);
    old_admin.wire.hang_up();
    rig.port.is_paused = false;

    let retry = second_path.submit(&mut rig, transfer(io::WRITE, 0, 1), &[2; 512]);
    assert!(second_path.reply(&mut rig, retry).is_none());
    assert_eq!(other_host.write(&mut rig, 1, 8, &[3; 512]), Status::SUCCESS);
    old_queue.submit(&mut rig, transfer(io::WRITE, 16, 1), &[4; 512]);
    second_path.reply(&mut rig, retry).unwrap().expect_success();
    assert_eq!(rig.port.read(LunKey(1), 0, 512), [2; 512]);
    assert_eq!(rig.port.read(LunKey(1), 16 * 512, 512), [0; 512]);
}

#[test]
fn silence_ends_the_controller_but_a_stuck_engine_does_not() {
    let mut rig = Rig::new(vec![lun(1, MIB)]);
    let (mut admin, mut queue) = rig.controller(Options { keep_alive_ms: 4500, ..Options::default() });
    (rig.port.is_paused, rig.port.depth) = (true, 0);
    queue.submit(&mut rig, transfer(io::READ, 0, 1), &[]);
    for _ in 0..10 {
        admin.call(&mut rig, Command::new(admin::KEEP_ALIVE, 0)).expect_success();
        admin.wire.advance(&mut rig.port, Duration::ZERO);
        admin.wire.advance(&mut rig.port, Duration::from_secs(5));
        assert_eq!(admin.wire.closed(), None);
    }
    admin.wire.advance(&mut rig.port, Duration::from_millis(250));
    queue.send(&mut rig, &[]);
    assert!(admin.wire.closed().is_some() && queue.wire.closed().is_some());
}

#[test]
fn a_reset_ends_the_io_queues_and_a_shutdown_flushes() {
    let (mut rig, mut admin, mut queue) = connected();
    let status =
        |admin: &mut Host, rig: &mut Rig| admin.call(rig, Command::property_get(CSTS)).result() as u32;
    admin.call(&mut rig, Command::property_set(CC, 0)).expect_success();
    queue.send(&mut rig, &[]);
    assert!(queue.wire.closed().is_some());
    assert_eq!(status(&mut admin, &mut rig), 0);
    assert_eq!(identify(&mut admin, &mut rig, cns::CONTROLLER, 0).status(), Status::COMMAND_SEQUENCE_ERROR);

    admin.call(&mut rig, Command::property_set(CC, CC_ENABLE)).expect_success();
    assert_eq!(rig.queue(&admin, 1).write(&mut rig, 1, 0, &[1; 512]), Status::SUCCESS);
    admin.call(&mut rig, Command::property_set(CC, CC_ENABLE | CC_SHUTDOWN_NORMAL)).expect_success();
    assert_eq!(rig.port.submitted.last().unwrap().0, Operation::Flush);
    assert_eq!(status(&mut admin, &mut rig), CSTS_READY | CSTS_SHUTDOWN_COMPLETE);
}

#[test]
fn discovery_names_the_address_reached_hides_from_strangers_and_reports_changes() {
    let mut rig = Rig::new(vec![only_for(OTHER, 1)]);
    let framing = Framing { digests: 0b11, pda: 0 };
    let mut host = from_afar(&mut rig, Options { subsystem: DISCOVERY_NQN, framing, ..Options::default() });
    host.connect(&mut rig, 0, CNTLID_DYNAMIC).expect_success();
    host.call(&mut rig, Command::property_set(CC, CC_ENABLE)).expect_success();
    let before: DiscoveryHeader = log(&mut host, &mut rig, lid::DISCOVERY, 0, 1024).view();
    assert_eq!(before.numrec.get(), 0);

    let enable = Command::set_features(feature::ASYNC_EVENT_CONFIGURATION, notice::DISCOVERY_CHANGE);
    host.call(&mut rig, enable).expect_success();
    let event = host.submit(&mut rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0), &[]);
    rig.port.set_luns(vec![only_for(HOST, 1)]);
    assert_eq!(host.reply(&mut rig, event).unwrap().result(), 0x70_f0_02);
    let after: DiscoveryHeader = log(&mut host, &mut rig, lid::DISCOVERY, 0, 1024).view();
    assert!(after.numrec.get() == 1 && after.genctr.get() > before.genctr.get());
    let entry: DiscoveryEntry = log(&mut host, &mut rig, lid::DISCOVERY, 1024, 1024).view();
    assert_eq!((text(&entry.traddr), text(&entry.trsvcid)), (Some("192.0.2.1"), Some("4420")));
    assert_eq!(entry.treq & 0b11, 0, "the secure channel must be \"not specified\"");
    assert_eq!(log(&mut host, &mut rig, lid::DISCOVERY, 4096, 1024).status(), Status::INVALID_FIELD);
}
