//! Creating, changing and deleting LUNs, by command or from the configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spillway_config::{self as config, Hosts, LUN_ID_MAX, Placement, format_size};

use super::{Control, Driver, EventKind};
use crate::aggregate::new_uuid;
use crate::catalog::Edit;
use crate::job::VolumeId;
use crate::layout::{Description, Layout};
use crate::{BLOCK_BYTES, Error, LUN_MAX_BYTES, Lun, LunId, LunKey};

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
    loaded: bool,
    /// The sizes of its LUNs, less its own: thin LUNs that are still empty will not stay so.
    overcommitted_bytes: i128,
}

impl<D: Driver> Control<D> {
    /// Creates all of the LUNs, or none.
    pub fn create_luns(&mut self, specs: &[config::Lun]) -> Result<(), Error> {
        let layouts = self.design_luns(specs)?;
        let keys: Vec<LunKey> = layouts.iter().map(|layout| layout.lun().key).collect();
        let volumes: BTreeSet<VolumeId> = layouts.iter().flat_map(Layout::volumes).collect();
        self.crew.require(volumes.iter().copied())?;
        self.catalog.commit(layouts.into_iter().map(Edit::Lun).collect())?;
        if let Err(error) =
            self.assign(&keys, &volumes).and_then(|()| self.crew.require(volumes.iter().copied()))
        {
            self.catalog.commit(keys.iter().copied().map(Edit::RemoveLun).collect())?;
            return self.assign(&keys, &volumes).and(Err(error));
        }
        for spec in specs {
            self.events.record(
                EventKind::Lun,
                format!("created LUN {:?} of {}", spec.name, format_size(spec.size_bytes)),
            );
        }
        self.publish(&keys)
    }

    pub(super) fn design_luns(&mut self, specs: &[config::Lun]) -> Result<Vec<Layout>, Error> {
        self.gather(false)?;
        let keys: Vec<LunKey> = specs.iter().map(|_| self.catalog.take_key()).collect();
        let mut ids: BTreeMap<u32, &str> =
            self.catalog.luns.values().map(|layout| (layout.lun().id.0, &*layout.lun().name)).collect();
        for spec in specs {
            config::parse_name(&spec.name).map_err(|invalid| Error::Invalid(invalid.to_string()))?;
            if !matches!(spec.sector_bytes, 512 | 4096)
                || spec.id.is_some_and(|id| !(1..=LUN_ID_MAX).contains(&id))
            {
                return Err(Error::Invalid(format!(
                    "LUN {:?} needs sectors of 512 or 4096 bytes, and an ID from 1 to {LUN_ID_MAX}",
                    spec.name
                )));
            }
            check_size(&spec.name, spec.size_bytes, spec.sector_bytes)?;
            if self.catalog.luns.values().any(|layout| layout.lun().name == spec.name) {
                return Err(Error::Conflict(format!(
                    "LUN {:?} exists already; choose another name",
                    spec.name
                )));
            }
            if let Some((id, holder)) = spec.id.and_then(|id| Some((id, ids.insert(id, &spec.name)?))) {
                return Err(Error::Conflict(format!(
                    "LUN {:?} cannot have ID {id}, which LUN {holder:?} has; choose another or leave it out",
                    spec.name
                )));
            }
        }
        let mut free_ids = (1..=LUN_ID_MAX).filter(|id| !ids.contains_key(id));
        let mut standings = self.standings();
        let mut layouts = Vec::new();
        for (spec, key) in specs.iter().zip(keys) {
            let (rules, homes) = match &spec.placement {
                Placement::Volume(name) => (None, vec![self.crew.volume_id(name)?]),
                Placement::Automatic => (
                    None,
                    standings
                        .iter()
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
                return Err(Error::Unavailable("no volume is online; `spillway status` shows why".into()));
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
            let all_taken = || {
                Error::Conflict(format!(
                    "the node has {LUN_ID_MAX} LUNs, which is the limit; delete one first"
                ))
            };
            let lun = Lun {
                key,
                id: LunId(spec.id.or_else(|| free_ids.next()).ok_or_else(all_taken)?),
                name: spec.name.clone(),
                uuid: new_uuid(&mut self.random),
                size_bytes: spec.size_bytes,
                sector_bytes: spec.sector_bytes,
                read_only: spec.read_only,
                hosts: spec.hosts.clone(),
                stripe_bytes: rules.as_ref().map(|rules| rules.width_bytes),
                space_warnings: 0,
            };
            layouts.push(Layout::new(Description {
                lun,
                inode: key.0,
                rules,
                snapshot: None,
                homes,
                pinned: spec.pinned,
                limits: spec.limits,
                moved: 0,
                epoch: self.catalog.next_revision(),
            }));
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
            (id, Standing { unfit, loaded: reading.latency > LOADED, overcommitted_bytes })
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
            layout.grow(size_bytes);
        }
        let Description { lun, pinned, limits, .. } = &mut layout.description;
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
        let stored =
            self.propose(&layout, &volumes, 0).and_then(|()| self.catalog.commit(vec![Edit::Lun(layout)]));
        if let Err(error) = stored {
            return self.assign(&[key], &volumes).and(Err(error));
        }
        self.events.record(EventKind::Lun, message);
        self.publish(&[key])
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
