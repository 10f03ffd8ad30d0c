//! Running out of space in a stripe set: the two flags, and the master that spreads them.
//!
//! A *group* is the striped LUNs that lie on the same volumes with the same width. Moves change which
//! volumes those are, so groups follow the LUNs' parts rather than the set's name.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use spillway_nvme::checksum::crc32c;

use super::Volume;
use super::holdings::Target;
use crate::job::{Answer, Share, Task, VolumeId, Work};
use crate::layout::Holding;
use crate::task::{Scheduler, Signal};
use crate::{BLOCK_BYTES, IoError, TRANSFER_MAX_BYTES};

struct Group {
    members: Vec<VolumeId>,
    width_bytes: u64,
    /// Any of its lanes, to address the master's jobs with.
    share: Share,
    /// This volume is short of space.
    low: bool,
    /// Some member is.
    required: bool,
}

pub struct Groups {
    groups: RefCell<BTreeMap<u64, Group>>,
    changed: Signal,
    /// Cross-stripe writes that not even the reserve could hold.
    refused_halves: Cell<u64>,
}

impl Groups {
    pub fn new(scheduler: &Rc<Scheduler>) -> Self {
        Self { groups: RefCell::default(), changed: Signal::new(scheduler), refused_halves: Cell::new(0) }
    }
}

/// The same on every member.
pub fn group_of(holding: &Holding) -> Option<u64> {
    let width_bytes = holding.description.rules.as_ref()?.width_bytes;
    let members: Vec<u8> = holding.members.iter().flat_map(|member| member.0.to_le_bytes()).collect();
    Some((width_bytes / TRANSFER_MAX_BYTES) << 32 | u64::from(crc32c(&members)))
}

impl Volume {
    /// `low_in_space` and `low_in_space_required`, in any group.
    pub fn space_flags(&self) -> (bool, bool) {
        self.groups
            .groups
            .borrow()
            .values()
            .fold((false, false), |(low, required), group| (low | group.low, required | group.required))
    }

    pub fn refused_halves(&self) -> u64 {
        self.groups.refused_halves.get()
    }

    pub(super) fn pass_gate(&self, target: &Target) -> Result<(), IoError> {
        let is_closed =
            |key| self.groups.groups.borrow().get(&key).is_some_and(|group| group.low || group.required);
        if target.group.is_some_and(is_closed) { Err(IoError::NoSpace) } else { Ok(()) }
    }

    pub(super) fn mark_low(&self, target: &Target) {
        let mut groups = self.groups.groups.borrow_mut();
        if let Some(group) = target.group.and_then(|key| groups.get_mut(&key)) {
            group.low = true;
        }
    }

    pub(super) fn note_refused_half(&self, target: &Target) {
        self.groups.refused_halves.update(|count| count + 1);
        let lun = self.lun_name(target.share);
        self.store
            .disk()
            .complain(format_args!("the reserve cannot hold a cross-stripe write to LUN {lun:?}"));
    }

    /// Keeps the flags of the groups that remain.
    pub(super) fn regroup<'a>(&self, holdings: impl Iterator<Item = &'a Holding>) {
        let old = self.groups.groups.take();
        let group = |holding: &Holding| {
            let (key, width_bytes) = (group_of(holding)?, holding.description.rules.as_ref()?.width_bytes);
            let (low, required) = old.get(&key).map_or((false, false), |group| (group.low, group.required));
            Some((
                key,
                Group {
                    members: holding.members.clone(),
                    width_bytes,
                    share: holding.share(),
                    low,
                    required,
                },
            ))
        };
        self.groups.groups.replace(
            holdings.filter(|holding| holding.members.contains(&self.id)).filter_map(group).collect(),
        );
        self.groups.changed.notify();
    }

    pub(super) async fn answer_master(&self, key: u64, require: Option<bool>) -> Answer {
        let width_bytes = self.groups.groups.borrow().get(&key).map_or(0, |group| group.width_bytes);
        let low = match require {
            None => self
                .store
                .has_room((width_bytes + TRANSFER_MAX_BYTES) / BLOCK_BYTES)
                .await
                .ok()
                .map(|fits| !fits),
            Some(_) => None,
        };
        let mut groups = self.groups.groups.borrow_mut();
        let Some(group) = groups.get_mut(&key) else { return Answer::Flags { low: false, required: false } };
        (group.low, group.required) = (low.unwrap_or(group.low), require.unwrap_or(group.required));
        Answer::Flags { low: group.low, required: group.required }
    }

    /// Polls the members of each group whose first volume this is.
    pub(super) async fn run_master(self: Rc<Self>) {
        let led = || {
            let groups = self.groups.groups.borrow();
            let own = groups.iter().filter(|(_, group)| group.members[0] == self.id);
            own.map(|(&key, group)| (key, group.share, group.members.clone())).collect::<Vec<_>>()
        };
        loop {
            self.groups.changed.until(|| !led().is_empty()).await;
            self.scheduler.sleep(self.blueprint.space_poll).await;
            for (group, share, members) in led() {
                let ask = async |member, require| {
                    let task = Task { work: Work::Space { group, require }, share, range: 0..0, data: None };
                    self.call(Some(member), task, &mut None).await
                };
                let mut flags = Vec::new();
                for &member in &members {
                    if let Ok(Answer::Flags { low, required }) = ask(member, None).await {
                        flags.push((member, low, required));
                    }
                }
                let any_low = flags.iter().any(|&(_, low, _)| low);
                for (member, ..) in flags.into_iter().filter(|&(.., required)| required != any_low) {
                    // A member that does not hear this is told again at the next poll.
                    let _ = ask(member, Some(any_low)).await;
                }
            }
        }
    }
}
