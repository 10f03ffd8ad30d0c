//! Heap memory for data that cannot go to a pool buffer, and the limits on it.
//!
//! It holds parameter lists, and unsolicited data that arrives while no buffer can be had. Waiting for a
//! buffer instead could deadlock, since the data that would free one may be next in the stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const CONNECTION_MAX_BYTES: usize = 16 << 20;
const NODE_MAX_BYTES: usize = 64 << 20;
/// Up to here nothing is charged, so that no peer can keep another's UNMAP or reservation out.
const FREE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Account(AtomicUsize);

impl Account {
    fn charge(&self, bytes: usize, limit: usize) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |used| Some(used + bytes).filter(|&used| used <= limit)).is_ok()
    }
}

pub struct Budget {
    connection: Arc<Account>,
    node: Arc<Account>,
}

impl Budget {
    pub fn new(node: Arc<Account>) -> Self {
        Self { connection: Arc::default(), node }
    }

    /// Room for `bytes`, unless a limit is reached.
    pub fn take(&self, bytes: usize) -> Option<Spill> {
        let mut spill = Spill { data: Vec::new(), charges: Vec::new(), bytes };
        if bytes > FREE_BYTES {
            for (account, limit) in [(&self.connection, CONNECTION_MAX_BYTES), (&self.node, NODE_MAX_BYTES)] {
                spill.charges.push(account.charge(bytes, limit).then(|| account.clone())?);
            }
        }
        spill.data.reserve_exact(bytes);
        Some(spill)
    }
}

pub struct Spill {
    data: Vec<u8>,
    charges: Vec<Arc<Account>>,
    bytes: usize,
}

impl Spill {
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// Keeps as much as there is room for.
    pub fn append(&mut self, data: &[u8]) {
        self.data.extend_from_slice(&data[..data.len().min(self.bytes - self.data.len())]);
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        for account in &self.charges {
            account.0.fetch_sub(self.bytes, Relaxed);
        }
    }
}
