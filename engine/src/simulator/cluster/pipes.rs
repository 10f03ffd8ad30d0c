//! Simulated connections between reactors, which deliver in random pieces and not at all across a partition.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};

use crate::lock;
use crate::reactor::peers::Stream;

const CAPACITY_BYTES: usize = 512 << 10;

/// The pairs of nodes that cannot reach each other, each the lower first.
#[derive(Clone, Default)]
pub struct Cuts(Arc<Mutex<BTreeSet<(usize, usize)>>>);

impl Cuts {
    pub fn cut(&self, one: usize, other: usize) {
        lock(&self.0).insert((one.min(other), one.max(other)));
    }

    pub fn heal(&self) {
        lock(&self.0).clear();
    }

    pub fn is_cut(&self, (one, other): (usize, usize)) -> bool {
        lock(&self.0).contains(&(one.min(other), one.max(other)))
    }
}

type Bytes = Arc<Mutex<VecDeque<u8>>>;

struct End {
    incoming: Bytes,
    outgoing: Bytes,
    nodes: (usize, usize),
    cuts: Cuts,
    random: fastrand::Rng,
}

pub fn connect(nodes: (usize, usize), cuts: &Cuts, random: &mut fastrand::Rng) -> [Box<dyn Stream>; 2] {
    let (there, back) = (Bytes::default(), Bytes::default());
    [(back.clone(), there.clone()), (there, back)].map(|(incoming, outgoing)| {
        Box::new(End { incoming, outgoing, nodes, cuts: cuts.clone(), random: random.fork() }) as _
    })
}

impl Read for End {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut incoming = lock(&self.incoming);
        if incoming.is_empty() && Arc::strong_count(&self.incoming) > 1 || self.cuts.is_cut(self.nodes) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let most =
            if self.random.u8(..4) == 0 { self.random.usize(1..=into.len().min(200)) } else { into.len() };
        incoming.read(&mut into[..most])
    }
}

impl Write for End {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        let mut outgoing = lock(&self.outgoing);
        match CAPACITY_BYTES - outgoing.len() {
            0 => Err(ErrorKind::WouldBlock.into()),
            room => outgoing.write(&from[..from.len().min(room)]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for End {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if self.cuts.is_cut(self.nodes) {
            lock(&self.outgoing).clear();
        }
    }
}
