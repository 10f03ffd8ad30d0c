//! The unit attentions that wait for one nexus on one LUN (SAM-5, 5.14).

use serde::{Deserialize, Serialize};

use super::Sense;

/// In the order in which they are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Attention {
    PowerOn,
    TargetReset,
    LunReset,
    ReservationsPreempted,
    ReservationsReleased,
    RegistrationsPreempted,
    ModesChanged,
    CapacityChanged,
    AccessStateChanged,
    SoftThresholdReached,
}

const SENSES: [Sense; 10] = [
    Sense::attention(0x29, 0x00),
    Sense::attention(0x29, 0x02),
    Sense::attention(0x29, 0x03),
    Sense::attention(0x2a, 0x03),
    Sense::attention(0x2a, 0x04),
    Sense::attention(0x2a, 0x05),
    Sense::attention(0x2a, 0x01),
    Sense::attention(0x2a, 0x09),
    Sense::attention(0x2a, 0x06),
    Sense::attention(0x38, 0x07),
];

/// Belongs to the nexus: it is reported once, on whichever LUN gets the next command.
pub(super) const LUNS_CHANGED: Sense = Sense::attention(0x3f, 0x0e);

/// Each kind waits at most once.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Attentions(u16);

impl Attentions {
    pub fn raise(&mut self, attention: Attention) {
        self.0 |= 1 << attention as u16;
    }

    #[inline]
    pub fn take(&mut self) -> Option<Sense> {
        let sense = *SENSES.get(self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(sense)
    }
}
