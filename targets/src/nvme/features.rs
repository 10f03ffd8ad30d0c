//! Get Features and Set Features. A controller reset restores the defaults, but for the write cache: a host
//! that has turned that off finds it off on every later controller, until it turns it on.

use std::collections::BTreeMap;
use std::time::Duration;

use spillway_nvme::wire::command::{NSID_ALL, feature};
use spillway_nvme::wire::log::notice;
use spillway_nvme::wire::{Command, Status};

use super::IO_QUEUES_MAX;
use super::admin::{Admin, round_keep_alive};
use super::namespaces::Namespaces;
use super::session::Answer;
use crate::reservation::Action;

const SAVE: u32 = 1 << 31;
const SELECT_CURRENT: u32 = 0;
const SELECT_DEFAULT: u32 = 1;
const SELECT_SAVED: u32 = 2;
const SELECT_CAPABILITIES: u32 = 3;
const IS_NAMESPACE_SPECIFIC: u64 = 1 << 1;
const IS_CHANGEABLE: u64 = 1 << 2;
/// Commands are fetched without a limit on the burst.
const ARBITRATION_DEFAULT: u32 = 0b111;
const UNDER_TEMPERATURE: u32 = 1 << 20;
const ALL_SENSORS: u32 = 0xf << 16;
const HEALTH_EVENTS: u32 = 0xff;
const EXTENDED_HOST_IDENTIFIER: u32 = 1;

/// The values that the host has set, by feature and by namespace or threshold.
#[derive(Default)]
pub struct Features(BTreeMap<(u8, u32), u32>);

impl Features {
    pub fn enabled_events(&self) -> u32 {
        self.get(feature::ASYNC_EVENT_CONFIGURATION, 0)
    }

    pub fn get(&self, id: u8, scope: u32) -> u32 {
        self.0.get(&(id, scope)).copied().unwrap_or(default(id, scope))
    }
}

fn default(id: u8, scope: u32) -> u32 {
    match id {
        feature::ARBITRATION => ARBITRATION_DEFAULT,
        feature::TEMPERATURE_THRESHOLD if scope != UNDER_TEMPERATURE => 0xffff,
        feature::VOLATILE_WRITE_CACHE => 1,
        feature::NUMBER_OF_QUEUES => queue_counts(IO_QUEUES_MAX),
        _ => 0,
    }
}

/// As many submission as completion queues, zero-based.
fn queue_counts(queues: u16) -> u32 {
    u32::from(queues - 1) * 0x1_0001
}

fn is_namespace_specific(id: u8) -> bool {
    matches!(
        id,
        feature::ERROR_RECOVERY | feature::RESERVATION_NOTIFICATION_MASK | feature::RESERVATION_PERSISTENCE
    )
}

/// Which of a feature's values a command means.
fn scope(id: u8, command: &Command, namespaces: &Namespaces) -> Result<u32, Status> {
    let (nsid, selectors) = (command.nsid.get(), command.cdw11.get() & 0x3f << 16);
    if is_namespace_specific(id) {
        namespaces.get(nsid).map(|_| nsid).ok_or(Status::INVALID_NAMESPACE)
    } else if id != feature::TEMPERATURE_THRESHOLD {
        Ok(0)
    } else if [0, ALL_SENSORS].contains(&(selectors & !UNDER_TEMPERATURE)) {
        Ok(selectors & UNDER_TEMPERATURE)
    } else {
        Err(Status::INVALID_FIELD)
    }
}

impl Admin {
    fn feature(&self, command: &Command) -> Result<u8, Status> {
        match command.cdw10.get() as u8 {
            id @ (feature::ASYNC_EVENT_CONFIGURATION | feature::KEEP_ALIVE_TIMER) => Ok(id),
            id @ (feature::ARBITRATION
            | feature::POWER_MANAGEMENT
            | feature::TEMPERATURE_THRESHOLD
            | feature::ERROR_RECOVERY
            | feature::VOLATILE_WRITE_CACHE
            | feature::NUMBER_OF_QUEUES
            | feature::WRITE_ATOMICITY_NORMAL
            | feature::HOST_IDENTIFIER
            | feature::RESERVATION_NOTIFICATION_MASK
            | feature::RESERVATION_PERSISTENCE)
                if !self.is_discovery() =>
            {
                Ok(id)
            }
            _ => Err(Status::INVALID_FIELD),
        }
    }

    pub fn supported_notices(&self) -> u32 {
        if self.is_discovery() {
            notice::DISCOVERY_CHANGE
        } else {
            notice::NAMESPACE_ATTRIBUTES | notice::ANA_CHANGE
        }
    }

    pub fn get_features(&self, command: &Command, namespaces: &Namespaces) -> Result<Answer, Status> {
        let id = self.feature(command)?;
        let value = match (command.cdw10.get() >> 8 & 0b111, id) {
            (SELECT_CAPABILITIES, feature::HOST_IDENTIFIER) => 0,
            (SELECT_CAPABILITIES, _) => {
                let specific = if is_namespace_specific(id) { IS_NAMESPACE_SPECIFIC } else { 0 };
                return Ok(Answer::Value(IS_CHANGEABLE | specific));
            }
            (SELECT_CURRENT..=SELECT_SAVED, feature::HOST_IDENTIFIER) => {
                let is_extended = command.cdw11.get() & EXTENDED_HOST_IDENTIFIER != 0;
                let identifier = Answer::Bytes(self.controller.host_id.to_vec());
                return is_extended.then_some(identifier).ok_or(Status::INVALID_FIELD);
            }
            (SELECT_CURRENT, feature::NUMBER_OF_QUEUES) => queue_counts(self.controller.granted_queues()),
            (SELECT_CURRENT, feature::KEEP_ALIVE_TIMER) => self.keep_alive.as_millis() as u32,
            (SELECT_CURRENT, feature::VOLATILE_WRITE_CACHE) => {
                (!namespaces.is_write_through && !self.controller.is_write_through()).into()
            }
            (SELECT_SAVED, feature::VOLATILE_WRITE_CACHE) => (!namespaces.is_write_through).into(),
            (SELECT_CURRENT, feature::RESERVATION_PERSISTENCE) => {
                let lun = namespaces.get(command.nsid.get()).ok_or(Status::INVALID_NAMESPACE)?;
                self.subsystem.reservations.state(lun.key).is_persistent.into()
            }
            (SELECT_CURRENT, _) => self.features.get(id, scope(id, command, namespaces)?),
            (SELECT_DEFAULT | SELECT_SAVED, _) => default(id, scope(id, command, namespaces)?),
            _ => return Err(Status::INVALID_FIELD),
        };
        Ok(Answer::Value(value.into()))
    }

    pub fn set_features(&mut self, command: &Command, namespaces: &Namespaces) -> Result<Answer, Status> {
        let (id, value, nsid) = (self.feature(command)?, command.cdw11.get(), command.nsid.get());
        if command.cdw10.get() & SAVE != 0 {
            return Err(Status::FEATURE_NOT_SAVEABLE);
        }
        if !is_namespace_specific(id) && nsid != 0 && nsid != NSID_ALL {
            return Err(Status::FEATURE_NOT_NAMESPACE_SPECIFIC);
        }
        let stored = match id {
            // A fabric takes it from Connect.
            feature::HOST_IDENTIFIER => return Err(Status::COMMAND_SEQUENCE_ERROR),
            feature::NUMBER_OF_QUEUES => return self.set_queue_counts(value),
            feature::RESERVATION_PERSISTENCE => {
                let luns = match namespaces.get(nsid) {
                    Some(lun) => vec![lun.key],
                    None if nsid == NSID_ALL => namespaces.iter().map(|lun| lun.key).collect(),
                    None => return Err(Status::INVALID_NAMESPACE),
                };
                return Ok(Answer::AfterChange(luns, Action::Persist { persist: value & 1 != 0 }));
            }
            feature::KEEP_ALIVE_TIMER => {
                self.keep_alive = round_keep_alive(Duration::from_millis(value.into()));
                return Ok(Answer::Value(0));
            }
            feature::VOLATILE_WRITE_CACHE => {
                self.controller.set_write_through(value & 1 == 0);
                return Ok(Answer::AfterSaving { write_through: value & 1 == 0 });
            }
            // There is one power state, and reading a deallocated block is never an error.
            feature::POWER_MANAGEMENT if value & 0x1f != 0 => return Err(Status::INVALID_FIELD),
            feature::ERROR_RECOVERY if value & 1 << 16 != 0 => return Err(Status::INVALID_FIELD),
            feature::POWER_MANAGEMENT => value & 0xe0,
            feature::ERROR_RECOVERY | feature::TEMPERATURE_THRESHOLD => value & 0xffff,
            feature::WRITE_ATOMICITY_NORMAL => value & 1,
            feature::RESERVATION_NOTIFICATION_MASK => value & 0b1110,
            feature::ASYNC_EVENT_CONFIGURATION => value & (HEALTH_EVENTS | self.supported_notices()),
            _ => value & 0xffff_ff07,
        };
        if is_namespace_specific(id) && nsid == NSID_ALL {
            self.features.0.extend(namespaces.ids().map(|nsid| ((id, nsid), stored)));
        } else {
            self.features.0.insert((id, scope(id, command, namespaces)?), stored);
        }
        Ok(Answer::Value(0))
    }

    fn set_queue_counts(&self, value: u32) -> Result<Answer, Status> {
        let (submission, completion) = (value as u16, (value >> 16) as u16);
        self.controller
            .grant_queues(submission.max(completion).checked_add(1).ok_or(Status::INVALID_FIELD)?)?;
        Ok(Answer::Value(queue_counts(self.controller.granted_queues()).into()))
    }
}
