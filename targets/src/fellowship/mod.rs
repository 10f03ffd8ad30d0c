//! What the front ends of a cluster's nodes tell and ask each other, so that a host finds the same LUN on
//! every path. This file has the caller's side, and `listener.rs` the other.
//!
//! News is repeated until every node has acted on it, and each acts once. A reactor only ever queues news.

mod listener;
#[cfg(test)]
pub(crate) mod mock;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{io, thread};

pub(crate) use listener::listen;
use serde::{Deserialize, Serialize};
use spillway_engine::{Error, Fellows, Hosts, NodeId, Table};

use crate::endpoints::{Endpoint, Endpoints};
use crate::net::{complain, reachable_addresses};
use crate::reservation::{Announcement, Fence};
use crate::scsi;

/// How long news is repeated: longer than it takes to count a node as down and to take over its volumes,
/// and shorter than hosts wait for a command.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
const REPEAT_PAUSE: Duration = Duration::from_millis(50);
const UNSENT_MAX: usize = 1024;
/// How often nodes whose portals are unknown are asked for them.
const INTRODUCTION_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
pub(crate) enum News {
    Reservations(Announcement),
    Scsi(scsi::News),
}

#[derive(Serialize, Deserialize)]
enum Call {
    /// The ID tells a repetition.
    Tell { id: u64, news: News },
    /// Which connected hosts do these admit?
    Hosts(Hosts),
    /// These are the caller's; which are yours?
    Portals(Endpoints),
}

#[derive(Serialize, Deserialize)]
enum Answer {
    Done,
    /// Commands that the news aborts have yet to end.
    Pending,
    Hosts(Vec<String>),
    Portals(Endpoints),
    NotUnderstood,
}

/// A node that serves no host yet says nothing. It catches up before it does, so that counts as done.
fn call_all(fellows: &dyn Fellows, call: &Call) -> Vec<(NodeId, Result<Answer, Error>)> {
    let read = |bytes: Vec<u8>| match &bytes[..] {
        [] => Answer::Done,
        bytes => serde_json::from_slice(bytes).unwrap_or(Answer::NotUnderstood),
    };
    let answers = fellows.call_all(&serde_json::to_vec(call).expect("a call is plain data"));
    answers.into_iter().map(|(node, answer)| (node, answer.map(read))).collect()
}

fn name_of(table: &Table, node: NodeId) -> String {
    table.chart.nodes.get(&node).map_or_else(|| node.0.to_string(), |peer| peer.name.clone())
}

/// Adds to `all` each host that `hosts` admits and that is connected to another node. It is an error if a node
/// does not say. Blocks.
pub(crate) fn connected_hosts(
    fellows: &dyn Fellows,
    hosts: &Hosts,
    all: &mut Vec<String>,
) -> Result<(), Error> {
    let (table, mut outcome) = (fellows.table(), Ok(()));
    for (node, answer) in call_all(fellows, &Call::Hosts(hosts.clone())) {
        let name = name_of(&table, node);
        match answer {
            Ok(Answer::Hosts(hosts)) => {
                all.extend(hosts.iter().map(|host| format!("{host} to node {name:?}")))
            }
            Ok(Answer::Done) => {}
            _ => {
                outcome = Err(Error::Conflict(format!(
                    "node {name:?} did not say which hosts are connected to it; try again, or add --force"
                )));
            }
        }
    }
    outcome
}

/// This node's place among the others.
pub struct Fellowship {
    fellows: Arc<dyn Fellows>,
    own: Endpoints,
    others: Mutex<BTreeMap<NodeId, Endpoints>>,
    /// Rises whenever `others` is written.
    introductions: AtomicU64,
    unsent: SyncSender<(News, Fence)>,
}

impl Fellowship {
    /// `own` is where hosts connect to this node.
    pub fn start(fellows: Arc<dyn Fellows>, own: Endpoints) -> io::Result<Arc<Self>> {
        let (unsent, queue) = sync_channel(UNSENT_MAX);
        let fellowship =
            Arc::new(Self { fellows, own, others: Mutex::default(), introductions: 0.into(), unsent });
        let weak = Arc::downgrade(&fellowship);
        thread::Builder::new().name("fellowship".into()).spawn(move || {
            loop {
                match (queue.recv_timeout(INTRODUCTION_INTERVAL), weak.upgrade()) {
                    (Ok((news, _fence)), Some(fellowship)) => _ = fellowship.tell(news, PATIENCE),
                    (Err(RecvTimeoutError::Timeout), Some(fellowship)) => fellowship.meet_strangers(),
                    _ => return,
                }
            }
        })?;
        Ok(fellowship)
    }

    pub(crate) fn table(&self) -> Arc<Table> {
        self.fellows.table()
    }

    /// Whether every other node acted on the news within `patience`. Blocks.
    pub(crate) fn tell(&self, news: News, patience: Duration) -> bool {
        let (call, start) = (Call::Tell { id: getrandom::u64().unwrap_or(0), news }, Instant::now());
        loop {
            let mut answers = call_all(&*self.fellows, &call).into_iter();
            let Some((node, answer)) = answers.find(|(_, answer)| !matches!(answer, Ok(Answer::Done))) else {
                return true;
            };
            if start.elapsed() >= patience {
                let name = name_of(&self.table(), node);
                let cause = answer.err().map_or("it has not finished".into(), |error| error.to_string());
                complain(format_args!(
                    "node {name:?} has not acted on a host's reservation or reset: {cause}"
                ));
                return false;
            }
            thread::sleep(REPEAT_PAUSE);
        }
    }

    /// Tells the others without blocking. `fence` is held until they have acted, or for [`PATIENCE`].
    pub(crate) fn post(&self, news: News, fence: Fence) {
        if self.unsent.try_send((news, fence)).is_err() {
            complain(format_args!("{UNSENT_MAX} resets wait for other nodes, so they will not hear of one"));
        }
    }

    fn others(&self) -> MutexGuard<'_, BTreeMap<NodeId, Endpoints>> {
        crate::lock(&self.others)
    }

    fn meet_strangers(&self) {
        let table = self.table();
        let is_stranger = |node| node != table.node && !self.others().contains_key(&node);
        if table.chart.nodes.iter().any(|(&node, peer)| peer.up && is_stranger(node)) {
            self.introduce();
        }
    }

    fn introduce(&self) {
        for (node, answer) in call_all(&*self.fellows, &Call::Portals(self.own.clone())) {
            if let Ok(Answer::Portals(theirs)) = answer {
                self.meet(node, theirs);
            }
        }
    }

    fn meet(&self, node: NodeId, mut theirs: Endpoints) {
        for (own, theirs) in
            [(&self.own.iscsi, &mut theirs.iscsi), (&self.own.nvme_tcp, &mut theirs.nvme_tcp)]
        {
            if let Some(own) = own
                && let Some(other) = theirs.take_if(|theirs| theirs.name != own.name)
            {
                complain(format_args!(
                    "node {:?} serves as {:?} and this one as {:?}; give all nodes one name, or hosts will not \
                     join their paths",
                    name_of(&self.table(), node),
                    other.name,
                    own.name
                ));
            }
        }
        self.others().insert(node, theirs);
        self.introductions.fetch_add(1, Relaxed);
    }

    /// Rises whenever [`Self::portals`] may have changed for another reason than a new table.
    pub(crate) fn portals_generation(&self) -> u64 {
        self.introductions.load(Relaxed)
    }

    /// Where a host that reached `local` can connect to the other nodes that are up. A listener on a
    /// wildcard is given the address that its node has in the cluster.
    pub(crate) fn portals(
        &self,
        table: &Table,
        protocol: fn(&Endpoints) -> Option<&Endpoint>,
        local: SocketAddr,
    ) -> Vec<(NodeId, Vec<SocketAddr>)> {
        let of_node = |(&node, endpoints): (&NodeId, &Endpoints)| {
            let peer = table.chart.nodes.get(&node).filter(|peer| peer.up)?;
            let known = peer.address.parse::<SocketAddr>().ok().map(|address| address.ip());
            let settle = |listener: &SocketAddr| match known {
                _ if !listener.ip().is_unspecified() => Some(*listener),
                Some(ip) if ip.is_ipv4() == listener.is_ipv4() && !ip.is_unspecified() => {
                    Some(SocketAddr::new(ip, listener.port()))
                }
                _ => None,
            };
            let listening: Vec<_> = protocol(endpoints)?.listen.iter().filter_map(settle).collect();
            Some((node, reachable_addresses(&listening, local)))
        };
        self.others().iter().filter_map(of_node).collect()
    }
}
