//! Log pages, and the asynchronous events that point to them.

use super::{U16, U32, U64, U128};

/// Log page identifiers.
pub mod lid {
    pub const ERROR: u8 = 0x01;
    pub const HEALTH: u8 = 0x02;
    pub const FIRMWARE_SLOT: u8 = 0x03;
    pub const CHANGED_NAMESPACES: u8 = 0x04;
    pub const COMMAND_EFFECTS: u8 = 0x05;
    pub const ANA: u8 = 0x0c;
    pub const DISCOVERY: u8 = 0x70;
    pub const RESERVATION_NOTIFICATION: u8 = 0x80;
}

/// Bits of the Asynchronous Event Configuration feature and of `oaes`.
pub mod notice {
    pub const NAMESPACE_ATTRIBUTES: u32 = 1 << 8;
    pub const ANA_CHANGE: u32 = 1 << 11;
    pub const DISCOVERY_CHANGE: u32 = 1 << 31;
}

/// In dword 10 of Get Log Page: reading the page does not clear its event.
pub const CDW10_RETAIN_EVENT: u32 = 1 << 15;

/// The states of an ANA group.
pub mod ana {
    pub const OPTIMIZED: u8 = 1;
    pub const NON_OPTIMIZED: u8 = 2;
    pub const INACCESSIBLE: u8 = 3;
}

structures! {
    struct ErrorEntry: 64 {
        error_count: U64,
        sqid: U16,
        cid: U16,
        status: U16,
        parameter_location: U16,
        lba: U64,
        nsid: U32,
        vendor_log: u8,
        trtype: u8,
        reserved30: [u8; 34],
    }

    /// SMART / Health Information.
    struct Health: 512 {
        critical_warning: u8,
        temperature: U16,
        available_spare: u8,
        available_spare_threshold: u8,
        percentage_used: u8,
        reserved6: [u8; 26],
        /// In thousands of 512 bytes, rounded up.
        data_units_read: U128,
        data_units_written: U128,
        host_read_commands: U128,
        host_write_commands: U128,
        /// In minutes.
        controller_busy_time: U128,
        power_cycles: U128,
        power_on_hours: U128,
        unsafe_shutdowns: U128,
        media_errors: U128,
        error_log_entries: U128,
        reserved192: [u8; 320],
    }

    struct FirmwareSlots: 512 {
        afi: u8,
        reserved1: [u8; 7],
        frs: [[u8; 8]; 7],
        reserved64: [u8; 448],
    }

    /// Commands Supported and Effects, by opcode.
    struct CommandEffects: 4096 {
        acs: [U32; 256],
        iocs: [U32; 256],
        reserved2048: [u8; 2048],
    }

    struct AnaHeader: 16 {
        change_count: U64,
        groups: U16,
        reserved10: [u8; 6],
    }

    /// Followed by its namespace IDs, in order.
    struct AnaGroup: 32 {
        group_id: U32,
        namespaces: U32,
        change_count: U64,
        state: u8,
        reserved17: [u8; 15],
    }

    struct DiscoveryHeader: 1024 {
        genctr: U64,
        numrec: U64,
        recfmt: U16,
        reserved18: [u8; 1006],
    }

    struct DiscoveryEntry: 1024 {
        trtype: u8,
        adrfam: u8,
        subtype: u8,
        treq: u8,
        portid: U16,
        cntlid: U16,
        asqsz: U16,
        reserved10: [u8; 22],
        trsvcid: [u8; 32],
        reserved64: [u8; 192],
        subnqn: [u8; 256],
        traddr: [u8; 256],
        tsas: [u8; 256],
    }

    struct ReservationNotification: 64 {
        log_page_count: U64,
        notification_type: u8,
        available_pages: u8,
        reserved10: [u8; 2],
        nsid: U32,
        reserved16: [u8; 48],
    }
}

impl CommandEffects {
    pub const SUPPORTED: u32 = 1 << 0;
    pub const CHANGES_BLOCKS: u32 = 1 << 1;
}

impl DiscoveryEntry {
    pub const TRTYPE_TCP: u8 = 3;
    pub const ADRFAM_IPV4: u8 = 1;
    pub const ADRFAM_IPV6: u8 = 2;
    pub const SUBTYPE_NVM: u8 = 2;
    pub const TREQ_CAN_DISABLE_SQ_FLOW_CONTROL: u8 = 1 << 2;
}
