//! `spillway volume truncate-log`: giving up the flushed writes behind a damaged log record.

use spillway_config::Config;

use super::{inspect, with_volume};
use crate::Error;
use crate::aggregate::Aggregate;
use crate::store::{BLOCK, OpenError};

/// Has the next start take the damage for the log's end. Refuses a volume that opens, or fails for another cause.
pub fn truncate_log(config: &Config, volume: &str) -> Result<(), Error> {
    let is_holder =
        |aggregate: &spillway_config::Aggregate| aggregate.volumes.iter().any(|own| own.name == volume);
    let aggregates = config.aggregates.iter().filter(|aggregate| is_holder(aggregate)).cloned().collect();
    let Some(aggregate) = inspect(&Config { aggregates, ..config.clone() }, None)?.pop() else {
        let names = config.aggregates.iter().flat_map(|aggregate| &aggregate.volumes).map(|own| &*own.name);
        return Err(Error::not_found("lasting volume", volume, names.filter(|&own| own != volume)));
    };
    truncate_volume(config, &aggregate, volume)
}

pub fn truncate_volume(config: &Config, aggregate: &Aggregate, volume: &str) -> Result<(), Error> {
    let label = aggregate.label.volumes.iter().find(|label| label.name == volume && !label.blank);
    let opened =
        label.map(|label| with_volume(config, aggregate, label, None, |_| (), async |_| ())).transpose()?;
    let (Some(label), Some(Err(OpenError::DamagedLog))) = (label, opened) else {
        return Err(Error::Conflict(format!(
            "volume {volume:?} has no damaged log; `spillway check` shows its state"
        )));
    };
    let place = label.geometry().mark_place();
    let devices = aggregate.drives_at(place);
    devices.iter().try_for_each(|device| aggregate.drives[device].write(&[place.offset], &[0; BLOCK]))
}
