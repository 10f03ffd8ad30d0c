//! Stripe sets: their rules, and the new epoch that a further volume starts.

use std::collections::BTreeSet;

use spillway_config::{self as config, format_size};

use super::{Control, Driver, EventKind};
use crate::Error;
use crate::catalog::{Edit, StripeSetRecord};
use crate::stripe::{Rules, STRIPE_VOLUMES_MAX};

impl<D: Driver> Control<D> {
    pub fn create_stripe_set(&mut self, set: &config::StripeSet) -> Result<(), Error> {
        let config::StripeSet { name, volumes, width_bytes, algorithm } = set;
        config::parse_name(name).map_err(|invalid| Error::Invalid(invalid.to_string()))?;
        config::parse_stripe_width(&width_bytes.to_string())
            .map_err(|invalid| Error::Invalid(format!("stripe set {name:?}: {invalid}")))?;
        if self.catalog.stripe_sets.contains_key(name) {
            return Err(Error::Conflict(format!("stripe set {name:?} exists already; choose another name")));
        }
        let rules =
            Rules { set: name.clone(), epoch: 0, algorithm: *algorithm, width_bytes: *width_bytes, lanes: 0 };
        self.begin_epoch(StripeSetRecord { rules, volumes: Vec::new() }, volumes)
    }

    /// LUNs that exist keep the epoch that they have.
    pub fn extend_stripe_set(&mut self, name: &str, volumes: &[String]) -> Result<(), Error> {
        if volumes.is_empty() {
            return Err(Error::Invalid(format!(
                "no volume was given for stripe set {name:?}; name one or more"
            )));
        }
        self.begin_epoch(self.catalog.stripe_set(name)?.clone(), volumes)
    }

    /// Creates the set, or gives later LUNs the file's further volumes, width and algorithm.
    pub(super) fn configure_stripe_set(&mut self, set: &config::StripeSet) -> Result<(), Error> {
        let Some(known) = self.catalog.stripe_sets.get(&set.name) else { return self.create_stripe_set(set) };
        let is_new = |name: &&String| !self.crew.volume_id(name).is_ok_and(|id| known.volumes.contains(&id));
        let added: Vec<String> = set.volumes.iter().filter(is_new).cloned().collect();
        let rules = Rules { algorithm: set.algorithm, width_bytes: set.width_bytes, ..known.rules.clone() };
        if added.is_empty() && rules == known.rules {
            return Ok(());
        }
        self.begin_epoch(StripeSetRecord { rules, volumes: known.volumes.clone() }, &added)
    }

    fn begin_epoch(&mut self, mut set: StripeSetRecord, added: &[String]) -> Result<(), Error> {
        let name = set.rules.set.clone();
        for volume in added {
            let id = self.crew.volume_id(volume)?;
            if set.volumes.contains(&id) {
                return Err(Error::Invalid(format!(
                    "stripe set {name:?} would have volume {volume:?} twice; list each volume once"
                )));
            }
            set.volumes.push(id);
        }
        let count = set.volumes.len();
        if !(2..=STRIPE_VOLUMES_MAX).contains(&count) {
            return Err(Error::Invalid(format!(
                "stripe set {name:?} needs from 2 to {STRIPE_VOLUMES_MAX} volumes, not {count}"
            )));
        }
        (set.rules.epoch, set.rules.lanes) = (set.rules.epoch + 1, count as u16);
        let (epoch, width) = (set.rules.epoch, format_size(set.rules.width_bytes));
        let levels = BTreeSet::from_iter(set.volumes.iter().filter_map(|&id| self.protection_of(id)));
        let unlike = levels
            .first()
            .filter(|_| levels.len() > 1)
            .map(|least| format!("; they protect data unequally, so a LUN on it survives {least}"));
        self.catalog.commit(vec![Edit::StripeSet(set)])?;
        self.events.record(
            EventKind::StripeSet,
            format!("stripe set {name:?} is at epoch {epoch}: {count} volumes, {width} wide")
                + &unlike.unwrap_or_default(),
        );
        Ok(())
    }
}
