//! What administrators ask for, as plain data: any node takes a command, and the leader carries it out.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spillway_config as config;

use super::{Adoption, Control, Driver, LunUpdate, MoveSpec, RelocationSpec, Settings};
use crate::status::SnapshotStatus;
use crate::steward::order::{Order, Outcome, to_value};
use crate::{Error, HostSetting, LunKey, lock};

/// How long exact figures wait for consistency points, before they are those of the last ones.
const SETTLE_MAX: Duration = Duration::from_secs(2);

/// [`crate::Engine`] has a method for each, which says what it gives.
#[derive(Clone, Serialize, Deserialize)]
pub enum Command {
    Status { exact: bool },
    Moves,
    Events,
    Explain,
    Configure(Settings),
    CreateLun(config::Lun),
    UpdateLun(String, LunUpdate),
    DeleteLun(String),
    MoveLun(String, MoveSpec),
    PauseRebalancing(bool),
    Snapshots { lun: String },
    CreateSnapshot { lun: String, name: String },
    RestoreSnapshot { lun: String, name: String },
    DeleteSnapshot { lun: String, name: String },
    CloneLun { lun: String, snapshot: String, name: String, id: Option<u32> },
    CreateStripeSet(config::StripeSet),
    ExtendStripeSet(String, Vec<String>),
    GrowVolume(String, u64),
    Scrub(String),
    ReplaceDevice { aggregate: String, old: String, new: PathBuf, force: bool },
    Relocate(String, RelocationSpec),
    DrainNode(String),
    ResumeNode(String),
    AdoptOrphan(u64, Adoption),
    DeleteOrphan(u64),
    SaveHostSetting(HostSetting),
    WitnessNotes(LunKey),
}

impl Command {
    /// Whether it does no harm if it is carried out twice.
    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Status { .. } | Self::Moves | Self::Events | Self::Explain | Self::Snapshots { .. }
        )
    }
}

/// `None` if this node does not lead. What only waits for volumes does so without the lock.
pub fn execute<D: Driver>(office: &Mutex<Option<Control<D>>>, command: Command) -> Option<Outcome> {
    match &command {
        Command::Status { exact: true } => {
            let crew = lock(office).as_ref()?.crew.clone();
            crew.settle(&crew.ready_volumes(), SETTLE_MAX);
        }
        Command::Snapshots { lun } => {
            let (crew, layouts) = lock(office).as_ref().map(|control| {
                (control.crew.clone(), control.refuse_if_suspended().and_then(|()| control.snapshots(lun)))
            })?;
            let listed = layouts.and_then(|layouts| {
                crew.settle(&crew.ready_volumes(), SETTLE_MAX);
                layouts
                    .iter()
                    .map(|layout| crew.snapshot_status(layout))
                    .collect::<Result<Vec<SnapshotStatus>, _>>()
            });
            return Some(listed.map(to_value));
        }
        _ => {}
    }
    Some(lock(office).as_mut()?.run(command))
}

impl<D: Driver> Control<D> {
    pub fn run(&mut self, command: Command) -> Outcome {
        if command.only_reads() {
            return self.carry_out_command(command);
        }
        self.refuse_if_suspended()?;
        // These commit several times, and their errors say how far they got.
        let has_steps = matches!(
            command,
            Command::Configure(_) | Command::Relocate(..) | Command::DrainNode(_) | Command::ResumeNode(_)
        );
        let before = self.catalog.head.revision;
        let outcome = self.carry_out_command(command);
        // If this fails, the next round does it.
        _ = self.spread_stamp();
        let is_made =
            self.catalog.head.revision != before && !has_steps && self.crew.suspension.get().is_none();
        outcome.map_err(|error| match is_made {
            true => error.with_remark(
                "the change is in the catalog all the same, and `spillway status` shows what was done",
            ),
            false => error,
        })
    }

    fn carry_out_command(&mut self, command: Command) -> Outcome {
        let done = match command {
            Command::Status { .. } => return self.status().map(to_value),
            Command::Moves => return self.gather(false).map(|()| to_value(self.moves())),
            Command::Events => return self.gather(false).map(|()| to_value(self.events.list())),
            Command::Explain => return Ok(to_value(self.explain())),
            Command::Configure(settings) => return self.configure(settings).map(to_value),
            Command::MoveLun(name, spec) => return self.move_lun(&name, &spec).map(to_value),
            Command::Relocate(name, spec) => return self.relocate(&name, &spec, "requested").map(to_value),
            Command::DrainNode(name) => return self.drain(&name).map(to_value),
            Command::ResumeNode(name) => return self.resume(&name).map(to_value),
            Command::AdoptOrphan(number, adoption) => {
                return self.adopt_orphan(number, &adoption).map(to_value);
            }
            Command::DeleteOrphan(number) => self.delete_orphan(number),
            Command::SaveHostSetting(setting) => self.save_host_setting(setting),
            Command::WitnessNotes(lun) => self.witness_notes(lun),
            Command::Snapshots { .. } => unreachable!("listed without the lock"),
            Command::CreateLun(lun) => self.create_luns(&[lun]),
            Command::UpdateLun(name, update) => self.update_lun(&name, update),
            Command::DeleteLun(name) => self.delete_lun(&name),
            Command::PauseRebalancing(paused) => self.pause_rebalancing(paused),
            Command::CreateSnapshot { lun, name } => self.create_snapshot(&lun, &name),
            Command::RestoreSnapshot { lun, name } => self.restore_snapshot(&lun, &name),
            Command::DeleteSnapshot { lun, name } => self.delete_snapshot(&lun, &name),
            Command::CloneLun { lun, snapshot, name, id } => self.clone_lun(&lun, &snapshot, &name, id),
            Command::CreateStripeSet(set) => self.create_stripe_set(&set),
            Command::ExtendStripeSet(name, volumes) => self.extend_stripe_set(&name, &volumes),
            Command::GrowVolume(name, size_bytes) => self.grow_volume(&name, size_bytes),
            Command::Scrub(name) => self.tell_owner(&name, Order::Scrub(name.clone())),
            Command::ReplaceDevice { aggregate, old, new, force } => {
                self.tell_owner(&aggregate.clone(), Order::Replace { aggregate, old, new, force })
            }
        };
        done.map(to_value)
    }

    fn tell_owner(&self, aggregate: &str, order: Order) -> Result<(), Error> {
        let names = self.aggregate_names();
        match self.owner_of(aggregate).filter(|&owner| self.held_by(owner, aggregate).is_some()) {
            Some(owner) => self.crew.ask(owner, order),
            None if names.contains(aggregate) => Err(Error::Unavailable(format!(
                "aggregate {aggregate:?} is offline; `spillway status` shows why"
            ))),
            None => Err(Error::not_found("aggregate", aggregate, names.iter().map(String::as_str))),
        }
    }

    pub fn grow_volume(&mut self, name: &str, size_bytes: u64) -> Result<(), Error> {
        let volume = self.crew.volume_id(name)?;
        self.crew.require([volume])?;
        self.crew.ask(self.crew.chart.node_of(volume).unwrap_or(self.own), Order::Grow { volume, size_bytes })
    }
}
