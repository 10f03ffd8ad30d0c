//! The target against an initiator and an engine in memory.

mod cluster;
mod commands;
mod hostile;
mod login;
mod management;
mod transfers;

use spillway_engine::Lun;

use super::mock::{HOST, Initiator, Rig};
use super::pdu::{READ, WRITE, opcode};
use crate::net::mock::{MockPort, lun};

const OTHER_HOST: &str = "iqn.2026-12.local.spillway:other";
const GOOD: [u8; 4] = [0; 4];

fn rig(luns: Vec<Lun>) -> Rig {
    Rig::with(MockPort::new(luns), Vec::new(), Vec::new())
}

/// A session on LUN 1, of 64 MiB.
fn start(keys: &str) -> (Rig, Initiator) {
    let mut rig = rig(vec![lun(1, 64 << 20)]);
    let host = rig.session(HOST, keys, &[lun(1, 0)]);
    (rig, host)
}

fn cdb_16(opcode: u8, flags: u8, lba: u64, length: u32) -> Vec<u8> {
    [&[opcode, flags], &lba.to_be_bytes()[..], &length.to_be_bytes()].concat()
}

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

impl Initiator {
    /// The status, sense key, ASC and ASCQ of the last reply. Empties `received`.
    fn status(&mut self) -> [u8; 4] {
        let last = std::mem::take(&mut self.received).pop().expect("a reply");
        match (last.header.prefix.opcode, last.header.prefix.status) {
            (opcode::SCSI_RESPONSE, 2) => [2, last.data[4], last.data[14], last.data[15]],
            (opcode::SCSI_RESPONSE | opcode::DATA_IN, status) => [status, 0, 0, 0],
            (other, _) => panic!("opcode {other:#x} is no status"),
        }
    }

    fn answer_all(&mut self, rig: &mut Rig, data: &[u8]) {
        while let Some(r2t) = self.take_r2t() {
            self.answer(rig, &r2t, data, 50_001);
        }
    }

    /// Runs a command whose data, if any, all goes by R2T.
    fn put(&mut self, rig: &mut Rig, lun: u32, cdb: &[u8], data: &[u8]) -> [u8; 4] {
        self.command(rig, lun, WRITE, cdb, data.len() as u32, &[]);
        self.answer_all(rig, data);
        self.status()
    }

    /// The data of a command that must succeed.
    fn get(&mut self, rig: &mut Rig, lun: u32, cdb: &[u8]) -> Vec<u8> {
        self.command(rig, lun, READ, cdb, 1 << 20, &[]);
        let data = self.received.iter().flat_map(|pdu| pdu.data.clone()).collect();
        assert_eq!(self.status(), GOOD);
        data
    }
}
