//! What keeps a device's former owner from writing to it.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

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
    /// Equal on two nodes only if they reach the same device and their fences exclude each other. It is empty
    /// without a fence.
    pub scope: String,
}

impl Fence {
    pub fn of_memory() -> Self {
        Self::none("it is in one process's memory")
    }

    /// Of whatever is at the path now.
    pub fn of_path(path: &Path) -> Self {
        fs::metadata(path).map_or(Self::none("its path leads to nothing here"), |found| Self::of_file(&found))
    }

    pub fn of_pci(address: &str) -> Self {
        Self::lock("VFIO gives it to one process, which binds only this machine", &format!("pci:{address}"))
    }

    pub(super) fn of_file(metadata: &Metadata) -> Self {
        let object = match metadata.file_type().is_block_device() {
            true => format!("block:{}", metadata.rdev()),
            false => format!("file:{}:{}", metadata.dev(), metadata.ino()),
        };
        Self::lock("it takes a lock, which binds only this machine", &object)
    }

    pub(super) fn none(reason: &'static str) -> Self {
        Self { kind: FenceKind::None, reason, scope: String::new() }
    }

    fn lock(reason: &'static str, object: &str) -> Self {
        match fs::read_to_string("/proc/sys/kernel/random/boot_id") {
            Ok(boot) => Self { kind: FenceKind::Lock, reason, scope: format!("{}:{object}", boot.trim()) },
            Err(_) => Self::none("its lock binds one machine, and without /proc nothing tells which this is"),
        }
    }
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
