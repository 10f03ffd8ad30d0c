//! The SCSI device server (SPC-4, SBC-3), free of any transport.
//!
//! A [`Nexus`] turns a CDB into a [`Plan`], which the transport carries out: it gathers the data, talks to
//! the engine and sends the status. Reads, writes and flushes are plain values that map to one engine
//! request. Whatever takes several steps is a [`Procedure`].

mod address;
mod attention;
mod block;
mod cdb;
mod commands;
mod copy;
mod inquiry;
mod mode;
mod nexus;
mod opcodes;
mod paths;
mod primary;
mod provisioning;
mod reserve;
mod sense;
mod server;
mod verify;

pub use address::LunField;
pub use cdb::Cdb;
pub use nexus::{Abort, Nexus, Reset};
pub use sense::{Failure, Sense};
pub(crate) use server::News;
pub use server::Server;
use spillway_engine::{Buffer, Completion, LunKey, Operation, Port, Request};

/// Bytes of one LUN.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub lun: LunKey,
    pub offset: u64,
    pub length: u64,
}

impl Extent {
    /// The transport sets the tag.
    #[inline]
    pub fn request(self, operation: Operation, buffer: Option<Buffer>) -> Request {
        Request { lun: self.lun, operation, offset: self.offset, length: self.length, buffer, tag: 0 }
    }

    fn whole(lun: LunKey) -> Self {
        Self { lun, offset: 0, length: 1 }
    }

    /// The start of the extent, up to the next multiple of `bytes` in the LUN.
    fn front(self, bytes: u64) -> Self {
        Self { length: self.length.min(bytes - self.offset % bytes), ..self }
    }

    fn advance(&mut self, bytes: u64) {
        self.offset += bytes;
        self.length -= bytes;
    }
}

pub enum Work {
    /// GOOD, with this data.
    Reply(Vec<u8>),
    Fail(Failure),
    /// With `flush_first`, the LUN is flushed and then read.
    Read {
        extent: Extent,
        flush_first: bool,
    },
    /// The command's data is the request's buffer.
    Write {
        extent: Extent,
        operation: Operation,
    },
    Flush(Extent),
    Run(Box<dyn Procedure>),
}

/// What one command comes to.
pub struct Plan {
    pub work: Work,
    /// How much of the initiator's data the work needs: never more than was offered.
    pub data_out_bytes: u32,
    /// How much the CDB names, from which the residual follows.
    pub named_out_bytes: u32,
}

impl Plan {
    /// Sends no more of `data` than the CDB's allocation length.
    fn reply(mut data: Vec<u8>, allocation_bytes: impl Into<u32>) -> Self {
        data.truncate(allocation_bytes.into() as usize);
        Work::Reply(data).into()
    }

    fn good() -> Self {
        Work::Reply(Vec::new()).into()
    }

    fn run(procedure: impl Procedure + 'static) -> Self {
        Work::Run(Box::new(procedure)).into()
    }

    fn taking(self, bytes: u32) -> Self {
        Self { data_out_bytes: bytes, named_out_bytes: bytes, ..self }
    }
}

impl From<Work> for Plan {
    #[inline]
    fn from(work: Work) -> Self {
        Self { work, data_out_bytes: 0, named_out_bytes: 0 }
    }
}

/// What a procedure works with.
pub struct Context<'a> {
    pub nexus: &'a mut Nexus,
    pub port: &'a mut dyn Port,
    /// All that the initiator sent for the command.
    pub data: &'a [u8],
}

pub enum Step {
    /// Resume with this request's completion.
    Submit(Request),
    /// Resume when a buffer may be free, or the connection is woken.
    Wait,
    /// GOOD, with this data.
    Finish(Vec<u8>),
}

/// A command of several steps. It has at most one request in the engine, holds no buffer between steps,
/// and may be dropped between any two.
pub trait Procedure: Send {
    fn resume(&mut self, context: Context<'_>, completion: Option<Completion>) -> Result<Step, Failure>;

    /// Whether it uses `lun` although it was sent to another.
    fn reaches(&self, _lun: LunKey) -> bool {
        false
    }
}
