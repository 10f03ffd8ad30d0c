//! What it costs on a volume's devices to scatter a record over short free runs.
//!
//! Cleaning trades commands for bytes, so it pays only as far as commands are dear. Their price is taken from the
//! records that had to be scattered.

use std::time::Duration;

/// With fewer, a record's time is mostly the device's latency.
const COMMANDS_MIN: usize = 4;
/// The median of so many records counts, so that neither a stall nor a limit's burst decides.
const RECORDS: usize = 64;
const CHEAP_FROM: Duration = Duration::from_micros(2);
/// About the time to read a stretch and write most of it again, twice over.
const DEAR_FROM: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Price {
    /// As in memory, and until records have been scattered.
    Free,
    /// As on an SSD.
    Cheap,
    /// As on a spinning disk, or a device that is held to so many commands a second.
    Dear,
}

pub struct Scatter {
    price: Price,
    /// For a command of each record since the price was set.
    times: Vec<Duration>,
}

impl Scatter {
    pub fn new() -> Self {
        Self { price: Price::Free, times: Vec::with_capacity(RECORDS) }
    }

    pub fn price(&self) -> Price {
        self.price
    }

    pub fn note_record(&mut self, commands: usize, time: Duration) {
        if commands >= COMMANDS_MIN {
            self.times.push(time / commands as u32);
        }
        if self.times.len() == RECORDS {
            self.price = match *self.times.select_nth_unstable(RECORDS / 2).1 {
                median if median >= DEAR_FROM => Price::Dear,
                median if median >= CHEAP_FROM => Price::Cheap,
                _ => Price::Free,
            };
            self.times.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_price_follows_the_device_and_not_its_stalls_or_bursts() {
        let mut scatter = Scatter::new();
        let mut after = |commands, micros: &[u64]| {
            let times = micros.iter().cycle().take(RECORDS);
            times.for_each(|&micros| scatter.note_record(commands, Duration::from_micros(micros)));
            scatter.price()
        };
        assert_eq!(after(1, &[5000]), Price::Free);
        assert_eq!(after(20, &[90_000, 200, 200]), Price::Cheap);
        assert_eq!(after(20, &[6000, 6000, 10]), Price::Dear);
        assert_eq!(after(2, &[10]), Price::Dear);
        assert_eq!(after(20, &[10]), Price::Free);
    }
}
