//! What a node says of its aggregates, volumes and reactors.

use std::collections::BTreeMap;

use spillway_nvme::device::FenceKind;

use super::order::{AggregateReport, Report, VolumeReport};
use super::{Machine, Steward};
use crate::Error;
use crate::aggregate::{Drive, SLAB_BYTES};
use crate::catalog::Fencing;
use crate::job::VolumeId;
use crate::reactor::Reactor;
use crate::status::{AggregateStatus, DeviceState, DeviceStatus, LunTraffic, ReactorStatus, Requests, State};
use crate::volume::Reading;

fn requests(reactor: &Reactor) -> Requests {
    let (router, peers) = (&reactor.router, reactor.peers.as_ref());
    Requests {
        local: router.requests - router.forwarded,
        forwarded: router.forwarded,
        redirected: router.redirected,
        link_sent_bytes: peers.map_or(0, |peers| peers.sent_bytes),
        link_received_bytes: peers.map_or(0, |peers| peers.received_bytes),
    }
}

impl<M: Machine> Steward<M> {
    /// Without what has happened since the last.
    pub fn report(&self, with_traffic: bool) -> Result<Report, Error> {
        let readings = self.staff.readings()?;
        let figures = self.staff.on_reactors(move |reactor| {
            let traffic = if with_traffic { reactor.router.limiter.traffic() } else { Vec::new() };
            (reactor.busy, reactor.router.latency, requests(reactor), traffic)
        })?;
        let (mut reactors, mut requests) = (Vec::new(), Requests::default());
        let mut sums = BTreeMap::<_, LunTraffic>::new();
        for ((busy, request_latency, own, traffic), (_, cpu)) in
            figures.into_iter().zip(&*self.staff.reactors)
        {
            let (node, busy_us) = (self.config.node.clone(), busy.as_micros() as u64);
            reactors.push(ReactorStatus { node, core: cpu.id, busy_us, request_latency });
            requests += own;
            traffic.into_iter().for_each(|(lun, traffic)| *sums.entry(lun).or_default() += traffic);
        }
        Ok(Report {
            run: self.run,
            term: self.term,
            stamp: self.records.heard(),
            aggregates: (0..self.aggregates.len())
                .map(|index| self.aggregate_report(index, &readings))
                .collect(),
            reactors,
            requests,
            traffic: sums.into_iter().collect(),
            heat: Vec::new(),
            events: Vec::new(),
        })
    }

    pub(super) fn with_news(&mut self, report: Report) -> Report {
        let heat = std::iter::from_fn(|| self.routing.exchange()?.take()).collect();
        Report { heat, events: std::mem::take(&mut self.events.0), ..report }
    }

    fn aggregate_report(&self, index: usize, readings: &BTreeMap<VolumeId, Reading>) -> AggregateReport {
        let (aggregate, status) = (&self.aggregates[index], self.aggregate_status(index, readings));
        let volumes = aggregate.label.volumes.iter().map(|label| VolumeReport {
            id: label.id,
            name: label.name.clone(),
            reactor: self.staff.volumes[&label.id] as u16,
            device: label.runs[0].device,
            raw_bytes: label.slabs() * SLAB_BYTES,
            reading: readings[&label.id].clone(),
        });
        // One volume may have dropped a leg that another still writes.
        let is_written = |leg| {
            let mut own = aggregate.label.volumes.iter().map(|label| &readings[&label.id]);
            !aggregate.is_mirror() || own.any(|reading| reading.whole.with(reading.rebuilding).contains(leg))
        };
        let written = aggregate.drives.iter().enumerate().filter(|&(leg, _)| is_written(leg));
        let scope = |(_, drive): (_, &Drive)| match drive.device.fence() {
            fence if fence.kind == FenceKind::None => {
                Err(format!("device {:?} has no fence: {}", drive.name, fence.reason))
            }
            fence => Ok(fence.scope),
        };
        let fencing: Fencing = written.map(scope).collect();
        AggregateReport { protection: aggregate.protection(), fencing, volumes: volumes.collect(), status }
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
            problem: None,
            layout: if aggregate.is_mirror() { "mirror" } else { "single" }.to_owned(),
            devices,
            scrub: self.scrub_status(index, readings),
            repaired_blocks: own().map(|reading| reading.repaired).sum(),
            free_bytes: aggregate.free_slabs(label).unwrap_or_default().iter().sum::<u64>() * SLAB_BYTES,
        }
    }
}
