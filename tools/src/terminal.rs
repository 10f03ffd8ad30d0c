//! The whole terminal, for a display that redraws itself and takes single keys.

use std::io::{self, Write};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, LocalModes, OptionalActions, Termios};

/// The alternate screen, with no cursor and with long lines cut.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const SIZE_DEFAULT: Size = Size { columns: 100, rows: 40 };

#[derive(Clone, Copy)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

impl Size {
    pub fn now() -> Self {
        let known =
            termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
        known.map_or(SIZE_DEFAULT, |size| Self { columns: size.ws_col.into(), rows: size.ws_row.into() })
    }
}

/// Dropping it puts the terminal back as it was.
pub struct Screen(Termios);

impl Screen {
    /// Ctrl-C becomes a key like any other.
    pub fn enter() -> io::Result<Self> {
        let before = termios::tcgetattr(io::stdin())?;
        let mut keys = before.clone();
        keys.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &keys)?;
        let screen = Self(before);
        write(ENTER)?;
        Ok(screen)
    }

    /// Lines for which `is_heading` holds are shown in reverse.
    pub fn draw(&self, text: &str, is_heading: impl Fn(usize) -> bool) -> io::Result<()> {
        let Size { columns, rows } = Size::now();
        let line = |(index, line): (usize, &str)| {
            let shown: String = line.chars().filter(|c| !c.is_control()).take(columns).collect();
            format!("\x1b[{}m{shown:columns$}\x1b[m", if is_heading(index) { 7 } else { 0 })
        };
        let lines: Vec<_> =
            text.lines().chain(std::iter::repeat("")).take(rows).enumerate().map(line).collect();
        write(&format!("\x1b[H{}", lines.join("\n")))
    }

    /// None if the time passes or a signal comes first. A terminal that has hung up gives Ctrl-D.
    pub fn key(&self, timeout: Duration) -> Option<u8> {
        let (input, mut keys) = (io::stdin(), [4; 16]);
        let mut watched = [PollFd::new(&input, PollFlags::IN)];
        poll(&mut watched, Timespec::try_from(timeout).ok().as_ref()).ok().filter(|&ready| ready > 0)?;
        // An arrow key is several bytes, of which the first is an escape.
        let count = rustix::io::read(&input, &mut keys).unwrap_or(0);
        Some(keys[count.saturating_sub(1)])
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // A terminal that has gone needs no restoring.
        _ = write(LEAVE);
        _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes())?;
    output.flush()
}
