//! A member volume: a queue of jobs, the workers that serve them, and the store beneath.
//!
//! A job is started only while the device is keeping up. So a slow or capped device shows as time in
//! the queue, which is the volume's queue latency.

mod assign;
mod calls;
mod copier;
mod cross;
mod gate;
mod holdings;
mod latency;
mod locks;
mod read;
mod reading;
mod reaper;
mod scrub;
mod snapshot;
mod space;
mod worker;
mod write;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use self::assign::Assignment;
pub use self::calls::Call;
use self::copier::Fill;
pub use self::copier::{FillOrder, Progress};
pub use self::gate::Gate;
pub use self::reading::Reading;
use self::{
    calls::Calls, holdings::Holdings, latency::Latency, locks::Locks, reaper::Reaper, space::Groups,
    worker::Workers,
};
use crate::job::{Job, Reply, VolumeId, Work};
use crate::store::{self, Disk, Fault, Geometry, OpenError, Queues, Store};
use crate::task::{Executor, Scheduler, Turnstile};
use crate::{BLOCK_BYTES, LunKey, Operation};

/// Host jobs in progress at once.
const HOST_JOBS_MAX: usize = 128;
/// No job starts while this many device commands are outstanding.
const DEVICE_COMMANDS_MAX: usize = 64;

/// What a reactor needs to build a volume.
#[derive(Clone, Debug)]
pub struct Blueprint {
    pub id: VolumeId,
    pub name: String,
    pub uuid: [u8; 16],
    pub mirrored: bool,
    pub geometry: Geometry,
    pub store: store::Settings,
    /// How often the master of a stripe set asks its members about space.
    pub space_poll: Duration,
    /// Another node can take the devices' reservations, without this one knowing.
    pub may_be_fenced: bool,
}

/// The state that a volume's tasks share.
pub struct Volume {
    pub id: VolumeId,
    pub store: Rc<Store>,
    pub scheduler: Rc<Scheduler>,
    blueprint: Blueprint,
    gate: Cell<Gate>,
    reconciling: Turnstile,
    has_opened: Cell<bool>,
    is_fenced: Cell<bool>,
    from_hosts: RefCell<VecDeque<Job>>,
    /// How many of the first of them `warm` has seen.
    warmed: Cell<usize>,
    from_peers: RefCell<VecDeque<Job>>,
    /// The LUN that a snapshot holds still, and its jobs.
    held: RefCell<Option<(LunKey, VecDeque<Job>)>>,
    /// How many snapshots have held a LUN.
    holds: Cell<u64>,
    replies: RefCell<VecDeque<Reply>>,
    workers: Workers,
    locks: Locks,
    holdings: Holdings,
    reaper: Reaper,
    groups: Groups,
    calls: Calls,
    pub latency: RefCell<Latency>,
    /// The inode that holds reminders of cross-stripe writes, once there is one.
    reminders: Cell<Option<store::InodeId>>,
    /// Jobs numbered below this may have written to a backing part, and that may not be flushed yet.
    cutover_jobs: Cell<Option<u64>>,
    fills: RefCell<Vec<Rc<Fill>>>,
    /// One copier takes a step at a time.
    copying: Turnstile,
    /// The earliest that a copier may take its next step, under the rate limit.
    copy_after: Cell<Instant>,
}

/// A volume with the executor that runs its tasks.
pub struct Member {
    // Dropped first: the tasks wait for their device commands before their buffers go.
    executor: Executor,
    pub volume: Rc<Volume>,
}

/// The blocks that a range of bytes touches.
fn blocks_of(bytes: &std::ops::Range<u64>) -> std::ops::Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

impl Member {
    pub fn new(blueprint: Blueprint, queues: Queues, now: Instant) -> io::Result<Self> {
        let executor = Executor::new(now);
        let scheduler = executor.scheduler();
        let disk =
            Disk::new(&blueprint.name, queues, blueprint.mirrored, blueprint.geometry.clone(), scheduler);
        let volume = Volume {
            id: blueprint.id,
            store: Rc::new(Store::new(disk, blueprint.store, scheduler)?),
            scheduler: scheduler.clone(),
            blueprint,
            gate: Cell::new(Gate::Unready),
            reconciling: Turnstile::new(scheduler),
            has_opened: Cell::new(false),
            is_fenced: Cell::new(false),
            holds: Cell::new(0),
            cutover_jobs: Cell::new(None),
            fills: RefCell::default(),
            from_hosts: RefCell::default(),
            warmed: Cell::new(0),
            from_peers: RefCell::default(),
            held: RefCell::default(),
            replies: RefCell::default(),
            workers: Workers::new(scheduler),
            locks: Locks::new(scheduler),
            holdings: Holdings::new(scheduler),
            reaper: Reaper::new(scheduler),
            groups: Groups::new(scheduler),
            calls: Calls::default(),
            latency: RefCell::new(Latency::new(now)),
            reminders: Cell::new(None),
            copying: Turnstile::new(scheduler),
            copy_after: Cell::new(now),
        };
        Ok(Self { executor, volume: Rc::new(volume) })
    }

    /// One turn: starts jobs, runs tasks and polls the devices. Returns whether anything happened.
    pub fn poll(&mut self, now: Instant) -> bool {
        let (volume, disk) = (&self.volume, self.volume.store.disk());
        self.executor.begin_turn(now);
        let mut worked = disk.poll() | self.executor.run();
        while let Some(job) = volume.next_job() {
            let reads = matches!(job.task.work, Work::Host(Operation::Read) | Work::Fetch { .. });
            volume.start(job);
            // A read counts against the device at once. Writes wait for each other, to be gathered.
            if reads {
                self.executor.run();
                disk.submit();
            }
            worked = true;
        }
        self.executor.run();
        volume.store.release_changes();
        worked |= self.executor.run();
        if disk.has_unstarted() {
            disk.poll();
            worked |= self.executor.run();
        }
        worked
    }

    /// When the next turn is due even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        self.executor.deadline().into_iter().chain(self.volume.store.disk().deadline()).min()
    }
}

impl Volume {
    /// Reads the store back, and writes nothing but repairs.
    pub async fn recover(&self) -> Result<(), OpenError> {
        self.store.recover(self.blueprint.uuid).await?;
        self.load_holdings().await
    }

    /// Starts the tasks that write, after `recover`.
    pub async fn begin(self: &Rc<Self>) -> Result<(), Fault> {
        self.store.begin().await?;
        self.gate.set(Gate::Closed);
        self.scheduler.spawn(self.clone().run_reaper());
        self.scheduler.spawn(self.clone().run_master());
        Ok(())
    }

    /// Gives back a job that the gate does not let in.
    #[expect(clippy::result_large_err, reason = "a box would be an allocation")]
    pub fn enqueue(&self, job: Job) -> Result<(), Job> {
        if !self.gate.get().admits(job.task.work) {
            return Err(job);
        }
        match &mut *self.held.borrow_mut() {
            _ if !job.task.work.is_from_host() => self.from_peers.borrow_mut().push_back(job),
            Some((lun, held)) if *lun == job.task.share.lun => held.push_back(job),
            _ => self.from_hosts.borrow_mut().push_back(job),
        }
        Ok(())
    }

    pub fn next_reply(&self) -> Option<Reply> {
        self.replies.borrow_mut().pop_front()
    }

    /// Host jobs that are waiting, and for how long the oldest has.
    pub fn backlog(&self) -> (usize, Duration) {
        let queue = self.from_hosts.borrow();
        (
            queue.len(),
            queue
                .front()
                .map_or(Duration::ZERO, |job| self.scheduler.now().saturating_duration_since(job.since)),
        )
    }

    /// Whether the device has all the commands that it can take.
    pub fn is_device_bound(&self) -> bool {
        let disk = self.store.disk();
        disk.outstanding() >= DEVICE_COMMANDS_MAX || disk.is_throttled()
    }

    /// The oldest job that may start now.
    fn next_job(&self) -> Option<Job> {
        let (mut hosts, mut peers) = (self.from_hosts.borrow_mut(), self.from_peers.borrow_mut());
        let host = hosts.front().filter(|_| self.workers.host_jobs() < HOST_JOBS_MAX).map(|job| job.since);
        let peer = peers.front().map(|job| job.since);
        if host.or(peer).is_none() || self.is_device_bound() {
            return None;
        }
        if peer.is_some_and(|peer| host.is_none_or(|host| peer <= host)) {
            return peers.pop_front();
        }
        if self.warmed.get() == 0 {
            self.warmed.set(self.warm(&hosts));
        }
        self.warmed.update(|count| count - 1);
        let (job, now) = (hosts.pop_front()?, self.scheduler.now());
        self.latency.borrow_mut().record(now.saturating_duration_since(job.since), now);
        Some(job)
    }
}
