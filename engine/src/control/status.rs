//! Gathering the status from the catalog, the reactors and the volumes.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Control, Crew, Driver};
use crate::aggregate::{Drive, SLAB_BYTES};
use crate::job::{Share, VolumeId};
use crate::layout::{Layout, Part};
use crate::status::{
    AggregateStatus, DeviceState, DeviceStatus, Histogram, LunStatus, LunTraffic, MoveStatus, Moves,
    PartStatus, ReactorStatus, Requests, State, Status, StripeSetStatus, Traffic, VolumeStatus,
};
use crate::store::{Legs, Usage};
use crate::stripe::Rules;
use crate::volume::Volume;
use crate::{BLOCK_BYTES, Error, LunKey};

/// How long an exact status waits for consistency points, before it reports the last ones.
const SETTLE_MAX: Duration = Duration::from_secs(2);

/// A volume's gauges, which cost it no I/O.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub usage: Usage,
    pub latency: Duration,
    pub waits: Histogram,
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
            waits: latency.waits,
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
        let (reactors, traffic) = self.reactor_figures()?;
        let aggregates =
            (0..self.aggregates.len()).map(|index| self.aggregate_status(index, &readings)).collect();
        let mut luns: Vec<_> =
            self.catalog.luns.values().map(|layout| self.lun_status(layout, &counts, &traffic)).collect();
        luns.sort_by_key(|lun| lun.id);
        Ok(Status {
            node: self.config.node.clone(),
            reactors,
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

    /// With each LUN's traffic, summed over the reactors.
    fn reactor_figures(&self) -> Result<(Vec<ReactorStatus>, BTreeMap<LunKey, LunTraffic>), Error> {
        let figures = self.crew.on_reactors(|reactor| {
            (reactor.busy, reactor.router.latency, reactor.router.limiter.traffic())
        })?;
        let (mut reactors, mut sums) = (Vec::new(), BTreeMap::<_, LunTraffic>::new());
        for ((busy, request_latency, traffic), &(_, core)) in figures.into_iter().zip(&*self.crew.reactors) {
            let (node, busy_us) = (self.config.node.clone(), busy.as_micros() as u64);
            reactors.push(ReactorStatus { node, core, busy_us, request_latency });
            traffic.into_iter().for_each(|(lun, traffic)| *sums.entry(lun).or_default() += traffic);
        }
        Ok((reactors, sums))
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
            jobs: reading.waits.count(),
            queue_time_us: reading.waits.total_ns / 1000,
            queue_latency: reading.waits,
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

    fn lun_status(
        &self,
        layout: &Layout,
        counts: &BTreeMap<VolumeId, Counts>,
        traffic: &BTreeMap<LunKey, LunTraffic>,
    ) -> LunStatus {
        let (lun, description) = (layout.lun(), &layout.description);
        let part_status = |part: &Part| PartStatus {
            offset: part.range.start,
            length: part.range.end.min(lun.size_bytes) - part.range.start,
            volume: self.crew.volume_name(part.volume),
            lane: description.rules.as_ref().map(|_| part.lane.0),
            filling_from: part.source.map(|id| self.crew.volume_name(id)),
            heat_iops: self.rebalancer.heat_iops(Share { lun: lun.key, lane: part.lane }, &part.range),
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
            limits: description.limits,
            traffic: traffic.get(&lun.key).copied().unwrap_or_default(),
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
