//! The reservation commands, and what they keep other hosts from.

use std::time::{Duration, Instant};

use spillway_engine::{LunKey, Port};
use spillway_nvme::wire::command::{RegisteredController, ReservationStatus, admin, feature};
use spillway_nvme::wire::log::{ReservationNotification, lid};
use zerocopy::FromBytes;

use super::*;
use crate::fellowship::mock::Memory;
use crate::net::Handle;
use crate::net::mock::MockPort;
use crate::reservation::{Action, HostId, Kind, Reservations};

const PERSIST: u32 = 3 << 30;
const CONFLICT: Status = Status::RESERVATION_CONFLICT;

fn hosts(rig: &mut Rig) -> [(Host, Host); 3] {
    ["nqn.a", "nqn.b", "nqn.c"].map(|host| rig.controller(Options { host, ..Options::default() }))
}

fn submit(queue: &mut Host, rig: &mut Rig, opcode: u8, cdw10: u32, keys: [u64; 2]) -> u16 {
    queue.submit(
        rig,
        Command { cdw10: cdw10.into(), ..Command::new(opcode, 1) },
        &keys.map(u64::to_le_bytes).concat(),
    )
}

/// A change that must be stored is answered once another thread has stored it.
fn outcome(queue: &mut Host, rig: &mut Rig, cid: u16) -> Status {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(reply) = queue.reply(rig, cid) {
            return reply.status();
        }
        assert!(Instant::now() < deadline, "no reply");
        std::thread::yield_now();
    }
}

fn change(queue: &mut Host, rig: &mut Rig, opcode: u8, cdw10: u32, keys: [u64; 2]) -> Status {
    let cid = submit(queue, rig, opcode, cdw10, keys);
    outcome(queue, rig, cid)
}

fn register(queue: &mut Host, rig: &mut Rig, key: u64) {
    assert_eq!(change(queue, rig, io::RESERVATION_REGISTER, 0, [0, key]), Status::SUCCESS);
}

fn acquire(queue: &mut Host, rig: &mut Rig, key: u64, kind: u32) {
    assert_eq!(change(queue, rig, io::RESERVATION_ACQUIRE, kind << 8, [key, 0]), Status::SUCCESS);
}

fn report(queue: &mut Host, rig: &mut Rig) -> (ReservationStatus, [RegisteredController; 2]) {
    let command = Command { cdw10: 1023.into(), cdw11: 1.into(), ..Command::new(io::RESERVATION_REPORT, 1) };
    let data = queue.fetch(rig, command, 4096).expect_success().data;
    let (head, rest) = ReservationStatus::read_from_prefix(&data).unwrap();
    (head, FromBytes::read_from_prefix(rest).unwrap().0)
}

/// Whether the host may read, and whether it may write.
fn rights(queue: &mut Host, rig: &mut Rig) -> (bool, bool) {
    let read = queue.read(rig, 1, 0, 1).status();
    let write = queue.write(rig, 1, 0, &[1; 512]);
    for opcode in [io::WRITE_ZEROES, io::FLUSH] {
        assert_eq!(queue.call(rig, Command::new(opcode, 1)).status(), write);
    }
    assert!([read, write].iter().all(|status| [Status::SUCCESS, CONFLICT].contains(status)));
    (read.is_success(), write.is_success())
}

#[test]
fn each_type_admits_exactly_whom_it_should() {
    let (full, read, none) = ((true, true), (true, false), (false, false));
    let table = [(read, read), (none, none), (full, read), (full, none), (full, read), (full, none)];
    for (kind, (registrant, stranger)) in (1..).zip(table) {
        let mut rig = Rig::new(vec![lun(1, MIB)]);
        let mut hosts = hosts(&mut rig);
        register(&mut hosts[0].1, &mut rig, 0xa);
        register(&mut hosts[1].1, &mut rig, 0xb);
        acquire(&mut hosts[0].1, &mut rig, 0xa, kind);
        assert_eq!(hosts.each_mut().map(|(_, queue)| rights(queue, &mut rig)), [full, registrant, stranger]);

        let (head, entries) = report(&mut hosts[2].1, &mut rig);
        assert_eq!((head.rtype, head.regctl.get(), head.generation.get()), (kind as u8, 2, 2));
        assert_eq!(
            (entries[0].cntlid.get(), entries[0].hostid),
            (hosts[0].0.cntlid, Host::identifier("nqn.a"))
        );
        assert_eq!(
            entries.map(|entry| (entry.rkey.get(), entry.rcsts)),
            [(0xa, 1), (0xb, u8::from(kind >= 5))]
        );

        assert_eq!(change(&mut hosts[0].1, &mut rig, io::RESERVATION_RELEASE, kind << 8, [0xb, 0]), CONFLICT);
        assert_eq!(
            change(&mut hosts[0].1, &mut rig, io::RESERVATION_RELEASE, kind << 8, [0xa, 0]),
            Status::SUCCESS
        );
        assert_eq!(rights(&mut hosts[2].1, &mut rig), full);
    }
}

#[test]
fn preempt_and_abort_waits_for_the_victims_writes_and_the_victim_is_told() {
    let mut rig = Rig::new(vec![lun(1, MIB)]);
    let [(mut victim_admin, mut victim), (_admin, mut taker), _] = hosts(&mut rig);
    register(&mut victim, &mut rig, 0xa);
    register(&mut taker, &mut rig, 0xb);
    acquire(&mut victim, &mut rig, 0xa, 1);
    let event = victim_admin.submit(&mut rig, Command::new(admin::ASYNC_EVENT_REQUEST, 0), &[]);
    rig.port.is_paused = true;
    victim.submit(&mut rig, transfer(io::WRITE, 0, 1), &[1; 512]);
    let late = victim.submit(&mut rig, transfer(io::WRITE, 8, 1), &[]);

    let preempt = submit(&mut taker, &mut rig, io::RESERVATION_ACQUIRE, 1 << 8 | 2, [0xb, 0xa]);
    assert_eq!(victim_admin.reply(&mut rig, event).unwrap().result(), 0x80_00_06);
    victim.send(&mut rig, &[]);
    assert!(taker.reply(&mut rig, preempt).is_none());
    rig.port.is_paused = false;
    victim.send(&mut rig, &[]);
    taker.reply(&mut rig, preempt).unwrap().expect_success();
    victim.send(&mut rig, &victim.data_pdu(&victim.solicitations[0], 0, &[1; 512]));
    assert_eq!(victim.reply(&mut rig, late).unwrap().status(), Status::ABORTED_BY_PREEMPT);

    for expected in [(1, 1, 1), (0, 0, 0)] {
        let page: ReservationNotification =
            log(&mut victim_admin, &mut rig, lid::RESERVATION_NOTIFICATION, 0, 64).view();
        assert_eq!((page.log_page_count.get(), page.notification_type, page.nsid.get()), expected);
    }
}

#[test]
fn a_masked_notice_is_not_logged() {
    let mut rig = Rig::new(vec![lun(1, MIB)]);
    let [(_admin, mut clearer), mut masking, mut listening] = hosts(&mut rig);
    for (queue, key) in [(&mut clearer, 1), (&mut masking.1, 2), (&mut listening.1, 3)] {
        register(queue, &mut rig, key);
    }
    let mask =
        Command { nsid: 1.into(), ..Command::set_features(feature::RESERVATION_NOTIFICATION_MASK, 1 << 3) };
    masking.0.call(&mut rig, mask).expect_success();
    assert_eq!(change(&mut clearer, &mut rig, io::RESERVATION_RELEASE, 1, [1, 0]), Status::SUCCESS);
    for (admin, expected) in [(&mut masking.0, 0), (&mut listening.0, 3)] {
        let page: ReservationNotification = log(admin, &mut rig, lid::RESERVATION_NOTIFICATION, 0, 64).view();
        assert_eq!(page.notification_type, expected);
    }
}

#[test]
fn a_reservation_outlives_a_restart_exactly_while_persistence_is_on() {
    let records = Memory::default();
    let restart = || {
        let port = MockPort::new(vec![lun(1, MIB)]);
        let reservations = Reservations::open(records.clone(), port.table()).unwrap();
        Rig::sharing(port, Vec::new(), reservations)
    };
    let mut rig = restart();
    let [(_admin, mut holder), ..] = hosts(&mut rig);
    assert_eq!(change(&mut holder, &mut rig, io::RESERVATION_REGISTER, PERSIST, [0, 0xa]), Status::SUCCESS);
    acquire(&mut holder, &mut rig, 0xa, 2);

    let mut rig = restart();
    let [(mut admin, mut holder), (_admin, mut stranger), _] = hosts(&mut rig);
    assert_eq!(
        [rights(&mut holder, &mut rig), rights(&mut stranger, &mut rig)],
        [(true, true), (false, false)]
    );
    let off = Command { nsid: 1.into(), ..Command::set_features(feature::RESERVATION_PERSISTENCE, 0) };
    assert_eq!(admin.call(&mut rig, Command { opcode: admin::GET_FEATURES, ..off }).result(), 1);
    let cid = admin.submit(&mut rig, off, &[]);
    assert_eq!(outcome(&mut admin, &mut rig, cid), Status::SUCCESS);

    let mut rig = restart();
    assert_eq!(rights(&mut hosts(&mut rig)[1].1, &mut rig), (true, true));
}

#[test]
fn an_iscsi_hosts_reservation_keeps_nvme_hosts_out() {
    let reservations = Reservations::volatile();
    let mut rig = Rig::sharing(MockPort::new(vec![lun(1, MIB)]), Vec::new(), reservations.clone());
    let (_admin, mut queue) = rig.controller(Options::default());
    let other = reservations
        .join(HostId::Iscsi { name: "iqn.other".into(), isid: [1; 6], port: 1 }, Handle::default());
    let kind = Kind::WriteExclusive;
    for action in [Action::Register { new_key: 5, persist: None }, Action::Reserve { key: 5, kind }] {
        assert_eq!(other.change(rig.port.table(), LunKey(1), action).poll(), Some(Ok(())));
    }
    assert_eq!(rights(&mut queue, &mut rig), (true, false));
    let (_, [entry, _]) = report(&mut queue, &mut rig);
    assert_eq!((entry.rkey.get(), entry.rcsts, entry.cntlid.get()), (5, 1, 0xffff));
}
