//! NVMe 1.4, NVMe over Fabrics 1.1 and NVMe/TCP structures, under the standards' field names.
//!
//! Every type is little-endian and unaligned, so any bytes of the right length can be viewed as one.

/// Declares wire structures with public fields, and checks each one's size. The default is all zeros.
macro_rules! structures {
    ($($(#[$doc:meta])* struct $name:ident: $bytes:literal { $($(#[$note:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable, zerocopy::KnownLayout, zerocopy::Unaligned)]
        #[repr(C)]
        pub struct $name { $($(#[$note])* pub $field: $type,)* }

        impl Default for $name {
            #[inline]
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }

        const _: () = assert!(size_of::<$name>() == $bytes);
    )*};
}

pub mod auth;
pub mod command;
pub mod fabrics;
pub mod identify;
pub mod log;
pub mod register;
mod status;
pub mod tcp;

pub use command::{Command, Completion};
pub use status::Status;
pub use zerocopy::little_endian::{U16, U32, U64, U128};

/// A field of `N` bytes that holds as much of `text` as fits, and then `padding`.
pub fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    let mut field = [padding; N];
    let length = text.len().min(N);
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
    field
}

/// The text in a field, up to its first zero byte and without trailing spaces, if it is UTF-8.
pub fn text(field: &[u8]) -> Option<&str> {
    let end = field.iter().position(|&byte| byte == 0).unwrap_or(field.len());
    Some(str::from_utf8(&field[..end]).ok()?.trim_end_matches(' '))
}
