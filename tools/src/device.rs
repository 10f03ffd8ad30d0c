//! `spillway device`: this machine's NVMe controllers, and which driver has each. It needs no node.

use clap::Subcommand;
use serde::Serialize;
use spillway_config::parse_pci_address;
use spillway_nvme::device::pcie::{self, Function};

use crate::Outcome;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Show the NVMe controllers on PCIe
    List,
    /// Hand a controller to VFIO, for a `pci` device; one that is in use is refused
    Bind {
        /// As in 0000:5e:00.0
        #[arg(value_parser = parse_pci_address)]
        address: String,
    },
    /// Hand a controller back to the kernel's driver; one that is in use is refused
    Unbind {
        /// As in 0000:5e:00.0
        #[arg(value_parser = parse_pci_address)]
        address: String,
    },
}

#[derive(Serialize)]
struct Controller {
    address: String,
    driver: Option<String>,
    iommu_group: Option<u32>,
    numa_node: Option<u32>,
    disks: Vec<String>,
    model: String,
}

impl From<Function> for Controller {
    fn from(Function { address, driver, iommu_group, numa_node, disks, model, .. }: Function) -> Self {
        Self { address, driver, iommu_group, numa_node, disks, model }
    }
}

impl Command {
    pub fn run(self, output: Output) -> Outcome {
        match self {
            Self::List => {
                let controllers: Vec<_> = pcie::list().into_iter().map(Controller::from).collect();
                output.print(&controllers, |controllers| describe(controllers))
            }
            Self::Bind { address } => output.print(&hand_over(&address, Function::bind)?, |_| {
                format!("VFIO has {address} until the next boot; list it as {{ pci: \"{address}\" }}")
            }),
            Self::Unbind { address } => output.print(&hand_over(&address, Function::unbind)?, |_| {
                format!("the kernel's driver has {address}")
            }),
        }
    }
}

fn hand_over(address: &str, change: fn(&Function) -> Result<Function, String>) -> Outcome<Controller> {
    let changed = Function::find(address).and_then(|function| change(&function));
    Ok(changed.map_err(|problem| format!("controller {address}: {problem}"))?.into())
}

fn describe(controllers: &[Controller]) -> String {
    if controllers.is_empty() {
        return "this machine has no NVMe controller on PCIe".into();
    }
    let or_dash = |text: Option<String>| text.filter(|text| !text.is_empty()).unwrap_or_else(|| "-".into());
    let row = |controller: &Controller| {
        [
            controller.address.clone(),
            or_dash(controller.driver.clone()),
            or_dash(controller.iommu_group.map(|group| group.to_string())),
            or_dash(controller.numa_node.map(|node| node.to_string())),
            or_dash(Some(controller.disks.join(","))),
            controller.model.escape_debug().to_string(),
        ]
    };
    table(["ADDRESS", "DRIVER", "IOMMU GROUP", "NUMA NODE", "DISKS", "MODEL"], controllers.iter().map(row))
}
