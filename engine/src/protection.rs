//! What data survives where it lies. Nothing automatic puts data where it survives less.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What data survives. A greater value survives all that a lesser one does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Protection {
    /// False in memory, where a restart loses it.
    pub lasting: bool,
    /// How many devices can fail with no loss.
    pub device_failures: u8,
}

impl Protection {
    /// Of data that each of `copies` devices holds.
    pub(crate) fn of_copies(copies: usize, is_volatile: bool) -> Self {
        let device_failures = if is_volatile { 0 } else { copies.saturating_sub(1) as u8 };
        Self { lasting: !is_volatile, device_failures }
    }

    /// Completes "it was made to survive", for a protection that data has fallen short of.
    pub(crate) fn as_goal(self) -> String {
        if self.device_failures == 0 { "a restart".into() } else { self.to_string() }
    }
}

/// Completes "it survives".
impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.lasting, self.device_failures) {
            (false, _) => f.write_str("no restart"),
            (true, 0) => f.write_str("no failed device"),
            (true, 1) => f.write_str("1 failed device"),
            (true, count) => write!(f, "{count} failed devices"),
        }
    }
}
