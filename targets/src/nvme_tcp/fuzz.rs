//! Drives the target with arbitrary input, for `cargo fuzz` and for the seeded test.
//!
//! The input is read as a script, so that it gets past the handshake and the digests. Whatever it says,
//! the target must frame its PDUs well, leak no stale buffer, give every buffer back, and go on serving
//! a bystander whose data stays as it was.

use std::time::Duration;

use spillway_engine::{Hosts, IoError, Lun, LunKey, Port};
use spillway_nvme::wire::Command;
use spillway_nvme::wire::auth::CDW10_IN_BAND;
use spillway_nvme::wire::command::DataPointer;
use spillway_nvme::wire::fabrics::{self, DISCOVERY_NQN};
use spillway_nvme::wire::tcp::Framing;

use super::mock::{HOST, Host, Options, Rig};
use crate::net::mock::{MockPort, STALE_BYTE, Wire, lun};

const POOL_BYTES: usize = 4 << 20;
const BYSTANDER: &str = "nqn.2026-12.local.spillway:bystander";
const SECRET_BYTE: u8 = 0xb5;
const RUN_BYTES: usize = 64;
const OPCODES: [u8; 16] =
    [0x00, 0x01, 0x02, 0x05, 0x06, 0x08, 0x09, 0x0a, 0x0c, 0x0d, 0x0e, 0x11, 0x15, 0x18, 0x19, 0x7f];

/// Gives zeros once the input has run out.
struct Script<'a>(&'a [u8]);

impl<'a> Script<'a> {
    fn take(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(count.min(self.0.len()));
        self.0 = rest;
        taken
    }

    fn byte(&mut self) -> u8 {
        self.take(1).first().copied().unwrap_or(0)
    }

    /// Mostly small or at a limit, since those get furthest.
    fn number(&mut self) -> u32 {
        match self.byte() {
            0..=79 => 0,
            small @ 80..=199 => u32::from(small % 16),
            200..=214 => self.byte().into(),
            215..=229 => 1 << (self.byte() % 32),
            230..=244 => u32::MAX >> (self.byte() % 32),
            _ => u32::from_le_bytes([(); 4].map(|()| self.byte())),
        }
    }

    /// A command, and data for its capsule.
    fn command(&mut self) -> (Command, Vec<u8>) {
        let [choice, shape] = [(); 2].map(|()| self.byte());
        let opcode = if choice < 240 { OPCODES[usize::from(choice % 16)] } else { self.byte() };
        let mut command = Command::new(opcode, if shape & 1 == 0 { 1 } else { self.number() });
        (command.cdw10, command.cdw12) = (self.number().into(), self.number().into());
        if shape & 0b110 == 0 {
            (command.cdw11, command.cdw13) = (self.number().into(), self.number().into());
        }
        command.flags = if shape & 0b11100 == 0 { self.byte() } else { 0 };
        if opcode == fabrics::OPCODE && shape & 0b10 == 0 {
            command.cdw10 = CDW10_IN_BAND.into();
        }
        let length = match shape >> 6 {
            0 => self.number(),
            1 => 4096,
            _ => command.blocks() * 512,
        };
        command.dptr = DataPointer::transport(length);
        let mut data =
            vec![
                0;
                if shape & 0b10_0000 == 0 && opcode & 1 != 0 { length as usize % (160 << 10) } else { 0 }
            ];
        data.iter_mut().step_by(4).take(8).for_each(|byte| *byte = self.number() as u8);
        (command, data)
    }
}

fn luns(size_bytes: u64) -> Vec<Lun> {
    let own = Lun { hosts: Hosts::Named(vec![HOST.into()]), ..lun(1, size_bytes) };
    let private = Lun { hosts: Hosts::Named(vec![BYSTANDER.into()]), ..lun(2, 1 << 20) };
    let read_only = Lun { read_only: true, sector_bytes: 4096, ..lun(3, 1 << 20) };
    [own, private, read_only].into_iter().filter(|lun| lun.size_bytes > 0).collect()
}

fn act(script: &mut Script<'_>, rig: &mut Rig, host: &mut Host, action: u8) {
    match action {
        0..=44 => {
            let (command, data) = script.command();
            host.submit(rig, command, &data);
        }
        45..=54 => {
            let Some(r2t) = host.solicitations.pop_front() else { return };
            let whole = (0, r2t.length.get());
            let (offset, length) =
                if action < 54 { whole } else { (script.number(), script.number() % 8192) };
            host.send(rig, &host.data_pdu(&r2t, offset as usize, &vec![action; length as usize]));
        }
        55 => {
            let (command, data) = script.command();
            let (_, mut capsule) = host.capsule(command, &data);
            let at = script.number() as usize % capsule.len();
            capsule[at] ^= script.byte();
            host.send(rig, &capsule);
        }
        56 => {
            let length = script.byte().into();
            host.send(rig, script.take(length));
        }
        57 | 58 => rig.port.is_paused ^= true,
        59 => rig.port.depth = 1 << (script.byte() % 8),
        60 => rig.port.fail_next = Some([IoError::Device, IoError::NoSpace][usize::from(script.byte() % 2)]),
        61 => rig.port.set_luns(luns(u64::from(script.byte() % 4) << 20)),
        62 => host.wire.advance(&mut rig.port, Duration::from_millis(u64::from(script.byte()) * 50)),
        _ => host.send(rig, &[]),
    }
}

/// Plays the script on new connections until it ends or has cost a controller one of them. Returns how
/// many commands succeeded. No reply may hold a run of any of `foreign` bytes.
fn round(script: &mut Script<'_>, rig: &mut Rig, foreign: &[u8]) -> usize {
    let choice = script.byte();
    let framing = Framing { digests: choice & 0b11, pda: choice >> 5 };
    let options = Options { framing, cattr: choice & 0b100, ..Options::default() };
    let (admin, queue) = rig.controller(options);
    let third = if choice & 0b1000 == 0 {
        rig.open(options)
    } else {
        rig.admin(Options { subsystem: DISCOVERY_NQN, ..options })
    };
    let mut hosts = [admin, queue, third];
    let mut successes = 0;
    while !script.0.is_empty() && hosts[..2].iter().all(|host| host.wire.closed().is_none()) {
        let byte = script.byte();
        let host = &mut hosts[[0, 1, 1, 2][usize::from(byte >> 6)]];
        act(script, rig, host, byte & 63);
        for reply in host.replies.drain(..) {
            successes += usize::from(reply.status().is_success());
            let is_foreign = |chunk: &[u8]| foreign.iter().any(|&mark| chunk == [mark; RUN_BYTES]);
            assert!(!reply.data.chunks(RUN_BYTES).any(is_foreign), "another's data was sent");
        }
    }
    rig.port.is_paused = false;
    for mut host in hosts {
        host.wire.hang_up();
        host.wire.run(&mut rig.port);
        assert!(host.wire.handle().is_finished());
    }
    rig.port.fail_next = None;
    successes
}

/// Panics if the target misbehaves. Returns how many of the script's commands succeeded.
pub fn exercise(input: &[u8]) -> usize {
    let mut rig = Rig::with(MockPort::with_pool(luns(2 << 20), POOL_BYTES), Vec::new());
    rig.port.write(LunKey(2), 0, &[SECRET_BYTE; 4096]);
    let (_admin, mut bystander) = rig.controller(Options { host: BYSTANDER, ..Options::default() });

    let mut stranger = Wire::open(&rig.target, &mut rig.port);
    stranger.send(&mut rig.port, input);
    stranger.hang_up();
    stranger.run(&mut rig.port);

    // A script could write such runs itself, but hardly without containing them.
    let is_rare = |mark: &u8| input.iter().filter(|&byte| byte == mark).count() < RUN_BYTES;
    let foreign: Vec<u8> = [STALE_BYTE, SECRET_BYTE].into_iter().filter(is_rare).collect();
    let (mut script, mut successes) = (Script(input), 0);
    while !script.0.is_empty() {
        successes += round(&mut script, &mut rig, &foreign);
    }

    assert_eq!(bystander.read(&mut rig, 2, 0, 8).expect_success().data, [SECRET_BYTE; 4096]);
    assert!(rig.port.buffer(0, POOL_BYTES).is_some(), "a buffer was not given back");
    successes
}
