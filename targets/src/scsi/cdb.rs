//! Command descriptor blocks, and the four layouts that most commands share.

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A CDB, padded to 16 bytes. No longer one is supported.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(transparent)]
pub struct Cdb(pub [u8; 16]);

/// The byte that holds the flags or the service action in every layout.
pub(super) const FLAGS_FIELD: usize = 1;
/// The byte at which the LBA, or a page code, starts.
pub(super) const LBA_FIELD: usize = 2;

#[derive(FromBytes)]
#[repr(C)]
struct Cdb6 {
    /// The operation code, three reserved bits and the LBA.
    head: U32,
    length: u8,
}

#[derive(FromBytes)]
#[repr(C)]
struct Cdb10 {
    head: [u8; 2],
    lba: U32,
    group: u8,
    length: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct Cdb12 {
    head: [u8; 2],
    lba: U32,
    length: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Cdb16 {
    head: [u8; 2],
    lba: U64,
    length: U32,
}

/// A logical block address.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lba(pub u64);

impl Cdb {
    #[inline]
    pub(super) fn opcode(&self) -> u8 {
        self.0[0]
    }

    #[inline]
    pub(super) fn flags(&self) -> u8 {
        self.0[FLAGS_FIELD]
    }

    pub(super) fn service_action(&self) -> u8 {
        self.flags() & 0x1f
    }

    /// The start of the CDB in a command's own layout.
    #[inline]
    pub(super) fn view<T: FromBytes>(&self) -> T {
        const { assert!(size_of::<T>() <= size_of::<Self>()) };
        T::read_from_prefix(&self.0).expect("the size was asserted").0
    }

    /// What the group code says (SPC-4, 4.2.5.1).
    #[inline]
    pub(super) fn size(&self) -> usize {
        match self.opcode() >> 5 {
            0 => 6,
            1 | 2 => 10,
            5 => 12,
            _ => 16,
        }
    }

    #[inline]
    pub(super) fn lba(&self) -> Lba {
        Lba(match self.size() {
            6 => (self.view::<Cdb6>().head.get() & 0x1f_ffff).into(),
            10 => self.view::<Cdb10>().lba.into(),
            12 => self.view::<Cdb12>().lba.into(),
            _ => self.view::<Cdb16>().lba.into(),
        })
    }

    /// The transfer, allocation or parameter list length.
    #[inline]
    pub(super) fn length(&self) -> u32 {
        match self.size() {
            6 => self.view::<Cdb6>().length.into(),
            10 => self.view::<Cdb10>().length.into(),
            12 => self.view::<Cdb12>().length.into(),
            _ => self.view::<Cdb16>().length.into(),
        }
    }

    /// The byte at which [`Self::length`] starts.
    pub(super) fn length_field(&self) -> usize {
        match self.size() {
            6 => offset_of!(Cdb6, length),
            10 => offset_of!(Cdb10, length),
            12 => offset_of!(Cdb12, length),
            _ => offset_of!(Cdb16, length),
        }
    }
}
