//! The file as a whole, and the settings of the node itself.

use std::fs::{self, File};
use std::io::Read;
use std::path::{self, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::document::Document;
use crate::error::{Error, Fault};
use crate::front_end::{Iscsi, Metrics, NvmeTcp};
use crate::lun::{Lun, read_luns};
use crate::names::parse_name;
use crate::rebalance::Rebalance;
use crate::scrub::Scrub;
use crate::space::Space;
use crate::storage::{Aggregate, StripeSet, read_aggregates, read_stripe_sets};
use crate::text;
use crate::units::{MIB, parse_choice, parse_count, parse_size_from};
use crate::value::{Unique, Value};

const FILE_SIZE_MAX_BYTES: u64 = 4 * MIB;
const CACHE_DEFAULT_BYTES: u64 = 256 * MIB;
/// The highest CPU that an affinity mask can name.
const CORE_MAX: u64 = 1023;
const KEYS: &[&str] = &[
    "node",
    "state_dir",
    "cores",
    "poll",
    "cache",
    "iscsi",
    "nvme_tcp",
    "metrics",
    "aggregates",
    "stripe_sets",
    "luns",
    "rebalance",
    "space",
    "scrub",
    "cluster",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub node: String,
    /// Holds the catalog and the control socket.
    pub state_dir: PathBuf,
    /// If absent, one for each volume, as far as the allowed CPUs go. Never empty, and all different.
    pub cores: Option<Vec<usize>>,
    pub poll: Poll,
    /// The metadata cache of the whole node.
    pub cache_bytes: u64,
    pub iscsi: Option<Iscsi>,
    pub nvme_tcp: Option<NvmeTcp>,
    pub metrics: Option<Metrics>,
    /// At least one, unless the node is in a cluster.
    pub aggregates: Vec<Aggregate>,
    pub stripe_sets: Vec<StripeSet>,
    pub luns: Vec<Lun>,
    pub rebalance: Rebalance,
    pub space: Space,
    pub scrub: Scrub,
    pub cluster: Option<Cluster>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Poll {
    /// A reactor spins while there is work and briefly after, then sleeps.
    #[default]
    Adaptive,
    Always,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(FILE_SIZE_MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| Error::Read { file: file.to_owned(), cause })?;
        Self::parse(&bytes, file)
    }

    /// Reads `bytes` as the contents of `file`, from whose folder relative paths start.
    pub fn parse(bytes: &[u8], file: &Path) -> Result<Self, Error> {
        let mut folder =
            path::absolute(file).map_err(|cause| Error::Read { file: file.to_owned(), cause })?;
        folder.pop();
        let read = || {
            if bytes.len() as u64 > FILE_SIZE_MAX_BYTES {
                let message =
                    format!("the file is over {} MiB; is it a configuration?", FILE_SIZE_MAX_BYTES / MIB);
                return Err(Fault { line: 1, message });
            }
            Self::read(Value::root(&Document::parse(&text::decode(bytes)?)?, &folder), &folder)
        };
        read().map_err(|Fault { line, message }| Error::Fault { file: file.to_owned(), line, message })
    }

    /// Two volumes on files in `state_dir` and one LUN, served on loopback.
    pub fn demo(state_dir: &Path) -> Result<Self, Error> {
        Self::parse(include_bytes!("../demo.yaml"), &state_dir.join("demo.yaml"))
    }

    fn read(root: Value, folder: &Path) -> Result<Self, Fault> {
        let fields = root.fields(KEYS)?;
        let node = fields.optional("node", parse_name)?.unwrap_or_else(host_name);
        let mut cluster = fields.get("cluster").map(Cluster::read).transpose()?;
        // Hosts must see one target through all of a cluster's nodes.
        let target = cluster.as_ref().map_or(&node, |cluster| &cluster.name);
        let mut addresses = Unique::new("address", "give each listener its own");
        let iscsi =
            fields.get("iscsi").map(|value| Iscsi::read(value, target, &mut addresses)).transpose()?;
        let nvme_tcp =
            fields.get("nvme_tcp").map(|value| NvmeTcp::read(value, target, &mut addresses)).transpose()?;
        let listed = match cluster {
            Some(_) => fields.items("aggregates"),
            None => fields.require("aggregates")?.some_items("aggregate")?,
        };
        let aggregates = read_aggregates(listed, &node, cluster.is_some())?;
        let volumes: Vec<_> =
            aggregates.iter().flat_map(|aggregate| &aggregate.volumes).map(|volume| &*volume.name).collect();
        let volumes = cluster.is_none().then_some(&volumes[..]);
        let stripe_sets = read_stripe_sets(fields.items("stripe_sets"), volumes)?;
        let set_names: Vec<_> = stripe_sets.iter().map(|set| &*set.name).collect();
        let luns = read_luns(fields.items("luns"), volumes, cluster.is_none().then_some(&set_names[..]))?;
        if let (Some(cluster), Some(value)) = (&mut cluster, fields.get("cluster")) {
            let names: Vec<_> = aggregates.iter().map(|aggregate| &*aggregate.name).collect();
            cluster.read_rules(value, &node, &names)?;
        }
        let rebalance = fields.get("rebalance").map(|value| Rebalance::read(value, volumes));
        let rebalance = rebalance.transpose()?.unwrap_or_default();
        let polls = [("adaptive", Poll::Adaptive), ("always", Poll::Always)];
        Ok(Self {
            node,
            state_dir: fields.get("state_dir").map_or_else(|| Ok(folder.join("state")), Value::path)?,
            cores: fields.get("cores").map(read_cores).transpose()?,
            poll: fields.optional("poll", |text| parse_choice(text, &polls))?.unwrap_or_default(),
            cache_bytes: fields
                .optional("cache", |text| parse_size_from(text, MIB))?
                .unwrap_or(CACHE_DEFAULT_BYTES),
            iscsi,
            nvme_tcp,
            metrics: fields.get("metrics").map(|value| Metrics::read(value, &mut addresses)).transpose()?,
            aggregates,
            stripe_sets,
            luns,
            cluster,
            scrub: fields.get("scrub").map(Scrub::read).transpose()?.unwrap_or_default(),
            space: fields.get("space").map(Space::read).transpose()?.unwrap_or_default(),
            rebalance,
        })
    }
}

fn read_cores(list: Value) -> Result<Vec<usize>, Fault> {
    if list.is_scalar() {
        return Err(list.fault("this is a list of CPU numbers, not a count; write it like [0, 1]"));
    }
    let mut cores = Unique::new("core", "list each core once");
    let read = |item| cores.parse(item, |text| parse_count(text, 0..=CORE_MAX)).map(|core| core as usize);
    list.some_items("core")?.into_iter().map(read).collect()
}

fn host_name() -> String {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    parse_name(name.trim()).unwrap_or_else(|_| "localhost".to_owned())
}
