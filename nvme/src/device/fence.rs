//! What keeps a device's former owner from writing to it.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FenceKind {
    /// It binds this machine's processes only, and cannot be taken from one that is merely paused.
    Lock,
    /// The device itself refuses every other host, and the reservation can be seized.
    Reservation,
    None,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fence {
    pub kind: FenceKind,
    /// For people: why it is of this kind, and what it does not cover.
    pub reason: &'static str,
}

impl Fence {
    pub const FILE: Self =
        Self { kind: FenceKind::Lock, reason: "it has a file lock, which binds only this machine" };
    pub const VFIO: Self =
        Self { kind: FenceKind::Lock, reason: "VFIO gives it to one process, which binds only this machine" };
    pub const MEMORY: Self = Self { kind: FenceKind::None, reason: "it is in one process's memory" };
}

/// Why every command fails once a device's reservation is lost. It is never taken again.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("this node is fenced: its reservation was taken over, or the target has lost it")]
pub struct Fenced;

impl Fenced {
    pub fn is_cause_of(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|cause| cause.is::<Self>())
    }
}
