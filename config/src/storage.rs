//! The `aggregates` and `stripe_sets` sections: devices, and the volumes on them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::device::{Backing, Device, read_device};
use crate::error::{Fault, Invalid, invalid};
use crate::names::{parse_name, parse_reference};
use crate::units::{MIB, format_size, parse_bool, parse_choice, parse_size, parse_size_from};
use crate::value::{Unique, Value};

const RENAME: &str = "rename one of the two";
pub const STRIPE_WIDTH_DEFAULT_BYTES: u64 = MIB;
const STRIPE_WIDTH_MAX_BYTES: u64 = 1024 * MIB;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Aggregate {
    pub name: String,
    /// In a cluster, the node that formats and first serves it. If absent, the first that lists it.
    pub owner: Option<String>,
    /// It is never relocated from this node.
    pub pinned: bool,
    /// Every device holds everything. Otherwise they are joined end to end.
    pub mirrored: bool,
    /// At least one, and two for a mirror.
    pub devices: Vec<Device>,
    /// At least one. Their names are unique in the whole node.
    pub volumes: Vec<Volume>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub name: String,
    /// If absent, an equal share of what the volumes with a size leave.
    pub size_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeSet {
    pub name: String,
    /// Two or more, all different.
    pub volumes: Vec<String>,
    pub width_bytes: u64,
    pub algorithm: Algorithm,
}

/// The order in which a LUN's stripes visit the volumes of its set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    RoundRobin,
    #[default]
    Permuted,
    PermutedByRegion,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::RoundRobin => "round_robin",
            Self::Permuted => "permuted",
            Self::PermutedByRegion => "permuted_by_region",
        }
    }
}

pub fn parse_algorithm(text: &str) -> Result<Algorithm, Invalid> {
    let all = [Algorithm::RoundRobin, Algorithm::Permuted, Algorithm::PermutedByRegion];
    parse_choice(text, &all.map(|algorithm| (algorithm.name(), algorithm)))
}

pub fn parse_stripe_width(text: &str) -> Result<u64, Invalid> {
    let bytes = parse_size(text)?;
    if !(MIB..=STRIPE_WIDTH_MAX_BYTES).contains(&bytes) || !bytes.is_multiple_of(MIB) {
        let most = format_size(STRIPE_WIDTH_MAX_BYTES);
        return Err(invalid!("{text:?} is not a stripe width; give a multiple of 1 MiB, up to {most}"));
    }
    Ok(bytes)
}

pub(crate) fn read_aggregates(
    entries: Vec<Value>,
    node: &str,
    is_in_cluster: bool,
) -> Result<Vec<Aggregate>, Fault> {
    let mut names = Unique::new("aggregate name", RENAME);
    let mut volume_names = Unique::new("volume name", RENAME);
    let mut device_names = Unique::new("device", "list each device once");
    let mut aggregates = Vec::new();
    for entry in entries {
        let fields = entry.fields(&["name", "owner", "pinned", "layout", "devices", "volumes"])?;
        if let Some(value) = fields.get("owner").or(fields.get("pinned")).filter(|_| !is_in_cluster) {
            return Err(value.fault("this is for a node in a cluster; add a `cluster` section, or remove it"));
        }
        let owner = fields.optional("owner", parse_name)?;
        let pinned = fields.optional("pinned", parse_bool)?.unwrap_or(false);
        let name = names.parse(fields.require("name")?, parse_name)?;
        let layouts = [("single", false), ("mirror", true)];
        let mirrored = fields.optional("layout", |text| parse_choice(text, &layouts))?.unwrap_or(false);
        let device_list = fields.require("devices")?;
        let devices = device_list.some_items("device")?;
        if mirrored && devices.len() < 2 {
            return Err(device_list.fault(format!("the mirror {name:?} has one device; list two or more")));
        }
        let devices = devices
            .into_iter()
            .map(|item| read_device(item, node, &mut device_names))
            .collect::<Result<_, _>>()?;
        let volume_list = fields.require("volumes")?;
        let volumes =
            volume_list.some_items("volume")?.into_iter().map(|item| read_volume(item, &mut volume_names));
        let aggregate =
            Aggregate { name, owner, pinned, mirrored, devices, volumes: volumes.collect::<Result<_, _>>()? };
        check_volumes_fit(&aggregate).map_err(|invalid| volume_list.fault(invalid))?;
        aggregates.push(aggregate);
    }
    Ok(aggregates)
}

fn read_volume<'a>(entry: Value<'a>, names: &mut Unique<'a, String>) -> Result<Volume, Fault> {
    if entry.is_scalar() {
        return Ok(Volume { name: names.parse(entry, parse_name)?, size_bytes: None });
    }
    let fields = entry.fields(&["name", "size"])?;
    Ok(Volume {
        name: names.parse(fields.require("name")?, parse_name)?,
        size_bytes: fields.optional("size", |text| parse_size_from(text, MIB))?,
    })
}

/// The size of a device that the file leaves out is known only once the device is open.
fn check_volumes_fit(aggregate: &Aggregate) -> Result<(), Invalid> {
    let size = |device: &Device| match device.backing {
        Backing::Path { size_bytes, .. } => size_bytes,
        Backing::Memory { size_bytes } => Some(size_bytes),
        Backing::Pci { .. } | Backing::NvmeTcp { .. } => None,
    };
    let sizes = aggregate.devices.iter().map(size).collect::<Option<Vec<u64>>>();
    let room = sizes.and_then(|sizes| {
        sizes.into_iter().reduce(if aggregate.mirrored { u64::min } else { u64::saturating_add })
    });
    let wanted = aggregate.volumes.iter().filter_map(|volume| volume.size_bytes).fold(0, u64::saturating_add);
    match room {
        Some(room) if wanted > room => Err(invalid!(
            "the volumes take {}, but the devices hold {}; shrink the volumes or enlarge the devices",
            format_size(wanted),
            format_size(room)
        )),
        _ => Ok(()),
    }
}

pub(crate) fn read_stripe_sets(
    entries: Vec<Value>,
    known_volumes: Option<&[&str]>,
) -> Result<Vec<StripeSet>, Fault> {
    let mut names = Unique::new("stripe set name", RENAME);
    let mut sets = Vec::new();
    for entry in entries {
        let fields = entry.fields(&["name", "volumes", "width", "algorithm"])?;
        let name = names.parse(fields.require("name")?, parse_name)?;
        let list = fields.require("volumes")?;
        let mut members = Unique::new("volume", "list each volume once");
        let read = |item| members.parse(item, |text| parse_reference(text, "volume", known_volumes));
        let volumes: Vec<_> = list.items().into_iter().map(read).collect::<Result<_, _>>()?;
        if volumes.len() < 2 {
            return Err(list.fault(format!("the stripe set {name:?} is too small; list two volumes or more")));
        }
        sets.push(StripeSet {
            name,
            volumes,
            width_bytes: fields.optional("width", parse_stripe_width)?.unwrap_or(STRIPE_WIDTH_DEFAULT_BYTES),
            algorithm: fields.optional("algorithm", parse_algorithm)?.unwrap_or_default(),
        });
    }
    Ok(sets)
}
