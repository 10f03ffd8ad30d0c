//! The `rebalance` section: whether and when hot data moves.
//!
//! Whatever concerns time is counted in windows, so that changing `window` alone changes the pace.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Fault;
use crate::names::parse_reference;
use crate::units::{
    KIB, MIB, parse_bool, parse_count, parse_duration_within, parse_percent, parse_rate_from,
};
use crate::value::Value;

const KEYS: &[&str] = &[
    "enabled",
    "window",
    "copy_rate",
    "healthy",
    "high_water",
    "min_backlog",
    "persistence",
    "min_count",
    "min_gain",
    "integral",
    "derivative",
    "payback",
    "max_moves",
    "cooldown_windows",
    "return_home",
    "filter_buckets",
    "early_swap",
    "volumes",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rebalance {
    pub enabled: bool,
    /// How long load is watched before each decision.
    pub window: Duration,
    /// The most bytes a second that moves copy to one volume.
    pub copy_rate: u64,
    /// Queue latency under this is no bottleneck.
    pub healthy: Duration,
    /// How far above the average a volume's level must be.
    pub high_water_percent: u64,
    /// The mean number of waiting requests that counts as backlog.
    pub min_backlog: u64,
    /// The share of a window for which a volume must have had backlog.
    pub persistence_percent: u64,
    /// A range with fewer counted accesses in a window stays.
    pub min_count: u64,
    /// The least share of a volume's load that is worth moving.
    pub min_gain_percent: u64,
    /// The bonus on a volume's points for each window that it has stayed hot.
    pub integral_percent: u64,
    /// How much of a fall in a volume's level is taken off its points.
    pub derivative_percent: u64,
    /// The time within which a move must have saved what its copy takes.
    pub payback: Duration,
    /// Moves that one decision may start.
    pub max_moves: u64,
    /// Windows before data may go back to a volume that it left.
    pub cooldown_windows: u64,
    /// Whether data goes back to the volume that it was created on once the heat is gone.
    pub return_home: bool,
    pub filter_buckets: u64,
    /// The share of buckets in use at which a window ends early.
    pub early_swap_percent: u64,
    /// If not empty, data moves by itself only among these volumes.
    pub volumes: Vec<String>,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self {
            enabled: true,
            window: Duration::from_secs(30),
            copy_rate: 256 * MIB,
            healthy: Duration::from_micros(500),
            high_water_percent: 10,
            min_backlog: 1,
            persistence_percent: 70,
            min_count: 32,
            min_gain_percent: 15,
            integral_percent: 5,
            derivative_percent: 50,
            payback: Duration::from_mins(10),
            max_moves: 16,
            cooldown_windows: 10,
            return_home: false,
            filter_buckets: 100_000,
            early_swap_percent: 20,
            volumes: Vec::new(),
        }
    }
}

impl Rebalance {
    pub(crate) fn read(value: Value, known_volumes: Option<&[&str]>) -> Result<Self, Fault> {
        let (fields, default) = (value.fields(KEYS)?, Self::default());
        let flag = |key, default| Ok::<_, Fault>(fields.optional(key, parse_bool)?.unwrap_or(default));
        let count = |key, range, default| {
            Ok::<_, Fault>(fields.optional(key, |text| parse_count(text, range))?.unwrap_or(default))
        };
        let percent = |key, range, default| {
            Ok::<_, Fault>(fields.optional(key, |text| parse_percent(text, range))?.unwrap_or(default))
        };
        let time = |key, range, default| {
            Ok::<_, Fault>(
                fields.optional(key, |text| parse_duration_within(text, range))?.unwrap_or(default),
            )
        };
        let volumes =
            fields.get("volumes").map(|list| list.some_items("volume")).transpose()?.unwrap_or_default();
        let volume = |item: Value| item.parse(|text| parse_reference(text, "volume", known_volumes));
        Ok(Self {
            enabled: flag("enabled", default.enabled)?,
            window: time("window", "100ms"..="24h", default.window)?,
            copy_rate: fields
                .optional("copy_rate", |text| parse_rate_from(text, 64 * KIB))?
                .unwrap_or(default.copy_rate),
            healthy: time("healthy", "1us"..="1m", default.healthy)?,
            high_water_percent: percent("high_water", 0..=1000, default.high_water_percent)?,
            min_backlog: count("min_backlog", 0..=4096, default.min_backlog)?,
            persistence_percent: percent("persistence", 1..=100, default.persistence_percent)?,
            min_count: count("min_count", 1..=1_000_000_000, default.min_count)?,
            min_gain_percent: percent("min_gain", 1..=90, default.min_gain_percent)?,
            integral_percent: percent("integral", 0..=100, default.integral_percent)?,
            derivative_percent: percent("derivative", 0..=100, default.derivative_percent)?,
            payback: time("payback", "1s"..="30d", default.payback)?,
            max_moves: count("max_moves", 1..=256, default.max_moves)?,
            cooldown_windows: count("cooldown_windows", 1..=100_000, default.cooldown_windows)?,
            return_home: flag("return_home", default.return_home)?,
            filter_buckets: count("filter_buckets", 1000..=10_000_000, default.filter_buckets)?,
            early_swap_percent: percent("early_swap", 1..=100, default.early_swap_percent)?,
            volumes: volumes.into_iter().map(volume).collect::<Result<_, _>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    fn read(section: &str) -> Result<Rebalance, String> {
        let aggregates = "aggregates: [{ name: a, devices: [{ memory: 1GiB }], volumes: [v0] }]";
        let text = format!("state_dir: state\n{aggregates}\nrebalance: {{ {section} }}");
        let config = Config::parse(text.as_bytes(), "/etc/spillway.yaml".as_ref());
        config.map(|config| config.rebalance).map_err(|error| error.to_string())
    }

    #[test]
    fn each_key_sets_something_of_its_own() {
        let mut seen = vec![Rebalance::default()];
        for key in KEYS {
            let set = |value| read(&format!("{key}: {value}")).ok().filter(|new| !seen.contains(new));
            let new = ["7%", "7", "7s", "7000", "7MiB/s", "on", "off", "v0"].into_iter().find_map(set);
            seen.push(new.unwrap_or_else(|| panic!("{key} changes nothing")));
        }
    }

    #[test]
    fn a_value_out_of_range_is_refused_with_its_key_and_the_range() {
        for (section, range) in [("healthy: 0s", "from 1us to 1m"), ("persistence: 101%", "from 1 to 100")] {
            let (message, (key, _)) = (read(section).unwrap_err(), section.split_once(':').unwrap());
            assert!(message.contains(key) && message.contains(range), "{message}");
        }
    }
}
