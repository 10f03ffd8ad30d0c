//! etcd: the catalog's store in a cluster, and the keeper of leases.
//!
//! All of a cluster's keys lie under `/spillway/NAME/`: `catalog/` has the catalog's records, `members/`
//! a key for each node that holds a lease, and `roll` every node's number.

mod failure;
mod membership;
mod records;
mod roll;

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use spillway_config::Cluster;
use tokio::runtime::{self, Runtime};
use tokio::time::timeout;

use self::failure::Failure;
pub use self::membership::{Membership, join, require_stopped};
use crate::catalog::Records;
use crate::{Error, lock};

/// The longest wait for one request to one endpoint.
const PATIENCE: Duration = Duration::from_secs(2);

/// The way to etcd. It uses one endpoint until that fails, and then the next.
struct Connection {
    endpoints: Vec<String>,
    options: ConnectOptions,
    has_login: bool,
    prefix: String,
    failures: AtomicUsize,
    client: Mutex<Option<Client>>,
    /// The revision at which this node's key was put among the members, or 0.
    registered: AtomicI64,
}

pub struct Etcd {
    runtime: Runtime,
    connection: Arc<Connection>,
    /// If set, a change is made only while this member's key is as this process put it.
    member_key: Option<String>,
}

fn read(path: &Path, key: &str) -> Result<Vec<u8>, Error> {
    fs::read(path)
        .map_err(|cause| Error::Invalid(format!("cannot read {path:?}: {cause}; correct `cluster.{key}`")))
}

/// The catalog, for work on a node that is not running.
pub fn records(config: &Cluster) -> Result<Arc<dyn Records>, Error> {
    Ok(Arc::new(Etcd::new(config, None)?))
}

impl Etcd {
    fn new(config: &Cluster, member: Option<&str>) -> Result<Self, Error> {
        let mut options = ConnectOptions::new().with_connect_timeout(PATIENCE).with_require_leader(true);
        if let Some((user, file)) = &config.etcd.login {
            let password = read(file, "etcd_password_file")?;
            options =
                options.with_user(user, String::from_utf8_lossy(&password).trim_end_matches(['\r', '\n']));
            // A token ends after five idle minutes by default, and with each restart of etcd.
            options = options.with_auto_token_refresh(true);
        }
        if let Some(file) = &config.etcd.ca_file {
            let mut tls =
                TlsOptions::new().ca_certificate(Certificate::from_pem(read(file, "etcd_ca_file")?));
            if let Some((certificate, key)) = &config.etcd.identity {
                tls = tls.identity(Identity::from_pem(
                    read(certificate, "etcd_cert_file")?,
                    read(key, "etcd_key_file")?,
                ));
            }
            options = options.with_tls(tls);
        }
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).thread_name("etcd").enable_all().build();
        let connection = Connection {
            endpoints: config.etcd.endpoints.clone(),
            options,
            has_login: config.etcd.login.is_some(),
            prefix: format!("/spillway/{}/", config.name),
            failures: AtomicUsize::new(0),
            client: Mutex::new(None),
            registered: AtomicI64::new(0),
        };
        Ok(Self {
            runtime: runtime.map_err(Error::system("start a thread"))?,
            member_key: member.map(|name| connection.member_key(name)),
            connection: Arc::new(connection),
        })
    }

    /// For a request that does no harm if it is made twice: tries each endpoint, and the first anew.
    fn insist<T>(&self, request: impl AsyncFn(Client) -> Result<T, etcd_client::Error>) -> Result<T, Error> {
        let attempt = || self.runtime.block_on(self.connection.request(PATIENCE, |client| request(client)));
        self.connection
            .endpoints
            .iter()
            .fold(attempt(), |result, _| result.or_else(|_| attempt()))
            .map_err(Error::from)
    }
}

impl Connection {
    fn member_key(&self, name: &str) -> String {
        format!("{}members/{name}", self.prefix)
    }

    /// After a failure the next request connects and logs in anew.
    async fn request<T, F: Future<Output = Result<T, etcd_client::Error>>>(
        &self,
        patience: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, Failure> {
        let failures = self.failures.load(Relaxed);
        let endpoint = &self.endpoints[failures % self.endpoints.len()];
        let known = lock(&self.client).clone();
        let is_sent = AtomicBool::new(false);
        let attempt = async {
            let client = match known {
                Some(client) => client,
                None => {
                    let client = Client::connect([endpoint], Some(self.options.clone())).await?;
                    lock(&self.client).insert(client).clone()
                }
            };
            is_sent.store(true, Relaxed);
            request(client).await
        };
        let mut failure = match timeout(patience, attempt).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => Failure::of(endpoint, &error, self.has_login),
            Err(_) => Failure::silence(endpoint, patience),
        };
        failure.may_have_arrived &= is_sent.load(Relaxed);
        if self.failures.compare_exchange(failures, failures + 1, Relaxed, Relaxed).is_ok() {
            *lock(&self.client) = None;
        }
        Err(failure)
    }
}
