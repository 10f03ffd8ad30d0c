//! Joining the cluster, keeping the lease, and following who else holds one.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use etcd_client::{
    Client, Compare, CompareOp, EventType, GetOptions, KeyValue, PutOptions, Txn, TxnOp, WatchOptions,
};
use serde::Serialize;
use spillway_config::Cluster;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::roll::{Roll, enrol};
use super::{Connection, Etcd, PATIENCE};
use crate::catalog::{Records, read_head};
use crate::cluster::handshake::{Credentials, PROTOCOL_VERSION};
use crate::cluster::{Applicant, Lease, Member, View};
use crate::task::Alarm;
use crate::{Error, NodeId, lock};

const RENEWALS_PER_LEASE: u32 = 6;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// etcd rounds a lease's time down to seconds, and looks for those that have ended twice a second.
const EXPIRY_DELAY: Duration = Duration::from_secs(3);
const LEFT_MAX_SECONDS: i64 = 600;

pub struct Membership {
    pub credentials: Credentials,
    pub lease: Arc<Lease>,
    etcd: Arc<Etcd>,
    keeper: Arc<Keeper>,
    task: JoinHandle<()>,
}

struct Keeper {
    connection: Arc<Connection>,
    name: String,
    /// As it was when the node joined.
    roll: Roll,
    member: Member,
    lease: Arc<Lease>,
    /// etcd's number for the lease, while it is thought to last.
    lease_id: Mutex<Option<i64>>,
    view: Mutex<View>,
    alarm: Alarm,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a record is plain data")
}

/// A member that cannot be understood is of another version.
fn decode(pair: &KeyValue) -> (String, Member) {
    let name = String::from_utf8_lossy(pair.key()).rsplit('/').next().unwrap_or_default().to_owned();
    let unknown =
        |_| Member { id: NodeId(0), address: String::new(), protocol: 0, seat: String::new(), joined: 0 };
    (
        name,
        Member {
            joined: pair.create_revision(),
            ..serde_json::from_slice(pair.value()).unwrap_or_else(unknown)
        },
    )
}

/// A member that is `unwanted`, and has stayed for longer than its lease had left. One that has died, or that a
/// restore of etcd has brought back, is gone by then.
fn outlast(etcd: &Etcd, unwanted: impl Fn(&str, &Member) -> bool) -> Result<Option<(String, Member)>, Error> {
    let (members, mut deadlines) = (etcd.connection.member_key(""), BTreeMap::new());
    loop {
        let list = async |mut client: Client| {
            client.get(members.clone(), Some(GetOptions::new().with_prefix())).await
        };
        let listed = etcd.insist(list)?;
        let mut found = listed.kvs().iter().map(|pair| (decode(pair), pair));
        let Some((member, pair)) = found.find(|((name, member), _)| unwanted(name, member)) else {
            return Ok(None);
        };
        // Each new leader of etcd extends every lease beyond its length.
        let term = listed.header().map(|header| header.raft_term());
        let deadline = match deadlines.entry((member.0.clone(), term)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(place) => {
                let ask = async |mut client: Client| client.lease_time_to_live(pair.lease(), None).await;
                let left =
                    Duration::from_secs(etcd.insist(ask)?.ttl().clamp(0, LEFT_MAX_SECONDS).cast_unsigned());
                *place.insert(Instant::now() + left + EXPIRY_DELAY)
            }
        };
        if Instant::now() >= deadline {
            return Ok(Some(member));
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// An error if any node of the cluster is running.
pub fn require_stopped(config: &Cluster) -> Result<(), Error> {
    outlast(&Etcd::new(config, None)?, |_, _| true)?.map_or(Ok(()), |(name, _)| {
        Err(Error::Conflict(format!("node {name:?} is running; stop every node of the cluster first")))
    })
}

/// Becomes a member, and stays one as far as etcd can be reached. `alarm` rings when the view changes.
pub fn join(config: &Cluster, applicant: Applicant, alarm: Alarm) -> Result<Membership, Error> {
    let Applicant { name, address, seat, secret } = applicant;
    let etcd = Arc::new(Etcd::new(config, Some(&name))?);
    if let Some((other, member)) = outlast(&etcd, |_, member| member.protocol != PROTOCOL_VERSION)? {
        return Err(Error::Conflict(format!(
            "node {other:?} speaks version {} of the cluster's protocol, and this node {PROTOCOL_VERSION}; \
             run releases that work together",
            member.protocol
        )));
    }
    read_head(&*etcd)?;
    let (roll, id) = enrol(&etcd, config, &name, &secret)?;
    let cluster = roll.cluster;
    let lease = Arc::new(Lease::new(config.lease, Instant::now()));
    let keeper = Arc::new(Keeper {
        connection: etcd.connection.clone(),
        name,
        roll,
        member: Member { id, address, protocol: PROTOCOL_VERSION, seat, joined: 0 },
        lease: lease.clone(),
        lease_id: Mutex::new(None),
        view: Mutex::default(),
        alarm,
    });
    // The lease of a namesake that has died runs out meanwhile. One that stays is refused below.
    outlast(&etcd, |name, member| name == keeper.name && member.seat != keeper.member.seat)?;
    let deadline = Instant::now() + EXPIRY_DELAY;
    while let Err(error) = etcd.runtime.block_on(keeper.register()) {
        if Instant::now() >= deadline {
            return Err(error);
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
    let task = etcd.runtime.spawn(keeper.clone().run());
    // The first view comes with the first renewal.
    let deadline = Instant::now() + PATIENCE;
    while !lease.is_held(Instant::now()) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(Membership { credentials: Credentials { cluster, node: id, secret }, lease, etcd, keeper, task })
}

impl Membership {
    pub fn records(&self) -> Arc<dyn Records> {
        self.etcd.clone()
    }

    /// A short trouble with etcd is none of the node's while the lease lasts.
    pub fn view(&self) -> View {
        let mut view = lock(&self.keeper.view).clone();
        view.problem = match view.problem {
            _ if self.lease.is_held(Instant::now()) => None,
            problem => problem.or_else(|| Some("this node's lease in etcd has run out".into())),
        };
        view
    }

    /// Ends the lease at once, so that others need not wait for it. Failing that, it runs out.
    pub fn leave(&self) {
        self.task.abort();
        // The task may want the lock once more, on the thread that carries out the request.
        let held = lock(&self.keeper.lease_id).take();
        if let Some(id) = held {
            let revoke = async |mut client: Client| client.lease_revoke(id).await;
            _ = self.etcd.runtime.block_on(self.etcd.connection.request(PATIENCE, revoke));
        }
    }
}

impl Keeper {
    async fn run(self: Arc<Self>) {
        loop {
            let held = *lock(&self.lease_id);
            let outcome = match held {
                Some(id) => self.follow(id).await,
                None => self.register().await,
            };
            if let Err(error) = outcome {
                lock(&self.view).problem = Some(error.to_string());
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// Takes a lease, and puts the node's key under it.
    async fn register(&self) -> Result<(), Error> {
        self.connection.confirm_roll(&self.roll, self.member.id).await?;
        let (key, seconds) =
            (self.connection.member_key(&self.name), self.lease.length.as_secs().cast_signed());
        let attempt = async |mut client: Client| {
            let found = client.get(key.clone(), None).await?;
            // This process has the state folder's lock, so a namesake in the same seat is dead.
            let namesake = found.kvs().first().map(|pair| (decode(pair).1, pair.mod_revision()));
            if let Some((namesake, _)) = namesake.as_ref().filter(|(other, _)| other.seat != self.member.seat)
            {
                return Ok(Err(namesake.address.clone()));
            }
            let id = client.lease_grant(seconds, None).await?.id();
            let transaction = Txn::new()
                .when([Compare::mod_revision(
                    key.clone(),
                    CompareOp::Equal,
                    namesake.map_or(0, |(_, at)| at),
                )])
                .and_then([TxnOp::put(
                    key.clone(),
                    encode(&self.member),
                    Some(PutOptions::new().with_lease(id)),
                )]);
            let response = client.txn(transaction).await?;
            let revision = response.header().filter(|_| response.succeeded()).map(|header| header.revision());
            Ok(revision.map(|revision| (id, revision)).ok_or_else(|| "another address".to_owned()))
        };
        let (id, revision) = self.connection.request(PATIENCE, attempt).await?.map_err(|address| {
            Error::Conflict(format!(
                "the cluster has a node named {:?} already, at {address}; give each node its own `node`",
                self.name
            ))
        })?;
        self.connection.registered.store(revision, Relaxed);
        *lock(&self.lease_id) = Some(id);
        Ok(())
    }

    /// Renews the lease and follows the members, until the lease ends or etcd fails.
    async fn follow(&self, id: i64) -> Result<(), Error> {
        let (prefix, interval) = (self.connection.member_key(""), self.lease.length / RENEWALS_PER_LEASE);
        let mut asked = Instant::now();
        let begin = async |mut client: Client| {
            let renewals = match client.lease_keep_alive(id).await {
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => return Ok(None),
                renewals => renewals?,
            };
            let listed = client.get(prefix.clone(), Some(GetOptions::new().with_prefix())).await?;
            let next = listed.header().map_or(0, |header| header.revision() + 1);
            let options = WatchOptions::new().with_prefix().with_start_revision(next);
            Ok(Some((renewals, listed, client.watch(prefix.clone(), Some(options)).await?)))
        };
        let Some(((mut renewer, mut renewals), listed, mut changes)) =
            self.connection.request(PATIENCE, begin).await?
        else {
            return self.forget_lease();
        };
        lock(&self.view).connections += 1;
        (self.alarm)();
        let mut members: BTreeMap<_, _> = listed.kvs().iter().map(decode).collect();
        loop {
            if members.get(&self.name).is_none_or(|own| own.seat != self.member.seat) {
                return self.forget_lease();
            }
            self.tell(&members, asked);
            let Ok(change) = timeout(interval.saturating_sub(asked.elapsed()), changes.message()).await
            else {
                asked = Instant::now();
                let renew = async |_| {
                    renewer.keep_alive().await?;
                    renewals.message().await
                };
                match self.connection.request(2 * interval, renew).await? {
                    Some(renewal) if renewal.ttl() > 0 => continue,
                    _ => return Ok(()),
                }
            };
            let change = self.connection.request(PATIENCE, async |_| change).await?;
            let Some(change) = change.filter(|change| !change.canceled()) else { return Ok(()) };
            for (event, (name, member)) in
                change.events().iter().filter_map(|event| Some((event, decode(event.kv()?))))
            {
                match event.event_type() {
                    EventType::Put => members.insert(name, member),
                    EventType::Delete => members.remove(&name),
                };
            }
        }
    }

    fn tell(&self, members: &BTreeMap<String, Member>, renewed: Instant) {
        let mut view = lock(&self.view);
        let is_news =
            view.members != *members || view.problem.take().is_some() || !self.lease.is_held(Instant::now());
        view.set_members(members.clone());
        view.problem = None;
        self.lease.renew(renewed);
        if is_news {
            (self.alarm)();
        }
    }

    fn forget_lease(&self) -> Result<(), Error> {
        tracing::warn!("this node's lease in etcd has ended; it takes a new one");
        *lock(&self.lease_id) = None;
        Ok(())
    }
}
