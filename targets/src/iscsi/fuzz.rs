//! Drives the target with arbitrary input, for `cargo fuzz` and for the seeded test.
//!
//! Whatever the input, the target must frame and number its PDUs well, leak no stale buffer, give every
//! buffer back, and go on serving a bystander whose data stays as it was. Each entry point panics otherwise.

use std::time::Duration;

use spillway_engine::{Hosts, IoError, Lun, LunKey, Port};

use super::mock::{HOST, Initiator, Rig, TARGET, TO_FULL_FEATURE};
use super::pdu::{FINAL, IMMEDIATE, READ, WRITE, opcode};
use super::{Credentials, Secret};
use crate::net::mock::{MockPort, STALE_BYTE, lun};

const POOL_BYTES: usize = 4 << 20;
const BYSTANDER: &str = "iqn.2026-12.local.spillway:bystander";
const SECRET_BYTE: u8 = 0xb5;
const RUN_BYTES: usize = 64;
const OPCODES: [u8; 32] = [
    0x00, 0x03, 0x08, 0x0a, 0x12, 0x15, 0x16, 0x17, 0x1a, 0x28, 0x2a, 0x2e, 0x2f, 0x35, 0x41, 0x42, 0x55,
    0x5a, 0x5e, 0x5f, 0x83, 0x84, 0x88, 0x89, 0x8a, 0x8b, 0x93, 0x9c, 0x9e, 0xa0, 0xa3, 0xaa,
];

/// Gives zeros once the input has run out.
struct Script<'a>(&'a [u8]);

impl<'a> Script<'a> {
    fn take(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count.min(self.0.len())).unwrap_or_default()
    }

    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// Mostly zero or small, since those get furthest.
    fn field(&mut self) -> u8 {
        match self.byte() {
            0..=199 => 0,
            small @ 200..=239 => small % 20,
            _ => self.byte(),
        }
    }

    fn length(&mut self) -> u32 {
        match self.byte() {
            0..=29 => self.byte().into(),
            30..=239 => 512 << (self.byte() % 12),
            _ => u32::MAX >> (self.byte() % 32),
        }
    }

    fn command(&mut self, rig: &mut Rig, host: &mut Initiator) {
        let [choice, shape] = [(); 2].map(|()| self.byte());
        let mut cdb = [(); 16].map(|()| self.field());
        cdb[0] = if choice < 248 { OPCODES[usize::from(choice % 32)] } else { self.byte() };
        // The low byte of the length, in each size of CDB.
        cdb[[4, 8, 8, 0, 13, 9, 0, 0][usize::from(cdb[0] >> 5)]] |=
            [1, 1, 8, 24, 24, 80, 255, 0][usize::from(shape >> 5)];
        let flags = if shape & 1 == 0 { READ } else { WRITE } | self.field() & 0x83;
        let expected = self.length();
        let mut data = vec![0; if shape & 3 == 1 { expected.min(16 << 10) as usize } else { 0 }];
        data.iter_mut().take(if shape & 4 == 0 { 0 } else { 80 }).for_each(|byte| *byte = self.field());
        host.command(rig, 1 + u32::from(self.field() % 4), flags, &cdb, expected, &data);
    }

    fn act(&mut self, rig: &mut Rig, host: &mut Initiator, action: u8) {
        match action {
            0..=89 => self.command(rig, host),
            90..=109 => {
                let Some(r2t) = host.take_r2t() else { return };
                if action == 109 {
                    let header = Initiator::data_out_header(&r2t, self.byte());
                    return host.send(rig, header, &vec![0; self.length() as usize % 8192]);
                }
                let data = vec![0; (r2t.buffer_offset + r2t.residual_count).get() as usize];
                host.answer(rig, &r2t, &data, 64 << 10);
            }
            110..=117 => {
                let kind = if action < 114 { opcode::TASK_MANAGEMENT } else { self.byte() % 8 };
                let mut header = host.header(kind | self.byte() & IMMEDIATE, FINAL | (self.byte() % 10), 1);
                header.other_tag = host.last_tag.wrapping_sub((self.byte() % 8).into()).into();
                header.ref_cmd_sn = host.cmd_sn.wrapping_add(self.field().into()).into();
                let length = self.field().into();
                host.send(rig, header, self.take(length));
            }
            118 => {
                let header = host.command_header(1, WRITE, &[0x0a, 0, 0, 0, 1], 512);
                let mut pdu = host.encode(header, &[0; 512]);
                pdu[usize::from(self.byte() % 64)] ^= self.byte();
                host.send_bytes(rig, &pdu);
            }
            119..=121 => rig.port.is_paused ^= true,
            122 => rig.port.depth = 1 << (self.byte() % 8),
            123 => {
                rig.port.fail_next = Some([IoError::Device, IoError::NoSpace][usize::from(self.byte() % 2)])
            }
            124 => rig.port.set_luns(luns(u64::from(self.byte() % 4) << 20)),
            125 => host.wire.advance(&mut rig.port, Duration::from_millis(u64::from(self.byte()) * 80)),
            _ => host.send_bytes(rig, &[]),
        }
    }
}

fn luns(size_bytes: u64) -> Vec<Lun> {
    let only = |hosts: &[&str], lun| Lun {
        hosts: Hosts::Named(hosts.iter().map(|&host| host.into()).collect()),
        ..lun
    };
    let read_only = Lun { read_only: true, sector_bytes: 4096, ..lun(3, 1 << 20) };
    let all = [
        only(&[HOST, "iqn.other"], lun(1, size_bytes)),
        only(&[BYSTANDER], lun(2, 1 << 20)),
        only(&[HOST], read_only),
    ];
    all.into_iter().filter(|lun| lun.size_bytes > 0).collect()
}

fn hang_up(rig: &mut Rig, mut host: Initiator) {
    (rig.port.is_paused, rig.port.depth) = (false, usize::MAX);
    host.wire.hang_up();
    host.wire.run(&mut rig.port);
    assert!(host.wire.handle().is_finished());
    rig.port.fail_next = None;
}

/// Runs `attack` beside a bystander, and then checks on it.
fn beside_a_bystander<T>(attack: impl FnOnce(&mut Rig) -> T) -> T {
    let mut rig = Rig::with(MockPort::with_pool(luns(2 << 20), POOL_BYTES), Vec::new(), Vec::new());
    rig.port.write(LunKey(2), 0, &[SECRET_BYTE; 4096]);
    let mut bystander = rig.session(BYSTANDER, "", &[lun(2, 0)]);
    let outcome = attack(&mut rig);
    bystander.command(&mut rig, 2, READ, &[0x08, 0, 0, 0, 8], 4096, &[]);
    assert_eq!(bystander.received.pop().map(|pdu| pdu.data), Some(vec![SECRET_BYTE; 4096]));
    assert!(rig.port.buffer(0, POOL_BYTES).is_some(), "a buffer was not given back");
    outcome
}

/// No reply may hold a run of stale or private bytes, unless the input itself could have written one.
fn count_successes(host: &mut Initiator, input: &[u8]) -> usize {
    let is_rare = |mark: u8| input.iter().filter(|&&byte| byte == mark).count() < RUN_BYTES;
    let is_foreign =
        |run: &[u8]| [STALE_BYTE, SECRET_BYTE].iter().any(|&mark| run == [mark; RUN_BYTES] && is_rare(mark));
    let replies = host.received.extract_if(.., |pdu| pdu.header.prefix.opcode != opcode::R2T);
    let replies = replies
        .inspect(|pdu| assert!(!pdu.data.chunks(RUN_BYTES).any(is_foreign), "another's data was sent"));
    let is_status = |opcode| opcode == opcode::SCSI_RESPONSE || opcode == opcode::DATA_IN;
    replies.filter(|pdu| is_status(pdu.header.prefix.opcode) && pdu.header.prefix.status == 0).count()
}

/// Sends the input as it is, before and after a login, and then reads it as a script for two sessions, so
/// that it gets past numbering and digests. Returns how many of the script's commands succeeded.
pub fn exercise(input: &[u8]) -> usize {
    beside_a_bystander(|rig| {
        for mut host in [rig.connect(), rig.session(HOST, "", &[])] {
            host.wire.send(&mut rig.port, input);
            hang_up(rig, host);
        }
        let (mut script, mut successes) = (Script(input), 0);
        while !script.0.is_empty() {
            let keys = [
                "InitialR2T=No",
                "HeaderDigest=CRC32C DataDigest=CRC32C",
                "MaxRecvDataSegmentLength=513 MaxBurstLength=70001 DataDigest=CRC32C",
            ];
            let mut hosts =
                [HOST, "iqn.other"].map(|host| rig.session(host, keys[usize::from(script.byte() % 3)], &[]));
            while !script.0.is_empty() && hosts.iter().all(|host| host.wire.closed().is_none()) {
                let byte = script.byte();
                let host = &mut hosts[usize::from(byte >> 7)];
                script.act(rig, host, byte & 127);
                successes += count_successes(host, input);
            }
            hosts.into_iter().for_each(|host| hang_up(rig, host));
        }
        successes
    })
}

/// Takes the input as a CDB and its data, and tries it on a writable and on a read-only LUN.
pub fn command(input: &[u8]) {
    let (cdb, data) = input.split_at(input.len().min(16));
    let data = &data[..data.len().min(64 << 10)];
    beside_a_bystander(|rig| {
        let mut host = rig.session(HOST, "", &luns(1));
        for id in 0..4 {
            host.command(rig, id, WRITE, cdb, data.len() as u32, data);
            host.command(rig, id, READ, cdb, 1 << 20, &[]);
        }
        assert!(host.wire.closed().is_none() && rig.port.read(LunKey(3), 0, 8192) == [0; 8192]);
        count_successes(&mut host, input);
    });
}

/// Takes the input as login requests, one on each line after a byte of flags, and then as a text request.
/// Without the secret, none may get past CHAP.
pub fn login_text(input: &[u8]) {
    let secret = Secret(b"not in any input, 0123456789".to_vec());
    let credentials = Credentials { host: HOST.into(), user: "user".into(), secret, target: None };
    for credentials in [vec![], vec![credentials]] {
        let is_guarded = !credentials.is_empty();
        let mut rig = Rig::with(MockPort::with_pool(luns(1 << 20), POOL_BYTES), Vec::new(), credentials);
        let mut host = rig.connect();
        let mut start = format!("InitiatorName={HOST}\0TargetName={TARGET}\0").into_bytes();
        for line in input.split(|&byte| byte == b'\n') {
            let Some((&flags, text)) = line.split_first() else { continue };
            let header = host.header(opcode::LOGIN | IMMEDIATE, flags, 0);
            host.wire
                .send(&mut rig.port, &host.encode(header, &[&std::mem::take(&mut start), text].concat()));
        }
        let header = host.command_header(1, 0, &[0], 0);
        host.wire.send(&mut rig.port, &host.encode(header, &[]));
        if is_guarded {
            host.send_bytes(&mut rig, &[]);
            assert!(host.received.iter().all(|pdu| pdu.header.prefix.opcode == opcode::LOGIN_RESPONSE));
        }
        let mut host = rig.connect();
        host.login(&mut rig, TO_FULL_FEATURE, &format!("InitiatorName={HOST} SessionType=Discovery"));
        let header = host.header(opcode::TEXT, FINAL, 0);
        host.send(&mut rig, header, input);
    }
}
