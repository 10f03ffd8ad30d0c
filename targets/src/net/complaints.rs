//! Warnings that a peer can cause at will. They are rationed, so that a flood fills neither the log nor
//! a reactor's time.

use std::fmt::Arguments;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(10);
const COMPLAINTS_PER_PERIOD: u64 = 100;

/// When the period began, and how many complaints it has had.
static RATION: Mutex<Option<(Instant, u64)>> = Mutex::new(None);

/// Logs a warning about a peer, unless there have been too many of late.
#[cold]
pub fn complain(message: Arguments<'_>) {
    let now = Instant::now();
    let mut ration = crate::lock(&RATION);
    let (began, count) = ration.filter(|&(began, _)| now - began < PERIOD).unwrap_or((now, 0));
    *ration = Some((began, count + 1));
    drop(ration);
    if count < COMPLAINTS_PER_PERIOD {
        tracing::warn!("{message}");
    } else if count == COMPLAINTS_PER_PERIOD {
        tracing::warn!("too many warnings about peers; leaving more out for up to {PERIOD:?}");
    }
}
