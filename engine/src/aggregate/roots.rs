//! Comparing the volumes' roots with the catalog, before anything is written: either can be an old copy.

use std::collections::BTreeMap;

use super::{Aggregate, VolumeLabel};
use crate::Error;
use crate::catalog::{AggregateRecord, Head, Records, Summary};
use crate::store::format::Root;
use crate::store::{BLOCK, Legs};

/// What to do about a device that is older than the catalog.
pub const OLD_DEVICE_REMEDY: &str = "attach the device that was in use last, or give up what has changed since \
                                     and rebuild the catalog with `spillway recover`";

impl Aggregate {
    /// The newest root on each device that has a sound one. Damage shows when the volume is opened.
    fn roots(&self, volume: &VolumeLabel) -> BTreeMap<usize, Root> {
        let places = volume.geometry().root_places();
        let newest = |device: usize| {
            let read = |offset| self.drives[device].read([(offset, BLOCK as u64)].into_iter()).ok();
            let blocks = places.iter().filter_map(|place| read(place.offset));
            let roots = blocks.filter_map(|block| Root::decode(&block, volume.uuid.into_bytes()));
            Some((device, roots.max_by_key(|root| root.generation.get())?))
        };
        self.drives_at(places[0]).iter().filter(|_| !volume.blank).filter_map(newest).collect()
    }

    /// As of the volume's last consistency point.
    pub fn used_blocks(&self, volume: &VolumeLabel) -> u64 {
        let newest = self.roots(volume).into_values().max_by_key(|root| root.generation.get());
        newest.map_or(0, |root| root.space.count())
    }

    /// A volume of which every attached device is an old copy, by a record that may be old itself.
    pub fn volume_behind(&self, former: &AggregateRecord) -> Option<&str> {
        let is_behind = |volume: &&VolumeLabel| {
            let least = former.generations.get(&volume.id).copied().unwrap_or(0);
            let stale = former.stale.get(&volume.id).copied().unwrap_or_default();
            // A leg gets a new identity before it is rebuilt.
            let is_stale =
                |leg| stale.contains(leg) && former.devices.get(leg) == self.label.devices.get(leg);
            let roots = self.roots(volume);
            !roots.is_empty()
                && roots.iter().all(|(&leg, root)| root.generation.get() < least || is_stale(leg))
        };
        let mut volumes = self.label.volumes.iter().filter(|_| former.uuid == self.label.uuid);
        volumes.find(is_behind).map(|volume| volume.name.as_str())
    }

    /// Returns the name of a volume that has heard of a commit which the catalog lacks, if there is one.
    /// Otherwise refuses a volume that is older than `known` says, and counts such a leg of a mirror as cut.
    pub fn compare_roots(
        &mut self,
        records: &dyn Records,
        known: Option<&AggregateRecord>,
    ) -> Result<Option<String>, Error> {
        let (head, mut refusal) = (Head::load(records)?, None);
        for volume in &self.label.volumes {
            let roots = self.roots(volume);
            for Summary { stamp, .. } in roots.values().filter_map(|root| Summary::decode(&root.summary)) {
                if !head.as_ref().map_or(Ok(false), |head| head.knows(records, stamp))? {
                    return Ok(Some(volume.name.clone()));
                }
            }
            let known = known.filter(|known| known.uuid == self.label.uuid);
            let least = known.and_then(|known| known.generations.get(&volume.id)).copied().unwrap_or(0);
            let old =
                roots.iter().filter(|(_, root)| root.generation.get() < least).map(|(&device, _)| device);
            let old: Legs = old.collect();
            match old.iter().next() {
                Some(device) if old.iter().count() == roots.len() => {
                    let problem =
                        format!("holds an older copy of volume {:?} than the catalog knows", volume.name);
                    refusal = Some(self.drives[device].error(format!("{problem}; {OLD_DEVICE_REMEDY}")));
                }
                _ => self.cut = self.cut.with(old),
            }
        }
        refusal.map_or(Ok(None), Err)
    }
}
