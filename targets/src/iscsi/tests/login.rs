//! Negotiation, discovery, and who gets in.

use std::net::SocketAddr;

use spillway_engine::Hosts;

use super::*;
use crate::iscsi::chap::{Algorithm, decode, encode};
use crate::iscsi::login::status;
use crate::iscsi::mock::{TARGET, TO_FULL_FEATURE};
use crate::iscsi::pdu::{FINAL, NO_TAG};
use crate::iscsi::text::Pairs;
use crate::iscsi::{Credentials, Secret};
use crate::net::mock::Wire;

fn log_in(rig: &mut Rig, host: &mut Initiator, flags: u8, keys: &str) -> (u16, Vec<u8>) {
    host.login(rig, flags, keys);
    let reply = host.received.pop().unwrap();
    ((reply.header.data_sn.get() >> 16) as u16, reply.data)
}

fn discover(rig: &mut Rig, mut host: Initiator, name: &str) -> String {
    let keys =
        format!("InitiatorName={name} SessionType=Discovery MaxRecvDataSegmentLength=512 DataDigest=CRC32C");
    log_in(rig, &mut host, TO_FULL_FEATURE, &keys);
    let (mut header, mut text) = (host.header(opcode::TEXT | 0x40, FINAL, 0), Vec::new());
    host.send(rig, header, b"SendTargets=All\0");
    loop {
        let reply = host.received.pop().unwrap();
        assert!(reply.data.len() <= 512);
        text.extend(reply.data);
        header.other_tag = reply.header.target_transfer_tag;
        if header.other_tag == NO_TAG {
            return String::from_utf8(text).unwrap().replace('\0', " ");
        }
        host.send(rig, header, &[]);
    }
}

fn from_afar(rig: &mut Rig) -> Initiator {
    let [local, remote] = ["192.0.2.1:3260", "192.0.2.2:50000"].map(|address| address.parse().unwrap());
    Initiator::on(Wire::between(&rig.target, &mut rig.port, local, remote))
}

#[test]
fn each_key_gets_the_answer_that_its_rule_gives() {
    let mut rig = rig(vec![lun(1, 1 << 20)]);
    let mut host = rig.connect();
    let keys = "FirstBurstLength=262144 MaxBurstLength=0x8000 DataDigest=MD5,None MaxConnections=4 \
                ErrorRecoveryLevel=2 DataPDUInOrder=No ImmediateData=Maybe X-other=1";
    let (status, reply) = log_in(
        &mut rig,
        &mut host,
        TO_FULL_FEATURE,
        &format!("InitiatorName={HOST} TargetName={TARGET} {keys}"),
    );
    let expected = "TargetPortalGroupTag=1 FirstBurstLength=32768 MaxBurstLength=32768 DataDigest=None \
                    MaxConnections=1 ErrorRecoveryLevel=0 DataPDUInOrder=Yes ImmediateData=Reject \
                    X-other=NotUnderstood MaxRecvDataSegmentLength=131072 ";
    assert_eq!((status, &*String::from_utf8(reply).unwrap().replace('\0', " ")), (0, expected));
}

#[test]
fn a_long_discovery_reply_comes_whole_and_names_the_address_that_the_peer_reached() {
    let mut addresses: Vec<SocketAddr> = (4000..4100).map(|port| ([0, 0, 0, 0], port).into()).collect();
    addresses.push("169.254.0.1:3260".parse().unwrap());
    let mut rig = Rig::with(MockPort::new(vec![lun(1, 1 << 20)]), addresses, Vec::new());
    let host = from_afar(&mut rig);
    let portals: String = (4000..4100).map(|port| format!("TargetAddress=192.0.2.1:{port},1 ")).collect();
    assert_eq!(discover(&mut rig, host, HOST), format!("TargetName={TARGET} {portals}"));
}

#[test]
fn a_stranger_can_neither_find_nor_enter_the_target() {
    for (hosts, name, refusal) in [
        (Hosts::Loopback, HOST, status::NOT_FOUND),
        (Hosts::Named(vec![HOST.into()]), OTHER_HOST, status::NOT_FOUND),
        (Hosts::Named(vec!["nqn.host".into()]), "nqn.host", status::INITIATOR_ERROR),
    ] {
        let mut rig = rig(vec![Lun { hosts, ..lun(1, 1 << 20) }]);
        let mut host = from_afar(&mut rig);
        let keys = format!("InitiatorName={name} TargetName={TARGET}");
        assert_eq!(log_in(&mut rig, &mut host, TO_FULL_FEATURE, &keys).0, refusal);
        assert!(host.wire.closed().is_some());
        let host = from_afar(&mut rig);
        assert_eq!(discover(&mut rig, host, OTHER_HOST), "");
    }
}

#[test]
fn chap_cannot_be_skipped_guessed_or_reflected() {
    const TO_OPERATIONAL: u8 = 0x81;
    let (secret, ours) = (Secret(b"the host's secret".into()), Secret(b"the target's secret".into()));
    let target = Some(("us".into(), ours.clone()));
    let credentials = Credentials { host: HOST.into(), user: "user".into(), secret: secret.clone(), target };
    assert!(!format!("{credentials:?}").contains("116"), "a secret's bytes are shown");
    let mut rig = Rig::with(MockPort::new(vec![lun(1, 1 << 20)]), Vec::new(), vec![credentials]);
    let names = format!("InitiatorName={HOST} TargetName={TARGET}");
    for (flags, keys) in [(TO_FULL_FEATURE, ""), (0x83, ""), (TO_OPERATIONAL, "AuthMethod=None")] {
        let mut host = rig.connect();
        assert_eq!(
            log_in(&mut rig, &mut host, flags, &format!("{names} {keys}")).0,
            status::AUTHENTICATION_FAILURE
        );
    }
    for (user, secret, is_reflected, is_let_in) in [
        ("user", &secret, false, true),
        ("us", &secret, false, false),
        ("user", &ours, false, false),
        ("user", &secret, true, false),
    ] {
        let mut host = rig.connect();
        log_in(&mut rig, &mut host, TO_OPERATIONAL, &format!("{names} AuthMethod=None,CHAP"));
        let (_, reply) = log_in(&mut rig, &mut host, TO_OPERATIONAL, "CHAP_A=8,7,5");
        let pairs = Pairs::parse(&reply).unwrap();
        let (identifier, challenge) =
            (pairs.get("CHAP_I").unwrap().parse().unwrap(), pairs.get("CHAP_C").unwrap());
        let response = encode(&Algorithm::Sha256.response(identifier, secret, &decode(challenge).unwrap()));
        let own = if is_reflected { challenge } else { "0bAQID" };
        let keys = format!("CHAP_N={user} CHAP_R={response} CHAP_I=9 CHAP_C={own}");
        let (status, reply) = log_in(&mut rig, &mut host, TO_OPERATIONAL, &keys);
        let proof =
            format!("CHAP_N=us\0CHAP_R={}\0", encode(&Algorithm::Sha256.response(9, &ours, &[1, 2, 3])));
        assert_eq!((status == 0, reply), (is_let_in, if is_let_in { proof.into() } else { vec![] }));
    }
}
