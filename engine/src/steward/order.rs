//! What the leader has a node do, and what the node tells it. All of it is part of the cluster's protocol.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spillway_config::{Rebalance, Rule};
use uuid::Uuid;

use super::Errand;
use crate::catalog::{Fencing, Stamp, Summary};
use crate::heat::Message;
use crate::job::VolumeId;
use crate::layout::Layout;
use crate::status::{AggregateStatus, LunTraffic, ReactorStatus, Requests, VolumeStatus};
use crate::volume::Reading;
use crate::{Chart, Error, EventKind, LunKey, Protection};

pub type Outcome = Result<Value, Error>;
/// Takes an outcome, on any thread.
pub type Answer = Box<dyn FnOnce(Outcome) + Send>;

pub fn to_value(value: impl Serialize) -> Value {
    serde_json::to_value(value).expect("an answer is plain data")
}

pub fn from_value<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    serde_json::from_value(value).map_err(|error| {
        Error::Failed(format!("a node's answer makes no sense: {error}; run the same release on all"))
    })
}

/// Each gives the value named here, or none.
#[derive(Clone, Serialize, Deserialize)]
pub enum Order {
    Volume(VolumeId, Errand),
    /// Gives an [`Offer`].
    Offer,
    /// Gives a [`Report`], with each LUN's traffic or without.
    Report {
        traffic: bool,
    },
    /// Ends when every reactor routes by it.
    Publish(Update),
    /// The bytes of data in LUNs, which front ends tell hosts.
    Usage(Vec<(LunKey, u64)>),
    /// Starts the next window. Gives a [`crate::heat::Census`] of the last, if heat is counted.
    Census,
    /// The node has the routes, and the others know that it is up.
    Welcome,
    /// Does the upkeep of the aggregates now.
    Tend,
    /// Gives a [`Reach`] for each device of an aggregate.
    Inspect(String),
    /// Gives the name of a volume that is newer than the catalog, and then has opened nothing.
    Open(Opening),
    /// Gives a [`Glimpse`] of an aggregate that nobody has open, and writes nothing.
    Glimpse(String),
    /// Has the node and its volumes remember the catalog's latest commit.
    Stamp(Summary),
    /// Says why the node gets no routes and no aggregates. Its start is over all the same.
    Suspend(String),
    /// Closes an aggregate, and names its next owner in the label.
    Release {
        aggregate: String,
        to: Option<String>,
    },
    Scrub(String),
    Replace {
        aggregate: String,
        old: String,
        new: PathBuf,
        force: bool,
    },
    Grow {
        volume: VolumeId,
        size_bytes: u64,
    },
}

impl Order {
    /// Whether it acts on nothing that the catalog says. A leader whose catalog has gone back gives no other
    /// order, and nodes take these from a leader of any term, so that it finds out.
    pub fn is_harmless(&self) -> bool {
        matches!(self, Self::Offer | Self::Report { .. } | Self::Glimpse(_) | Self::Suspend(_))
    }
}

/// The volumes of an aggregate, with what their roots say of their space.
pub type Glimpse = Vec<VolumeStatus>;

/// A LUN with its layout and its count of space warnings, or with `None` if it is gone.
pub type LunRoute = (LunKey, Option<(Arc<Layout>, u64)>);

/// A change to what reactors route by.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Update {
    pub chart: Option<Arc<Chart>>,
    pub luns: Vec<LunRoute>,
    /// No other LUN exists.
    pub is_whole: bool,
    pub rebalance: Option<Rebalance>,
    /// Of the catalog that the rest is from.
    pub summary: Option<Summary>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Opening {
    pub aggregate: String,
    /// The catalog's.
    pub catalog: Uuid,
    /// For the volumes that are new.
    pub spare_ids: Vec<VolumeId>,
    pub basis: Basis,
    /// The fences of the devices that the last owner wrote. A reservation is seized only within these.
    pub scopes: BTreeSet<String>,
}

/// Why nobody else can be writing to an aggregate.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Basis {
    /// The catalog says that it is this node's.
    Owner,
    /// The last owner has closed it, and named this node in the label.
    Handover,
    /// Each of the last owner's fences is taken from it.
    Takeover,
    /// The administrator says that the last owner is off.
    Forced,
}

/// The scope of a device's fence, which is empty without one, or why the node cannot use the device.
pub type Reach = Result<String, String>;

/// What a node's configuration says that the leader must know.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Offer {
    pub aggregates: Vec<Offered>,
    pub aggregates_max: usize,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Offered {
    pub name: String,
    pub owner: Option<String>,
    pub pinned: bool,
    pub volumes: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    /// Differs from one run of the node to the next.
    pub run: u64,
    /// The latest term that the node had heard of before it was asked, and the latest commit.
    pub term: u64,
    pub stamp: Option<Stamp>,
    pub aggregates: Vec<AggregateReport>,
    pub reactors: Vec<ReactorStatus>,
    pub requests: Requests,
    pub traffic: Vec<(LunKey, LunTraffic)>,
    /// These two are what has happened since the last report.
    pub heat: Vec<Message>,
    pub events: Vec<(EventKind, String)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AggregateReport {
    pub status: AggregateStatus,
    /// With all of its devices.
    pub protection: Protection,
    pub fencing: Fencing,
    pub volumes: Vec<VolumeReport>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeReport {
    pub id: VolumeId,
    pub name: String,
    pub reactor: u16,
    /// The device of its aggregate that it starts on.
    pub device: usize,
    pub raw_bytes: u64,
    pub reading: Reading,
}

impl Report {
    pub fn volumes(&self) -> impl Iterator<Item = &VolumeReport> + Clone {
        self.aggregates.iter().flat_map(|aggregate| &aggregate.volumes)
    }

    pub fn aggregate(&self, name: &str) -> Option<&AggregateReport> {
        self.aggregates.iter().find(|aggregate| aggregate.status.name == name)
    }
}
