//! The devices of a mirrored aggregate. It opens as long as one of them is sound, and leaves alone any
//! that it cannot use.

use std::path::PathBuf;

use spillway_config::{self as config, Backing, format_size};
use spillway_nvme::device::OpenError;
use uuid::Uuid;

use super::drive::Contents;
use super::label::Redundancy;
use super::{Access, Aggregate, Drive, Label, SLAB_BYTES, new_uuid};
use crate::Error;
use crate::catalog::AggregateRecord;
use crate::store::{self, Legs};

const REPLACED: &str = "has been replaced, so its data is old; attach a device that was in use last, and \
                        list it in the configuration";

/// An aggregate's devices, or those that have replaced them.
pub fn devices_in_use(
    wanted: &config::Aggregate,
    known: Option<&AggregateRecord>,
) -> impl Iterator<Item = config::Device> {
    wanted.devices.iter().map(move |listed| {
        let replacement = known.and_then(|known| known.replaced.get(&listed.backing.name()));
        match replacement.filter(|&path| wanted.devices.iter().all(|other| other.backing.name() != *path)) {
            Some(path) => {
                config::Device { backing: Backing::Path { path: path.into(), size_bytes: None }, ..*listed }
            }
            None => listed.clone(),
        }
    })
}

pub fn open_drives(
    wanted: &config::Aggregate,
    known: Option<&AggregateRecord>,
    open: impl Fn(&config::Device) -> Result<Drive, Error>,
) -> Result<Vec<Drive>, Error> {
    let open = |device: config::Device| match open(&device) {
        // A device that is in use has another owner, who may be writing the other legs too.
        Err(Error::Open(error)) if wanted.mirrored && !error.is_in_use() => {
            Ok(Drive::unopened(&device, &error))
        }
        opened => opened,
    };
    devices_in_use(wanted, known).map(open).collect()
}

/// A device that was replaced or has missed writes cannot know it, so without a good one only the catalog
/// can tell. This precedes every write: the label of such a device must never become the newest.
pub(super) fn refuse_old_devices(
    known: &AggregateRecord,
    drives: &[Drive],
    contents: &[Contents],
) -> Result<(), Error> {
    let mut labelled = drives.iter().zip(contents).filter_map(|(drive, contents)| match contents {
        Contents::Label { device, .. } => Some((drive, device)),
        _ => None,
    });
    let leg = |(_, device): (_, &Uuid)| known.devices.iter().position(|member| member == device);
    let members: Legs = labelled.clone().filter_map(leg).collect();
    let Some((drive, _)) = labelled.next().filter(|_| !known.devices.is_empty()) else { return Ok(()) };
    if members.is_empty() {
        return Err(drive.error(REPLACED));
    }
    let is_lacking = |id| known.stale.get(id).is_some_and(|&stale| members.without(stale).is_empty());
    known.volumes.iter().find(|(_, id)| is_lacking(id)).map_or(Ok(()), |(volume, _)| {
        let problem = format!("cannot be opened: {}", store::OpenError::NoWholeLeg);
        Err(Error::Volume { volume: volume.clone(), problem })
    })
}

impl Aggregate {
    pub fn is_mirror(&self) -> bool {
        self.label.layout == Redundancy::Mirror
    }

    /// None, unless this is a mirror.
    pub fn present_legs(&self) -> Legs {
        (0..self.drives.len()).filter(|&leg| self.is_mirror() && self.drives[leg].absent.is_none()).collect()
    }

    /// Puts the drives in the label's order. With `random`, blank ones fill the gaps and add legs.
    pub(super) fn arrange_mirror(
        mut label: Label,
        drives: Vec<Drive>,
        contents: Vec<Contents>,
        random: Option<&mut fastrand::Rng>,
    ) -> Result<Self, Error> {
        let mut places: Vec<Option<Drive>> = label.devices.iter().map(|_| None).collect();
        let (mut others, mut unwritten, mut cut) = (Vec::new(), false, Legs::default());
        let (needed, mut replaced) = (label.first_free_slab(0) * SLAB_BYTES, None);
        for (drive, contents) in drives.into_iter().zip(contents) {
            let absent = |cause: &str| Drive::absent(drive.name.clone(), cause.to_owned());
            match contents {
                Contents::Foreign(problem) => others.push(absent(&problem)),
                _ if drive.planned_bytes()? < needed => others.push(absent("is too small")),
                Contents::Blank if random.is_none() => others.push(absent("is blank")),
                Contents::Blank => others.push(drive),
                Contents::Label { label: own, device } => {
                    let place =
                        label.devices.iter().position(|&member| member == device && own.uuid == label.uuid);
                    let Some(place) = place.filter(|&place| places[place].is_none()) else {
                        replaced = Some(drive.error(REPLACED));
                        others.push(absent("is a copy, or has been replaced"));
                        continue;
                    };
                    if drive.size_bytes()? < needed {
                        cut = cut.with(Legs::one(place));
                    }
                    unwritten |= own.generation != label.generation;
                    places[place] = Some(drive);
                }
            }
        }
        if let Some(error) = replaced.filter(|_| places.iter().all(Option::is_none)) {
            return Err(error);
        }
        unwritten |= others.iter().any(|drive| drive.absent.is_none());
        others.sort_by_key(|drive| drive.absent.is_some());
        let mut others = others.into_iter();
        let unlisted =
            |number| Drive::absent(format!("number {number}"), "is not in the configuration".into());
        let mut drives: Vec<Drive> = places
            .into_iter()
            .zip(1..)
            .map(|(drive, number)| drive.or_else(|| others.next()).unwrap_or_else(|| unlisted(number)))
            .collect();
        if let Some(random) = random {
            drives.extend(others.filter(|drive| drive.absent.is_none()));
            label.devices.resize_with(drives.len(), || new_uuid(random));
        }
        Ok(Self { label, drives, cut, former_owner: String::new(), unwritten })
    }

    /// A missing file is made as large as the other legs. `None` if `path` is the leg's own device.
    pub fn open_replacement(&self, leg: usize, path: PathBuf) -> Result<Option<Drive>, Error> {
        let size_bytes = (self.label.first_free_slab(0) + self.free_slabs(&self.label)?[0]) * SLAB_BYTES;
        let is_own = path.display().to_string() == self.drives[leg].name && self.drives[leg].absent.is_none();
        if path.to_str().is_some_and(Backing::is_nvme_name) {
            return is_own.then_some(None).ok_or_else(|| {
                Error::Invalid(format!(
                    "device {path:?} cannot be opened while the node runs; list it in the configuration, and restart the node"
                ))
            });
        }
        let backing = Backing::Path { size_bytes: (!path.exists()).then_some(size_bytes), path };
        let (max_iops, max_bandwidth) = self.drives[leg].caps;
        let access = Access { node: &self.label.owner, create: true, seize: false, wait: true };
        match Drive::open(&config::Device { backing, max_iops, max_bandwidth }, access) {
            Err(Error::Open(OpenError::InUse { .. })) if is_own => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// The leg's own device may be overwritten whatever it holds, and a cut file grows back.
    pub fn check_replacement(&self, leg: usize, new: Option<&Drive>, force: bool) -> Result<(), Error> {
        let Some(new) = new else { return Ok(()) };
        let (needed, size) = (self.label.first_free_slab(0) * SLAB_BYTES, new.planned_bytes()?);
        if size < needed {
            return Err(new.error(format!(
                "has {}, and the mirror needs {}; choose a larger one",
                format_size(size),
                format_size(needed)
            )));
        }
        if new.volatile != self.drives[leg].volatile {
            return Err(self.label.error("is in memory, and cannot take a lasting device".into()));
        }
        match new.examine()? {
            Contents::Label { label, .. } if label.uuid == self.label.uuid => Ok(()),
            Contents::Label { .. } | Contents::Foreign(_) if !force => {
                Err(new.error("holds data; choose a blank one, or erase it with `--force`"))
            }
            _ => Ok(()),
        }
    }

    /// No volume may count the leg as whole.
    pub fn replace(
        &mut self,
        leg: usize,
        new: Option<Drive>,
        random: &mut fastrand::Rng,
    ) -> Result<(), Error> {
        let outgoing =
            new.map(|new| (std::mem::replace(&mut self.drives[leg], new), self.label.devices[leg]));
        let size_bytes = self.label.first_free_slab(0) * SLAB_BYTES;
        self.drives[leg].extend_to(size_bytes)?;
        self.renew_identity(leg, random)?;
        // A label that does not list its own device tells, with no catalog, that this was replaced. The
        // device may well be dead.
        if let Some((drive, identity)) = outgoing {
            _ = self.label.write_to(&drive, identity);
        }
        Ok(())
    }

    /// Precedes every rebuild, so that no earlier device of this leg can pass for the rebuilt one.
    pub fn renew_identity(&mut self, leg: usize, random: &mut fastrand::Rng) -> Result<(), Error> {
        let mut label = self.label.clone();
        label.devices[leg] = new_uuid(random);
        self.label.generation += 1;
        label.generation = self.label.generation;
        // The leg goes first: were a crash to leave its new identity on the others alone, it would be a stranger.
        self.write_label_on(leg, &label)?;
        self.label = label;
        self.rewrite_label()
    }
}
