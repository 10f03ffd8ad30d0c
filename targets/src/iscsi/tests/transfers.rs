//! Data in both directions, the window, and peers that misbehave.

use spillway_engine::{LunKey, Operation};

use super::*;
use crate::iscsi::pdu::{FINAL, IMMEDIATE, NO_TAG, Response};
use crate::iscsi::sender::{OVERFLOW, UNDERFLOW};
use crate::iscsi::session::{PING_AFTER, SILENCE_MAX};
use crate::iscsi::tasks::ORDERED;

#[test]
fn residuals_are_exact_when_immediate_unsolicited_and_solicited_data_mix() {
    let keys =
        "InitialR2T=No FirstBurstLength=8192 MaxBurstLength=65536 HeaderDigest=CRC32C DataDigest=CRC32C";
    for (blocks, expected, flag) in
        [(2048, 1 << 20, 0), (400, 300_001, UNDERFLOW), (1, 9000, UNDERFLOW), (400, 102_400, OVERFLOW)]
    {
        let (mut rig, mut host) = start(keys);
        let data = random_bytes(expected);
        host.command(&mut rig, 1, WRITE | FINAL, &cdb_16(0x8a, 0, 3, blocks), expected as u32, &data[..1001]);
        assert!(host.received.is_empty(), "nothing is sent before the first burst ends");
        let mut unsolicited = Response::new(opcode::R2T, host.last_tag.into());
        (unsolicited.target_transfer_tag, unsolicited.buffer_offset) = (NO_TAG.into(), 1001.into());
        unsolicited.residual_count = (8192 - 1001).into();
        host.answer(&mut rig, &unsolicited, &data, 3000);
        host.answer_all(&mut rig, &data);

        let (reply, named) = (host.received[0].header, blocks as usize * 512);
        assert_eq!(
            (reply.prefix.flags, reply.residual_count.get() as usize),
            (FINAL | flag, named.abs_diff(expected))
        );
        assert_eq!(host.status(), GOOD);
        let written = named.min(expected);
        assert!(rig.port.read(LunKey(1), 1536, written + 512) == [&data[..written], &[0; 512]].concat());
    }
}

#[test]
fn a_read_is_cut_to_the_initiators_limits_and_its_last_pdu_has_the_status() {
    let (mut rig, mut host) = start("MaxRecvDataSegmentLength=3000 MaxBurstLength=4096");
    rig.port.write(LunKey(1), 0, &random_bytes(8192));
    host.command(&mut rig, 1, READ, &cdb_16(0x88, 0x08, 0, 16), 8192, &[]);
    let shape: Vec<_> = host.received.iter().map(|pdu| (pdu.header.prefix.flags, pdu.data.len())).collect();
    assert_eq!(shape, [(0, 3000), (0x80, 1096), (0, 3000), (0x81, 1096)]);
    assert!(host.received.iter().flat_map(|pdu| &pdu.data).eq(&random_bytes(8192)));
    assert_eq!(rig.port.submitted[0].0, Operation::Flush, "FUA flushes first");
}

#[test]
fn a_full_window_of_the_largest_writes_completes_with_a_small_pool() {
    let mut rig = Rig::with(MockPort::with_pool(vec![lun(1, 128 << 20)], 3 << 20), Vec::new(), Vec::new());
    let mut host = rig.session(HOST, "FirstBurstLength=131072 MaxBurstLength=1048576", &[lun(1, 0)]);
    let data = random_bytes(1 << 20);
    for index in 0..128 {
        host.command(
            &mut rig,
            1,
            WRITE,
            &cdb_16(0x8a, 0, index % 4 * 2048, 2048),
            1 << 20,
            &data[..128 << 10],
        );
    }
    // One beyond the window is ignored, and a ping is still answered.
    host.command(&mut rig, 1, 0, &[0], 0, &[]);
    let ping = host.header(opcode::NOP_OUT | IMMEDIATE, FINAL, 0);
    host.send(&mut rig, ping, b"odd");
    assert_eq!(host.received.pop().unwrap().data, b"odd");
    host.answer_all(&mut rig, &data);
    assert_eq!(host.received.iter().map(|pdu| pdu.header.prefix.status).collect::<Vec<_>>(), [0; 128]);
    assert!(rig.port.read(LunKey(1), 3 << 20, 1 << 20) == data);
}

#[test]
fn an_ordered_task_runs_between_those_before_and_after_it() {
    let (mut rig, mut host) = start("");
    host.command(&mut rig, 1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512, &[]);
    host.command(&mut rig, 1, WRITE | ORDERED, &cdb_16(0x8a, 0, 0, 1), 512, &[2; 512]);
    host.command(&mut rig, 1, READ, &cdb_16(0x88, 0, 0, 1), 512, &[]);
    assert!(rig.port.submitted.is_empty());
    host.answer_all(&mut rig, &[1; 512]);
    assert_eq!(host.received[2].data, [2; 512]);
}

#[test]
fn a_write_with_any_damaged_byte_never_reaches_the_lun() {
    for at in [1, 20, 40, 49, 52, 300, 565] {
        let (mut rig, mut host) = start("HeaderDigest=CRC32C DataDigest=CRC32C");
        let header = host.command_header(1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512);
        let mut pdu = host.encode(header, &[7; 512]);
        pdu[at] ^= 1;
        pdu.chunks(1).for_each(|byte| host.send_bytes(&mut rig, byte));
        assert!(host.wire.closed().is_some() && rig.port.submitted.is_empty(), "byte {at}");
    }
}

#[test]
fn a_silent_initiator_is_pinged_and_then_dropped() {
    let (mut rig, mut host) = start("");
    for _ in 0..5 {
        host.wire.advance(&mut rig.port, PING_AFTER);
        host.send_bytes(&mut rig, &[]);
        let ping = host.received.pop().unwrap().header;
        let mut pong = host.header(opcode::NOP_OUT | IMMEDIATE, FINAL, 0);
        (pong.prefix.initiator_task_tag, pong.other_tag) = (NO_TAG.into(), ping.target_transfer_tag);
        host.send(&mut rig, pong, &[]);
        assert!(
            ping.target_transfer_tag != NO_TAG && host.received.is_empty() && host.wire.closed().is_none()
        );
    }
    host.wire.advance(&mut rig.port, SILENCE_MAX);
    assert!(host.wire.closed().is_some());
}
