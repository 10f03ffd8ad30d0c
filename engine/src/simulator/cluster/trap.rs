//! Makes something happen at a chosen step of whatever management is doing.

use std::sync::{Arc, Mutex};

use crate::lock;

type Spring = Box<dyn FnOnce() + Send>;

/// A step is the sending or the answering of an order, or the start or the end of a commit.
#[derive(Clone, Default)]
pub struct Trap(Arc<Mutex<Option<(u64, Spring)>>>);

impl Trap {
    pub fn set(&self, steps: u64, spring: impl FnOnce() + Send + 'static) {
        *lock(&self.0) = Some((steps, Box::new(spring)));
    }

    pub fn pass(&self) {
        let sprung =
            lock(&self.0).take_if(|(steps, _)| std::mem::replace(steps, steps.saturating_sub(1)) == 0);
        sprung.into_iter().for_each(|(_, spring)| spring());
    }

    /// Returns whether it had sprung.
    pub fn clear(&self) -> bool {
        lock(&self.0).take().is_none()
    }
}
