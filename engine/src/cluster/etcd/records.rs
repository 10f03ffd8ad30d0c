//! The catalog's records as keys of etcd.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use etcd_client::{Client, Compare, CompareOp, GetOptions, Txn, TxnOp, TxnOpResponse, TxnResponse};

use super::{Etcd, PATIENCE};
use crate::Error;
use crate::catalog::{Change, Records};

/// etcd allows a transaction 128 operations by default, but counts one that is nested in it apart.
const OPERATIONS_PER_PART: usize = 64;
const READ_MAX_BYTES: usize = 1 << 30;

/// How long a commit whose answer was lost is tried again, to find out what became of it.
const SETTLE_MAX: Duration = Duration::from_secs(6);
const SETTLE_PAUSE: Duration = Duration::from_millis(100);

impl Etcd {
    fn catalog_key(&self, key: &str) -> String {
        format!("{}catalog/{key}", self.connection.prefix)
    }

    /// Whether a key that a commit both compares and changes is found with its new value.
    fn reads_back(&self, expected: &[Change], changes: &[Change]) -> bool {
        let compared = changes.iter().find(|(key, _)| expected.iter().any(|(own, _)| own == key));
        compared.is_some_and(|(key, value)| {
            let request = async |mut client: Client| client.get(self.catalog_key(key), None).await;
            let found = self.runtime.block_on(self.connection.request(PATIENCE, request));
            found.is_ok_and(|found| found.kvs().first().map(|pair| pair.value()) == value.as_deref())
        })
    }

    /// Sends a transaction until etcd answers, and says whether an earlier try may have been carried out.
    /// `None` if `is_made` has shown that one was. The comparisons let only one try change anything.
    fn transact(
        &self,
        transaction: &Txn,
        is_made: impl Fn() -> bool,
    ) -> Result<Option<(TxnResponse, bool)>, Error> {
        let (began, mut is_in_doubt, mut tries) = (Instant::now(), false, 0);
        loop {
            let request = async |mut client: Client| client.txn(transaction.clone()).await;
            let failure = match self.runtime.block_on(self.connection.request(PATIENCE, request)) {
                Ok(response) if !response.succeeded() && is_in_doubt && is_made() => return Ok(None),
                Ok(response) => return Ok(Some((response, is_in_doubt))),
                Err(failure) => failure,
            };
            (is_in_doubt, tries) = (is_in_doubt | failure.may_have_arrived, tries + 1);
            if is_in_doubt && is_made() {
                return Ok(None);
            } else if is_in_doubt && (failure.is_full || began.elapsed() >= SETTLE_MAX) {
                return Err(Error::from(failure).in_doubt());
            } else if is_in_doubt {
                std::thread::sleep(SETTLE_PAUSE);
            } else if failure.is_refusal || tries > self.connection.endpoints.len() {
                return Err(failure.into());
            }
        }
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
        let Some((response, is_in_doubt)) =
            self.transact(&transaction, || self.reads_back(expected, changes))?
        else {
            return Ok(true);
        };
        if is_in_doubt && !response.succeeded() {
            return Err(
                Error::Unavailable("etcd's answer was lost, and others have written since".into()).in_doubt()
            );
        }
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
