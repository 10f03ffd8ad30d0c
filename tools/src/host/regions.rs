//! dm-switch's table of regions, as the messages that load it.

use spillway_engine::ATOMIC_BOUNDARY_BYTES;

pub const SECTOR_BYTES: u64 = 512;
/// Bounds the kernel's table, and the time to compute it.
const REGIONS_MAX: u64 = 1 << 24;
/// A message is one argument of a command, and those have a limit.
const MESSAGE_BYTES: usize = 64 << 10;
/// A shorter repetition is cheaper spelled out.
const REPETITION_MIN: usize = 4;

/// Stripes and parts start at multiples of the smallest region. A larger one goes by its start.
pub fn sectors_each(sectors: u64) -> u64 {
    sectors.div_ceil(REGIONS_MAX).next_power_of_two().max(ATOMIC_BOUNDARY_BYTES / SECTOR_BYTES)
}

/// `leg_at` takes an offset in bytes, and mostly repeats after `round_bytes`.
pub fn messages(sectors: u64, round_bytes: Option<u64>, leg_at: impl Fn(u64) -> u8) -> Vec<String> {
    let region_bytes = sectors_each(sectors) * SECTOR_BYTES;
    let count = (sectors * SECTOR_BYTES).div_ceil(region_bytes);
    let legs: Vec<u8> = (0..count).map(|region| leg_at(region * region_bytes)).collect();
    // Regions are a power of two, so this is the least number of them that makes whole rounds.
    let period =
        round_bytes.map_or(1, |round| round >> round.trailing_zeros().min(region_bytes.ilog2())) as usize;
    let (mut messages, mut at) = (Vec::new(), 0);
    while at < legs.len() {
        let mut message = format!("set_region_mappings {at:x}:{:x}", legs[at]);
        at += 1;
        while at < legs.len() && message.len() < MESSAGE_BYTES {
            let earlier = at.checked_sub(period).map_or(&[][..], |start| &legs[start..]);
            let repeated = legs[at..].iter().zip(earlier).take_while(|(leg, earlier)| leg == earlier).count();
            let (word, regions) = match repeated {
                REPETITION_MIN.. => (format!(" R{period:x},{repeated:x}"), repeated),
                _ => (format!(" :{:x}", legs[at]), 1),
            };
            message += &word;
            at += regions;
        }
        messages.push(message);
    }
    messages
}

#[cfg(test)]
mod tests {
    use spillway_nvme::direct::{Algorithm, Striping};

    use super::*;

    /// What the kernel makes of the messages.
    fn load(messages: &[String]) -> Vec<u8> {
        let (mut table, hex) = (Vec::new(), |text| usize::from_str_radix(text, 16).unwrap());
        for word in messages.iter().flat_map(|message| message.split(' ').skip(1)) {
            if let Some((period, count)) = word.strip_prefix('R').and_then(|rest| rest.split_once(',')) {
                (0..hex(count)).for_each(|_| table.push(table[table.len() - hex(period)]));
            } else {
                let (index, leg) = word.split_once(':').unwrap();
                assert!(index.is_empty() || hex(index) == table.len());
                table.push(hex(leg) as u8);
            }
        }
        table
    }

    #[test]
    fn the_messages_load_every_region_and_stay_short() {
        const MIB: u64 = 1 << 20;
        for (algorithm, bytes_max) in [(Algorithm::Permuted, 200), (Algorithm::PermutedByRegion, 40_000)] {
            let striping = Striping { algorithm, width_bytes: 3 * MIB, lanes: 5, inode: 9 };
            let leg_at = |offset| if offset / MIB == 777 { 17 } else { striping.locate(offset) as u8 };
            let expected: Vec<u8> = (0..200_001).map(|region| leg_at(region * MIB)).collect();
            let messages = |round_bytes| messages(200_000 * 2048 + 8, round_bytes, leg_at);
            assert!(load(&messages(Some(15 * MIB))) == expected && load(&messages(None)) == expected);
            assert!(messages(Some(15 * MIB)).concat().len() < bytes_max && messages(None).len() > 1);
        }
        assert_eq!([1 << 35, (1 << 35) + 1, 1 << 41].map(sectors_each), [2048, 4096, 1 << 17]);
    }
}
