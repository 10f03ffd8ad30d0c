//! One initiator's view of the target: the LUNs that it may see, and what it has yet to be told.
//!
//! A LUN whose `hosts` do not admit the initiator is absent here, so no command can reach or reveal it.

use std::net::IpAddr;
use std::sync::Arc;

use spillway_engine::{HostSetting, IoError, Lun, LunKey, Table};
use spillway_nvme::direct::Counts;

use super::attention::{Attention, Attentions, LUNS_CHANGED};
use super::commands::{self, Access, Call};
use super::copy::CopyRecord;
use super::mode::Modes;
use super::server::{Event, News};
use super::{Cdb, Failure, LunField, Plan, Sense, Server, Work, inquiry, paths, primary};
use crate::net::Handle;
use crate::placement::{self, Nodes};
use crate::reservation::{self, Fence, FenceWatch, HostId, Mailbox, Member, Notice, Rights};
use crate::settings::Saving;

pub(super) struct Unit {
    pub lun: Arc<Lun>,
    pub modes: Modes,
    /// What this initiator's own MODE SELECT is about to make them, which needs no unit attention.
    selected: Option<Modes>,
    /// Kept once the initiator has read a location record.
    pub counts: Option<Counts>,
    optimized: Nodes,
    attentions: Attentions,
}

/// Another initiator's demand that this one's tasks end. The transport holds `fence` until they have.
pub struct Abort {
    pub luns: Arc<[LunKey]>,
    pub fence: Fence,
    /// A cold reset reached one of this initiator's LUNs, so its session ends too.
    pub is_power_cycled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    Lun(LunKey),
    /// Like `Cold`, it reaches only the LUNs that its initiator may see.
    Warm,
    Cold,
}

/// An I_T nexus.
pub struct Nexus {
    pub(super) server: Arc<Server>,
    pub(super) member: Member,
    /// In order of ID.
    pub(super) units: Vec<Unit>,
    pub(super) copies: Vec<CopyRecord>,
    pub(super) have_luns_changed: bool,
    pub(super) table: Arc<Table>,
    name: String,
    address: IpAddr,
    mailbox: Arc<Mailbox<Event>>,
}

impl Nexus {
    /// `name` is in lower case. `handle` is woken whenever [`Self::refresh`] has something to do.
    pub fn new(
        server: Arc<Server>,
        name: String,
        isid: [u8; 6],
        address: IpAddr,
        handle: Handle,
        table: &Arc<Table>,
    ) -> Self {
        let mailbox = Arc::new(Mailbox::new(handle.clone()));
        server.join(mailbox.clone());
        let mut nexus = Self {
            member: server
                .reservations
                .join(HostId::Iscsi { name: name.clone(), isid, port: table.node.0 }, handle),
            server,
            units: Vec::new(),
            copies: Vec::new(),
            have_luns_changed: false,
            name,
            address,
            mailbox,
            table: table.clone(),
        };
        nexus.adopt(table);
        nexus.have_luns_changed = false;
        nexus
    }

    /// Catches up with the table and with other initiators. Call it before each batch of commands.
    #[inline]
    pub fn refresh(&mut self, table: &Arc<Table>) -> Vec<Abort> {
        if table.epoch() != self.table.epoch() {
            self.adopt(table);
        }
        let mut aborts = Vec::new();
        for event in self.mailbox.take() {
            aborts.extend(self.handle_event(event));
        }
        for (lun, event) in self.member.take_events() {
            aborts.extend(self.handle_reservation_event(lun, event));
        }
        aborts
    }

    #[cold]
    fn adopt(&mut self, table: &Arc<Table>) {
        let old = std::mem::take(&mut self.units);
        let is_visible =
            |lun: &&Arc<Lun>| LunField::new(lun.id).is_some() && lun.hosts.admit(&self.name, self.address);
        for lun in table.luns().iter().filter(is_visible) {
            let known = old.binary_search_by_key(&lun.id, |unit| unit.lun.id).ok().map(|index| &old[index]);
            let optimized = placement::optimized(table, lun.key);
            let modes = self.current_modes(table, lun.key);
            let unit = match known.filter(|unit| unit.lun.key == lun.key) {
                Some(unit) => unit.successor(lun, modes, optimized),
                None => {
                    self.have_luns_changed = true;
                    let mut attentions = Attentions::default();
                    attentions.raise(Attention::PowerOn);
                    Unit { lun: lun.clone(), modes, selected: None, counts: None, optimized, attentions }
                }
            };
            self.units.push(unit);
        }
        self.have_luns_changed |= self.units.len() != old.len();
        self.table = table.clone();
    }

    #[cold]
    fn handle_event(&mut self, event: Event) -> Option<Abort> {
        match event {
            Event::Modes(lun) => {
                let modes = self.current_modes(&self.table, lun);
                let unit = self.unit_mut(lun)?;
                unit.modes = modes;
                unit.attentions.raise(Attention::ModesChanged);
                None
            }
            Event::Abort { luns, reset, fence } => {
                if let Some(cause) = reset {
                    self.note_reset(&luns, cause);
                }
                let is_power_cycled =
                    reset == Some(Attention::PowerOn) && luns.iter().any(|&lun| self.unit(lun).is_some());
                Some(Abort { luns, fence, is_power_cycled })
            }
        }
    }

    #[cold]
    fn handle_reservation_event(&mut self, lun: LunKey, event: reservation::Event) -> Option<Abort> {
        let attention = match event {
            reservation::Event::Abort(fence) => {
                return Some(Abort { luns: Arc::new([lun]), fence, is_power_cycled: false });
            }
            reservation::Event::Notice(Notice::RegistrationPreempted) => Attention::RegistrationsPreempted,
            reservation::Event::Notice(Notice::ReservationReleased) => Attention::ReservationsReleased,
            reservation::Event::Notice(Notice::ReservationPreempted) => Attention::ReservationsPreempted,
        };
        self.unit_mut(lun)?.attentions.raise(attention);
        None
    }

    fn note_reset(&mut self, luns: &[LunKey], cause: Attention) {
        for unit in self.units.iter_mut().filter(|unit| luns.binary_search(&unit.lun.key).is_ok()) {
            unit.modes.descriptor_sense = false;
            unit.attentions.raise(cause);
        }
    }

    #[inline]
    fn find(&self, lun: LunField) -> Option<usize> {
        let id = lun.id()?;
        self.units.binary_search_by_key(&id, |unit| unit.lun.id).ok()
    }

    fn unit(&self, lun: LunKey) -> Option<&Unit> {
        self.units.iter().find(|unit| unit.lun.key == lun)
    }

    fn unit_mut(&mut self, lun: LunKey) -> Option<&mut Unit> {
        self.units.iter_mut().find(|unit| unit.lun.key == lun)
    }

    /// The LUN that a field names, if this initiator may see it.
    #[inline]
    pub fn key(&self, lun: LunField) -> Option<LunKey> {
        self.find(lun).map(|index| self.units[index].lun.key)
    }

    /// Decides what a command does. `offered_bytes` is how much data the initiator has for it.
    #[inline]
    pub fn plan(&mut self, lun: LunField, cdb: &Cdb, offered_bytes: u32) -> Plan {
        let plan =
            self.try_plan(lun, cdb, offered_bytes).unwrap_or_else(|failure| Work::Fail(failure).into());
        if plan.data_out_bytes <= offered_bytes {
            return plan;
        }
        Plan { work: Work::Fail(Sense::INVALID_FIELD_IN_COMMAND_UNIT.into()), data_out_bytes: 0, ..plan }
    }

    #[inline]
    fn try_plan(&mut self, lun: LunField, cdb: &Cdb, offered_bytes: u32) -> Result<Plan, Failure> {
        let index = self.find(lun);
        // These three work on any LUN, even an absent one, whatever waits or is reserved.
        match cdb.opcode() {
            commands::INQUIRY => {
                return inquiry::inquiry(self, index.map(|index| &*self.units[index].lun), cdb);
            }
            commands::REPORT_LUNS => return primary::report_luns(self, cdb),
            commands::REQUEST_SENSE => {
                let sense = index.map_or(Some(Sense::LUN_NOT_SUPPORTED), |index| self.take_attention(index));
                return Ok(primary::request_sense(sense.unwrap_or(Sense::NONE), cdb));
            }
            _ => {}
        }
        let index = index.ok_or(Sense::LUN_NOT_SUPPORTED)?;
        // A helper sends this beside the host's own commands, and must not take their unit attentions.
        if cdb.opcode() == commands::READ_LOCATION_RECORD {
            return paths::read_location_record(self, index, cdb);
        }
        if let Some(attention) = self.take_attention(index) {
            return Err(attention.into());
        }
        let (access, handler) = commands::find(cdb)?;
        let unit = &self.units[index];
        unit.permit(access, self.member.rights(unit.lun.key))?;
        let plan = handler(&Call { nexus: self, lun: &unit.lun, modes: unit.modes, cdb, offered_bytes });
        if let Some(counts) = &mut self.units[index].counts
            && let Ok(Plan { work: Work::Read { extent, .. } | Work::Write { extent, .. }, .. }) = &plan
        {
            counts.requests += 1;
            counts.forwarded += u64::from(placement::is_forwarded(&self.table, extent.lun, extent.offset));
        }
        plan
    }

    #[inline]
    fn take_attention(&mut self, index: usize) -> Option<Sense> {
        let attention = self.units[index].attentions.take();
        attention.or_else(|| std::mem::take(&mut self.have_luns_changed).then_some(LUNS_CHANGED))
    }

    /// Checks again that a write may go ahead, since it may have waited for its data or its turn.
    #[inline]
    pub fn confirm_write(&mut self, field: LunField, lun: LunKey) -> Result<(), Failure> {
        let unit = self.find(field).map(|index| &self.units[index]).filter(|unit| unit.lun.key == lun);
        unit.ok_or(Sense::LUN_NOT_SUPPORTED)?.permit(Access::Write, self.member.rights(lun))
    }

    pub(super) fn permit_write(&mut self, lun: LunKey) -> Result<(), Failure> {
        self.permit(lun, Access::Write)
    }

    pub(super) fn permit(&mut self, lun: LunKey, access: Access) -> Result<(), Failure> {
        let rights = self.member.rights(lun);
        self.unit(lun).ok_or(Sense::LUN_NOT_SUPPORTED)?.permit(access, rights)
    }

    pub(super) fn modes(&self, lun: LunKey) -> Modes {
        self.unit(lun).map(|unit| unit.modes).unwrap_or_default()
    }

    fn current_modes(&self, table: &Table, lun: LunKey) -> Modes {
        let mut modes = self.server.modes(lun);
        if let Some(saved) = table.saved_modes(lun) {
            modes.write_through |= saved.is_write_through(&self.name);
            modes.write_protect |= saved.write_protect;
        }
        modes
    }

    /// Starts to change the modes. The connection is woken when the watch is clear, which is when every node has
    /// those that are not saved, and when the saving of the others has ended. `has_caching_page` if that was sent.
    pub(super) fn set_modes(
        &mut self,
        lun: LunKey,
        modes: Modes,
        has_caching_page: bool,
    ) -> (FenceWatch, Option<Saving>) {
        let (old, waiter) = (self.modes(lun), self.mailbox.owner().clone());
        let (mut unsaved, mut saving) = (modes, None);
        if let Some(saver) = self.server.saver.get() {
            let write_through = has_caching_page.then_some(modes.write_through);
            let write_protect = (modes.write_protect != old.write_protect).then_some(modes.write_protect);
            let before = self.table.saved_modes(lun).cloned().unwrap_or_default();
            let mut after = before.clone();
            if after.select(&self.name, write_through, write_protect).is_err() || after != before {
                let setting =
                    HostSetting::Scsi { lun, host: self.name.clone(), write_through, write_protect };
                saving = Some(saver.save(setting, waiter.clone()));
            }
            unsaved = Modes { descriptor_sense: modes.descriptor_sense, ..Modes::default() };
        }
        let fence = Fence::new(waiter);
        let watch = fence.watch();
        if unsaved != self.server.modes(lun) {
            self.server.spread(&self.mailbox, &self.table, News::Modes(lun, unsaved), fence);
        }
        let current = self.current_modes(&self.table, lun);
        if let Some(unit) = self.unit_mut(lun) {
            (unit.modes, unit.selected) = (current, (current != modes).then_some(modes));
        }
        (watch, saving)
    }

    /// How an engine error on `lun` is reported.
    #[cold]
    pub fn failure(&self, lun: LunKey, error: IoError) -> Failure {
        self.unit(lun)
            .map_or(Sense::LUN_NOT_SUPPORTED, |unit| Sense::of_error(error, unit.lun.sector_bytes))
            .into()
    }

    /// Sense data in the format that the LUN's modes ask for.
    pub fn sense_data(&self, lun: Option<LunKey>, sense: Sense) -> Vec<u8> {
        sense.encode(lun.is_some_and(|lun| self.modes(lun).descriptor_sense))
    }

    /// CLEAR TASK SET, for the other initiators' tasks. They hold `fence` until those have ended.
    pub fn clear_task_set(&self, lun: LunKey, fence: Fence) {
        self.server.spread(&self.mailbox, &self.table, News::Abort { luns: vec![lun], reset: None }, fence);
    }

    /// Ends this initiator's RESERVEs, and holds `fence` until they have ended on every node.
    pub fn log_out(&self, fence: &Fence) {
        self.member.end_sole_use(fence);
    }

    /// This initiator's own tasks are the transport's to abort. The others hold `fence` until theirs end.
    pub fn reset(&mut self, reset: Reset, fence: Fence) {
        let (lun, cause) = match reset {
            Reset::Lun(lun) => (Some(lun), Attention::LunReset),
            Reset::Warm => (None, Attention::TargetReset),
            Reset::Cold => (None, Attention::PowerOn),
        };
        let keys = self.units.iter().map(|unit| unit.lun.key);
        let mut luns: Vec<LunKey> = keys.filter(|&key| lun.is_none_or(|lun| lun == key)).collect();
        luns.sort_unstable();
        let news = News::Abort { luns: luns.clone(), reset: Some(cause) };
        self.server.spread(&self.mailbox, &self.table, news, fence);
        self.note_reset(&luns, cause);
    }
}

impl Drop for Nexus {
    fn drop(&mut self) {
        self.server.leave(&self.mailbox);
    }
}

impl Unit {
    fn successor(&self, lun: &Arc<Lun>, modes: Modes, optimized: Nodes) -> Self {
        let mut attentions = self.attentions;
        for (has_changed, attention) in [
            (lun.size_bytes != self.lun.size_bytes, Attention::CapacityChanged),
            (lun.read_only != self.lun.read_only, Attention::ModesChanged),
            (modes != self.modes && Some(modes) != self.selected, Attention::ModesChanged),
            (optimized != self.optimized, Attention::AccessStateChanged),
            (lun.space_warnings > self.lun.space_warnings, Attention::SoftThresholdReached),
        ] {
            if has_changed {
                attentions.raise(attention);
            }
        }
        let selected = self.selected.filter(|_| modes == self.modes);
        Self { lun: lun.clone(), modes, selected, counts: self.counts, optimized, attentions }
    }

    #[inline]
    fn permit(&self, access: Access, rights: Rights) -> Result<(), Failure> {
        let needed = match access {
            Access::Always => Rights::Excluded,
            Access::Status => Rights::NoData,
            Access::Read => Rights::Read,
            Access::Control | Access::Write => Rights::Full,
        };
        match access {
            _ if rights < needed => Err(Failure::ReservationConflict),
            Access::Write if self.lun.read_only => Err(Sense::WRITE_PROTECTED.into()),
            Access::Write if self.modes.write_protect => Err(Sense::SOFTWARE_WRITE_PROTECTED.into()),
            _ => Ok(()),
        }
    }
}
