//! DH-HMAC-CHAP, with the host's side worked out here from the standard.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use spillway_nvme::wire::auth::{self, Challenge, Descriptor, Header, Negotiate, id, reason};
use spillway_nvme::wire::fabrics::{self, CNTLID_DYNAMIC, CONNECT_AUTHENTICATION_REQUIRED, fctype};
use spillway_nvme::wire::register::{CC, CC_ENABLE};
use zerocopy::{FromBytes, IntoBytes};

use super::*;
use crate::net::mock::MockPort;
use crate::nvme::{Credentials, Secret};
use crate::nvme_tcp::mock::SUBSYSTEM;

const HOST_KEY: [u8; 32] = [0x11; 32];
const CONTROLLER_KEY: [u8; 32] = [0x22; 32];
const T_ID: u16 = 0x1234;

fn secret_text(key: &[u8]) -> String {
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32IsoHdlc, key) as u32;
    format!("DHHC-1:00:{}:\n", BASE64_STANDARD.encode([key, &checksum.to_le_bytes()].concat()))
}

fn guarded() -> Rig {
    let [secret, controller] =
        [HOST_KEY, CONTROLLER_KEY].map(|key| Secret::parse(&secret_text(&key)).unwrap());
    let credentials = Credentials { host: HOST.into(), secret, controller_secret: Some(controller) };
    Rig::with(MockPort::new(vec![lun(1, MIB)]), vec![credentials])
}

fn challenged(rig: &mut Rig, qid: u16, cntlid: u16) -> Host {
    let mut host = rig.open(Options::default());
    assert_ne!(host.connect(rig, qid, cntlid).expect_success().result() & CONNECT_AUTHENTICATION_REQUIRED, 0);
    host
}

fn command(kind: u8, length: usize) -> Command {
    let (cdw10, cdw11) = (auth::CDW10_IN_BAND.into(), (length as u32).into());
    Command { cdw10, cdw11, ..Command::new(fabrics::OPCODE, kind.into()) }
}

fn tell(host: &mut Host, rig: &mut Rig, message: &[u8]) {
    host.call_with(rig, command(fctype::AUTHENTICATION_SEND, message.len()), message).expect_success();
}

fn exchange(host: &mut Host, rig: &mut Rig, message: &[u8]) -> Vec<u8> {
    tell(host, rig, message);
    host.fetch(rig, command(fctype::AUTHENTICATION_RECEIVE, 4096), 4096).expect_success().data
}

fn negotiation(group: u8) -> Vec<u8> {
    let head = Negotiate { header: Header::new(auth::TYPE_COMMON, id::NEGOTIATE, T_ID), sc_c: 0, napd: 1 };
    let offer =
        Descriptor { auth_id: 1, reserved1: 0, halen: 1, dhlen: 1, hashes: [1; 30], groups: [group; 30] };
    [head.as_bytes(), offer.as_bytes()].concat()
}

fn proof(key: &[u8], challenge: &[u8], sequence: u32, names: &str) -> Vec<u8> {
    let text = [challenge, &sequence.to_le_bytes(), &T_ID.to_le_bytes(), &[0], names.as_bytes()].concat();
    Hmac::<sha2::Sha256>::new_from_slice(key).unwrap().chain_update(text).finalize().into_bytes().to_vec()
}

/// Negotiates, and returns the reply that `key` makes to the challenge.
fn reply(host: &mut Host, rig: &mut Rig, key: &[u8], counter_challenge: Option<[u8; 32]>) -> Vec<u8> {
    let message = exchange(host, rig, &negotiation(auth::GROUP_NULL));
    let (challenge, value) = Challenge::read_from_prefix(&message).unwrap();
    let response = proof(key, &value[..32], challenge.seqnum.get(), &format!("HostHost{HOST}\0{SUBSYSTEM}"));
    let (header, cvalid) = (Header::new(1, id::REPLY, T_ID), counter_challenge.is_some().into());
    let head = auth::Reply { header, hl: 32, cvalid, seqnum: 77.into(), ..Default::default() };
    [head.as_bytes(), &response, &counter_challenge.unwrap_or_default()].concat()
}

fn enable(admin: &mut Host, rig: &mut Rig) -> Status {
    admin.call(rig, Command::property_set(CC, CC_ENABLE)).status()
}

#[test]
fn each_queue_serves_only_once_it_has_authenticated() {
    let mut rig = guarded();
    let mut admin = challenged(&mut rig, 0, CNTLID_DYNAMIC);
    let message = reply(&mut admin, &mut rig, &HOST_KEY, Some([9; 32]));
    let success = exchange(&mut admin, &mut rig, &message);
    assert_eq!(
        success[16..48],
        proof(&CONTROLLER_KEY, &[9; 32], 77, &format!("Controller{SUBSYSTEM}\0{HOST}"))
    );
    assert_eq!(enable(&mut admin, &mut rig), Status::AUTHENTICATION_REQUIRED);
    tell(&mut admin, &mut rig, &[Header::new(1, id::SUCCESS2, T_ID).as_bytes(), &[0; 10]].concat());
    assert_eq!(enable(&mut admin, &mut rig), Status::SUCCESS);

    let mut queue = challenged(&mut rig, 1, admin.cntlid);
    assert_eq!(queue.read(&mut rig, 1, 0, 1).status(), Status::AUTHENTICATION_REQUIRED);
    let message = reply(&mut queue, &mut rig, &HOST_KEY, None);
    assert_eq!(exchange(&mut queue, &mut rig, &message)[1], id::SUCCESS1);
    queue.read(&mut rig, 1, 0, 1).expect_success();
}

#[test]
fn a_wrong_replayed_skipped_or_cut_proof_ends_the_connection() {
    let mut rig = guarded();
    let recorded = reply(&mut challenged(&mut rig, 0, CNTLID_DYNAMIC), &mut rig, &HOST_KEY, None);
    let skipped = Header::new(1, id::SUCCESS2, T_ID).as_bytes().to_vec();
    for (message, explanation) in [
        (None, reason::FAILED),
        (Some(&recorded[..]), reason::FAILED),
        (Some(&skipped), reason::INCORRECT_MESSAGE),
        (Some(&recorded[..40]), reason::INCORRECT_PAYLOAD),
        (Some(&negotiation(0x77)), reason::GROUP_UNUSABLE),
    ] {
        let mut admin = challenged(&mut rig, 0, CNTLID_DYNAMIC);
        let wrong = reply(&mut admin, &mut rig, &CONTROLLER_KEY, None);
        let failure = exchange(&mut admin, &mut rig, message.unwrap_or(&wrong));
        assert_eq!((failure[1], failure[7]), (id::FAILURE1, explanation));
        assert_eq!(enable(&mut admin, &mut rig), Status::AUTHENTICATION_REQUIRED);
        admin.wire.advance(&mut rig.port, Duration::ZERO);
        assert!(admin.wire.closed().is_some());
    }
    let mut stranger = rig.open(Options { host: "nqn.stranger", ..Options::default() });
    assert_eq!(stranger.connect(&mut rig, 0, CNTLID_DYNAMIC).status(), Status::CONNECT_INVALID_HOST);
}

#[test]
fn a_flood_of_negotiations_is_rationed() {
    let mut rig = guarded();
    let mut host = challenged(&mut rig, 0, CNTLID_DYNAMIC);
    let message = negotiation(5);
    for _ in 0..10 {
        host.submit(&mut rig, command(fctype::AUTHENTICATION_SEND, message.len()), &message);
    }
    assert!((1..5).contains(&host.replies.len()));
}

#[test]
fn a_faulty_secret_is_explained_without_being_shown() {
    let good = secret_text(&HOST_KEY);
    assert_eq!(format!("{:?}", Secret::parse(&good).unwrap()), "Secret(..)");
    for (text, fault) in [
        ("hunter2".to_owned(), "is not of the form DHHC-1:xx:base64:"),
        (good.replace(":00:", ":07:"), "names an unknown hash"),
        (good.replacen("ERER", "ERES", 1), "does not match its checksum"),
        (secret_text(&[1; 16]), "is not 32, 48 or 64 bytes long"),
    ] {
        assert_eq!(Secret::parse(&text).unwrap_err(), fault);
    }
}
