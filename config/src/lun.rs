//! The `luns` section, and the rules for a LUN that the command line shares.

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::limits::Limits;
use crate::names::{Hosts, parse_host, parse_hosts, parse_name, parse_reference};
use crate::units::{parse_bool, parse_count, parse_size};
use crate::value::{Fields, Unique, Value};

/// The highest number in SCSI's flat addressing (SAM-5, 4.7.7.3).
pub const LUN_ID_MAX: u32 = 16383;
pub const SECTOR_DEFAULT_BYTES: u32 = 512;

/// A LUN to create.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lun {
    pub name: String,
    /// If absent, the lowest that no LUN has had.
    pub id: Option<u32>,
    /// A whole number of sectors, though not always of 4 KiB blocks.
    pub size_bytes: u64,
    pub placement: Placement,
    pub hosts: Hosts,
    /// 512 or 4096.
    pub sector_bytes: u32,
    pub read_only: bool,
    /// The rebalancer leaves a pinned LUN where it is.
    pub pinned: bool,
    #[serde(flatten)]
    pub limits: Limits,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Placement {
    /// Of the best protected volumes, that with the most room and the least load.
    #[default]
    Automatic,
    Volume(String),
    StripeSet(String),
}

pub fn parse_lun_id(text: &str) -> Result<u32, Invalid> {
    parse_count(text, 1..=LUN_ID_MAX.into()).map(|id| id as u32)
}

pub fn parse_sector_size(text: &str) -> Result<u32, Invalid> {
    match parse_size(text) {
        Ok(bytes @ (512 | 4096)) => Ok(bytes as u32),
        _ => Err(invalid!("{text:?} is not a sector size; use 512 or 4096")),
    }
}

pub fn check_lun_size(size_bytes: u64, sector_bytes: u32) -> Result<u64, Invalid> {
    if size_bytes == 0 || !size_bytes.is_multiple_of(sector_bytes.into()) {
        return Err(invalid!(
            "a LUN of {size_bytes} bytes is not one or more whole {sector_bytes}-byte sectors; give a size in a \
             binary unit, like 100MiB or 4GiB"
        ));
    }
    Ok(size_bytes)
}

pub(crate) fn read_luns(
    entries: Vec<Value>,
    volumes: Option<&[&str]>,
    stripe_sets: Option<&[&str]>,
) -> Result<Vec<Lun>, Fault> {
    const KEYS: &[&str] = &[
        "name",
        "id",
        "size",
        "volume",
        "stripe_set",
        "hosts",
        "sector_size",
        "read_only",
        "pinned",
        "max_iops",
        "max_bandwidth",
    ];
    let mut names = Unique::new("LUN name", "rename one of the two");
    let mut ids = Unique::new("LUN id", "choose another, or leave it out to get a free one");
    let read = |entry| {
        let fields = Value::fields(entry, KEYS)?;
        let sector_bytes = fields.optional("sector_size", parse_sector_size)?.unwrap_or(SECTOR_DEFAULT_BYTES);
        Ok(Lun {
            name: names.parse(fields.require("name")?, parse_name)?,
            id: fields.get("id").map(|id| ids.parse(id, parse_lun_id)).transpose()?,
            size_bytes: fields
                .require("size")?
                .parse(|text| check_lun_size(parse_size(text)?, sector_bytes))?,
            placement: read_placement(&fields, volumes, stripe_sets)?,
            hosts: fields.get("hosts").map(read_hosts).transpose()?.unwrap_or_default(),
            sector_bytes,
            read_only: fields.optional("read_only", parse_bool)?.unwrap_or(false),
            pinned: fields.optional("pinned", parse_bool)?.unwrap_or(false),
            limits: Limits::read(&fields)?,
        })
    };
    entries.into_iter().map(read).collect()
}

fn read_placement(
    fields: &Fields,
    volumes: Option<&[&str]>,
    stripe_sets: Option<&[&str]>,
) -> Result<Placement, Fault> {
    match (fields.get("volume"), fields.get("stripe_set")) {
        (None, None) => Ok(Placement::Automatic),
        (Some(name), None) => {
            name.parse(|text| parse_reference(text, "volume", volumes)).map(Placement::Volume)
        }
        (None, Some(name)) => {
            name.parse(|text| parse_reference(text, "stripe set", stripe_sets)).map(Placement::StripeSet)
        }
        (Some(_), Some(name)) => {
            Err(name.fault("the LUN also has a volume; keep either volume or stripe_set"))
        }
    }
}

fn read_hosts(list: Value) -> Result<Hosts, Fault> {
    match list.items()[..] {
        [] => Ok(Hosts::Named(Vec::new())),
        [only] => only.parse(parse_hosts),
        ref several => {
            let names: Vec<_> =
                several.iter().map(|item| item.parse(parse_host)).collect::<Result<_, _>>()?;
            Hosts::Named(names).checked().map_err(|invalid| list.fault(invalid))
        }
    }
}
