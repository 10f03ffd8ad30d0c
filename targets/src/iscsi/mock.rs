//! An initiator in memory, for tests and fuzzers. It asserts the framing and numbering of all it receives.

use std::net::SocketAddr;

use spillway_engine::{Lun, LunId};
use spillway_nvme::checksum::crc32c;
use zerocopy::{IntoBytes, transmute};

use super::pdu::{Digests, FINAL, Frame, IMMEDIATE, NO_TAG, Prefix, Request, Response, ScsiCommand, opcode};
use super::{Credentials, Settings, Target};
use crate::net::mock::{MockPort, Wire};
use crate::reservation::Reservations;
use crate::scsi::{Cdb, LunField};

pub const TARGET: &str = "iqn.2026-12.local.spillway:mock";
pub const HOST: &str = "iqn.2026-12.local.spillway:host";
/// Login flags: from the operational stage to the full feature phase.
pub const TO_FULL_FEATURE: u8 = 0x87;

pub struct Rig {
    pub target: Target,
    pub port: MockPort,
}

impl Rig {
    pub fn with(port: MockPort, addresses: Vec<SocketAddr>, credentials: Vec<Credentials>) -> Self {
        let settings = Settings { name: TARGET.into(), addresses, credentials };
        Self { target: Target::new(settings, Reservations::volatile()), port }
    }

    pub fn connect(&mut self) -> Initiator {
        Initiator::on(Wire::open(&self.target, &mut self.port))
    }

    /// Logs in with these space-separated keys, and takes the unit attention of a new session on `luns`.
    pub fn session(&mut self, host: &str, keys: &str, luns: &[Lun]) -> Initiator {
        let mut initiator = self.connect();
        initiator.login(self, TO_FULL_FEATURE, &format!("InitiatorName={host} TargetName={TARGET} {keys}"));
        for lun in luns {
            initiator.command(self, lun.id.0, 0, &[0], 0, &[]);
        }
        initiator.received.clear();
        initiator
    }
}

pub struct Pdu {
    pub header: Response,
    pub data: Vec<u8>,
}

pub struct Initiator {
    pub wire: Wire,
    pub received: Vec<Pdu>,
    pub cmd_sn: u32,
    pub last_tag: u32,
    digests: Digests,
    agreed_digests: Digests,
    stat_sn: u32,
    max_cmd_sn: u32,
}

impl Initiator {
    pub fn on(wire: Wire) -> Self {
        // So that the numbers wrap early.
        let cmd_sn = u32::MAX - 3;
        let digests = Digests::default();
        let max_cmd_sn = cmd_sn;
        Self {
            wire,
            received: Vec::new(),
            cmd_sn,
            last_tag: 0,
            digests,
            agreed_digests: digests,
            stat_sn: 0,
            max_cmd_sn,
        }
    }

    /// A header with a new tag, which uses up a CmdSN unless it is immediate.
    pub fn header(&mut self, opcode: u8, flags: u8, lun: u32) -> Request {
        self.last_tag += 1;
        let lun = LunField::new(LunId(lun)).unwrap_or_default();
        let prefix =
            Prefix { opcode, flags, lun, initiator_task_tag: self.last_tag.into(), ..Prefix::default() };
        let cmd_sn = self.cmd_sn.into();
        self.cmd_sn = self.cmd_sn.wrapping_add((!prefix.is_immediate()).into());
        Request { prefix, other_tag: NO_TAG.into(), cmd_sn, ..Request::default() }
    }

    pub fn encode(&self, mut header: Request, data: &[u8]) -> Vec<u8> {
        header.prefix.lengths = (data.len() as u32).into();
        let digest = crc32c(header.as_bytes()).to_le_bytes();
        let digest = if self.digests.header { &digest[..] } else { &[] };
        [header.as_bytes(), digest, data, self.digests.trailer(data).as_bytes()].concat()
    }

    pub fn send(&mut self, rig: &mut Rig, header: Request, data: &[u8]) {
        self.send_bytes(rig, &self.encode(header, data));
    }

    /// With no bytes, it only lets the connection run.
    pub fn send_bytes(&mut self, rig: &mut Rig, bytes: &[u8]) {
        self.wire.send(&mut rig.port, bytes);
        let output = self.wire.take_output();
        let mut stream = &output[..];
        while !stream.is_empty() {
            let frame =
                Frame::peek(stream, self.digests, u32::MAX).expect("a sound header").expect("a whole header");
            let data = frame.data(stream, self.digests).expect("sound data").expect("whole data").to_vec();
            self.take(Pdu { header: transmute!(frame.header), data });
            stream = &stream[frame.total_bytes..];
        }
    }

    fn take(&mut self, pdu: Pdu) {
        let Response { prefix, stat_sn, max_cmd_sn, .. } = pdu.header;
        let has_status = match prefix.opcode {
            opcode::R2T => false,
            opcode::DATA_IN => prefix.has(0x01),
            opcode::NOP_IN => prefix.initiator_task_tag != NO_TAG,
            _ => true,
        };
        if has_status {
            assert_eq!(stat_sn, self.stat_sn);
            self.stat_sn += 1;
        }
        if prefix.opcode == opcode::LOGIN_RESPONSE {
            let text = String::from_utf8_lossy(&pdu.data);
            let is_on = |key| text.split('\0').any(|pair| pair == format!("{key}Digest=CRC32C"));
            self.agreed_digests.header |= is_on("Header");
            self.agreed_digests.data |= is_on("Data");
            if prefix.flags & 0x83 == 0x83 {
                self.digests = self.agreed_digests;
            }
        } else {
            assert!(max_cmd_sn.get().wrapping_sub(self.max_cmd_sn).cast_signed() >= 0, "the window shrank");
        }
        self.max_cmd_sn = max_cmd_sn.get();
        self.received.push(pdu);
    }

    pub fn login(&mut self, rig: &mut Rig, flags: u8, keys: &str) {
        let header = self.header(opcode::LOGIN | IMMEDIATE, flags, 0);
        self.send(
            rig,
            Request { other_tag: 0.into(), ..header },
            format!("{keys} ").replace(' ', "\0").as_bytes(),
        );
    }

    /// The header of a SCSI command. The final bit is the opposite of the one in `flags`.
    pub fn command_header(&mut self, lun: u32, flags: u8, cdb: &[u8], expected_bytes: u32) -> Request {
        let mut command: ScsiCommand = transmute!(self.header(opcode::SCSI_COMMAND, flags ^ FINAL, lun));
        command.expected_data_transfer_length = expected_bytes.into();
        command.cdb = Cdb(std::array::from_fn(|index| cdb.get(index).copied().unwrap_or(0)));
        transmute!(command)
    }

    pub fn command(
        &mut self,
        rig: &mut Rig,
        lun: u32,
        flags: u8,
        cdb: &[u8],
        expected_bytes: u32,
        immediate: &[u8],
    ) {
        let header = self.command_header(lun, flags, cdb, expected_bytes);
        self.send(rig, header, immediate);
    }

    /// The header of the first Data-Out that answers `r2t`.
    pub fn data_out_header(r2t: &Response, flags: u8) -> Request {
        let prefix = Prefix { opcode: opcode::DATA_OUT, flags, ..r2t.prefix };
        Request {
            prefix,
            other_tag: r2t.target_transfer_tag,
            buffer_offset: r2t.buffer_offset,
            ..Request::default()
        }
    }

    pub fn take_r2t(&mut self) -> Option<Response> {
        let index = self.received.iter().position(|pdu| pdu.header.prefix.opcode == opcode::R2T)?;
        Some(self.received.remove(index).header)
    }

    /// Answers `r2t` with its part of `data`, in PDUs of `segment_bytes`.
    pub fn answer(&mut self, rig: &mut Rig, r2t: &Response, data: &[u8], segment_bytes: usize) {
        let burst = &data[r2t.buffer_offset.get() as usize..][..r2t.residual_count.get() as usize];
        for (index, segment) in burst.chunks(segment_bytes).enumerate() {
            let is_last = (index + 1) * segment_bytes >= burst.len();
            let mut header = Self::data_out_header(r2t, if is_last { FINAL } else { 0 });
            header.data_sn = (index as u32).into();
            header.buffer_offset += (index * segment_bytes) as u32;
            self.send(rig, header, segment);
        }
    }
}
