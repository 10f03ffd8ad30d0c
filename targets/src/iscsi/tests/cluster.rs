//! One LUN through the target ports of several nodes.

use spillway_engine::{IoError, Lane, NodeId, VolumeId};
use spillway_nvme::direct::{Counts, Locations, Record, SCSI_OPCODE};

use super::*;
use crate::fellowship::mock::{Cluster, eventually};
use crate::iscsi::management::function;
use crate::iscsi::mock::{TARGET, TO_FULL_FEATURE};
use crate::iscsi::pdu::{FINAL, IMMEDIATE};
use crate::iscsi::{Settings, Target};

const MIB: u64 = 1 << 20;

/// A session of `host` on each of three nodes.
fn sessions(host: &str) -> (Cluster, [(Rig, Initiator); 3]) {
    let cluster = Cluster::new();
    let paths = [1, 2, 3].map(|node| {
        let reservations = cluster.reservations(node);
        let settings = Settings { name: TARGET.into(), addresses: Vec::new(), credentials: Vec::new() };
        let mut rig = Rig { target: Target::new(settings, reservations.clone()), port: cluster.port(node) };
        Cluster::listen(&reservations, Some(rig.target.server()));
        let session = rig.session(host, "", &[lun(1, 0), lun(2, 0)]);
        (rig, session)
    });
    (cluster, paths)
}

impl Initiator {
    fn test_unit_ready(&mut self, rig: &mut Rig, lun: u32) -> [u8; 4] {
        self.command(rig, lun, 0, &[0], 0, &[]);
        self.status()
    }

    fn wait_for_reply(&mut self, rig: &mut Rig) {
        eventually(|| {
            self.send_bytes(rig, &[]);
            self.received.first().map(drop)
        });
    }

    fn start_reserve_out(&mut self, rig: &mut Rig, action: u8, keys: [u64; 2]) {
        let data = [keys[0], keys[1], 0].map(u64::to_be_bytes).concat();
        self.command(rig, 1, WRITE, &[0x5f, action, 1, 0, 0, 0, 0, 0, 24], 24, &data);
    }

    /// The state of each target port group.
    fn access_states(&mut self, rig: &mut Rig, lun: u32) -> Vec<u8> {
        let data = self.get(rig, lun, &[0xa3, 0x2a, 0, 0, 0, 0, 0, 0, 1, 0]);
        assert_eq!(data[..8], [0, 0, 0, 40, 0x10, 0, 0, 0]);
        let groups = data[8..].chunks(12).zip(1..);
        groups
            .inspect(|(group, node)| assert_eq!([group[3], group[11]], [*node; 2]))
            .map(|(group, _)| group[0])
            .collect()
    }

    fn location_record(&mut self, rig: &mut Rig, lun: u32) -> Record {
        let pages = [0, 64, 128].map(|offset| self.get(rig, lun, &cdb_16(SCSI_OPCODE, 0, offset, 64)));
        Record::decode(&pages.concat()).unwrap()
    }
}

#[test]
fn each_node_is_a_port_and_group_of_its_own_and_discovery_lists_those_that_are_up() {
    let (cluster, mut paths) = sessions(HOST);
    let pages = paths.each_mut().map(|(rig, host)| host.get(rig, 1, &[0x12, 1, 0x83, 1, 0]));
    for (page, node) in pages.iter().zip(1..) {
        assert_eq!(page[4..80], pages[0][4..80], "the LUN's own names");
        for kind in [0x94, 0x95] {
            assert!(page.windows(8).any(|designator| designator == [0x51, kind, 0, 4, 0, 0, 0, node]));
        }
    }
    cluster.change(|world| world.chart.nodes.get_mut(&NodeId(3)).unwrap().up = false);
    let (rig, _) = &mut paths[1];
    rig.port.set_table(cluster.table(2));
    let mut host = rig.connect();
    host.login(rig, TO_FULL_FEATURE, &format!("InitiatorName={OTHER_HOST} TargetName={TARGET}"));
    let header = host.header(opcode::TEXT, FINAL, 0);
    host.send(rig, header, b"SendTargets=\0");
    let said: Vec<_> = host.received.iter().map(|pdu| String::from_utf8_lossy(&pdu.data)).collect();
    assert!(said[0].contains("TargetPortalGroupTag=2\0"));
    assert_eq!(said[1], format!("TargetName={TARGET}\0TargetAddress=192.0.2.1:3260,1\0"));
}

#[test]
fn access_states_follow_the_bulk_of_the_data_with_one_unit_attention() {
    let (cluster, [_, _, (mut rig, mut host)]) = sessions(HOST);
    assert_eq!([1, 2].map(|lun| host.access_states(&mut rig, lun)), [[0, 1, 1], [0, 0, 0]]);
    cluster.change(|world| world.layouts[0].hand_over(Lane(0), 0..MIB, VolumeId(3)));
    rig.port.set_table(cluster.table(3));
    assert_eq!(host.access_states(&mut rig, 1), [0, 1, 1]);
    cluster.change(|world| world.chart.sites.get_mut(&VolumeId(1)).unwrap().node = NodeId(2));
    rig.port.set_table(cluster.table(3));
    for (lun, states) in [(1, [1, 0, 1]), (2, [1, 0, 0])] {
        assert_eq!(host.test_unit_ready(&mut rig, lun), [2, 6, 0x2a, 0x06]);
        assert_eq!(host.access_states(&mut rig, lun), states);
    }
    rig.port.fail_next = Some(IoError::Unreachable);
    assert_eq!(host.put(&mut rig, 1, &cdb_16(0x8a, 0, 0, 1), &[0; 512]), [2, 2, 0x08, 0x00]);
}

#[test]
fn records_and_referrals_name_the_node_of_each_stripe() {
    let (_, mut paths) = sessions(HOST);
    let records = paths.each_mut().map(|(rig, host)| Some(host.location_record(rig, 2)));
    let locations = Locations::new(&records).unwrap().unwrap();
    assert_eq!([0, 1, 2, 3].map(|stripe| locations.direct_paths(stripe * MIB)), [1, 2, 4, 1]);

    let (rig, host) = &mut paths[0];
    (0..6).for_each(|stripe| _ = host.get(rig, 2, &cdb_16(0x88, 0, stripe * 2048, 1)));
    assert_eq!(host.location_record(rig, 2).counts, Counts { requests: 6, forwarded: 4 });
    assert_eq!(host.put(rig, 3, &cdb_16(SCSI_OPCODE, 0, 0, 64), &[]), [2, 5, 0x25, 0]);
    assert_eq!(host.put(rig, 2, &cdb_16(SCSI_OPCODE, 0, u64::MAX, 64), &[]), [2, 5, 0x24, 0]);

    let referrals = host.get(rig, 2, &cdb_16(0x9e, 0x13, 2049, 4096));
    let first = [
        &[0, 0, 0, 3][..],
        &2048u64.to_be_bytes(),
        &4095u64.to_be_bytes(),
        &[1, 0, 0, 1, 0, 0, 0, 2, 1, 0, 0, 3],
    ];
    assert_eq!((referrals.len(), &referrals[4..36]), (4 + 63 * 32, &first.concat()[..]));
    assert_eq!(host.put(rig, 2, &cdb_16(0x9e, 0x13, 64 * 2048, 4096), &[]), [2, 5, 0x21, 0]);
}

#[test]
fn preempt_and_abort_and_a_reset_wait_for_a_write_on_another_node() {
    for is_reset in [false, true] {
        let (_, [(mut near, mut winner), (mut far, mut victim), _]) = sessions(HOST);
        for (rig, host, key) in [(&mut near, &mut winner, 1), (&mut far, &mut victim, 2)] {
            host.start_reserve_out(rig, 0, [0, key]);
            host.wait_for_reply(rig);
            assert_eq!(host.status(), GOOD);
        }
        far.port.is_paused = true;
        victim.command(&mut far, 1, WRITE, &cdb_16(0x8a, 0, 0, 1), 512, &[1; 512]);
        if is_reset {
            let header =
                winner.header(opcode::TASK_MANAGEMENT | IMMEDIATE, FINAL | function::LOGICAL_UNIT_RESET, 1);
            winner.send(&mut near, header, &[]);
        } else {
            winner.start_reserve_out(&mut near, 5, [1, 2]);
        }
        let attention =
            eventually(|| Some(victim.test_unit_ready(&mut far, 1)).filter(|&status| status != GOOD));
        assert_eq!(attention, if is_reset { [2, 6, 0x29, 0x03] } else { [2, 6, 0x2a, 0x05] });
        // Long enough for the news to be repeated.
        std::thread::sleep(std::time::Duration::from_millis(400));
        winner.send_bytes(&mut near, &[]);
        assert!(winner.received.is_empty());
        far.port.is_paused = false;
        victim.wait_for_reply(&mut far);
        winner.wait_for_reply(&mut near);
        assert_eq!(victim.test_unit_ready(&mut far, 1), GOOD);
    }
}

#[test]
fn software_write_protection_holds_on_every_node() {
    let (_, [(mut near, mut setter), (mut far, mut writer), _]) = sessions(HOST);
    let mut page = setter.get(&mut near, 1, &[0x1a, 0x08, 0x0a, 0, 255]);
    (page[0], page[2], page[8]) = (0, 0, page[8] | 0x08);
    setter.command(&mut near, 1, WRITE, &[0x15, 0x10, 0, 0, page.len() as u8], page.len() as u32, &page);
    setter.wait_for_reply(&mut near);
    assert_eq!([setter.status(), writer.test_unit_ready(&mut far, 1)], [GOOD, [2, 6, 0x2a, 0x01]]);
    assert_eq!(writer.put(&mut far, 1, &cdb_16(0x8a, 0, 0, 1), &[0; 512]), [2, 7, 0x27, 0x02]);
}
