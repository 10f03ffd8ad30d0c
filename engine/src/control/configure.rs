//! Taking LUNs, stripe sets and rebalancing settings from a node's configuration file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use spillway_config::{self as config, Config, Limits, Placement, Rebalance};

use super::{Control, Driver, EventKind, LunUpdate};
use crate::Error;
use crate::catalog::Edit;
use crate::layout::Description;

/// What of a configuration is the leader's to apply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub stripe_sets: Vec<config::StripeSet>,
    pub luns: Vec<config::Lun>,
    pub rebalance: Option<Rebalance>,
}

impl Settings {
    /// As a node brings them when it starts.
    pub fn of(config: &Config) -> Self {
        Self { stripe_sets: config.stripe_sets.clone(), luns: config.luns.clone(), rebalance: None }
    }
}

impl<D: Driver> Control<D> {
    /// Returns what has to wait, in a cluster, for volumes that are not there yet.
    pub fn configure(
        &mut self,
        Settings { stripe_sets, luns, rebalance }: Settings,
    ) -> Result<Settings, Error> {
        self.configured_ids.extend(luns.iter().filter_map(|lun| lun.id));
        let is_alone = self.view.is_none();
        let (sets, waiting_sets): (Vec<_>, Vec<_>) = stripe_sets
            .into_iter()
            .partition(|set| is_alone || set.volumes.iter().all(|name| self.crew.volume_id(name).is_ok()));
        sets.iter().try_for_each(|set| self.configure_stripe_set(set))?;
        let is_possible = |spec: &config::Lun| is_alone || self.has_volumes_for(spec, &waiting_sets);
        // A LUN without an ID must not take that of one that waits.
        let are_all_possible = luns.iter().all(is_possible);
        let (luns, waiting): (Vec<_>, Vec<_>) = luns.into_iter().partition(|spec| {
            are_all_possible
                || is_possible(spec) && (spec.id.is_some() || self.catalog.lun(&spec.name).is_ok())
        });
        self.configure_luns(luns)?;
        rebalance.iter().try_for_each(|settings| self.set_rebalancing(settings))?;
        Ok(Settings { stripe_sets: waiting_sets, luns: waiting, rebalance: None })
    }

    fn has_volumes_for(&self, spec: &config::Lun, waiting_sets: &[config::StripeSet]) -> bool {
        if let Ok(layout) = self.catalog.lun(&spec.name) {
            return self.catalog.configured.get(&spec.name) == Some(spec)
                || self.crew.require(layout.volumes()).is_ok();
        }
        match &spec.placement {
            Placement::Automatic => !self.default_volumes().is_empty(),
            Placement::Volume(name) => self.crew.volume_id(name).is_ok_and(|id| self.crew.is_ready(id)),
            Placement::StripeSet(name) => {
                waiting_sets.iter().all(|set| set.name != *name)
                    && self
                        .catalog
                        .stripe_set(name)
                        .is_ok_and(|set| self.crew.require(set.volumes.clone()).is_ok())
            }
        }
    }

    /// Why a LUN that the file names and the catalog lacks is left out, though the file has no fault.
    fn obstacle_to(&self, spec: &config::Lun) -> Option<String> {
        // Hosts would find an empty disk in the place of theirs.
        let is_own = |orphan: &Description| orphan.snapshot.is_none() && orphan.lun.name == spec.name;
        if let Some(orphan) = self.orphan_descriptions().into_values().find(is_own) {
            return Some(format!("orphan {} has its name; adopt or delete that", orphan.lun.key.0));
        }
        let is_known = self.catalog.configured.get(&spec.name).is_some_and(|before| before.id == spec.id);
        let id = spec.id.filter(|_| is_known)?;
        let holder = self.catalog.luns.values().map(|layout| layout.lun()).find(|lun| lun.id.0 == id)?;
        Some(format!("LUN {:?} has its ID now; take it out of the file", holder.name))
    }

    /// Creates what the file names and the catalog lacks. A setting of an existing LUN is taken from the
    /// file when the file's value has changed, so that a later command is not undone by a restart.
    fn configure_luns(&mut self, mut specs: Vec<config::Lun>) -> Result<(), Error> {
        let existing: BTreeMap<String, u64> = self
            .catalog
            .luns
            .values()
            .map(|layout| (layout.lun().name.clone(), layout.lun().size_bytes))
            .collect();
        let mut edits = Vec::new();
        specs.retain(|spec| {
            if existing.contains_key(&spec.name) {
                return true;
            }
            let Some(cause) = self.obstacle_to(spec) else { return true };
            let message = format!("LUN {:?} of the configuration is not created: {cause}", spec.name);
            self.events.record_once(EventKind::Lun, message);
            // Whatever becomes of an orphan with its name, its ID must not stop the next start.
            let is_new = self.catalog.configured.get(&spec.name).is_none_or(|before| before.id != spec.id);
            edits.extend(is_new.then(|| Edit::Configured(spec.clone())));
            false
        });
        let missing: Vec<_> =
            specs.iter().filter(|spec| !existing.contains_key(&spec.name)).cloned().collect();
        if !missing.is_empty() {
            self.create_luns(&missing)?;
        }
        for spec in specs {
            let before = self.catalog.configured.get(&spec.name);
            if before == Some(&spec) {
                continue;
            }
            if let Some(&size_bytes) = existing.get(&spec.name) {
                let limit = |of: fn(Limits) -> Option<u64>| {
                    before
                        .is_none_or(|before| of(before.limits) != of(spec.limits))
                        .then(|| of(spec.limits).unwrap_or(0))
                };
                let update = LunUpdate {
                    size_bytes: Some(spec.size_bytes.max(size_bytes)),
                    hosts: before.is_none_or(|before| before.hosts != spec.hosts).then(|| spec.hosts.clone()),
                    read_only: before
                        .is_none_or(|before| before.read_only != spec.read_only)
                        .then_some(spec.read_only),
                    pinned: before.is_none_or(|before| before.pinned != spec.pinned).then_some(spec.pinned),
                    max_iops: limit(|limits| limits.max_iops),
                    max_bandwidth: limit(|limits| limits.max_bandwidth),
                    ..LunUpdate::default()
                };
                self.update_lun(&spec.name, update)?;
            }
            edits.push(Edit::Configured(spec));
        }
        if edits.is_empty() { Ok(()) } else { self.catalog.commit(edits) }
    }
}
