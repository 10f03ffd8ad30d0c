//! The `space` section: how a node behaves as its volumes fill.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Fault;
use crate::units::{parse_duration_within, parse_percent};
use crate::value::Value;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Space {
    /// How full a volume is when hosts are warned and parts start to leave it.
    pub soft_threshold_percent: u64,
    /// How often the master of a stripe set asks its members whether they are low in space.
    pub poll: Duration,
}

impl Default for Space {
    fn default() -> Self {
        Self { soft_threshold_percent: 85, poll: Duration::from_secs(1) }
    }
}

impl Space {
    pub(crate) fn read(value: Value) -> Result<Self, Fault> {
        let (fields, default) = (value.fields(&["soft_threshold", "poll"])?, Self::default());
        let percent = |text: &str| parse_percent(text, 20..=100);
        let poll = |text: &str| parse_duration_within(text, "10ms"..="10m");
        Ok(Self {
            soft_threshold_percent: fields
                .optional("soft_threshold", percent)?
                .unwrap_or(default.soft_threshold_percent),
            poll: fields.optional("poll", poll)?.unwrap_or(default.poll),
        })
    }
}
