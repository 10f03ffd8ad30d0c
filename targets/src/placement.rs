//! What hosts are told of where a LUN's data is. All of it follows from one table.

use std::ops::Range;

use spillway_engine::{Lun, LunKey, NODES_MAX, NodeId, Table};
use spillway_nvme::direct::{Counts, Part, Record};

/// A set of nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nodes(u64);

impl Nodes {
    pub fn contains(self, node: NodeId) -> bool {
        self.0 >> (node.0 - 1) & 1 != 0
    }
}

/// Every node, in order. Its number is that of its SCSI target port, port group and portal group.
pub fn nodes(table: &Table) -> impl Iterator<Item = NodeId> {
    let alone = (!table.chart.is_cluster()).then_some(table.node);
    table.chart.nodes.keys().copied().chain(alone)
}

/// The nodes whose paths are optimized: those with at least half as much of the LUN as the one with most.
/// A small part that has moved away so draws no traffic for the rest.
pub fn optimized(table: &Table, lun: LunKey) -> Nodes {
    if !table.chart.is_cluster() {
        return Nodes(u64::MAX);
    }
    let mut shares = [0; NODES_MAX as usize];
    for part in table.layouts.get(&lun).into_iter().flat_map(|layout| &layout.parts) {
        if let Some(node) = table.chart.node_of(part.volume) {
            shares[usize::from(node.0 - 1)] += part.range.end - part.range.start;
        }
    }
    let least = shares.iter().max().map_or(0, |most| most / 2).max(1);
    Nodes(shares.iter().rev().fold(0, |set, &share| set << 1 | u64::from(share >= least)))
}

/// The stripe or part around `offset`, and the node that serves it. A node on its own has one for all.
#[inline]
pub fn segment_at(table: &Table, lun: LunKey, offset: u64) -> (Option<NodeId>, Range<u64>) {
    let layout = table.layouts.get(&lun).filter(|layout| offset < layout.lun().size_bytes);
    let Some(layout) = layout.filter(|_| table.chart.is_cluster()) else {
        return (Some(table.node), 0..u64::MAX);
    };
    let (lane, stripe_end) = layout.locate(offset);
    let stripe_start = layout.description.rules.as_ref().map_or(0, |rules| stripe_end - rules.width_bytes);
    let part = layout.part_at(lane, offset);
    (table.chart.node_of(part.volume), part.range.start.max(stripe_start)..part.range.end.min(stripe_end))
}

#[inline]
pub fn is_forwarded(table: &Table, lun: LunKey, offset: u64) -> bool {
    segment_at(table, lun, offset).0 != Some(table.node)
}

/// The LUN's location record.
pub fn record(table: &Table, lun: &Lun, counts: Counts) -> Option<Vec<u8>> {
    let layout = table.layouts.get(&lun.key)?;
    let description = &layout.description;
    let parts = layout.parts.iter();
    let local = table.chart.sites.iter().filter(|(_, site)| site.node == table.node);
    let record = Record {
        lun: lun.uuid.into_bytes(),
        size_bytes: description.lun.size_bytes,
        epoch: description.epoch,
        striping: description.rules.as_ref().map(|rules| rules.striping(description.inode)),
        parts: parts
            .map(|part| Part { lane: part.lane.0, start: part.range.start, volume: part.volume.0 })
            .collect(),
        node: table.node.0,
        local_volumes: local.map(|(volume, _)| volume.0).collect(),
        counts,
    };
    Some(record.encode())
}
