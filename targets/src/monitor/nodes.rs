//! A cluster's nodes, in the words that the page, `status` and `top` share.

use spillway_engine::Status;
use spillway_engine::status::{AggregateStatus, ClusterStatus, PeerStatus, State};

use super::word;

/// Only a leader knows of moves, rebalancing and events. A node on its own is one.
pub fn has_leader(status: &Status) -> bool {
    status.cluster.as_ref().is_none_or(|cluster| cluster.leader.is_some())
}

/// For each node: its name, state and address, its local and forwarded requests, and what it owns.
pub fn node_rows(cluster: &ClusterStatus, aggregates: &[AggregateStatus]) -> Vec<[String; 6]> {
    let count = |count: Option<u64>| count.map_or("-".into(), |count| count.to_string());
    let aggregate = |aggregate: &AggregateStatus| match aggregate.state {
        State::Online => aggregate.name.clone(),
        state => format!("{} ({})", aggregate.name, word(state)),
    };
    let row = |node: &PeerStatus| {
        let leader = if cluster.leader.as_ref() == Some(&node.name) { ", leader" } else { "" };
        let drained = if node.drained { ", drained" } else { "" };
        let (local, forwarded) = node.requests.map(|requests| (requests.local, requests.forwarded)).unzip();
        let owned = aggregates.iter().filter(|aggregate| aggregate.owner == node.name);
        [
            node.name.clone(),
            format!("{}{leader}{drained}", word(node.state)),
            node.address.clone(),
            count(local),
            count(forwarded),
            owned.map(aggregate).collect::<Vec<_>>().join(", "),
        ]
    };
    cluster.nodes.iter().map(row).collect()
}
