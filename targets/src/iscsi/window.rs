//! The command window (RFC 7143, 4.2.2.1).
//!
//! MaxCmdSN moves only when a place is free, so every command inside the window finds a task slot.

use crate::net::Close;

pub const WINDOW_COMMANDS: u32 = u128::BITS;

#[derive(Debug, Default)]
pub struct Window {
    expected: u32,
    /// Commands that were accepted and still hold their place.
    held: u32,
    /// Bit N is set if CmdSN `expected + N` was aborted before it arrived.
    aborted: u128,
}

impl Window {
    pub fn starting_at(expected: u32) -> Self {
        Self { expected, ..Self::default() }
    }

    #[inline]
    pub fn exp_cmd_sn(&self) -> u32 {
        self.expected
    }

    #[inline]
    pub fn max_cmd_sn(&self) -> u32 {
        self.expected.wrapping_add(WINDOW_COMMANDS - self.held).wrapping_sub(1)
    }

    #[inline]
    fn place(&self, cmd_sn: u32) -> Option<u32> {
        Some(cmd_sn.wrapping_sub(self.expected)).filter(|&place| place < WINDOW_COMMANDS - self.held)
    }

    /// Whether the command is the next one. If not, it is to be dropped in silence.
    #[inline]
    pub fn is_next(&self, cmd_sn: u32) -> Result<bool, Close> {
        match self.place(cmd_sn) {
            Some(0) => Ok(true),
            // On a single connection nothing could ever fill the gap.
            Some(place) if self.aborted >> place & 1 == 0 => {
                Err(Close::fault(format!("command {cmd_sn} came when {} was due", self.expected)))
            }
            _ => Ok(false),
        }
    }

    /// The next command has arrived.
    #[inline]
    pub fn advance(&mut self) {
        loop {
            self.expected = self.expected.wrapping_add(1);
            self.aborted >>= 1;
            if self.aborted & 1 == 0 {
                return;
            }
        }
    }

    #[inline]
    pub fn hold(&mut self) {
        self.held += 1;
    }

    #[inline]
    pub fn release(&mut self) {
        self.held -= 1;
    }

    /// Counts a command as received if an ABORT TASK numbered `abort_sn` has overtaken it (11.5.1).
    pub fn abort_unseen(&mut self, cmd_sn: u32, abort_sn: u32) -> bool {
        let is_earlier = abort_sn.wrapping_sub(cmd_sn).cast_signed() > 0;
        match self.place(cmd_sn).filter(|_| is_earlier) {
            Some(0) => self.advance(),
            Some(place) => self.aborted |= 1 << place,
            None => return false,
        }
        true
    }
}
