//! The log, on standard error. A thread of its own writes it, so that a reader that stalls costs lines
//! and never holds up a reactor.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use tracing::Level;

const QUEUED_LINES_MAX: usize = 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// A line of text for each entry
    Text,
    /// A JSON object on each line
    Json,
}

/// Dropping it waits, briefly, for the queued lines.
pub struct Log(Arc<Queue>);

struct Queue {
    lines: SyncSender<Vec<u8>>,
    format: Format,
    unwritten: AtomicU64,
    lost: AtomicU64,
}

impl Log {
    pub fn start(level: Level, format: Format) -> Self {
        let (sender, receiver) = mpsc::sync_channel(QUEUED_LINES_MAX);
        let queue = Arc::new(Queue { lines: sender, format, unwritten: 0.into(), lost: 0.into() });
        let builder =
            tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(queue.clone());
        match format {
            Format::Text => builder.init(),
            Format::Json => builder.json().flatten_event(true).init(),
        }
        let writer = queue.clone();
        thread::spawn(move || writer.write_lines(receiver));
        Self(queue)
    }

    /// Reports why the command failed, after all that it has logged.
    pub fn end_with(self, error: impl Display) {
        match self.0.format {
            Format::Json => tracing::error!("{error}"),
            Format::Text => {
                drop(self);
                _ = writeln!(io::stderr(), "error: {error}");
            }
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let start = Instant::now();
        while self.0.unwritten.load(Relaxed) > 0 && start.elapsed() < DRAIN_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Queue {
    fn write_lines(&self, lines: Receiver<Vec<u8>>) {
        for line in lines {
            // There is nowhere to report a failure of the log itself.
            _ = io::stderr().write_all(&line);
            if let lost @ 1.. = self.lost.swap(0, Relaxed) {
                let message = format!("{lost} lines were dropped: the log is read too slowly");
                _ = match self.format {
                    Format::Text => writeln!(io::stderr(), "{message}"),
                    Format::Json => writeln!(
                        io::stderr(),
                        "{}",
                        serde_json::json!({ "level": "WARN", "message": message })
                    ),
                };
            }
            self.unwritten.fetch_sub(1, Relaxed);
        }
    }
}

impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.unwritten.fetch_add(1, Relaxed);
        if self.lines.try_send(line.to_vec()).is_err() {
            self.unwritten.fetch_sub(1, Relaxed);
            self.lost.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
