//! An NVMe controller on PCIe, driven from user space.
//!
//! Each queue has a pair of rings to itself, and polls it. Whatever can block (the admin queue, abort and
//! reset) is left to the controller's keeper thread. All but `vfio.rs` and `sysfs.rs` know the controller
//! only as [`Hardware`] and an [`Iommu`](dma::Iommu), so a model can stand in for it.

mod admin;
mod dma;
mod keeper;
#[cfg(test)]
mod model;
mod queue;
mod ring;
mod sysfs;
#[cfg(test)]
mod tests;
mod vfio;

use std::io;
use std::sync::Arc;

use self::keeper::{Keeper, Request};
pub use self::sysfs::{Function, list};
use super::{Device, Fence, OpenError, Queue};

/// A controller's registers, and the memory that it can reach.
trait Hardware: Send + Sync {
    /// All ones if the controller has vanished.
    fn read(&self, offset: u32) -> u32;
    /// The controller sees what was written to memory before this.
    fn write(&self, offset: u32, value: u32);
    /// Where the registers end.
    fn register_bytes(&self) -> usize;
    /// Cuts the controller off from memory, for good.
    fn isolate(&self);
    fn space(&self) -> &Arc<dma::Space>;
}

struct PcieDevice {
    keeper: Arc<Keeper>,
    numa_node: Option<u32>,
    fence: Fence,
}

/// Takes the controller at a PCI address, which VFIO gives to one process at a time, and resets it.
/// `name` is for messages.
pub fn open(name: &str, address: &str, namespace: u32) -> Result<Arc<dyn Device>, OpenError> {
    let unusable = |problem| OpenError::Nvme { name: name.into(), problem };
    let function = Function::find(address).map_err(unusable)?;
    let hardware = vfio::open(name, address, function.vfio_group().map_err(unusable)?)?;
    let keeper = Keeper::start(name, Arc::new(hardware), namespace).map_err(unusable)?;
    Ok(Arc::new(PcieDevice { keeper, numa_node: function.numa_node, fence: Fence::of_pci(address) }))
}

impl Device for PcieDevice {
    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.keeper.ask(Request::Measure))
    }

    fn queue(&self) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(queue::PcieQueue::new(self.keeper.clone())?))
    }

    fn numa_node(&self) -> Option<u32> {
        self.numa_node
    }

    fn fence(&self) -> Fence {
        self.fence.clone()
    }
}
