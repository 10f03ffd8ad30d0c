//! Names of our own objects, names of hosts and targets, and who may see a LUN.

use std::fmt;
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Invalid, invalid};

const NAME_LENGTH_MAX: usize = 64;
/// RFC 7143, 4.2.7.1 and NVMe 1.4, 7.9 agree on this.
const QUALIFIED_NAME_LENGTH_MAX: usize = 223;
const HOSTS_MAX: usize = 1024;

/// The name of a node, aggregate, volume, stripe set or LUN. It is safe in a shell, a URL and a log.
pub fn parse_name(text: &str) -> Result<String, Invalid> {
    let sound = text.len() <= NAME_LENGTH_MAX
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !sound {
        return Err(invalid!(
            "{text:?} is not a valid name; use up to {NAME_LENGTH_MAX} ASCII letters, digits, '-', '_' and '.', \
             starting with a letter or digit"
        ));
    }
    Ok(text.to_owned())
}

/// The candidate most like `text`.
pub fn nearest<'a>(text: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let text = text.to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&text, &candidate.to_lowercase());
    candidates.into_iter().min_by(|a, b| likeness(b).total_cmp(&likeness(a)))
}

/// Accepts `text` if it names one of the `known` objects of the kind `what`. In a cluster the file knows only
/// some, and so any name will do.
pub(crate) fn parse_reference(text: &str, what: &str, known: Option<&[&str]>) -> Result<String, Invalid> {
    let Some(known) = known else { return parse_name(text) };
    if known.contains(&text) {
        return Ok(text.to_owned());
    }
    Err(match nearest(text, known.iter().copied()) {
        Some(guess) => {
            invalid!("there is no {what} {text:?}; define it, or use another (the nearest is {guess:?})")
        }
        None => invalid!("there is no {what} {text:?}; define it in this file"),
    })
}

/// An iSCSI name, in the lower case in which such names are compared.
pub(crate) fn parse_iqn(text: &str) -> Result<String, Invalid> {
    let name = text.to_ascii_lowercase();
    if !["iqn.", "eui.", "naa."].iter().any(|prefix| is_qualified(&name, prefix)) {
        return Err(invalid!("{text:?} is not an iSCSI name; write it like iqn.2026-12.com.example:name"));
    }
    Ok(name)
}

pub(crate) fn parse_nqn(text: &str) -> Result<String, Invalid> {
    if !is_qualified(text, "nqn.") {
        return Err(invalid!(
            "{text:?} is not an NVMe name; write it like nqn.2026-12.com.example:name (letter case counts)"
        ));
    }
    Ok(text.to_owned())
}

fn is_qualified(name: &str, prefix: &str) -> bool {
    name.len() <= QUALIFIED_NAME_LENGTH_MAX
        && name.strip_prefix(prefix).is_some_and(|rest| !rest.is_empty())
        && name.chars().all(|c| c.is_ascii_graphic() && c != ',')
}

/// Who may see a LUN.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", expecting = "hosts must be \"any\", \"loopback\" or a list of names")]
pub enum Hosts {
    #[default]
    Loopback,
    Any,
    /// IQNs and NQNs.
    #[serde(untagged)]
    Named(Vec<String>),
}

impl Hosts {
    /// iSCSI names compare without case (RFC 7143, 4.2.7.1), and NQNs exactly.
    pub fn admit(&self, host: &str, peer: IpAddr) -> bool {
        match self {
            Self::Loopback => peer.to_canonical().is_loopback(),
            Self::Any => true,
            Self::Named(names) => names.iter().any(|name| {
                if name.starts_with("nqn.") { name == host } else { name.eq_ignore_ascii_case(host) }
            }),
        }
    }

    /// Refuses what is no host's name, and drops repeats.
    pub fn checked(self) -> Result<Self, Invalid> {
        let Self::Named(given) = self else { return Ok(self) };
        if given.len() > HOSTS_MAX {
            return Err(invalid!("the list has more than {HOSTS_MAX} hosts; shorten it, or use any"));
        }
        let mut names = Vec::new();
        for host in given {
            let name = parse_host(host.trim())?;
            if !names.contains(&name) {
                names.push(name);
            }
        }
        Ok(Self::Named(names))
    }
}

/// As [`parse_hosts`] reads it.
impl fmt::Display for Hosts {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Loopback => formatter.pad("loopback"),
            Self::Any => formatter.pad("any"),
            Self::Named(names) if names.is_empty() => formatter.pad("none"),
            Self::Named(names) => formatter.pad(&names.join(",")),
        }
    }
}

/// `any`, `loopback`, `none`, or IQNs and NQNs between commas.
pub fn parse_hosts(text: &str) -> Result<Hosts, Invalid> {
    match text.trim().to_ascii_lowercase().as_str() {
        "any" => Ok(Hosts::Any),
        "loopback" => Ok(Hosts::Loopback),
        "none" => Ok(Hosts::Named(Vec::new())),
        _ => Hosts::Named(text.split(',').map(String::from).collect()).checked(),
    }
}

pub(crate) fn parse_host(text: &str) -> Result<String, Invalid> {
    parse_nqn(text).or_else(|_| parse_iqn(text)).map_err(|_| {
        invalid!(
            "{text:?} is not a host; give names that start with iqn. or nqn. (a host keeps its own in \
             /etc/iscsi/initiatorname.iscsi and /etc/nvme/hostnqn), or just one of any, loopback and none"
        )
    })
}
