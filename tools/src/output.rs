//! What a command prints: text for people, or JSON.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::Outcome;

const BAR: &str = "{wide_bar} {bytes}/{total_bytes}, {binary_bytes_per_sec}, {eta} left {msg}";

/// The failure of a command whose report has been printed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Reported(pub String);

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` as JSON, or as the lines that `describe` makes of it.
    pub fn print<T: Serialize>(self, value: &T, describe: impl FnOnce(&T) -> String) -> Outcome {
        print_line(&if self.json { serde_json::to_string_pretty(value)? } else { describe(value) })
    }

    /// Counts bytes. It is drawn only on a terminal.
    pub fn progress_bar(self) -> Outcome<ProgressBar> {
        let bar = if self.json { ProgressBar::hidden() } else { ProgressBar::no_length() };
        Ok(bar.with_style(ProgressStyle::with_template(BAR)?).with_finish(ProgressFinish::AndClear))
    }
}

/// A reader that has gone away, as `head` does, is no failure.
pub fn print_line(text: &str) -> Outcome {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write to standard output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Rows under their headings, in aligned columns.
pub fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> String {
    let rows: Vec<_> = std::iter::once(headings.map(String::from)).chain(rows).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A command that a shell runs with exactly these words.
pub fn shell_command(words: &[&str]) -> String {
    let is_plain = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:=,".contains(c));
    let quote = |word: &&str| {
        if !word.is_empty() && is_plain(word) {
            (*word).to_owned()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}
