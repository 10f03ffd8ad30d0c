//! The `cluster` section: where etcd is, how other nodes reach this one, and when it gives aggregates away.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::front_end::parse_address;
use crate::names::{parse_name, parse_reference};
use crate::units::{KIB, parse_count, parse_duration, parse_percent, parse_rate_from};
use crate::value::{Fields, Value};

const PORT: u16 = 7420;
const KEYS: &[&str] = &[
    "name",
    "etcd",
    "etcd_user",
    "etcd_password_file",
    "etcd_ca_file",
    "etcd_cert_file",
    "etcd_key_file",
    "listen",
    "advertise",
    "secret_file",
    "lease",
    "aggregates_max",
    "rules",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    /// Keeps clusters apart that share an etcd.
    pub name: String,
    pub etcd: Etcd,
    pub listen: SocketAddr,
    /// Where other nodes connect, if not to `listen`.
    pub advertise: Option<SocketAddr>,
    pub secret_file: PathBuf,
    /// Whole seconds.
    pub lease: Duration,
    /// The most aggregates that relocations and takeovers may leave this node with.
    pub aggregates_max: usize,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Etcd {
    /// At least one, and all `http://` or all `https://`.
    pub endpoints: Vec<String>,
    /// The user, and the file with the password.
    pub login: Option<(String, PathBuf)>,
    /// Present if the endpoints are `https://`.
    pub ca_file: Option<PathBuf>,
    /// The files of this node's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Once this node has been over the threshold for `duration`, the aggregate goes to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub threshold: Threshold,
    pub duration: Duration,
    pub aggregate: String,
    pub to: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Threshold {
    /// Bytes a second to and from all of the node's devices.
    Bandwidth(u64),
    /// The percentage of the time for which its busiest reactor has work.
    Load(u64),
    /// The percentage of all of its volumes that is in use.
    Capacity(u64),
}

impl Cluster {
    /// Without the rules, which name aggregates.
    pub(crate) fn read(value: Value) -> Result<Self, Fault> {
        let fields = value.fields(KEYS)?;
        let address = |text: &str| parse_address(text, PORT);
        let (place, advertise) = (fields.require("listen")?, fields.optional("advertise", address)?);
        let listen = place.parse(address)?;
        if advertise.unwrap_or(listen).ip().is_unspecified() {
            return Err(place.fault("other nodes cannot connect to that; give their way here as `advertise`"));
        }
        Ok(Self {
            name: fields.optional("name", parse_name)?.unwrap_or_else(|| "cluster".to_owned()),
            etcd: read_etcd(&fields)?,
            listen,
            advertise,
            secret_file: fields.require("secret_file")?.path()?,
            lease: fields.optional("lease", parse_lease)?.unwrap_or(Duration::from_secs(3)),
            aggregates_max: fields
                .optional("aggregates_max", |text| parse_count(text, 0..=1024))?
                .unwrap_or(32) as usize,
            rules: Vec::new(),
        })
    }

    pub(crate) fn read_rules(&mut self, value: Value, node: &str, aggregates: &[&str]) -> Result<(), Fault> {
        let read = |entry| read_rule(entry, node, aggregates);
        self.rules = value.fields(KEYS)?.items("rules").into_iter().map(read).collect::<Result<_, _>>()?;
        Ok(())
    }
}

fn read_etcd(fields: &Fields) -> Result<Etcd, Fault> {
    let list = fields.require("etcd")?;
    let endpoints: Vec<String> = list
        .some_items("endpoint")?
        .into_iter()
        .map(|item| item.parse(parse_url))
        .collect::<Result<_, _>>()?;
    let both = |first: &str, second: &str| match (fields.get(first), fields.get(second)) {
        (None, None) => Ok(None),
        _ => Ok(Some((fields.require(first)?, fields.require(second)?.path()?))),
    };
    let login = both("etcd_user", "etcd_password_file")?;
    let identity = both("etcd_cert_file", "etcd_key_file")?;
    let uses_tls = fields.get("etcd_ca_file").is_some() || identity.is_some();
    if endpoints.iter().any(|url| url.starts_with("https://") != uses_tls) {
        return Err(list
            .fault("TLS takes both `etcd_ca_file` and `https://` in every endpoint; give both or neither"));
    }
    Ok(Etcd {
        endpoints,
        login: login.map(|(user, file)| user.text().map(|user| (user.to_owned(), file))).transpose()?,
        ca_file: uses_tls.then(|| fields.require("etcd_ca_file")?.path()).transpose()?,
        identity: identity
            .map(|(certificate, key)| certificate.path().map(|path| (path, key)))
            .transpose()?,
    })
}

fn parse_url(text: &str) -> Result<String, Invalid> {
    let url = text.trim_end_matches('/').to_ascii_lowercase();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:[]".contains(c);
    match url.split_once("://") {
        Some(("http" | "https", place)) if !place.is_empty() && place.chars().all(is_plain) => Ok(url),
        _ => Err(invalid!("{text:?} is not an endpoint of etcd; write it like http://127.0.0.1:2379")),
    }
}

fn parse_lease(text: &str) -> Result<Duration, Invalid> {
    match parse_duration(text)? {
        lease if (2..=60).contains(&lease.as_secs()) && lease.subsec_nanos() == 0 => Ok(lease),
        _ => Err(invalid!("{text:?} is not a lease; give whole seconds, from 2s to 60s")),
    }
}

fn read_rule(entry: Value, node: &str, aggregates: &[&str]) -> Result<Rule, Fault> {
    let fields = entry.fields(&["bandwidth", "load", "capacity", "for", "aggregate", "to"])?;
    let rate = |text: &str| parse_rate_from(text, 4 * KIB);
    let percent = |text: &str| parse_percent(text, 1..=99);
    let thresholds = [
        fields.optional("bandwidth", rate)?.map(Threshold::Bandwidth),
        fields.optional("load", percent)?.map(Threshold::Load),
        fields.optional("capacity", percent)?.map(Threshold::Capacity),
    ];
    let [threshold] = thresholds.into_iter().flatten().collect::<Vec<_>>()[..] else {
        return Err(entry.fault("a rule has one threshold; give either bandwidth, load or capacity"));
    };
    let destination = fields.require("to")?;
    let to = destination.parse(parse_name)?;
    if to == node {
        return Err(destination.fault("a rule gives an aggregate away; name another node"));
    }
    Ok(Rule {
        threshold,
        duration: fields.optional("for", parse_duration)?.unwrap_or(Duration::from_secs(30)),
        aggregate: fields
            .require("aggregate")?
            .parse(|text| parse_reference(text, "aggregate", Some(aggregates)))?,
        to,
    })
}
