//! Asynchronous events, and the logs of what changed.
//!
//! An event that has been reported is masked until the host reads its log page without retaining it.

use std::collections::{BTreeSet, VecDeque};

use spillway_nvme::wire::Status;
use spillway_nvme::wire::log::{ReservationNotification, lid, notice};

use super::namespaces::Namespaces;
use super::task::{Data, Tag, Tasks};

/// How many Asynchronous Event Requests may be outstanding.
pub const EVENT_REQUESTS_MAX: usize = 4;
/// The Changed Namespace List holds this many; beyond it, it says only that there were more.
const CHANGED_MAX: usize = 1024;
/// Further reservation notifications are lost, which the host sees as a gap in their numbers.
const NOTIFICATIONS_MAX: usize = 256;
const TYPE_NOTICE: u8 = 2;
const TYPE_COMMAND_SET: u8 = 6;

struct Event {
    log: u8,
    kind: u8,
    information: u8,
    /// The bit of Asynchronous Event Configuration that it needs, if any.
    switch: u32,
}

/// ANA goes first, so that a host knows the state of a namespace by the time that it finds it.
const EVENTS: [Event; 4] = [
    Event { log: lid::ANA, kind: TYPE_NOTICE, information: 0x03, switch: notice::ANA_CHANGE },
    Event {
        log: lid::CHANGED_NAMESPACES,
        kind: TYPE_NOTICE,
        information: 0x00,
        switch: notice::NAMESPACE_ATTRIBUTES,
    },
    Event { log: lid::DISCOVERY, kind: TYPE_NOTICE, information: 0xf0, switch: notice::DISCOVERY_CHANGE },
    Event { log: lid::RESERVATION_NOTIFICATION, kind: TYPE_COMMAND_SET, information: 0x00, switch: 0 },
];

#[derive(Default)]
pub struct Events {
    pub ana_changes: u64,
    requests: VecDeque<Tag>,
    /// Both by log page.
    pending: BTreeSet<u8>,
    masked: BTreeSet<u8>,
    changed: BTreeSet<u32>,
    notifications: VecDeque<ReservationNotification>,
    notification_count: u64,
}

impl Events {
    pub fn park(&mut self, tag: Tag) -> Result<(), Status> {
        if self.requests.len() >= EVENT_REQUESTS_MAX {
            return Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED);
        }
        self.requests.push_back(tag);
        Ok(())
    }

    /// Whether the task was a parked request.
    pub fn withdraw(&mut self, tag: Tag) -> bool {
        self.requests
            .iter()
            .position(|&parked| parked == tag)
            .and_then(|at| self.requests.remove(at))
            .is_some()
    }

    pub fn reset(&mut self, tasks: &mut Tasks) {
        std::mem::take(self).requests.into_iter().for_each(|tag| tasks.forget(tag));
    }

    pub fn note_namespaces(&mut self, old: &Namespaces, new: &Namespaces) {
        for nsid in old.differences(new) {
            self.pending.insert(lid::CHANGED_NAMESPACES);
            if self.changed.len() <= CHANGED_MAX {
                self.changed.insert(nsid);
            }
        }
        if !old.preferences().eq(new.preferences()) {
            self.note_access();
        }
    }

    pub fn note_access(&mut self) {
        self.ana_changes += 1;
        self.pending.insert(lid::ANA);
    }

    pub fn note_discovery(&mut self) {
        self.pending.insert(lid::DISCOVERY);
    }

    pub fn note_reservation(&mut self, nsid: u32, notification_type: u8) {
        self.notification_count += 1;
        if self.notifications.len() < NOTIFICATIONS_MAX {
            let (log_page_count, nsid) = (self.notification_count.into(), nsid.into());
            self.notifications.push_back(ReservationNotification {
                log_page_count,
                notification_type,
                nsid,
                ..Default::default()
            });
        }
        self.pending.insert(lid::RESERVATION_NOTIFICATION);
    }

    /// The oldest, or an empty page.
    pub fn take_notification(&mut self) -> ReservationNotification {
        let oldest = self.notifications.pop_front().unwrap_or_default();
        ReservationNotification { available_pages: self.notifications.len() as u8, ..oldest }
    }

    pub fn changed_namespaces(&self) -> Vec<u32> {
        if self.changed.len() > CHANGED_MAX { vec![u32::MAX] } else { self.changed.iter().copied().collect() }
    }

    /// The host has read a log page and does not retain its event.
    pub fn acknowledge(&mut self, log: u8) {
        self.pending.remove(&log);
        self.masked.remove(&log);
        if log == lid::CHANGED_NAMESPACES {
            self.changed.clear();
        } else if log == lid::RESERVATION_NOTIFICATION && !self.notifications.is_empty() {
            self.pending.insert(log);
        }
    }

    pub fn deliver(&mut self, tasks: &mut Tasks, enabled: u32) {
        for event in &EVENTS {
            if self.pending.contains(&event.log)
                && !self.masked.contains(&event.log)
                && enabled & event.switch == event.switch
                && let Some(tag) = self.requests.pop_front()
            {
                self.pending.remove(&event.log);
                self.masked.insert(event.log);
                let result = u32::from_le_bytes([event.kind, event.information, event.log, 0]);
                tasks.succeed(tag, result.into(), Data::None);
            }
        }
    }
}
