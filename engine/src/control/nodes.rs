//! What the leader knows of each node, and telling the nodes how to route.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::rules::Gauges;
use super::{Control, Driver, EventKind};
use crate::catalog::{Edit, NodeRecord, Stamp};
use crate::cluster::View;
use crate::job::VolumeId;
use crate::steward::order::{LunRoute, Offer, Order, Report, Update, VolumeReport};
use crate::volume::Gate;
use crate::{Chart, Error, LunKey, NodeId, Peer, Site};

pub struct Node {
    pub name: String,
    /// It holds a lease.
    pub is_member: bool,
    /// The latest, or why there is none.
    pub report: Result<Report, String>,
    /// As of the run of it that last reported.
    pub offer: Offer,
    run: Option<u64>,
    /// It has every route that has been published.
    is_charted: bool,
    is_welcomed: bool,
    /// The latest commit that it is known to have heard of.
    pub stamp: Option<Stamp>,
    pub knows_suspension: bool,
    /// That it has never answered has been said.
    is_missed: bool,
    pub gauges: Gauges,
}

impl Node {
    pub fn new(name: String) -> Self {
        Self {
            name,
            is_member: true,
            report: Err("it has not been asked yet".into()),
            offer: Offer::default(),
            run: None,
            is_charted: false,
            is_welcomed: false,
            stamp: None,
            knows_suspension: false,
            is_missed: false,
            gauges: Gauges::default(),
        }
    }

    /// It can be given an aggregate.
    pub fn is_sound(&self) -> bool {
        self.is_member && self.report.is_ok()
    }
}

impl<D: Driver> Control<D> {
    /// Takes in what etcd now says of the members.
    pub fn set_view(&mut self, view: View) -> Result<(), Error> {
        // etcd may be another since the last connection: restored, or emptied.
        if self.view.as_ref().is_some_and(|last| last.connections != view.connections)
            && !self.catalog.is_current()?
        {
            self.crew.is_deposed.store(true, Relaxed);
            return Err(Error::Deposed);
        }
        let mut edits = Vec::new();
        for (name, member) in view.members.iter().filter(|(_, member)| member.id.0 > 0) {
            let known = self.catalog.nodes.get(name);
            let drained = known.is_some_and(|known| known.drained);
            let record = NodeRecord { id: member.id, address: member.address.clone(), drained };
            edits.extend((known != Some(&record)).then(|| Edit::Node(name.clone(), record)));
        }
        if !edits.is_empty() {
            self.catalog.commit(edits)?;
        }
        for (name, record) in &self.catalog.nodes {
            let is_member = view.members.contains_key(name);
            let node =
                self.nodes.entry(record.id).or_insert_with(|| Node { is_member, ..Node::new(name.clone()) });
            if std::mem::replace(&mut node.is_member, is_member) != is_member {
                let change = if is_member { "holds a lease again" } else { "has lost its lease, or left" };
                self.events.record(EventKind::Node, format!("node {name:?} {change}"));
            }
        }
        self.view = Some(view);
        // Orders need the addresses.
        let addresses =
            |chart: &Chart| chart.nodes.values().map(|peer| peer.address.clone()).collect::<Vec<_>>();
        if addresses(&self.draw_chart()) == addresses(&self.crew.chart) { Ok(()) } else { self.publish(&[]) }
    }

    /// Takes a report from every node that answers.
    pub(super) fn gather(&mut self, traffic: bool) -> Result<(), Error> {
        self.gather_from(self.nodes.keys().copied().collect(), traffic)
    }

    pub(super) fn gather_from(&mut self, nodes: Vec<NodeId>, traffic: bool) -> Result<(), Error> {
        for (id, report) in self.crew.ask_all::<Report>(nodes, &Order::Report { traffic }) {
            match report.and_then(|report| self.absorb(id, report)) {
                Err(error) if self.view.is_none() || self.crew.is_deposed.load(Relaxed) => return Err(error),
                Err(error) => self.lose(id, &error),
                Ok(()) => {}
            }
        }
        let is_serving =
            |volume: &&VolumeReport| !matches!(volume.reading.gate, Gate::Unready | Gate::Closed);
        let serving: BTreeMap<_, _> = self
            .volume_reports()
            .filter(|(_, volume)| is_serving(volume))
            .map(|(node, volume)| (volume.id, node))
            .collect();
        let has_left = |id: &VolumeId| serving.get(id).copied() != self.crew.chart.node_of(*id);
        self.crew.ready_volumes().into_iter().filter(has_left).for_each(|id| self.crew.distrust(id));
        Ok(())
    }

    fn absorb(&mut self, id: NodeId, mut report: Report) -> Result<(), Error> {
        self.check_history(&self.nodes[&id].name.clone(), &report)?;
        let node = self.nodes.get_mut(&id).expect("only known nodes are asked");
        node.stamp = report.stamp;
        if report.volumes().any(|volume| usize::from(volume.reactor) >= report.reactors.len()) {
            return Err(Error::Failed(format!("node {:?} reports a volume on no reactor", node.name)));
        }
        if node.run != Some(report.run) {
            (node.offer, node.gauges) = (self.crew.ask(id, Order::Offer)?, Gauges::default());
            (node.run, node.is_charted, node.is_welcomed) = (Some(report.run), false, false);
            node.knows_suspension = false;
        }
        for (kind, message) in report.events.drain(..) {
            self.events.keep(kind, message);
        }
        let heat = std::mem::take(&mut report.heat);
        node.report = Ok(report);
        self.hear(id, heat);
        Ok(())
    }

    fn lose(&mut self, id: NodeId, error: &Error) {
        let node = self.nodes.get_mut(&id).expect("only known nodes are asked");
        if node.report.is_ok()
            || node.is_member && node.run.is_none() && !std::mem::replace(&mut node.is_missed, true)
        {
            self.events.record(EventKind::Node, error.to_string());
        }
        (node.report, node.is_charted, node.is_welcomed) = (Err(error.to_string()), false, false);
    }

    /// Of the volumes that are open on their owners, with the node of each.
    pub(super) fn volume_reports(&self) -> impl Iterator<Item = (NodeId, &VolumeReport)> {
        self.nodes.iter().flat_map(move |(&id, node)| {
            let all = node.report.iter().flat_map(|report| &report.aggregates);
            let owned = all.filter(move |aggregate| self.owner_of(&aggregate.status.name) == Some(id));
            owned.flat_map(|aggregate| &aggregate.volumes).map(move |volume| (id, volume))
        })
    }

    /// Of the volumes that are ready, as of the last reports.
    pub fn readings(&self) -> BTreeMap<VolumeId, crate::volume::Reading> {
        let ready = self.volume_reports().filter(|(_, volume)| self.crew.is_ready(volume.id));
        ready.map(|(_, volume)| (volume.id, volume.reading.clone())).collect()
    }

    pub(super) fn owner_of(&self, aggregate: &str) -> Option<NodeId> {
        match &self.view {
            None => Some(self.own),
            Some(_) => Some(self.catalog.nodes.get(&self.catalog.owners.get(aggregate)?.node)?.id),
        }
    }

    fn draw_chart(&self) -> Chart {
        let mut chart = Chart::default();
        for (name, record) in self.catalog.nodes.iter().filter(|_| self.view.is_some()) {
            let was_up = self.crew.chart.nodes.get(&record.id).is_none_or(|peer| peer.up);
            let up =
                self.nodes.get(&record.id).is_some_and(|node| node.is_charted || node.is_member && was_up);
            chart.nodes.insert(record.id, Peer { name: name.clone(), address: record.address.clone(), up });
        }
        // Other nodes may still reach an owner that the leader cannot.
        for (name, record) in self.catalog.aggregates.iter().filter(|_| self.view.is_some()) {
            for (volume, &id) in &record.volumes {
                let last = |node| self.crew.chart.sites.get(&id).copied().filter(|site| site.node == node);
                chart.sites.extend(
                    self.owner_of(name).map(|node| (id, last(node).unwrap_or(Site { node, reactor: 0 }))),
                );
                chart.volume_names.insert(id, volume.clone());
            }
        }
        for (node, volume) in self.volume_reports() {
            chart.sites.insert(volume.id, Site { node, reactor: volume.reactor });
            chart.volume_names.insert(volume.id, volume.name.clone());
        }
        chart
    }

    /// Has errands go to where the volumes are now, before the reactors are told.
    pub(super) fn follow_volumes(&mut self) -> bool {
        let chart = self.draw_chart();
        let has_changed = chart != *self.crew.chart;
        if has_changed {
            self.crew.chart = Arc::new(chart);
            self.is_chart_published = false;
        }
        has_changed
    }

    /// Gives every node that answers the chart and the catalog's view of these LUNs, and waits until all of
    /// its reactors route by them. One that has missed something gets all that there is.
    pub(super) fn publish(&mut self, luns: &[LunKey]) -> Result<(), Error> {
        self.follow_volumes();
        if self.crew.suspension.get().is_some() {
            return Ok(());
        }
        let chart = (!std::mem::replace(&mut self.is_chart_published, true)).then(|| self.crew.chart.clone());
        let (charted, behind): (Vec<_>, Vec<_>) =
            self.nodes.iter().filter(|(_, node)| node.report.is_ok()).partition(|(_, node)| node.is_charted);
        let [charted, behind] =
            [charted, behind].map(|nodes| Vec::from_iter(nodes.into_iter().map(|(&id, _)| id)));
        if chart.is_some() || !luns.is_empty() {
            self.send_update(charted, Update { chart, luns: self.routes(luns.iter()), ..Update::default() })?;
        }
        if behind.is_empty() {
            return Ok(());
        }
        let (chart, rebalance) = (Some(self.crew.chart.clone()), Some(self.config.rebalance.clone()));
        self.usage = Default::default();
        self.send_update(
            behind,
            Update {
                chart,
                luns: self.routes(self.catalog.luns.keys()),
                is_whole: true,
                rebalance,
                summary: None,
            },
        )?;
        if self.follow_volumes() { self.publish(&[]) } else { Ok(()) }
    }

    pub(super) fn send_update(&mut self, nodes: Vec<NodeId>, update: Update) -> Result<(), Error> {
        let summary = self.catalog.summary();
        let stamp = Some(summary.stamp);
        for (id, outcome) in
            self.crew.ask_all::<()>(nodes, &Order::Publish(Update { summary: Some(summary), ..update }))
        {
            self.nodes.entry(id).and_modify(|node| node.is_charted = outcome.is_ok());
            match outcome {
                Err(error) if self.view.is_none() || self.crew.is_deposed.load(Relaxed) => return Err(error),
                Err(error) => self.lose(id, &error),
                Ok(()) => drop(self.nodes.entry(id).and_modify(|node| node.stamp = stamp)),
            }
        }
        Ok(())
    }

    pub(super) fn charted_nodes(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|(_, node)| node.is_charted).map(|(&id, _)| id).collect()
    }

    /// A destination serves whoever has a route to it, so none is given out before its source has cut over.
    fn routes<'a>(&self, luns: impl Iterator<Item = &'a LunKey>) -> Vec<LunRoute> {
        let route = |&key: &LunKey| {
            let mut layout = self.catalog.luns.get(&key)?.clone();
            for moving in self.moves.iter().filter(|moving| moving.share().lun == key && !moving.is_cut_over)
            {
                Arc::make_mut(&mut layout).undo_cutover(moving.share().lane, moving.range().start);
            }
            Some((layout, self.watch.warnings(key)))
        };
        luns.map(|key| (*key, route(key))).collect()
    }

    /// Tells the nodes that have just joined, or come back, that all is in place.
    pub(super) fn welcome(&mut self) -> Result<(), Error> {
        let new =
            self.nodes.iter().filter(|(_, node)| node.is_charted && !node.is_welcomed).map(|(&id, _)| id);
        for (id, outcome) in self.crew.ask_all::<()>(new, &Order::Welcome) {
            self.nodes.entry(id).and_modify(|node| node.is_welcomed = outcome.is_ok());
            outcome?;
        }
        Ok(())
    }
}
