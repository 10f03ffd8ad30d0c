//! The mapped devices of one attachment: a switch over multipath legs, each of which has every path.
//!
//! Leg 0 takes the path with the least queue depth. Each other leg prefers the paths to one node.

use std::collections::BTreeSet;

use spillway_nvme::direct::Locations;

use super::disk::Disk;
use super::mapper::{self, Mapping};
use super::regions::{self, SECTOR_BYTES};

/// A device's UUID is this, the LUN's serial number, the attachment's name and its role, joined by colons.
const OWNER: &str = "SPILLWAY";
const SWITCH: &str = "switch";
const ANY: &str = "any";
/// dm-switch drops flushes. The device's end is therefore a linear target, which passes them on; a flush
/// through any node covers the whole LUN.
const TAIL_SECTORS: u64 = 8;

pub struct Attachment {
    pub name: String,
    /// The serial number.
    pub lun: String,
    /// Those that have a leg, in the order of their legs.
    pub nodes: Vec<u16>,
    /// The paths' device numbers.
    pub paths: Vec<String>,
    switched_sectors: u64,
}

/// The LUN, attachment and role of one of our devices.
fn identity(mapping: &Mapping) -> Option<[&str; 3]> {
    match mapping.uuid.split(':').collect::<Vec<_>>()[..] {
        [OWNER, lun, name, role] => Some([lun, name, role]),
        _ => None,
    }
}

fn is_part_of(mapping: &Mapping, name: &str) -> bool {
    identity(mapping).is_some_and(|[_, owner, _]| owner == name)
}

fn leg_table(sectors: u64, groups: [Vec<&str>; 2]) -> String {
    let group = |paths: &Vec<&str>| format!("queue-length 0 {} 1 {} 1", paths.len(), paths.join(" 1 "));
    let groups: Vec<String> = groups.iter().filter(|paths| !paths.is_empty()).map(group).collect();
    format!("0 {sectors} multipath 1 queue_if_no_path 0 {} 1 {}\n", groups.len(), groups.join(" "))
}

impl Attachment {
    pub fn all() -> Result<Vec<Self>, String> {
        let mappings = mapper::list()?;
        let read = |[lun, name, _]: [&str; 3]| {
            let table = mapper::table(name)?;
            let words: Vec<&str> = table.lines().next().unwrap_or_default().split(' ').collect();
            let node_of = |number: &&str| {
                identity(mappings.iter().find(|leg| leg.number == *number)?)?[2]
                    .strip_prefix("node")?
                    .parse()
                    .ok()
            };
            let any = mapper::table(&format!("{name}-{ANY}"))?;
            Ok(Self {
                name: name.into(),
                lun: lun.into(),
                nodes: words.iter().filter_map(node_of).collect(),
                paths: any.split_whitespace().filter(|word| word.contains(':')).map(String::from).collect(),
                switched_sectors: words.get(1).and_then(|word| word.parse().ok()).unwrap_or(0),
            })
        };
        mappings.iter().filter_map(identity).filter(|[.., role]| *role == SWITCH).map(read).collect()
    }

    pub fn named(name: &str) -> Result<Self, String> {
        let found = Self::all()?.into_iter().find(|attachment| attachment.name == name);
        found.ok_or_else(|| format!("nothing is attached as {name:?}; `spillway host status` lists what is"))
    }

    /// Makes the devices, or gives those that exist new paths and a new size. `nodes` is by disk.
    pub fn build(name: &str, lun: &str, disks: &[Disk], nodes: &[Option<u16>]) -> Result<Self, String> {
        let sectors = disks[0].sectors();
        if let Some(odd) = disks.iter().find(|disk| disk.sectors() != sectors) {
            return Err(format!(
                "{} and {odd} have different sizes; run `iscsiadm -m session --rescan`",
                disks[0]
            ));
        }
        if sectors <= TAIL_SECTORS {
            return Err(format!("the LUN has {} bytes, which is too few to divide", sectors * SECTOR_BYTES));
        }
        let attachment = Self {
            name: name.into(),
            lun: lun.into(),
            nodes: nodes.iter().flatten().copied().collect::<BTreeSet<_>>().into_iter().collect(),
            paths: disks.iter().map(|disk| disk.number.clone()).collect(),
            switched_sectors: (sectors - 1) / TAIL_SECTORS * TAIL_SECTORS,
        };
        let before = mapper::list()?;
        attachment.check_vacancy(&before, disks)?;
        let loaded = attachment.load(&before, sectors, nodes);
        // The legs that the switch does not use: after a failure, those that were just made.
        for unused in
            mapper::list()?.iter().filter(|leg| is_part_of(leg, name) && leg.name != name && !leg.is_open)
        {
            mapper::remove(&unused.name)?;
        }
        loaded.map(|()| attachment)
    }

    fn check_vacancy(&self, mappings: &[Mapping], disks: &[Disk]) -> Result<(), String> {
        let Self { name, lun, .. } = self;
        for mapping in mappings {
            let (other, is_wanted) =
                (&mapping.name, mapping.name == *name || self.legs().contains(&mapping.name));
            match identity(mapping).map(|[its_lun, its_name, _]| (its_lun == lun, its_name == name, its_name))
            {
                Some((true, true, _)) => {}
                Some((true, _, owner)) => {
                    return Err(format!("this LUN is attached as {owner:?}; use that name"));
                }
                Some((_, true, _)) => {
                    return Err(format!("{name:?} is another LUN; detach it, or choose another name"));
                }
                _ if is_wanted => {
                    return Err(format!("the device {other:?} exists already; choose another name"));
                }
                _ => {
                    if let Some(disk) = disks.iter().find(|disk| disk.holders().contains(other)) {
                        return Err(format!(
                            "{disk} is in use by the device {other:?}; if that is multipathd's, blacklist the LUN and \
                             run `multipath -f`"
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    fn roles(&self) -> impl Iterator<Item = String> {
        [ANY.to_owned()].into_iter().chain(self.nodes.iter().map(|node| format!("node{node}")))
    }

    /// Their names, in order.
    pub fn legs(&self) -> Vec<String> {
        self.roles().map(|role| format!("{}-{role}", self.name)).collect()
    }

    fn load(&self, existing: &[Mapping], sectors: u64, nodes: &[Option<u16>]) -> Result<(), String> {
        let put = |device: &str, role: &str, table: &str| {
            if existing.iter().any(|mapping| mapping.name == device) {
                return mapper::reload(device, table, role != SWITCH);
            }
            mapper::create(device, &[OWNER, &self.lun, &self.name, role].join(":"), table, role != SWITCH)
        };
        let preferred = [None].into_iter().chain(self.nodes.iter().copied().map(Some));
        for ((leg, role), preferred) in self.legs().iter().zip(self.roles()).zip(preferred) {
            let mut groups = [Vec::new(), Vec::new()];
            for (path, node) in self.paths.iter().zip(nodes) {
                groups[usize::from(preferred.is_some() && preferred != *node)].push(path.as_str());
            }
            put(leg, &role, &leg_table(sectors, groups))?;
        }
        let mappings = mapper::list()?;
        let number =
            |leg: &String| Some(mappings.iter().find(|mapping| mapping.name == *leg)?.number.as_str());
        let legs: Vec<&str> =
            self.legs().iter().map(number).collect::<Option<_>>().ok_or("a leg has vanished")?;
        let (switched, region) = (self.switched_sectors, regions::sectors_each(self.switched_sectors));
        let switch = format!("0 {switched} switch {} {region} 0 {} 0", legs.len(), legs.join(" 0 "));
        let tail = format!("{switched} {} linear {} {switched}", sectors - switched, legs[0]);
        put(&self.name, SWITCH, &format!("{switch}\n{tail}\n"))
    }

    /// Sends each region to the leg of its node, or to leg 0. `nodes` is by path, as are the `locations`.
    pub fn route(&self, locations: Option<&Locations>, nodes: &[Option<u16>]) -> Result<(), String> {
        let leg_of = |node: &Option<u16>| {
            self.nodes.iter().position(|&each| Some(each) == *node).map_or(0, |at| at + 1)
        };
        let legs: Vec<usize> = nodes.iter().map(leg_of).collect();
        let leg_at = |offset| {
            let first_path = locations.map_or(0, |locations| locations.direct_paths(offset)).trailing_zeros();
            legs.get(first_path as usize).map_or(0, |&leg| leg as u8)
        };
        let round_bytes = locations.and_then(Locations::round_bytes);
        regions::messages(self.switched_sectors, round_bytes, leg_at)
            .iter()
            .try_for_each(|message| mapper::message(&self.name, message))
    }

    /// `on_gone` runs once nothing can use the device any more.
    pub fn remove(&self, on_gone: impl FnOnce()) -> Result<(), String> {
        let name = &self.name;
        mapper::remove(name).map_err(|fault| match mapper::list() {
            Ok(mappings) if mappings.iter().any(|mapping| mapping.name == *name && mapping.is_open) => {
                format!("/dev/mapper/{name} is in use; unmount it first")
            }
            _ => fault,
        })?;
        on_gone();
        mapper::list()?
            .iter()
            .filter(|leg| is_part_of(leg, name))
            .try_for_each(|leg| mapper::remove(&leg.name))
    }
}
