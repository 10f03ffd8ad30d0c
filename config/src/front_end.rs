//! The `iscsi`, `nvme_tcp` and `metrics` sections: where the node listens, and how hosts prove who they are.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Fault, Invalid, invalid};
use crate::names::{parse_iqn, parse_nqn};
use crate::value::{Fields, Unique, Value};

const ISCSI_PORT: u16 = 3260;
pub(crate) const NVME_TCP_PORT: u16 = 4420;
const METRICS_PORT: u16 = 9420;
/// RFC 7143, 6.1.
const CHAP_USER_MAX_BYTES: usize = 255;
const NAMING_AUTHORITY: &str = "2026-12.local.spillway";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Iscsi {
    /// At least one. Port 0 takes any free port.
    pub listen: Vec<SocketAddr>,
    pub name: String,
    /// Once any host is listed, the others are refused.
    pub auth: Vec<IscsiAuth>,
}

/// One host's CHAP secrets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IscsiAuth {
    pub host: String,
    pub user: String,
    pub secret_file: PathBuf,
    pub target_user: String,
    /// Lets the host authenticate us in turn, as `target_user`.
    pub target_secret_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NvmeTcp {
    /// At least one. Port 0 takes any free port.
    pub listen: Vec<SocketAddr>,
    pub name: String,
    /// Once any host is listed, the others are refused.
    pub auth: Vec<NvmeAuth>,
}

/// One host's DH-HMAC-CHAP secrets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NvmeAuth {
    pub host: String,
    pub secret_file: PathBuf,
    /// Lets the host authenticate us in turn.
    pub controller_secret_file: Option<PathBuf>,
}

/// Where the metrics and the status page are served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metrics {
    /// Port 0 takes any free port.
    pub listen: SocketAddr,
}

impl Metrics {
    pub(crate) fn read<'a>(value: Value<'a>, taken: &mut Unique<'a, SocketAddr>) -> Result<Self, Fault> {
        match read_listen(&value.fields(&["listen"])?, METRICS_PORT, taken)?[..] {
            [listen] => Ok(Self { listen }),
            _ => Err(value.fault("give one address to listen on; 0.0.0.0 stands for all")),
        }
    }
}

impl Iscsi {
    pub(crate) fn read<'a>(
        value: Value<'a>,
        node: &str,
        taken: &mut Unique<'a, SocketAddr>,
    ) -> Result<Self, Fault> {
        let fields = value.fields(&["listen", "name", "auth"])?;
        let name = fields.optional("name", parse_iqn)?.unwrap_or_else(|| default_name("iqn", node));
        let mut hosts = Unique::new("host", "list each host once");
        let auth = fields.items("auth").into_iter().map(|entry| IscsiAuth::read(entry, &name, &mut hosts));
        let auth = auth.collect::<Result<_, _>>()?;
        Ok(Self { listen: read_listen(&fields, ISCSI_PORT, taken)?, name, auth })
    }
}

impl IscsiAuth {
    fn read<'a>(entry: Value<'a>, target: &str, hosts: &mut Unique<'a, String>) -> Result<Self, Fault> {
        let fields = entry.fields(&["host", "user", "secret_file", "target_user", "target_secret_file"])?;
        let host = hosts.parse(fields.require("host")?, parse_iqn)?;
        if fields.get("target_user").is_some() {
            fields.require("target_secret_file")?;
        }
        Ok(Self {
            user: fields.optional("user", parse_chap_user)?.unwrap_or_else(|| host.clone()),
            secret_file: fields.require("secret_file")?.path()?,
            target_user: fields
                .optional("target_user", parse_chap_user)?
                .unwrap_or_else(|| target.to_owned()),
            target_secret_file: fields.get("target_secret_file").map(Value::path).transpose()?,
            host,
        })
    }
}

impl NvmeTcp {
    pub(crate) fn read<'a>(
        value: Value<'a>,
        node: &str,
        taken: &mut Unique<'a, SocketAddr>,
    ) -> Result<Self, Fault> {
        let fields = value.fields(&["listen", "name", "auth"])?;
        let mut hosts = Unique::new("host", "list each host once");
        let auth = fields.items("auth").into_iter().map(|entry| {
            let fields = entry.fields(&["host", "secret_file", "controller_secret_file"])?;
            Ok(NvmeAuth {
                host: hosts.parse(fields.require("host")?, parse_nqn)?,
                secret_file: fields.require("secret_file")?.path()?,
                controller_secret_file: fields.get("controller_secret_file").map(Value::path).transpose()?,
            })
        });
        Ok(Self {
            listen: read_listen(&fields, NVME_TCP_PORT, taken)?,
            name: fields.optional("name", parse_nqn)?.unwrap_or_else(|| default_name("nqn", node)),
            auth: auth.collect::<Result<_, _>>()?,
        })
    }
}

fn parse_chap_user(text: &str) -> Result<String, Invalid> {
    if text.len() > CHAP_USER_MAX_BYTES || text.contains(char::is_control) {
        return Err(invalid!(
            "{text:?} is not a CHAP user; give up to {CHAP_USER_MAX_BYTES} bytes of plain text"
        ));
    }
    Ok(text.to_owned())
}

pub(crate) fn default_name(prefix: &str, node: &str) -> String {
    format!("{prefix}.{NAMING_AUTHORITY}:{}", node.to_ascii_lowercase().replace('_', "-"))
}

fn read_listen<'a>(
    fields: &Fields<'a>,
    default_port: u16,
    taken: &mut Unique<'a, SocketAddr>,
) -> Result<Vec<SocketAddr>, Fault> {
    let Some(list) = fields.get("listen") else {
        return Ok(vec![(Ipv4Addr::LOCALHOST, default_port).into()]);
    };
    let read = |item: Value<'a>| {
        let address = item.parse(|text| parse_address(text, default_port))?;
        if address.port() == 0 { Ok(address) } else { taken.add(address, item) }
    };
    list.some_items("address")?.into_iter().map(read).collect()
}

pub(crate) fn parse_address(text: &str, default_port: u16) -> Result<SocketAddr, Invalid> {
    let numeric = text.to_ascii_lowercase().replacen("localhost", "127.0.0.1", 1);
    let without_port =
        || numeric.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, default_port).into());
    numeric.parse().or_else(|_| without_port()).map_err(|_| {
        invalid!(
            "{text:?} is not an IP address and port; write it like \"127.0.0.1:{default_port}\" or \
             \"[::]:{default_port}\""
        )
    })
}
