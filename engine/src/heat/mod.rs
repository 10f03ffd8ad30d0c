//! Finding bottlenecks, and deciding what to move.
//!
//! Reactors count host accesses (`counter`, `ranges`, `filter`) and volumes publish their activity
//! (`activity`). At the end of each window each node takes a `census`, `observer` makes a `model` of it
//! all, and `policy`, a pure function, turns that into decisions.

mod activity;
mod census;
mod counter;
mod filter;
mod model;
mod observer;
mod policy;
mod ranges;
mod spot;
#[cfg(test)]
mod tests;
mod verdict;

pub use self::activity::{Exchange, Message, keep_time, publish};
pub use self::census::Census;
pub use self::counter::{Counter, Filters};
pub use self::model::{Model, Site};
pub use self::observer::Observer;
pub use self::policy::decide;
pub use self::spot::Spot;
pub use self::verdict::{Decision, Plan, Verdict};
