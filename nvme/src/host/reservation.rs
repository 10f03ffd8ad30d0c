//! The reservation commands for one namespace, on an I/O queue of their own. All of them block.

use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use super::controller::succeeded;
use super::{Connection, Controller, Data, HostError, Namespace};
use crate::device::Segment;
use crate::wire::Command;
use crate::wire::command::{RegisteredController, ReservationKeys, ReservationStatus, io};
use crate::wire::fabrics::CNTLID_DYNAMIC;
use crate::wire::identify::oncs;

/// Of a report with more, the rest is not read.
const REGISTRANTS_MAX: usize = 511;
/// In `rescap`, whose other bits are those of the reservation types.
const CAN_PERSIST: u8 = 1;
const EXCLUSIVE_ACCESS: u8 = 2;
/// Actions, in dword 10.
const REGISTER: u32 = 0;
const UNREGISTER: u32 = 1;
const ACQUIRE: u32 = 0;
const PREEMPT_AND_ABORT: u32 = 2;
const PERSIST_THROUGH_POWER_LOSS: u32 = 3 << 30;
/// In dword 11 of Reservation Report: host identifiers have 128 bits, as they must on a fabric.
const EXTENDED_REPORT: u32 = 1;
const HOLDS_RESERVATION: u8 = 1;

/// The terms on which a namespace offers Exclusive Access, which bars other hosts even from reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The reservation outlasts a loss of the target's power.
    pub persists: bool,
}

impl Terms {
    pub fn of(controller: &Controller, namespace: Namespace) -> Option<Self> {
        let is_offered = controller.identity().oncs.get() & oncs::RESERVATIONS != 0
            && namespace.rescap & 1 << EXCLUSIVE_ACCESS != 0;
        is_offered.then_some(Self { persists: namespace.rescap & CAN_PERSIST != 0 })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holder {
    pub host_id: [u8; 16],
    pub key: u64,
    /// The target says that the holder has a controller. Some targets never say so.
    pub is_connected: bool,
}

pub struct Reservations {
    /// Gone once it has failed.
    connection: Option<Connection>,
    nsid: u32,
    terms: Terms,
    report_bytes: usize,
    timeout: Duration,
}

impl Reservations {
    /// Takes the controller's next I/O queue.
    pub fn open(controller: &mut Controller, nsid: u32, terms: Terms) -> Result<Self, HostError> {
        let report_bytes =
            size_of::<ReservationStatus>() + REGISTRANTS_MAX * size_of::<RegisteredController>();
        Ok(Self {
            connection: Some(controller.open_queue(1)?),
            nsid,
            terms,
            report_bytes: report_bytes.min(controller.transfer_max_bytes()),
            timeout: controller.timeout(),
        })
    }

    /// One that the report does not list has an identifier and a key of zero.
    pub fn holder(&mut self) -> Result<Option<Holder>, HostError> {
        let mut report = vec![0; self.report_bytes];
        let command = Command {
            cdw10: (report.len() as u32 / 4 - 1).into(),
            cdw11: EXTENDED_REPORT.into(),
            ..Command::new(io::RESERVATION_REPORT, self.nsid)
        };
        self.execute("Reservation Report", command, Data::In(Segment::of(&mut report)))?;
        let (status, entries) = ReservationStatus::read_from_prefix(&report).expect("a page at least");
        let holder = entries
            .chunks(size_of::<RegisteredController>())
            .take(status.regctl.get().into())
            .flat_map(RegisteredController::read_from_bytes)
            .find(|entry| entry.rcsts & HOLDS_RESERVATION != 0)
            .map(|entry| Holder {
                host_id: entry.hostid,
                key: entry.rkey.get(),
                is_connected: entry.cntlid.get() != CNTLID_DYNAMIC,
            });
        Ok((status.rtype != 0).then(|| holder.unwrap_or_default()))
    }

    pub fn register(&mut self, key: u64) -> Result<(), HostError> {
        let persist = if self.terms.persists { PERSIST_THROUGH_POWER_LOSS } else { 0 };
        self.change("Reservation Register", io::RESERVATION_REGISTER, REGISTER | persist, 0, key)
    }

    /// Releases the reservation too, if this host holds it.
    pub fn unregister(&mut self, key: u64) -> Result<(), HostError> {
        self.change("Reservation Register", io::RESERVATION_REGISTER, UNREGISTER, key, 0)
    }

    /// With a `victim`'s key, returns once none of that holder's commands can take effect any more.
    pub fn acquire(&mut self, key: u64, victim: Option<u64>) -> Result<(), HostError> {
        let cdw10 = u32::from(EXCLUSIVE_ACCESS) << 8 | victim.map_or(ACQUIRE, |_| PREEMPT_AND_ABORT);
        self.change("Reservation Acquire", io::RESERVATION_ACQUIRE, cdw10, key, victim.unwrap_or(0))
    }

    fn change(
        &mut self,
        what: &'static str,
        opcode: u8,
        cdw10: u32,
        key: u64,
        other_key: u64,
    ) -> Result<(), HostError> {
        let mut keys = ReservationKeys { crkey: key.into(), other_key: other_key.into() };
        let command = Command { cdw10: cdw10.into(), ..Command::new(opcode, self.nsid) };
        self.execute(what, command, Data::Out(&[Segment::of(keys.as_mut_bytes())]))
    }

    fn execute(&mut self, what: &'static str, command: Command, data: Data<'_>) -> Result<(), HostError> {
        let mut connection = self.connection.take().ok_or(HostError::Closed)?;
        // SAFETY: both callers' data outlives the call, and an error drops the connection.
        let response = unsafe { connection.execute(what, command, data, self.timeout) }?;
        self.connection = Some(connection);
        succeeded(what, response).map(drop)
    }
}
