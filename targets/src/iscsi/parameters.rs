//! The operational keys (RFC 7143, 13). The target offers none, and answers the initiator's.

use std::ops::RangeInclusive;

use spillway_engine::TRANSFER_MAX_BYTES;

use super::pdu::{Digests, SEGMENT_MAX_BYTES};
use super::text::{self, Pairs};

/// The limit of a data segment during login, and until another is declared.
pub const DEFAULT_SEGMENT_BYTES: u32 = 8192;
const LENGTHS: RangeInclusive<u32> = 512..=0xff_ffff;
pub const SEGMENT_KEY: &str = "MaxRecvDataSegmentLength";

#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub digests: Digests,
    pub initial_r2t: bool,
    pub immediate_data: bool,
    pub first_burst_bytes: u32,
    pub max_burst_bytes: u32,
    /// The initiator's MaxRecvDataSegmentLength, down to a whole word so that only last segments are padded.
    pub send_segment_bytes: u32,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            initial_r2t: true,
            immediate_data: true,
            first_burst_bytes: 64 << 10,
            max_burst_bytes: 256 << 10,
            send_segment_bytes: DEFAULT_SEGMENT_BYTES,
        }
    }
}

fn within(value: &str, range: RangeInclusive<u32>) -> Option<u32> {
    text::number(value).filter(|number| range.contains(number))
}

fn boolean(value: &str) -> Option<bool> {
    ["No", "Yes"].iter().position(|&word| word == value).map(|index| index == 1)
}

/// The first of the initiator's choices that we support.
fn digest(choices: &str, is_on: &mut bool) -> Option<String> {
    let choice = choices.split(',').find(|&choice| choice == "None" || choice == "CRC32C")?;
    *is_on = choice != "None";
    Some(choice.into())
}

impl Parameters {
    /// Takes the initiator's declaration. False if the value is out of range.
    pub fn declare_segment(&mut self, value: &str) -> bool {
        within(value, LENGTHS).map(|bytes| self.send_segment_bytes = bytes & !3).is_some()
    }

    pub fn knows(key: &str) -> bool {
        Self::default().answer(key, "").is_none()
    }

    /// Answers every key but those that `is_taken` says the login has dealt with.
    pub fn negotiate(&mut self, pairs: &Pairs<'_>, is_taken: impl Fn(&str) -> bool, reply: &mut Vec<u8>) {
        // FirstBurstLength may not exceed it, in whichever order they come.
        if let Some(bytes) = pairs.get("MaxBurstLength").and_then(|value| within(value, LENGTHS)) {
            self.max_burst_bytes = bytes.min(TRANSFER_MAX_BYTES as u32);
        }
        for (key, value) in pairs.iter() {
            let is_answer = matches!(value, "NotUnderstood" | "Irrelevant" | "Reject");
            if !(is_taken(key) || is_answer || key == SEGMENT_KEY && self.declare_segment(value)) {
                text::append(reply, key, self.answer(key, value).as_deref().unwrap_or("Reject"));
            }
        }
    }

    fn answer(&mut self, key: &str, value: &str) -> Option<String> {
        let number = |range, ours: u32| within(value, range).map(|theirs| theirs.min(ours).to_string());
        match key {
            "HeaderDigest" => digest(value, &mut self.digests.header),
            "DataDigest" => digest(value, &mut self.digests.data),
            "InitialR2T" => boolean(value).map(|is_on| self.initial_r2t = is_on).map(|()| value.into()),
            "ImmediateData" => boolean(value).map(|is_on| self.immediate_data = is_on).map(|()| value.into()),
            "MaxBurstLength" => number(LENGTHS, self.max_burst_bytes),
            "FirstBurstLength" => {
                self.first_burst_bytes =
                    within(value, LENGTHS)?.min(SEGMENT_MAX_BYTES).min(self.max_burst_bytes);
                Some(self.first_burst_bytes.to_string())
            }
            "MaxConnections" | "MaxOutstandingR2T" => number(1..=65_535, 1),
            "DefaultTime2Wait" => number(0..=3600, 3600),
            "DefaultTime2Retain" => number(0..=3600, 0),
            "ErrorRecoveryLevel" => number(0..=2, 0),
            "iSCSIProtocolLevel" => number(0..=31, 1),
            "DataPDUInOrder" | "DataSequenceInOrder" => boolean(value).map(|_| "Yes".into()),
            "IFMarker" | "OFMarker" | "RDMAExtensions" => boolean(value).map(|_| "No".into()),
            "TaskReporting" => value.split(',').find(|&choice| choice == "RFC3720").map(String::from),
            "IFMarkInt" | "OFMarkInt" | "SendTargets" | SEGMENT_KEY => None,
            _ => Some("NotUnderstood".into()),
        }
    }
}
