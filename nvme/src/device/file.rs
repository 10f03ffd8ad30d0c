//! A file or block device, and what its two kinds of queue have in common.
//!
//! All queues use one open file description. The lock belongs to it, and the kernel keeps it for as long
//! as any command uses it, even after the process has died.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use rustix::fs::{FlockOperation, SeekFrom, flock, seek};
use rustix::io::Errno;

use super::held::{Held, Slot};
use super::threads::ThreadQueue;
use super::uring::UringQueue;
use super::{Command, Completion, Device, Fence, Queue};
use crate::buffer::PAGE_BYTES;

/// How commands reach a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// io_uring, or threads where it is denied.
    Uring,
    /// Blocking calls on a few threads for each queue.
    Threads,
}

impl Backend {
    /// `SPILLWAY_IO=threads` keeps off io_uring.
    pub fn from_environment() -> Self {
        if std::env::var_os("SPILLWAY_IO").is_some_and(|value| value == "threads") {
            Self::Threads
        } else {
            Self::Uring
        }
    }
}

pub struct LockedFile {
    pub file: File,
    pub is_block: bool,
    pub is_direct: bool,
    /// The page cache reports lost writes to one flush only, and later flushes would wrongly succeed.
    pub has_lost_writes: AtomicBool,
}

impl Drop for LockedFile {
    /// Every queue has drained by now, but the kernel keeps the file, and so its lock, while it tears a ring down.
    fn drop(&mut self) {
        // At worst the lock lasts until then.
        _ = flock(&self.file, FlockOperation::Unlock);
    }
}

impl LockedFile {
    /// Takes in the result of one system call for a command. `None` means that the rest must be issued again.
    pub fn conclude(&self, held: &mut Held, slot: Slot, result: Result<usize, Errno>) -> Option<Completion> {
        let command = held.command(slot);
        let result = match (command, result) {
            (_, Err(Errno::INTR | Errno::AGAIN)) => return None,
            (Command::Discard { .. }, Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL)) => Ok(()),
            (Command::Flush, Err(errno)) if !self.is_direct => {
                self.has_lost_writes.store(true, Ordering::Relaxed);
                Err(errno.into())
            }
            (Command::Flush, Ok(_)) if self.has_lost_writes.load(Ordering::Relaxed) => Err(Errno::IO.into()),
            (_, Err(errno)) => Err(errno.into()),
            (_, Ok(bytes)) if bytes >= command.transfer_bytes() => Ok(()),
            (Command::Read { .. }, Ok(0)) => Err(io::ErrorKind::UnexpectedEof.into()),
            (_, Ok(0)) => Err(io::ErrorKind::WriteZero.into()),
            (_, Ok(bytes)) => {
                held.advance(slot, bytes);
                return None;
            }
        };
        let tag = held.tag(slot);
        held.release(slot);
        Some(Completion { tag, result })
    }
}

pub struct FileDevice {
    pub locked: Arc<LockedFile>,
    pub backend: Backend,
    pub size_max_bytes: u64,
    pub numa_node: Option<u32>,
    pub fence: Fence,
}

impl Device for FileDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        let bytes = seek(&self.locked.file, SeekFrom::End(0))?.min(self.size_max_bytes);
        Ok(bytes - bytes % PAGE_BYTES as u64)
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        if self.backend == Backend::Uring {
            match UringQueue::new(self.locked.clone()) {
                Ok(queue) => return Ok(Box::new(queue)),
                Err(error) => warn_of_threads(&error),
            }
        }
        Ok(Box::new(ThreadQueue::new(self.locked.clone())?))
    }

    fn numa_node(&self) -> Option<u32> {
        self.numa_node
    }

    fn fence(&self) -> Fence {
        self.fence.clone()
    }
}

fn warn_of_threads(error: &io::Error) {
    static WARNED: Once = Once::new();
    let remedy = match Errno::from_io_error(error) {
        Some(Errno::NOMEM) => "raise the locked-memory limit to 8 MiB (`ulimit -l 8192`, or LimitMEMLOCK=8M)",
        Some(Errno::MFILE | Errno::NFILE) => "raise the limit on open files (`ulimit -n`)",
        Some(Errno::PERM | Errno::ACCESS) => {
            "run `sysctl kernel.io_uring_disabled=0`, and allow the io_uring calls in any seccomp profile"
        }
        _ => "use Linux 5.6 or later, and allow the io_uring calls in any seccomp profile",
    };
    WARNED.call_once(|| {
        tracing::warn!(
            "io_uring is unavailable ({error}), so devices use slower threads; for full speed, {remedy}"
        );
    });
}
