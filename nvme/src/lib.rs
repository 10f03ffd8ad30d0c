//! NVMe wire types, the polled device back ends, and the NVMe/TCP host.

pub mod buffer;
pub mod checksum;
pub mod device;
pub mod host;
pub mod mapping;
pub mod wire;
