//! Bringing a node up: devices and labels first, then the volumes, then the LUNs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spillway_config::Config;

use super::crew::Site;
use super::{Alarm, Control, Crew, Driver, Rebalancer, unix_time_ms};
use crate::aggregate::{Aggregate, Context, Drive, VolumeLabel};
use crate::catalog::{AggregateRecord, Catalog, Edit};
use crate::job::VolumeId;
use crate::reactor::placement::{Cpu, place};
use crate::reactor::{Door, Reactor, Sites};
use crate::volume::{Blueprint, Member};
use crate::{Error, LunKey, store};

/// 256 MiB of writes: about a quarter of a second to verify at a restart.
const POINT_BLOCKS: u64 = 1 << 16;
const CACHE_MIN_BYTES: u64 = 1 << 20;

/// A node whose devices are ready, and whose reactors are to be started.
pub struct Plan {
    /// The core of each reactor.
    pub cores: Vec<usize>,
    pub blueprints: Vec<Blueprint>,
    config: Config,
    catalog: Catalog,
    aggregates: Vec<Aggregate>,
    volumes: BTreeMap<VolumeId, Site>,
    random: fastrand::Rng,
}

/// One of `count` volumes of a node, as yet for reading alone.
pub fn blueprint(
    config: &Config,
    aggregate: &Aggregate,
    volume: &VolumeLabel,
    known: Option<&AggregateRecord>,
    count: usize,
) -> Blueprint {
    let stale =
        known.and_then(|known| known.stale.get(&volume.id).copied()).unwrap_or_default().with(aggregate.cut);
    let cache_bytes = (config.cache_bytes / count as u64).max(CACHE_MIN_BYTES) as usize;
    Blueprint {
        id: volume.id,
        name: volume.name.clone(),
        uuid: volume.uuid.into_bytes(),
        mirrored: aggregate.is_mirror(),
        geometry: volume.geometry(),
        store: store::Settings { cache_bytes, point_blocks: POINT_BLOCKS, seed: 0, writable: false, stale },
        space_poll: config.space.poll,
    }
}

impl Plan {
    /// `drives` are those of each configured aggregate. Nothing is written until all are found in order.
    pub fn prepare(
        config: &Config,
        mut catalog: Catalog,
        drives: Vec<Vec<Drive>>,
        cpus: &[Cpu],
        force: bool,
        mut random: fastrand::Rng,
    ) -> Result<Self, Error> {
        let context = Context { node: &config.node, catalog: &catalog, force };
        let mut aggregates = Vec::new();
        for (wanted, drives) in config.aggregates.iter().zip(drives) {
            aggregates.push(Aggregate::plan(wanted, drives, &context, &mut random)?);
        }
        let labelled =
            aggregates.iter().flat_map(|aggregate| &aggregate.label.volumes).map(|volume| volume.id);
        let recorded = catalog.aggregates.values().flat_map(|record| record.volumes.values().copied());
        let mut last_id = labelled.chain(recorded).max().map_or(0, |id| id.0);
        for (wanted, aggregate) in config.aggregates.iter().zip(&mut aggregates) {
            let id = |name: &str| {
                catalog
                    .aggregates
                    .get(&wanted.name)
                    .and_then(|record| record.volumes.get(name).copied())
                    .unwrap_or_else(|| {
                        last_id += 1;
                        VolumeId(last_id)
                    })
            };
            aggregate.plan_volumes(&wanted.volumes, id, &mut random)?;
        }
        let (cores, volumes) = assign_cores(config, &aggregates, cpus)?;
        check_volumes_present(&catalog, &volumes)?;

        if catalog.head.revision == 0 {
            catalog.commit(Vec::new())?;
        }
        for aggregate in &mut aggregates {
            aggregate.apply(&mut random)?;
            let name = aggregate.label.name.clone();
            let record = aggregate.record(catalog.aggregates.get(&name), unix_time_ms());
            if catalog.aggregates.get(&name) != Some(&record) {
                catalog.commit(vec![Edit::Aggregate(name, record)])?;
            }
        }
        let mut blueprints = Vec::new();
        for (aggregate, volume) in aggregates
            .iter()
            .flat_map(|aggregate| aggregate.label.volumes.iter().map(move |volume| (aggregate, volume)))
        {
            let mut blueprint = blueprint(
                config,
                aggregate,
                volume,
                catalog.aggregates.get(&aggregate.label.name),
                volumes.len(),
            );
            (blueprint.store.seed, blueprint.store.writable) = (random.u64(..), true);
            blueprints.push(blueprint);
        }
        Ok(Self { cores, blueprints, config: config.clone(), catalog, aggregates, volumes, random })
    }

    pub fn sites(&self) -> Sites {
        self.volumes.iter().map(|(&id, site)| (id, site.reactor as u16)).collect()
    }

    /// Recovers the volumes on the running reactors, and leaves every LUN ready for hosts.
    pub fn start<D: Driver>(
        self,
        doors: Vec<Arc<Door>>,
        driver: D,
        alarm: Alarm,
    ) -> Result<Control<D>, Error> {
        let Self { cores, blueprints, config, catalog, aggregates, volumes, random } = self;
        let crew =
            Crew { driver, reactors: doors.into_iter().zip(cores).collect(), volumes: Arc::new(volumes) };
        for blueprint in blueprints {
            let (id, site) = (blueprint.id, &crew.volumes[&blueprint.id]);
            let queues = aggregates[site.aggregate].queues(true);
            let add = move |reactor: &mut Reactor| {
                Member::new(blueprint, queues()?, reactor.router.now).map(|member| reactor.add(member))
            };
            crew.wait(crew.on_reactor(site.reactor, add))?
                .map_err(|cause| crew.volume_error(id, format!("cannot be started: {cause}")))?;
        }
        let mut control = Control {
            rebalancer: Rebalancer::new(&config.rebalance, crew.volumes.len()),
            crew,
            catalog,
            events: Default::default(),
            config,
            upkeep: aggregates.iter().map(|_| Default::default()).collect(),
            aggregates,
            published: BTreeMap::new(),
            used_bytes: BTreeMap::new(),
            counted_at: Default::default(),
            epoch: 0,
            moves: Vec::new(),
            moves_begun: 0,
            watch: Default::default(),
            random,
            alarm,
        };
        control.reconcile()?;
        control.apply_config()?;
        control.watch_heat()?;
        Ok(control)
    }
}

impl<D: Driver> Control<D> {
    /// Makes the volumes agree with the catalog, which finishes or rolls back whatever a crash cut short.
    fn reconcile(&mut self) -> Result<(), Error> {
        let crew = &self.crew;
        for (id, opened) in crew.on_volumes(async |volume| volume.recover().await)? {
            opened.map_err(|error| crew.volume_error(id, format!("cannot be opened: {error}")))?;
        }
        let mut luns: BTreeSet<LunKey> = self.catalog.layouts().map(|layout| layout.lun().key).collect();
        for (id, holdings) in crew.on_volumes(async |volume| volume.holdings())? {
            // The one revision ahead is that of a move that had not been committed.
            if holdings.iter().any(|(_, holding)| holding.description.epoch > self.catalog.next_revision()) {
                let problem = "is newer than the catalog, which must be an old copy; move that away and run `spillway recover`";
                return Err(crew.volume_error(id, problem.to_owned()));
            }
            luns.extend(holdings.iter().map(|(_, holding)| holding.share().lun));
        }
        for (id, started) in crew.on_volumes(async |volume| volume.begin().await)? {
            started.map_err(|fault| crew.volume_error(id, format!("cannot be opened: {fault}")))?;
        }
        let luns: Vec<LunKey> = luns.into_iter().collect();
        // A snapshot or clone that was never committed has had its key.
        let head = &mut self.catalog.head;
        head.next_lun = luns.last().map_or(head.next_lun, |last| head.next_lun.max(LunKey(last.0 + 1)));
        self.assign(&luns, &crew.volumes.keys().copied().collect())?;
        self.publish(&luns)?;
        for (id, carried) in self.crew.on_volumes(async |volume| volume.carry_reminders().await)? {
            carried.map_err(|error| {
                self.crew
                    .volume_error(id, format!("cannot finish an interrupted cross-stripe write: {error}"))
            })?;
        }
        self.resume_moves();
        self.resume_rebuilds()
    }
}

/// The cores to run on, and where each volume goes.
fn assign_cores(
    config: &Config,
    aggregates: &[Aggregate],
    allowed: &[Cpu],
) -> Result<(Vec<usize>, BTreeMap<VolumeId, Site>), Error> {
    let find = |&core: &usize| {
        allowed.iter().find(|cpu| cpu.id == core).copied().ok_or_else(|| {
            let ids: Vec<_> = allowed.iter().map(|cpu| cpu.id).collect();
            Error::Invalid(format!(
                "core {core} is not one that this process may use; choose `cores` from {ids:?}"
            ))
        })
    };
    let cpus = config
        .cores
        .as_ref()
        .map_or_else(|| Ok(allowed.to_vec()), |cores| cores.iter().map(find).collect())?;
    let all = aggregates
        .iter()
        .enumerate()
        .flat_map(|(index, aggregate)| aggregate.label.volumes.iter().map(move |volume| (index, volume)));
    let near: Vec<_> = all
        .clone()
        .map(|(index, volume)| aggregates[index].drives[volume.runs[0].device].device.numa_node())
        .collect();
    let places = place(&cpus, &near);
    let used: Vec<usize> =
        (0..cpus.len()).filter(|index| config.cores.is_some() || places.contains(index)).collect();
    let mut volumes = BTreeMap::<VolumeId, Site>::new();
    for ((aggregate, volume), place) in all.zip(&places) {
        if volumes.values().any(|site| site.name == volume.name) {
            let problem = "exists in another aggregate already; give the new one another name".to_owned();
            return Err(Error::Volume { volume: volume.name.clone(), problem });
        }
        volumes.insert(
            volume.id,
            Site {
                name: volume.name.clone(),
                aggregate,
                reactor: used.partition_point(|index| index < place),
            },
        );
    }
    Ok((used.into_iter().map(|index| cpus[index].id).collect(), volumes))
}

fn check_volumes_present(catalog: &Catalog, volumes: &BTreeMap<VolumeId, Site>) -> Result<(), Error> {
    let needed =
        catalog.layouts().flat_map(|layout| layout.volumes().into_iter().map(move |id| (id, layout)));
    let Some((id, layout)) = needed.into_iter().find(|(id, _)| !volumes.contains_key(id)) else {
        return Ok(());
    };
    let recorded = catalog
        .aggregates
        .iter()
        .flat_map(|(aggregate, record)| record.volumes.iter().map(move |volume| (aggregate, volume)));
    let (aggregate, (volume, _)) =
        recorded.into_iter().find(|&(_, (_, &known))| known == id).ok_or_else(|| {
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
