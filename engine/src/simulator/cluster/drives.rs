//! Simulated devices that several nodes can reach, behind each kind of fence.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use spillway_nvme::device::{Command, Completion, Device, Fence, FenceKind, Fenced, OpenError, Queue};

use crate::Error;
use crate::aggregate::{Access, Drive};
use crate::simulator::device::{SimulatedDevice, SimulatedQueue};

/// One process's hold on a device.
struct Grip {
    device: SimulatedDevice,
    fence: Fence,
    is_alive: Arc<AtomicBool>,
    is_lost: AtomicBool,
}

pub struct SharedDevice {
    pub device: SimulatedDevice,
    pub fence: Fence,
    grip: Weak<Grip>,
    /// A reservation outlives its holder, who can have it back.
    reserved_by: Option<String>,
}

impl SharedDevice {
    pub fn new(device: SimulatedDevice, kind: FenceKind, name: &str) -> Self {
        let scope = if kind == FenceKind::None { String::new() } else { name.to_owned() };
        Self {
            device,
            fence: Fence { kind, reason: "it is simulated so", scope },
            grip: Weak::new(),
            reserved_by: None,
        }
    }

    pub fn open(&mut self, name: String, access: Access, is_alive: &Arc<AtomicBool>) -> Result<Drive, Error> {
        let holder = self.grip.upgrade();
        let is_held = holder.as_ref().is_some_and(|grip| grip.is_alive.load(Relaxed));
        match self.fence.kind {
            FenceKind::Lock if is_held => {
                return Err(OpenError::InUse { path: name.into(), holder: None }.into());
            }
            FenceKind::Reservation
                if !access.seize
                    && self.reserved_by.as_ref().is_some_and(|by| by != access.node)
                    && holder.is_some() =>
            {
                return Err(OpenError::Reserved { name, holder: "another node".into() }.into());
            }
            FenceKind::None => assert!(!is_held, "two nodes have a device without a fence open"),
            _ => {}
        }
        holder.iter().for_each(|grip| grip.is_lost.store(true, Relaxed));
        let (device, fence, is_alive) = (self.device.clone(), self.fence.clone(), is_alive.clone());
        let grip = Arc::new(Grip { device, fence, is_alive, is_lost: AtomicBool::new(false) });
        (self.grip, self.reserved_by) = (Arc::downgrade(&grip), Some(access.node.to_owned()));
        Ok(Drive::new(name, Arc::new(Gripped(grip))))
    }
}

struct Gripped(Arc<Grip>);

impl Device for Gripped {
    fn size_bytes(&self) -> io::Result<u64> {
        self.0.device.size_bytes()
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(GrippedQueue(self.0.clone(), SimulatedQueue::new(&self.0.device))))
    }

    fn fence(&self) -> Fence {
        self.0.fence.clone()
    }
}

struct GrippedQueue(Arc<Grip>, SimulatedQueue);

impl Queue for GrippedQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        // SAFETY: the caller's promise covers the inner queue, which is polled and drained with this one.
        unsafe { self.1.submit(command, tag, now) }
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        if self.0.is_alive.load(Relaxed) && !self.0.is_lost.load(Relaxed) {
            return self.1.poll(now, done);
        }
        done.extend(self.1.abort().map(|tag| Completion { tag, result: Err(io::Error::other(Fenced)) }));
    }

    fn deadline(&self) -> Option<Instant> {
        self.1.deadline()
    }

    fn drain(&mut self) {
        if self.0.is_lost.load(Relaxed) { self.1.abort().for_each(drop) } else { self.1.drain() }
    }
}
