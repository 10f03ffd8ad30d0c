//! Get Log Page. Each page is built whole, and the host gets the part that it asked for.

use std::net::SocketAddr;

use spillway_engine::{NodeId, TRANSFER_MAX_BYTES};
use spillway_nvme::direct::{self, Counts};
use spillway_nvme::wire::command::{NSID_ALL, admin, io};
use spillway_nvme::wire::fabrics::CNTLID_DYNAMIC;
use spillway_nvme::wire::log::{CDW10_RETAIN_EVENT, CommandEffects};
use spillway_nvme::wire::log::{DiscoveryEntry, DiscoveryHeader, ErrorEntry, FirmwareSlots, lid};
use spillway_nvme::wire::{Command, Status, padded};
use zerocopy::IntoBytes;

use super::admin::Admin;
use super::health::ERRORS_MAX;
use super::identify::FIRMWARE;
use super::namespaces::Namespaces;
use super::{QUEUE_ENTRIES_MAX, access};
use crate::net::reachable_addresses;
use crate::placement;

const ANA_GROUPS_ONLY: u32 = 1 << 8;
/// Each node numbers its ports in a range of its own.
const PORTS_PER_NODE: u16 = 1000;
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
            (lid::ANA, false) => {
                let (changes, groups_only) = (self.events.ana_changes, cdw10 & ANA_GROUPS_ONLY != 0);
                let page = access::log(namespaces, &self.controller.outages, changes, groups_only);
                (page, access::log_max_bytes(namespaces.table()))
            }
            (direct::LOG_PAGE, false) => {
                let lun = namespaces.get(command.nsid.get());
                let record =
                    lun.and_then(|lun| placement::record(namespaces.table(), lun, Counts::default()));
                let record = record.ok_or(Status::INVALID_NAMESPACE)?;
                self.controller.note_location_record();
                (record, direct::RECORD_MAX_BYTES)
            }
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

    /// The port ID and address of each way in, on this node and the others. A host that could not connect
    /// finds none.
    pub fn portals(&self, namespaces: &Namespaces) -> Vec<(u16, SocketAddr)> {
        let (subsystem, table, local) = (&self.subsystem, namespaces.table(), self.peer.local);
        if !namespaces.is_welcome || !subsystem.authority.knows(&self.controller.host.nqn) {
            return Vec::new();
        }
        let mut nodes = vec![(table.node, reachable_addresses(&subsystem.addresses, local))];
        if let Some(fellowship) = subsystem.reservations.fellowship() {
            nodes.extend(fellowship.portals(table, |endpoints| endpoints.nvme_tcp.as_ref(), local));
        }
        let numbered = |(node, addresses): (NodeId, Vec<SocketAddr>)| {
            (1..=PORTS_PER_NODE).map(move |port| (node.0 - 1) * PORTS_PER_NODE + port).zip(addresses)
        };
        nodes.into_iter().flat_map(numbered).collect()
    }

    /// The secure channel is left as "not specified", because some hosts take "not required" as an offer
    /// of TLS.
    fn discovery(&mut self, namespaces: &Namespaces) -> Vec<u8> {
        // Read first, so that a change in between makes the host read again.
        let generation =
            self.subsystem.reservations.fellowship().map_or(0, |others| others.portals_generation());
        let portals = self.portals(namespaces);
        let entry = |&(port_id, address): &(u16, SocketAddr)| DiscoveryEntry {
            trtype: DiscoveryEntry::TRTYPE_TCP,
            adrfam: if address.is_ipv4() { DiscoveryEntry::ADRFAM_IPV4 } else { DiscoveryEntry::ADRFAM_IPV6 },
            subtype: DiscoveryEntry::SUBTYPE_NVM,
            treq: DiscoveryEntry::TREQ_CAN_DISABLE_SQ_FLOW_CONTROL,
            portid: port_id.into(),
            cntlid: CNTLID_DYNAMIC.into(),
            asqsz: QUEUE_ENTRIES_MAX.into(),
            trsvcid: padded(&address.port().to_string(), b' '),
            subnqn: padded(&self.subsystem.name, 0),
            traddr: padded(&address.ip().to_string(), b' '),
            ..DiscoveryEntry::default()
        };
        let entries: Vec<_> = portals.iter().map(entry).collect();
        self.known_portals.get_or_insert(portals);
        let (genctr, numrec) = ((namespaces.epoch + generation).into(), (entries.len() as u64).into());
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
