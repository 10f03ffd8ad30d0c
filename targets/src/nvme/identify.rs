//! Identify: what a controller and its namespaces say about themselves.

use spillway_engine::{BLOCK_BYTES, Lun, TRANSFER_MAX_BYTES, Table};
use spillway_nvme::direct::VENDOR;
use spillway_nvme::wire::fabrics::DISCOVERY_NQN;
use spillway_nvme::wire::identify::{self, IDENTIFY_BYTES, NamespaceDescriptor, cns, nidt, oncs};
use spillway_nvme::wire::register::VERSION_1_4;
use spillway_nvme::wire::{Command, Completion, Status, padded};
use zerocopy::IntoBytes;

use super::abort::ABORTS_MAX;
use super::admin::{Admin, KEEP_ALIVE_GRANULE_MS};
use super::events::EVENT_REQUESTS_MAX;
use super::health::ERRORS_MAX;
use super::namespaces::Namespaces;
use super::steps::{COPY_MAX_BYTES, COPY_RANGE_MAX_BLOCKS, COPY_RANGES_MAX};
use super::{IN_CAPSULE_MAX_BYTES, NAMESPACES_MAX, QUEUE_ENTRIES_MAX, access};

pub const FIRMWARE: &str = env!("CARGO_PKG_VERSION");
const MEMORY_PAGE_BYTES: u64 = 4096;

impl Admin {
    pub fn identify(&self, command: &Command, namespaces: &Namespaces) -> Result<Vec<u8>, Status> {
        let nsid = command.nsid.get();
        let lun = namespaces.get(nsid);
        let mut bytes = match command.cdw10.get() as u8 {
            cns::CONTROLLER if self.is_discovery() => self.any_controller().as_bytes().to_vec(),
            cns::CONTROLLER => self.io_controller(namespaces.table()).as_bytes().to_vec(),
            _ if self.is_discovery() => return Err(Status::INVALID_FIELD),
            cns::NAMESPACE if (1..=NAMESPACES_MAX).contains(&nsid) => {
                lun.map_or(Vec::new(), |lun| namespace(lun, namespaces).as_bytes().to_vec())
            }
            cns::ACTIVE_NAMESPACES if nsid < u32::MAX - 1 => namespaces
                .ids()
                .filter(|&id| id > nsid)
                .flat_map(u32::to_le_bytes)
                .take(IDENTIFY_BYTES)
                .collect(),
            cns::NAMESPACE | cns::ACTIVE_NAMESPACES => return Err(Status::INVALID_NAMESPACE),
            cns::NAMESPACE_DESCRIPTORS => {
                let nid = lun.ok_or(Status::INVALID_NAMESPACE)?.uuid.into_bytes();
                let descriptor = |nidt| NamespaceDescriptor { nidt, nidl: 16, nid, ..Default::default() };
                [nidt::NGUID, nidt::UUID].map(descriptor).as_bytes().to_vec()
            }
            // Linux asks whatever the version. Zeros say that there are no further limits.
            cns::COMMAND_SET_CONTROLLER if command.cdw11.get() >> 24 == 0 => Vec::new(),
            _ => return Err(Status::INVALID_FIELD),
        };
        bytes.resize(IDENTIFY_BYTES, 0);
        Ok(bytes)
    }

    /// All that a discovery controller reports.
    fn any_controller(&self) -> identify::Controller {
        identify::Controller {
            sn: padded(&self.subsystem.serial, b' '),
            mn: padded(VENDOR, b' '),
            fr: padded(FIRMWARE, b' '),
            mdts: (TRANSFER_MAX_BYTES / MEMORY_PAGE_BYTES).ilog2() as u8,
            cntlid: self.controller.id.into(),
            ver: VERSION_1_4.into(),
            oaes: self.supported_notices().into(),
            cntrltype: 2, // Discovery.
            aerl: EVENT_REQUESTS_MAX as u8 - 1,
            lpa: 1 << 2, // Log pages take an offset.
            kas: ((KEEP_ALIVE_GRANULE_MS / 100) as u16).into(),
            maxcmd: QUEUE_ENTRIES_MAX.into(),
            sgls: (1 | 1 << 20 | 1 << 21).into(), // Offsets in capsules, and transport data blocks.
            subnqn: padded(DISCOVERY_NQN, 0),
            msdbd: 1,
            ..identify::Controller::default()
        }
    }

    fn io_controller(&self, table: &Table) -> identify::Controller {
        let commands = oncs::COMPARE
            | oncs::DATASET_MANAGEMENT
            | oncs::WRITE_ZEROES
            | oncs::SAVE_AND_SELECT
            | oncs::RESERVATIONS
            | oncs::VERIFY
            | oncs::COPY;
        identify::Controller {
            cmic: 1 | 1 << 1 | 1 << 3, // Several ports, several controllers, ANA.
            ctratt: 1.into(),          // Host identifiers of 128 bits.
            cntrltype: 1,              // I/O.
            acl: ABORTS_MAX as u8 - 1,
            frmw: 1 | 1 << 1,     // One firmware slot, read only.
            lpa: 1 << 1 | 1 << 2, // The effects log, and offsets.
            elpe: ERRORS_MAX as u8 - 1,
            anatt: 10,
            anacap: 0b111 | 1 << 6, // Optimized, non-optimized and inaccessible; a namespace keeps its group.
            anagrpmax: access::groups_max(table).into(),
            nanagrpid: access::groups_max(table).into(),
            sqes: 0x66,
            cqes: 0x44,
            nn: NAMESPACES_MAX.into(),
            oncs: commands.into(),
            fuses: 1.into(), // Compare and Write.
            vwc: 0b111,      // A volatile cache, and Flush takes all namespaces at once.
            ocfs: 1.into(),  // Copy ranges of format 0.
            mnan: NAMESPACES_MAX.into(),
            subnqn: padded(&self.subsystem.name, 0),
            ioccsz: ((size_of::<Command>() + IN_CAPSULE_MAX_BYTES) as u32 / 16).into(),
            iorcsz: (size_of::<Completion>() as u32 / 16).into(),
            ..self.any_controller()
        }
    }
}

fn namespace(lun: &Lun, namespaces: &Namespaces) -> identify::Namespace {
    let sector = u64::from(lun.sector_bytes);
    let sectors = (lun.size_bytes / sector).into();
    // The store's block, zero-based: the unit of atomicity, of allocation and of good writes.
    let block = ((BLOCK_BYTES / sector) as u16 - 1).into();
    let stripe = lun.stripe_bytes.and_then(|bytes| u16::try_from(bytes / sector).ok());
    let mut namespace = identify::Namespace {
        nsze: sectors,
        ncap: sectors,
        nuse: (namespaces.used_bytes(lun) / sector).into(),
        nsfeat: 1 | 1 << 1 | 1 << 3 | 1 << 4, // Thin, its own atomic units, an NGUID never reused, preferred sizes.
        nmic: 1,                              // Shared.
        rescap: 0xff,                         // Every type, persistence, and keys ignored as in NVMe 1.3.
        dlfeat: 1 | 1 << 3,                   // Deallocated blocks read as zeros; Write Zeroes deallocates.
        nawun: block,
        nawupf: block,
        nacwu: block,
        nabsn: block,
        nabspf: block,
        noiob: stripe.unwrap_or(0).into(),
        nvmcap: u128::from(lun.size_bytes).into(),
        npwg: block,
        npwa: block,
        npdg: block,
        npda: block,
        nows: block,
        mssrl: COPY_RANGE_MAX_BLOCKS.into(),
        mcl: ((COPY_MAX_BYTES / sector) as u32).into(),
        msrc: (COPY_RANGES_MAX - 1) as u8,
        anagrpid: access::group_of(namespaces.table(), lun.id.0).into(),
        nsattr: lun.read_only.into(),
        nguid: lun.uuid.into_bytes(),
        ..identify::Namespace::default()
    };
    namespace.lbaf[0].lbads = sector.ilog2() as u8;
    namespace
}
