//! Copies of the commands that a queue has taken and not yet finished.
//!
//! A command's list of segments keeps its address until the command is released, so the kernel or another
//! thread may read it. Slots are reused last in, first out, so few of their pages ever become resident.

use std::mem::MaybeUninit;

use super::{Command, QUEUE_DEPTH, SEGMENTS_MAX, Segment};

#[derive(Clone, Copy, Debug)]
pub struct Slot(pub u16);

#[derive(Clone, Copy)]
enum Stored {
    /// The segments `first..end` are still to be written.
    Write {
        offset: u64,
        first: usize,
        end: usize,
    },
    Other(Command<'static>),
}

pub struct Held {
    commands: Box<[(Stored, u32)]>,
    segments: Box<[MaybeUninit<Segment>]>,
    free: Vec<Slot>,
}

impl Held {
    pub fn new() -> Self {
        Self {
            commands: vec![(Stored::Other(Command::Flush), 0); QUEUE_DEPTH].into(),
            segments: Box::new_uninit_slice(QUEUE_DEPTH * SEGMENTS_MAX),
            free: (0..QUEUE_DEPTH as u16).rev().map(Slot).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.free.len() == QUEUE_DEPTH
    }

    pub fn hold(&mut self, command: Command<'_>, tag: u32) -> Slot {
        let slot = self.free.pop().expect("a queue holds at most QUEUE_DEPTH commands");
        let stored = match command {
            Command::Write { offset, from } => {
                let first = usize::from(slot.0) * SEGMENTS_MAX;
                self.segments[first..][..SEGMENTS_MAX][..from.len()].write_copy_of_slice(from);
                Stored::Write { offset, first, end: first + from.len() }
            }
            Command::Read { offset, into } => Stored::Other(Command::Read { offset, into }),
            Command::Flush => Stored::Other(Command::Flush),
            Command::Discard { offset, bytes } => Stored::Other(Command::Discard { offset, bytes }),
        };
        self.commands[usize::from(slot.0)] = (stored, tag);
        slot
    }

    /// What is left of the command.
    pub fn command(&self, slot: Slot) -> Command<'_> {
        match self.commands[usize::from(slot.0)].0 {
            Stored::Write { offset, first, end } => {
                // SAFETY: `hold` initialised these segments.
                Command::Write { offset, from: unsafe { self.segments[first..end].assume_init_ref() } }
            }
            Stored::Other(command) => command,
        }
    }

    pub fn tag(&self, slot: Slot) -> u32 {
        self.commands[usize::from(slot.0)].1
    }

    /// Leaves out the first `bytes` of a transfer, which is longer than that.
    pub fn advance(&mut self, slot: Slot, mut bytes: usize) {
        match &mut self.commands[usize::from(slot.0)].0 {
            Stored::Write { offset, first, end } => {
                *offset += bytes as u64;
                // SAFETY: `hold` initialised these segments.
                for segment in unsafe { self.segments[*first..*end].assume_init_mut() } {
                    if bytes < segment.bytes {
                        *segment = segment.part(bytes, usize::MAX);
                        return;
                    }
                    bytes -= segment.bytes;
                    *first += 1;
                }
            }
            Stored::Other(Command::Read { offset, into }) => {
                *offset += bytes as u64;
                *into = into.part(bytes, usize::MAX);
            }
            Stored::Other(_) => {}
        }
    }

    pub fn release(&mut self, slot: Slot) {
        self.free.push(slot);
    }
}

#[cfg(test)]
mod tests {
    use std::ptr::NonNull;

    use super::*;

    #[test]
    fn a_short_write_goes_on_from_where_it_stopped() {
        let mut memory = [0u8; 30];
        let start = NonNull::from(&mut memory).cast::<u8>();
        let mut held = Held::new();
        let slot = held.hold(
            Command::Write { offset: 100, from: &[10, 20, 30].map(|bytes| Segment { start, bytes }) },
            7,
        );
        for (step, offset_left, bytes_left) in
            [(10, 110, vec![20, 30]), (5, 115, vec![15, 30]), (19, 134, vec![26])]
        {
            held.advance(slot, step);
            let Command::Write { offset, from } = held.command(slot) else { panic!("no longer a write") };
            assert_eq!(
                (offset, from.iter().map(|segment| segment.bytes).collect()),
                (offset_left, bytes_left)
            );
        }
        let Command::Write { from, .. } = held.command(slot) else { panic!("no longer a write") };
        assert_eq!(from[0].start.addr().get() - start.addr().get(), 4);
    }
}
