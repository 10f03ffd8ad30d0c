//! What management can get wrong, or meet. Each message names the object, the cause and the remedy.

use std::io;

use serde::{Deserialize, Serialize};
use spillway_nvme::device::OpenError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The named object does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The request is well formed, but the node's state forbids it.
    #[error("{0}")]
    Conflict(String),
    /// The request could never succeed.
    #[error("{0}")]
    Invalid(String),
    /// Another node, or etcd, is needed and cannot be had now.
    #[error("{0}")]
    Unavailable(String),
    /// The order came from a leader that another has succeeded.
    #[error("the cluster's leader has just changed; see `spillway status` for what was done, and try again")]
    Deposed,
    /// As another node reported it.
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("device {device:?} {problem}")]
    Device { device: String, problem: String },
    #[error("aggregate {aggregate:?} {problem}")]
    Aggregate { aggregate: String, problem: String },
    #[error("volume {volume:?} {problem}")]
    Volume { volume: String, problem: String },
    #[error("the catalog {0}")]
    Catalog(String),
    #[error("cannot {action}: {cause}")]
    System { action: &'static str, cause: io::Error },
    #[error("a reactor did not answer in time; `spillway status` shows whether a device is stuck")]
    NoAnswer,
}

impl Error {
    /// For a name that is not among the `known` ones.
    pub fn not_found<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        Self::NotFound(match spillway_config::nearest(name, known) {
            Some(nearest) => format!("there is no {what} {name:?}; the nearest is {nearest:?}"),
            None => format!("there is no {what} {name:?}, nor any other"),
        })
    }

    /// For a change that may have been made all the same.
    pub(crate) fn in_doubt(self) -> Self {
        self.with_remark(
            "it is not known whether the change was made, so see `spillway status` before you repeat it",
        )
    }

    /// An error of the same kind, as the API tells them apart, with more text.
    pub(crate) fn with_remark(self, remark: &str) -> Self {
        let text = format!("{self}; {remark}");
        match self {
            Self::Deposed => self,
            Self::NotFound(_) => Self::NotFound(text),
            Self::Conflict(_) => Self::Conflict(text),
            Self::Invalid(_) => Self::Invalid(text),
            Self::Unavailable(_) => Self::Unavailable(text),
            _ => Self::Failed(text),
        }
    }

    pub(crate) fn system(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::System { action, cause }
    }
}

/// An error on its way to another node.
#[derive(Serialize, Deserialize)]
pub enum Told {
    NotFound(String),
    Conflict(String),
    Invalid(String),
    Unavailable(String),
    Deposed,
    Failed(String),
}

impl From<Error> for Told {
    fn from(error: Error) -> Self {
        match error {
            Error::NotFound(text) => Self::NotFound(text),
            Error::Conflict(text) => Self::Conflict(text),
            Error::Invalid(text) => Self::Invalid(text),
            Error::Unavailable(text) => Self::Unavailable(text),
            Error::Deposed => Self::Deposed,
            error => Self::Failed(error.to_string()),
        }
    }
}

impl From<Told> for Error {
    fn from(told: Told) -> Self {
        match told {
            Told::NotFound(text) => Self::NotFound(text),
            Told::Conflict(text) => Self::Conflict(text),
            Told::Invalid(text) => Self::Invalid(text),
            Told::Unavailable(text) => Self::Unavailable(text),
            Told::Deposed => Self::Deposed,
            Told::Failed(text) => Self::Failed(text),
        }
    }
}
