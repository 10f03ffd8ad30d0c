//! Range locks, which make changes to the same blocks take effect one after the other, in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use crate::store::InodeId;
use crate::task::{Scheduler, Signal};

struct Ticket {
    number: u64,
    inode: InodeId,
    blocks: Range<u64>,
    granted: bool,
}

impl Ticket {
    fn overlaps(&self, inode: InodeId, blocks: &Range<u64>) -> bool {
        (self.blocks.start < blocks.end) & (blocks.start < self.blocks.end) & (self.inode == inode)
    }
}

pub struct Locks {
    tickets: RefCell<VecDeque<Ticket>>,
    issued: Cell<u64>,
    released: Signal,
}

pub struct Lock<'a>(&'a Locks, u64);

impl Locks {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { tickets: RefCell::default(), issued: Cell::new(0), released: Signal::new(scheduler) }
    }

    /// Waits for earlier overlapping locks. An `urgent` lock waits only for those that are held: its
    /// owner holds one on another volume, and queueing behind a long unmap could close a cycle.
    pub async fn lock(&self, inode: InodeId, blocks: Range<u64>, urgent: bool) -> Lock<'_> {
        let number = self.issued.replace(self.issued.get() + 1);
        let granted = self.is_free(inode, &blocks);
        let ticket = Ticket { number, inode, blocks: blocks.clone(), granted };
        if urgent {
            self.tickets.borrow_mut().push_front(ticket)
        } else {
            self.tickets.borrow_mut().push_back(ticket)
        }
        let lock = Lock(self, number);
        if !granted {
            self.released.until(|| self.try_grant(number, inode, &blocks)).await;
        }
        lock
    }

    /// Waits until nothing is changing the blocks, or waiting to.
    pub async fn until_free(&self, inode: InodeId, blocks: Range<u64>) {
        self.released.until(|| self.is_free(inode, &blocks)).await;
    }

    fn is_free(&self, inode: InodeId, blocks: &Range<u64>) -> bool {
        !self.tickets.borrow().iter().any(|ticket| ticket.overlaps(inode, blocks))
    }

    fn try_grant(&self, number: u64, inode: InodeId, blocks: &Range<u64>) -> bool {
        let mut tickets = self.tickets.borrow_mut();
        let own = tickets.iter().position(|ticket| ticket.number == number).expect("a lock keeps its ticket");
        let blocks_us = |(place, ticket): (usize, &Ticket)| {
            (place < own || ticket.granted) && ticket.overlaps(inode, blocks)
        };
        tickets[own].granted = !tickets.iter().enumerate().any(blocks_us);
        tickets[own].granted
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        let mut tickets = self.0.tickets.borrow_mut();
        if let Some(own) = tickets.iter().position(|ticket| ticket.number == self.1) {
            tickets.remove(own);
        }
        self.0.released.notify();
    }
}
