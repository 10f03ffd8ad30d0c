//! Status codes, and their names for messages.

use std::fmt;

/// The status code type in the high byte, and the status code in the low one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0x000,
    INVALID_OPCODE = 0x001,
    INVALID_FIELD = 0x002,
    COMMAND_ID_CONFLICT = 0x003,
    DATA_TRANSFER_ERROR = 0x004,
    INTERNAL_ERROR = 0x006,
    ABORT_REQUESTED = 0x007,
    ABORTED_BY_QUEUE_DELETION = 0x008,
    FAILED_FUSED_COMMAND = 0x009,
    MISSING_FUSED_COMMAND = 0x00a,
    INVALID_NAMESPACE = 0x00b,
    COMMAND_SEQUENCE_ERROR = 0x00c,
    DATA_SGL_LENGTH_INVALID = 0x00f,
    SGL_DESCRIPTOR_TYPE_INVALID = 0x011,
    ATOMIC_WRITE_UNIT_EXCEEDED = 0x014,
    SGL_OFFSET_INVALID = 0x016,
    HOST_IDENTIFIER_INCONSISTENT_FORMAT = 0x018,
    ABORTED_BY_PREEMPT = 0x01b,
    NAMESPACE_WRITE_PROTECTED = 0x020,
    COMMAND_INTERRUPTED = 0x021,
    TRANSIENT_TRANSPORT_ERROR = 0x022,
    LBA_OUT_OF_RANGE = 0x080,
    CAPACITY_EXCEEDED = 0x081,
    NAMESPACE_NOT_READY = 0x082,
    RESERVATION_CONFLICT = 0x083,
    ABORT_LIMIT_EXCEEDED = 0x103,
    ASYNC_EVENT_LIMIT_EXCEEDED = 0x105,
    INVALID_LOG_PAGE = 0x109,
    FEATURE_NOT_SAVEABLE = 0x10d,
    FEATURE_NOT_CHANGEABLE = 0x10e,
    FEATURE_NOT_NAMESPACE_SPECIFIC = 0x10f,
    WRITE_FAULT = 0x280,
    UNRECOVERED_READ_ERROR = 0x281,
    COMPARE_FAILURE = 0x285,
    CONNECT_INCOMPATIBLE_FORMAT = 0x180,
    CONNECT_CONTROLLER_BUSY = 0x181,
    CONNECT_INVALID_PARAMETERS = 0x182,
    CONNECT_INVALID_HOST = 0x184,
    AUTHENTICATION_REQUIRED = 0x191,
    COMMAND_SIZE_LIMIT_EXCEEDED = 0x183,
    INTERNAL_PATH_ERROR = 0x300,
    ASYMMETRIC_ACCESS_INACCESSIBLE = 0x302,
}

impl Status {
    const CODE_MASK: u16 = 0x7ff;
    /// In a completion's status word: the error log has more to say.
    pub const MORE: u16 = 1 << 14;
    /// In a completion's status word: the same command would fail again.
    pub const DO_NOT_RETRY: u16 = 1 << 15;

    /// From a completion's status word.
    #[inline]
    pub fn from_field(field: u16) -> Self {
        Self(field >> 1 & Self::CODE_MASK)
    }

    /// As a completion's status word, with no other bit set.
    #[inline]
    pub fn to_field(self) -> u16 {
        self.0 << 1
    }

    #[inline]
    pub fn is_success(self) -> bool {
        self == Self::SUCCESS
    }

    /// Whether the fault is the path's, so that the command may succeed on another.
    #[inline]
    pub fn is_path_error(self) -> bool {
        self.0 >> 8 == 3
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "status {:#05x}", self.0)?;
        self.name().map_or(Ok(()), |name| write!(f, " ({})", name.to_lowercase().replace('_', " ")))
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
