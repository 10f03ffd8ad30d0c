//! One entry of an aggregate's `devices`.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::front_end::{NVME_TCP_PORT, default_name, parse_address};
use crate::names::parse_nqn;
use crate::units::{KIB, MIB, parse_count, parse_rate_from, parse_size_from};
use crate::value::{Unique, Value};

/// The key that names each kind of device, and the others that go with it.
const KINDS: [(&str, &[&str]); 4] = [
    ("path", &["size"]),
    ("memory", &[]),
    ("pci", &["namespace"]),
    ("nvme_tcp", &["subsystem", "namespace", "host"]),
];
const KEYS: &[&str] = &[
    "path",
    "size",
    "memory",
    "pci",
    "nvme_tcp",
    "subsystem",
    "namespace",
    "host",
    "max_iops",
    "max_bandwidth",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    pub backing: Backing,
    pub max_iops: Option<u64>,
    /// Bytes a second.
    pub max_bandwidth: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Backing {
    /// A file or a block device. With a size, a missing file is created.
    Path { path: PathBuf, size_bytes: Option<u64> },
    /// Lost when the process ends.
    Memory { size_bytes: u64 },
    /// A namespace of a controller that VFIO has.
    Pci { address: String, namespace: u32 },
    /// A namespace of another target, which knows this node as `host`.
    NvmeTcp { address: SocketAddr, subsystem: String, namespace: u32, host: String },
}

impl Backing {
    /// How messages, the status and the catalog name the device.
    pub fn name(&self) -> String {
        match self {
            Self::Path { path, .. } => path.display().to_string(),
            Self::Memory { .. } => "memory".into(),
            Self::Pci { address, .. } => format!("pci:{address}"),
            Self::NvmeTcp { address, subsystem, namespace, .. } => {
                format!("nvme_tcp:{address}/{subsystem}/{namespace}")
            }
        }
    }

    /// Whether `text` starts as the name of a PCIe or remote device does.
    pub fn is_nvme_name(text: &str) -> bool {
        text.starts_with("pci:") || text.starts_with("nvme_tcp:")
    }
}

/// A PCI address as the kernel writes it. The domain may be left out.
pub fn parse_pci_address(text: &str) -> Result<String, Invalid> {
    let number = |part: &str| u32::from_str_radix(part, 16).ok().filter(|_| !part.starts_with('+'));
    let parse = || {
        let (slot, function) = text.split_once('.')?;
        let (domain, bus, device) = match slot.split(':').map(number).collect::<Option<Vec<_>>>()?[..] {
            [bus, device] => (0, bus, device),
            [domain, bus, device] => (domain, bus, device),
            _ => return None,
        };
        let function = number(function).filter(|&function| bus < 256 && device < 32 && function < 8)?;
        Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
    };
    parse().ok_or_else(|| {
        invalid!(
            "{text:?} is not a PCI address; write it like \"0000:5e:00.0\", as `spillway device list` does"
        )
    })
}

pub(crate) fn read_device<'a>(
    entry: Value<'a>,
    node: &str,
    names: &mut Unique<'a, String>,
) -> Result<Device, Fault> {
    let fields = entry.fields(KEYS)?;
    let mut kinds = KINDS.iter().filter_map(|&(kind, keys)| Some((kind, keys, fields.get(kind)?)));
    let mut details = KINDS.iter().flat_map(|&(_, keys)| keys).filter(|key| fields.get(key).is_some());
    let (kind, value) = match (kinds.next(), kinds.next()) {
        (Some((kind, keys, value)), None) if details.all(|key| keys.contains(key)) => (kind, value),
        _ => {
            return Err(entry.fault(
                "this is not one kind of device; give either path (and size), memory, pci (and namespace), or \
                 nvme_tcp and subsystem (and namespace and host)",
            ));
        }
    };
    let device_size = |text: &str| parse_size_from(text, MIB);
    let namespace =
        fields.optional("namespace", |text| parse_count(text, 1..=0xffff_fffe))?.unwrap_or(1) as u32;
    let backing = match kind {
        "path" => Backing::Path { path: value.path()?, size_bytes: fields.optional("size", device_size)? },
        "memory" => Backing::Memory { size_bytes: value.parse(device_size)? },
        "pci" => Backing::Pci { address: value.parse(parse_pci_address)?, namespace },
        _ => Backing::NvmeTcp {
            address: value.parse(|text| parse_address(text, NVME_TCP_PORT))?,
            subsystem: fields.require("subsystem")?.parse(parse_nqn)?,
            namespace,
            host: fields.optional("host", parse_nqn)?.unwrap_or_else(|| default_name("nqn", node) + ":host"),
        },
    };
    if kind != "memory" {
        names.add(backing.name(), value)?;
    }
    Ok(Device {
        backing,
        max_iops: fields.optional("max_iops", |text| parse_count(text, 1..=1_000_000_000))?,
        max_bandwidth: fields.optional("max_bandwidth", |text| parse_rate_from(text, 4 * KIB))?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    fn read(devices: &str) -> Result<Vec<Backing>, String> {
        let yaml = format!("node: n\naggregates: [{{ name: a, volumes: [v], devices: [{devices}] }}]");
        let config = Config::parse(yaml.as_bytes(), "/x.yaml".as_ref()).map_err(|error| error.to_string())?;
        Ok(config.aggregates[0].devices.iter().map(|device| device.backing.clone()).collect())
    }

    #[test]
    fn nvme_devices_get_their_defaults() {
        let remote = Backing::NvmeTcp {
            address: "192.0.2.7:4420".parse().unwrap(),
            subsystem: "nqn.s".into(),
            namespace: 3,
            host: "nqn.2026-12.local.spillway:n:host".into(),
        };
        assert_eq!(
            read("{ pci: 5E:00.0 }, { nvme_tcp: 192.0.2.7, subsystem: nqn.s, namespace: 3 }").unwrap(),
            [Backing::Pci { address: "0000:5e:00.0".into(), namespace: 1 }, remote]
        );
    }

    #[test]
    fn faulty_nvme_devices_are_refused() {
        for (devices, message) in [
            ("{ pci: ../5e:00.0 }", "not a PCI address"),
            ("{ pci: 5e:20.0 }", "not a PCI address"),
            ("{ pci: 5e:00.0, size: 1G }", "not one kind"),
            ("{ pci: 5e:00.0, path: x }", "not one kind"),
            ("{ pci: 5e:00.0, namespace: 0 }", "whole number from 1"),
            ("{ pci: 5e:00.0 }, { pci: 0000:5e:00.0, namespace: 2 }", "already used"),
            ("{ nvme_tcp: 192.0.2.7 }", "\"subsystem\" is missing"),
        ] {
            let error = read(devices).unwrap_err();
            assert!(error.contains(message), "{devices}: {error}");
        }
    }
}
