//! A reactor: one thread's front end, router, volumes and peers, and the turn of the loop that joins them.
//!
//! It owns all that it touches. `turn` takes its time from the caller and never waits, so the same code
//! runs on a pinned thread (`thread`) and in the simulator.

#![expect(clippy::result_large_err, reason = "a job that is refused is given back, and must not be boxed")]

mod holding;
mod limiter;
mod links;
pub mod peers;
pub mod placement;
mod router;
pub mod thread;

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spillway_nvme::buffer::Pool;

pub use self::limiter::Allowance;
use self::links::Message;
pub use self::links::{Door, Links, Order};
use self::peers::{BEAT_INTERVAL, Dialler, Peers, Stream};
use self::router::{Answered, Router};
pub use self::router::{Route, Routes};
use crate::cluster::Lease;
use crate::job::{Answer, Job, Reply, VolumeId};
use crate::task::{Executor, Scheduler};
use crate::volume::{Member, Volume};
use crate::{Frontend, Site};

/// Address space for one reactor's host buffers. Only what is used becomes resident.
const POOL_BYTES: usize = 256 << 20;
/// Buffers go round so much of it. Pages that a virtual disk has just read are in another core's cache, and
/// take up to five times as long to fill.
const ROUND_BYTES: usize = 16 << 20;

pub struct Reactor {
    pub frontend: Option<Box<dyn Frontend>>,
    pub router: Router,
    /// Absent for a node on its own.
    pub peers: Option<Peers>,
    /// Each with a number that no other has had, since a call's answer can outlive its volume.
    members: Vec<(u32, Member)>,
    members_added: u32,
    /// The descriptors of the members' device queues, as of so many replacements.
    descriptors: Option<(u64, Vec<OwnedFd>)>,
    /// Tasks that belong to no volume.
    chores: Executor,
    chores_due: Option<Instant>,
    links: Links,
    pub stopping: bool,
    /// The time taken by turns that had work. Whoever runs the turns keeps it.
    pub busy: Duration,
}

impl Reactor {
    pub fn new(links: Links, now: Instant) -> io::Result<Self> {
        let mut pool = Pool::new(POOL_BYTES)?;
        pool.set_round_bytes(ROUND_BYTES);
        Ok(Self {
            frontend: None,
            router: Router::new(links.index, pool, now),
            peers: None,
            members: Vec::new(),
            members_added: 0,
            descriptors: None,
            chores: Executor::new(now),
            chores_due: None,
            links,
            stopping: false,
            busy: Duration::ZERO,
        })
    }

    pub fn join_cluster(&mut self, lease: Arc<Lease>, dialler: Dialler) -> io::Result<()> {
        (self.peers, self.router.holding.lease) = (Some(Peers::new(self.links.index, dialler)?), Some(lease));
        Ok(())
    }

    /// Takes the outcome of dialling a reactor of another node.
    pub fn dialled(&mut self, site: Site, stream: Option<Box<dyn Stream>>) {
        if let Some(peers) = &mut self.peers {
            self.router.holding.retry_by(self.router.now);
            peers.dialled(site, stream, self.router.now);
        }
    }

    /// Takes a connection that a reactor of another node has dialled.
    pub fn accept(&mut self, origin: Site, stream: Box<dyn Stream>) {
        if let Some(peers) = &mut self.peers {
            peers.accept(origin, stream, self.router.now);
        }
    }

    pub fn add(&mut self, member: Member) {
        (self.members_added, self.descriptors) = (self.members_added + 1, None);
        self.members.push((self.members_added, member));
        let is_memory = self.members.iter().all(|(_, member)| member.volume.store.disk().is_memory());
        self.router.pool.set_round_bytes(if is_memory { 0 } else { ROUND_BYTES });
    }

    /// Ends a volume's tasks where they stand, as a crash would. It must have answered every job.
    pub fn remove(&mut self, id: VolumeId) {
        if let Some(index) = self.members.iter().position(|(_, member)| member.volume.id == id) {
            self.collect(index);
            self.members.remove(index);
            self.descriptors = None;
        }
    }

    pub fn volume(&self, id: VolumeId) -> Option<&Rc<Volume>> {
        self.members.iter().map(|(_, member)| &member.volume).find(|volume| volume.id == id)
    }

    pub fn spawn<F: Future<Output = ()> + 'static>(&mut self, chore: impl FnOnce(Rc<Scheduler>) -> F) {
        self.chores.scheduler().spawn(chore(self.chores.scheduler().clone()));
        self.chores_due = Some(self.router.now);
    }

    /// Returns whether there was any work.
    pub fn turn(&mut self, mut now: Instant, clock: impl Fn() -> Instant) -> bool {
        self.set_time(now);
        let mut worked = false;
        while let Some(order) = self.links.door.next_order() {
            order(self);
            worked = true;
        }
        worked |= self.links.receive(|message| match message {
            Message::Job(job) => {
                deliver(&self.members, job).unwrap_or_else(|job| self.router.jobs.push_back(job))
            }
            Message::Reply(reply) => take_reply(&mut self.router, &mut self.peers, reply),
        });
        if let Some(peers) = &mut self.peers {
            peers.receive(&self.router.routes.table.chart, now);
            worked |= self.take_arrivals();
        }
        self.router.release();
        worked |= self.frontend.as_mut().is_some_and(|frontend| frontend.receive(&mut self.router, now));
        if worked {
            now = clock();
            self.set_time(now);
        }
        worked |= self.dispatch(now);
        self.links.flush();

        for index in 0..self.members.len() {
            if self.members[index].1.poll(now) {
                (worked, now) = (true, clock());
                self.set_time(now);
            }
            self.collect(index);
        }
        if self.chores_due.is_some_and(|due| due <= now) {
            self.chores.begin_turn(now);
            self.chores.run();
            self.chores_due = self.chores.deadline();
        }
        worked |= self.dispatch(now) | self.links.flush();
        worked |= self.peers.as_mut().is_some_and(|peers| peers.send(now));
        worked |= self.frontend.as_mut().is_some_and(|frontend| frontend.send(&mut self.router, now));
        worked || !self.router.jobs.is_empty()
    }

    /// When the next turn is due even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        let frontend = self.frontend.as_ref().and_then(|frontend| frontend.deadline());
        // In a cluster a long sleep could not be told from a stall.
        let peers =
            self.peers.as_ref().map(|peers| peers.deadline().unwrap_or(self.router.now + BEAT_INTERVAL));
        let own = [
            frontend,
            peers,
            self.chores_due,
            self.router.limiter.deadline(),
            self.router.holding.deadline(),
        ];
        self.members.iter().map(|(_, member)| member.deadline()).chain(own).flatten().min()
    }

    #[inline]
    fn set_time(&mut self, now: Instant) {
        let before = std::mem::replace(&mut self.router.now, now);
        if self.router.holding.lease.as_ref().is_some_and(|lease| now >= before + lease.length) {
            tracing::warn!(
                "a reactor stood still for {:.1?}, and drops its hosts' connections",
                now - before
            );
            self.router.abandon_all();
            self.frontend.iter_mut().for_each(|frontend| frontend.hang_up());
        }
    }

    /// Takes what has come from other nodes. Returns whether there was anything.
    fn take_arrivals(&mut self) -> bool {
        let mut any = false;
        while let Some(message) = self.peers.as_mut().and_then(|peers| peers.arrivals.pop_front()) {
            match message {
                Message::Job(job) => {
                    self.router.note_guest(&job.task);
                    self.router.jobs.push_back(job);
                }
                Message::Reply(reply) => self.reply(reply),
            }
            any = true;
        }
        any
    }

    /// Takes a volume's replies and calls.
    fn collect(&mut self, index: usize) {
        while let Some(reply) = self.members[index].1.volume.next_reply() {
            self.reply(reply);
        }
        let (number, member) = &self.members[index];
        while let Some(call) = member.volume.next_call() {
            self.router.call(*number, call);
        }
    }

    #[inline]
    fn reply(&mut self, reply: Reply) {
        match reply.sender.reactor {
            reactor if reactor == self.links.index => take_reply(&mut self.router, &mut self.peers, reply),
            reactor => self.links.send(reactor, Message::Reply(reply)),
        }
    }

    /// Hands on what the router has produced. Returns whether there was anything.
    fn dispatch(&mut self, now: Instant) -> bool {
        let any = !self.router.jobs.is_empty() || !self.router.answered.is_empty();
        while let Some(mut job) = self.router.jobs.pop_front() {
            job.since = now;
            if let Err(job) = self.hand_on(job) {
                self.reply(job.reply(Ok(Answer::AWAY)));
            }
        }
        while let Some(Answered { member, call, data, result }) = self.router.answered.pop_front() {
            if let Some((_, member)) = self.members.iter().find(|&&(number, _)| number == member) {
                member.volume.end_call(call, data, result);
            }
        }
        any
    }

    /// A job crosses at most one link and one ring. If its volume is not there, its sender hears so.
    #[inline]
    fn hand_on(&mut self, job: Job) -> Result<(), Job> {
        let (routes, is_own) = (&self.router.routes, job.sender.reactor == self.links.index);
        match (routes.sites.get(&job.volume), &mut self.peers) {
            (Some(site), _) if site.node == routes.table.node && site.reactor == self.links.index => {
                deliver(&self.members, job)
            }
            (Some(site), _) if site.node == routes.table.node && is_own && self.links.has(site.reactor) => {
                self.links.send(site.reactor, Message::Job(job));
                Ok(())
            }
            (Some(&site), Some(peers))
                if site.node != routes.table.node && is_own && !job.sender.is_guest =>
            {
                peers.forward(site, job, &routes.table.chart, self.router.now)
            }
            _ => Err(job),
        }
    }
}

#[inline]
fn take_reply(router: &mut Router, peers: &mut Option<Peers>, reply: Reply) {
    match peers {
        Some(peers) if reply.sender.is_guest => peers.reply(reply),
        _ => router.handle_reply(reply),
    }
}

#[inline]
fn deliver(members: &[(u32, Member)], job: Job) -> Result<(), Job> {
    match members.iter().find(|(_, member)| member.volume.id == job.volume) {
        Some((_, member)) => member.volume.enqueue(job),
        None => Err(job),
    }
}
