//! Where a node listens, as it tells administrators and the other nodes of its cluster.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where hosts connect. A front end that is off is absent.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Endpoints {
    pub iscsi: Option<Endpoint>,
    pub nvme_tcp: Option<Endpoint>,
    /// Of the metrics and the status page.
    pub metrics: Option<SocketAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Endpoint {
    pub name: String,
    /// As bound, so never with port 0.
    pub listen: Vec<SocketAddr>,
}
