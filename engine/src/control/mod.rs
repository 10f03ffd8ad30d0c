//! The leader: the one who changes LUNs and owners in the catalog, and who tells volumes what they hold
//! and reactors how to route. It blocks freely; no request ever waits for it.
//!
//! A node on its own is its own leader. In a cluster there is one at a time, and each starts from the
//! catalog and from what the nodes report, so none needs anything of its predecessor.

mod command;
mod configure;
mod crew;
pub mod explain;
mod luns;
mod moves;
mod nodes;
mod office;
mod owners;
mod rebalance;
mod reconcile;
mod relocate;
mod rules;
mod snapshots;
mod space;
mod status;
mod stripe_sets;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use spillway_config::Config;

pub use self::command::{Command, execute};
pub use self::configure::Settings;
pub use self::crew::{Crew, Driver};
pub use self::luns::LunUpdate;
use self::moves::Move;
pub use self::moves::MoveSpec;
use self::nodes::Node;
pub use self::office::Candidate;
use self::owners::Vacancy;
use self::rebalance::Rebalancer;
pub use self::relocate::RelocationSpec;
use self::space::Watch;
pub use self::status::leaderless_status;
use crate::catalog::Catalog;
use crate::cluster::View;
use crate::events::{EventKind, Events};
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::steward::Errand;
use crate::volume::Assignment;
use crate::{Error, LunKey, NodeId};

pub struct Control<D> {
    pub crew: Crew<D>,
    pub catalog: Catalog,
    pub events: Events,
    /// Of the leader's own node, whose settings for rebalancing and space are the ones that count.
    config: Config,
    own: NodeId,
    /// Absent for a node on its own.
    view: Option<View>,
    /// When the leader's own node started.
    started: Instant,
    nodes: BTreeMap<NodeId, Node>,
    /// The nodes have the crew's chart.
    is_chart_published: bool,
    vacancies: BTreeMap<String, Vacancy>,
    /// For new volumes, by their names.
    spare_ids: BTreeMap<Vec<String>, Vec<VolumeId>>,
    /// What the nodes were last told of each LUN's use, and the figures that this was counted at.
    usage: (BTreeMap<LunKey, u64>, Vec<u64>),
    moves: Vec<Move>,
    moves_begun: u64,
    watch: Watch,
    rebalancer: Rebalancer,
    random: fastrand::Rng,
}

impl<D: Driver> Control<D> {
    fn new(config: &Config, own: NodeId, catalog: Catalog, driver: D, random: fastrand::Rng) -> Self {
        let (term, is_deposed) = (catalog.head.revision, catalog.is_in_doubt.clone());
        let mut control = Self {
            started: driver.now(),
            crew: Crew { driver, term, chart: Arc::default(), ready: Arc::default(), is_deposed },
            catalog,
            events: Events::default(),
            config: config.clone(),
            own,
            view: None,
            nodes: BTreeMap::new(),
            is_chart_published: false,
            vacancies: BTreeMap::new(),
            spare_ids: BTreeMap::new(),
            usage: Default::default(),
            moves: Vec::new(),
            moves_begun: 0,
            watch: Watch::default(),
            rebalancer: Rebalancer::new(&config.rebalance),
            random,
        };
        control.resume_moves();
        control
    }

    /// Leads a node on its own, whose steward has its aggregates. Every LUN is ready for hosts on return.
    pub fn alone(config: &Config, catalog: Catalog, driver: D, random: fastrand::Rng) -> Result<Self, Error> {
        let mut control = Self::new(config, NodeId::default(), catalog, driver, random);
        control.nodes.insert(control.own, Node::new(config.node.clone()));
        control.gather(false)?;
        control.reconcile(true)?;
        control.configure(Settings::of(config))?;
        Ok(control)
    }

    /// Does what has come due. It is called about once a second, and after an alarm.
    pub fn tend(&mut self) -> Result<(), Error> {
        self.gather(false)?;
        let placed = self.tend_owners().and(self.reconcile(false)).and(self.welcome());
        let moved = self.tend_heat().and(self.tend_moves());
        placed.and(moved).and(self.tend_space()).and(self.tend_usage()).and(self.tend_rules())
    }

    /// Tells those of `volumes` that are ready what the catalog says that they hold of these LUNs. The
    /// others hear when they are reconciled.
    fn assign(&self, luns: &[LunKey], volumes: &BTreeSet<VolumeId>) -> Result<(), Error> {
        let layouts: Vec<_> = luns.iter().map(|&key| (key, self.catalog.layout(key))).collect();
        let errand = |id| Errand::Assign(assignments(&layouts, id, 0));
        let outcomes = self.crew.on_each::<()>(&(volumes & &self.crew.ready_volumes()), errand);
        let failed: Vec<_> =
            outcomes.into_iter().filter_map(|(id, outcome)| Some((id, outcome.err()?))).collect();
        failed.iter().for_each(|&(id, _)| self.crew.distrust(id));
        failed
            .into_iter()
            .map(|(_, error)| error)
            .find(|error| !matches!(error, Error::Unavailable(_)))
            .map_or(Ok(()), Err)
    }

    /// Tells all of `volumes` of a layout that is not in the catalog yet.
    fn propose(&self, layout: &Layout, volumes: &BTreeSet<VolumeId>, room_blocks: u64) -> Result<(), Error> {
        self.crew.on_all(volumes, |id| {
            Errand::Assign(assignments(&[(layout.lun().key, Some(layout))], id, room_blocks))
        })
    }

    /// Drops what is kept in memory about a LUN that is gone.
    fn forget(&mut self, lun: LunKey) {
        self.moves.retain(|moving| moving.share().lun != lun);
        self.watch.forget(lun);
    }

    /// A copy of a LUN's record, stamped for the next commit.
    fn revise(&self, layout: &Layout) -> Layout {
        let mut layout = layout.clone();
        layout.description.epoch = self.catalog.next_revision();
        layout
    }
}

fn assignments(luns: &[(LunKey, Option<&Layout>)], volume: VolumeId, room_blocks: u64) -> Vec<Assignment> {
    let assignment = |&(lun, layout): &(LunKey, Option<&Layout>)| Assignment {
        lun,
        holdings: layout.map(|layout| layout.holdings(volume)).unwrap_or_default(),
        room_blocks,
    };
    luns.iter().map(assignment).collect()
}
