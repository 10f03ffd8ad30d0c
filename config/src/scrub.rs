//! The `scrub` section: how often every aggregate is read through and repaired.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::units::parse_duration;
use crate::value::Value;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrub {
    /// From the end of one scrub to the start of the next. If absent, only on demand.
    pub interval: Option<Duration>,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { interval: Some(Duration::from_hours(30 * 24)) }
    }
}

impl Scrub {
    pub(crate) fn read(value: Value) -> Result<Self, Fault> {
        let interval = value.fields(&["interval"])?.optional("interval", parse_interval)?;
        Ok(interval.map_or_else(Self::default, |interval| Self { interval }))
    }
}

fn parse_interval(text: &str) -> Result<Option<Duration>, Invalid> {
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    match parse_duration(text)? {
        interval if interval < Duration::from_secs(1) => {
            Err(invalid!("{text:?} is too short; give 1s or more, or never"))
        }
        interval => Ok(Some(interval)),
    }
}
