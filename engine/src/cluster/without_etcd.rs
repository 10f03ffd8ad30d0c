//! What a build without the `cluster` feature has in place of etcd: a refusal that says so.

use std::convert::Infallible;
use std::sync::Arc;

use spillway_config::Cluster;

use super::{Applicant, Credentials, Lease, View};
use crate::Error;
use crate::catalog::Records;
use crate::task::Alarm;

pub struct Membership {
    pub credentials: Credentials,
    pub lease: Arc<Lease>,
    never: Infallible,
}

fn refusal() -> Error {
    Error::Invalid("this build cannot join a cluster; build with `make`, or with `--features cluster`".into())
}

pub fn join(_: &Cluster, _: Applicant, _: Alarm) -> Result<Membership, Error> {
    Err(refusal())
}

pub fn records(_: &Cluster) -> Result<Arc<dyn Records>, Error> {
    Err(refusal())
}

pub fn require_stopped(_: &Cluster) -> Result<(), Error> {
    Err(refusal())
}

impl Membership {
    pub fn records(&self) -> Arc<dyn Records> {
        match self.never {}
    }

    pub fn view(&self) -> View {
        match self.never {}
    }

    pub fn leave(&self) {
        match self.never {}
    }
}
