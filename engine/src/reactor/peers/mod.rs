//! A reactor's links to the reactors of other nodes, over which jobs go out and *guests* come in.
//!
//! Every job that is handed over gets a reply: its volume's, or else [`Answer::Away`], upon which the
//! router holds it and tries again. So a link never waits for room, and cannot deadlock with another.
//!
//! A job that was out when its link broke may be sent again on the next. That link serves nothing until
//! the last one's guests have ended, so that the first copy cannot land after a later write.

mod frame;
mod wire;

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use slab::Slab;
use spillway_nvme::buffer::Pool;

use self::frame::{Cargo, Garbled, Head};
pub use self::wire::{BEAT_INTERVAL, SILENCE_MAX, Stream};
use self::wire::{Break, Wire};
use super::links::Message;
use crate::job::{Answer, Data, Job, Reply, Sender, Task, Work};
use crate::{Chart, Site};

/// Address space for the buffers of hosts' jobs, and again for those of volumes, which they may wait for.
const POOL_BYTES: usize = 256 << 20;
/// Hosts' jobs that one reactor has from other nodes at once.
const GUESTS_MAX: usize = 8192;
/// Replies that a link may leave unread: twice the requests that a reactor can have out.
const UNSENT_MAX: usize = 16384;
const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
const EVENTS_PER_POLL: usize = 64;

/// Starts to connect a reactor to one at an address, and never waits. [`Peers::dialled`] gets the outcome.
pub type Dialler = Box<dyn Fn(Site, &str) + Send>;

enum Line {
    Dialling,
    Up(usize),
    Down { until: Instant },
}

struct Guest {
    origin: Site,
    /// Gone once the link is.
    link: Option<usize>,
    ticket: u32,
    work: Work,
    range: Range<u64>,
}

enum Traffic {
    Outward { jobs: Slab<Job>, unsent: VecDeque<usize> },
    Inward { unsent: VecDeque<(Guest, Reply)> },
}

struct Link {
    far: Site,
    wire: Wire,
    traffic: Traffic,
    is_readable: bool,
}

/// The jobs that have come from other nodes.
struct Guests {
    reactor: u16,
    present: Slab<Guest>,
    /// For each origin, those that outlive their link.
    stranded: HashMap<Site, usize>,
    for_hosts: Pool,
    for_volumes: Pool,
}

pub struct Peers {
    dialler: Dialler,
    epoll: OwnedFd,
    links: Slab<Link>,
    lines: HashMap<Site, Line>,
    guests: Guests,
    /// Guests' jobs, and replies to ours, for the reactor to take.
    pub arrivals: VecDeque<Message>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

impl Guests {
    /// Gives back a guest that cannot be served now.
    fn admit(
        &mut self,
        guest: Guest,
        bytes: &[u8],
        chart: &Chart,
    ) -> Result<Result<(Sender, Option<Data>), Guest>, Garbled> {
        let cargo = frame::cargo(guest.work, &guest.range)?;
        if bytes.len() != if let Cargo::Brings(bytes) = cargo { bytes } else { 0 } {
            return Err(Garbled::Meaning);
        }
        let is_from_host = guest.work.is_from_host();
        // The volume's new owner may have finished this write long ago.
        let is_outdated =
            matches!(guest.work, Work::Half { from, .. } if chart.node_of(from) != Some(guest.origin.node));
        if is_outdated
            || self.stranded.contains_key(&guest.origin)
            || is_from_host && self.present.len() >= GUESTS_MAX
            || !chart.nodes.get(&guest.origin.node).is_some_and(|node| node.up)
        {
            return Ok(Err(guest));
        }
        let mut data = None;
        if let Cargo::Brings(length) | Cargo::Fills(length) = cargo {
            let pool = if is_from_host { &mut self.for_hosts } else { &mut self.for_volumes };
            let Some(mut buffer) = pool.take_for(guest.range.start, length) else { return Ok(Err(guest)) };
            buffer[..bytes.len()].copy_from_slice(bytes);
            data = Some(Data { buffer, offset: guest.range.start });
        }
        Ok(Ok((
            Sender { reactor: self.reactor, number: self.present.insert(guest) as u32, is_guest: true },
            data,
        )))
    }
}

impl Link {
    fn receive(
        &mut self,
        (number, guests): (usize, &mut Guests),
        chart: &Chart,
        arrivals: &mut VecDeque<Message>,
        now: Instant,
    ) -> Result<usize, Break> {
        self.wire.receive(now, |head, bytes| {
            match (head, &mut self.traffic) {
                (Head::Beat, _) => {}
                (Head::Reply { ticket, result }, Traffic::Outward { jobs, unsent }) => {
                    let ticket = ticket as usize;
                    let job =
                        jobs.get_mut(ticket).filter(|_| !unsent.contains(&ticket)).ok_or(Garbled::Meaning)?;
                    frame::unload(&mut job.task, &result, bytes)?;
                    arrivals.push_back(Message::Reply(jobs.remove(ticket).reply(result)));
                }
                (Head::Job { ticket, volume, epoch, work, share, range }, Traffic::Inward { unsent })
                    if unsent.len() < UNSENT_MAX =>
                {
                    let guest =
                        Guest { origin: self.far, link: Some(number), ticket, work, range: range.clone() };
                    match guests.admit(guest, bytes, chart)? {
                        Ok((sender, data)) => {
                            let task = Task { work, share, range, data };
                            arrivals.push_back(Message::Job(Job { task, volume, epoch, sender, since: now }));
                        }
                        Err(guest) => {
                            let sender = Sender { reactor: guests.reactor, number: 0, is_guest: true };
                            unsent.push_back((guest, Reply { sender, data: None, result: Ok(Answer::AWAY) }));
                        }
                    }
                }
                _ => return Err(Garbled::Meaning),
            }
            Ok(())
        })
    }

    fn send(&mut self, now: Instant) -> Result<usize, Break> {
        self.wire.check_silence(now)?;
        while self.wire.has_room() {
            match &mut self.traffic {
                Traffic::Outward { jobs, unsent } => {
                    let Some(ticket) = unsent.pop_front() else { break };
                    let Job { task: Task { work, share, ref range, ref data }, volume, epoch, .. } =
                        jobs[ticket];
                    let bytes = match (frame::cargo(work, range)?, data) {
                        (Cargo::Brings(bytes), Some(data)) => Some(data.bytes(range.start, bytes)),
                        _ => None,
                    };
                    let head =
                        Head::Job { ticket: ticket as u32, volume, epoch, work, share, range: range.clone() };
                    frame::append(&mut self.wire.outbox, &head, bytes.into_iter());
                }
                Traffic::Inward { unsent } => {
                    let Some((guest, Reply { data, result, .. })) = unsent.pop_front() else { break };
                    let job = (guest.work, &guest.range);
                    frame::append_reply(&mut self.wire.outbox, guest.ticket, job, data.as_ref(), result);
                }
            }
        }
        self.wire.send(now)
    }
}

impl Peers {
    pub fn new(reactor: u16, dialler: Dialler) -> io::Result<Self> {
        let (for_hosts, for_volumes) = (Pool::new(POOL_BYTES)?, Pool::new(POOL_BYTES)?);
        Ok(Self {
            dialler,
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            links: Slab::new(),
            lines: HashMap::default(),
            guests: Guests {
                reactor,
                present: Slab::new(),
                stranded: HashMap::default(),
                for_hosts,
                for_volumes,
            },
            arrivals: VecDeque::new(),
            sent_bytes: 0,
            received_bytes: 0,
        })
    }

    /// Takes a job for a volume at `site`, or gives it back while there is no link.
    pub fn forward(&mut self, site: Site, job: Job, chart: &Chart, now: Instant) -> Result<(), Job> {
        match self.lines.get(&site) {
            Some(&Line::Up(link)) => {
                let Traffic::Outward { jobs, unsent } = &mut self.links[link].traffic else {
                    unreachable!("a line leads to a link that we dialled")
                };
                unsent.push_back(jobs.insert(job));
                return Ok(());
            }
            Some(Line::Dialling) => {}
            Some(&Line::Down { until }) if now < until => {}
            Some(Line::Down { .. }) | None => {
                if let Some(node) = chart.nodes.get(&site.node) {
                    self.lines.insert(site, Line::Dialling);
                    (self.dialler)(site, &node.address);
                }
            }
        }
        Err(job)
    }

    /// Takes the reply to a guest.
    pub fn reply(&mut self, reply: Reply) {
        let guest = self.guests.present.remove(reply.sender.number as usize);
        if let Some(Traffic::Inward { unsent }) = guest.link.map(|link| &mut self.links[link].traffic) {
            return unsent.push_back((guest, reply));
        }
        self.guests.stranded.entry(guest.origin).and_modify(|count| *count -= 1);
        self.guests.stranded.retain(|_, count| *count > 0);
    }

    pub fn dialled(&mut self, site: Site, stream: Option<Box<dyn Stream>>, now: Instant) {
        let traffic = Traffic::Outward { jobs: Slab::new(), unsent: VecDeque::new() };
        let link = stream.and_then(|stream| self.adopt(site, stream, traffic, now));
        self.lines.insert(site, link.map_or(Line::Down { until: now + REDIAL_INTERVAL }, Line::Up));
    }

    /// Takes a connection from another node's reactor, in place of its last.
    pub fn accept(&mut self, origin: Site, stream: Box<dyn Stream>, now: Instant) {
        let is_former = |link: &Link| link.far == origin && matches!(link.traffic, Traffic::Inward { .. });
        if let Some((former, _)) = self.links.iter().find(|(_, link)| is_former(link)) {
            self.close(former, &Break::Closed);
        }
        self.adopt(origin, stream, Traffic::Inward { unsent: VecDeque::new() }, now);
    }

    fn adopt(&mut self, far: Site, stream: Box<dyn Stream>, traffic: Traffic, now: Instant) -> Option<usize> {
        let number = EventData::new_u64(self.links.vacant_key() as u64);
        if let Some(descriptor) = stream.descriptor() {
            epoll::add(&self.epoll, descriptor, number, EventFlags::IN).ok()?;
        }
        Some(self.links.insert(Link { far, wire: Wire::new(stream, now), traffic, is_readable: true }))
    }

    #[cold]
    fn close(&mut self, number: usize, cause: &Break) {
        let Link { far, traffic, .. } = self.links.remove(number);
        match cause {
            Break::Garbled(_) => tracing::warn!("closed a link to node number {}: {cause}", far.node.0),
            _ => tracing::debug!("a link to node number {} has ended: {cause}", far.node.0),
        }
        let Traffic::Outward { jobs, .. } = traffic else {
            for (_, guest) in self.guests.present.iter_mut().filter(|(_, guest)| guest.link == Some(number)) {
                guest.link = None;
                *self.guests.stranded.entry(far).or_default() += 1;
            }
            return;
        };
        self.lines.remove(&far);
        let in_doubt = |(_, job): (_, Job)| Message::Reply(job.reply(Ok(Answer::Away { in_doubt: true })));
        self.arrivals.extend(jobs.into_iter().map(in_doubt));
    }

    /// Reads each link that has something, once.
    pub fn receive(&mut self, chart: &Chart, now: Instant) {
        let mut space = [MaybeUninit::uninit(); EVENTS_PER_POLL];
        // A lone link is quicker to read than to ask about.
        let asks = self.links.len() > 1;
        if asks && let Ok((events, _)) = epoll::wait(&self.epoll, &mut space, Some(&Timespec::default())) {
            for event in events {
                if let Some(link) = self.links.get_mut({ event.data }.u64() as usize) {
                    link.is_readable = true;
                }
            }
        }
        for number in 0..self.links.capacity() {
            let Some(link) = self.links.get_mut(number).filter(|link| link.is_readable || !asks) else {
                continue;
            };
            link.is_readable = link.wire.stream.descriptor().is_none();
            match link.receive((number, &mut self.guests), chart, &mut self.arrivals, now) {
                Ok(bytes) => self.received_bytes += bytes as u64,
                Err(cause) => self.close(number, &cause),
            }
        }
    }

    /// Writes each link that has something, once. Returns whether any has more that it could.
    pub fn send(&mut self, now: Instant) -> bool {
        let mut has_more = false;
        for number in 0..self.links.capacity() {
            let Some(link) = self.links.get_mut(number) else { continue };
            match link.send(now) {
                Ok(bytes) => {
                    self.sent_bytes += bytes as u64;
                    has_more |= link.wire.has_room()
                        && match &link.traffic {
                            Traffic::Outward { unsent, .. } => !unsent.is_empty(),
                            Traffic::Inward { unsent } => !unsent.is_empty(),
                        };
                }
                Err(cause) => self.close(number, &cause),
            }
        }
        has_more || !self.arrivals.is_empty()
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.links.iter().map(|(_, link)| link.wire.deadline()).min()
    }
}
