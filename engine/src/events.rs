//! The node's recent decisions and troubles, in memory. Each also goes to the log.

use std::collections::VecDeque;
use std::time::SystemTime;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const EVENTS_MAX: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Lun,
    Snapshot,
    Aggregate,
    StripeSet,
    Volume,
    Space,
    MoveStarted,
    MoveStalled,
    MoveCompleted,
    Rebalance,
    Node,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// From 1, for this run of the node.
    pub sequence: u64,
    pub time_unix_ms: u64,
    pub kind: EventKind,
    pub message: String,
}

impl EventKind {
    pub(crate) fn log(self, message: &str) {
        tracing::info!(event = serde_json::json!(self).as_str(), "{message}");
    }
}

pub fn unix_time_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

#[derive(Default)]
pub struct Events(VecDeque<Event>);

impl Events {
    pub fn record(&mut self, kind: EventKind, message: String) {
        kind.log(&message);
        self.keep(kind, message);
    }

    pub fn record_unless_last(&mut self, kind: EventKind, message: String) {
        if self.0.back().is_none_or(|last| last.message != message) {
            self.record(kind, message);
        }
    }

    /// Unless the same is still in the list.
    pub fn record_once(&mut self, kind: EventKind, message: String) {
        if self.0.iter().all(|event| event.message != message) {
            self.record(kind, message);
        }
    }

    /// For one that is in its own node's log.
    pub fn keep(&mut self, kind: EventKind, message: String) {
        let sequence = self.0.back().map_or(1, |last| last.sequence + 1);
        if self.0.len() == EVENTS_MAX {
            self.0.pop_front();
        }
        self.0.push_back(Event { sequence, time_unix_ms: unix_time_ms(), kind, message });
    }

    /// The oldest first.
    pub fn list(&self) -> Vec<Event> {
        self.0.iter().cloned().collect()
    }
}
