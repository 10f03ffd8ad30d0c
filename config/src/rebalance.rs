//! The `rebalance` section: whether and when hot data moves.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::units::{KIB, MIB, parse_bool, parse_duration, parse_size_from};
use crate::value::Value;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rebalance {
    pub enabled: bool,
    /// How long load is watched before each decision.
    pub window: Duration,
    /// The most bytes a second that moves copy to one volume.
    pub copy_rate: u64,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self { enabled: true, window: Duration::from_secs(30), copy_rate: 256 * MIB }
    }
}

impl Rebalance {
    pub(crate) fn read(value: Value) -> Result<Self, Fault> {
        let fields = value.fields(&["enabled", "window", "copy_rate"])?;
        let default = Self::default();
        Ok(Self {
            enabled: fields.optional("enabled", parse_bool)?.unwrap_or(default.enabled),
            window: fields.optional("window", parse_window)?.unwrap_or(default.window),
            copy_rate: fields
                .optional("copy_rate", |text| parse_size_from(text.trim_end_matches("/s"), 64 * KIB))?
                .unwrap_or(default.copy_rate),
        })
    }
}

fn parse_window(text: &str) -> Result<Duration, Invalid> {
    let window = parse_duration(text)?;
    if !(Duration::from_millis(100)..=Duration::from_hours(24)).contains(&window) {
        return Err(invalid!("{text:?} is out of range; give from 100ms to 24h"));
    }
    Ok(window)
}
