//! A queue pair against a scripted controller, whose bytes arrive in pieces of every size.

use zerocopy::{FromBytes, IntoBytes};

use super::*;
use crate::checksum::crc32c;
use crate::wire::command::{DataPointer, io};
use crate::wire::tcp::{
    CapsuleCommand, CapsuleResponse, CommonHeader, Framing, Initialize, Transfer, flags, pdu,
};
use crate::wire::{Command, Completion};

const BOTH_DIGESTS: u8 = flags::HEADER_DIGEST | flags::DATA_DIGEST;

struct Script {
    pair: QueuePair,
    framing: Framing,
    step_bytes: usize,
}

impl Script {
    fn new(digests: u8, step_bytes: usize) -> Self {
        let mut script =
            Self { pair: QueuePair::new(4, digests), framing: Framing { digests, pda: 15 }, step_bytes };
        assert_eq!(script.sent()[0].0, Initialize::new(pdu::IC_REQ, digests, 0).as_bytes());
        let response = Initialize { pda: 31, ..Initialize::new(pdu::IC_RESP, digests, 4096) };
        assert_eq!(script.feed(response.as_bytes()).unwrap(), []);
        script
    }

    fn submit(&mut self, opcode: u8, data: Data<'_>) -> (CapsuleCommand, Vec<u8>) {
        // SAFETY: each test keeps its memory until it has done with the pair.
        unsafe { self.pair.submit(Command::new(opcode, 1), data, 7) };
        let (header, data) = self.sent().remove(0);
        (CapsuleCommand::read_from_bytes(&header).unwrap(), data)
    }

    /// The header and data of each PDU that the host sends, with their digests checked.
    fn sent(&mut self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut stream = Vec::new();
        while self.pair.wants_transmit() {
            let before = stream.len();
            stream.extend(
                self.pair.poll_transmit().iter().flat_map(|piece| piece.iter()).take(self.step_bytes),
            );
            self.pair.handle_sent(stream.len() - before);
        }
        let mut pdus = Vec::new();
        while let Ok((common, _)) = CommonHeader::read_from_prefix(&stream) {
            let whole: Vec<u8> = stream.drain(..common.plen.get() as usize).collect();
            let (header, rest) = whole.split_at(common.hlen.into());
            assert!(
                common.flags & flags::HEADER_DIGEST == 0 || rest.starts_with(&crc32c(header).to_le_bytes())
            );
            assert_eq!(common.pdo % 128, 0);
            let mut data = if common.pdo == 0 { Vec::new() } else { whole[common.pdo.into()..].to_vec() };
            if self.framing.has_data_digest() && !data.is_empty() {
                let digest = data.split_off(data.len() - 4);
                assert_eq!(digest, crc32c(&data).to_le_bytes());
            }
            pdus.push((header.to_vec(), data));
        }
        pdus
    }

    fn feed(&mut self, bytes: &[u8]) -> Result<Vec<Response>, HostError> {
        let mut done = Vec::new();
        bytes.chunks(self.step_bytes).try_for_each(|piece| self.pair.handle_received(piece, &mut done))?;
        Ok(done)
    }

    fn frame(&self, header: &[u8], data: &[u8]) -> Vec<u8> {
        let mut bytes = header.to_vec();
        bytes.extend(crc32c(header).to_le_bytes().iter().filter(|_| self.framing.has_header_digest()));
        if !data.is_empty() {
            bytes.resize(64, 0);
            bytes.extend(data);
            bytes.extend(crc32c(data).to_le_bytes().iter().filter(|_| self.framing.has_data_digest()));
        }
        bytes
    }

    fn transfer(&self, pdu_type: u8, pdu_flags: u8, offset: u32, length: usize, data: &[u8]) -> Vec<u8> {
        let common = self.framing.header::<Transfer>(pdu_type, pdu_flags, data.len());
        let (offset, length) = (offset.into(), (length as u32).into());
        self.frame(
            Transfer { common, ttag: 9.into(), offset, length, ..Transfer::default() }.as_bytes(),
            data,
        )
    }

    fn data(&self, pdu_flags: u8, offset: u32, data: &[u8]) -> Vec<u8> {
        self.transfer(pdu::C2H_DATA, pdu_flags, offset, data.len(), data)
    }

    fn success(&self, cid: u16) -> Vec<u8> {
        let common = self.framing.header::<CapsuleResponse>(pdu::CAPSULE_RESP, 0, 0);
        let completion = Completion { cid: cid.into(), ..Completion::default() };
        self.frame(CapsuleResponse { common, completion }.as_bytes(), &[])
    }
}

fn scripts() -> impl Iterator<Item = Script> {
    (0..=BOTH_DIGESTS).flat_map(|digests| [1, 61, 1 << 20].map(|step_bytes| Script::new(digests, step_bytes)))
}

fn pattern(bytes: usize) -> Vec<u8> {
    (0..bytes).map(|index| (index % 251) as u8).collect()
}

fn ended(status: Status) -> [Response; 1] {
    [Response { tag: 7, status, result: 0 }]
}

#[test]
fn reads_end_with_a_response_or_the_success_flag() {
    let expected = pattern(1024);
    for mut script in scripts() {
        for last_flags in [flags::LAST_PDU, flags::LAST_PDU | flags::SUCCESS] {
            let mut memory = vec![0; 1024];
            let (capsule, _) = script.submit(io::READ, Data::In(Segment::of(&mut memory)));
            assert_eq!(capsule.command.dptr, DataPointer::transport(1024));
            let mut bytes =
                [script.data(0, 0, &expected[..512]), script.data(last_flags, 512, &expected[512..])]
                    .concat();
            if last_flags & flags::SUCCESS == 0 {
                bytes.extend(script.success(0));
            }
            assert_eq!(script.feed(&bytes).unwrap(), ended(Status::SUCCESS));
            assert_eq!(memory, expected);
        }
    }
}

#[test]
fn small_writes_go_in_the_capsule_and_large_ones_when_asked_for() {
    for mut script in scripts() {
        let mut memory = pattern(12_000);
        let segments: Vec<_> = memory.chunks_mut(3000).map(Segment::of).collect();
        let (capsule, data) = script.submit(io::WRITE, Data::Out(&segments[..2]));
        assert_eq!((capsule.command.dptr, data), (DataPointer::in_capsule(6000), pattern(6000)));
        assert_eq!(script.feed(&script.success(0)).unwrap(), ended(Status::SUCCESS));

        let (capsule, mut data) = script.submit(io::WRITE, Data::Out(&segments));
        assert_eq!(capsule.command.dptr, DataPointer::transport(12_000));
        for (offset, length, pdus) in [(0, 2000, 1), (2000, 10_000, 3)] {
            script.feed(&script.transfer(pdu::R2T, 0, offset, length, &[])).unwrap();
            for (index, (header, part)) in script.sent().into_iter().enumerate() {
                let header = Transfer::read_from_bytes(&header).unwrap();
                assert_eq!((header.ttag.get(), header.offset.get() as usize), (9, data.len()));
                assert_eq!(header.common.flags & flags::LAST_PDU != 0, index + 1 == pdus);
                data.extend(part);
            }
        }
        assert_eq!(script.feed(&script.success(0)).unwrap(), ended(Status::SUCCESS));
        assert_eq!(data, memory);
    }
}

#[test]
fn with_digests_no_damaged_byte_passes_as_success() {
    let good = Script::new(BOTH_DIGESTS, 64).data(flags::LAST_PDU | flags::SUCCESS, 0, &pattern(64));
    let padding = 28..64;
    for index in (0..good.len()).filter(|index| !padding.contains(index)) {
        let (mut script, mut memory, mut bytes) = (Script::new(BOTH_DIGESTS, 64), [0; 64], good.clone());
        script.submit(io::READ, Data::In(Segment::of(&mut memory)));
        bytes[index] ^= 0x10;
        match script.feed(&bytes) {
            Ok(done) => assert_eq!(done, ended(Status::TRANSIENT_TRANSPORT_ERROR), "byte {index}"),
            Err(_) => assert!(index < padding.start),
        }
    }
}

#[test]
fn a_controller_cannot_reach_beyond_a_command() {
    let script = Script::new(0, 64);
    for (opcode, bytes) in [
        (io::READ, script.data(0, 0, &[1; 516])),
        (io::READ, script.data(0, u32::MAX, &[1; 4])),
        (io::READ, script.data(flags::SUCCESS, 0, &[1; 508])),
        (io::READ, script.transfer(pdu::C2H_DATA, 0, 0, 512, &[1; 4])),
        (io::READ, script.transfer(pdu::R2T, 0, 0, 512, &[])),
        (io::READ, script.success(0)),
        (io::READ, script.success(1)),
        (io::READ, script.success(999)),
        (io::WRITE, script.data(0, 0, &[1; 512])),
        (io::WRITE, script.transfer(pdu::R2T, 0, 0, 516, &[])),
        (io::WRITE, script.transfer(pdu::R2T, 0, 0, 0, &[])),
        (io::WRITE, [script.transfer(pdu::R2T, 0, 0, 512, &[]), script.success(0)].concat()),
    ] {
        let (mut script, mut memory) = (Script::new(0, 64), [0; 1024]);
        script.pair.set_in_capsule_max_bytes(0);
        let segments = [Segment::of(&mut memory[..512])];
        script.submit(opcode, if opcode == io::READ { Data::In(segments[0]) } else { Data::Out(&segments) });
        assert!(matches!(script.feed(&bytes), Err(HostError::Protocol(_))), "{:?}", &bytes[..24]);
        assert_eq!(memory[512..], [0; 512]);
    }
}

#[test]
fn a_silent_target_is_a_timeout() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let settings = Settings::new(listener.local_addr().unwrap(), "nqn.2026-12.local.spillway:test", [1; 16]);
    let settings = Settings { timeout: Duration::from_millis(200), ..settings };
    assert!(matches!(Controller::connect(&settings, 1), Err(HostError::Timeout("Connect"))));
}
