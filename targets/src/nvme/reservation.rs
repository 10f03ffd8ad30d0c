//! The reservation commands, on the state that NVMe and SCSI hosts share.

use spillway_engine::LunKey;
use spillway_nvme::wire::command::{RegisteredController, ReservationKeys, ReservationStatus, io};
use spillway_nvme::wire::fabrics::CNTLID_DYNAMIC;
use spillway_nvme::wire::{Command, Status};
use zerocopy::{FromBytes, IntoBytes};

use super::session::Session;
use super::task::{Data, State, Tag, Tasks};
use crate::net::Io;
use crate::reservation::{Action, Event, HostId, Kind, Refusal};

/// By reservation type, from 1.
const KINDS: [Kind; 6] = [
    Kind::WriteExclusive,
    Kind::ExclusiveAccess,
    Kind::WriteExclusiveRegistrantsOnly,
    Kind::ExclusiveAccessRegistrantsOnly,
    Kind::WriteExclusiveAllRegistrants,
    Kind::ExclusiveAccessAllRegistrants,
];
const IGNORE_EXISTING_KEY: u32 = 1 << 3;
const EXTENDED_REPORT: u32 = 1;

fn action(command: &Command, data: &[u8]) -> Result<Action, Status> {
    let padded = [data, &[0; size_of::<ReservationKeys>()]].concat();
    let (keys, _) = ReservationKeys::read_from_prefix(&padded).map_err(|_| Status::INVALID_FIELD)?;
    let (key, other_key, cdw10) = (keys.crkey.get(), keys.other_key.get(), command.cdw10.get());
    let checked_key = (cdw10 & IGNORE_EXISTING_KEY == 0).then_some(key);
    let kind = KINDS.get(usize::from((cdw10 >> 8) as u8).wrapping_sub(1)).copied();
    let persist = match cdw10 >> 30 {
        0 => None,
        1 => return Err(Status::INVALID_FIELD),
        choice => Some(choice == 3),
    };
    Ok(match (command.opcode, cdw10 & 0b111) {
        (io::RESERVATION_REGISTER, 0) => Action::Register { new_key: other_key, persist },
        (io::RESERVATION_REGISTER, 1) => Action::Unregister { key: checked_key, persist },
        (io::RESERVATION_REGISTER, 2) => Action::Replace { key: checked_key, new_key: other_key, persist },
        _ if checked_key.is_none() => return Err(Status::INVALID_FIELD),
        (io::RESERVATION_ACQUIRE, 0) => Action::Reserve { key, kind: kind.ok_or(Status::INVALID_FIELD)? },
        (io::RESERVATION_ACQUIRE, choice @ (1 | 2)) => {
            Action::Preempt { key, victim_key: other_key, kind, abort: choice == 2 }
        }
        (io::RESERVATION_RELEASE, 0) => Action::Release { key, kind },
        (io::RESERVATION_RELEASE, 1) => Action::Clear { key },
        _ => return Err(Status::INVALID_FIELD),
    })
}

fn status_of(refusal: Refusal) -> Status {
    match refusal {
        Refusal::Conflict => Status::RESERVATION_CONFLICT,
        Refusal::WrongKind | Refusal::InvalidTarget => Status::INVALID_FIELD,
        Refusal::TooManyRegistrants | Refusal::Busy | Refusal::NotStored => Status::INTERNAL_ERROR,
    }
}

impl Session {
    #[cold]
    pub(super) fn start_reservation(&mut self, tasks: &mut Tasks, io: &Io<'_>, tag: Tag) {
        let (command, lun, data) = (tasks[tag].command, tasks[tag].plan.lun, tasks[tag].buffer.take());
        if command.opcode == io::RESERVATION_REPORT {
            match self.report(&command, lun) {
                Ok(bytes) => tasks.answer(tag, bytes),
                Err(status) => tasks.fail(tag, status),
            }
        } else if self.controller.host_id == [0; 16] {
            // Hosts without an identifier could not be told apart.
            tasks.fail(tag, Status::COMMAND_SEQUENCE_ERROR);
        } else {
            match action(&command, data.as_deref().unwrap_or_default()) {
                Ok(action) => self.change_reservations(tasks, io, tag, &[lun], &action),
                Err(status) => tasks.fail(tag, status),
            }
        }
    }

    /// Finishes the task once the action has been applied to each LUN, and stored if it must be.
    pub(super) fn change_reservations(
        &mut self,
        tasks: &mut Tasks,
        io: &Io<'_>,
        tag: Tag,
        luns: &[LunKey],
        action: &Action,
    ) {
        tasks[tag].state = State::Parked;
        let changes = luns.iter().map(|&lun| self.member.change(io.table(), lun, action.clone())).collect();
        self.changes.push((tag, changes));
        self.finish_changes(tasks);
    }

    fn finish_changes(&mut self, tasks: &mut Tasks) {
        self.changes.retain(|(tag, changes)| {
            let Some(verdicts) = changes.iter().map(|change| change.poll()).collect::<Option<Vec<_>>>()
            else {
                return true;
            };
            match verdicts.into_iter().collect() {
                Ok(()) => tasks.succeed(*tag, 0, Data::None),
                Err(refusal) => tasks.fail(*tag, status_of(refusal)),
            }
            false
        });
    }

    /// Acts on what other hosts' changes mean for this queue, and finishes its own.
    pub(super) fn follow_reservations(&mut self, tasks: &mut Tasks) {
        for (lun, event) in self.member.take_events() {
            match (event, &mut self.admin) {
                (Event::Notice(notice), Some(admin)) => {
                    if let Some(found) = self.namespaces.iter().find(|found| found.key == lun) {
                        admin.note_reservation(found.id.0, notice);
                    }
                }
                (Event::Abort(fence), None) => {
                    for task in tasks.live_mut().filter(|task| task.plan.lun == lun) {
                        task.doom.get_or_insert(Status::ABORTED_BY_PREEMPT);
                        if task.state == State::Running {
                            task.fences.push(fence.clone());
                        }
                    }
                }
                _ => {}
            }
        }
        self.finish_changes(tasks);
    }

    /// One entry for each registrant. An iSCSI host has neither a controller nor a host identifier.
    fn report(&self, command: &Command, lun: LunKey) -> Result<Vec<u8>, Status> {
        if command.cdw11.get() & EXTENDED_REPORT == 0 {
            return Err(Status::HOST_IDENTIFIER_INCONSISTENT_FORMAT);
        }
        let state = self.subsystem.reservations.state(lun);
        let head = ReservationStatus {
            generation: state.generation.into(),
            rtype: KINDS
                .iter()
                .position(|&kind| Some(kind) == state.kind())
                .map_or(0, |index| index as u8 + 1),
            regctl: (state.registrants.len() as u16).into(),
            ptpls: state.is_persistent.into(),
            ..ReservationStatus::default()
        };
        let mut bytes = head.as_bytes().to_vec();
        for registrant in &state.registrants {
            let (hostid, cntlid) = match registrant.host {
                HostId::Nvme(id) => (id, self.subsystem.controller_of(id)),
                HostId::Iscsi { .. } => ([0; 16], None),
            };
            let entry = RegisteredController {
                cntlid: cntlid.unwrap_or(CNTLID_DYNAMIC).into(),
                rcsts: state.holds(&registrant.host).into(),
                rkey: registrant.key.into(),
                hostid,
                ..RegisteredController::default()
            };
            bytes.extend(entry.as_bytes());
        }
        bytes.truncate(4 * (command.cdw10.get() as usize + 1));
        Ok(bytes)
    }
}
