//! The roll: the cluster's identity, and every node's number.

use etcd_client::{Client, Compare, CompareOp, Txn, TxnOp};
use serde::{Deserialize, Serialize};
use spillway_config::Cluster;
use uuid::Uuid;

use super::{Connection, Etcd, PATIENCE};
use crate::catalog::history::CLUSTER_REMEDY;
use crate::cluster::secret::{Proof, Secret};
use crate::{Error, NODES_MAX, NodeId};

#[derive(Clone, Serialize, Deserialize)]
pub struct Roll {
    pub cluster: Uuid,
    /// Of the secret, over `cluster`.
    proof: Proof,
    /// In order of number. A name is empty if it was lost with etcd's data.
    nodes: Vec<String>,
}

impl Connection {
    fn roll_key(&self) -> String {
        format!("{}roll", self.prefix)
    }

    fn store_roll(&self, roll: &Roll, revision: i64) -> Txn {
        let value = serde_json::to_vec(roll).expect("a record is plain data");
        Txn::new()
            .when([Compare::mod_revision(self.roll_key(), CompareOp::Equal, revision)])
            .and_then([TxnOp::put(self.roll_key(), value, None)])
    }

    /// With the revision of its last change.
    fn decode_roll(&self, found: &etcd_client::GetResponse) -> Result<Option<(Roll, i64)>, Error> {
        let damaged = |error| {
            Error::Catalog(format!("in etcd has a damaged record {:?}: {error}; delete it", self.roll_key()))
        };
        let decode = |pair: &etcd_client::KeyValue| {
            Ok((serde_json::from_slice(pair.value()).map_err(damaged)?, pair.mod_revision()))
        };
        found.kvs().first().map(decode).transpose()
    }

    /// Puts a running node back on the roll, should etcd have lost that. A node that starts later then
    /// joins the others, and founds no cluster of its own.
    pub(super) async fn confirm_roll(&self, known: &Roll, NodeId(number): NodeId) -> Result<(), Error> {
        let place = usize::from(number) - 1;
        loop {
            let get = async |mut client: Client| client.get(self.roll_key(), None).await;
            let (mut roll, revision) =
                self.decode_roll(&self.request(PATIENCE, get).await?)?.unwrap_or_else(|| (known.clone(), 0));
            roll.nodes.resize(roll.nodes.len().max(place + 1), String::new());
            let listed = std::mem::replace(&mut roll.nodes[place], known.nodes[place].clone());
            if roll.cluster != known.cluster || !listed.is_empty() && listed != known.nodes[place] {
                return Err(Error::Conflict(format!(
                    "etcd holds another cluster than this node has joined, so it was emptied or is another; bring \
                     the right one back, or {CLUSTER_REMEDY}"
                )));
            } else if revision > 0 && !listed.is_empty() {
                return Ok(());
            }
            let put = async |mut client: Client| client.txn(self.store_roll(&roll, revision)).await;
            self.request(PATIENCE, put).await?;
        }
    }
}

/// Finds the node's number, or gives it one. The first node founds the cluster.
pub fn enrol(etcd: &Etcd, config: &Cluster, name: &str, secret: &Secret) -> Result<(Roll, NodeId), Error> {
    let connection = &etcd.connection;
    loop {
        let found = etcd.insist(async |mut client: Client| client.get(connection.roll_key(), None).await)?;
        let (mut roll, revision) = match connection.decode_roll(&found)? {
            Some(stored) => stored,
            None => {
                let cluster = crate::aggregate::new_uuid(&mut crate::random()?);
                (Roll { cluster, proof: secret.prove(&[b"roll", cluster.as_bytes()]), nodes: Vec::new() }, 0)
            }
        };
        if !secret.verify(&[b"roll", roll.cluster.as_bytes()], &roll.proof) {
            return Err(Error::Invalid(format!(
                "the secret in {:?} is not that of cluster {:?}; copy the file from another node",
                config.secret_file, config.name
            )));
        }
        if let Some(place) = roll.nodes.iter().position(|known| known == name) {
            return Ok((roll, NodeId(place as u16 + 1)));
        }
        if roll.nodes.len() >= usize::from(NODES_MAX) {
            return Err(Error::Conflict(format!(
                "cluster {:?} has had {NODES_MAX} nodes, which is the limit; take the name of one that is gone",
                config.name
            )));
        }
        roll.nodes.push(name.to_owned());
        etcd.insist(async |mut client: Client| client.txn(connection.store_roll(&roll, revision)).await)?;
    }
}
