//! A running engine: its reactor threads, its steward, and the way to the leader.

mod commander;
mod member;
mod switchboard;
mod threads;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use serde::de::DeserializeOwned;
use spillway_config::{self as config, Config};

use self::commander::Commander;
pub use self::commander::HostSettings;
use self::member::Member;
use self::switchboard::{Office, Switchboard};
use self::threads::{Reactors, Tender};
use crate::aggregate::new_uuid;
use crate::catalog::{Catalog, LocalRecords};
use crate::control::explain::Explanation;
use crate::control::{self, Command, Control, Settings};
use crate::reactor::placement;
use crate::status::{Moves, Relocation, SnapshotStatus};
use crate::steward::order::from_value;
use crate::steward::{Plan, Staff, Steward, Threads};
use crate::{
    Adoption, Error, Event, Fellows, Frontend, LunUpdate, MoveOutcome, MoveSpec, NodeId, Notes,
    RelocationSpec, Status, Table, lock,
};

/// Makes a front end on its reactor's thread.
pub type FrontendFactory = Box<dyn FnOnce() -> io::Result<Box<dyn Frontend>> + Send>;

/// Every method blocks, and can be called from any thread but a reactor's. In a cluster, what changes or
/// describes the whole is done by the leader.
pub struct Engine {
    // Dropped first: reactors finish their device commands before the devices are unlocked.
    reactors: Reactors,
    name: String,
    staff: Staff<Threads>,
    switchboard: Switchboard,
    office: Arc<Office>,
    /// Absent for a node on its own.
    member: Option<Arc<Member>>,
    notes: Notes,
    tender: Arc<Tender>,
}

impl Engine {
    /// Locks the devices, formats blank ones, recovers the volumes, and creates what the configuration
    /// names. With `force`, devices that hold something else are erased. `state_dir` must exist.
    pub fn open(config: &Config, force: bool) -> Result<Self, Error> {
        match &config.cluster {
            Some(settings) => Self::join(config, settings, force),
            None => Self::alone(config, force),
        }
    }

    fn alone(config: &Config, force: bool) -> Result<Self, Error> {
        let (mut random, records) = (crate::random()?, Arc::new(LocalRecords::new(&config.state_dir)));
        let mut catalog = Catalog::load(records.clone(), new_uuid(&mut random))?;
        let plan = Plan::make(config, &catalog, &Threads, &placement::allowed_cpus(), force, &mut random)?;
        let (tender, own) = (Arc::<Tender>::default(), NodeId::default());
        // Declared before the reactors, so that after a failure it is dropped after them.
        let steward;
        let (reactors, staff) = Reactors::start(config, &plan.cpus)?;
        let new =
            Steward::new(config, own, records.clone(), staff.clone(), random.fork(), tender.alarm(true));
        let bulletin = new.bulletin();
        steward = Arc::new(Mutex::new(new));
        lock(&steward).install_all(plan, &mut catalog)?;

        let switchboard = Switchboard { own, steward: steward.clone(), bulletin, caller: None };
        let office =
            Arc::new(Mutex::new(Some(Control::alone(config, catalog, switchboard.clone(), random)?)));
        let (kept, led) = (steward.clone(), office.clone());
        tender.start(move |_| {
            let kept = lock(&kept).tend();
            kept.and(lock(&led).as_mut().map_or(Ok(()), Control::tend))
        })?;
        let name = config.node.clone();
        let notes = Commander::new(&office, None).notes(records)?;
        Ok(Self { reactors, name, staff, switchboard, office, member: None, notes, tender })
    }

    fn join(config: &Config, settings: &config::Cluster, force: bool) -> Result<Self, Error> {
        // Any aggregate that the node can reach may come to it.
        let volumes = vec![None; config.aggregates.iter().map(|aggregate| aggregate.volumes.len()).sum()];
        let cpus = placement::reactor_cpus(config.cores.as_deref(), &placement::allowed_cpus(), &volumes)?;
        let (tender, (reactors, staff)) = (Arc::<Tender>::default(), Reactors::start(config, &cpus)?);
        let member = Member::join((config, settings), &staff, &tender, force)?;
        let records = lock(&member.switchboard.steward).records.clone();
        let engine = Self {
            reactors,
            name: config.node.clone(),
            staff,
            switchboard: member.switchboard.clone(),
            office: member.office.clone(),
            notes: Commander::new(&member.office, Some(&member)).notes(records)?,
            member: Some(member.clone()),
            tender,
        };
        member.start(config, &engine.tender).map(|()| engine)
    }

    fn commander(&self) -> Commander {
        Commander::new(&self.office, self.member.as_ref())
    }

    fn command<T: DeserializeOwned>(&self, command: Command) -> Result<T, Error> {
        from_value(self.commander().command(command)?)
    }

    pub fn host_settings(&self) -> HostSettings {
        HostSettings(self.commander())
    }

    /// False for a node that has started while its cluster's catalog cannot be used, and so knows no LUN.
    pub fn has_routes(&self) -> bool {
        self.switchboard.bulletin.table().epoch() > 0
    }

    pub fn reactor_count(&self) -> usize {
        self.staff.reactors.len()
    }

    pub fn notes(&self) -> Notes {
        self.notes.clone()
    }

    /// The rest of the cluster, unless the node is on its own.
    pub fn fellows(&self) -> Option<Arc<dyn Fellows>> {
        self.member.as_ref().map(|_| Arc::new(self.switchboard.clone()) as _)
    }

    /// The LUNs as the reactors have them.
    pub fn table(&self) -> Table {
        Table::clone(&self.switchboard.bulletin.table())
    }

    /// Gives a reactor its front end.
    pub fn attach(&self, reactor: usize, make: FrontendFactory) -> Result<(), Error> {
        let attached = self
            .staff
            .on_reactor(reactor, |reactor| make().map(|frontend| reactor.frontend = Some(frontend)));
        self.staff.wait(attached)?.map_err(Error::system("start a front end"))
    }

    /// With exact space figures, which costs each volume that was written a consistency point.
    pub fn status(&self) -> Result<Status, Error> {
        self.own_status(true)
    }

    /// With space figures up to ten seconds old. Fit for polling.
    pub fn recent_status(&self) -> Result<Status, Error> {
        self.own_status(false)
    }

    fn own_status(&self, exact: bool) -> Result<Status, Error> {
        let report = |traffic| lock(&self.switchboard.steward).report(traffic);
        match self.command::<Status>(Command::Status { exact }) {
            Ok(status) if status.catalog_problem.is_some() => {
                let own = report(true)?;
                let luns = control::routed_luns(&own, &self.table());
                Ok(Status { node: self.name.clone(), luns, requests: own.requests, ..status })
            }
            Ok(status) if status.node == self.name => Ok(status),
            Ok(status) => Ok(Status { node: self.name.clone(), requests: report(false)?.requests, ..status }),
            Err(Error::Unavailable(problem)) if self.member.is_some() => {
                Ok(control::leaderless_status(&self.name, &report(true)?, &self.table(), problem))
            }
            Err(error) => Err(error),
        }
    }

    pub fn moves(&self) -> Result<Moves, Error> {
        self.command(Command::Moves)
    }

    /// The latest that the leader has, oldest first.
    pub fn events(&self) -> Result<Vec<Event>, Error> {
        self.command(Command::Events)
    }

    pub fn create_lun(&self, lun: &config::Lun) -> Result<(), Error> {
        self.command(Command::CreateLun(lun.clone()))
    }

    /// Resizes a LUN or changes its settings, under I/O.
    pub fn update_lun(&self, name: &str, update: LunUpdate) -> Result<(), Error> {
        self.command(Command::UpdateLun(name.into(), update))
    }

    pub fn delete_lun(&self, name: &str) -> Result<(), Error> {
        self.command(Command::DeleteLun(name.into()))
    }

    /// Returns after the cutover, with the IDs of the moves, which stay in [`Self::moves`] until they end.
    /// There are none if all of the range is on the destination already.
    pub fn move_lun(&self, name: &str, spec: &MoveSpec) -> Result<Vec<u64>, Error> {
        Ok(self.begin_move(name, spec)?.moves)
    }

    /// As `move_lun`, and also says if the move lowers the data's protection.
    pub fn begin_move(&self, name: &str, spec: &MoveSpec) -> Result<MoveOutcome, Error> {
        self.command(Command::MoveLun(name.into(), spec.clone()))
    }

    /// Puts an orphan of the status into the catalog. Returns the name of the LUN that it is, or is a snapshot of.
    pub fn adopt_orphan(&self, number: u64, adoption: &Adoption) -> Result<String, Error> {
        self.command(Command::AdoptOrphan(number, adoption.clone()))
    }

    pub fn delete_orphan(&self, number: u64) -> Result<(), Error> {
        self.command(Command::DeleteOrphan(number))
    }

    /// What the rebalancer saw in its last window, and what it did about it.
    pub fn explain(&self) -> Result<Explanation, Error> {
        self.command(Command::Explain)
    }

    /// Takes the LUNs, the stripe sets and the rebalancing settings from `config`, as a start would.
    pub fn reconfigure(&self, config: &Config) -> Result<(), Error> {
        let settings = Settings { rebalance: Some(config.rebalance.clone()), ..Settings::of(config) };
        match &self.member {
            Some(member) => member.configure(settings),
            None => self.command::<Settings>(Command::Configure(settings)).map(drop),
        }
    }

    /// Stops or lets the leader start moves and relocations of its own. Those under way go on.
    pub fn pause_rebalancing(&self, paused: bool) -> Result<(), Error> {
        self.command(Command::PauseRebalancing(paused))
    }

    /// At one moment across all of the LUN's volumes, and durable on return.
    pub fn create_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        self.command(Command::CreateSnapshot { lun: lun.into(), name: name.into() })
    }

    /// The oldest first.
    pub fn snapshots(&self, lun: &str) -> Result<Vec<SnapshotStatus>, Error> {
        self.command(Command::Snapshots { lun: lun.into() })
    }

    /// The LUN keeps its ID and UUID, but gets a new key. Its reservations end, and requests in flight fail.
    pub fn restore_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        self.command(Command::RestoreSnapshot { lun: lun.into(), name: name.into() })
    }

    pub fn delete_snapshot(&self, lun: &str, name: &str) -> Result<(), Error> {
        self.command(Command::DeleteSnapshot { lun: lun.into(), name: name.into() })
    }

    pub fn clone_lun(&self, lun: &str, snapshot: &str, name: &str, id: Option<u32>) -> Result<(), Error> {
        self.command(Command::CloneLun { lun: lun.into(), snapshot: snapshot.into(), name: name.into(), id })
    }

    /// Starts a scrub unless one is running. Status follows it.
    pub fn scrub(&self, aggregate: &str) -> Result<(), Error> {
        self.command(Command::Scrub(aggregate.into()))
    }

    /// Starts to rebuild a mirror's device `old`, given by its path or its number from 1, onto `new`,
    /// which may be the same. With `force`, what `new` holds is erased. Status follows it as a scrub.
    pub fn replace_device(&self, aggregate: &str, old: &str, new: PathBuf, force: bool) -> Result<(), Error> {
        self.command(Command::ReplaceDevice { aggregate: aggregate.into(), old: old.into(), new, force })
    }

    /// Hands an aggregate to another node of the cluster, and copies nothing.
    pub fn relocate(&self, aggregate: &str, spec: &RelocationSpec) -> Result<Relocation, Error> {
        self.command(Command::Relocate(aggregate.into(), spec.clone()))
    }

    /// Relocates all that a node owns, and gives it nothing until it is resumed.
    pub fn drain_node(&self, node: &str) -> Result<Vec<Relocation>, Error> {
        self.command(Command::DrainNode(node.into()))
    }

    /// Ends a drain, and brings back the aggregates whose `owner` the node's configuration says that it is.
    pub fn resume_node(&self, node: &str) -> Result<Vec<Relocation>, Error> {
        self.command(Command::ResumeNode(node.into()))
    }

    pub fn create_stripe_set(&self, set: &config::StripeSet) -> Result<(), Error> {
        self.command(Command::CreateStripeSet(set.clone()))
    }

    /// Adds volumes, which starts a new epoch.
    pub fn extend_stripe_set(&self, name: &str, volumes: &[String]) -> Result<(), Error> {
        self.command(Command::ExtendStripeSet(name.into(), volumes.to_vec()))
    }

    /// `size_bytes` is the volume's whole share of its aggregate, rounded up to slabs.
    pub fn grow_volume(&self, name: &str, size_bytes: u64) -> Result<(), Error> {
        self.command(Command::GrowVolume(name.into(), size_bytes))
    }

    /// Drops the hosts' connections, makes everything durable and ends the reactors. An error means
    /// that some volume could not be flushed.
    pub fn stop(&self) -> Result<(), Error> {
        if !self.tender.stop() {
            return Ok(());
        }
        lock(&self.office).take();
        let hung_up = self.staff.on_reactors(|reactor| reactor.frontend = None);
        let stored = hung_up.and_then(|_| lock(&self.switchboard.steward).stop());
        self.member.iter().for_each(|member| member.leave());
        self.reactors.stop();
        stored
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            tracing::error!("{error}");
        }
    }
}
