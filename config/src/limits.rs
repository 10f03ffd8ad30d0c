//! How much hosts may ask of one LUN.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::units::{KIB, format_size, parse_count, parse_rate_from};
use crate::value::Fields;

const IOPS_MAX: u64 = 1_000_000_000;
/// The largest command then takes 16 s, which is within hosts' timeouts.
const BANDWIDTH_MIN: u64 = 64 * KIB;

/// How much all hosts together may ask of a LUN each second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Limits {
    /// Requests a second, other than flushes.
    pub max_iops: Option<u64>,
    /// Bytes read and written a second.
    pub max_bandwidth: Option<u64>,
}

impl Limits {
    /// Changes the limits that are given. Zero lifts one.
    pub fn with(self, max_iops: Option<u64>, max_bandwidth: Option<u64>) -> Result<Self, Invalid> {
        let changed = |new: Option<u64>, old: Option<u64>| new.or(old).filter(|&limit| limit > 0);
        max_bandwidth.map(check_bandwidth).transpose()?;
        Ok(Self {
            max_iops: changed(max_iops, self.max_iops),
            max_bandwidth: changed(max_bandwidth, self.max_bandwidth),
        })
    }

    pub(crate) fn read(fields: &Fields) -> Result<Self, Fault> {
        Ok(Self {
            max_iops: fields.optional("max_iops", parse_iops_limit)?.filter(|&limit| limit > 0),
            max_bandwidth: fields
                .optional("max_bandwidth", parse_bandwidth_limit)?
                .filter(|&limit| limit > 0),
        })
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match (self.max_iops, self.max_bandwidth.map(format_size)) {
            (None, None) => write!(formatter, "none"),
            (Some(iops), None) => write!(formatter, "{iops} IOPS"),
            (None, Some(bandwidth)) => write!(formatter, "{bandwidth}/s"),
            (Some(iops), Some(bandwidth)) => write!(formatter, "{iops} IOPS, {bandwidth}/s"),
        }
    }
}

fn is_none(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("none")
}

/// `none` is zero.
pub fn parse_iops_limit(text: &str) -> Result<u64, Invalid> {
    if is_none(text) { Ok(0) } else { parse_count(text, 0..=IOPS_MAX) }
}

/// `200MiB` or `200MiB/s`. `none` is zero.
pub fn parse_bandwidth_limit(text: &str) -> Result<u64, Invalid> {
    if is_none(text) { Ok(0) } else { check_bandwidth(parse_rate_from(text, 0)?) }
}

fn check_bandwidth(bytes: u64) -> Result<u64, Invalid> {
    if (1..BANDWIDTH_MIN).contains(&bytes) {
        return Err(invalid!(
            "a limit of {bytes} bytes a second would make hosts time out; give {} or more, with its unit",
            format_size(BANDWIDTH_MIN)
        ));
    }
    Ok(bytes)
}
