//! Who is a member of the cluster, and who leads it, as one node last heard from etcd.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A node that holds a lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub address: String,
    pub protocol: u32,
    /// The boot of its machine and its state folder, by which a restart knows its predecessor.
    pub seat: String,
    /// The revision of etcd at which it joined.
    #[serde(skip)]
    pub joined: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub members: BTreeMap<String, Member>,
    /// Every node that was a member at some time while this one ran.
    pub seen: Vec<NodeId>,
    /// Why the rest may be out of date.
    pub problem: Option<String>,
    /// Rises each time that this node has connected to etcd anew.
    pub connections: u64,
}

impl View {
    /// The member of longest standing. Only its own leaving can change that, as in etcd's elections.
    pub fn leader(&self) -> Result<(&str, &Member), &str> {
        let eldest = self.members.iter().min_by_key(|(_, member)| member.joined);
        match (&self.problem, eldest) {
            (None, Some((name, member))) => Ok((name, member)),
            (problem, _) => Err(problem.as_deref().unwrap_or("no node holds a lease")),
        }
    }

    #[cfg(any(feature = "cluster", test))]
    pub fn set_members(&mut self, members: BTreeMap<String, Member>) {
        self.seen.extend(members.values().map(|member| member.id));
        self.seen.sort();
        self.seen.dedup();
        self.members = members;
    }
}
