//! Get Log Page. Each page is built whole, and the host gets the part that it asked for.

use spillway_engine::TRANSFER_MAX_BYTES;
use spillway_nvme::wire::command::{NSID_ALL, admin, io};
use spillway_nvme::wire::fabrics::CNTLID_DYNAMIC;
use spillway_nvme::wire::log::{ANA_OPTIMIZED, AnaGroup, AnaHeader, CDW10_RETAIN_EVENT, CommandEffects};
use spillway_nvme::wire::log::{DiscoveryEntry, DiscoveryHeader, ErrorEntry, FirmwareSlots, lid};
use spillway_nvme::wire::{Command, Status, padded};
use zerocopy::IntoBytes;

use super::admin::Admin;
use super::health::ERRORS_MAX;
use super::identify::{ANA_GROUP, FIRMWARE};
use super::namespaces::Namespaces;
use super::{NAMESPACES_MAX, QUEUE_ENTRIES_MAX};
use crate::net::reachable_addresses;

const ANA_GROUPS_ONLY: u32 = 1 << 8;
const ANA_MAX_BYTES: usize = size_of::<AnaHeader>() + size_of::<AnaGroup>() + 4 * NAMESPACES_MAX as usize;
const CHANGED_NAMESPACES_BYTES: usize = 4096;

impl Admin {
    pub fn get_log_page(&mut self, command: &Command, namespaces: &Namespaces) -> Result<Vec<u8>, Status> {
        let cdw10 = command.cdw10.get();
        let length = 4 * (u64::from(command.cdw11.get() << 16 | cdw10 >> 16) + 1);
        let offset = u64::from(command.cdw13.get()) << 32 | u64::from(command.cdw12.get());
        if length > TRANSFER_MAX_BYTES || !offset.is_multiple_of(4) {
            return Err(Status::INVALID_FIELD);
        }
        if length > command.dptr.length.get().into() {
            return Err(Status::DATA_SGL_LENGTH_INVALID);
        }
        // With each page, the size that it has when its unused end is counted.
        let (page, full_bytes) = match (cdw10 as u8, self.is_discovery()) {
            (lid::DISCOVERY, true) => (self.discovery(namespaces), 0),
            (lid::ERROR, false) => {
                (self.controller.errors.entries().as_bytes().to_vec(), ERRORS_MAX * size_of::<ErrorEntry>())
            }
            (lid::HEALTH, false) if [0, NSID_ALL].contains(&command.nsid.get()) => {
                (self.subsystem.health.page().as_bytes().to_vec(), 0)
            }
            (lid::HEALTH, false) => return Err(Status::INVALID_FIELD),
            (lid::FIRMWARE_SLOT, false) => (firmware_slots().as_bytes().to_vec(), 0),
            (lid::CHANGED_NAMESPACES, false) => {
                let ids = self.events.changed_namespaces();
                (ids.into_iter().flat_map(u32::to_le_bytes).collect(), CHANGED_NAMESPACES_BYTES)
            }
            (lid::COMMAND_EFFECTS, false) => (command_effects().as_bytes().to_vec(), 0),
            (lid::ANA, false) => (self.ana(namespaces, cdw10 & ANA_GROUPS_ONLY != 0), ANA_MAX_BYTES),
            (lid::RESERVATION_NOTIFICATION, false) => {
                (self.events.take_notification().as_bytes().to_vec(), 0)
            }
            _ => return Err(Status::INVALID_LOG_PAGE),
        };
        if offset > page.len().max(full_bytes) as u64 {
            return Err(Status::INVALID_FIELD);
        }
        if cdw10 & CDW10_RETAIN_EVENT == 0 {
            self.events.acknowledge(cdw10 as u8);
        }
        let mut part = page.get(offset as usize..).unwrap_or_default().to_vec();
        part.resize(length as usize, 0);
        Ok(part)
    }

    fn ana(&self, namespaces: &Namespaces, groups_only: bool) -> Vec<u8> {
        let ids: Vec<u8> = namespaces.ids().filter(|_| !groups_only).flat_map(u32::to_le_bytes).collect();
        let header = AnaHeader {
            change_count: self.events.ana_changes.into(),
            groups: 1.into(),
            ..Default::default()
        };
        let group = AnaGroup {
            group_id: ANA_GROUP.into(),
            namespaces: (ids.len() as u32 / 4).into(),
            change_count: (self.events.ana_changes + 1).into(),
            state: ANA_OPTIMIZED,
            ..AnaGroup::default()
        };
        [header.as_bytes(), group.as_bytes(), &ids].concat()
    }

    /// A host that could not connect finds nothing. The secure channel is left as "not specified",
    /// because some hosts take "not required" as an offer of TLS.
    fn discovery(&self, namespaces: &Namespaces) -> Vec<u8> {
        let subsystem = &self.subsystem;
        let is_welcome = namespaces.is_welcome && subsystem.authority.knows(&self.controller.host.nqn);
        let mut entries = Vec::new();
        for (port_id, listener) in (1u16..).zip(&subsystem.addresses).filter(|_| is_welcome) {
            entries.extend(reachable_addresses(&[*listener], self.peer.local).iter().map(|address| {
                DiscoveryEntry {
                    trtype: DiscoveryEntry::TRTYPE_TCP,
                    adrfam: if address.is_ipv4() {
                        DiscoveryEntry::ADRFAM_IPV4
                    } else {
                        DiscoveryEntry::ADRFAM_IPV6
                    },
                    subtype: DiscoveryEntry::SUBTYPE_NVM,
                    treq: DiscoveryEntry::TREQ_CAN_DISABLE_SQ_FLOW_CONTROL,
                    portid: port_id.into(),
                    cntlid: CNTLID_DYNAMIC.into(),
                    asqsz: QUEUE_ENTRIES_MAX.into(),
                    trsvcid: padded(&address.port().to_string(), b' '),
                    subnqn: padded(&subsystem.name, 0),
                    traddr: padded(&address.ip().to_string(), b' '),
                    ..DiscoveryEntry::default()
                }
            }));
        }
        let (genctr, numrec) = (namespaces.epoch.into(), (entries.len() as u64).into());
        [DiscoveryHeader { genctr, numrec, ..Default::default() }.as_bytes(), entries.as_bytes()].concat()
    }
}

fn firmware_slots() -> FirmwareSlots {
    let mut page = FirmwareSlots { afi: 1, ..FirmwareSlots::default() };
    page.frs[0] = padded(FIRMWARE, b' ');
    page
}

fn command_effects() -> CommandEffects {
    use admin::{ABORT, ASYNC_EVENT_REQUEST, GET_FEATURES, GET_LOG_PAGE, IDENTIFY, KEEP_ALIVE, SET_FEATURES};
    let mut page = CommandEffects::default();
    for opcode in [GET_LOG_PAGE, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, ASYNC_EVENT_REQUEST, KEEP_ALIVE]
    {
        page.acs[usize::from(opcode)].set(CommandEffects::SUPPORTED);
    }
    let reservations =
        [io::RESERVATION_REGISTER, io::RESERVATION_REPORT, io::RESERVATION_ACQUIRE, io::RESERVATION_RELEASE];
    for opcode in [io::FLUSH, io::READ, io::COMPARE, io::VERIFY].into_iter().chain(reservations) {
        page.iocs[usize::from(opcode)].set(CommandEffects::SUPPORTED);
    }
    for opcode in [io::WRITE, io::WRITE_ZEROES, io::DATASET_MANAGEMENT, io::COPY] {
        page.iocs[usize::from(opcode)].set(CommandEffects::SUPPORTED | CommandEffects::CHANGES_BLOCKS);
    }
    page
}
