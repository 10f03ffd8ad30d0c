//! How reactors hear from each other and from management: rings, an inbox, and a bell to end a sleep.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_queue::ArrayQueue;
use rtrb::{Consumer, Producer, PushError, RingBuffer};
use rustix::event::{EventfdFlags, eventfd};

use super::Reactor;
use crate::job::{Job, Reply};

const RING_MESSAGES: usize = 256;
const INBOX_ORDERS: usize = 1024;

pub enum Message {
    Job(Job),
    Reply(Reply),
}

/// Something that management wants done on a reactor's thread.
pub type Order = Box<dyn FnOnce(&mut Reactor) + Send>;

/// The side of a reactor that other threads see.
pub struct Door {
    orders: ArrayQueue<Order>,
    asleep: AtomicBool,
    bell: OwnedFd,
}

impl Door {
    /// Gives the order back while the inbox is full.
    pub fn post(&self, order: Order) -> Result<(), Order> {
        let result = self.orders.push(order);
        self.ring();
        result
    }

    /// Either this sees that the reactor is asleep, or the reactor's last turn sees what was sent.
    fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // A full counter wakes the sleeper just as well.
            let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        }
    }

    /// A reactor that announces its sleep must take one more turn before it sleeps.
    pub(super) fn set_asleep(&self, asleep: bool) {
        self.asleep.store(asleep, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub(super) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub(super) fn next_order(&self) -> Option<Order> {
        if self.orders.is_empty() { None } else { self.orders.pop() }
    }
}

struct Link {
    door: Arc<Door>,
    incoming: Consumer<Message>,
    outgoing: Producer<Message>,
    /// What the ring had no room for. The routers' limits on requests bound it.
    overflow: VecDeque<Message>,
    unannounced: bool,
}

/// One reactor's ends of the rings to all the others.
pub struct Links {
    pub index: u16,
    pub door: Arc<Door>,
    /// By reactor, with a gap for this one.
    peers: Vec<Option<Link>>,
}

impl Links {
    /// Joins `count` reactors, each to each.
    pub fn mesh(count: usize) -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        for index in 0..count {
            let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
            let door = Arc::new(Door {
                orders: ArrayQueue::new(INBOX_ORDERS),
                asleep: AtomicBool::new(false),
                bell,
            });
            let mut peers = Vec::new();
            for Self { door: their_door, peers: theirs, .. } in &mut all {
                let ((to_them, from_us), (to_us, from_them)) =
                    (RingBuffer::new(RING_MESSAGES), RingBuffer::new(RING_MESSAGES));
                peers.push(Some(Link::new(their_door, from_them, to_them)));
                theirs.push(Some(Link::new(&door, from_us, to_us)));
            }
            peers.push(None);
            all.push(Self { index: index as u16, door, peers });
        }
        Ok(all)
    }

    pub fn has(&self, reactor: u16) -> bool {
        usize::from(reactor) < self.peers.len()
    }

    pub fn send(&mut self, reactor: u16, message: Message) {
        let link = self.peers[usize::from(reactor)].as_mut().expect("local messages take no ring");
        link.unannounced = true;
        if !link.overflow.is_empty() {
            link.overflow.push_back(message);
        } else if let Err(PushError::Full(message)) = link.outgoing.push(message) {
            link.overflow.push_back(message);
        }
    }

    /// Takes what has arrived so far. Returns whether there was anything.
    pub fn receive(&mut self, mut handle: impl FnMut(Message)) -> bool {
        let mut any = false;
        for link in self.peers.iter_mut().flatten() {
            if let Ok(messages) = link.incoming.read_chunk(link.incoming.slots()) {
                any |= !messages.is_empty();
                messages.into_iter().for_each(&mut handle);
            }
        }
        any
    }

    /// Wakes the reactors that were sent something. Returns whether any message still waits for room.
    pub fn flush(&mut self) -> bool {
        let mut waiting = false;
        for link in self.peers.iter_mut().flatten().filter(|link| link.unannounced) {
            let room = link.outgoing.slots().min(link.overflow.len());
            if let Ok(chunk) = link.outgoing.write_chunk_uninit(room) {
                chunk.fill_from_iter(link.overflow.drain(..room));
            }
            link.door.ring();
            link.unannounced = !link.overflow.is_empty();
            waiting |= link.unannounced;
        }
        waiting
    }
}

impl Link {
    fn new(door: &Arc<Door>, incoming: Consumer<Message>, outgoing: Producer<Message>) -> Self {
        Self { door: door.clone(), incoming, outgoing, overflow: VecDeque::new(), unannounced: false }
    }
}
