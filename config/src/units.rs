//! Sizes, durations, counts and choices, as people spell them.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::error::{Invalid, invalid};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

const PREFIXES: &str = "kmgtpe";

/// `4G`, `4Gi`, `4 GiB` and `4gib` are binary, `4GB` is decimal, and a bare number counts bytes.
pub fn parse_size(text: &str) -> Result<u64, Invalid> {
    let malformed = || invalid!("{text:?} is not a size; write it like 4096, 512MiB, 1.5G or 4GB");
    let lower = text.trim().to_lowercase();
    let (number, unit) =
        lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let unit_bytes = unit_bytes(unit.trim_start()).ok_or_else(malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty())
        || fraction.contains('.')
        || (unit_bytes == 1 && whole != number)
    {
        return Err(malformed());
    }
    let bytes = || {
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        u64::try_from(digits.checked_mul(unit_bytes)? / scale).ok()
    };
    bytes().ok_or_else(|| invalid!("{text:?} is too large; give a size below 16 EiB"))
}

fn unit_bytes(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = PREFIXES.find(prefix)? as u32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        "b" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// For people to read: `4 GiB`, or `1.5 MiB` rounded to a tenth.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    let unit_bytes = 1u64 << (10 * power);
    if bytes.is_multiple_of(unit_bytes) {
        format!("{} {unit}", bytes / unit_bytes)
    } else {
        format!("{:.1} {unit}", bytes as f64 / unit_bytes as f64)
    }
}

pub(crate) fn parse_size_from(text: &str, least_bytes: u64) -> Result<u64, Invalid> {
    let bytes = parse_size(text)?;
    if bytes < least_bytes {
        return Err(invalid!(
            "{text:?} is too small; give {} or more, with its unit",
            format_size(least_bytes)
        ));
    }
    Ok(bytes)
}

/// Bytes a second: a size, with or without `/s`.
pub(crate) fn parse_rate_from(text: &str, least_bytes: u64) -> Result<u64, Invalid> {
    parse_size_from(text.strip_suffix("/s").or(text.strip_suffix("/S")).unwrap_or(text), least_bytes)
}

/// `30s`, `500 ms`, `1m30s`, `2 minutes`, in any letter case.
pub fn parse_duration(text: &str) -> Result<Duration, Invalid> {
    let plain = text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
    humantime::parse_duration(&plain)
        .map_err(|_| invalid!("{text:?} is not a duration; write it with a unit, like 500ms, 30s or 1m30s"))
}

/// The bounds are spelled as the refusal is to show them.
pub(crate) fn parse_duration_within(text: &str, range: RangeInclusive<&str>) -> Result<Duration, Invalid> {
    let (time, (least, most)) = (parse_duration(text)?, range.into_inner());
    if !(parse_duration(least)?..=parse_duration(most)?).contains(&time) {
        return Err(invalid!("{text:?} is out of range; give from {least} to {most}"));
    }
    Ok(time)
}

pub fn parse_bool(text: &str) -> Result<bool, Invalid> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(invalid!("{text:?} is neither true nor false; write one of those")),
    }
}

pub(crate) fn parse_count(text: &str, range: RangeInclusive<u64>) -> Result<u64, Invalid> {
    text.trim().parse().ok().filter(|count| range.contains(count)).ok_or_else(|| {
        invalid!(
            "{text:?} cannot be used; give a whole number from {} to {}, in digits only",
            range.start(),
            range.end()
        )
    })
}

pub(crate) fn parse_percent(text: &str, range: RangeInclusive<u64>) -> Result<u64, Invalid> {
    parse_count(text.trim_end_matches('%').trim_end(), range)
}

/// One of `choices`, in any letter case, with `-` or a space for `_`.
pub(crate) fn parse_choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let plain = text.to_lowercase().replace(['-', ' '], "_");
    choices.iter().find(|(name, _)| *name == plain).map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        invalid!("{text:?} is not known; use {}", names.join(" or "))
    })
}
