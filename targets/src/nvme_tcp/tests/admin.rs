//! Identify, features, log pages, events and Abort.

use spillway_engine::{IoError, Lun, Operation, Port};
use spillway_nvme::wire::command::{admin, feature};
use spillway_nvme::wire::identify::{Controller, Namespace, NamespaceDescriptor, cns};
use spillway_nvme::wire::log::{AnaGroup, ErrorEntry, Health, lid, notice};

use super::*;

const NAMESPACE_EVENT: u64 = 0x04_00_02;
const ANA_EVENT: u64 = 0x0c_03_02;

fn get_feature(id: u8, select: u32, nsid: u32) -> Command {
    Command { cdw10: (select << 8 | u32::from(id)).into(), ..Command::new(admin::GET_FEATURES, nsid) }
}

fn listen(admin: &mut Host, rig: &mut Rig) {
    let both = notice::NAMESPACE_ATTRIBUTES | notice::ANA_CHANGE;
    admin.call(rig, Command::set_features(feature::ASYNC_EVENT_CONFIGURATION, both)).expect_success();
    for _ in 0..4 {
        admin.submit(rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0), &[]);
    }
}

fn events(admin: &mut Host, rig: &mut Rig) -> Vec<u64> {
    admin.send(rig, &[]);
    admin.replies.drain(..).map(|reply| reply.expect_success().result()).collect()
}

#[test]
fn a_namespace_has_one_identity_on_every_controller_and_no_two_share_one() {
    let big = Lun { sector_bytes: 4096, read_only: true, ..lun(2, 16 << 40) };
    let mut rig = Rig::new(vec![lun(1, MIB), big.clone()]);
    let mut admins = [(); 2].map(|()| rig.admin(Options::default()));
    let [first, second] =
        admins.each_mut().map(|admin| identify(admin, &mut rig, cns::CONTROLLER, 0).view::<Controller>());
    assert!(first.cntlid != second.cntlid && first.sn == second.sn);
    for admin in &mut admins {
        let namespace: Namespace = identify(admin, &mut rig, cns::NAMESPACE, 2).view();
        assert_eq!((namespace.nsze.get(), namespace.format().lbads, namespace.nsattr), (1 << 32, 12, 1));
        assert_eq!(namespace.nguid, big.uuid.into_bytes());
        let small: Namespace = identify(admin, &mut rig, cns::NAMESPACE, 1).view();
        assert!(small.nguid != namespace.nguid && small.npdg.get() == 7 && small.npda.get() == 7);
        let descriptors: [NamespaceDescriptor; 2] =
            identify(admin, &mut rig, cns::NAMESPACE_DESCRIPTORS, 2).view();
        assert_eq!(
            descriptors.map(|each| (each.nidt, each.nid)),
            [(2, namespace.nguid), (3, namespace.nguid)]
        );
    }
}

#[test]
fn long_namespace_lists_and_ana_logs_come_whole_and_in_order() {
    let ids: Vec<u32> = (1..=1500).map(|index| index * 3).collect();
    let mut rig = Rig::new(ids.iter().map(|&id| lun(id, MIB)).collect());
    let mut admin = rig.admin(Options::default());
    let mut listed = numbers(&identify(&mut admin, &mut rig, cns::ACTIVE_NAMESPACES, 0).data);
    listed.extend(numbers(&identify(&mut admin, &mut rig, cns::ACTIVE_NAMESPACES, listed[1023]).data));
    assert_eq!(listed, ids);
    let group: AnaGroup = log(&mut admin, &mut rig, lid::ANA, 16, 32).view();
    assert_eq!((group.group_id.get(), group.namespaces.get(), group.state), (1, 1500, 1));
    let pieces = [48, 48 + 4096].map(|offset| log(&mut admin, &mut rig, lid::ANA, offset, 4096).data);
    assert_eq!(numbers(&pieces.concat()), ids);

    rig.port.set_luns(Vec::new());
    assert_eq!(numbers(&log(&mut admin, &mut rig, lid::CHANGED_NAMESPACES, 0, 4096).data), [u32::MAX]);
}

#[test]
fn every_controller_hears_of_a_new_or_resized_namespace_once_until_it_reads_the_log() {
    let mut rig = Rig::new(vec![lun(1, MIB)]);
    let mut admins = [(); 2].map(|()| rig.admin(Options::default()));
    admins.iter_mut().for_each(|admin| listen(admin, &mut rig));
    let fifth = admins[0].call(&mut rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0));
    assert_eq!(fifth.status(), Status::ASYNC_EVENT_LIMIT_EXCEEDED);

    rig.port.set_luns(vec![lun(1, MIB)]);
    assert!(events(&mut admins[0], &mut rig).is_empty());
    rig.port.set_luns(vec![lun(1, MIB), lun(5, MIB)]);
    for admin in &mut admins {
        assert_eq!(events(admin, &mut rig), [ANA_EVENT, NAMESPACE_EVENT]);
    }
    let [reader, idler] = &mut admins;
    assert_eq!(numbers(&log(reader, &mut rig, lid::CHANGED_NAMESPACES, 0, 4096).data), [5]);
    rig.port.set_luns(vec![lun(1, 2 * MIB), lun(5, MIB)]);
    assert_eq!(events(reader, &mut rig), [NAMESPACE_EVENT]);
    assert!(events(idler, &mut rig).is_empty());
    assert_eq!(numbers(&log(reader, &mut rig, lid::CHANGED_NAMESPACES, 0, 4096).data), [1]);
    assert_eq!(numbers(&log(idler, &mut rig, lid::CHANGED_NAMESPACES, 0, 4096).data), [1, 5]);
}

#[test]
fn features_keep_what_was_set_and_refuse_what_cannot_be() {
    let (mut rig, mut admin, _queue) = connected();
    for (id, nsid, default, value) in [
        (feature::ARBITRATION, 0, 7, 0x0102_0303),
        (feature::POWER_MANAGEMENT, 0, 0, 0x20),
        (feature::TEMPERATURE_THRESHOLD, 0, 0xffff, 350),
        (feature::ERROR_RECOVERY, 1, 0, 70),
        (feature::VOLATILE_WRITE_CACHE, 0, 1, 0),
        (feature::WRITE_ATOMICITY_NORMAL, 0, 0, 1),
        (feature::KEEP_ALIVE_TIMER, 0, 0, 9000),
    ] {
        assert_eq!(admin.call(&mut rig, get_feature(id, 0, nsid)).expect_success().result(), default);
        admin
            .call(&mut rig, Command { nsid: nsid.into(), ..Command::set_features(id, value) })
            .expect_success();
        assert_eq!(admin.call(&mut rig, get_feature(id, 0, nsid)).result(), u64::from(value));
        assert_eq!(admin.call(&mut rig, get_feature(id, 1, nsid)).result(), default);
    }
    let saved = Command { cdw10: (1 << 31 | 1).into(), ..Command::set_features(0, 0) };
    for (command, status) in [
        (saved, Status::FEATURE_NOT_SAVEABLE),
        (Command::set_features(feature::POWER_MANAGEMENT, 1), Status::INVALID_FIELD),
        (Command::set_features(feature::NUMBER_OF_QUEUES, 0xffff), Status::INVALID_FIELD),
        (Command::set_features(feature::NUMBER_OF_QUEUES, 3), Status::COMMAND_SEQUENCE_ERROR),
        (get_feature(0x55, 0, 0), Status::INVALID_FIELD),
        (Command::new(admin::CREATE_CQ, 0), Status::INVALID_OPCODE),
    ] {
        assert_eq!(admin.call(&mut rig, command).status(), status);
    }
}

#[test]
fn turning_the_write_cache_off_flushes_it_and_forces_every_write() {
    let (mut rig, mut admin, mut queue) = connected();
    admin.call(&mut rig, Command::set_features(feature::VOLATILE_WRITE_CACHE, 0)).expect_success();
    queue.write(&mut rig, 1, 0, &[1; 512]);
    let operations: Vec<_> = rig.port.submitted.iter().map(|request| request.0).collect();
    assert_eq!(operations, [Operation::Flush, Operation::Write { fua: true }]);
}

#[test]
fn the_health_and_error_logs_count_what_happened_even_on_queues_that_are_gone() {
    let (mut rig, mut admin, mut queue) = connected();
    for _ in 0..4 {
        queue.write(&mut rig, 1, 0, &[1; 128 << 10]);
    }
    queue.read(&mut rig, 1, 0, 1000);
    rig.port.fail_next = Some(IoError::Corrupt { offset: 0 });
    let failed = queue.read(&mut rig, 1, 77, 1).completion;
    queue.wire.hang_up();
    let health: Health = log(&mut admin, &mut rig, lid::HEALTH, 0, 512).view();
    let counts = [health.host_write_commands, health.data_units_written, health.host_read_commands];
    assert_eq!(counts.map(|count| count.get()), [4, 2, 1]);
    let counts = [health.data_units_read, health.media_errors, health.error_log_entries];
    assert_eq!(counts.map(|count| count.get()), [1, 1, 1]);
    let entry: ErrorEntry = log(&mut admin, &mut rig, lid::ERROR, 0, 64).view();
    assert_eq!(
        (entry.sqid.get(), entry.cid, entry.status, entry.lba.get()),
        (1, failed.cid, failed.status, 77)
    );
}

#[test]
fn abort_ends_a_waiting_command_and_leaves_a_running_one_to_finish() {
    let (mut rig, mut admin, mut queue) = connected();
    let abort = |qid: u32, cid: u16| Command {
        cdw10: (u32::from(cid) << 16 | qid).into(),
        ..Command::new(admin::ABORT, 0)
    };
    rig.port.is_paused = true;
    let running = queue.submit(&mut rig, transfer(io::READ, 0, 8), &[]);
    let _the_pool: Vec<_> = std::iter::from_fn(|| rig.port.buffer(0, 256 << 10)).collect();
    let waiting = queue.submit(&mut rig, transfer(io::READ, 0, 2048), &[]);
    for (qid, victim, result) in [(1, waiting, 0), (1, running, 1), (1, 999, 1), (9, running, 1)] {
        let cid = admin.submit(&mut rig, abort(qid, victim), &[]);
        queue.send(&mut rig, &[]);
        assert_eq!(admin.reply(&mut rig, cid).unwrap().expect_success().result(), result);
    }
    assert_eq!(queue.reply(&mut rig, waiting).unwrap().status(), Status::ABORT_REQUESTED);
    rig.port.is_paused = false;
    queue.reply(&mut rig, running).unwrap().expect_success();

    let event = admin.submit(&mut rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0), &[]);
    assert_eq!(admin.call(&mut rig, abort(0, event)).result(), 0);
    assert_eq!(admin.reply(&mut rig, event).unwrap().status(), Status::ABORT_REQUESTED);
}
