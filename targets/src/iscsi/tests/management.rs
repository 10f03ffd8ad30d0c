//! Nothing that ends a task is answered while the task's write can still land.

use super::*;
use crate::iscsi::management::{function, verdict};
use crate::iscsi::pdu::{FINAL, IMMEDIATE};

fn write_stuck_in_engine(rig: &mut Rig, host: &mut Initiator) {
    rig.port.is_paused = true;
    host.command(rig, 1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512, &[1; 512]);
    assert_eq!(rig.port.in_flight(), 1);
}

fn manage(rig: &mut Rig, host: &mut Initiator, opcode: u8, function: u8) {
    let tag = host.last_tag;
    let mut header = host.header(opcode | IMMEDIATE, FINAL | function, 1);
    (header.other_tag, header.ref_cmd_sn) = (tag.into(), host.cmd_sn.wrapping_sub(1).into());
    host.send(rig, header, &[]);
}

fn answers(rig: &mut Rig, host: &mut Initiator) -> Vec<(u8, u8)> {
    host.send_bytes(rig, &[]);
    host.received.drain(..).map(|pdu| (pdu.header.prefix.opcode, pdu.header.prefix.response)).collect()
}

#[test]
fn every_function_and_logout_waits_for_the_engine_and_silences_the_task() {
    let functions = [1, 2, 4, 5, 6, 7].map(|function| (opcode::TASK_MANAGEMENT, function));
    for (opcode, function) in functions.into_iter().chain([(opcode::LOGOUT, 0)]) {
        let (mut rig, mut host) = start("");
        write_stuck_in_engine(&mut rig, &mut host);
        manage(&mut rig, &mut host, opcode, function);
        assert_eq!(answers(&mut rig, &mut host), []);
        rig.port.is_paused = false;
        assert_eq!(answers(&mut rig, &mut host), [(opcode | 0x20, verdict::COMPLETE)]);
        assert_eq!(host.wire.closed().is_some(), matches!(function, 0 | function::TARGET_COLD_RESET));
    }
}

#[test]
fn late_data_for_an_aborted_write_is_dropped() {
    let (mut rig, mut host) = start("");
    host.command(&mut rig, 1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512, &[]);
    let r2t = host.take_r2t().unwrap();
    manage(&mut rig, &mut host, opcode::TASK_MANAGEMENT, function::ABORT_TASK);
    host.answer(&mut rig, &r2t, &[1; 512], 512);
    manage(&mut rig, &mut host, opcode::TASK_MANAGEMENT, function::ABORT_TASK);
    assert_eq!(answers(&mut rig, &mut host), [(0x22, verdict::COMPLETE), (0x22, verdict::NO_SUCH_TASK)]);
    assert!(rig.port.submitted.is_empty());
}

#[test]
fn a_reset_or_a_preempt_and_abort_waits_for_the_other_sessions_writes() {
    for is_reset in [true, false] {
        let (mut rig, mut victim) = start("");
        let mut host = rig.session(OTHER_HOST, "", &[lun(1, 0)]);
        let out = |action: u8| [0x5f, action, 1, 0, 0, 0, 0, 0, 24];
        let keys = |key: u64, other: u64| [key, other, 0].map(u64::to_be_bytes).concat();
        assert_eq!(victim.put(&mut rig, 1, &out(0), &keys(0, 1)), GOOD);
        assert_eq!(host.put(&mut rig, 1, &out(0), &keys(0, 2)), GOOD);
        write_stuck_in_engine(&mut rig, &mut victim);
        victim.command(&mut rig, 1, WRITE, &cdb_16(0x8a, 0, 8, 1), 512, &[]);
        if is_reset {
            manage(&mut rig, &mut host, opcode::TASK_MANAGEMENT, function::LOGICAL_UNIT_RESET);
        } else {
            host.command(&mut rig, 1, WRITE, &out(5), 24, &keys(2, 1));
        }
        victim.answer_all(&mut rig, &[2; 512]);
        assert_eq!((victim.status(), answers(&mut rig, &mut host).len()), ([0x40, 0, 0, 0], 0));

        rig.port.is_paused = false;
        victim.send_bytes(&mut rig, &[]);
        assert_eq!((victim.status(), answers(&mut rig, &mut host).len()), (GOOD, 1));
        assert_eq!(rig.port.submitted.len(), 1);
        assert_eq!(
            victim.put(&mut rig, 1, &[0], &[]),
            if is_reset { [2, 6, 0x29, 3] } else { [2, 6, 0x2a, 5] }
        );
    }
}

#[test]
fn a_session_starts_only_when_all_that_it_replaces_have_finished() {
    let (mut rig, mut old) = start("");
    write_stuck_in_engine(&mut rig, &mut old);
    let mut impatient = rig.session(HOST, "", &[]);
    let mut new = rig.session(HOST, "", &[]);
    assert!(answers(&mut rig, &mut old).is_empty() && answers(&mut rig, &mut impatient).is_empty());
    assert!(old.wire.closed().is_some() && impatient.wire.handle().is_finished());
    new.command(&mut rig, 1, 0, &[0], 0, &[]);
    assert_eq!(answers(&mut rig, &mut new), []);

    rig.port.is_paused = false;
    old.send_bytes(&mut rig, &[]);
    assert_eq!(answers(&mut rig, &mut new), [(opcode::LOGIN_RESPONSE, 0), (opcode::SCSI_RESPONSE, 0)]);
}
