//! Turns what a queue has to say into PDUs.

use spillway_nvme::checksum::crc32c;
use spillway_nvme::wire::Completion;
use spillway_nvme::wire::tcp::{CapsuleResponse, CommonHeader, Framing, Initialize, Terminate, Transfer};
use spillway_nvme::wire::tcp::{DIGEST_BYTES, TERMINATION_DATA_MAX_BYTES, flags, pdu};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::receive::{DATA_MAX_BYTES, Violation};
use crate::net::Outbox;
use crate::nvme::{Data, Output};

#[inline]
fn header<H: IntoBytes + Immutable>(outbox: &mut Outbox, framing: Framing, header: &H) {
    outbox.push(header.as_bytes());
    if framing.has_header_digest() {
        outbox.push(&crc32c(header.as_bytes()).to_le_bytes());
    }
}

pub fn initialized(outbox: &mut Outbox, framing: Framing) {
    outbox.push(Initialize::new(pdu::IC_RESP, framing.digests, DATA_MAX_BYTES).as_bytes());
}

/// A termination request, which quotes the header at the start of `culprit`.
pub fn terminate(outbox: &mut Outbox, violation: Violation, culprit: &[u8]) {
    let claimed = CommonHeader::ref_from_prefix(culprit).map_or(0, |(common, _)| common.hlen.into());
    let length = claimed.clamp(size_of::<CommonHeader>(), TERMINATION_DATA_MAX_BYTES).min(culprit.len());
    let common =
        CommonHeader { pdo: 0, ..Framing::default().header::<Terminate>(pdu::C2H_TERM_REQ, 0, length) };
    let (fes, fei) = (violation.status.into(), violation.information.into());
    outbox.push(Terminate { common, fes, fei, ..Terminate::default() }.as_bytes());
    outbox.push(&culprit[..length]);
}

/// Without `has_flow_control`, the data PDU of a command that succeeded stands for its response.
#[inline]
pub fn output(outbox: &mut Outbox, framing: Framing, has_flow_control: bool, output: Output) {
    match output {
        Output::Solicit { tag, cid, length } => {
            let (common, cccid) = (framing.header::<Transfer>(pdu::R2T, 0, 0), cid.into());
            let r2t =
                Transfer { common, cccid, ttag: tag.into(), length: length.into(), ..Transfer::default() };
            header(outbox, framing, &r2t);
        }
        Output::Reply { completion, data: Data::None } => response(outbox, framing, completion),
        Output::Reply { completion, data } => {
            let is_final = !has_flow_control && completion.result.get() == 0;
            read_data(outbox, framing, &completion, data, is_final);
            if !is_final {
                response(outbox, framing, completion);
            }
        }
    }
}

#[inline]
fn response(outbox: &mut Outbox, framing: Framing, completion: Completion) {
    let common = framing.header::<CapsuleResponse>(pdu::CAPSULE_RESP, 0, 0);
    header(outbox, framing, &CapsuleResponse { common, completion });
}

#[inline]
fn read_data(outbox: &mut Outbox, framing: Framing, completion: &Completion, data: Data, is_final: bool) {
    let bytes: &[u8] = match &data {
        Data::Buffer(buffer) => buffer,
        Data::Bytes(bytes) => bytes,
        Data::None => return,
    };
    let pdu_flags = flags::LAST_PDU | if is_final { flags::SUCCESS } else { 0 };
    let common = framing.header::<Transfer>(pdu::C2H_DATA, pdu_flags, bytes.len());
    let length = (bytes.len() as u32).into();
    header(outbox, framing, &Transfer { common, cccid: completion.cid, length, ..Transfer::default() });
    if framing.pda != 0 {
        let written = size_of::<Transfer>() + DIGEST_BYTES * usize::from(framing.has_header_digest());
        outbox.push(&[0; 128][written..common.pdo.into()]);
    }
    let digest = framing.has_data_digest().then(|| crc32c(bytes));
    match data {
        Data::Buffer(buffer) => outbox.push_buffer(buffer),
        _ => outbox.push(bytes),
    }
    if let Some(digest) = digest {
        outbox.push(&digest.to_le_bytes());
    }
}
