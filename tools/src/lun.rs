//! `spillway lun`.

use clap::{ArgGroup, Args, Subcommand};
use spillway_config::{
    Hosts, Invalid, format_size, parse_bandwidth_limit, parse_bool, parse_hosts, parse_iops_limit,
    parse_lun_id, parse_name, parse_sector_size, parse_size,
};
use spillway_engine::LunUpdate;
use spillway_engine::status::{LunStatus, PartStatus};
use spillway_targets::api::messages::{LunDeleted, NewLun};
use spillway_targets::api::{Client, name_hosts};

use crate::Outcome;
use crate::moving::Move;
use crate::output::{Output, table};
use crate::snapshot::CloneLun;

const STILL_CONFIGURED: &str =
    "\ntake it out of the configuration file, or the next start or reload creates it anew";

#[derive(Subcommand)]
pub enum Command {
    /// Create a thin LUN
    Create(Create),
    /// List the LUNs
    List,
    /// Show a LUN, and where its parts lie
    Show(Named),
    /// Enlarge a LUN; its hosts are told
    Resize {
        #[command(flatten)]
        lun: Named,
        /// The new size, like 20GiB
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// Change who may use a LUN and how, at once
    Set(Set),
    /// Move a LUN, or a range of it, to another volume while hosts keep working
    Move(Move),
    /// Make a new, writable LUN from a snapshot, sharing its data
    Clone(CloneLun),
    /// Delete a LUN with all of its data and snapshots; its clones stay
    Delete {
        #[command(flatten)]
        lun: Named,
        /// Confirm that the data is to be lost
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Args)]
pub struct Named {
    /// The LUN's name
    #[arg(value_parser = parse_name)]
    pub name: String,
}

impl Named {
    pub fn path(&self) -> String {
        format!("/v1/luns/{}", self.name)
    }
}

#[derive(Args)]
pub struct Create {
    #[command(flatten)]
    lun: Named,
    /// What hosts see, like 10GiB; only what they write takes space
    #[arg(long, value_parser = parse_size)]
    size: u64,
    /// The iSCSI LUN and NVMe namespace ID [default: the lowest that no LUN has had]
    #[arg(long, value_name = "N", value_parser = parse_lun_id)]
    id: Option<u32>,
    /// Where to put it [default: of the best protected volumes, that with the most room and the least load]
    #[arg(long, value_parser = parse_name)]
    volume: Option<String>,
    /// Stripe it across this set's volumes
    #[arg(long, value_name = "SET", value_parser = parse_name, conflicts_with = "volume")]
    stripe_set: Option<String>,
    /// any, loopback, none, or IQNs and NQNs between commas
    #[arg(long, value_parser = parse_hosts, default_value_t)]
    hosts: Hosts,
    /// 512 or 4096 [default: 512]
    #[arg(long, value_name = "BYTES", value_parser = parse_sector_size)]
    sector_size: Option<u32>,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
    /// Keep the rebalancer from moving it
    #[arg(long, alias = "pin")]
    pinned: bool,
    #[command(flatten)]
    limits: LimitOptions,
}

#[derive(Args)]
struct LimitOptions {
    /// The most requests a second from all hosts together, or none
    #[arg(long, value_name = "N", value_parser = parse_iops_limit)]
    max_iops: Option<u64>,
    /// The most bytes read and written a second, like 200MiB, or none
    #[arg(long, value_name = "SIZE", value_parser = parse_bandwidth_limit)]
    max_bandwidth: Option<u64>,
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").args(["max_iops", "max_bandwidth"]).required(true).multiple(true))]
pub struct Set {
    #[command(flatten)]
    lun: Named,
    /// any, loopback, none, or IQNs and NQNs between commas; replaces the list
    #[arg(long, group = "change", value_parser = parse_hosts)]
    hosts: Option<Hosts>,
    /// Refuse writes, or with `false` accept them again
    #[arg(long, group = "change", value_name = "BOOL", value_parser = parse_bool)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    read_only: Option<bool>,
    /// Keep the rebalancer from moving it, or with `false` let it
    #[arg(long, alias = "pin", group = "change", value_name = "BOOL", value_parser = parse_bool)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    pinned: Option<bool>,
    /// The only volumes that its data may move to, between commas, or any
    #[arg(long, group = "change", value_name = "VOLUMES", value_parser = parse_volumes)]
    allowed_volumes: Option<VolumeList>,
    /// Turn the write cache on and software write protection off, whatever SCSI hosts have set
    #[arg(long, group = "change")]
    reset_modes: bool,
    #[command(flatten)]
    limits: LimitOptions,
}

/// Empty for any.
#[derive(Clone)]
struct VolumeList(Vec<String>);

fn parse_volumes(text: &str) -> Result<VolumeList, Invalid> {
    let names = text.split(',').filter(|_| !text.trim().eq_ignore_ascii_case("any"));
    names.map(|name| parse_name(name.trim())).collect::<Result<_, _>>().map(VolumeList)
}

impl Command {
    pub fn run(self, client: &Client, output: Output) -> Outcome {
        match self {
            Self::Create(create) => {
                output.print(&client.post("/v1/luns", &create.request())?, |lun: &LunStatus| {
                    let (size, place) = (format_size(lun.size_bytes), volumes(lun));
                    format!(
                        "created LUN {} with ID {}: {size} on {place}, for hosts: {}",
                        lun.name, lun.id, lun.hosts
                    )
                })
            }
            Self::List => output.print(&client.get("/v1/luns")?, |luns: &Vec<_>| lun_table(luns)),
            Self::Show(lun) => output.print(&client.get(&lun.path())?, describe),
            Self::Resize { lun, size } => {
                let update = LunUpdate { size_bytes: Some(size), ..LunUpdate::default() };
                output.print(&client.patch(&lun.path(), &update)?, |lun: &LunStatus| {
                    format!("LUN {} now has {}{}", lun.name, format_size(lun.size_bytes), warnings(lun))
                })
            }
            Self::Set(Set {
                lun,
                hosts,
                read_only,
                pinned,
                allowed_volumes,
                reset_modes,
                limits: LimitOptions { max_iops, max_bandwidth },
            }) => {
                let update = LunUpdate {
                    hosts,
                    read_only,
                    pinned,
                    max_iops,
                    max_bandwidth,
                    size_bytes: None,
                    allowed_volumes: allowed_volumes.map(|list| list.0),
                    reset_modes: reset_modes.then_some(true),
                };
                output.print(&client.patch(&lun.path(), &update)?, describe)
            }
            Self::Move(moving) => moving.run(client, output),
            Self::Clone(clone) => clone.run(client, output),
            Self::Delete { lun, yes: false } => {
                let LunStatus { name, used_bytes, snapshots, .. } = client.get(&lun.path())?;
                let snapshots = match &snapshots[..] {
                    [] => String::new(),
                    [only] => format!(" and its snapshot {only:?}"),
                    all => format!(" and its {} snapshots", all.len()),
                };
                let hosts: Vec<String> = client.get(&format!("{}/hosts", lun.path()))?;
                let hosts = mention(", and these hosts are connected to it", &hosts);
                Err(format!(
                    "deleting LUN {name:?} destroys its {} of data{snapshots}{hosts}; add --yes to do it",
                    format_size(used_bytes)
                )
                .into())
            }
            Self::Delete { lun, yes: true } => output.print(
                &client.delete(&lun.path())?,
                |LunDeleted { deleted, hosts, is_configured, .. }| {
                    let hosts = mention("; remove its disk on these hosts, which were connected", hosts);
                    format!(
                        "deleted LUN {deleted}{hosts}{}",
                        if *is_configured { STILL_CONFIGURED } else { "" }
                    )
                },
            ),
        }
    }
}

impl Create {
    fn request(self) -> NewLun {
        let Self {
            lun: Named { name },
            size,
            id,
            volume,
            stripe_set,
            hosts,
            sector_size,
            read_only,
            pinned,
            limits,
        } = self;
        NewLun {
            name,
            size_bytes: size,
            id,
            volume,
            stripe_set,
            hosts,
            sector_bytes: sector_size,
            read_only,
            pinned,
            max_iops: limits.max_iops,
            max_bandwidth: limits.max_bandwidth,
        }
    }
}

pub fn volumes(lun: &LunStatus) -> String {
    let mut names: Vec<_> = lun.parts.iter().map(|part| &*part.volume).collect();
    names.sort_unstable();
    names.dedup();
    names.join(",")
}

fn access(lun: &LunStatus) -> String {
    format!(
        "{}{}{}{}",
        if lun.read_only { "read-only" } else { "read-write" },
        if lun.write_protect { ", write-protected by a host" } else { "" },
        if lun.write_through { ", write cache off" } else { "" },
        if lun.pinned { ", pinned" } else { "" }
    )
}

pub fn lun_table(luns: &[LunStatus]) -> String {
    if luns.is_empty() {
        return "no LUNs; make one with `spillway lun create NAME --size SIZE`".into();
    }
    let row = |lun: &LunStatus| {
        let (size, used) = (format_size(lun.size_bytes), format_size(lun.used_bytes));
        let (id, snapshots) = (lun.id.to_string(), lun.snapshots.len().to_string());
        [lun.name.clone(), id, size, used, snapshots, volumes(lun), access(lun), lun.hosts.to_string()]
    };
    let listed =
        table(["LUN", "ID", "SIZE", "USED", "SNAPSHOTS", "VOLUMES", "MODE", "HOSTS"], luns.iter().map(row));
    listed + &luns.iter().map(warnings).collect::<String>()
}

/// Each on a new line.
pub fn warnings(lun: &LunStatus) -> String {
    lun.warnings.iter().map(|warning| format!("\nwarning: {warning}")).collect()
}

fn describe(lun: &LunStatus) -> String {
    let mut facts = vec![
        ("id", lun.id.to_string()),
        ("uuid", lun.uuid.to_string()),
        (
            "size",
            format!(
                "{} ({} bytes, in sectors of {})",
                format_size(lun.size_bytes),
                lun.size_bytes,
                lun.sector_bytes
            ),
        ),
        ("used", format_size(lun.used_bytes)),
        ("mode", access(lun)),
        ("hosts", lun.hosts.to_string()),
        ("limits", lun.limits.to_string()),
    ];
    facts.extend(lun.protection.map(|protection| ("survives", protection.to_string())));
    facts.extend(
        (!lun.allowed_volumes.is_empty()).then(|| ("allowed volumes", lun.allowed_volumes.join(", "))),
    );
    facts.extend((!lun.snapshots.is_empty()).then(|| ("snapshots", lun.snapshots.join(", "))));
    facts.extend(lun.stripe_set.iter().map(|set| {
        let width = format_size(set.width_bytes);
        ("stripe set", format!("{} at epoch {}: {width} wide, {}", set.name, set.epoch, set.algorithm.name()))
    }));
    let part = |part: &PartStatus| {
        let lane = part.lane.map(|lane| format!(" (lane {lane})")).unwrap_or_default();
        let source =
            part.filling_from.as_ref().map(|from| format!(", filling from {from}")).unwrap_or_default();
        [format_size(part.offset), format_size(part.length), format!("{}{lane}{source}", part.volume)]
    };
    let facts = table(["name", &lun.name], facts.into_iter().map(|(key, value)| [key.into(), value]));
    format!(
        "{facts}\n\n{}{}",
        table(["OFFSET", "LENGTH", "VOLUME"], lun.parts.iter().map(part)),
        warnings(lun)
    )
}

/// Nothing if there is no host.
fn mention(lead: &str, hosts: &[String]) -> String {
    if hosts.is_empty() { String::new() } else { format!("{lead}: {}", name_hosts(hosts)) }
}
