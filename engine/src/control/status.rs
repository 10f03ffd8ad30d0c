//! Putting the status together from the catalog and the nodes' reports.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::{Control, Driver};
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part};
use crate::status::{
    AggregateStatus, ClusterStatus, LunStatus, LunTraffic, MoveStatus, Moves, NodeState, PartStatus,
    PeerStatus, State, Status, StripeSetStatus, VolumeStatus,
};
use crate::steward::order::{AggregateReport, Order, Report, VolumeReport};
use crate::steward::{Claimed, Errand};
use crate::stripe::Rules;
use crate::volume::Gate;
use crate::{BLOCK_BYTES, Chart, Error, LunKey, Table};

fn volume_status(report: &Report, aggregate: &AggregateReport, volume: &VolumeReport) -> VolumeStatus {
    let (reading, reactor) = (&volume.reading, &report.reactors[usize::from(volume.reactor)]);
    let neighbours =
        report.volumes().filter(|other| other.id != volume.id && other.reactor == volume.reactor);
    VolumeStatus {
        name: volume.name.clone(),
        node: reactor.node.clone(),
        aggregate: aggregate.status.name.clone(),
        state: if reading.failing { State::Failing } else { State::Online },
        core: reactor.core,
        shares_core_with: neighbours.map(|other| other.name.clone()).collect(),
        size_bytes: reading.usage.size * BLOCK_BYTES,
        raw_bytes: volume.raw_bytes,
        used_bytes: reading.usage.used.min(reading.usage.size) * BLOCK_BYTES,
        queue_latency_us: reading.latency.as_micros() as u64,
        jobs: reading.waits.count(),
        queue_time_us: reading.waits.total_ns / 1000,
        queue_latency: reading.waits,
        low_in_space: reading.low_in_space,
        low_in_space_required: reading.low_in_space_required,
        device: reading.traffic,
        last_error: reading.complaint.clone(),
        protection: Some(aggregate.protection),
    }
}

fn volume_statuses<'a>(
    report: &'a Report,
    aggregate: &'a AggregateReport,
) -> impl Iterator<Item = (VolumeId, VolumeStatus)> {
    aggregate.volumes.iter().map(|volume| (volume.id, volume_status(report, aggregate, volume)))
}

fn stripe_set_status(chart: &Chart, rules: &Rules, volumes: &[VolumeId]) -> StripeSetStatus {
    StripeSetStatus {
        name: rules.set.clone(),
        epoch: rules.epoch,
        algorithm: rules.algorithm,
        width_bytes: rules.width_bytes,
        volumes: volumes.iter().map(|&id| chart.volume_name(id)).collect(),
    }
}

/// Without what only the leader knows: heat, snapshots and protection.
fn lun_status(chart: &Chart, layout: &Layout, used_bytes: u64, traffic: LunTraffic) -> LunStatus {
    let (lun, description) = (layout.lun(), &layout.description);
    let part_status = |part: &Part| PartStatus {
        offset: part.range.start,
        length: part.range.end.min(lun.size_bytes) - part.range.start,
        volume: chart.volume_name(part.volume),
        lane: description.rules.as_ref().map(|_| part.lane.0),
        filling_from: part.source.map(|id| chart.volume_name(id)),
        heat_iops: 0.0,
    };
    LunStatus {
        name: lun.name.clone(),
        id: lun.id.0,
        uuid: lun.uuid,
        inode: description.inode,
        size_bytes: lun.size_bytes,
        used_bytes,
        sector_bytes: lun.sector_bytes,
        read_only: lun.read_only,
        pinned: description.pinned,
        hosts: lun.hosts.clone(),
        limits: description.limits,
        traffic,
        stripe_set: description
            .rules
            .as_ref()
            .map(|rules| stripe_set_status(chart, rules, &description.homes)),
        parts: layout.parts.iter().map(part_status).collect(),
        snapshots: Vec::new(),
        protection: None,
        allowed_volumes: description.allowed_volumes.iter().map(|&id| chart.volume_name(id)).collect(),
        write_through: description.modes.write_through || !description.modes.write_through_hosts.is_empty(),
        write_protect: description.modes.write_protect,
        warnings: Vec::new(),
    }
}

/// The LUNs as one node routes them.
pub fn routed_luns(report: &Report, table: &Table) -> Vec<LunStatus> {
    let traffic: BTreeMap<_, _> = report.traffic.iter().copied().collect();
    let lun = |key: LunKey| {
        let used_bytes = table.used_bytes.get(&key).map_or(0, |gauge| gauge.load(Relaxed));
        lun_status(
            &table.chart,
            &table.layouts[&key],
            used_bytes,
            traffic.get(&key).copied().unwrap_or_default(),
        )
    };
    table.luns().iter().map(|own| lun(own.key)).collect()
}

/// What a node of a cluster can say by itself: its own aggregates, and the LUNs as it routes them.
pub fn leaderless_status(node: &str, report: &Report, table: &Table, problem: String) -> Status {
    let nodes = table.chart.nodes.iter().map(|(&id, peer)| PeerStatus {
        name: peer.name.clone(),
        id: id.0,
        address: peer.address.clone(),
        state: if id == table.node { NodeState::NoLease } else { NodeState::Unknown },
        drained: false,
        problem: None,
        requests: (id == table.node).then_some(report.requests),
    });
    let volumes = report.aggregates.iter().flat_map(|aggregate| volume_statuses(report, aggregate));
    Status {
        node: node.to_owned(),
        cluster: Some(ClusterStatus { leader: None, problem: Some(problem), nodes: nodes.collect() }),
        reactors: report.reactors.clone(),
        aggregates: report.aggregates.iter().map(|aggregate| aggregate.status.clone()).collect(),
        volumes: volumes.map(|(_, status)| status).collect(),
        stripe_sets: Vec::new(),
        luns: routed_luns(report, table),
        moves: Moves { active: Vec::new(), completed: 0 },
        requests: report.requests,
        catalog_problem: None,
        orphans: Vec::new(),
    }
}

impl<D: Driver> Control<D> {
    /// As the leader's own node gives it. Space is as of each volume's last consistency point.
    pub fn status(&mut self) -> Result<Status, Error> {
        self.gather(true)?;
        if let Some(cause) = self.crew.suspension.get().cloned() {
            self.tend_suspended()?;
            return Ok(self.suspended_status(cause));
        }
        let (used, mut traffic) = (self.count_usage(), BTreeMap::<LunKey, LunTraffic>::new());
        let reports = || self.nodes.values().flat_map(|node| &node.report);
        reports()
            .flat_map(|report| &report.traffic)
            .for_each(|&(lun, own)| *traffic.entry(lun).or_default() += own);
        let lun = |(key, layout): (&LunKey, &std::sync::Arc<Layout>)| {
            self.lun_status(layout, used[key], traffic.get(key).copied().unwrap_or_default())
        };
        let mut luns: Vec<_> = self.catalog.luns.iter().map(lun).collect();
        luns.sort_by_key(|lun| lun.id);
        let (aggregates, volumes) = self.storage_status();
        let sets = self.catalog.stripe_sets.values();
        Ok(Status {
            node: self.config.node.clone(),
            cluster: self.view.as_ref().map(|_| self.cluster_status()),
            reactors: reports().flat_map(|report| report.reactors.clone()).collect(),
            aggregates,
            volumes: volumes.into_values().collect(),
            stripe_sets: sets
                .map(|set| stripe_set_status(&self.crew.chart, &set.rules, &set.volumes))
                .collect(),
            luns,
            moves: self.moves(),
            requests: self.nodes[&self.own].report.as_ref().map(|report| report.requests).unwrap_or_default(),
            catalog_problem: None,
            orphans: self.orphans(),
        })
    }

    /// With nothing from the catalog: each node adds the LUNs that it serves.
    fn suspended_status(&self, cause: String) -> Status {
        let reports = || self.nodes.values().flat_map(|node| &node.report);
        let (mut aggregates, mut volumes) = (Vec::new(), Vec::new());
        for (report, held) in
            reports().flat_map(|report| report.aggregates.iter().map(move |held| (report, held)))
        {
            aggregates.push(held.status.clone());
            volumes.extend(volume_statuses(report, held).map(|(_, status)| status));
        }
        for ((name, _), glimpse) in self.glimpses.iter().filter(|(_, glimpse)| !glimpse.is_empty()) {
            let problem = Some("it is not opened until the catalog has been rebuilt".to_owned());
            aggregates.push(AggregateStatus {
                name: name.clone(),
                owner: glimpse[0].node.clone(),
                problem,
                ..AggregateStatus::default()
            });
            volumes.extend(glimpse.iter().cloned());
        }
        Status {
            node: self.config.node.clone(),
            cluster: Some(self.cluster_status()),
            reactors: reports().flat_map(|report| report.reactors.clone()).collect(),
            aggregates,
            volumes,
            stripe_sets: Vec::new(),
            luns: Vec::new(),
            moves: Moves { active: Vec::new(), completed: 0 },
            requests: Default::default(),
            catalog_problem: Some(cause),
            orphans: Vec::new(),
        }
    }

    fn storage_status(&self) -> (Vec<AggregateStatus>, BTreeMap<VolumeId, VolumeStatus>) {
        let (mut aggregates, mut volumes) = (Vec::new(), BTreeMap::new());
        let names: Vec<String> = match &self.view {
            Some(_) => self.aggregate_names().into_iter().collect(),
            None => self.config.aggregates.iter().map(|aggregate| aggregate.name.clone()).collect(),
        };
        for name in names {
            let report = self.owner_of(&name).and_then(|owner| self.nodes.get(&owner)?.report.as_ref().ok());
            if let Some((report, held)) = report.and_then(|report| Some((report, report.aggregate(&name)?))) {
                let mut status = held.status.clone();
                for (id, mut volume) in volume_statuses(report, held) {
                    // One that fails to write is still read, once it has been opened to hosts.
                    let is_shut =
                        held.volumes.iter().any(|own| own.id == id && own.reading.gate != Gate::Open);
                    if let Some(cause) = self.refusals.get(&id).filter(|_| is_shut) {
                        (volume.state, status.state, status.problem) =
                            (State::Offline, State::Offline, Some(cause.clone()));
                    }
                    volumes.insert(id, volume);
                }
                aggregates.push(status);
                continue;
            }
            let owner =
                self.catalog.owners.get(&name).map(|ownership| ownership.node.clone()).unwrap_or_default();
            let problem =
                self.vacancies.get(&name).map_or("its owner does not answer", |vacancy| &vacancy.problem);
            for (volume, &id) in self.catalog.aggregates.get(&name).iter().flat_map(|record| &record.volumes)
            {
                let (volume, node, aggregate) = (volume.clone(), owner.clone(), name.clone());
                volumes.insert(
                    id,
                    VolumeStatus {
                        name: volume,
                        node,
                        aggregate,
                        protection: self.protection_of(id),
                        ..VolumeStatus::default()
                    },
                );
            }
            aggregates.push(AggregateStatus {
                name,
                owner,
                problem: Some(problem.to_owned()),
                ..AggregateStatus::default()
            });
        }
        (aggregates, volumes)
    }

    fn cluster_status(&self) -> ClusterStatus {
        let nodes = self.catalog.nodes.iter().filter_map(|(name, record)| {
            let node = self.nodes.get(&record.id)?;
            let state = match (node.is_member, node.report.is_ok()) {
                (true, true) => NodeState::Up,
                (true, false) => NodeState::Unreachable,
                (false, true) => NodeState::NoLease,
                (false, false) => NodeState::Down,
            };
            Some(PeerStatus {
                name: name.clone(),
                id: record.id.0,
                address: record.address.clone(),
                state,
                drained: record.drained,
                problem: node.report.as_ref().err().cloned(),
                requests: node.report.as_ref().ok().map(|report| report.requests),
            })
        });
        ClusterStatus { leader: Some(self.config.node.clone()), problem: None, nodes: nodes.collect() }
    }

    fn lun_status(&self, layout: &Layout, used_bytes: u64, traffic: LunTraffic) -> LunStatus {
        let (mut status, lun) = (lun_status(&self.crew.chart, layout, used_bytes, traffic), layout.lun());
        for (status, part) in status.parts.iter_mut().zip(&layout.parts) {
            status.heat_iops =
                self.rebalancer.heat_iops(Share { lun: lun.key, lane: part.lane }, &part.range);
        }
        (status.protection, status.warnings) =
            (self.actual_protection(layout), self.placement_warnings(layout));
        let snapshots = self.catalog.snapshots.values().filter(|layout| layout.lun().uuid == lun.uuid);
        status.snapshots =
            snapshots.filter_map(|layout| Some(layout.description.snapshot.as_ref()?.name.clone())).collect();
        status
    }

    /// The bytes of data in each LUN, on the volumes that answer.
    fn count_usage(&self) -> BTreeMap<LunKey, u64> {
        let counted = self.crew.on_each::<Vec<Claimed>>(&self.crew.ready_volumes(), |_| Errand::CountClaims);
        let claims = counted.into_iter().flat_map(|(id, claims)| {
            claims.into_iter().flatten().map(move |(key, blocks)| ((id, key), blocks))
        });
        let counts: BTreeMap<_, _> = claims.collect();
        let used_bytes = |layout: &Layout| {
            // While a part fills, both of its volumes hold some of the same data.
            let blocks = |part: &Part| {
                let key = (Share { lun: layout.lun().key, lane: part.lane }, part.range.start);
                [Some(part.volume), part.source]
                    .into_iter()
                    .flatten()
                    .filter_map(|id| counts.get(&(id, key)).copied())
                    .max()
            };
            (layout.parts.iter().filter_map(blocks).sum::<u64>() * BLOCK_BYTES).min(layout.lun().size_bytes)
        };
        self.catalog.luns.iter().map(|(&key, layout)| (key, used_bytes(layout))).collect()
    }

    /// Keeps the figures current that front ends tell hosts.
    pub(super) fn tend_usage(&mut self) -> Result<(), Error> {
        let used = self.volume_reports().map(|(_, volume)| volume.reading.usage.used);
        let figures: Vec<u64> = used.chain([self.catalog.head.revision]).collect();
        if self.usage.1 == figures {
            return Ok(());
        }
        let usage = self.count_usage();
        let changed: Vec<_> = usage
            .iter()
            .filter(|&(key, bytes)| self.usage.0.get(key) != Some(bytes))
            .map(|(&key, &bytes)| (key, bytes))
            .collect();
        self.usage = (usage, figures);
        let nodes = if changed.is_empty() { Vec::new() } else { self.charted_nodes() };
        self.crew
            .ask_all::<()>(nodes, &Order::Usage(changed))
            .into_iter()
            .try_for_each(|(_, outcome)| outcome)
    }

    /// As of the last reports.
    pub fn moves(&self) -> Moves {
        let active = self.moves.iter().filter(|_| self.crew.suspension.get().is_none()).map(|moving| {
            let (lun, range) = (self.catalog.luns[&moving.share().lun].lun(), moving.range());
            let progress = self.progress_of(moving).unwrap_or(&moving.progress);
            let offline = self.crew.require([moving.to]).err().map(|error| error.to_string());
            MoveStatus {
                id: moving.id,
                lun: lun.name.clone(),
                offset: range.start,
                length: range.end.min(lun.size_bytes) - range.start,
                from: self.crew.volume_name(moving.from),
                to: self.crew.volume_name(moving.to),
                reason: moving.reason.clone(),
                cutover_us: moving.cutover.as_micros() as u64,
                copied_bytes: progress.copied_bytes,
                total_bytes: progress.total_bytes,
                stalled: offline.or(moving.progress.trouble.map(|error| error.to_string())),
            }
        });
        Moves { active: active.collect(), completed: self.catalog.head.moves_completed }
    }
}
