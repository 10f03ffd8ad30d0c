//! NVMe wire types, the polled device back ends, the NVMe/TCP host, and the direct path.

pub mod buffer;
pub mod checksum;
pub mod device;
pub mod direct;
pub mod host;
pub mod mapping;
pub mod wire;
