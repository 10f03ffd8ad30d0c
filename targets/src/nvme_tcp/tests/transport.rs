//! Framing, digests, R2T, and what happens when buffers or the engine run out.

use std::time::Duration;

use spillway_engine::{LunKey, Port};
use spillway_nvme::wire::command::admin::KEEP_ALIVE;
use spillway_nvme::wire::fabrics::CATTR_DISABLE_SQ_FLOW_CONTROL;
use spillway_nvme::wire::tcp::{Framing, fes};

use super::*;
use crate::net::Close;
use crate::net::mock::MockPort;

fn with_digests() -> Options {
    Options { framing: Framing { digests: 0b11, pda: 0 }, ..Options::default() }
}

#[test]
fn data_survives_every_framing_however_the_stream_is_cut() {
    for (digests, pda, cut) in [(0, 0, 1), (1, 3, 7), (2, 31, 4099), (3, 7, 61), (3, 0, 1 << 20)] {
        let mut rig = Rig::new(vec![lun(1, 64 * MIB)]);
        let (_admin, mut queue) =
            rig.controller(Options { framing: Framing { digests, pda }, ..Options::default() });
        let data = noise(cut as u64, 80 * 512);
        let (solicited, mut stream) = queue.capsule(transfer(io::WRITE, 11, 72), &[]);
        let (inline, capsule) = queue.capsule(transfer(io::WRITE, 3, 8), &data[..4096]);
        stream.extend(capsule);
        stream.chunks(cut).for_each(|piece| queue.send(&mut rig, piece));
        let r2t = queue.solicitations.pop_front().unwrap();
        let stream =
            [queue.data_pdu(&r2t, 0, &data[4096..5000]), queue.data_pdu(&r2t, 904, &data[5000..])].concat();
        stream.chunks(cut).for_each(|piece| queue.send(&mut rig, piece));
        for cid in [solicited, inline] {
            queue.reply(&mut rig, cid).unwrap().expect_success();
        }
        assert_eq!(rig.port.read(LunKey(1), 3 * 512, data.len()), data);
        assert_eq!(queue.read(&mut rig, 1, 3, 80).data, data);
    }
}

#[test]
fn the_data_pdu_stands_for_the_response_only_without_flow_control() {
    let (mut rig, _admin, mut queue) = connected();
    let reply = queue.read(&mut rig, 1, 0, 8);
    assert_eq!((reply.was_flagged, reply.completion.sqhd.get(), reply.completion.sqid.get()), (false, 2, 1));
    let (_admin, mut queue) =
        rig.controller(Options { cattr: CATTR_DISABLE_SQ_FLOW_CONTROL, ..Options::default() });
    assert!(queue.read(&mut rig, 1, 0, 8).was_flagged);
    assert!(queue.replies.is_empty());
    assert_eq!(queue.read(&mut rig, 1, 1 << 40, 8).status(), Status::LBA_OUT_OF_RANGE);
}

#[test]
fn a_wrong_data_digest_fails_its_command_and_a_wrong_header_digest_its_connection() {
    let mut rig = Rig::new(vec![lun(1, MIB)]);
    let (_admin, mut queue) = rig.controller(with_digests());
    let (cid, mut capsule) = queue.capsule(transfer(io::WRITE, 0, 1), &[7; 512]);
    capsule[100] ^= 1;
    queue.send(&mut rig, &capsule);
    let reply = queue.reply(&mut rig, cid).unwrap();
    assert_eq!(reply.status(), Status::TRANSIENT_TRANSPORT_ERROR);
    assert_eq!(reply.completion.status.get() & Status::DO_NOT_RETRY, 0);
    assert!(rig.port.submitted.is_empty());
    capsule[50] ^= 1;
    queue.send(&mut rig, &capsule);
    assert_eq!(queue.termination.unwrap().fes.get(), fes::HEADER_DIGEST_ERROR);
    assert!(queue.wire.closed().is_some());
}

#[test]
fn a_malformed_pdu_is_named_in_a_termination_request() {
    // The byte to change in a capsule with 512 bytes of data, its value, and the status and offset reported.
    for (at, value, expected) in [
        (0, 0x42, (fes::INVALID_HEADER_FIELD, 0)),
        (0, 0, (fes::SEQUENCE_ERROR, 0)),
        (1, 1, (fes::INVALID_HEADER_FIELD, 1)),
        (2, 24, (fes::INVALID_HEADER_FIELD, 2)),
        (3, 8, (fes::INVALID_HEADER_FIELD, 3)),
        (7, 0xff, (fes::DATA_LIMIT_EXCEEDED, 0)),
    ] {
        let (mut rig, mut admin, mut queue) = connected();
        let (_, mut capsule) = queue.capsule(transfer(io::WRITE, 0, 1), &[7; 512]);
        capsule[at] = value;
        queue.send(&mut rig, &capsule);
        let termination = queue.termination.unwrap();
        assert_eq!((termination.fes.get(), termination.fei.get()), expected);
        admin.call(&mut rig, Command::new(KEEP_ALIVE, 0)).expect_success();
    }
}

#[test]
fn data_that_was_not_asked_for_ends_the_connection() {
    for (ttag_change, offset, bytes, status) in [
        (9, 0, 512, fes::INVALID_HEADER_FIELD),
        (0, 512, 512, fes::SEQUENCE_ERROR),
        (0, 0, 1536, fes::DATA_OUT_OF_RANGE),
    ] {
        let (mut rig, _admin, mut queue) = connected();
        queue.submit(&mut rig, transfer(io::WRITE, 0, 2), &[]);
        let mut r2t = queue.solicitations.pop_front().unwrap();
        r2t.ttag += ttag_change;
        queue.send(&mut rig, &queue.data_pdu(&r2t, offset, &vec![1; bytes]));
        assert_eq!(queue.termination.unwrap().fes.get(), status);
        assert!(rig.port.submitted.is_empty());
    }
}

#[test]
fn a_full_queue_of_the_largest_transfers_is_served_from_a_small_pool() {
    let mut rig = Rig::with(MockPort::with_pool(vec![lun(1, 64 * MIB)], 6 << 20), Vec::new());
    rig.port.depth = 2;
    let (_admin, mut queue) = rig.controller(Options::default());
    let data = noise(1, 1 << 20);
    let mut stream = Vec::new();
    for index in 0..16 {
        stream.extend(queue.capsule(transfer(io::WRITE, index * 2048 + 1, 2048), &[]).1);
        stream.extend(queue.capsule(transfer(io::READ, 100_000, 2048), &[]).1);
        stream.extend(queue.capsule(transfer(io::WRITE, 90_000, 256), &data[..128 << 10]).1);
    }
    queue.send(&mut rig, &stream);
    while let Some(r2t) = queue.solicitations.pop_front() {
        assert!(queue.solicitations.len() < 4, "more was solicited than the quota allows");
        queue.send(&mut rig, &queue.data_pdu(&r2t, 0, &data));
    }
    assert_eq!(queue.replies.iter().filter(|reply| reply.status().is_success()).count(), 48);
    assert_eq!(rig.port.read(LunKey(1), 15 * MIB + 512, data.len()), data);
}

#[test]
fn more_commands_than_a_queue_holds_end_it() {
    let (mut rig, _admin, mut queue) = connected();
    rig.port.is_paused = true;
    for _ in 0..256 {
        queue.submit(&mut rig, transfer(io::READ, 0, 1), &[]);
    }
    assert_eq!(queue.wire.closed(), None);
    queue.submit(&mut rig, transfer(io::READ, 0, 1), &[]);
    assert!(matches!(queue.wire.closed(), Some(Close::Fault(_))));
}

#[test]
fn a_host_that_withholds_data_is_dropped_and_its_buffers_come_back() {
    let (mut rig, _admin, mut queue) = connected();
    queue.submit(&mut rig, transfer(io::WRITE, 0, 2048), &[]);
    for _ in 0..32 {
        // Answering later requests for data does not excuse it.
        queue.submit(&mut rig, transfer(io::WRITE, 0, 512), &[]);
        let r2t = queue.solicitations.pop_back().unwrap();
        queue.send(&mut rig, &queue.data_pdu(&r2t, 0, &[1; 256 << 10]));
        queue.wire.advance(&mut rig.port, Duration::from_secs(1));
    }
    assert_eq!(queue.wire.closed(), Some(&Close::fault("the peer withheld solicited data for 30s")));
    assert!(rig.port.buffer(0, 32 << 20).is_some());
}
