//! What the queues of one controller share, and what the controllers of one host share.
//!
//! The locks are taken to connect, to disconnect and to abort; by a read or write only while a lost
//! queue of its host is draining.

use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use spillway_nvme::wire::Status;

use super::IO_QUEUES_MAX;
use super::abort::Petition;
use super::access::Outages;
use super::health::ErrorLog;
use crate::lock;
use crate::net::Handle;

pub struct Host {
    pub nqn: String,
    has_lost_queues: AtomicBool,
    lost_queues: Mutex<Vec<Handle>>,
}

impl Host {
    pub fn new(nqn: &str) -> Self {
        Self { nqn: nqn.to_owned(), has_lost_queues: false.into(), lost_queues: Mutex::default() }
    }

    fn lose(&self, queue: Handle) {
        let mut lost = lock(&self.lost_queues);
        lost.retain(|queue| !queue.is_finished());
        queue.close();
        lost.push(queue);
        self.has_lost_queues.store(true, Ordering::Release);
    }

    /// Whether a lost queue still has commands in flight. If so, `watcher` is woken when it has none.
    #[inline]
    pub fn is_draining(&self, watcher: &Handle) -> bool {
        self.has_lost_queues.load(Ordering::Acquire) && self.watch_lost_queues(watcher)
    }

    #[cold]
    fn watch_lost_queues(&self, watcher: &Handle) -> bool {
        let mut lost = lock(&self.lost_queues);
        lost.retain(|queue| !queue.is_finished());
        self.has_lost_queues.store(!lost.is_empty(), Ordering::Release);
        lost.first().inspect(|queue| queue.wake_when_finished(watcher)).is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Io,
    Discovery,
}

struct Member {
    handle: Handle,
    petitions: Vec<Petition>,
}

struct Queues {
    is_enabled: bool,
    granted: u16,
    members: BTreeMap<u16, Member>,
}

pub struct Controller {
    pub id: u16,
    pub kind: Kind,
    pub host: Arc<Host>,
    pub host_id: [u8; 16],
    pub errors: Arc<ErrorLog>,
    pub outages: Outages,
    knows_locations: AtomicBool,
    is_write_through: AtomicBool,
    has_traffic: AtomicBool,
    has_petitions: AtomicBool,
    queues: Mutex<Queues>,
}

impl Controller {
    pub fn new(id: u16, kind: Kind, host: Arc<Host>, host_id: [u8; 16], errors: ErrorLog) -> Self {
        Self {
            id,
            kind,
            host,
            host_id,
            errors: Arc::new(errors),
            outages: Outages::default(),
            knows_locations: false.into(),
            is_write_through: false.into(),
            has_traffic: false.into(),
            has_petitions: false.into(),
            queues: Mutex::new(Queues {
                is_enabled: false,
                granted: IO_QUEUES_MAX,
                members: BTreeMap::new(),
            }),
        }
    }

    /// Whether the host has turned the volatile write cache off.
    #[inline]
    pub fn is_write_through(&self) -> bool {
        self.is_write_through.load(Ordering::Relaxed)
    }

    pub fn set_write_through(&self, is_write_through: bool) {
        self.is_write_through.store(is_write_through, Ordering::Relaxed);
    }

    /// Whether the host has read a location record, and so is told of each request that was forwarded.
    #[inline]
    pub fn knows_locations(&self) -> bool {
        self.knows_locations.load(Ordering::Relaxed)
    }

    pub fn note_location_record(&self) {
        self.knows_locations.store(true, Ordering::Relaxed);
    }

    pub fn note_traffic(&self) {
        self.has_traffic.store(true, Ordering::Relaxed);
    }

    pub fn take_traffic(&self) -> bool {
        self.has_traffic.swap(false, Ordering::Relaxed)
    }

    pub fn enable(&self) {
        lock(&self.queues).is_enabled = true;
    }

    /// Ends every I/O queue, and admits none until [`Self::enable`].
    pub fn disable(&self) {
        let mut queues = lock(&self.queues);
        (queues.is_enabled, queues.granted) = (false, IO_QUEUES_MAX);
        std::mem::take(&mut queues.members).into_values().for_each(|member| self.host.lose(member.handle));
    }

    pub fn granted_queues(&self) -> u16 {
        lock(&self.queues).granted
    }

    pub fn grant_queues(&self, wanted: u16) -> Result<(), Status> {
        let mut queues = lock(&self.queues);
        if !queues.members.is_empty() {
            return Err(Status::COMMAND_SEQUENCE_ERROR);
        }
        queues.granted = wanted.min(IO_QUEUES_MAX);
        Ok(())
    }

    pub fn attach(&self, qid: u16, handle: &Handle) -> Result<(), Status> {
        let mut queues = lock(&self.queues);
        if qid > queues.granted {
            Err(Status::CONNECT_INVALID_PARAMETERS)
        } else if !queues.is_enabled {
            Err(Status::COMMAND_SEQUENCE_ERROR)
        } else if let Entry::Vacant(place) = queues.members.entry(qid) {
            place.insert(Member { handle: handle.clone(), petitions: Vec::new() });
            Ok(())
        } else {
            // The queue's last connection may have ended without its reactor having seen that yet.
            Err(Status::CONNECT_CONTROLLER_BUSY)
        }
    }

    pub fn detach(&self, handle: &Handle) {
        let mut queues = lock(&self.queues);
        for (_, member) in queues.members.extract_if(.., |_, member| member.handle == *handle) {
            self.host.lose(member.handle);
        }
    }

    /// Passes an abort to a queue. If there is no such queue the petition is dropped, which refuses it.
    pub fn petition(&self, qid: u16, petition: Petition) {
        if let Some(member) = lock(&self.queues).members.get_mut(&qid) {
            member.petitions.push(petition);
            self.has_petitions.store(true, Ordering::Release);
            member.handle.wake();
        }
    }

    pub fn take_petitions(&self, qid: u16) -> Vec<Petition> {
        if !self.has_petitions.load(Ordering::Acquire) {
            return Vec::new();
        }
        let members = &mut lock(&self.queues).members;
        let taken = members.get_mut(&qid).map(|member| std::mem::take(&mut member.petitions));
        let has_more = members.values().any(|member| !member.petitions.is_empty());
        self.has_petitions.store(has_more, Ordering::Release);
        taken.unwrap_or_default()
    }
}
