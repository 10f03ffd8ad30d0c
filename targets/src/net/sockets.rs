//! The connections of one reactor, and the order in which a turn serves them.
//!
//! A connection that was refused something goes first, oldest refusal first. While a few connections
//! keep delivering they are read directly, so that a busy turn is one receive and one send for each,
//! and epoll is asked only now and then.

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use spillway_engine::{Frontend, Port};

use super::io::Wait;
use super::link::Link;
use super::listener::{Acceptor, Arrival, Door, Queue};
use super::socket::Socket;
use super::{Close, Limits, Listener, Peer, Service, TAG_BITS, TICK, complain};

const BELL: u64 = u64::MAX;
const LISTENER: u64 = u64::MAX - 1;
const EVENTS_PER_POLL: usize = 64;
/// With more connections than this in a turn, one call of epoll is cheaper than a receive on each.
const HOT_MAX: usize = 2;
/// How long hot connections may put off epoll.
const POLL_INTERVAL: Duration = Duration::from_micros(100);
/// Other threads give buffers back without waking us.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// One front end for each of `reactors`, which between them serve all `listeners`.
pub fn frontends(
    listeners: Vec<(Listener, Arc<dyn Service>)>,
    reactors: usize,
    limits: Limits,
) -> io::Result<Vec<Sockets>> {
    // Displaced connections keep their slots for a moment.
    assert!(4 * limits.connections <= 1 << (u64::BITS - TAG_BITS));
    let doors = (0..reactors).map(|_| Door::new().map(Arc::new)).collect::<io::Result<Vec<_>>>()?;
    let mut acceptor = Some(Acceptor::new(listeners, doors.clone(), limits.connections));
    doors.into_iter().map(|door| Sockets::new(door, acceptor.take(), limits)).collect()
}

/// Connections in order of arrival, each at most once.
#[derive(Default)]
struct Line {
    order: VecDeque<usize>,
    is_member: Vec<bool>,
}

impl Line {
    #[inline]
    fn join(&mut self, index: usize) {
        if index >= self.is_member.len() {
            self.is_member.resize(index + 1, false);
        }
        if !std::mem::replace(&mut self.is_member[index], true) {
            self.order.push_back(index);
        }
    }

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.order.pop_front().inspect(|&index| self.is_member[index] = false)
    }

    fn len(&self) -> usize {
        self.order.len()
    }
}

pub struct Sockets {
    epoll: OwnedFd,
    door: Arc<Door>,
    acceptor: Option<Acceptor>,
    accept_queue: Queue,
    limits: Limits,
    solicited_bytes: Arc<AtomicUsize>,
    slots: Vec<Option<Box<Socket>>>,
    to_retry: Line,
    to_read: Line,
    to_write: Line,
    /// Those that a round of retries served, which go behind those that it did not.
    served: Vec<usize>,
    table_epoch: u64,
    polled: Instant,
    next_tick: Instant,
}

impl Sockets {
    fn new(door: Arc<Door>, acceptor: Option<Acceptor>, limits: Limits) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, &door.bell, EventData::new_u64(BELL), EventFlags::IN)?;
        for listener in acceptor.iter().flat_map(Acceptor::descriptors) {
            epoll::add(&epoll, listener, EventData::new_u64(LISTENER), EventFlags::IN | EventFlags::ET)?;
        }
        let now = Instant::now();
        Ok(Self {
            epoll,
            door,
            acceptor,
            accept_queue: Queue::Empty,
            limits,
            solicited_bytes: Arc::default(),
            slots: Vec::new(),
            to_retry: Line::default(),
            to_read: Line::default(),
            to_write: Line::default(),
            served: Vec::new(),
            table_epoch: 0,
            polled: now,
            next_tick: now,
        })
    }

    #[inline]
    fn socket(&mut self, index: usize) -> Option<&mut Socket> {
        self.slots.get_mut(index)?.as_deref_mut()
    }

    /// Puts a connection in the lines that its state calls for.
    #[inline]
    fn schedule(&mut self, index: usize) {
        let Some(Some(socket)) = self.slots.get(index) else { return };
        if socket.link.ledger.wait > Wait::Own {
            self.to_retry.join(index);
        }
        if socket.is_readable && !socket.is_full {
            self.to_read.join(index);
        }
        if socket.has_more_to_send() || socket.link.closed.is_some() {
            self.to_write.join(index);
        }
    }

    /// Returns whether the bell rang.
    fn poll(&mut self, now: Instant) -> bool {
        self.polled = now;
        let mut space = [MaybeUninit::uninit(); EVENTS_PER_POLL];
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut space, Some(&Timespec::default())) else {
            return false;
        };
        let mut has_rung = false;
        for event in events {
            let (flags, data) = (event.flags, event.data);
            match data.u64() {
                BELL => has_rung = true,
                LISTENER => self.accept_queue = Queue::More,
                index => {
                    let Some(socket) = self.socket(index as usize) else { continue };
                    let is_over = flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
                    socket.is_hung_up |= is_over;
                    socket.is_full &= !is_over;
                    socket.is_readable |= is_over || flags.contains(EventFlags::IN);
                    socket.is_writable |= is_over || flags.contains(EventFlags::OUT);
                    self.schedule(index as usize);
                }
            }
        }
        has_rung
    }

    #[cold]
    fn answer_bell(&mut self, port: &mut dyn Port, now: Instant) {
        self.door.bell.silence();
        for arrival in self.door.take_arrivals() {
            let (peer, handle) = (arrival.remote, arrival.handle.clone());
            if let Err(error) = self.adopt(arrival, now) {
                complain(format_args!("dropped the connection from {peer}: {error}"));
                handle.finish();
                self.door.connections.fetch_sub(1, Relaxed);
            }
        }
        self.wake(port, now, |link| link.handle.take_wake());
    }

    fn adopt(
        &mut self,
        Arrival { stream, remote, service, handle }: Arrival,
        now: Instant,
    ) -> io::Result<()> {
        let index = self.slots.iter().position(Option::is_none).unwrap_or(self.slots.len());
        stream.set_nonblocking(true)?;
        let peer = Peer { local: stream.local_addr()?, remote, handle };
        let interest = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(&self.epoll, &stream, EventData::new_u64(index as u64), interest)?;
        let link = Link::open(&*service, peer, index, self.limits, self.solicited_bytes.clone(), now);
        if index == self.slots.len() {
            self.slots.push(None);
        }
        self.slots[index] = Some(Box::new(Socket::new(stream, link)));
        self.schedule(index);
        Ok(())
    }

    #[cold]
    fn wake(&mut self, port: &mut dyn Port, now: Instant, mut is_due: impl FnMut(&mut Link) -> bool) {
        for index in 0..self.slots.len() {
            if let Some(socket) = self.socket(index)
                && is_due(&mut socket.link)
            {
                socket.link.handle_wake(port, now);
                socket.is_full = false;
                self.schedule(index);
            }
        }
    }

    #[cold]
    fn tick(&mut self, port: &mut dyn Port, now: Instant) {
        self.next_tick = now + TICK;
        if self.accept_queue == Queue::Stuck {
            self.accept_queue = Queue::More;
        }
        let is_contended = self.slots.iter().flatten().any(|socket| socket.link.ledger.wait == Wait::Pool);
        self.wake(port, now, |link| {
            link.check_timeouts(now, is_contended);
            true
        });
    }

    fn retry(&mut self, port: &mut dyn Port, now: Instant) -> bool {
        for _ in 0..self.to_retry.len() {
            let Some(index) = self.to_retry.next() else { break };
            let Some(socket) = self.socket(index) else { continue };
            let before = (socket.link.ledger.grants, socket.link.inbox.bytes().len());
            socket.link.handle_input(port, now);
            if before == (socket.link.ledger.grants, socket.link.inbox.bytes().len()) {
                self.schedule(index);
            } else {
                socket.is_full = false;
                self.served.push(index);
            }
        }
        for position in 0..self.served.len() {
            self.schedule(self.served[position]);
        }
        self.served.drain(..).count() > 0
    }

    fn read(&mut self, port: &mut dyn Port, now: Instant) -> bool {
        let mut has_worked = false;
        let count = self.to_read.len();
        for _ in 0..count {
            let Some(index) = self.to_read.next() else { break };
            let Some(socket) = self.socket(index) else { continue };
            if socket.receive(port, now) {
                has_worked = true;
                socket.is_readable |= count <= HOT_MAX;
            }
            self.schedule(index);
        }
        has_worked
    }
}

impl Frontend for Sockets {
    fn receive(&mut self, port: &mut dyn Port, now: Instant) -> bool {
        let mut has_worked = false;
        let epoch = port.table().epoch();
        if epoch != self.table_epoch {
            self.table_epoch = epoch;
            self.wake(port, now, |_| true);
        }
        let is_hot = (1..=HOT_MAX).contains(&self.to_read.len()) && now < self.polled + POLL_INTERVAL;
        if !is_hot && self.poll(now) {
            self.answer_bell(port, now);
            has_worked = true;
        }
        if let (Queue::More, Some(acceptor)) = (self.accept_queue, &mut self.acceptor) {
            self.accept_queue = acceptor.accept(now);
            has_worked = true;
        }
        has_worked |= self.retry(port, now);
        has_worked |= self.read(port, now);
        // After reading, so that a peer is not blamed for the time that this thread did not run.
        if now >= self.next_tick {
            self.tick(port, now);
        }
        has_worked
    }

    fn send(&mut self, port: &mut dyn Port, now: Instant) -> bool {
        let mut has_worked = false;
        while let Some(completion) = port.completion() {
            let index = (completion.tag >> TAG_BITS) as usize;
            let socket = self.socket(index).expect("a connection stays until its requests complete");
            socket.link.handle_completion(port, now, completion);
            self.to_write.join(index);
            has_worked = true;
        }
        for _ in 0..self.to_write.len() {
            let Some(index) = self.to_write.next() else { break };
            let Some(socket) = self.socket(index) else { continue };
            has_worked |= socket.send(now);
            if socket.link.closed.is_some() && !socket.link.is_finished() {
                let first = (index as u64) << TAG_BITS;
                port.abandon(first..=first | ((1 << TAG_BITS) - 1));
            }
            if socket.is_spent() {
                self.slots[index] = None;
                self.door.connections.fetch_sub(1, Relaxed);
                continue;
            }
            let has_more = socket.has_more_to_send();
            if socket.link.ledger.wait != Wait::Nothing {
                self.to_retry.join(index);
            }
            if has_more {
                self.to_write.join(index);
            }
        }
        has_worked
    }

    fn hang_up(&mut self) {
        for index in 0..self.slots.len() {
            let Some(socket) = self.socket(index) else { continue };
            socket.link.close(Close::fault("this node stood still for too long"));
            self.schedule(index);
        }
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    fn deadline(&self) -> Option<Instant> {
        if self.to_read.len() + self.to_write.len() > 0 || self.accept_queue == Queue::More {
            Some(self.polled)
        } else if self.to_retry.len() > 0 {
            Some(self.polled + RETRY_INTERVAL)
        } else {
            let has_timers = self.accept_queue == Queue::Stuck || self.door.connections.load(Relaxed) > 0;
            has_timers.then_some(self.next_tick)
        }
    }
}
