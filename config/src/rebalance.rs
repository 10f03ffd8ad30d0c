//! The `rebalance` section: whether and when hot data moves.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::units::{parse_bool, parse_duration};
use crate::value::Value;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rebalance {
    pub enabled: bool,
    /// How long load is watched before each decision.
    pub window: Duration,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self { enabled: true, window: Duration::from_secs(30) }
    }
}

impl Rebalance {
    pub(crate) fn read(value: Value) -> Result<Self, Fault> {
        let fields = value.fields(&["enabled", "window"])?;
        let default = Self::default();
        Ok(Self {
            enabled: fields.optional("enabled", parse_bool)?.unwrap_or(default.enabled),
            window: fields.optional("window", parse_window)?.unwrap_or(default.window),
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
