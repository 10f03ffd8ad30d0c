//! The reactors of every simulated node, their clock and their hosts, stepped in a seeded order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::etcd::{Etcd, LEASE};
use super::pipes::{self, Cuts};
use crate::cluster::{Lease, View};
use crate::reactor::Reactor;
use crate::simulator::host::Hosts;
use crate::{NodeId, Port, Site, lock};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(250);
/// How long hosts wait on a path that has gone silent, before they write the same places through others.
const HOST_PATIENCE: Duration = Duration::from_secs(4);

/// What the machine knows of one run of a node.
pub struct Life {
    pub reactors: Vec<Reactor>,
    pub is_alive: Arc<AtomicBool>,
    pub is_paused: Arc<AtomicBool>,
    pub alarm: Arc<AtomicBool>,
    pub lease: Arc<Lease>,
    pub view: View,
    pub last_turn: Instant,
}

/// A node, one of its reactors, and whom that wants to reach.
pub type Dials = Arc<Mutex<Vec<(usize, usize, Site)>>>;

pub struct World {
    /// The latest run of each node that has had one.
    pub lives: BTreeMap<usize, Life>,
    pub hosts: Hosts,
    /// The nodes that hosts send requests to. If empty, all.
    pub paths: Vec<usize>,
    pub now: Instant,
    pub etcd: Arc<Mutex<Etcd>>,
    pub cuts: Cuts,
    pub dials: Dials,
    /// The node of each request in flight, and when that last ran.
    sent: BTreeMap<u64, (usize, Arc<AtomicBool>, Instant)>,
    renewed: Instant,
    pub random: fastrand::Rng,
}

impl Life {
    pub fn is_running(&self) -> bool {
        self.is_alive.load(Relaxed) && !self.is_paused.load(Relaxed)
    }
}

impl World {
    pub fn new(hosts: Hosts, random: fastrand::Rng) -> Self {
        let (now, (lives, paths, etcd, cuts, dials, sent)) = (Instant::now(), Default::default());
        Self { lives, hosts, paths, now, etcd, cuts, dials, sent, renewed: now, random }
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.lives.get(&node).is_some_and(Life::is_running)
    }

    /// The writes that dead nodes had in flight land in part.
    pub fn reap(&mut self) {
        self.lives
            .values_mut()
            .filter(|life| !life.is_alive.load(Relaxed))
            .for_each(|life| life.reactors.clear());
    }

    /// A turn for most reactors.
    pub fn step(&mut self) {
        self.reap();
        self.connect();
        if self.now >= self.renewed + RENEWAL_INTERVAL {
            self.keep_leases();
            self.give_up_on_silent_paths();
        }
        let (now, mut is_busy) = (self.now, false);
        for (&node, life) in self.lives.iter_mut().filter(|(_, life)| life.is_running()) {
            // Hosts that have waited on a stopped node find their connections closed.
            let has_hosts =
                now < life.last_turn + LEASE && (self.paths.is_empty() || self.paths.contains(&node));
            life.last_turn = now;
            for reactor in &mut life.reactors {
                if has_hosts && self.random.u8(..8) == 0 {
                    is_busy |= reactor.deadline().is_some_and(|at| at <= now);
                    continue;
                }
                let has_luns = || {
                    self.hosts.windows.iter().all(|window| reactor.router.table().get(window.id).is_some())
                };
                if has_hosts && self.hosts.habits.depth > 0 && has_luns() {
                    let first = self.hosts.tick();
                    self.hosts.submit_some(&mut reactor.router);
                    self.sent.extend(
                        (first..self.hosts.tick()).map(|tag| (tag, (node, life.is_alive.clone(), now))),
                    );
                }
                is_busy |= reactor.turn(now, || now) || reactor.deadline().is_some_and(|at| at <= now);
                while let Some(completion) = reactor.router.completion() {
                    self.sent.remove(&completion.tag);
                    self.hosts.complete(completion, false);
                }
            }
        }
        let is_calm = !is_busy && self.random.u8(..4) == 0;
        self.now += Duration::from_micros(self.random.u64(..if is_calm { 40_000 } else { 100 }));
    }

    fn connect(&mut self) {
        let dials = std::mem::take(&mut *lock(&self.dials));
        for (node, reactor, site) in dials {
            let far = usize::from(site.node.0) - 1;
            if !self.is_running(node) {
                let is_paused = self.lives[&node].is_alive.load(Relaxed);
                lock(&self.dials).extend(is_paused.then_some((node, reactor, site)));
                continue;
            }
            let is_there = self.is_running(far) && !self.cuts.is_cut((node, far));
            let [near_end, far_end] = pipes::connect((node, far), &self.cuts, &mut self.random);
            let called = self
                .lives
                .get_mut(&far)
                .filter(|_| is_there)
                .and_then(|life| life.reactors.get_mut(usize::from(site.reactor)));
            let origin = Site { node: NodeId(node as u16 + 1), reactor: reactor as u16 };
            let stream = called.map(|called| called.accept(origin, far_end)).map(|()| near_end);
            if let Some(caller) = self.lives.get_mut(&node).and_then(|life| life.reactors.get_mut(reactor)) {
                caller.dialled(site, stream);
            }
        }
    }

    pub fn keep_leases(&mut self) {
        let (mut etcd, now) = (lock(&self.etcd), self.now);
        self.renewed = now;
        etcd.expire(now);
        for (&node, life) in self.lives.iter().filter(|(_, life)| life.is_running()) {
            if etcd.is_reachable(node) {
                etcd.renew(node, now);
                life.lease.renew(now);
            }
        }
        let members = etcd.members();
        for (&node, life) in self.lives.iter_mut().filter(|(_, life)| life.is_running()) {
            if etcd.is_reachable(node)
                && (life.view.members != members || life.view.connections != etcd.restores)
            {
                life.view.connections = etcd.restores;
                life.view.set_members(members.clone());
                life.alarm.store(true, Relaxed);
            }
        }
    }

    fn give_up_on_silent_paths(&mut self) {
        self.sent.retain(|&tag, (node, is_alive, heard)| {
            if is_alive.load(Relaxed) && self.lives[node].last_turn < *heard + HOST_PATIENCE {
                *heard = self.lives[node].last_turn.max(*heard);
            }
            let is_silent = self.now >= *heard + HOST_PATIENCE;
            if is_silent {
                self.hosts.give_up(tag);
            }
            !is_silent && self.hosts.is_in_flight(tag)
        });
    }
}
