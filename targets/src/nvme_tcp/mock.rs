//! A target on the in-memory engine and hosts that drive it, for tests and fuzzers.
//!
//! A host checks the framing and digests of everything that the target sends, and panics on a fault.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use spillway_engine::Lun;
use spillway_nvme::checksum::crc32c;
use spillway_nvme::wire::command::{DataPointer, io};
use spillway_nvme::wire::fabrics::{CNTLID_DYNAMIC, ConnectData};
use spillway_nvme::wire::register::{CC, CC_ENABLE, CC_ENTRY_SIZES};
use spillway_nvme::wire::tcp::{CapsuleCommand, CapsuleResponse, CommonHeader, Framing, Initialize};
use spillway_nvme::wire::tcp::{DIGEST_BYTES, Terminate, Transfer, flags, pdu};
use spillway_nvme::wire::{Command, Completion, Status, padded};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Target;
use crate::net::mock::{MockPort, Wire};
use crate::nvme::{Credentials, QUEUE_ENTRIES_MAX, Settings};
use crate::reservation::Reservations;

pub const SUBSYSTEM: &str = "nqn.2026-12.local.spillway:test";
pub const HOST: &str = "nqn.2026-12.local.spillway:host";

pub struct Rig {
    pub target: Target,
    pub port: MockPort,
}

/// How a host connects.
#[derive(Clone, Copy)]
pub struct Options {
    pub host: &'static str,
    pub subsystem: &'static str,
    pub framing: Framing,
    pub cattr: u8,
    pub keep_alive_ms: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self { host: HOST, subsystem: SUBSYSTEM, framing: Framing::default(), cattr: 0, keep_alive_ms: 0 }
    }
}

impl Rig {
    pub fn new(luns: Vec<Lun>) -> Self {
        Self::with(MockPort::new(luns), Vec::new())
    }

    pub fn with(port: MockPort, credentials: Vec<Credentials>) -> Self {
        Self::sharing(port, credentials, Reservations::volatile())
    }

    pub fn sharing(port: MockPort, credentials: Vec<Credentials>, reservations: Arc<Reservations>) -> Self {
        let addresses = vec![([0, 0, 0, 0], 4420).into()];
        let settings = Settings { name: SUBSYSTEM.into(), addresses, credentials };
        Self { target: Target::new(settings, reservations), port }
    }

    /// A connection that has exchanged ICReq and ICResp.
    pub fn open(&mut self, options: Options) -> Host {
        let wire = Wire::open(&self.target, &mut self.port);
        Host::initialize(wire, self, options)
    }

    /// The admin queue of an enabled controller.
    pub fn admin(&mut self, options: Options) -> Host {
        let mut admin = self.open(options);
        admin.connect(self, 0, CNTLID_DYNAMIC).expect_success();
        admin.call(self, Command::property_set(CC, CC_ENABLE | CC_ENTRY_SIZES)).expect_success();
        admin
    }

    pub fn queue(&mut self, admin: &Host, qid: u16) -> Host {
        let mut queue = self.open(admin.options);
        queue.connect(self, qid, admin.cntlid).expect_success();
        queue
    }

    /// An admin queue and one I/O queue.
    pub fn controller(&mut self, options: Options) -> (Host, Host) {
        let admin = self.admin(options);
        let queue = self.queue(&admin, 1);
        (admin, queue)
    }
}

#[derive(Debug, Default)]
pub struct Reply {
    pub completion: Completion,
    pub data: Vec<u8>,
    /// Whether the data PDU stood for the response.
    pub was_flagged: bool,
}

impl Reply {
    pub fn status(&self) -> Status {
        self.completion.status()
    }

    pub fn result(&self) -> u64 {
        self.completion.result.get()
    }

    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert_eq!(self.status(), Status::SUCCESS);
        self
    }

    /// The start of the data of a command that must have succeeded.
    #[track_caller]
    pub fn view<T: FromBytes>(self) -> T {
        T::read_from_prefix(&self.expect_success().data).expect("enough data").0
    }
}

/// One queue of a host.
pub struct Host {
    pub wire: Wire,
    pub options: Options,
    pub cntlid: u16,
    pub replies: VecDeque<Reply>,
    pub solicitations: VecDeque<Transfer>,
    pub termination: Option<Terminate>,
    data: HashMap<u16, Vec<u8>>,
    next_cid: u16,
}

impl Host {
    pub fn initialize(mut wire: Wire, rig: &mut Rig, options: Options) -> Self {
        let Framing { digests, pda } = options.framing;
        wire.send(&mut rig.port, Initialize { pda, ..Initialize::new(pdu::IC_REQ, digests, 0) }.as_bytes());
        let response = Initialize::read_from_bytes(&wire.take_output()).expect("ICResp");
        assert_eq!((response.common.pdu_type, response.dgst), (pdu::IC_RESP, digests));
        let (replies, solicitations, data) = Default::default();
        Self { wire, options, cntlid: 0, replies, solicitations, termination: None, data, next_cid: 0 }
    }

    pub fn connect(&mut self, rig: &mut Rig, qid: u16, cntlid: u16) -> Reply {
        let Options { host, subsystem, cattr, keep_alive_ms, .. } = self.options;
        let data = ConnectData {
            hostid: Self::identifier(host),
            cntlid: cntlid.into(),
            subnqn: padded(subsystem, 0),
            hostnqn: padded(host, 0),
            ..ConnectData::default()
        };
        let command = Command::connect(qid, QUEUE_ENTRIES_MAX, cattr, keep_alive_ms);
        let reply = self.call_with(rig, command, data.as_bytes());
        self.cntlid = reply.result() as u16;
        reply
    }

    pub fn identifier(host: &str) -> [u8; 16] {
        u128::from(crc32c(host.as_bytes())).to_le_bytes()
    }

    fn frame<H: IntoBytes + Immutable>(
        &self,
        kind: u8,
        data: &[u8],
        make: impl Fn(CommonHeader) -> H,
    ) -> Vec<u8> {
        let framing = Framing { pda: 0, ..self.options.framing };
        let mut bytes = make(framing.header::<H>(kind, 0, data.len())).as_bytes().to_vec();
        if framing.has_header_digest() {
            bytes.extend(crc32c(&bytes).to_le_bytes());
        }
        bytes.extend(data);
        if framing.has_data_digest() && !data.is_empty() {
            bytes.extend(crc32c(data).to_le_bytes());
        }
        bytes
    }

    /// A capsule with the next command ID, which is returned too. Any `data` goes in it.
    pub fn capsule(&mut self, mut command: Command, data: &[u8]) -> (u16, Vec<u8>) {
        self.next_cid = self.next_cid.wrapping_add(1);
        command.cid = self.next_cid.into();
        if !data.is_empty() {
            command.dptr = DataPointer::in_capsule(data.len() as u32);
        }
        (self.next_cid, self.frame(pdu::CAPSULE_CMD, data, |common| CapsuleCommand { common, command }))
    }

    /// An H2CData PDU in answer to `r2t`.
    pub fn data_pdu(&self, r2t: &Transfer, offset: usize, data: &[u8]) -> Vec<u8> {
        let (offset, length) = ((offset as u32).into(), (data.len() as u32).into());
        self.frame(pdu::H2C_DATA, data, |common| Transfer { common, offset, length, ..*r2t })
    }

    /// Delivers `bytes`, runs the target, and takes in what it sent.
    pub fn send(&mut self, rig: &mut Rig, bytes: &[u8]) {
        self.wire.send(&mut rig.port, bytes);
        let output = self.wire.take_output();
        let mut rest = &output[..];
        while let Ok((common, _)) = CommonHeader::read_from_prefix(rest) {
            let (bytes, after) = rest.split_at(common.plen.get() as usize);
            self.take_pdu(common, bytes);
            rest = after;
        }
        assert!(rest.is_empty(), "part of a PDU");
    }

    fn take_pdu(&mut self, common: CommonHeader, bytes: &[u8]) {
        let (framing, (header, after)) = (self.options.framing, bytes.split_at(common.hlen.into()));
        if common.pdu_type == pdu::C2H_TERM_REQ {
            self.termination = Terminate::read_from_bytes(header).ok();
            return;
        }
        if framing.has_header_digest() {
            assert_eq!(after[..DIGEST_BYTES], crc32c(header).to_le_bytes(), "header digest");
        }
        let transfer = Transfer::read_from_bytes(header).expect("a header of 24 bytes");
        match common.pdu_type {
            pdu::R2T => self.solicitations.push_back(transfer),
            pdu::CAPSULE_RESP => {
                let CapsuleResponse { completion, .. } = zerocopy::transmute!(transfer);
                let data = self.data.remove(&completion.cid.get()).unwrap_or_default();
                self.replies.push_back(Reply { completion, data, was_flagged: false });
            }
            pdu::C2H_DATA => {
                assert_eq!(common.pdo % (4 * (framing.pda + 1)), 0, "data alignment");
                let (data, digest) = bytes[common.pdo.into()..].split_at(transfer.length.get() as usize);
                assert_eq!(
                    digest,
                    &crc32c(data).to_le_bytes()[..DIGEST_BYTES * usize::from(framing.has_data_digest())]
                );
                if common.flags & flags::SUCCESS == 0 {
                    self.data.insert(transfer.cccid.get(), data.to_vec());
                } else {
                    let completion = Completion { cid: transfer.cccid, ..Completion::default() };
                    self.replies.push_back(Reply { completion, data: data.to_vec(), was_flagged: true });
                }
            }
            other => panic!("PDU type {other} from a controller"),
        }
    }

    /// Sends a command and returns its ID.
    pub fn submit(&mut self, rig: &mut Rig, command: Command, data: &[u8]) -> u16 {
        let (cid, capsule) = self.capsule(command, data);
        self.send(rig, &capsule);
        cid
    }

    /// The reply to a command, if it has one by now.
    pub fn reply(&mut self, rig: &mut Rig, cid: u16) -> Option<Reply> {
        self.send(rig, &[]);
        self.replies.remove(self.replies.iter().position(|reply| reply.completion.cid.get() == cid)?)
    }

    #[track_caller]
    pub fn call_with(&mut self, rig: &mut Rig, command: Command, data: &[u8]) -> Reply {
        let cid = self.submit(rig, command, data);
        self.reply(rig, cid).expect("a reply")
    }

    #[track_caller]
    pub fn call(&mut self, rig: &mut Rig, command: Command) -> Reply {
        self.call_with(rig, command, &[])
    }

    /// Runs a command that returns `bytes` of data.
    #[track_caller]
    pub fn fetch(&mut self, rig: &mut Rig, command: Command, bytes: u32) -> Reply {
        self.call(rig, Command { dptr: DataPointer::transport(bytes), ..command })
    }

    /// Reads 512-byte sectors.
    #[track_caller]
    pub fn read(&mut self, rig: &mut Rig, nsid: u32, lba: u64, blocks: u32) -> Reply {
        self.fetch(rig, Command::for_blocks(io::READ, nsid, lba, blocks), blocks * 512)
    }

    /// Writes 512-byte sectors from the capsule.
    #[track_caller]
    pub fn write(&mut self, rig: &mut Rig, nsid: u32, lba: u64, data: &[u8]) -> Status {
        self.call_with(rig, Command::for_blocks(io::WRITE, nsid, lba, data.len() as u32 / 512), data).status()
    }
}
