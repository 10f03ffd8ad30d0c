//! The NVM command set.

use spillway_engine::{IoError, Lun, LunKey, Operation};
use spillway_nvme::wire::command::flags::{FUSE_FIRST, FUSE_SECOND};
use spillway_nvme::wire::command::{CDW11_DEALLOCATE, CDW12_FUA, CopyRange, DatasetRange};
use zerocopy::IntoBytes;

use super::*;

fn deallocate(queue: &mut Host, rig: &mut Rig, ranges: &[(u64, u32)]) -> Status {
    let range =
        |&(slba, nlb): &(u64, u32)| DatasetRange { slba: slba.into(), nlb: nlb.into(), attributes: 0.into() };
    let (cdw10, cdw11) = ((ranges.len() as u32 - 1).into(), CDW11_DEALLOCATE.into());
    let command = Command { cdw10, cdw11, ..Command::new(io::DATASET_MANAGEMENT, 1) };
    queue.call_with(rig, command, ranges.iter().map(range).collect::<Vec<_>>().as_bytes()).status()
}

fn copy(queue: &mut Host, rig: &mut Rig, to: u64, ranges: &[(u64, u16)]) -> Status {
    let range = |&(slba, blocks): &(u64, u16)| CopyRange {
        slba: slba.into(),
        nlb: (blocks - 1).into(),
        ..Default::default()
    };
    let command = Command::for_blocks(io::COPY, 1, to, ranges.len() as u32);
    queue.call_with(rig, command, ranges.iter().map(range).collect::<Vec<_>>().as_bytes()).status()
}

fn fused(opcode: u8, lba: u64, blocks: u32) -> Command {
    Command {
        flags: if opcode == io::COMPARE { FUSE_FIRST } else { FUSE_SECOND },
        ..transfer(opcode, lba, blocks)
    }
}

fn statuses<const N: usize>(queue: &mut Host, rig: &mut Rig, cids: [u16; N]) -> [Status; N] {
    cids.map(|cid| queue.reply(rig, cid).unwrap().status())
}

#[test]
fn faulty_commands_get_their_status_and_never_reach_the_engine() {
    let (mut rig, _admin, mut queue) = connected();
    let short = Command { dptr: DataPointer::transport(512), ..transfer(io::READ, 0, 2) };
    let keyed = Command { dptr: DataPointer { identifier: 0x40, ..short.dptr }, ..transfer(io::READ, 0, 1) };
    for (command, status) in [
        (transfer(io::READ, 64 * 2048 - 1, 2), Status::LBA_OUT_OF_RANGE),
        (transfer(io::WRITE, u64::MAX, 1), Status::LBA_OUT_OF_RANGE),
        (transfer(io::READ, 1 << 55, 1), Status::LBA_OUT_OF_RANGE),
        (transfer(io::READ, 0, 2049), Status::INVALID_FIELD),
        (short, Status::DATA_SGL_LENGTH_INVALID),
        (keyed, Status::SGL_DESCRIPTOR_TYPE_INVALID),
        (Command::new(io::FLUSH, 0), Status::INVALID_NAMESPACE),
        (Command::new(0x7e, 1), Status::INVALID_OPCODE),
    ] {
        assert_eq!(queue.call(&mut rig, command).status(), status);
    }
    assert_eq!(queue.write(&mut rig, 9, 0, &[1; 4096]), Status::INVALID_NAMESPACE);
    assert_eq!(deallocate(&mut queue, &mut rig, &[(0, 8), (64 * 2048, 1)]), Status::LBA_OUT_OF_RANGE);
    assert_eq!(copy(&mut queue, &mut rig, 64 * 2048 - 8, &[(0, 8), (8, 1)]), Status::LBA_OUT_OF_RANGE);
    assert_eq!(copy(&mut queue, &mut rig, 0, &[(0, 1); 129]), Status::COMMAND_SIZE_LIMIT_EXCEEDED);
    assert!(rig.port.submitted.is_empty());
}

#[test]
fn the_engines_errors_become_their_statuses() {
    let (mut rig, _admin, mut queue) = connected();
    for (error, status) in
        [(IoError::NoSpace, Status::CAPACITY_EXCEEDED), (IoError::Device, Status::WRITE_FAULT)]
    {
        rig.port.fail_next = Some(error);
        assert_eq!(queue.write(&mut rig, 1, 0, &[1; 512]), status);
    }
    for command in [transfer(io::READ, 0, 1), Command::for_blocks(io::VERIFY, 1, 0, 65_536)] {
        rig.port.fail_next = Some(IoError::Corrupt { offset: 0 });
        let reply = queue.call(&mut rig, command);
        assert_eq!((reply.status(), reply.data.len()), (Status::UNRECOVERED_READ_ERROR, 0));
    }
}

#[test]
fn flush_and_fua_reach_the_engine() {
    let mut rig = Rig::new(vec![lun(1, MIB), lun(2, MIB)]);
    let (_admin, mut queue) = rig.controller(Options::default());
    queue.call_with(&mut rig, Command { cdw12: CDW12_FUA.into(), ..transfer(io::WRITE, 0, 1) }, &[1; 512]);
    queue.call(&mut rig, Command { cdw12: CDW12_FUA.into(), ..Command::new(io::WRITE_ZEROES, 1) });
    for nsid in [2, u32::MAX] {
        queue.call(&mut rig, Command::new(io::FLUSH, nsid)).expect_success();
    }
    let operations: Vec<_> = rig.port.submitted.iter().map(|request| request.0).collect();
    assert_eq!(operations[..2], [Operation::Write { fua: true }, Operation::Unmap { fua: true }]);
    assert_eq!(operations[2..], [Operation::Flush; 3]);
}

#[test]
fn deallocate_and_write_zeroes_clear_exactly_their_ranges() {
    let (mut rig, _admin, mut queue) = connected();
    let mut expected = noise(1, 1 << 20);
    rig.port.write(LunKey(1), 0, &expected);
    let ranges: Vec<_> = (0..256).map(|index| (index * 7, index as u32 % 9)).collect();
    assert_eq!(deallocate(&mut queue, &mut rig, &ranges), Status::SUCCESS);
    queue.call(&mut rig, Command::for_blocks(io::WRITE_ZEROES, 1, 2001, 65_536)).expect_success();
    for (lba, blocks) in ranges.into_iter().chain([(2001, 47)]) {
        expected[lba as usize * 512..][..blocks as usize * 512].fill(0);
    }
    assert_eq!(queue.read(&mut rig, 1, 0, 2048).data, expected);
}

#[test]
fn a_read_only_namespace_with_large_sectors_is_read_and_never_changed() {
    let mut rig = Rig::new(vec![Lun { read_only: true, sector_bytes: 4096, ..lun(1, MIB) }]);
    let (_admin, mut queue) = rig.controller(Options::default());
    let data = noise(2, 4096);
    rig.port.write(LunKey(1), 3 * 4096, &data);
    let block = |opcode| Command::for_blocks(opcode, 1, 3, 1);
    assert_eq!(queue.fetch(&mut rig, block(io::READ), 4096).data, data);
    let refusals = [
        queue.call_with(&mut rig, block(io::WRITE), &data).status(),
        queue.call(&mut rig, block(io::WRITE_ZEROES)).status(),
        deallocate(&mut queue, &mut rig, &[(3, 1)]),
        copy(&mut queue, &mut rig, 3, &[(0, 1)]),
    ];
    assert_eq!(refusals, [Status::NAMESPACE_WRITE_PROTECTED; 4]);
    assert_eq!(rig.port.submitted.len(), 1);
}

#[test]
fn compare_notices_one_wrong_bit() {
    let (mut rig, _admin, mut queue) = connected();
    let mut data = noise(3, 1 << 20);
    rig.port.write(LunKey(1), 512, &data);
    for expected in [Status::SUCCESS, Status::COMPARE_FAILURE] {
        let cid = queue.submit(&mut rig, transfer(io::COMPARE, 1, 2048), &[]);
        let r2t = queue.solicitations.pop_front().unwrap();
        queue.send(&mut rig, &queue.data_pdu(&r2t, 0, &data));
        assert_eq!(statuses(&mut queue, &mut rig, [cid]), [expected]);
        data[(1 << 20) - 1] ^= 1;
    }
}

#[test]
fn copy_gathers_its_ranges_whatever_their_alignment() {
    let (mut rig, _admin, mut queue) = connected();
    let data = noise(4, 2 << 20);
    rig.port.write(LunKey(1), 0, &data);
    let ranges = [(8, 1030), (3, 1), (2001, 1500), (0, 8)];
    assert_eq!(copy(&mut queue, &mut rig, 8192, &ranges), Status::SUCCESS);
    let mut expected =
        ranges.map(|(lba, blocks)| &data[lba as usize * 512..][..usize::from(blocks) * 512]).concat();
    expected.extend([0; 512]);
    assert_eq!(rig.port.read(LunKey(1), 8192 * 512, expected.len()), expected);
}

#[test]
fn fused_commands_pair_in_order_of_submission_whenever_their_data_comes() {
    let (mut rig, _admin, mut queue) = connected();
    let commands = [io::COMPARE, io::WRITE, io::COMPARE, io::WRITE].map(|opcode| fused(opcode, 9, 2));
    let cids = commands.map(|command| queue.submit(&mut rig, command, &[]));
    for (index, fill) in [(3, 2), (1, 1), (2, 0), (0, 0)] {
        queue.send(&mut rig, &queue.data_pdu(&queue.solicitations[index], 0, &[fill; 1024]));
    }
    let expected = [Status::COMPARE_FAILURE, Status::FAILED_FUSED_COMMAND, Status::SUCCESS, Status::SUCCESS];
    assert_eq!(statuses(&mut queue, &mut rig, cids), expected);
    assert_eq!(rig.port.submitted, [(Operation::CompareAndWrite { fua: false }, 9 * 512, 1024); 2]);
    assert_eq!(rig.port.read(LunKey(1), 9 * 512, 1024), [2; 1024]);
}

#[test]
fn half_a_fused_pair_or_an_ill_matched_one_changes_nothing() {
    let (mut rig, _admin, mut queue) = connected();
    let missing = Status::MISSING_FUSED_COMMAND;
    for (commands, expected) in [
        ([fused(io::COMPARE, 0, 2), transfer(io::COMPARE, 0, 2)], [missing, Status::SUCCESS]),
        ([transfer(io::COMPARE, 0, 2), fused(io::WRITE, 0, 2)], [Status::SUCCESS, missing]),
        ([fused(io::COMPARE, 0, 2), fused(io::WRITE, 2, 2)], [Status::INVALID_FIELD; 2]),
        ([fused(io::COMPARE, 7, 2), fused(io::WRITE, 7, 2)], [Status::ATOMIC_WRITE_UNIT_EXCEEDED; 2]),
    ] {
        let cids = commands.map(|command| queue.submit(&mut rig, command, &[0; 1024]));
        assert_eq!(statuses(&mut queue, &mut rig, cids), expected);
    }
    assert!(rig.port.submitted.iter().all(|request| request.0 == Operation::Read));
}
