//! An aggregate: devices under one label, divided into slabs for its volumes.
//!
//! Opening one is two steps. `plan` only reads, and refuses whatever is doubtful; `apply` writes.

mod drive;
mod label;
mod mirror;
mod roots;

use spillway_config::{self as config, Config, format_size};
use uuid::Uuid;

use self::drive::Contents;
pub use self::drive::{Access, Drive, inspect_device};
pub use self::label::{Copy, Label, SLAB_BYTES, VolumeLabel};
use self::label::{LABEL_BYTES, Redundancy, Run};
pub use self::mirror::{devices_in_use, open_drives};
pub use self::roots::OLD_DEVICE_REMEDY;
use crate::catalog::AggregateRecord;
use crate::catalog::history::CLUSTER_REMEDY;
use crate::job::VolumeId;
use crate::store::{self, Legs, Place, Queues};
use crate::{Error, Protection};

const DEVICES_MAX: usize = 64;
/// Block addresses have 40 bits.
const VOLUME_MAX_BYTES: u64 = 1 << 50;

pub struct Aggregate {
    pub label: Label,
    /// In the order of the label's devices.
    pub drives: Vec<Drive>,
    /// The legs of a mirror that were found shorter, or older, than they had been.
    pub cut: Legs,
    /// The node that the label named when it was read.
    pub former_owner: String,
    /// The label differs from what some device holds.
    unwritten: bool,
}

/// What opening an aggregate needs to know of the node.
pub struct Context<'a> {
    pub config: &'a Config,
    /// The catalog's identity, and its record of the aggregate.
    pub catalog: Uuid,
    pub known: Option<&'a AggregateRecord>,
    /// Erase devices that hold something else.
    pub force: bool,
}

pub fn new_uuid(random: &mut fastrand::Rng) -> Uuid {
    uuid::Builder::from_random_bytes(random.u128(..).to_le_bytes()).into_uuid()
}

impl Aggregate {
    /// An aggregate as its devices describe it, for reading alone. `None` if they are all blank.
    pub fn inspect(name: &str, drives: Vec<Drive>) -> Result<Option<Self>, Error> {
        let contents = examine(name, &drives, None)?;
        newest(&contents).map(|label| Self::arrange(label, drives, contents, None)).transpose()
    }

    pub fn plan(
        wanted: &config::Aggregate,
        drives: Vec<Drive>,
        context: &Context,
        random: &mut fastrand::Rng,
    ) -> Result<Self, Error> {
        let name = wanted.name.as_str();
        let layout = if wanted.mirrored { Redundancy::Mirror } else { Redundancy::Single };
        let (contents, known) = (examine(name, &drives, Some(context))?, context.known);
        let found = newest(&contents);
        let is_other = known.is_some_and(|known| found.as_ref().is_none_or(|label| label.uuid != known.uuid));
        if is_other && !context.force && !drives.iter().all(|drive| drive.volatile) {
            return Err(drives[0].error(format!(
                "does not hold aggregate {name:?}, which the catalog knows; attach the right device, or start the \
                 aggregate anew with `serve --force`, after which what its LUNs had there is lost"
            )));
        }
        if let Some(known) = known.filter(|_| !is_other) {
            mirror::refuse_old_devices(known, &drives, &contents)?;
        }
        let label = found.unwrap_or_else(|| Label {
            generation: 0,
            is_outdated: false,
            name: name.to_owned(),
            uuid: new_uuid(random),
            catalog: context.catalog,
            owner: context.config.node.clone(),
            layout,
            slab_bytes: SLAB_BYTES,
            devices: Vec::new(),
            volumes: Vec::new(),
        });
        if label.layout != layout {
            return Err(label.error("was made with the other `layout`, which cannot be changed; restore that, and move the LUNs to a new aggregate".into()));
        }
        let mut aggregate = Self::arrange(label, drives, contents, Some(random))?;
        let drives = &aggregate.drives;
        if drives.len() > DEVICES_MAX || drives.iter().any(|drive| drive.volatile != drives[0].volatile) {
            return Err(aggregate.label.error(format!(
                "mixes memory with lasting devices, or has over {DEVICES_MAX}; split it in two"
            )));
        }
        aggregate.former_owner = std::mem::replace(&mut aggregate.label.owner, context.config.node.clone());
        aggregate.unwritten |= aggregate.former_owner != context.config.node || aggregate.label.is_outdated;
        Ok(aggregate)
    }

    /// Puts the drives in the label's order. With `random`, blank ones join the aggregate.
    fn arrange(
        mut label: Label,
        drives: Vec<Drive>,
        contents: Vec<Contents>,
        random: Option<&mut fastrand::Rng>,
    ) -> Result<Self, Error> {
        if label.layout == Redundancy::Mirror {
            return Self::arrange_mirror(label, drives, contents, random);
        }
        let mut places: Vec<Option<Drive>> = label.devices.iter().map(|_| None).collect();
        let (mut blank, mut unwritten) = (Vec::new(), false);
        for (drive, contents) in drives.into_iter().zip(contents) {
            let Contents::Label { label: own, device } = contents else {
                blank.push(drive);
                continue;
            };
            let place = label.devices.iter().position(|&member| member == device);
            let Some(place) = place.filter(|&place| own.uuid == label.uuid && places[place].is_none()) else {
                return Err(drive
                    .error(format!("is a copy, or from another aggregate named {:?}; remove it", own.name)));
            };
            if drive.size_bytes()? < label.first_free_slab(place) * SLAB_BYTES && label.holds_data_on(place) {
                return Err(drive.error("is shorter than when it was formatted; restore it to its full size"));
            }
            unwritten |= own.generation != label.generation;
            places[place] = Some(drive);
        }
        unwritten |= !blank.is_empty();
        let (mut blank, mut drives) = (blank.into_iter(), Vec::new());
        for (place, drive) in places.into_iter().enumerate() {
            // A crash can have come between labelling one device and the next.
            let drive = drive.or_else(|| if label.holds_data_on(place) { None } else { blank.next() });
            let missing =
                || label.error(format!("lacks its device number {}; list all of its devices", place + 1));
            drives.push(drive.ok_or_else(missing)?);
        }
        if let Some(random) = random {
            drives.extend(blank);
            label.devices.resize_with(drives.len(), || new_uuid(random));
        }
        Ok(Self { label, drives, cut: Legs::default(), former_owner: String::new(), unwritten })
    }

    /// Adds the volumes that are missing, and grows those that are given a larger size.
    pub fn plan_volumes(
        &mut self,
        wanted: &[config::Volume],
        known: Option<&AggregateRecord>,
        spare_ids: &mut impl Iterator<Item = VolumeId>,
        random: &mut fastrand::Rng,
    ) -> Result<(), Error> {
        let mut label = self.label.clone();
        let is_new =
            |volume: &&config::Volume| self.label.volumes.iter().all(|known| known.name != volume.name);
        let mut shares =
            wanted.iter().filter(is_new).filter(|volume| volume.size_bytes.is_none()).count() as u64;
        let (sized, sharing): (Vec<_>, Vec<_>) =
            wanted.iter().partition(|volume| volume.size_bytes.is_some());
        for volume in sized.into_iter().chain(sharing) {
            if is_new(&volume) {
                let (name, uuid) = (volume.name.clone(), new_uuid(random));
                let id = known.and_then(|known| known.volumes.get(&name).copied());
                let id =
                    id.or_else(|| spare_ids.find(|id| label.volumes.iter().all(|other| other.id != *id)));
                let id =
                    id.ok_or_else(|| label.error(format!("has no number for its new volume {name:?}")))?;
                label.volumes.push(VolumeLabel { id, name, uuid, runs: Vec::new(), blank: true });
            }
            let slabs = match volume.size_bytes {
                Some(bytes) => bytes.div_ceil(SLAB_BYTES),
                None if is_new(&volume) => {
                    shares -= 1;
                    (self.free_slabs(&label)?.iter().sum::<u64>() / (shares + 1)).max(1)
                }
                None => continue,
            };
            self.enlarge(&mut label, &volume.name, slabs)?;
        }
        self.unwritten |= label != self.label || label.volumes.iter().any(|volume| volume.blank);
        self.label = label;
        Ok(())
    }

    /// Formats what is new and writes the label, if anything has changed.
    pub fn apply(&mut self, random: &mut fastrand::Rng) -> Result<(), Error> {
        self.drives.iter_mut().try_for_each(|drive| drive.extend_to(0))?;
        if !std::mem::take(&mut self.unwritten) {
            return Ok(());
        }
        // The label goes first, so that a crash never leaves a device with data and no label.
        self.rewrite_label()?;
        let mut label = self.label.clone();
        for volume in label.volumes.iter_mut().filter(|volume| volume.blank) {
            let legs = self.present_legs();
            for (places, block) in
                store::first_blocks(volume.uuid.into_bytes(), random.u64(..), &volume.geometry(), legs)
            {
                self.drives_at(places[0]).iter().try_for_each(|drive| {
                    self.drives[drive].write(&places.map(|place| place.offset), &block)
                })?;
            }
            volume.blank = false;
        }
        if label == self.label { Ok(()) } else { self.write_label(label) }
    }

    /// Gives a volume free slabs, those of an enlarged device too.
    pub fn grow(&mut self, volume: &str, size_bytes: u64) -> Result<(), Error> {
        let mut label = self.label.clone();
        self.enlarge(&mut label, volume, size_bytes.div_ceil(SLAB_BYTES))?;
        if label == self.label { Ok(()) } else { self.write_label(label) }
    }

    /// The catalog's record, with what `known` says besides if that is of this aggregate.
    pub fn record(&self, known: Option<&AggregateRecord>, now_unix_ms: u64) -> AggregateRecord {
        let (uuid, volumes) = (
            self.label.uuid,
            self.label.volumes.iter().map(|volume| (volume.name.clone(), volume.id)).collect(),
        );
        let protection = Some(self.protection());
        match known.filter(|known| known.uuid == uuid) {
            Some(known) => AggregateRecord { volumes, protection, ..known.clone() },
            None => AggregateRecord {
                uuid,
                volumes,
                devices: Vec::new(),
                stale: Default::default(),
                replaced: Default::default(),
                scrubbed_unix_ms: now_unix_ms,
                generations: Default::default(),
                protection,
            },
        }
    }

    /// With all of its devices.
    pub fn protection(&self) -> Protection {
        Protection::of_copies(if self.is_mirror() { self.drives.len() } else { 1 }, self.drives[0].volatile)
    }

    /// What makes a volume's queues, on the thread that will use them.
    pub fn queues(&self, capped: bool) -> impl FnOnce() -> std::io::Result<Queues> + Send + use<> {
        let device = |drive: &Drive| {
            drive.absent.is_none().then(|| if capped { drive.capped.clone() } else { drive.device.clone() })
        };
        let devices: Vec<_> = self.drives.iter().map(device).collect();
        move || {
            devices.iter().map(|device| device.as_ref().map(|device| device.queue()).transpose()).collect()
        }
    }

    /// Of each device, or of the smallest leg of a mirror.
    pub fn free_slabs(&self, label: &Label) -> Result<Vec<u64>, Error> {
        if self.is_mirror() {
            let sizes = self.drives.iter().filter_map(|drive| drive.planned_bytes().ok());
            return Ok(vec![
                (sizes.min().unwrap_or(0) / SLAB_BYTES).saturating_sub(label.first_free_slab(0)),
            ]);
        }
        let free = |(place, drive): (usize, &Drive)| {
            Ok((drive.planned_bytes()? / SLAB_BYTES).saturating_sub(label.first_free_slab(place)))
        };
        self.drives.iter().enumerate().map(free).collect()
    }

    fn enlarge(&self, label: &mut Label, name: &str, slabs: u64) -> Result<(), Error> {
        let free = self.free_slabs(label)?;
        let index =
            label.volumes.iter().position(|volume| volume.name == name).expect("the caller found the volume");
        let mut lacking = slabs.saturating_sub(label.volumes[index].slabs());
        let size = |slabs: u64| format_size(slabs.saturating_mul(SLAB_BYTES));
        if lacking > free.iter().sum() {
            return Err(Error::Conflict(format!(
                "volume {name:?} needs {} more, in slabs of {}, and aggregate {:?} has {} free; enlarge a device or ask for less",
                size(lacking),
                size(1),
                label.name,
                size(free.iter().sum()),
            )));
        }
        if slabs * SLAB_BYTES > VOLUME_MAX_BYTES {
            return Err(Error::Invalid(format!(
                "volume {name:?} would be over {}; use several",
                format_size(VOLUME_MAX_BYTES)
            )));
        }
        for (device, free) in free.into_iter().enumerate() {
            let run = Run { device, first: label.first_free_slab(device), count: free.min(lacking) };
            label.volumes[index].runs.extend((run.count > 0).then_some(run));
            lacking -= run.count;
        }
        Ok(())
    }

    pub fn hand_over(&mut self, successor: String) -> Result<(), Error> {
        if successor == self.label.owner {
            Ok(())
        } else {
            self.write_label(Label { owner: successor, ..self.label.clone() })
        }
    }

    pub fn rewrite_label(&mut self) -> Result<(), Error> {
        self.write_label(self.label.clone())
    }

    /// A mirror needs it on one leg only: the newest label is the one that counts.
    fn write_label(&mut self, mut label: Label) -> Result<(), Error> {
        // A write that fails may still have reached a device, so its generation is never used again.
        self.label.generation += 1;
        label.generation = self.label.generation;
        let results: Vec<_> =
            (0..self.drives.len()).map(|place| self.write_label_on(place, &label)).collect();
        if !(self.is_mirror() && results.iter().any(Result::is_ok)) {
            results.into_iter().collect::<Result<(), _>>()?;
        }
        self.label = label;
        Ok(())
    }

    fn write_label_on(&self, place: usize, label: &Label) -> Result<(), Error> {
        label.write_to(&self.drives[place], label.devices[place])
    }

    /// The drives that hold a place of a volume: its own device, or each leg that is present.
    pub fn drives_at(&self, place: Place) -> Legs {
        if self.is_mirror() { self.present_legs() } else { Legs::one(place.device) }
    }
}

impl Label {
    fn write_to(&self, drive: &Drive, identity: Uuid) -> Result<(), Error> {
        let blocks = self
            .encode(identity)
            .ok_or_else(|| self.error("has too many volumes for its label; use fewer".into()))?;
        drive.write(&[0, LABEL_BYTES as u64], &blocks)
    }

    fn error(&self, problem: String) -> Error {
        Error::Aggregate { aggregate: self.name.clone(), problem }
    }

    fn holds_data_on(&self, device: usize) -> bool {
        self.volumes.iter().any(|volume| !volume.blank && volume.runs.iter().any(|run| run.device == device))
    }
}

/// What each drive holds: nothing, or a label of this aggregate. A mirror that has a label goes on without
/// the drives that hold anything else.
fn examine(name: &str, drives: &[Drive], context: Option<&Context>) -> Result<Vec<Contents>, Error> {
    let examine = |drive: &Drive| {
        let problem = match drive.examine()? {
            Contents::Foreign(problem) => problem,
            Contents::Label { label, .. }
                if context.is_some_and(|context| {
                    context.catalog != label.catalog && context.config.cluster.is_some()
                }) =>
            {
                format!(
                    "holds aggregate {:?} of node {:?} from another cluster, from a node on its own, or from before etcd \
                     lost its data; correct its path, or bring a lone node's catalog along with `spillway cluster \
                     import`. If etcd lost its data, {CLUSTER_REMEDY}. `serve --force` erases the device",
                    label.name, label.owner
                )
            }
            Contents::Label { label, .. }
                if context.is_some_and(|context| context.catalog != label.catalog) =>
            {
                format!(
                    "holds aggregate {:?} of node {:?}, which this node's catalog does not know; give that node's \
                 `state_dir`, rebuild the catalog with `spillway recover`, or erase the device with `serve --force`",
                    label.name, label.owner
                )
            }
            // No slip of the pen in the configuration erases this node's own data, even with force.
            Contents::Label { label, .. } if label.name != name => {
                return Err(drive.error(format!(
                    "belongs to aggregate {:?}, not {name:?}; list it under that name",
                    label.name
                )));
            }
            contents => return Ok(contents),
        };
        if context.is_some_and(|context| context.force) && drive.absent.is_none() {
            Ok(Contents::Blank)
        } else {
            Ok(Contents::Foreign(problem))
        }
    };
    let found: Vec<Result<Contents, Error>> = drives.iter().map(examine).collect();
    let is_mirror = found.iter().any(
        |found| matches!(found, Ok(Contents::Label { label, .. }) if label.layout == Redundancy::Mirror),
    );
    let accept = |(found, drive): (Result<Contents, Error>, &Drive)| match found {
        Err(Error::Device { problem, .. }) if is_mirror => Ok(Contents::Foreign(problem)),
        Ok(Contents::Foreign(problem)) if !is_mirror => Err(drive.error(problem)),
        found => found,
    };
    found.into_iter().zip(drives).map(accept).collect()
}

fn newest(contents: &[Contents]) -> Option<Label> {
    let labels = contents
        .iter()
        .filter_map(|contents| if let Contents::Label { label, .. } = contents { Some(label) } else { None });
    labels.max_by_key(|label| label.generation).cloned()
}
