//! Handing an aggregate to another node that can reach its devices, and emptying a node that way.
//!
//! 1. The destination is *verified*, and the owner may *veto*.
//! 2. The owner lets its jobs end, names the destination in the label, and frees the devices. From here on
//!    the nodes that hosts talk to hold their requests.
//! 3. The catalog names the destination, which opens the aggregate if the label does too.
//! 4. The volumes are reconciled, every node gets the new chart, and the held requests go on.
//!
//! Whoever dies meanwhile, the leader finds an aggregate that is open nowhere, and treats it as any other.

use std::collections::BTreeSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Control, Driver, EventKind};
use crate::catalog::{Edit, NodeRecord};
use crate::cluster::PROTOCOL_VERSION;
use crate::status::{Check, DeviceState, Relocation, State};
use crate::steward::order::{AggregateReport, Basis, Order, Reach};
use crate::{Error, NodeId};

/// How long the owner gets to empty its logs first, so that the destination has little to replay.
const SETTLE_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RelocationSpec {
    /// The destination node.
    pub to: String,
    /// Only lists the checks.
    #[serde(default)]
    pub dry_run: bool,
    /// Takes the aggregate from an owner that is down and cannot be fenced. If that owner is in fact
    /// running, data is lost.
    #[serde(default)]
    pub force: bool,
}

fn unless(is_sound: bool, problem: impl FnOnce() -> String) -> Option<String> {
    (!is_sound).then(problem)
}

impl<D: Driver> Control<D> {
    /// With `dry_run`, a failed check is in the answer. Otherwise it is an error.
    pub fn relocate(&mut self, name: &str, spec: &RelocationSpec, reason: &str) -> Result<Relocation, Error> {
        let to = self.node_id(&spec.to)?;
        self.gather(false)?;
        let names = self.aggregate_names();
        if !names.contains(name) {
            return Err(Error::not_found("aggregate", name, names.iter().map(String::as_str)));
        }
        let Some(from) = self.owner_of(name) else {
            return Err(Error::Conflict(format!(
                "aggregate {name:?} has never been opened; start its owner first"
            )));
        };
        let (source, is_forced) = (self.nodes[&from].name.clone(), spec.force && self.is_down(from));
        let mut relocation = Relocation {
            aggregate: name.to_owned(),
            from: source.clone(),
            to: spec.to.clone(),
            checks: Vec::new(),
            pause_us: None,
        };
        if from == to {
            return Ok(relocation);
        }
        relocation.checks = self.verify(to, name, self.held_by(from, name), is_forced);
        relocation.checks.extend(if is_forced { Vec::new() } else { self.veto(from, name) });
        let problems: Vec<_> =
            relocation.checks.iter().filter_map(|check| check.problem.as_deref()).collect();
        if spec.dry_run {
            return Ok(relocation);
        } else if !problems.is_empty() {
            return Err(Error::Conflict(format!(
                "aggregate {name:?} cannot go to node {:?}: {}",
                spec.to,
                problems.join("; ")
            )));
        }

        let volumes: BTreeSet<_> =
            self.held_by(from, name).iter().flat_map(|held| &held.volumes).map(|volume| volume.id).collect();
        self.crew.settle(&volumes, SETTLE_MAX);
        let began = self.crew.driver.now();
        let handed =
            if is_forced { self.open(to, name, Basis::Forced) } else { self.hand_over(name, from, to) };
        // If that failed, this opens the aggregate again wherever the catalog says.
        self.vacancies.remove(name);
        let serving = if handed.is_ok() { Ok(()) } else { self.tend_owners() }.and(self.reconcile(false));
        handed.and(serving)?;
        let pause = self.crew.driver.now() - began;
        let message = format!(
            "relocated aggregate {name:?} from node {source:?} to {:?} in {pause:.0?}: {reason}",
            spec.to
        );
        self.events.record(EventKind::Aggregate, message);
        Ok(Relocation { pause_us: Some(pause.as_micros() as u64), ..relocation })
    }

    fn hand_over(&mut self, name: &str, from: NodeId, to: NodeId) -> Result<(), Error> {
        let [source, destination] = [from, to].map(|id| self.nodes[&id].name.clone());
        self.release(from, name, Some(destination.clone()))?;
        self.name_owner(name, destination, true)?;
        let Err(error) = self.open(to, name, Basis::Handover) else { return Ok(()) };
        // Only a destination that answers can say that it has not opened it.
        self.gather_from(vec![to], false)?;
        if self.nodes[&to].report.is_ok() && self.held_by(to, name).is_none() {
            self.name_owner(name, source, false)?;
        }
        Err(error)
    }

    fn is_down(&self, id: NodeId) -> bool {
        !self.nodes[&id].is_member && self.nodes[&id].report.is_err()
    }

    fn verify(&self, id: NodeId, name: &str, held: Option<&AggregateReport>, is_forced: bool) -> Vec<Check> {
        let (node, own) = (&self.nodes[&id], self.nodes[&id].name.as_str());
        let quorum = match &node.report {
            Err(cause) => Some(cause.clone()),
            Ok(_) => unless(node.is_member, || format!("node {own:?} holds no lease in etcd")),
        };
        let aggregates = node.report.as_ref().map_or(&[][..], |report| &report.aggregates);
        let ailing = aggregates.iter().find(|held| held.status.state != State::Online);
        let health = ailing
            .map(|held| {
                format!(
                    "node {own:?} is degraded, as its aggregate {:?} is; mend that first",
                    held.status.name
                )
            })
            .or(unless(!self.catalog.nodes[own].drained, || {
                format!("node {own:?} is drained; run `node resume` first")
            }));
        let version = self
            .view
            .as_ref()
            .and_then(|view| view.members.get(own))
            .map_or(PROTOCOL_VERSION, |member| member.protocol);
        // Legs of a mirror that the owner does without, the destination can do without.
        let spared = held.map_or(if is_forced { usize::MAX } else { 0 }, |held| {
            held.status.devices.iter().filter(|device| device.state == DeviceState::Failed).count()
        });
        let devices = match self.crew.ask::<Vec<Reach>>(id, Order::Inspect(name.to_owned())) {
            Ok(reach) => {
                let problems: Vec<_> = reach.iter().filter_map(|reach| reach.clone().err()).collect();
                let is_enough = problems.len() <= spared && problems.len() < reach.len();
                unless(is_enough, || format!("on node {own:?}, {}", problems.join(", and ")))
            }
            Err(_) if node.report.is_err() => {
                Some(format!("node {own:?} could not be asked about the devices"))
            }
            Err(error) => Some(error.to_string()),
        };
        let limit = node.offer.aggregates_max;
        let has_room = node.report.is_err() || aggregates.len() < limit;
        checks(
            own,
            [
                ("is in quorum", quorum),
                ("is not degraded or drained", health),
                (
                    "runs a compatible version",
                    unless(version == PROTOCOL_VERSION, || {
                        format!("node {own:?} speaks version {version} of the cluster's protocol")
                    }),
                ),
                (
                    "is under its limit of aggregates",
                    unless(has_room, || {
                        format!("node {own:?} has its {limit} aggregates; raise `cluster.aggregates_max`")
                    }),
                ),
                ("can read every device", devices),
            ],
        )
    }

    fn veto(&self, id: NodeId, name: &str) -> Vec<Check> {
        let own = self.nodes[&id].name.as_str();
        let Some(held) = self.held_by(id, name) else {
            let problem = self
                .vacancies
                .get(name)
                .map_or("its owner does not have it open", |vacancy| &vacancy.problem);
            return checks(own, [("has the aggregate online", Some(format!("it is offline: {problem}")))]);
        };
        let is_own = |id| held.volumes.iter().any(|volume| volume.id == id);
        let is_online = held.status.state != State::Failing
            && held.volumes.iter().all(|volume| self.crew.is_ready(volume.id));
        let is_rebuilding = held.status.devices.iter().any(|device| device.state == DeviceState::Rebuilding);
        let is_scrubbing = held.status.scrub.as_ref().is_some_and(|scrub| scrub.running);
        let is_moving = self.moves.iter().any(|moving| is_own(moving.from) || is_own(moving.to));
        let is_pinned = self.offered(id, name).is_some_and(|offered| offered.pinned);
        checks(
            own,
            [
                (
                    "has the aggregate online",
                    unless(is_online, || "it is failing; `spillway status` shows why".into()),
                ),
                (
                    "is not adding or rebuilding a device",
                    unless(!is_rebuilding, || "a device is being rebuilt; wait for that".into()),
                ),
                (
                    "is not scrubbing it",
                    unless(!is_scrubbing || is_rebuilding, || "it is being scrubbed; wait for that".into()),
                ),
                (
                    "is not moving data to or from it",
                    unless(!is_moving, || "data is moving to or from it; wait for that".into()),
                ),
                (
                    "has not pinned it",
                    unless(!is_pinned, || format!("it is `pinned` in the configuration of node {own:?}")),
                ),
                (
                    "has it on lasting devices",
                    unless(held.protection.lasting, || "it is in its owner's memory".into()),
                ),
            ],
        )
    }

    fn node_id(&self, name: &str) -> Result<NodeId, Error> {
        if self.view.is_none() {
            return Err(Error::Conflict(
                "this node is not in a cluster; give its configuration a `cluster` section".into(),
            ));
        }
        let known = self.nodes.iter().find(|(_, node)| node.name == name).map(|(&id, _)| id);
        known
            .ok_or_else(|| Error::not_found("node", name, self.nodes.values().map(|node| node.name.as_str())))
    }

    fn set_drained(&mut self, name: &str, drained: bool) -> Result<NodeId, Error> {
        let id = self.node_id(name)?;
        if self.catalog.nodes[name].drained != drained {
            let record = NodeRecord { drained, ..self.catalog.nodes[name].clone() };
            self.catalog.commit(vec![Edit::Node(name.to_owned(), record)])?;
            let change =
                if drained { "is drained, and is given no aggregate" } else { "takes aggregates again" };
            self.events.record(EventKind::Node, format!("node {name:?} {change}"));
        }
        self.gather(false).map(|()| id)
    }

    /// Relocates all that a node owns, and gives it nothing until it is resumed.
    pub fn drain(&mut self, node: &str) -> Result<Vec<Relocation>, Error> {
        let id = self.set_drained(node, true)?;
        let owned = self.aggregate_names().into_iter().filter(|name| self.owner_of(name) == Some(id));
        let wishes = owned.map(|name| (name, None)).collect();
        self.relocate_all(wishes, &format!("node {node:?} is being drained"))
    }

    /// Lets a node have aggregates again, and brings back those that its configuration names it the owner of.
    pub fn resume(&mut self, node: &str) -> Result<Vec<Relocation>, Error> {
        let id = self.set_drained(node, false)?;
        let is_away = |name: &str| self.owner_of(name).is_some_and(|owner| owner != id);
        let home =
            self.nodes[&id].offer.aggregates.iter().filter(|offered| offered.owner.as_deref() == Some(node));
        let wishes = home
            .filter(|offered| is_away(&offered.name))
            .map(|offered| (offered.name.clone(), Some(id)))
            .collect();
        self.relocate_all(wishes, &format!("node {node:?} has resumed"))
    }

    /// Each aggregate goes to its node, or else to the first that will have it. One that fails stops no other.
    fn relocate_all(
        &mut self,
        wishes: Vec<(String, Option<NodeId>)>,
        reason: &str,
    ) -> Result<Vec<Relocation>, Error> {
        let (mut done, mut problems) = (Vec::new(), Vec::new());
        for (name, wish) in wishes {
            let mut outcome = Err(Error::Conflict(format!(
                "no other node that is up lists aggregate {name:?}, and has room"
            )));
            for id in wish.map_or_else(|| self.candidates(&name), |id| vec![id]) {
                let spec = RelocationSpec { to: self.nodes[&id].name.clone(), ..RelocationSpec::default() };
                outcome = outcome.or_else(|_| self.relocate(&name, &spec, reason));
            }
            outcome.map_or_else(|error| problems.push(error.to_string()), |relocation| done.push(relocation));
        }
        if problems.is_empty() {
            Ok(done)
        } else {
            Err(Error::Conflict(format!("{}; then run this again", problems.join("; "))))
        }
    }
}

fn checks<const N: usize>(node: &str, all: [(&str, Option<String>); N]) -> Vec<Check> {
    all.into_iter()
        .map(|(name, problem)| Check { node: node.to_owned(), name: name.to_owned(), problem })
        .collect()
}
