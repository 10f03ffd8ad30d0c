//! Creating, changing and deleting LUNs, by command or from the configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::{self as config, Hosts, Placement, format_size};

use super::{Control, Driver, EventKind};
use crate::aggregate::new_uuid;
use crate::catalog::Edit;
use crate::job::VolumeId;
use crate::layout::{Description, Layout};
use crate::modes::HostSet;
use crate::{BLOCK_BYTES, Error, HostSetting, LUN_MAX_BYTES, Lun, LunId, LunKey, SavedModes};

/// A volume whose queue latency is above this gets a new LUN only if all are.
const LOADED: Duration = Duration::from_millis(2);

/// What to change about a LUN. Absent fields stay.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LunUpdate {
    /// No smaller than it is.
    pub size_bytes: Option<u64>,
    pub hosts: Option<Hosts>,
    pub read_only: Option<bool>,
    pub pinned: Option<bool>,
    /// Zero lifts the limit.
    pub max_iops: Option<u64>,
    /// Bytes a second. Zero lifts the limit.
    pub max_bandwidth: Option<u64>,
    /// The only volumes that its data may move to. An empty list allows all.
    pub allowed_volumes: Option<Vec<String>>,
    /// True turns the write cache on and software write protection off, whatever SCSI hosts have set.
    pub reset_modes: Option<bool>,
}

fn check_size(name: &str, size_bytes: u64, sector_bytes: u32) -> Result<(), Error> {
    config::check_lun_size(size_bytes, sector_bytes)
        .map_err(|invalid| Error::Invalid(invalid.to_string()))?;
    if size_bytes > LUN_MAX_BYTES {
        return Err(Error::Invalid(format!(
            "LUN {name:?} would be over {}, the largest size",
            format_size(LUN_MAX_BYTES)
        )));
    }
    Ok(())
}

/// Ranks volumes for a new LUN: the lowest is best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    unfit: bool,
    /// It is a mirror that lacks a leg.
    degraded: bool,
    loaded: bool,
    /// The sizes of its LUNs, less its own: thin LUNs that are still empty will not stay so.
    overcommitted_bytes: i128,
}

impl<D: Driver> Control<D> {
    /// Creates all of the LUNs, or none.
    pub fn create_luns(&mut self, specs: &[config::Lun]) -> Result<(), Error> {
        self.gather(false)?;
        let (luns, ids) = self.identify_luns(specs)?;
        let layouts = self.place_luns(specs, luns)?;
        let keys: Vec<LunKey> = layouts.iter().map(|layout| layout.lun().key).collect();
        let volumes: BTreeSet<VolumeId> = layouts.iter().flat_map(Layout::volumes).collect();
        let edits = layouts.iter().cloned().map(Edit::Lun).chain([ids]).collect();
        self.propose_and_commit(&layouts, &volumes, |_| (), edits)?;
        for spec in specs {
            self.events.record(
                EventKind::Lun,
                format!("created LUN {:?} of {}", spec.name, format_size(spec.size_bytes)),
            );
        }
        self.confirm(&keys, &volumes).and(self.publish(&keys))
    }

    pub(super) fn check_new_name(&self, name: &str) -> Result<(), Error> {
        config::parse_name(name).map_err(|invalid| Error::Invalid(invalid.to_string()))?;
        if self.catalog.luns.values().any(|layout| layout.lun().name == name) {
            return Err(Error::Conflict(format!("LUN {name:?} exists already; choose another name")));
        }
        Ok(())
    }

    /// Gives new LUNs their keys, IDs and UUIDs. The edit is to be committed with them.
    pub(super) fn identify_luns(&mut self, specs: &[config::Lun]) -> Result<(Vec<Lun>, Edit), Error> {
        for spec in specs {
            self.check_new_name(&spec.name)?;
            if !matches!(spec.sector_bytes, 512 | 4096) {
                return Err(Error::Invalid(format!(
                    "LUN {:?} needs sectors of 512 or 4096 bytes",
                    spec.name
                )));
            }
            check_size(&spec.name, spec.size_bytes, spec.sector_bytes)?;
        }
        let (ids, edit) =
            self.choose_ids(&Vec::from_iter(specs.iter().map(|spec| (&*spec.name, spec.id))))?;
        let lun = |(spec, id): (&config::Lun, u32)| Lun {
            key: self.catalog.take_key(),
            id: LunId(id),
            name: spec.name.clone(),
            uuid: new_uuid(&mut self.random),
            size_bytes: spec.size_bytes,
            sector_bytes: spec.sector_bytes,
            read_only: spec.read_only,
            hosts: spec.hosts.clone(),
            stripe_bytes: None,
            space_warnings: 0,
        };
        Ok((specs.iter().zip(ids).map(lun).collect(), edit))
    }

    /// The volumes that a LUN is put on by default: those online that protect data as well as any does.
    pub(super) fn default_volumes(&self) -> BTreeSet<VolumeId> {
        let best = self.best_protection();
        self.crew.ready_volumes().into_iter().filter(|&id| self.protection_of(id) >= best).collect()
    }

    fn place_luns(&self, specs: &[config::Lun], luns: Vec<Lun>) -> Result<Vec<Layout>, Error> {
        let defaults = self.default_volumes();
        let mut standings = self.standings();
        let mut layouts = Vec::new();
        for (spec, lun) in specs.iter().zip(luns) {
            let (rules, homes) = match &spec.placement {
                Placement::Volume(name) => (None, vec![self.crew.volume_id(name)?]),
                Placement::Automatic => (
                    None,
                    standings
                        .iter()
                        .filter(|(id, _)| defaults.contains(id))
                        .min_by_key(|&(_, standing)| standing)
                        .map(|(&id, _)| id)
                        .into_iter()
                        .collect(),
                ),
                Placement::StripeSet(name) => {
                    self.catalog.stripe_set(name).map(|set| (Some(set.rules.clone()), set.volumes.clone()))?
                }
            };
            if homes.is_empty() {
                let which = if standings.is_empty() { "" } else { " of those that protect data best" };
                return Err(Error::Unavailable(format!(
                    "no volume is online{which}; `spillway status` shows why"
                )));
            }
            self.crew
                .require(homes.iter().copied().filter(|id| self.crew.chart.volume_names.contains_key(id)))?;
            for id in &homes {
                let gone = || {
                    Error::Conflict(format!(
                        "LUN {:?} would lie on a volume that has left the configuration; use another stripe set",
                        spec.name
                    ))
                };
                standings.get_mut(id).ok_or_else(gone)?.overcommitted_bytes +=
                    i128::from(spec.size_bytes / homes.len() as u64);
            }
            let mut layout = Layout::new(Description {
                inode: lun.key.0,
                lun: Lun { stripe_bytes: rules.as_ref().map(|rules| rules.width_bytes), ..lun },
                rules,
                snapshot: None,
                homes,
                pinned: spec.pinned,
                limits: spec.limits,
                protection: None,
                allowed_volumes: Vec::new(),
                modes: SavedModes::default(),
                moved: 0,
                epoch: self.catalog.next_revision(),
            });
            layout.description.protection = self.actual_protection(&layout);
            layouts.push(layout);
        }
        Ok(layouts)
    }

    fn standings(&self) -> BTreeMap<VolumeId, Standing> {
        let mut provisioned = BTreeMap::<VolumeId, u64>::new();
        for layout in self.catalog.luns.values() {
            for part in &layout.parts {
                *provisioned.entry(part.volume).or_default() +=
                    (part.range.end - part.range.start) / u64::from(layout.lanes());
            }
        }
        let standing = |(id, reading): (VolumeId, crate::volume::Reading)| {
            let unfit = reading.failing || self.is_filling(&reading);
            let claimed = provisioned.get(&id).copied().unwrap_or(0);
            let overcommitted_bytes = i128::from(claimed) - i128::from(reading.usage.size * BLOCK_BYTES);
            let degraded = Some(self.protection_now(id, &reading)) < self.protection_of(id);
            (id, Standing { unfit, degraded, loaded: reading.latency > LOADED, overcommitted_bytes })
        };
        self.readings().into_iter().map(standing).collect()
    }

    pub fn update_lun(&mut self, name: &str, update: LunUpdate) -> Result<(), Error> {
        let old = self.catalog.lun(name)?.clone();
        let mut layout = self.revise(&old);
        if let Some(size_bytes) = update.size_bytes {
            check_size(name, size_bytes, old.lun().sector_bytes)?;
            if size_bytes < old.lun().size_bytes {
                let size = format_size(old.lun().size_bytes);
                return Err(Error::Conflict(format!(
                    "LUN {name:?} has {size}, and shrinking it would lose data; give a larger size"
                )));
            }
            self.grow(&mut layout, size_bytes);
        }
        let Description { lun, pinned, limits, allowed_volumes, modes, .. } = &mut layout.description;
        if let Some(names) = &update.allowed_volumes {
            let ids: Result<BTreeSet<_>, _> = names.iter().map(|name| self.crew.volume_id(name)).collect();
            *allowed_volumes = ids?.into_iter().collect();
        }
        if update.reset_modes == Some(true) {
            *modes = SavedModes::default();
        }
        lun.hosts = update.hosts.unwrap_or_else(|| lun.hosts.clone());
        lun.read_only = update.read_only.unwrap_or(lun.read_only);
        *pinned = update.pinned.unwrap_or(*pinned);
        *limits = limits
            .with(update.max_iops, update.max_bandwidth)
            .map_err(|invalid| Error::Invalid(invalid.to_string()))?;
        if layout == self.revise(&old) {
            return Ok(());
        }
        let (key, volumes) = (layout.lun().key, layout.volumes());
        let message = match update.size_bytes.filter(|&size| size != old.lun().size_bytes) {
            Some(size) => format!("resized LUN {name:?} to {}", format_size(size)),
            None => format!("changed the settings of LUN {name:?}"),
        };
        self.propose_and_commit(
            std::slice::from_ref(&layout),
            &volumes,
            |_| (),
            vec![Edit::Lun(layout.clone())],
        )?;
        self.events.record(EventKind::Lun, message);
        self.confirm(&[key], &volumes).and(self.publish(&[key]))
    }

    /// On return every node that answers has the setting.
    pub fn save_host_setting(&mut self, setting: HostSetting) -> Result<(), Error> {
        match setting {
            HostSetting::Scsi { lun, host, write_through, write_protect } => {
                let old = self
                    .catalog
                    .luns
                    .get(&lun)
                    .ok_or_else(|| Error::NotFound("the LUN was deleted".into()))?;
                let (mut layout, volumes) = (self.revise(old), old.volumes());
                layout
                    .description
                    .modes
                    .select(&host, write_through, write_protect)
                    .map_err(|error| error.with_remark("`spillway lun set --reset-modes` forgets them"))?;
                if layout.description.modes != old.description.modes {
                    self.catalog.commit(vec![Edit::Lun(layout)])?;
                }
                self.publish(&[lun]).and(self.assign(&[lun], &volumes))
            }
            HostSetting::Nvme { host, write_through } => {
                let mut hosts = self.catalog.head.write_through_hosts.clone();
                hosts
                    .set(&host, write_through)
                    .map_err(|error| error.with_remark("`spillway node reset-write-caches` forgets them"))?;
                self.set_write_through_hosts(hosts)
            }
            HostSetting::ResetNvme => {
                self.set_write_through_hosts(HostSet::default())?;
                self.events
                    .record(EventKind::Node, "forgot which NVMe hosts had turned the write cache off".into());
                Ok(())
            }
        }
    }

    fn set_write_through_hosts(&mut self, hosts: HostSet) -> Result<(), Error> {
        if hosts != self.catalog.head.write_through_hosts {
            self.catalog.commit(vec![Edit::WriteThroughHosts(hosts)])?;
        }
        self.send_update(self.charted_nodes(), Default::default())
    }

    /// Its snapshots go with it, and its clones stay. The space comes back in the background.
    pub fn delete_lun(&mut self, name: &str) -> Result<(), Error> {
        let mut layouts = self.snapshots(name)?;
        layouts.insert(0, self.catalog.lun(name)?.clone());
        let keys: Vec<LunKey> = layouts.iter().map(|layout| layout.lun().key).collect();
        self.catalog.commit(keys.iter().copied().map(Edit::RemoveLun).collect())?;
        self.forget(keys[0]);
        self.events.record(EventKind::Lun, format!("deleted LUN {name:?}"));
        self.publish(&keys[..1])?;
        self.assign(&keys, &layouts.iter().flat_map(|layout| layout.volumes()).collect())
    }
}
