//! The eight-byte LUN field (SAM-5, 4.7).

use spillway_engine::LunId;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const FLAT_SPACE: u16 = 0x4000;
const ID_MASK: u16 = 0x3fff;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct LunField([u8; 8]);

impl LunField {
    /// Peripheral addressing below 256, and flat space addressing from there to 16383.
    pub fn new(id: LunId) -> Option<Self> {
        let id = u16::try_from(id.0).ok().filter(|&id| id <= ID_MASK)?;
        let level = if id < 256 { id } else { FLAT_SPACE | id };
        Some(Self((u64::from(level) << 48).to_be_bytes()))
    }

    /// Takes either method for any ID, since libiscsi sends a plain 16-bit number.
    #[inline]
    pub fn id(self) -> Option<LunId> {
        let field = u64::from_be_bytes(self.0);
        let level = (field >> 48) as u16;
        (field << 16 == 0 && level <= FLAT_SPACE | ID_MASK).then_some(LunId((level & ID_MASK).into()))
    }
}
