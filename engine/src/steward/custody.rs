//! Opening aggregates and closing them again: devices and labels first, then the volumes.

use std::collections::BTreeSet;
use std::time::Duration;

use spillway_config::{self as config, Config, format_size};
use spillway_nvme::device::{FenceKind, OpenError};
use uuid::Uuid;

use super::order::{Basis, Glimpse, Opening, Reach};
use super::upkeep::Upkeep;
use super::{Machine, PATIENCE, Steward};
use crate::aggregate::{
    Access, Aggregate, Context, Drive, SLAB_BYTES, VolumeLabel, devices_in_use, open_drives,
};
use crate::catalog::{AggregateRecord, Catalog, OpenRecord};
use crate::events::unix_time_ms;
use crate::job::VolumeId;
use crate::reactor::Reactor;
use crate::reactor::placement::{self, Cpu};
use crate::status::VolumeStatus;
use crate::store::Legs;
use crate::volume::{Blueprint, Gate, Member};
use crate::{BLOCK_BYTES, Error, EventKind, store};

/// 256 MiB of writes: about a quarter of a second to verify at a restart.
const POINT_BLOCKS: u64 = 1 << 16;
const CACHE_MIN_BYTES: u64 = 1 << 20;
/// How long jobs in progress get to end, before a relocation is called off.
const DRAIN_MAX: Duration = Duration::from_secs(5);

/// For one of `volumes` volumes of a node, as yet for reading alone.
pub(super) fn store_settings(config: &Config, volumes: usize) -> store::Settings {
    let cache_bytes = (config.cache_bytes / volumes.max(1) as u64).max(CACHE_MIN_BYTES) as usize;
    store::Settings {
        cache_bytes,
        point_blocks: POINT_BLOCKS,
        price: None,
        seed: 0,
        writable: false,
        stale: Default::default(),
    }
}

/// Of a volume that has the node to itself, and is only read.
pub fn blueprint(
    config: &Config,
    aggregate: &Aggregate,
    volume: &VolumeLabel,
    known: Option<&AggregateRecord>,
) -> Blueprint {
    let stale =
        known.and_then(|known| known.stale.get(&volume.id).copied()).unwrap_or_default().with(aggregate.cut);
    let is_reserved =
        aggregate.drives.iter().any(|drive| drive.device.fence().kind == FenceKind::Reservation);
    Blueprint {
        id: volume.id,
        name: volume.name.clone(),
        uuid: volume.uuid.into_bytes(),
        mirrored: aggregate.is_mirror(),
        geometry: volume.geometry(),
        store: store::Settings { stale, ..store_settings(config, 1) },
        space_poll: config.space.poll,
        may_be_fenced: is_reserved && config.cluster.is_some(),
    }
}

/// The NUMA node of each volume's first device.
fn neighbourhoods(aggregate: &Aggregate) -> impl Iterator<Item = Option<u32>> {
    aggregate.label.volumes.iter().map(|volume| aggregate.drives[volume.runs[0].device].device.numa_node())
}

/// All the aggregates of a node on its own, found in order and not yet written to.
pub struct Plan {
    /// Of each reactor.
    pub cpus: Vec<Cpu>,
    pub aggregates: Vec<Aggregate>,
}

impl Plan {
    pub fn make(
        config: &Config,
        catalog: &Catalog,
        machine: &impl Machine,
        allowed: &[Cpu],
        force: bool,
        random: &mut fastrand::Rng,
    ) -> Result<Self, Error> {
        let access = Access { node: &config.node, create: true, seize: false, wait: true };
        let known = |wanted: &config::Aggregate| catalog.aggregates.get(&wanted.name);
        let open = |wanted| open_drives(wanted, known(wanted), |device| machine.open(device, access));
        let drives: Vec<_> = config.aggregates.iter().map(open).collect::<Result<_, _>>()?;
        let mut aggregates = Vec::new();
        for (wanted, drives) in config.aggregates.iter().zip(drives) {
            let context = Context { config, catalog: catalog.head.uuid, known: known(wanted), force };
            let mut aggregate = Aggregate::plan(wanted, drives, &context, random)?;
            if let Some(volume) = aggregate.compare_roots(catalog.records(), context.known)? {
                return Err(older_than(&volume));
            }
            aggregates.push(aggregate);
        }
        let labelled =
            aggregates.iter().flat_map(|aggregate| &aggregate.label.volumes).map(|volume| volume.id);
        let mut spare_ids =
            (labelled.map(|id| id.0).max().unwrap_or(0).max(catalog.last_volume().0) + 1..).map(VolumeId);
        for (wanted, aggregate) in config.aggregates.iter().zip(&mut aggregates) {
            aggregate.plan_volumes(&wanted.volumes, known(wanted), &mut spare_ids, random)?;
        }
        let near: Vec<_> = aggregates.iter().flat_map(neighbourhoods).collect();
        let cpus = placement::reactor_cpus(config.cores.as_deref(), allowed, &near)?;
        let (mut names, mut present) = (BTreeSet::new(), BTreeSet::new());
        for volume in aggregates.iter().flat_map(|aggregate| &aggregate.label.volumes) {
            if !present.insert(volume.id) {
                return Err(number_is_taken(&volume.name));
            }
            if !names.insert(&volume.name) {
                let problem = "exists in another aggregate already; give the new one another name".to_owned();
                return Err(Error::Volume { volume: volume.name.clone(), problem });
            }
        }
        check_volumes_present(catalog, &present)?;
        Ok(Self { cpus, aggregates })
    }
}

/// For a node on its own.
pub fn older_than(volume: &str) -> Error {
    Error::Catalog(format!(
        "is older than volume {volume:?}, so it must be an old copy; put the one back that was in use last, or \
         move `catalog.redb` out of the state folder and run `spillway recover`"
    ))
}

fn number_is_taken(volume: &str) -> Error {
    let problem =
        "has the number of another volume, which was made while this one was away; serve its aggregate from \
                   a node of its own with `spillway recover`, and copy the data"
            .to_owned();
    Error::Volume { volume: volume.to_owned(), problem }
}

fn check_volumes_present(catalog: &Catalog, volumes: &BTreeSet<VolumeId>) -> Result<(), Error> {
    let needed =
        catalog.layouts().flat_map(|layout| layout.volumes().into_iter().map(move |id| (id, layout)));
    let Some((id, layout)) = needed.into_iter().find(|(id, _)| !volumes.contains(id)) else { return Ok(()) };
    let mut recorded = catalog
        .aggregates
        .iter()
        .flat_map(|(aggregate, record)| record.volumes.iter().map(move |volume| (aggregate, volume)));
    let (aggregate, (volume, _)) = recorded.find(|&(_, (_, &known))| known == id).ok_or_else(|| {
        Error::Catalog(format!(
            "puts LUN {:?} on an unknown volume; move it away and run `spillway recover`",
            layout.lun().name
        ))
    })?;
    let problem = format!(
        "holds {} on its volume {volume:?}; keep both in the configuration until that is moved or deleted",
        layout.description
    );
    Err(Error::Aggregate { aggregate: aggregate.clone(), problem })
}

enum Planned {
    Sound(Box<Aggregate>),
    Newer { volume: String },
}

impl<M: Machine> Steward<M> {
    fn wanted(&self, name: &str) -> Result<config::Aggregate, Error> {
        self.config.aggregates.iter().find(|wanted| wanted.name == name).cloned().ok_or_else(|| {
            let node = &self.config.node;
            Error::Conflict(format!(
                "node {node:?} does not list aggregate {name:?}; add it to that node's configuration"
            ))
        })
    }

    pub(super) fn inspect(&self, name: &str) -> Result<Vec<Reach>, Error> {
        let (wanted, known) = (self.wanted(name)?, AggregateRecord::load(&*self.records, name)?);
        let uuid = known.as_ref().map(|known| known.uuid).unwrap_or_default();
        let reach = |device: config::Device| {
            let fence = self.staff.waiter.inspect(&device, &self.config.node, uuid);
            fence.map(|fence| fence.scope).map_err(|error| error.to_string())
        };
        Ok(devices_in_use(&wanted, known.as_ref()).map(reach).collect())
    }

    /// Takes no fence from another node, and frees the devices at once.
    pub(super) fn glimpse(&self, name: &str) -> Result<Glimpse, Error> {
        let access = Access { node: &self.config.node, create: false, seize: false, wait: false };
        let drives = open_drives(&self.wanted(name)?, None, |device| self.staff.waiter.open(device, access))?;
        let Some(aggregate) = Aggregate::inspect(name, drives)? else { return Ok(Vec::new()) };
        let status = |volume: &VolumeLabel| VolumeStatus {
            name: volume.name.clone(),
            node: aggregate.label.owner.clone(),
            aggregate: name.to_owned(),
            raw_bytes: volume.slabs() * SLAB_BYTES,
            used_bytes: aggregate.used_blocks(volume) * BLOCK_BYTES,
            ..VolumeStatus::default()
        };
        Ok(aggregate.label.volumes.iter().map(status).collect())
    }

    /// Opens an aggregate of a cluster. Its volumes serve nobody until the leader has reconciled them. If one
    /// is newer than the catalog, this returns its name instead.
    pub(super) fn open(&mut self, opening: &Opening) -> Result<Option<String>, Error> {
        if self.aggregate_index(&opening.aggregate).is_ok() {
            return Ok(None);
        }
        let opened = self.plan(opening).and_then(|planned| match planned {
            Planned::Sound(aggregate) => self.install(*aggregate).map(|()| None),
            Planned::Newer { volume } => Ok(Some(volume)),
        });
        // That is the administrator's to mend, where a device that is in use is the cluster's.
        let is_refused = |error: &&Error| match error {
            Error::Open(error) => !error.is_in_use(),
            error => !matches!(error, Error::Unavailable(_)),
        };
        if let Some(error) =
            opened.as_ref().err().filter(|_| opening.basis == Basis::Owner).filter(is_refused)
        {
            self.refusal.get_or_insert_with(|| error.to_string());
        }
        opened
    }

    fn plan(
        &mut self,
        Opening { aggregate: name, catalog, spare_ids, basis, scopes }: &Opening,
    ) -> Result<Planned, Error> {
        let (wanted, known) = (self.wanted(name)?, AggregateRecord::load(&*self.records, name)?);
        let (node, machine) = (&self.config.node, &self.staff.waiter);
        let access =
            Access { node, create: *basis == Basis::Owner, seize: false, wait: *basis != Basis::Takeover };
        let is_the_owners = |device: &config::Device| {
            machine.inspect(device, node, Uuid::nil()).is_ok_and(|fence| scopes.contains(&fence.scope))
        };
        let drives = open_drives(&wanted, known.as_ref(), |device| match machine.open(device, access) {
            Err(Error::Open(OpenError::Reserved { .. })) if is_the_owners(device) => {
                machine.open(device, Access { seize: true, ..access })
            }
            // A leg that the last owner had dropped, and still has reserved.
            Err(Error::Open(error @ OpenError::Reserved { .. }))
                if wanted.mirrored && matches!(basis, Basis::Takeover | Basis::Forced) =>
            {
                Ok(Drive::unopened(device, &error))
            }
            opened => opened,
        })?;
        let refuse = |problem: String| Error::Aggregate { aggregate: name.clone(), problem };
        if *basis == Basis::Takeover
            && !scopes.is_subset(&drives.iter().map(|drive| drive.device.fence().scope).collect())
        {
            return Err(refuse(format!("has a device that node {node:?} could not fence")));
        }
        let force = self.force && *basis == Basis::Owner;
        let context = Context { config: &self.config, catalog: *catalog, known: known.as_ref(), force };
        let mut aggregate = Aggregate::plan(&wanted, drives, &context, &mut self.random)?;
        if let Some(volume) = aggregate.compare_roots(&*self.records, known.as_ref())? {
            return Ok(Planned::Newer { volume });
        }
        if known.is_none() && !aggregate.label.volumes.is_empty() {
            let others = AggregateRecord::load_all(&*self.records)?;
            let is_taken = |id| others.values().any(|other| other.volumes.values().any(|&own| own == id));
            if let Some(volume) = aggregate.label.volumes.iter().find(|volume| is_taken(volume.id)) {
                return Err(number_is_taken(&volume.name));
            }
        }
        if *basis == Basis::Handover && aggregate.former_owner != *node {
            return Err(refuse(format!(
                "has a label on node {node:?} that was not handed over, so the devices there are copies; correct their paths"
            )));
        }
        // Volumes are added and grown by the configuration of the node that an aggregate starts on.
        if *basis == Basis::Owner {
            let mut spare_ids = spare_ids.iter().copied();
            aggregate.plan_volumes(&wanted.volumes, known.as_ref(), &mut spare_ids, &mut self.random)?;
        }
        Ok(Planned::Sound(Box::new(aggregate)))
    }

    pub fn install_all(&mut self, plan: Plan, catalog: &mut Catalog) -> Result<(), Error> {
        // Labels name the catalog, so that must be there first.
        if catalog.is_unstamped() {
            catalog.commit(Vec::new())?;
        }
        for aggregate in plan.aggregates {
            let name = aggregate.label.name.clone();
            self.install(aggregate)?;
            catalog.reload_aggregate(&name)?;
        }
        Ok(())
    }

    /// Formats what is new, records the aggregate, and reads its volumes back.
    fn install(&mut self, mut aggregate: Aggregate) -> Result<(), Error> {
        aggregate.apply(&mut self.random)?;
        let now_ms = unix_time_ms();
        let make = |known: Option<&AggregateRecord>| aggregate.record(known, now_ms);
        let record = OpenRecord::create(self.records.clone(), &aggregate.label.name, make)?;
        self.aggregates.push(aggregate);
        self.upkeep.push(Upkeep::new(record));
        let index = self.aggregates.len() - 1;
        self.recover_volumes(index).or_else(|error| self.forget(index).and(Err(error)))
    }

    fn recover_volumes(&mut self, index: usize) -> Result<(), Error> {
        let (aggregate, record) = (&self.aggregates[index], self.upkeep[index].record.get());
        let cpus: Vec<Cpu> = self.staff.reactors.iter().map(|&(_, cpu)| cpu).collect();
        for (volume, near) in aggregate.label.volumes.iter().zip(neighbourhoods(aggregate)) {
            let mut blueprint = blueprint(&self.config, aggregate, volume, Some(&record));
            let known_stale = record.stale.get(&volume.id).copied().unwrap_or_default();
            let trusted = Legs::from_iter(0..aggregate.drives.len()).without(known_stale);
            let registrar = self.registrar(index, volume.id);
            let (seed, stale) = (self.random.u64(..), blueprint.store.stale);
            blueprint.store = store::Settings { seed, stale, writable: true, ..self.store };
            let mut load = vec![0; cpus.len()];
            self.staff.volumes.values().for_each(|&reactor| load[reactor] += 1);
            let (reactor, queues) = (placement::choose(&cpus, &load, near), aggregate.queues(true));
            self.staff.volumes.insert(volume.id, reactor);
            let add = move |reactor: &mut Reactor| {
                let member = Member::new(blueprint, queues()?, reactor.router.now)?;
                member.volume.store.disk().follow_catalog(trusted, registrar);
                reactor.add(member);
                std::io::Result::Ok(())
            };
            let added = self.staff.wait(self.staff.on_reactor(reactor, add))?;
            added.map_err(|cause| self.volume_error(volume.id, format!("cannot be started: {cause}")))?;
        }
        let volumes = self.volumes_of(index);
        for (id, opened) in self.staff.on_volumes(volumes, PATIENCE, async |volume| volume.recover().await)? {
            opened.map_err(|error| self.volume_error(id, format!("cannot be opened: {error}")))?;
            self.report_activity(id);
        }
        Ok(())
    }

    /// Lets the jobs in progress end, and turns the others away. With a successor, all is durable first.
    pub(super) fn release(&mut self, name: &str, successor: Option<String>) -> Result<(), Error> {
        let Ok(index) = self.aggregate_index(name) else { return Ok(()) };
        let (volumes, is_handover) = (self.volumes_of(index), successor.is_some());
        // A host's job on one volume may need another, so none closes to volumes before all are rid of hosts.
        let narrow = |gate| {
            self.staff.on_volumes(volumes.clone(), DRAIN_MAX, async move |volume| volume.narrow(gate).await)
        };
        narrow(Gate::Ajar).and_then(|_| narrow(Gate::Closed)).map_err(|_| Error::Aggregate {
            aggregate: name.to_owned(),
            problem: format!(
                "has requests that did not end within {DRAIN_MAX:?}; `spillway status` shows what is stuck"
            ),
        })?;
        for (id, flushed) in self.staff.on_volumes(volumes, PATIENCE, async move |volume| {
            // One that is unready has served nobody, and has no task to flush it.
            if is_handover && volume.gate() != Gate::Unready { volume.store.flush().await } else { Ok(()) }
        })? {
            flushed.map_err(|fault| self.volume_error(id, format!("could not be flushed: {fault}")))?;
        }
        if is_handover {
            self.record_at_close(index);
        }
        let mut aggregate = self.forget(index)?;
        successor.map_or(Ok(()), |successor| aggregate.hand_over(successor))
    }

    /// Takes an aggregate's volumes off the reactors. Its devices are free once it is dropped.
    fn forget(&mut self, index: usize) -> Result<Aggregate, Error> {
        let volumes = self.volumes_of(index);
        self.staff.volumes.retain(|id, _| !volumes.contains(id));
        self.upkeep.remove(index);
        let aggregate = self.aggregates.remove(index);
        self.staff.on_reactors(move |reactor| volumes.into_iter().for_each(|id| reactor.remove(id)))?;
        Ok(aggregate)
    }

    /// Makes everything durable, and frees the devices.
    pub fn stop(&mut self) -> Result<(), Error> {
        self.is_stopped = true;
        let settle = async |volume: std::rc::Rc<crate::volume::Volume>| match volume.gate() {
            Gate::Unready | Gate::Closed => Ok(()),
            _ => volume.store.settle().await,
        };
        let mut stored = self
            .staff
            .on_volumes(self.staff.volumes.keys().copied(), PATIENCE, settle)?
            .into_iter()
            .try_for_each(|(id, result)| {
                result.map_err(|fault| self.volume_error(id, format!("could not be flushed: {fault}")))
            });
        if self.config.cluster.is_none() {
            (0..self.aggregates.len()).for_each(|index| self.record_at_close(index));
            return stored;
        }
        // Other nodes' hosts may have gone on writing.
        let names = self.aggregates.iter().map(|aggregate| aggregate.label.name.clone());
        for name in names.collect::<Vec<_>>() {
            stored = stored.and(self.release(&name, Some(self.config.node.clone())));
        }
        stored
    }

    pub(super) fn grow_volume(&mut self, id: VolumeId, size_bytes: u64) -> Result<(), Error> {
        let name = self.volume_name(id);
        let holds = |aggregate: &Aggregate| aggregate.label.volumes.iter().position(|volume| volume.id == id);
        let found = self.aggregates.iter_mut().find_map(|aggregate| Some((holds(aggregate)?, aggregate)));
        let (index, aggregate) =
            found.ok_or_else(|| Error::Unavailable("the volume has just gone offline".into()))?;
        let before = aggregate.label.volumes[index].slabs() * SLAB_BYTES;
        if size_bytes < before {
            return Err(Error::Conflict(format!(
                "volume {name:?} has {} of its aggregate and cannot shrink; give a larger size",
                format_size(before)
            )));
        }
        aggregate.grow(&name, size_bytes)?;
        let label = &aggregate.label.volumes[index];
        let (geometry, size) = (label.geometry(), format_size(label.slabs() * SLAB_BYTES));
        self.staff.wait(self.staff.on_volume(id, async move |volume| volume.store.grow(geometry)))?;
        self.events.record(EventKind::Volume, format!("volume {name:?} has grown to {size}"));
        Ok(())
    }
}
