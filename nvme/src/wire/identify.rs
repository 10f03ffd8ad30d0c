//! The data structures that Identify returns.

use super::{U16, U32, U64, U128};

pub const IDENTIFY_BYTES: usize = 4096;

/// What to identify.
pub mod cns {
    pub const NAMESPACE: u8 = 0x00;
    pub const CONTROLLER: u8 = 0x01;
    pub const ACTIVE_NAMESPACES: u8 = 0x02;
    pub const NAMESPACE_DESCRIPTORS: u8 = 0x03;
    pub const COMMAND_SET_CONTROLLER: u8 = 0x06;
}

/// Types of namespace identification descriptor.
pub mod nidt {
    pub const NGUID: u8 = 2;
    pub const UUID: u8 = 3;
}

/// Bits of [`Controller::oncs`].
pub mod oncs {
    pub const COMPARE: u16 = 1 << 0;
    pub const DATASET_MANAGEMENT: u16 = 1 << 2;
    pub const WRITE_ZEROES: u16 = 1 << 3;
    pub const SAVE_AND_SELECT: u16 = 1 << 4;
    pub const RESERVATIONS: u16 = 1 << 5;
    pub const VERIFY: u16 = 1 << 7;
    pub const COPY: u16 = 1 << 8;
}

structures! {
    struct Controller: 4096 {
        vid: U16,
        ssvid: U16,
        sn: [u8; 20],
        mn: [u8; 40],
        fr: [u8; 8],
        rab: u8,
        ieee: [u8; 3],
        cmic: u8,
        /// The transfer limit is the smallest memory page shifted by this; 0 means none.
        mdts: u8,
        cntlid: U16,
        ver: U32,
        rtd3r: U32,
        rtd3e: U32,
        oaes: U32,
        ctratt: U32,
        rrls: U16,
        reserved102: [u8; 9],
        cntrltype: u8,
        fguid: [u8; 16],
        crdt: [U16; 3],
        reserved134: [u8; 122],
        oacs: U16,
        acl: u8,
        aerl: u8,
        frmw: u8,
        lpa: u8,
        elpe: u8,
        npss: u8,
        avscc: u8,
        apsta: u8,
        wctemp: U16,
        cctemp: U16,
        reserved270: [u8; 50],
        /// In units of 100 ms.
        kas: U16,
        reserved322: [u8; 20],
        anatt: u8,
        anacap: u8,
        anagrpmax: U32,
        nanagrpid: U32,
        reserved352: [u8; 160],
        sqes: u8,
        cqes: u8,
        maxcmd: U16,
        nn: U32,
        oncs: U16,
        fuses: U16,
        fna: u8,
        vwc: u8,
        awun: U16,
        awupf: U16,
        nvscc: u8,
        nwpc: u8,
        acwu: U16,
        ocfs: U16,
        sgls: U32,
        mnan: U32,
        reserved544: [u8; 224],
        subnqn: [u8; 256],
        reserved1024: [u8; 768],
        /// The size of an I/O command capsule, with its 64-byte command, in units of 16 bytes.
        ioccsz: U32,
        iorcsz: U32,
        icdoff: U16,
        fcatt: u8,
        msdbd: u8,
        ofcs: U16,
        reserved1806: [u8; 242],
        psd: [[u8; 32]; 32],
        vs: [u8; 1024],
    }

    struct LbaFormat: 4 {
        /// Metadata bytes in each block.
        ms: U16,
        /// The block size, as a power of two.
        lbads: u8,
        rp: u8,
    }

    struct Namespace: 4096 {
        nsze: U64,
        ncap: U64,
        nuse: U64,
        nsfeat: u8,
        nlbaf: u8,
        flbas: u8,
        mc: u8,
        dpc: u8,
        dps: u8,
        nmic: u8,
        rescap: u8,
        fpi: u8,
        dlfeat: u8,
        nawun: U16,
        nawupf: U16,
        nacwu: U16,
        nabsn: U16,
        nabo: U16,
        nabspf: U16,
        noiob: U16,
        nvmcap: U128,
        npwg: U16,
        npwa: U16,
        npdg: U16,
        npda: U16,
        nows: U16,
        mssrl: U16,
        mcl: U32,
        msrc: u8,
        reserved81: [u8; 11],
        anagrpid: U32,
        reserved96: [u8; 3],
        nsattr: u8,
        nvmsetid: U16,
        endgid: U16,
        nguid: [u8; 16],
        eui64: [u8; 8],
        lbaf: [LbaFormat; 16],
        reserved192: [u8; 192],
        vs: [u8; 3712],
    }

    /// A namespace identification descriptor with a 16-byte identifier.
    struct NamespaceDescriptor: 20 {
        nidt: u8,
        nidl: u8,
        reserved2: [u8; 2],
        nid: [u8; 16],
    }
}

impl Controller {
    /// The most that one command may move, up to `most_bytes`, a power of two. `capabilities` is CAP.
    pub fn transfer_max_bytes(&self, capabilities: u64, most_bytes: usize) -> usize {
        let page_shift = 12 + (capabilities >> super::register::CAP_MPSMIN_SHIFT & 0xf) as u32;
        match self.mdts {
            0 => most_bytes,
            mdts => 1 << (page_shift + u32::from(mdts)).min(most_bytes.ilog2()),
        }
    }
}

impl Namespace {
    /// The format in use.
    pub fn format(&self) -> LbaFormat {
        self.lbaf[usize::from(self.flbas & 0xf)]
    }
}
