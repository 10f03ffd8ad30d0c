//! Which block each request goes to.

use std::str::FromStr;
use std::time::Duration;

use fastrand::Rng;

use crate::units::parse_duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    Sequential,
    Random,
    /// The chance of the nth block falls as n to the minus `exponent`, so the start is hottest.
    Zipf {
        exponent: f64,
    },
    /// A share of the requests goes to one range, and the rest anywhere. The range moves on by its own
    /// length every `period`, wrapping at the end.
    Hot {
        share_percent: u8,
        size_percent: u8,
        start_percent: u8,
        period: Option<Duration>,
    },
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |text: &str| text.parse().ok().filter(|&percent| percent <= 100);
        let pattern = || match text.split_once(':') {
            None if text == "sequential" => Some(Self::Sequential),
            None if text == "random" => Some(Self::Random),
            Some(("zipf", exponent)) => Some(Self::Zipf {
                exponent: exponent.parse().ok().filter(|value| (0.0..=10.0).contains(value))?,
            }),
            Some(("hot", rest)) => {
                let mut fields = rest.splitn(3, '/');
                let (share, range) = (fields.next()?, fields.next()?);
                let (size, start) = range.split_once('@').unwrap_or((range, "0"));
                Some(Self::Hot {
                    share_percent: percent(share)?,
                    size_percent: percent(size).filter(|&size| size > 0)?,
                    start_percent: percent(start)?,
                    period: fields.next().map(parse_duration).transpose().ok()?,
                })
            }
            _ => None,
        };
        pattern().ok_or("write sequential, random, zipf:1.2, hot:90/10 or hot:90/10@50/30s")
    }
}

pub struct Picker {
    pattern: Pattern,
    blocks: u64,
    next: u64,
}

impl Picker {
    pub fn new(pattern: Pattern, blocks: u64) -> Self {
        Self { pattern, blocks, next: 0 }
    }

    /// `elapsed` gives the age of the load.
    pub fn pick(&mut self, random: &mut Rng, elapsed: impl FnOnce() -> Duration) -> u64 {
        let blocks = self.blocks;
        match self.pattern {
            Pattern::Sequential => {
                let block = self.next;
                self.next = if block + 1 == blocks { 0 } else { block + 1 };
                block
            }
            Pattern::Zipf { exponent } => zipf(exponent, blocks, random.f64()),
            Pattern::Hot { share_percent, size_percent, start_percent, period }
                if random.u8(..100) < share_percent =>
            {
                let size = (blocks * u64::from(size_percent) / 100).max(1);
                let moves = period.and_then(|period| elapsed().as_micros().checked_div(period.as_micros()));
                let moved = (moves.unwrap_or(0) * u128::from(size) % u128::from(blocks)) as u64;
                (blocks * u64::from(start_percent) / 100 + moved + random.u64(..size)) % blocks
            }
            Pattern::Random | Pattern::Hot { .. } => random.u64(..blocks),
        }
    }
}

/// Inverts the continuous power law on `1..blocks + 1`, which needs no table however many blocks there are.
#[expect(clippy::cast_sign_loss, reason = "a rank is at least 1")]
fn zipf(exponent: f64, blocks: u64, uniform: f64) -> u64 {
    let (end, power) = (blocks as f64 + 1.0, 1.0 - exponent);
    let rank = if power.abs() < 1e-9 {
        end.powf(uniform)
    } else {
        ((end.powf(power) - 1.0) * uniform + 1.0).powf(power.recip())
    };
    (rank as u64).clamp(1, blocks) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The percentage of requests in each tenth of 1,000 blocks.
    fn tenths(pattern: &str, seconds: u64) -> [u32; 10] {
        let (mut picker, mut random) = (Picker::new(pattern.parse().unwrap(), 1000), Rng::with_seed(1));
        let mut counts = [500; 10];
        for _ in 0..100_000 {
            counts[picker.pick(&mut random, || Duration::from_secs(seconds)) as usize / 100] += 1;
        }
        counts.map(|count| count / 1000)
    }

    #[test]
    fn requests_go_where_the_pattern_says() {
        for even in ["sequential", "random", "zipf:0"] {
            assert_eq!(tenths(even, 0), [10; 10]);
        }
        assert_eq!(tenths("zipf:1", 0)[..2], [67, 10]);
        assert_eq!(tenths("zipf:2", 0)[0], 99);
        assert_eq!(tenths("hot:90/10@50", 99), [1, 1, 1, 1, 1, 91, 1, 1, 1, 1]);
        assert_eq!(tenths("hot:90/10@50/10s", 65), [1, 91, 1, 1, 1, 1, 1, 1, 1, 1]);
    }

    #[test]
    fn faulty_patterns_are_refused() {
        for text in ["", "zipf", "zipf:nan", "hot:90", "hot:101/10", "hot:90/0", "hot:90/10/0s"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
