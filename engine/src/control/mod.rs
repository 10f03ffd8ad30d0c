//! The leader: the one who changes LUNs and owners in the catalog, and who tells volumes what they hold
//! and reactors how to route. It blocks freely; no request ever waits for it.
//!
//! A node on its own is its own leader. In a cluster there is one at a time, and each starts from the
//! catalog and from what the nodes report, so none needs anything of its predecessor.

mod assign;
mod command;
mod configure;
mod crew;
pub mod explain;
mod history;
mod ids;
mod inventory;
mod luns;
mod moves;
mod nodes;
mod office;
mod orphans;
mod owners;
mod protection;
mod rebalance;
mod reconcile;
mod relocate;
mod rules;
mod snapshots;
mod space;
mod status;
mod stripe_sets;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use spillway_config::Config;

pub use self::command::{Command, execute};
pub use self::configure::Settings;
pub use self::crew::{Crew, Driver};
pub use self::luns::LunUpdate;
use self::moves::Move;
pub use self::moves::{MoveOutcome, MoveSpec};
use self::nodes::Node;
pub use self::office::Candidate;
pub use self::orphans::Adoption;
use self::orphans::Orphan;
use self::owners::Vacancy;
use self::rebalance::Rebalancer;
pub use self::relocate::RelocationSpec;
use self::space::Watch;
pub use self::status::{leaderless_status, routed_luns};
use crate::catalog::Catalog;
use crate::cluster::View;
use crate::events::{EventKind, Events};
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::steward::order::Glimpse;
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
    /// Why volumes that are open could not be reconciled.
    refusals: BTreeMap<VolumeId, String>,
    /// Of each volume, as of its last reconciliation.
    orphans: BTreeMap<VolumeId, Vec<Orphan>>,
    /// For each volume and LUN with releases, the revision up to which the volume has acted on them.
    released: BTreeMap<(VolumeId, LunKey), u64>,
    /// While the catalog is suspended, what each node found of an aggregate that nobody has open.
    glimpses: BTreeMap<(String, NodeId), Glimpse>,
    /// The LUN IDs that the nodes' configuration files name.
    configured_ids: BTreeSet<u32>,
    moves: Vec<Move>,
    moves_begun: u64,
    watch: Watch,
    rebalancer: Rebalancer,
    random: fastrand::Rng,
}

impl<D: Driver> Control<D> {
    fn new(config: &Config, own: NodeId, catalog: Catalog, driver: D, random: fastrand::Rng) -> Self {
        let (term, is_deposed) = (catalog.head.revision, catalog.is_in_doubt.clone());
        let suspension = Arc::new(catalog.head.suspended.clone().map(OnceLock::from).unwrap_or_default());
        let mut control = Self {
            started: driver.now(),
            crew: Crew { driver, term, chart: Arc::default(), ready: Arc::default(), is_deposed, suspension },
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
            refusals: BTreeMap::new(),
            orphans: BTreeMap::new(),
            released: BTreeMap::new(),
            glimpses: BTreeMap::new(),
            configured_ids: config.luns.iter().filter_map(|lun| lun.id).collect(),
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
        control.spread_stamp()?;
        Ok(control)
    }

    /// Does what has come due. It is called about once a second, and after an alarm.
    pub fn tend(&mut self) -> Result<(), Error> {
        self.gather(false)?;
        if self.crew.suspension.get().is_some() {
            return self.tend_suspended();
        }
        let placed =
            self.tend_releases().and(self.tend_owners()).and(self.reconcile(false)).and(self.welcome());
        let moved = self.tend_heat().and(self.tend_moves());
        placed
            .and(moved)
            .and(self.tend_space())
            .and(self.tend_usage())
            .and(self.tend_rules())
            .and(self.spread_stamp())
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
