//! What management can get wrong, or meet. Each message names the object, the cause and the remedy.

use std::io;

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

    pub(crate) fn system(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |cause| Self::System { action, cause }
    }
}
