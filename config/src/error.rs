//! What can be wrong with a configuration, and with a single value.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the configuration {}: {cause}; check its path and permissions", file.display())]
    Read { file: PathBuf, cause: io::Error },
    #[error("{}:{line}: {message}", file.display())]
    Fault { file: PathBuf, line: usize, message: String },
}

/// A value that cannot be used. The text gives the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

/// A fault and its line, from 1.
#[derive(Debug)]
pub(crate) struct Fault {
    pub line: usize,
    pub message: String,
}

macro_rules! invalid {
    ($($message:tt)*) => { $crate::error::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;
