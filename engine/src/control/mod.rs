//! The management side of a node: the one writer of the catalog, who tells volumes what they hold and
//! reactors how to route. It blocks freely; no request ever waits for it.

mod crew;
mod events;
pub mod explain;
mod luns;
mod mirrors;
mod moves;
mod rebalance;
mod snapshots;
mod space;
mod start;
mod status;
mod stripe_sets;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use spillway_config::Config;

use self::crew::Pending;
pub use self::crew::{Crew, Driver, Threads};
use self::events::Events;
pub use self::events::{Event, EventKind, unix_time_ms};
pub use self::luns::LunUpdate;
use self::mirrors::Upkeep;
use self::moves::Move;
pub use self::moves::MoveSpec;
use self::rebalance::Rebalancer;
use self::space::Watch;
pub use self::start::{Plan, blueprint};
use crate::aggregate::Aggregate;
use crate::catalog::Catalog;
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::reactor::{Allowance, Route, Routes};
use crate::store::Fault;
use crate::volume::Assignment;
use crate::{Error, Lun, LunKey, Table};

/// Asks for an early call of [`Control::tend`]. Safe on a reactor.
pub type Alarm = Arc<dyn Fn() + Send + Sync>;

pub struct Control<D> {
    pub crew: Crew<D>,
    pub catalog: Catalog,
    pub events: Events,
    config: Config,
    aggregates: Vec<Aggregate>,
    /// For each aggregate.
    upkeep: Vec<Upkeep>,
    /// What reactors know of each LUN.
    published: BTreeMap<LunKey, (Arc<Lun>, Arc<Route>)>,
    used_bytes: BTreeMap<LunKey, Arc<AtomicU64>>,
    /// The table's epoch and each volume's blocks in use when `used_bytes` was last brought up to date.
    counted_at: (u64, Vec<u64>),
    epoch: u64,
    moves: Vec<Move>,
    moves_begun: u64,
    watch: Watch,
    rebalancer: Rebalancer,
    random: fastrand::Rng,
    alarm: Alarm,
}

impl<D: Driver> Control<D> {
    /// Does what has come due. It is called about once a second, and after an alarm.
    pub fn tend(&mut self) -> Result<(), Error> {
        let moved = self.tend_heat().and(self.tend_moves());
        let readings = self.crew.readings()?;
        moved
            .and(self.tend_aggregates(&readings))
            .and(self.tend_space(&readings))
            .and(self.tend_usage(&readings))
    }

    /// Takes the LUNs, the stripe sets and the rebalancing settings from `config`, as a start would.
    pub fn reconfigure(&mut self, config: &Config) -> Result<(), Error> {
        (self.config.luns, self.config.stripe_sets) = (config.luns.clone(), config.stripe_sets.clone());
        self.apply_config()?;
        self.set_rebalancing(&config.rebalance)
    }

    /// Gives every reactor the catalog's view of these LUNs, and waits until all route by it.
    fn publish(&mut self, luns: &[LunKey]) -> Result<(), Error> {
        self.publish_flushing(luns, None)
    }

    /// As `publish`, with one more volume for the LUNs' flushes to reach.
    fn publish_flushing(&mut self, luns: &[LunKey], also: Option<VolumeId>) -> Result<(), Error> {
        for key in luns {
            let Some(layout) = self.catalog.luns.get(key) else {
                self.published.remove(key);
                self.used_bytes.remove(key);
                continue;
            };
            let lun = Lun { space_warnings: self.watch.warnings(*key), ..layout.lun().clone() };
            let mut flushes = layout.volumes();
            flushes.extend(also);
            let old = self.published.get(key).and_then(|(_, route)| route.allowance.clone());
            let allowance = Allowance::renew(old, layout.description.limits);
            let route = Route { layout: layout.clone(), flushes: flushes.into_iter().collect(), allowance };
            self.used_bytes.entry(*key).or_default();
            self.published.insert(*key, (Arc::new(lun), Arc::new(route)));
        }
        self.epoch += 1;
        let routes = Arc::new(Routes {
            table: Arc::new(self.table()),
            luns: self.published.iter().map(|(&key, (_, route))| (key, route.clone())).collect(),
        });
        self.crew.on_reactors(move |reactor| reactor.router.set_routes(routes)).map(drop)
    }

    pub fn table(&self) -> Table {
        let mut table = Table::new(self.epoch, self.published.values().map(|(lun, _)| lun.clone()).collect());
        let site = |(&id, site): (&VolumeId, &crew::Site)| {
            (id, crate::Site { node: table.node, reactor: site.reactor as u16 })
        };
        table.chart = Arc::new(crate::Chart {
            sites: self.crew.volumes.iter().map(site).collect(),
            ..Default::default()
        });
        table.layouts = self.published.iter().map(|(&key, (_, route))| (key, route.layout.clone())).collect();
        table.used_bytes = self.used_bytes.clone();
        table
    }

    /// Tells each of `volumes` what the catalog says that it holds of these LUNs.
    fn assign(&self, luns: &[LunKey], volumes: &BTreeSet<VolumeId>) -> Result<(), Error> {
        let layouts: Vec<_> = luns
            .iter()
            .map(|key| {
                (*key, self.catalog.luns.get(key).or(self.catalog.snapshots.get(key)).map(Arc::as_ref))
            })
            .collect();
        self.assign_layouts(&layouts, volumes, 0)
    }

    fn assign_layouts(
        &self,
        luns: &[(LunKey, Option<&Layout>)],
        volumes: &BTreeSet<VolumeId>,
        room_blocks: u64,
    ) -> Result<(), Error> {
        self.on_each(volumes, |id| {
            let assignment = |&(lun, layout): &(LunKey, Option<&Layout>)| Assignment {
                lun,
                holdings: layout.map(|layout| layout.holdings(id)).unwrap_or_default(),
                room_blocks,
            };
            let assignments: Vec<_> = luns.iter().map(assignment).collect();
            self.crew.on_volume(id, async move |volume| volume.assign(assignments).await)
        })
    }

    /// Starts work on each of `volumes`, and waits for all of it.
    fn on_each(
        &self,
        volumes: &BTreeSet<VolumeId>,
        start: impl Fn(VolumeId) -> Pending<Result<(), Fault>>,
    ) -> Result<(), Error> {
        let pending: Vec<_> = volumes.iter().map(|&id| (id, start(id))).collect();
        let outcome = |(id, pending): (VolumeId, Pending<Result<(), Fault>>)| {
            self.crew.wait(pending)?.map_err(|fault| match fault {
                Fault::NoSpace => Error::Conflict(format!(
                    "volume {:?} has too little room; free some, grow it, or choose another",
                    self.crew.volume_name(id)
                )),
                fault => {
                    self.crew.volume_error(id, format!("is failing ({fault}); `spillway status` shows why"))
                }
            })
        };
        pending.into_iter().map(outcome).fold(Ok(()), Result::and)
    }

    /// Drops what is kept in memory about a LUN that is gone.
    fn forget(&mut self, lun: LunKey) {
        self.moves.retain(|moving| moving.share.lun != lun);
        self.watch.forget(lun);
    }

    /// A copy of a LUN's record, stamped for the next commit.
    fn revise(&self, layout: &Layout) -> Layout {
        let mut layout = layout.clone();
        layout.description.epoch = self.catalog.next_revision();
        layout
    }
}
