//! Keeping each aggregate open on exactly one node: its owner, or else whoever can fence that.
//!
//! A node is told to open an aggregate only if the catalog names it, or if its fence shuts the named one
//! out. And the catalog changes its mind only once the named one has closed it, or is shut out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{Control, Driver, EventKind};
use crate::catalog::{AggregateRecord, Edit, Ownership};
use crate::job::VolumeId;
use crate::steward::order::{AggregateReport, Basis, Offered, Opening, Order, Reach};
use crate::volume::Gate;
use crate::{Error, NodeId};

/// When a whole cluster starts, nodes get this long to come for their own aggregates.
const STARTUP_GRACE: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_millis(900);

/// Why an aggregate is open nowhere that the leader can see.
pub struct Vacancy {
    pub problem: String,
    tried: Instant,
    /// The nodes that could be given it then. Any change is a reason to try again at once.
    sound: Vec<NodeId>,
}

impl<D: Driver> Control<D> {
    /// Those that any node lists, and those that hold data.
    pub(super) fn aggregate_names(&self) -> BTreeSet<String> {
        let used: BTreeSet<VolumeId> = self.catalog.layouts().flat_map(|layout| layout.volumes()).collect();
        let is_missed = |name: &str, record: &AggregateRecord| {
            let is_unheard = |owner| self.nodes.get(&owner).is_none_or(|node| node.report.is_err());
            record.volumes.values().any(|id| used.contains(id)) || self.owner_of(name).is_none_or(is_unheard)
        };
        let recorded = self.catalog.aggregates.iter().filter(|(name, record)| is_missed(name, record));
        let offered = self.nodes.values().flat_map(|node| &node.offer.aggregates);
        offered.map(|offered| offered.name.clone()).chain(recorded.map(|(name, _)| name.clone())).collect()
    }

    pub(super) fn offered(&self, node: NodeId, aggregate: &str) -> Option<&Offered> {
        self.nodes.get(&node)?.offer.aggregates.iter().find(|offered| offered.name == aggregate)
    }

    pub(super) fn held_by(&self, node: NodeId, aggregate: &str) -> Option<&AggregateReport> {
        self.nodes.get(&node)?.report.as_ref().ok()?.aggregate(aggregate)
    }

    pub(super) fn tend_owners(&mut self) -> Result<(), Error> {
        if self.view.is_none() {
            return Ok(());
        }
        let (names, now) = (self.aggregate_names(), self.crew.driver.now());
        let sound: Vec<_> =
            self.nodes.iter().filter(|(_, node)| node.is_sound()).map(|(&id, _)| id).collect();
        self.vacancies.retain(|name, _| names.contains(name));
        for name in names {
            self.refuse_if_suspended()?;
            if self.settle_holders(&name)? {
                self.vacancies.remove(&name);
                continue;
            }
            let last = self.vacancies.get(&name);
            if last.is_some_and(|last| now < last.tried + RETRY_INTERVAL && last.sound == sound) {
                continue;
            }
            let told = last.map(|last| last.problem.clone());
            match self.fill_vacancy(&name) {
                Ok(()) => drop(self.vacancies.remove(&name)),
                Err(error) if matches!(error, Error::Deposed) || self.crew.suspension.get().is_some() => {
                    return Err(error);
                }
                Err(error) => {
                    let problem = error.to_string();
                    if told.as_ref() != Some(&problem) {
                        self.events.record(
                            EventKind::Aggregate,
                            format!("aggregate {name:?} is offline: {problem}"),
                        );
                    }
                    self.vacancies.insert(
                        name,
                        Vacancy { problem, tried: self.crew.driver.now(), sound: sound.clone() },
                    );
                }
            }
        }
        Ok(())
    }

    /// Has every node but the rightful one close the aggregate. Returns whether that one has it open.
    fn settle_holders(&mut self, name: &str) -> Result<bool, Error> {
        let holders: BTreeMap<NodeId, &AggregateReport> =
            self.nodes.keys().filter_map(|&id| Some((id, self.held_by(id, name)?))).collect();
        let is_writing = |held: &AggregateReport| held.volumes.iter().all(|volume| !volume.reading.fenced);
        let owner =
            self.owner_of(name).filter(|owner| holders.get(owner).is_some_and(|held| is_writing(held)));
        // The last leader may have died between a takeover and its record. One that has served may instead be
        // a former owner that has not met its fence yet.
        let is_new =
            |held: &AggregateReport| held.volumes.iter().all(|volume| volume.reading.gate == Gate::Unready);
        let usurper =
            holders.iter().find(|(_, held)| is_new(held) && held.fencing.is_ok()).map(|(&id, _)| id);
        let rightful = owner.or(usurper);
        let others: Vec<_> = holders.into_keys().filter(|&id| Some(id) != rightful).collect();
        for id in others {
            let node = self.nodes[&id].name.clone();
            match self.release(id, name, None) {
                Ok(()) => self.events.record(
                    EventKind::Aggregate,
                    format!("node {node:?} has lost aggregate {name:?}, and closed it"),
                ),
                Err(error) => {
                    tracing::warn!("node {node:?} has lost aggregate {name:?}, and cannot close it: {error}")
                }
            }
        }
        rightful.map_or(Ok(false), |id| self.record_holder(id, name).map(|()| true))
    }

    /// Keeps the owner and its fences in the catalog, and the aggregate's volumes in memory.
    fn record_holder(&mut self, id: NodeId, name: &str) -> Result<(), Error> {
        let Some(held) = self.held_by(id, name) else { return Ok(()) };
        let ownership = Ownership {
            node: self.nodes[&id].name.clone(),
            fencing: Some(held.fencing.clone()),
            is_arriving: false,
        };
        let is_outdated = |known: &AggregateRecord| {
            known.volumes.len() != held.volumes.len() || known.protection != Some(held.protection)
        };
        if self.catalog.aggregates.get(name).is_none_or(is_outdated) {
            self.catalog.reload_aggregate(name)?;
        }
        if self.catalog.owners.get(name) == Some(&ownership) {
            return Ok(());
        }
        self.catalog.commit(vec![Edit::Owner(name.to_owned(), ownership)])
    }

    /// Changes the owner of an aggregate that nobody has open.
    pub(super) fn name_owner(&mut self, name: &str, node: String, is_arriving: bool) -> Result<(), Error> {
        let fencing = self.catalog.owners.get(name).and_then(|last| last.fencing.clone());
        self.catalog.commit(vec![Edit::Owner(name.to_owned(), Ownership { node, fencing, is_arriving })])
    }

    fn fill_vacancy(&mut self, name: &str) -> Result<(), Error> {
        if !self.catalog.owners.contains_key(name) {
            let mut listers =
                self.nodes.iter().filter_map(|(&id, node)| Some((node, self.offered(id, name)?)));
            let named = listers.clone().find_map(|(_, offered)| offered.owner.clone());
            let first = named.or_else(|| listers.next().map(|(node, _)| node.name.clone()));
            self.name_owner(
                name,
                first.ok_or_else(|| Error::Unavailable("no running node lists it".into()))?,
                false,
            )?;
        }
        let Ownership { node: owner, fencing, is_arriving } = self.catalog.owners[name].clone();
        let absent = |why: &str| Err(Error::Unavailable(format!("its owner {owner:?} {why}")));
        let Some(id) = self.owner_of(name) else { return absent("has not joined the cluster yet") };
        let node = &self.nodes[&id];
        let is_expected = self.view.as_ref().is_some_and(|view| !view.seen.contains(&id))
            && self.crew.driver.now() < self.started + STARTUP_GRACE;
        match (fencing, &node.report) {
            (fencing, Ok(_)) if node.is_member && (fencing.is_none() || self.offered(id, name).is_some()) => {
                self.open(id, name, if is_arriving { Basis::Handover } else { Basis::Owner })
            }
            (_, Err(cause)) if node.is_member => absent(&format!("still holds its lease, but {cause}")),
            (None, _) => absent("is down, and has never opened it"),
            _ if is_expected => absent("has not started yet, and is given a moment to"),
            (Some(Err(reason)), _) => absent(&format!(
                "is down, and cannot be shut out, since {reason}; start it, or make sure that it is off and run \
                 `aggregate relocate --force`"
            )),
            (Some(Ok(scopes)), _) => self.take_over(name, &owner, &scopes),
        }
    }

    fn take_over(&mut self, name: &str, owner: &str, scopes: &BTreeSet<String>) -> Result<(), Error> {
        let mut problems = Vec::new();
        for id in self.candidates(name) {
            let node = self.nodes[&id].name.clone();
            match self.can_fence(id, name, scopes).and_then(|()| self.open(id, name, Basis::Takeover)) {
                Ok(()) => {
                    let message = format!("node {node:?} has taken aggregate {name:?} over from {owner:?}");
                    self.events.record(EventKind::Aggregate, message);
                    return Ok(());
                }
                Err(error @ Error::Deposed) => return Err(error),
                Err(error) => problems.push(format!("node {node:?} cannot fence it: {error}")),
            }
        }
        problems.extend(
            problems.is_empty().then(|| "no other node that is up lists it, and has room".to_owned()),
        );
        Err(Error::Unavailable(format!("its owner {owner:?} has no lease, and {}", problems.join("; "))))
    }

    /// The nodes that could be given an aggregate, the least burdened first.
    pub(super) fn candidates(&self, name: &str) -> Vec<NodeId> {
        let burden = |id| self.nodes[id].report.as_ref().map_or(0, |report| report.aggregates.len());
        let is_fit = |id: &&NodeId| {
            let node = &self.nodes[*id];
            node.is_sound()
                && !self.catalog.nodes[&node.name].drained
                && self.offered(**id, name).is_some()
                && self.owner_of(name) != Some(**id)
        };
        let mut fit: Vec<&NodeId> = self.nodes.keys().filter(is_fit).collect();
        fit.retain(|&id| burden(id) < self.nodes[id].offer.aggregates_max);
        fit.sort_by_key(|&id| burden(id));
        fit.into_iter().copied().collect()
    }

    /// Nothing is seized unless all of it can be.
    fn can_fence(&self, id: NodeId, name: &str, scopes: &BTreeSet<String>) -> Result<(), Error> {
        let reach: Vec<Reach> = self.crew.ask(id, Order::Inspect(name.to_owned()))?;
        if scopes.iter().all(|scope| reach.iter().flatten().any(|own| own == scope)) {
            return Ok(());
        }
        Err(Error::Unavailable(reach.into_iter().find_map(Result::err).unwrap_or_else(|| {
            "its devices there are not the owner's, or their locks bind another machine or boot; make sure that \
             the owner is off, and run `aggregate relocate --force`"
                .to_owned()
        })))
    }

    pub(super) fn open(&mut self, id: NodeId, name: &str, basis: Basis) -> Result<(), Error> {
        let spare_ids = if basis == Basis::Owner { self.spare_ids(id, name)? } else { Vec::new() };
        let scopes =
            self.catalog.owners.get(name).and_then(|last| last.fencing.clone()?.ok()).unwrap_or_default();
        let opening =
            Opening { aggregate: name.to_owned(), catalog: self.catalog.head.uuid, spare_ids, basis, scopes };
        if let Some(volume) = self.crew.ask::<Option<String>>(id, Order::Open(opening))? {
            self.suspend_for(&volume)?;
        }
        self.refuse_if_suspended()?;
        self.gather_from(vec![id], false)?;
        self.record_holder(id, name)
    }

    /// Numbers for the new volumes that a node's configuration gives an aggregate. None is ever given twice.
    fn spare_ids(&mut self, id: NodeId, name: &str) -> Result<Vec<VolumeId>, Error> {
        self.catalog.reload_aggregate(name)?;
        let holder =
            |volume| self.catalog.aggregates.iter().find(|(_, record)| record.volumes.contains_key(volume));
        let mut new = Vec::new();
        for volume in self.offered(id, name).iter().flat_map(|offered| &offered.volumes) {
            match holder(volume) {
                Some((other, _)) if other != name => {
                    let problem =
                        format!("exists in aggregate {other:?} already; give the new one another name");
                    return Err(Error::Volume { volume: volume.clone(), problem });
                }
                Some(_) => {}
                None => new.push(volume.clone()),
            }
        }
        // An aggregate that fails to open again and again must not use the numbers up.
        if !new.is_empty() && !self.spare_ids.contains_key(&new) {
            let used = self.catalog.last_volume().0;
            let last = u16::try_from(usize::from(used) + new.len()).map_err(|_| {
                Error::Conflict(format!("the cluster has had {} volumes, which is the limit", u16::MAX))
            })?;
            self.catalog.commit(vec![Edit::LastVolume(VolumeId(last))])?;
            self.spare_ids.insert(new.clone(), (used + 1..=last).map(VolumeId).collect());
        }
        Ok(self.spare_ids.get(&new).cloned().unwrap_or_default())
    }

    pub(super) fn release(&mut self, id: NodeId, name: &str, to: Option<String>) -> Result<(), Error> {
        let released = self.crew.ask(id, Order::Release { aggregate: name.to_owned(), to });
        self.gather_from(vec![id], false).and(released)
    }
}
