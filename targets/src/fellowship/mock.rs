//! A cluster of three nodes in memory, for tests. Node N serves volume N at first.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use spillway_config::Algorithm;
use spillway_engine::{Chart, Description, Error, Fellows, Layout, Listener, Lun, LunKey, NodeId};
use spillway_engine::{Peer, Rules, Site, Table, VolumeId};

use super::Fellowship;
use crate::endpoints::{Endpoint, Endpoints};
use crate::net::Roster;
use crate::net::mock::{MockPort, lun};
use crate::reservation::{Reservations, Store};
use crate::scsi;

#[derive(Clone, Default)]
pub struct Memory {
    records: Arc<Mutex<HashMap<LunKey, Vec<u8>>>>,
    pub is_broken: Arc<AtomicBool>,
}

impl Memory {
    fn with<T>(&self, act: impl FnOnce(&mut HashMap<LunKey, Vec<u8>>) -> T) -> io::Result<T> {
        if self.is_broken.load(Relaxed) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(act(&mut self.records.lock().unwrap()))
    }
}

impl Store for Memory {
    fn load(&self, lun: LunKey) -> io::Result<Option<Vec<u8>>> {
        self.with(|records| records.get(&lun).cloned())
    }

    fn save(&self, lun: LunKey, record: Option<&[u8]>) -> io::Result<()> {
        self.with(|records| match record {
            Some(record) => _ = records.insert(lun, record.to_vec()),
            None => _ = records.remove(&lun),
        })
    }

    fn swap(&self, lun: LunKey, old: Option<&[u8]>, new: &[u8]) -> io::Result<bool> {
        self.with(|records| {
            let is_same = records.get(&lun).map(Vec::as_slice) == old;
            records.extend(is_same.then(|| (lun, new.to_vec())));
            is_same
        })
    }
}

pub struct World {
    pub chart: Chart,
    /// LUN 1 is on volume 1, and LUN 2 is striped over all three by the mebibyte. Each has 64 MiB.
    pub layouts: Vec<Layout>,
    /// Calls to these nodes fail.
    pub silent: BTreeSet<NodeId>,
    epoch: u64,
    listeners: BTreeMap<NodeId, Arc<dyn Listener>>,
}

#[derive(Clone)]
pub struct Cluster {
    pub store: Memory,
    world: Arc<Mutex<World>>,
}

fn layout(lun: Lun, lanes: u16) -> Layout {
    let rules =
        Rules { set: "wide".into(), epoch: 1, algorithm: Algorithm::RoundRobin, width_bytes: 1 << 20, lanes };
    Layout::new(Description {
        lun,
        inode: 0,
        rules: (lanes > 1).then_some(rules),
        snapshot: None,
        homes: (1..=lanes).map(VolumeId).collect(),
        pinned: false,
        limits: Default::default(),
        protection: None,
        allowed_volumes: Vec::new(),
        modes: Default::default(),
        moved: 0,
        epoch: 1,
    })
}

impl Cluster {
    pub fn new() -> Self {
        let peer =
            |node| Peer { name: format!("n{node}"), address: format!("192.0.2.{node}:7420"), up: true };
        let chart = Chart {
            nodes: (1..=3).map(|node| (NodeId(node), peer(node))).collect(),
            sites: (1..=3).map(|node| (VolumeId(node), Site { node: NodeId(node), reactor: 0 })).collect(),
            volume_names: Default::default(),
        };
        let layouts = vec![layout(lun(1, 64 << 20), 1), layout(lun(2, 64 << 20), 3)];
        let world = World { chart, layouts, silent: BTreeSet::new(), epoch: 10, listeners: BTreeMap::new() };
        Self { store: Memory::default(), world: Arc::new(Mutex::new(world)) }
    }

    /// Makes a new epoch. A port sees it once it is given the new table.
    pub fn change(&self, change: impl FnOnce(&mut World)) {
        let mut world = self.world.lock().unwrap();
        change(&mut world);
        world.epoch += 1;
    }

    pub fn table(&self, node: u16) -> Arc<Table> {
        let world = self.world.lock().unwrap();
        let layouts = world.layouts.iter();
        let mut table =
            Table::new(world.epoch, layouts.clone().map(|layout| layout.lun().clone().into()).collect());
        (table.node, table.chart) = (NodeId(node), Arc::new(world.chart.clone()));
        table.layouts = layouts.map(|layout| (layout.lun().key, layout.clone().into())).collect();
        Arc::new(table)
    }

    pub fn port(&self, node: u16) -> MockPort {
        let mut port = MockPort::new(Vec::new());
        port.set_table(self.table(node));
        port
    }

    pub fn fellows(&self, node: u16) -> Arc<dyn Fellows> {
        Arc::new(Member(self.clone(), node))
    }

    /// The reservations of a node that listens on the wildcard address, and has yet to [`Self::listen`].
    pub fn reservations(&self, node: u16) -> Arc<Reservations> {
        let endpoint =
            |port| Some(Endpoint { name: "one".into(), listen: vec![SocketAddr::from(([0; 4], port))] });
        let own = Endpoints { iscsi: endpoint(3260), nvme_tcp: endpoint(4420), metrics: None };
        Reservations::shared(self.store.clone(), Fellowship::start(self.fellows(node), own).unwrap()).unwrap()
    }

    pub fn listen(reservations: &Arc<Reservations>, scsi: Option<Arc<scsi::Server>>) {
        let fellowship = reservations.fellowship().unwrap();
        super::listen(fellowship, reservations.clone(), scsi, Roster::default()).unwrap();
    }

    pub fn catch_up(&self, node: u16) -> io::Result<()> {
        let listener = self.world.lock().unwrap().listeners[&NodeId(node)].clone();
        listener.catch_up()
    }
}

struct Member(Cluster, u16);

impl Fellows for Member {
    fn table(&self) -> Arc<Table> {
        self.0.table(self.1)
    }

    fn listen(&self, listener: Arc<dyn Listener>) {
        self.0.world.lock().unwrap().listeners.insert(NodeId(self.1), listener);
    }

    fn call_all(&self, message: &[u8]) -> Vec<(NodeId, Result<Vec<u8>, Error>)> {
        let world = self.0.world.lock().unwrap();
        let (listeners, silent, chart) = (world.listeners.clone(), world.silent.clone(), world.chart.clone());
        drop(world);
        let call = |node| match listeners.get(&node) {
            _ if silent.contains(&node) => Err(Error::NoAnswer),
            listener => {
                Ok(listener.map(|listener| listener.hear(NodeId(self.1), message)).unwrap_or_default())
            }
        };
        let others = chart.nodes.iter().filter(|(node, peer)| peer.up && node.0 != self.1);
        others.map(|(&node, _)| (node, call(node))).collect()
    }
}

/// Repeats `attempt` until it gives something.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}
