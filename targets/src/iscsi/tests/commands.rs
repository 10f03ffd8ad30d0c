//! What the device server does that libiscsi's suite does not reach.

use spillway_engine::{Hosts, IoError, LunKey, Operation};

use super::*;

const REPORT_LUNS: [u8; 10] = [0xa0, 0, 0, 0, 0, 0, 0, 1, 0, 0];
const IDENTIFICATION: [u8; 5] = [0x12, 1, 0x83, 1, 0];

#[test]
fn report_luns_lists_a_thousand_in_order_and_hides_those_of_others() {
    let mut luns: Vec<Lun> = (1..=1001).map(|id| lun(id, 1 << 20)).collect();
    luns[1000].hosts = Hosts::Named(vec![OTHER_HOST.into()]);
    let mut rig = rig(luns);
    let mut host = rig.session(HOST, "", &[]);
    let list = host.get(&mut rig, 0, &REPORT_LUNS);
    let ids = list[8..].chunks(8).map(|field| u16::from_be_bytes([field[0], field[1]]));
    assert!(ids.eq((1..256).chain(0x4100..=0x4000 + 1000)));
    for (id, peripheral) in [(0, 0x7f), (1000, 0), (1001, 0x7f)] {
        assert_eq!(host.get(&mut rig, id, &[0x12, 0, 0, 0, 36])[0], peripheral);
    }
    assert_eq!(host.put(&mut rig, 1001, &[0], &[]), [2, 5, 0x25, 0]);
    assert_ne!(host.get(&mut rig, 1, &IDENTIFICATION)[8..16], host.get(&mut rig, 2, &IDENTIFICATION)[8..16]);
}

#[test]
fn each_change_of_the_table_is_reported_once_to_every_session() {
    let (mut rig, first) = start("");
    let mut hosts = [first, rig.session(OTHER_HOST, "", &[lun(1, 0)])];
    let (grown, hidden) = (lun(1, 128 << 20), Lun { hosts: Hosts::Named(Vec::new()), ..lun(3, 1 << 20) });
    for (luns, attention) in [
        (vec![grown.clone()], [2, 6, 0x2a, 0x09]),
        (vec![grown.clone(), hidden], GOOD),
        (vec![grown.clone(), lun(2, 1 << 20)], [2, 6, 0x3f, 0x0e]),
        (vec![grown.clone()], [2, 6, 0x3f, 0x0e]),
        (vec![Lun { space_warnings: 1, ..grown }], [2, 6, 0x38, 0x07]),
    ] {
        rig.port.set_luns(luns);
        for host in &mut hosts {
            assert_eq!([(); 2].map(|()| host.put(&mut rig, 1, &[0], &[])), [attention, GOOD]);
        }
    }
}

#[test]
fn a_host_that_loses_a_lun_cannot_finish_a_write_that_it_had_begun() {
    let (mut rig, mut host) = start("");
    host.command(&mut rig, 1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512, &[]);
    rig.port.set_luns(vec![Lun { hosts: Hosts::Named(Vec::new()), ..lun(1, 64 << 20) }]);
    host.answer_all(&mut rig, &[1; 512]);
    assert_eq!((host.status(), rig.port.submitted.len()), ([2, 5, 0x25, 0], 0));
}

#[test]
fn engine_errors_get_their_own_sense_and_fua_reaches_the_engine() {
    let (mut rig, mut host) = start("");
    for (error, sense) in [
        (IoError::NoSpace, [2, 7, 0x27, 0x07]),
        (IoError::Corrupt { offset: 0 }, [2, 3, 0x11, 0]),
        (IoError::Device, [2, 4, 0x44, 0]),
    ] {
        rig.port.fail_next = Some(error);
        assert_eq!(host.put(&mut rig, 1, &cdb_16(0x8a, 0x08, 0, 1), &[1; 512]), sense);
    }
    assert_eq!(host.put(&mut rig, 1, &[0x35], &[]), GOOD);
    let operations: Vec<_> = rig.port.submitted[2..].iter().map(|request| request.0).collect();
    assert_eq!(operations, [Operation::Write { fua: true }, Operation::Flush]);
}

#[test]
fn unmap_succeeds_at_exactly_its_limits_and_lba_status_is_quick_on_a_huge_lun() {
    let mut rig = rig(vec![lun(1, 16 << 40)]);
    let mut host = rig.session(HOST, "", &[lun(1, 0)]);
    for (count, blocks, status) in
        [(257, 1, [2, 5, 0x26, 0]), (256, 4097, [2, 5, 0x26, 0]), (256, 4096u32, GOOD)]
    {
        let descriptor = [&[0; 8], &blocks.to_be_bytes()[..], &[0; 4]].concat();
        let lengths = [count * 16 + 6, count * 16, 0, 0].map(u16::to_be_bytes).concat();
        let list = [lengths, descriptor.repeat(count.into())].concat();
        let [high, low] = (list.len() as u16).to_be_bytes();
        assert_eq!(host.put(&mut rig, 1, &[0x42, 0, 0, 0, 0, 0, 0, high, low], &list), status);
    }
    assert_eq!(std::mem::take(&mut rig.port.submitted).len(), 256);

    rig.port.write(LunKey(1), 4096, &[1; 4096]);
    let report = host.get(&mut rig, 1, &cdb_16(0x9e, 0x12, 9, 4096));
    let field = |bytes: &[u8]| bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
    let extents: Vec<_> =
        report[8..].chunks(16).map(|entry| (field(&entry[..8]), field(&entry[8..12]), entry[12])).collect();
    assert_eq!((extents, rig.port.submitted.len()), (vec![(9, 7, 0), (16, (1 << 32) - 16, 1)], 2));
}

#[test]
fn write_same_with_unmap_writes_a_pattern_that_is_not_zero() {
    let (mut rig, mut host) = start("");
    let block = random_bytes(512);
    assert_eq!(host.put(&mut rig, 1, &cdb_16(0x93, 0x08, 5, 5000), &block), GOOD);
    assert_eq!(host.put(&mut rig, 1, &cdb_16(0x8f, 0x06, 5, 5000), &block), GOOD);
    assert_eq!(host.put(&mut rig, 1, &cdb_16(0x8f, 0x06, 5, 5001), &block), [2, 0xe, 0x1d, 0]);
    assert!(rig.port.read(LunKey(1), 5 * 512, 5000 * 512) == block.repeat(5000));
}

#[test]
fn extended_copy_handles_overlap_and_reaches_no_hidden_or_read_only_lun() {
    let private = Lun { hosts: Hosts::Named(vec![OTHER_HOST.into()]), ..lun(2, 8 << 20) };
    let mut rig = rig(vec![lun(1, 8 << 20), private, Lun { read_only: true, ..lun(3, 8 << 20) }]);
    let (mut host, mut other) = (rig.session(HOST, "", &[lun(1, 0)]), rig.session(OTHER_HOST, "", &[]));
    let data = random_bytes(5000 * 512);
    for (from, to, source_lba, destination_lba, status) in [
        (1, 1, 8u64, 11u64, GOOD),
        (1, 1, 11, 8, GOOD),
        (2, 1, 0, 0, [2, 0xa, 0x08, 0x04]),
        (1, 3, 0, 0, [2, 7, 0x27, 0]),
    ] {
        rig.port.write(LunKey(1), source_lba * 512, &data);
        let mut list = vec![0, 0, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0];
        for id in [from, to] {
            list.extend(
                [&[0xe4, 0, 0, 0], &other.get(&mut rig, id, &IDENTIFICATION)[4..16], &[0; 16]].concat(),
            );
        }
        list.extend([0x0200, 24, 0, 1, 0, 5000].map(u16::to_be_bytes).concat());
        list.extend([source_lba, destination_lba].map(u64::to_be_bytes).concat());
        assert_eq!(host.put(&mut rig, 1, &cdb_16(0x83, 0, 0, list.len() as u32), &list), status);
        assert!(status != GOOD || rig.port.read(LunKey(1), destination_lba * 512, data.len()) == data);
    }
}
