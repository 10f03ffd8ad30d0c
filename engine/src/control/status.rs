//! What `status` reports. Programs rely on these field names.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spillway_config::{Algorithm, Hosts};
use uuid::Uuid;

pub use super::mirrors::ScrubStatus;
pub use super::snapshots::SnapshotStatus;
use super::{Control, Crew, Driver};
use crate::aggregate::{Drive, SLAB_BYTES};
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part};
pub use crate::store::Traffic;
use crate::store::{Legs, Usage};
use crate::stripe::Rules;
use crate::volume::Volume;
use crate::{BLOCK_BYTES, Error};

/// How long an exact status waits for consistency points, before it reports the last ones.
const SETTLE_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub node: String,
    pub aggregates: Vec<AggregateStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub stripe_sets: Vec<StripeSetStatus>,
    /// In order of ID.
    pub luns: Vec<LunStatus>,
    pub moves: Moves,
    pub requests: Requests,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Online,
    /// Serving, from fewer devices of a mirror than it has.
    Degraded,
    /// Writes fail; reads work as far as the device lets them.
    Failing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AggregateStatus {
    pub name: String,
    pub owner: String,
    pub state: State,
    /// `single` or `mirror`.
    pub layout: String,
    pub devices: Vec<DeviceStatus>,
    pub scrub: Option<ScrubStatus>,
    /// Bad copies that have been rewritten from a good one since the node started.
    pub repaired_blocks: u64,
    /// In slabs that no volume has.
    pub free_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceState {
    Online,
    /// Written, but not read until it is whole.
    Rebuilding,
    /// It has missed writes, or cannot be opened.
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceStatus {
    pub name: String,
    pub state: DeviceState,
    /// Why it could not be used when the node started.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub name: String,
    pub node: String,
    pub aggregate: String,
    pub state: State,
    pub core: usize,
    /// Other volumes on the same core. Their latency figures include each other.
    pub shares_core_with: Vec<String>,
    /// What LUNs can fill: `raw_bytes` less the reserve and the fixed structures.
    pub size_bytes: u64,
    pub raw_bytes: u64,
    pub used_bytes: u64,
    /// The highest of the last five seconds.
    pub queue_latency_us: u64,
    /// Host jobs started, and their total time in the queue.
    pub jobs: u64,
    pub queue_time_us: u64,
    pub low_in_space: bool,
    pub low_in_space_required: bool,
    pub device: Traffic,
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StripeSetStatus {
    pub name: String,
    pub epoch: u32,
    pub algorithm: Algorithm,
    pub width_bytes: u64,
    /// In order of lane.
    pub volumes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LunStatus {
    pub name: String,
    pub id: u32,
    pub uuid: Uuid,
    /// The number that picks its stripe order.
    pub inode: u64,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub sector_bytes: u32,
    pub read_only: bool,
    pub pinned: bool,
    pub hosts: Hosts,
    /// As it was when the LUN was created.
    pub stripe_set: Option<StripeSetStatus>,
    pub parts: Vec<PartStatus>,
    /// Their names, the oldest first.
    pub snapshots: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartStatus {
    pub offset: u64,
    pub length: u64,
    pub volume: String,
    /// Of a striped LUN: the part holds only this lane's stripes within its range.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lane: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filling_from: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moves {
    pub active: Vec<MoveStatus>,
    pub completed: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MoveStatus {
    pub id: u64,
    pub lun: String,
    pub offset: u64,
    pub length: u64,
    pub from: String,
    pub to: String,
    pub reason: String,
    pub cutover_us: u64,
    pub copied_bytes: u64,
    /// The data in the range, once that is known. Less is copied if hosts overwrite some first.
    pub total_bytes: Option<u64>,
    /// Why it makes no progress. It keeps trying.
    pub stalled: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Requests {
    pub local: u64,
    pub forwarded: u64,
    /// Times that a volume sent a request on because its data had just moved.
    pub redirected: u64,
}

/// A volume's gauges, which cost it no I/O.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub usage: Usage,
    pub latency: Duration,
    pub jobs: u64,
    pub queue_time: Duration,
    pub low_in_space: bool,
    pub low_in_space_required: bool,
    pub refused_halves: u64,
    /// Some of what it uses is about to be freed.
    pub reaping: bool,
    pub failing: bool,
    /// The legs of a mirror.
    pub whole: Legs,
    pub rebuilding: Legs,
    pub repaired: u64,
    pub scrubbed: u64,
    pub complaint: Option<String>,
    pub traffic: Traffic,
}

impl Reading {
    fn take(volume: &Volume) -> Self {
        let (mut latency, (low_in_space, low_in_space_required)) =
            (volume.latency.borrow_mut(), volume.space_flags());
        Self {
            usage: volume.store.usage(),
            latency: latency.peak(volume.scheduler.now()).max(volume.backlog().1),
            jobs: latency.jobs,
            queue_time: latency.total,
            low_in_space,
            low_in_space_required,
            refused_halves: volume.refused_halves(),
            reaping: volume.is_reaping(),
            failing: volume.store.is_failing(),
            whole: volume.store.disk().legs().0,
            rebuilding: volume.store.disk().legs().1,
            repaired: volume.store.repaired_blocks(),
            scrubbed: volume.store.scrubbed_blocks(),
            complaint: volume.store.disk().last_complaint(),
            traffic: volume.store.disk().traffic(),
        }
    }
}

/// The data blocks in each of a volume's claims, by where the claim starts.
type Counts = BTreeMap<(Share, u64), u64>;

fn used_bytes(layout: &Layout, counts: &BTreeMap<VolumeId, Counts>) -> u64 {
    // While a part fills, both of its volumes hold some of the same data.
    let blocks = |part: &Part| {
        let key = (Share { lun: layout.lun().key, lane: part.lane }, part.range.start);
        [Some(part.volume), part.source]
            .into_iter()
            .flatten()
            .filter_map(|id| counts[&id].get(&key).copied())
            .max()
    };
    (layout.parts.iter().filter_map(blocks).sum::<u64>() * BLOCK_BYTES).min(layout.lun().size_bytes)
}

async fn count_claims(volume: Rc<Volume>) -> Counts {
    let mut counts = BTreeMap::new();
    for (_, holding) in
        volume.holdings().into_iter().filter(|(_, holding)| holding.description.snapshot.is_none())
    {
        for claim in &holding.claims {
            counts.insert(
                (holding.share(), claim.range.start),
                volume.count(holding.share(), claim.range.clone()).await.unwrap_or(0),
            );
        }
    }
    counts
}

impl<D: Driver> Crew<D> {
    pub fn readings(&self) -> Result<BTreeMap<VolumeId, Reading>, Error> {
        self.on_volumes(async |volume| Reading::take(&volume))
    }

    /// Has every volume store what it has logged, so that the space figures are exact.
    pub fn settle(&self) {
        let pending: Vec<_> =
            self.volumes.keys().map(|&id| self.on_volume(id, async |volume| volume.settle().await)).collect();
        // Once one has taken too long, so have the rest.
        pending.into_iter().try_for_each(|pending| self.wait_at_most(pending, SETTLE_MAX).map(drop));
    }
}

impl<D: Driver> Control<D> {
    /// Space is as of each volume's last consistency point.
    pub fn status(&self) -> Result<Status, Error> {
        let (readings, counts) = (self.crew.readings()?, self.crew.on_volumes(count_claims)?);
        let requests =
            self.crew.on_reactors(|reactor| (reactor.router.requests, reactor.router.redirected))?;
        let aggregates =
            (0..self.aggregates.len()).map(|index| self.aggregate_status(index, &readings)).collect();
        let mut luns: Vec<_> =
            self.catalog.luns.values().map(|layout| self.lun_status(layout, &counts)).collect();
        luns.sort_by_key(|lun| lun.id);
        Ok(Status {
            node: self.config.node.clone(),
            aggregates,
            volumes: readings.into_iter().map(|(id, reading)| self.volume_status(id, reading)).collect(),
            stripe_sets: self
                .catalog
                .stripe_sets
                .values()
                .map(|set| self.stripe_set_status(&set.rules, &set.volumes))
                .collect(),
            luns,
            moves: self.moves(),
            requests: Requests {
                local: requests.iter().map(|&(received, _)| received).sum(),
                forwarded: 0,
                redirected: requests.iter().map(|&(_, redirected)| redirected).sum(),
            },
        })
    }

    fn aggregate_status(&self, index: usize, readings: &BTreeMap<VolumeId, Reading>) -> AggregateStatus {
        let (aggregate, label) = (&self.aggregates[index], &self.aggregates[index].label);
        let own = || label.volumes.iter().map(|volume| &readings[&volume.id]);
        let device = |(leg, drive): (usize, &Drive)| {
            let state = match () {
                () if !aggregate.is_mirror() || own().all(|reading| reading.whole.contains(leg)) => {
                    DeviceState::Online
                }
                () if own().all(|reading| reading.whole.with(reading.rebuilding).contains(leg)) => {
                    DeviceState::Rebuilding
                }
                () => DeviceState::Failed,
            };
            DeviceStatus { name: drive.name.clone(), state, problem: drive.absent.clone() }
        };
        let devices: Vec<_> = aggregate.drives.iter().enumerate().map(device).collect();
        let state = match (
            own().any(|reading| reading.failing),
            devices.iter().all(|device| device.state == DeviceState::Online),
        ) {
            (true, _) => State::Failing,
            (false, true) => State::Online,
            (false, false) => State::Degraded,
        };
        AggregateStatus {
            name: label.name.clone(),
            owner: label.owner.clone(),
            state,
            layout: if aggregate.is_mirror() { "mirror" } else { "single" }.to_owned(),
            devices,
            scrub: self.scrub_status(index, readings),
            repaired_blocks: own().map(|reading| reading.repaired).sum(),
            free_bytes: aggregate.free_slabs(label).unwrap_or_default().iter().sum::<u64>() * SLAB_BYTES,
        }
    }

    /// Keeps the figures current that front ends tell hosts.
    pub(super) fn tend_usage(&mut self, readings: &BTreeMap<VolumeId, Reading>) -> Result<(), Error> {
        let now = (self.epoch, readings.values().map(|reading| reading.usage.used).collect());
        if self.counted_at != now {
            let counts = self.crew.on_volumes(count_claims)?;
            for (key, gauge) in &self.used_bytes {
                gauge.store(
                    self.catalog.luns.get(key).map_or(0, |layout| used_bytes(layout, &counts)),
                    Relaxed,
                );
            }
            self.counted_at = now;
        }
        Ok(())
    }

    pub fn moves(&self) -> Moves {
        let active = self.moves.iter().map(|moving| {
            let lun = self.catalog.luns[&moving.share.lun].lun();
            MoveStatus {
                id: moving.id,
                lun: lun.name.clone(),
                offset: moving.range.start,
                length: moving.range.end.min(lun.size_bytes) - moving.range.start,
                from: self.crew.volume_name(moving.from),
                to: self.crew.volume_name(moving.to),
                reason: moving.reason.clone(),
                cutover_us: moving.cutover.as_micros() as u64,
                copied_bytes: moving.progress.copied_bytes.load(Relaxed),
                total_bytes: moving.progress.total_bytes.get().copied(),
                stalled: moving.trouble.map(|error| error.to_string()),
            }
        });
        Moves { active: active.collect(), completed: self.catalog.head.moves_completed }
    }

    fn volume_status(&self, id: VolumeId, reading: Reading) -> VolumeStatus {
        let site = &self.crew.volumes[&id];
        let label = &self.aggregates[site.aggregate].label;
        let neighbours =
            self.crew.volumes.iter().filter(|&(&other, there)| other != id && there.reactor == site.reactor);
        VolumeStatus {
            name: site.name.clone(),
            node: self.config.node.clone(),
            aggregate: label.name.clone(),
            state: if reading.failing { State::Failing } else { State::Online },
            core: self.crew.reactors[site.reactor].1,
            shares_core_with: neighbours.map(|(_, there)| there.name.clone()).collect(),
            size_bytes: reading.usage.size * BLOCK_BYTES,
            raw_bytes: label
                .volumes
                .iter()
                .filter(|volume| volume.id == id)
                .map(|volume| volume.slabs() * SLAB_BYTES)
                .sum(),
            used_bytes: reading.usage.used.min(reading.usage.size) * BLOCK_BYTES,
            queue_latency_us: reading.latency.as_micros() as u64,
            jobs: reading.jobs,
            queue_time_us: reading.queue_time.as_micros() as u64,
            low_in_space: reading.low_in_space,
            low_in_space_required: reading.low_in_space_required,
            device: reading.traffic,
            last_error: reading.complaint,
        }
    }

    fn stripe_set_status(&self, rules: &Rules, volumes: &[VolumeId]) -> StripeSetStatus {
        let volumes = volumes.iter().map(|&id| self.crew.volume_name(id)).collect();
        StripeSetStatus {
            name: rules.set.clone(),
            epoch: rules.epoch,
            algorithm: rules.algorithm,
            width_bytes: rules.width_bytes,
            volumes,
        }
    }

    fn lun_status(&self, layout: &Layout, counts: &BTreeMap<VolumeId, Counts>) -> LunStatus {
        let (lun, description) = (layout.lun(), &layout.description);
        let part_status = |part: &Part| PartStatus {
            offset: part.range.start,
            length: part.range.end.min(lun.size_bytes) - part.range.start,
            volume: self.crew.volume_name(part.volume),
            lane: description.rules.as_ref().map(|_| part.lane.0),
            filling_from: part.source.map(|id| self.crew.volume_name(id)),
        };
        let snapshots = self.catalog.snapshots.values().filter(|layout| layout.lun().uuid == lun.uuid);
        LunStatus {
            name: lun.name.clone(),
            id: lun.id.0,
            uuid: lun.uuid,
            inode: description.inode,
            size_bytes: lun.size_bytes,
            used_bytes: used_bytes(layout, counts),
            sector_bytes: lun.sector_bytes,
            read_only: lun.read_only,
            pinned: description.pinned,
            hosts: lun.hosts.clone(),
            stripe_set: description
                .rules
                .as_ref()
                .map(|rules| self.stripe_set_status(rules, &description.homes)),
            parts: layout.parts.iter().map(part_status).collect(),
            snapshots: snapshots
                .filter_map(|layout| Some(layout.description.snapshot.as_ref()?.name.clone()))
                .collect(),
        }
    }
}
