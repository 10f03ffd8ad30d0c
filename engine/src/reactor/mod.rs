//! A reactor: one thread's front end, router and volumes, and the turn of the loop that joins them.
//!
//! It owns all that it touches. `turn` takes its time from the caller and never waits, so the same code
//! runs on a pinned thread (`thread`) and in the simulator.

mod limiter;
mod links;
pub mod placement;
mod router;
pub mod thread;

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use spillway_nvme::buffer::Pool;

pub use self::limiter::Allowance;
use self::links::Message;
pub use self::links::{Door, Links, Order};
use self::router::{Answered, Router};
pub use self::router::{Route, Routes};
use crate::Frontend;
use crate::job::{Job, Reply, VolumeId};
use crate::volume::{Member, Volume};

/// Address space for one reactor's host buffers. Only what is used becomes resident.
const POOL_BYTES: usize = 256 << 20;

/// The reactor of each volume.
pub type Sites = HashMap<VolumeId, u16>;

pub struct Reactor {
    pub frontend: Option<Box<dyn Frontend>>,
    pub router: Router,
    members: Vec<Member>,
    links: Links,
    sites: Sites,
    pub stopping: bool,
    /// The time taken by turns that had work. Whoever runs the turns keeps it.
    pub busy: Duration,
}

impl Reactor {
    pub fn new(links: Links, sites: Sites, now: Instant) -> io::Result<Self> {
        let router = Router::new(links.index, Pool::new(POOL_BYTES)?, now);
        Ok(Self {
            frontend: None,
            router,
            members: Vec::new(),
            links,
            sites,
            stopping: false,
            busy: Duration::ZERO,
        })
    }

    pub fn add(&mut self, member: Member) {
        self.members.push(member);
    }

    pub fn volume(&self, id: VolumeId) -> Option<&Rc<Volume>> {
        find(&self.members, id)
    }

    /// Returns whether there was any work.
    pub fn turn(&mut self, mut now: Instant, clock: impl Fn() -> Instant) -> bool {
        self.router.now = now;
        let mut worked = false;
        while let Some(order) = self.links.door.next_order() {
            order(self);
            worked = true;
        }
        worked |= self.links.receive(|message| match message {
            Message::Job(job) => deliver(&self.members, job),
            Message::Reply(reply) => self.router.handle_reply(reply),
        });
        self.router.release_limited();
        worked |= self.frontend.as_mut().is_some_and(|frontend| frontend.receive(&mut self.router, now));
        if worked {
            now = clock();
        }
        worked |= self.dispatch(now);
        self.links.flush();

        for index in 0..self.members.len() {
            if self.members[index].poll(now) {
                (worked, now) = (true, clock());
                self.router.now = now;
            }
            self.collect(index);
        }
        worked |= self.dispatch(now) | self.links.flush();
        worked |= self.frontend.as_mut().is_some_and(|frontend| frontend.send(&mut self.router, now));
        worked || !self.router.jobs.is_empty()
    }

    /// When the next turn is due even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        let frontend = self.frontend.as_ref().and_then(|frontend| frontend.deadline());
        self.members
            .iter()
            .filter_map(Member::deadline)
            .chain(frontend)
            .chain(self.router.limiter.deadline())
            .min()
    }

    /// Takes a volume's replies and calls.
    fn collect(&mut self, member: usize) {
        let volume = &self.members[member].volume;
        while let Some(reply) = volume.next_reply() {
            let Reply { sender, .. } = reply;
            if sender.reactor == self.links.index {
                self.router.handle_reply(reply);
            } else {
                self.links.send(sender.reactor, Message::Reply(reply));
            }
        }
        while let Some(call) = volume.next_call() {
            self.router.call(member, call);
        }
    }

    /// Hands on what the router has produced. Returns whether there was anything.
    fn dispatch(&mut self, now: Instant) -> bool {
        let any = !self.router.jobs.is_empty() || !self.router.answered.is_empty();
        while let Some(mut job) = self.router.jobs.pop_front() {
            job.since = now;
            match self.sites[&job.volume] {
                site if site == self.links.index => deliver(&self.members, job),
                site => self.links.send(site, Message::Job(job)),
            }
        }
        while let Some(Answered { member, call, data, result }) = self.router.answered.pop_front() {
            self.members[member].volume.end_call(call, data, result);
        }
        any
    }
}

fn find(members: &[Member], id: VolumeId) -> Option<&Rc<Volume>> {
    members.iter().map(|member| &member.volume).find(|volume| volume.id == id)
}

fn deliver(members: &[Member], job: Job) {
    find(members, job.volume).expect("every volume is open before any is routed to").enqueue(job);
}
