//! Sizes and durations on the command line.

use std::time::Duration;

fn split(text: &str) -> Option<(f64, String)> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    Some((number.trim().parse().ok()?, unit.to_lowercase()))
}

/// `4k` and `4KiB` are 4096 bytes, and `4kB` is 4000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let bytes = || {
        let digits = text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len());
        let (number, unit) = (text[..digits].parse::<u64>().ok()?, text[digits..].trim().to_lowercase());
        if unit.is_empty() || unit == "b" {
            return Some(number);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let base: u64 = match rest {
            "" | "ib" => 1024,
            "b" => 1000,
            _ => return None,
        };
        number.checked_mul(base.pow("kmgtp".find(prefix)? as u32 + 1))
    };
    bytes().filter(|&bytes| bytes > 0).ok_or_else(|| "write a size such as 512, 4k or 2GiB".into())
}

/// A bare number is in seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let duration = || {
        let (number, unit) = split(text)?;
        let units = [("us", 1e-6), ("ms", 1e-3), ("", 1.0), ("s", 1.0), ("m", 60.0), ("h", 3600.0)];
        Duration::try_from_secs_f64(number * units.iter().find(|(name, _)| *name == unit)?.1).ok()
    };
    duration()
        .filter(|duration| (Duration::from_micros(1)..=YEAR).contains(duration))
        .ok_or_else(|| "write a time above zero and up to a year, such as 500ms, 10s or 2m".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_understood_and_nonsense_is_refused() {
        assert_eq!(["512", "4k", "4 KiB", "4GB"].map(parse_size), [512, 4096, 4096, 4_000_000_000].map(Ok));
        assert!(["", "0", "-1", "4x", "4é", "99999999p"].map(parse_size).iter().all(Result::is_err));
        assert_eq!(
            ["2", "0.5s", "1m"].map(parse_duration),
            [2000, 500, 60_000].map(Duration::from_millis).map(Ok)
        );
        assert!(["", "0", "-1s", "nan", "9999999h"].map(parse_duration).iter().all(Result::is_err));
    }
}
