//! The catalog's records as keys of etcd.

use std::sync::atomic::Ordering::Relaxed;

use etcd_client::{Client, Compare, CompareOp, GetOptions, Txn, TxnOp, TxnOpResponse};

use super::{Etcd, PATIENCE};
use crate::Error;
use crate::catalog::{Change, Records};

/// etcd allows a transaction 128 operations by default, but counts one that is nested in it apart.
const OPERATIONS_PER_PART: usize = 64;
const READ_MAX_BYTES: usize = 1 << 30;

impl Etcd {
    fn catalog_key(&self, key: &str) -> String {
        format!("{}catalog/{key}", self.connection.prefix)
    }
}

impl Records for Etcd {
    fn read(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let found = self.insist(async |client: Client| {
            let mut client = client.kv_client().max_decoding_message_size(READ_MAX_BYTES);
            client.get(self.catalog_key(prefix), Some(GetOptions::new().with_prefix())).await
        })?;
        let skipped = self.catalog_key("").len();
        let record = |pair: &etcd_client::KeyValue| {
            (String::from_utf8_lossy(&pair.key()[skipped..]).into_owned(), pair.value().to_vec())
        };
        Ok(found.kvs().iter().map(record).collect())
    }

    fn commit(&self, expected: &[Change], changes: &[Change]) -> Result<bool, Error> {
        let condition = |(key, value): &Change| match value {
            Some(value) => Compare::value(self.catalog_key(key), CompareOp::Equal, value.clone()),
            None => Compare::version(self.catalog_key(key), CompareOp::Equal, 0),
        };
        let operation = |(key, value): &Change| match value {
            Some(value) => TxnOp::put(self.catalog_key(key), value.clone(), None),
            None => TxnOp::delete(self.catalog_key(key), None),
        };
        let part = |changes: &[Change]| {
            TxnOp::txn(Txn::new().and_then(Vec::from_iter(changes.iter().map(operation))))
        };
        let mut conditions: Vec<_> = expected.iter().map(condition).collect();
        let registered = self.connection.registered.load(Relaxed);
        let is_member =
            |key: &String| Compare::mod_revision(key.clone(), CompareOp::Equal, registered.max(1));
        conditions.extend(self.member_key.iter().map(is_member));
        let transaction = Txn::new()
            .when(conditions)
            .and_then(Vec::from_iter(changes.chunks(OPERATIONS_PER_PART).map(part)))
            .or_else(Vec::from_iter(self.member_key.iter().map(|key| TxnOp::get(key.clone(), None))));
        let request = async |mut client: Client| client.txn(transaction).await;
        let response = self.runtime.block_on(self.connection.request(PATIENCE, request))?;
        let has_lapsed = |response: &TxnOpResponse| matches!(response, TxnOpResponse::Get(got) if got.kvs().iter().all(|pair| pair.mod_revision() != registered));
        if response.op_responses().iter().any(has_lapsed) {
            return Err(Error::Unavailable("this node's lease in etcd has ended".into()));
        }
        Ok(response.succeeded())
    }

    fn is_shared(&self) -> bool {
        true
    }
}
