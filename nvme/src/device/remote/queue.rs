//! One thread's commands to a remote namespace. What a lost connection had in flight is sent again on the next.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use zerocopy::IntoBytes;

use super::keeper::{Keeper, Link, Request};
use crate::device::pieces::{Payload, Pieces};
use crate::device::{Command, Completion, Fenced, Queue, Segment};
use crate::host::{Data, HostError, Response};
use crate::wire::Status;
use crate::wire::command::DatasetRange;

/// How often a busy queue looks at its commands' ages.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);
/// How often a queue looks whether the keeper has a connection for it.
const KEEPER_RETRY: Duration = Duration::from_millis(2);

pub struct RemoteQueue {
    link: Option<Link>,
    pieces: Pieces,
    /// The data of each piece that deallocates.
    ranges: Box<[DatasetRange]>,
    responses: Vec<Response>,
    /// What a sleeper waits on, whichever the connection is. It holds the socket only while commands are in
    /// flight, since an idle queue is not polled, and a closed socket would keep the sleeper awake.
    sleeper: OwnedFd,
    interest: EventFlags,
    due: Option<Instant>,
    watch_at: Instant,
    lane: usize,
    keeper: Arc<Keeper>,
}

impl RemoteQueue {
    pub fn new(keeper: Arc<Keeper>) -> io::Result<Self> {
        let (sleeper, lanes, offer) =
            (epoll::create(CreateFlags::CLOEXEC)?, &keeper.published.lanes, keeper.offer);
        let lane =
            lanes.iter().position(|lane| !lane.is_taken.swap(true, Ordering::Acquire)).ok_or_else(|| {
                io::Error::other(format!(
                    "the target allows only {} I/O queues; give it fewer volumes than that",
                    lanes.len()
                ))
            })?;
        keeper.published.lanes_used.fetch_max(lane as u64 + 1, Ordering::AcqRel);
        keeper.tell(Request::Connect);
        Ok(Self {
            link: None,
            pieces: Pieces::new(offer.format, offer.depth),
            ranges: vec![DatasetRange::default(); offer.depth.into()].into(),
            responses: Vec::with_capacity(offer.depth.into()),
            sleeper,
            interest: EventFlags::empty(),
            due: None,
            watch_at: Instant::now(),
            lane,
            keeper,
        })
    }

    /// Drops a connection whose generation has ended, and takes the next if there is one.
    fn follow_keeper(&mut self) {
        if self.link.is_none() {
            self.link = self.keeper.published.lanes[self.lane].link.pop();
        }
        let generation = self.keeper.published.generation.load(Ordering::Acquire);
        if self.link.as_ref().is_some_and(|link| link.generation != generation) {
            self.lose(HostError::Closed);
        }
    }

    fn lose(&mut self, error: HostError) {
        // Taking a socket out of the set cannot fail.
        let _ = self.set_interest(EventFlags::empty());
        if let Some(link) = self.link.take() {
            self.keeper.tell(Request::Lost(link.generation, error));
        }
        self.responses.clear();
        self.pieces.recall();
    }

    fn set_interest(&mut self, interest: EventFlags) -> io::Result<()> {
        let Some(link) = self.link.as_ref().filter(|_| interest != self.interest) else { return Ok(()) };
        let data = EventData::new_u64(0);
        match (self.interest.is_empty(), interest.is_empty()) {
            (true, _) => epoll::add(&self.sleeper, &link.connection, data, interest),
            (_, true) => epoll::delete(&self.sleeper, &link.connection),
            _ => epoll::modify(&self.sleeper, &link.connection, data, interest),
        }?;
        self.interest = interest;
        Ok(())
    }

    fn exchange(&mut self, now: Instant) -> Result<(), HostError> {
        let Some(Link { connection, .. }) = &mut self.link else { return Ok(()) };
        if self.pieces.is_flying() {
            connection.receive(&mut self.responses)?;
        }
        for Response { tag, status, .. } in self.responses.drain(..) {
            if matches!(status, Status::RESERVATION_CONFLICT | Status::ABORTED_BY_PREEMPT) {
                self.keeper.published.is_fenced.store(true, Ordering::Release);
                return Err(HostError::Refused { what: "a command", status });
            }
            self.pieces.answer(tag as u16, status);
        }
        while let Some((command, payload)) = self.pieces.launch(now) {
            let (id, range_segment) = (command.cid.get(), &mut [Segment::of(&mut [])]);
            let data = match payload {
                Payload::None => Data::None,
                Payload::In(segment) => Data::In(segment),
                Payload::Out(segments) => Data::Out(segments),
                Payload::Range(range) => {
                    self.ranges[usize::from(id)] = range;
                    range_segment[0] = Segment::of(self.ranges[usize::from(id)].as_mut_bytes());
                    Data::Out(range_segment)
                }
            };
            // SAFETY: the submitter keeps the memory, and `ranges` the range, until the piece has ended,
            // which takes its response or the end of the connection.
            unsafe { connection.pair().submit(command, data, id.into()) };
        }
        connection.send()?;
        if now >= self.watch_at {
            self.watch_at = now + WATCH_INTERVAL;
            if self.pieces.oldest().is_some_and(|(_, since)| now >= since + self.keeper.timing.command) {
                return Err(HostError::Timeout("a command"));
            }
        }
        let interest = match (self.pieces.is_flying(), connection.pair().wants_transmit()) {
            (false, _) => EventFlags::empty(),
            (true, false) => EventFlags::IN,
            (true, true) => EventFlags::IN | EventFlags::OUT,
        };
        Ok(self.set_interest(interest)?)
    }
}

impl Queue for RemoteQueue {
    unsafe fn submit(&mut self, command: Command<'_>, tag: u32, now: Instant) {
        self.pieces.hold(command, tag);
        self.due = Some(now);
    }

    fn poll(&mut self, now: Instant, done: &mut Vec<Completion>) {
        if !self.pieces.is_empty() && !self.keeper.published.is_fenced() {
            self.follow_keeper();
            if let Err(error) = self.exchange(now) {
                self.lose(error);
            }
        }
        if self.keeper.published.is_fenced() {
            self.lose(HostError::Closed);
            self.pieces.fail_waiting(Fenced);
        } else if self.link.is_none() && self.keeper.published.is_down.load(Ordering::Acquire) {
            self.pieces.fail_waiting("the target cannot be reached");
        }
        self.pieces.collect(done);
        self.due = (!self.pieces.is_empty())
            .then(|| if self.link.is_some() { self.watch_at } else { now + KEEPER_RETRY });
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.sleeper.as_fd())
    }

    fn drain(&mut self) {
        loop {
            self.pieces.fail_waiting("the queue is drained");
            self.poll(Instant::now(), &mut Vec::new());
            if self.pieces.is_empty() {
                return;
            }
            std::thread::sleep(KEEPER_RETRY);
        }
    }
}

impl Drop for RemoteQueue {
    fn drop(&mut self) {
        self.drain();
        let lane = &self.keeper.published.lanes[self.lane];
        if let Some(link) = self.link.take() {
            // If the lane has a connection already, that is a newer one.
            _ = lane.link.push(link);
        }
        lane.is_taken.store(false, Ordering::Release);
    }
}
