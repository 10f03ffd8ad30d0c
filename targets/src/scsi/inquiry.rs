//! INQUIRY: the standard data and the vital product data pages (SPC-4, 6.6 and 7.8; SBC-3, 6.6).

use std::mem::offset_of;

use spillway_engine::{Lun, TRANSFER_MAX_BYTES};
use spillway_nvme::direct::VENDOR;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::block::{ATOMIC_BLOCKS, COMPARE_AND_WRITE_MAX_BLOCKS, sectors_per_block};
use super::cdb::FLAGS_FIELD;
use super::commands::require;
use super::provisioning::{UNMAP_MAX_BLOCKS, UNMAP_MAX_DESCRIPTORS, WRITE_SAME_MAX_BLOCKS};
use super::{Cdb, Failure, Nexus, Plan, Sense};

const DIRECT_ACCESS: u8 = 0x00;
/// Qualifier 3 and type 1Fh. Initiators that find this at LUN 0 go on to REPORT LUNS.
const NO_DEVICE: u8 = 0x7f;

#[derive(FromBytes)]
#[repr(C)]
struct InquiryCdb {
    head: [u8; 2],
    page_code: u8,
    allocation_length: U16,
}

type Page = fn(&Nexus, &Lun) -> Vec<u8>;

const PAGES: [(u8, Page); 8] = [
    (0x00, |_, _| PAGES.iter().map(|&(code, _)| code).collect()),
    (0x80, |_, lun| serial_number(lun).into_bytes()),
    (0x83, device_identification),
    (0x86, |_, _| extended_inquiry()),
    (0xb0, |_, lun| block_limits(lun)),
    (0xb1, |_, _| block_device_characteristics()),
    (0xb2, |_, _| logical_block_provisioning()),
    // No size and no multiplier: each descriptor of REPORT REFERRALS is one segment.
    (0xb3, |_, _| vec![0; 12]),
];

pub(super) fn inquiry(nexus: &Nexus, lun: Option<&Lun>, cdb: &Cdb) -> Result<Plan, Failure> {
    const EVPD: u8 = 0x01;
    const CMDDT: u8 = 0x02;
    let InquiryCdb { page_code, allocation_length, .. } = cdb.view();
    require(cdb.flags() & CMDDT == 0, FLAGS_FIELD)?;
    if cdb.flags() & EVPD == 0 {
        require(page_code == 0, offset_of!(InquiryCdb, page_code))?;
        return Ok(Plan::reply(standard(lun.is_some(), nexus.table.chart.is_cluster()), allocation_length));
    }
    let lun = lun.ok_or(Sense::LUN_NOT_SUPPORTED)?;
    let page = PAGES.iter().find(|&&(code, _)| code == page_code);
    let body = page.ok_or(Sense::invalid_field(offset_of!(InquiryCdb, page_code)))?.1(nexus, lun);
    let data = [&[DIRECT_ACCESS, page_code], U16::new(body.len() as u16).as_bytes(), &body].concat();
    Ok(Plan::reply(data, allocation_length))
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct Standard {
    peripheral: u8,
    removable: u8,
    version: u8,
    response_data_format: u8,
    additional_length: u8,
    flags: [u8; 3],
    vendor: [u8; 8],
    product: [u8; 16],
    revision: [u8; 4],
    vendor_specific: [u8; 22],
    version_descriptors: [U16; 8],
    reserved: [u8; 22],
}

fn padded<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(b' '))
}

fn standard(is_present: bool, has_several_ports: bool) -> Vec<u8> {
    const SPC_4: u8 = 6;
    const HISUP: u8 = 0x10;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const IMPLICIT_ALUA: u8 = 0x10;
    const MULTIP: u8 = 0x10;
    const CMDQUE: u8 = 0x02;
    // SAM-5, iSCSI, SPC-4 and SBC-3.
    const STANDARDS: [u16; 8] = [0x00a0, 0x0960, 0x0460, 0x04c0, 0, 0, 0, 0];
    let standard = Standard {
        peripheral: if is_present { DIRECT_ACCESS } else { NO_DEVICE },
        version: SPC_4,
        response_data_format: HISUP | 2,
        additional_length: (size_of::<Standard>() - offset_of!(Standard, flags)) as u8,
        flags: [IMPLICIT_ALUA | THIRD_PARTY_COPY, if has_several_ports { MULTIP } else { 0 }, CMDQUE],
        vendor: padded(VENDOR),
        product: padded("Thin LUN"),
        revision: padded(concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"))),
        version_descriptors: STANDARDS.map(U16::new),
        ..Standard::new_zeroed()
    };
    standard.as_bytes().to_vec()
}

fn serial_number(lun: &Lun) -> String {
    lun.uuid.simple().to_string()
}

const BINARY: u8 = 0x01;

fn designator(protocol_and_code_set: u8, association_and_type: u8, value: &[u8]) -> Vec<u8> {
    [&[protocol_and_code_set, association_and_type, 0, value.len() as u8], value].concat()
}

/// The descriptors that name the LUN itself, by any of which EXTENDED COPY may refer to it.
pub(super) fn lun_designators(lun: &Lun) -> [Vec<u8>; 3] {
    const ASCII: u8 = 0x02;
    const T10_VENDOR_ID: u8 = 0x1;
    const NAA: u8 = 0x3;
    const UUID: u8 = 0xa;
    // The other NAA formats need an IEEE company ID.
    const LOCALLY_ASSIGNED: u64 = 0x3 << 60;
    let (high, low) = lun.uuid.as_u64_pair();
    [
        designator(BINARY, NAA, &(LOCALLY_ASSIGNED | (high ^ low) & (u64::MAX >> 4)).to_be_bytes()),
        designator(ASCII, T10_VENDOR_ID, format!("{VENDOR}{}", serial_number(lun)).as_bytes()),
        designator(BINARY, UUID, &[&[0x10, 0], &lun.uuid.as_bytes()[..]].concat()),
    ]
}

/// Ends a name with one to four zeros, at a multiple of four bytes.
pub(super) fn terminated(name: &str) -> Vec<u8> {
    let mut bytes = name.as_bytes().to_vec();
    bytes.resize((name.len() + 1).next_multiple_of(4), 0);
    bytes
}

fn device_identification(nexus: &Nexus, lun: &Lun) -> Vec<u8> {
    const ISCSI: u8 = 0x50;
    const UTF_8: u8 = 0x03;
    const OF_PORT: u8 = 0x90;
    const OF_DEVICE: u8 = 0xa0;
    const RELATIVE_PORT: u8 = 0x4;
    const PORT_GROUP: u8 = 0x5;
    const NAME_STRING: u8 = 0x8;
    let (name, port) = (&nexus.server.name, u32::from(nexus.table.node.0));
    let target = [
        designator(ISCSI | BINARY, OF_PORT | RELATIVE_PORT, &port.to_be_bytes()),
        designator(ISCSI | BINARY, OF_PORT | PORT_GROUP, &port.to_be_bytes()),
        designator(ISCSI | UTF_8, OF_PORT | NAME_STRING, &terminated(&format!("{name},t,{port:#06x}"))),
        designator(ISCSI | UTF_8, OF_DEVICE | NAME_STRING, &terminated(name)),
    ];
    [lun_designators(lun).concat(), target.concat()].concat()
}

/// `start`, and zeros up to the 60 bytes that these pages have.
fn long_page(start: &[u8]) -> Vec<u8> {
    let mut body = start.to_vec();
    body.resize(60, 0);
    body
}

fn extended_inquiry() -> Vec<u8> {
    const HEADSUP_ORDSUP_SIMPSUP: u8 = 0x07;
    const V_SUP: u8 = 0x01;
    const LUICLR: u8 = 0x01;
    const R_SUP: u8 = 0x10;
    long_page(&[0, HEADSUP_ORDSUP_SIMPSUP, V_SUP, LUICLR, R_SUP])
}

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct BlockLimits {
    wsnz: u8,
    maximum_compare_and_write_length: u8,
    optimal_transfer_length_granularity: U16,
    maximum_transfer_length: U32,
    optimal_transfer_length: U32,
    maximum_prefetch_length: U32,
    maximum_unmap_lba_count: U32,
    maximum_unmap_block_descriptor_count: U32,
    optimal_unmap_granularity: U32,
    unmap_granularity_alignment: U32,
    maximum_write_same_length: U64,
    maximum_atomic_transfer_length: U32,
    atomic_alignment: U32,
}

fn block_limits(lun: &Lun) -> Vec<u8> {
    const UGAVALID: u32 = 1 << 31;
    let transfer = U32::new(TRANSFER_MAX_BYTES as u32 / lun.sector_bytes);
    // Where each sector is a block there is no granularity to report. Reporting one would make QEMU 7.2 keep
    // an allocation map, whose upkeep fails an assertion with 4096-byte sectors.
    let unmap_granularity = Some(sectors_per_block(lun)).filter(|&sectors| sectors > 1).unwrap_or(0);
    let limits = BlockLimits {
        wsnz: 1,
        maximum_compare_and_write_length: COMPARE_AND_WRITE_MAX_BLOCKS,
        optimal_transfer_length_granularity: U16::new(sectors_per_block(lun) as u16),
        maximum_transfer_length: transfer,
        optimal_transfer_length: transfer,
        maximum_unmap_lba_count: UNMAP_MAX_BLOCKS.into(),
        maximum_unmap_block_descriptor_count: UNMAP_MAX_DESCRIPTORS.into(),
        optimal_unmap_granularity: unmap_granularity.into(),
        unmap_granularity_alignment: UGAVALID.into(),
        maximum_write_same_length: U64::new(WRITE_SAME_MAX_BLOCKS.into()),
        maximum_atomic_transfer_length: ATOMIC_BLOCKS.into(),
        atomic_alignment: ATOMIC_BLOCKS.into(),
        ..BlockLimits::default()
    };
    long_page(limits.as_bytes())
}

fn block_device_characteristics() -> Vec<u8> {
    const NON_ROTATING: u16 = 1;
    long_page(&NON_ROTATING.to_be_bytes())
}

fn logical_block_provisioning() -> Vec<u8> {
    const LBPU_LBPWS_LBPWS10_LBPRZ: u8 = 0xe4;
    const THIN: u8 = 0x02;
    vec![0, LBPU_LBPWS_LBPWS10_LBPRZ, THIN, 0]
}
