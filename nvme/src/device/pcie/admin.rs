//! A controller's registers and admin queue: reset, identify, queues, abort and shutdown. All of it blocks,
//! up to a limit.

use std::sync::Arc;
use std::time::{Duration, Instant};

use zerocopy::FromBytes;

use super::Hardware;
use super::ring::{Layout, Rings, doorbell_stride};
use crate::device::pieces::{Format, usable_bytes};
use crate::host::Namespace;
use crate::wire::command::{DataPointer, admin, feature};
use crate::wire::identify::{self, cns};
use crate::wire::{Command, Status, register};

const ADMIN_ENTRIES: u16 = 32;
const QUEUES_MAX: u16 = 256;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_micros(100);
/// In dword 11 of the commands that create queues. Interrupts stay off.
const PHYSICALLY_CONTIGUOUS: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the controller has vanished; check its slot and the kernel's log")]
    Vanished,
    #[error("the controller did not finish {0} in time; power it off and on, or replace it")]
    Timeout(&'static str),
    #[error("the controller refused {0} with {1}; update its firmware, or use it through its `path`")]
    Refused(&'static str, Status),
    #[error("{0}")]
    Unusable(String),
}

/// What an enabled controller offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Offer {
    pub format: Format,
    pub queues: u16,
}

pub struct Admin {
    hardware: Arc<dyn Hardware>,
    pub capabilities: u64,
    nsid: u32,
    rings: Rings,
}

impl Admin {
    pub fn new(hardware: &Arc<dyn Hardware>, nsid: u32) -> Result<Self, Fault> {
        let capabilities =
            u64::from(hardware.read(register::CAP + 4)) << 32 | u64::from(hardware.read(register::CAP));
        if capabilities == u64::MAX {
            return Err(Fault::Vanished);
        }
        if capabilities & register::CAP_NVM_COMMAND_SET == 0
            || capabilities >> register::CAP_MPSMIN_SHIFT & 0xf != 0
            || capabilities & register::CAP_MQES_MASK == 0
            || doorbell_pairs(&**hardware, capabilities) < 2
        {
            return Err(Fault::Unusable(
                "the controller lacks the NVM command set, 4 KiB pages or I/O queues; use it through its `path`".into(),
            ));
        }
        let rings = Rings::new(hardware, capabilities, 0, ADMIN_ENTRIES)
            .map_err(|error| Fault::Unusable(error.to_string()))?;
        Ok(Self { hardware: hardware.clone(), capabilities, nsid, rings })
    }

    /// Waits until `look`, which is given the controller's status, finds something.
    fn wait<T>(
        &mut self,
        what: &'static str,
        timeout: Duration,
        mut look: impl FnMut(&mut Rings, u32) -> Option<T>,
    ) -> Result<T, Fault> {
        let deadline = Instant::now() + timeout;
        loop {
            let (is_late, status) = (Instant::now() >= deadline, self.hardware.read(register::CSTS));
            if status == u32::MAX {
                return Err(Fault::Vanished);
            }
            match look(&mut self.rings, status) {
                Some(found) => return Ok(found),
                None if is_late => return Err(Fault::Timeout(what)),
                None => std::thread::sleep(RETRY),
            }
        }
    }

    fn switch(&mut self, what: &'static str, enable: u32) -> Result<(), Fault> {
        self.hardware.write(register::CC, register::CC_ENTRY_SIZES | enable);
        let timeout = Duration::from_millis(500)
            * (1 + u32::from((self.capabilities >> register::CAP_TIMEOUT_SHIFT) as u8));
        self.wait(what, timeout, |_, status| (status & register::CSTS_READY == enable).then_some(()))
    }

    /// Ends every command and I/O queue, and enables the controller anew.
    pub fn reset(&mut self) -> Result<Offer, Fault> {
        self.switch("its reset", 0)?;
        self.rings.clear();
        let Layout { submissions, completions, .. } = self.rings.layout;
        self.hardware.write(register::AQA, u32::from(ADMIN_ENTRIES - 1) * 0x1_0001);
        for (offset, address) in [(register::ASQ, submissions), (register::ACQ, completions)] {
            self.hardware.write(offset, address as u32);
            self.hardware.write(offset + 4, (address >> 32) as u32);
        }
        self.switch("starting", register::CC_ENABLE)?;
        self.hardware.write(register::INTMS, u32::MAX);

        let identity: identify::Controller = self.identify(cns::CONTROLLER, 0)?;
        let transfer_max_bytes = identity.transfer_max_bytes(self.capabilities, 1 << 30);
        let format = Format::new(self.namespace()?, &identity, transfer_max_bytes);
        let wanted = (doorbell_pairs(&*self.hardware, self.capabilities) - 1).min(QUEUES_MAX.into()) as u16;
        let request = Command::set_features(feature::NUMBER_OF_QUEUES, u32::from(wanted - 1) * 0x1_0001);
        let granted = self.execute("Set Features", request)?;
        Ok(Offer { format, queues: (granted as u16).min((granted >> 16) as u16).min(wanted - 1) + 1 })
    }

    fn execute(&mut self, what: &'static str, command: Command) -> Result<u64, Fault> {
        self.rings.push(command);
        self.rings.ring_doorbells();
        let completion = self.wait(what, ADMIN_TIMEOUT, |rings, _| rings.pop())?;
        self.rings.ring_doorbells();
        match completion.status() {
            Status::SUCCESS => Ok(completion.result.get()),
            status => Err(Fault::Refused(what, status)),
        }
    }

    fn identify<T: FromBytes>(&mut self, cns: u8, nsid: u32) -> Result<T, Fault> {
        let dptr = DataPointer::prp(self.rings.page(0).1, 0);
        self.execute("Identify", Command { dptr, ..Command::identify(cns, nsid) })?;
        Ok(T::read_from_bytes(self.rings.page(0).0).expect("Identify gives one page"))
    }

    fn namespace(&mut self) -> Result<Namespace, Fault> {
        let identity = match self.identify(cns::NAMESPACE, self.nsid) {
            Err(Fault::Refused(_, Status::INVALID_NAMESPACE)) => identify::Namespace::default(),
            other => other?,
        };
        Namespace::new(self.nsid, &identity).map_err(Fault::Unusable)
    }

    pub fn measure(&mut self) -> Result<u64, Fault> {
        self.namespace().map(usable_bytes)
    }

    pub fn create_queue(
        &mut self,
        Layout { id, entries, submissions, completions }: Layout,
    ) -> Result<(), Fault> {
        let create = |opcode, address, completion_queue: u16| Command {
            dptr: DataPointer::prp(address, 0),
            cdw10: (u32::from(entries - 1) << 16 | u32::from(id)).into(),
            cdw11: (u32::from(completion_queue) << 16 | PHYSICALLY_CONTIGUOUS).into(),
            ..Command::new(opcode, 0)
        };
        self.execute("Create I/O Completion Queue", create(admin::CREATE_CQ, completions, 0))?;
        self.execute("Create I/O Submission Queue", create(admin::CREATE_SQ, submissions, id)).map(drop)
    }

    pub fn delete_queue(&mut self, id: u16) -> Result<(), Fault> {
        let delete = |opcode| Command { cdw10: u32::from(id).into(), ..Command::new(opcode, 0) };
        self.execute("Delete I/O Submission Queue", delete(admin::DELETE_SQ))?;
        self.execute("Delete I/O Completion Queue", delete(admin::DELETE_CQ)).map(drop)
    }

    /// Only a wish: the command ends, if it does, on its own queue.
    pub fn abort(&mut self, queue: u16, cid: u16) -> Result<(), Fault> {
        let cdw10 = (u32::from(cid) << 16 | u32::from(queue)).into();
        self.execute("Abort", Command { cdw10, ..Command::new(admin::ABORT, 0) }).map(drop)
    }

    /// Has the controller store its cache and its own state.
    pub fn shut_down(&mut self) -> Result<(), Fault> {
        self.hardware.write(
            register::CC,
            register::CC_ENTRY_SIZES | register::CC_ENABLE | register::CC_SHUTDOWN_NORMAL,
        );
        self.wait("shutting down", SHUTDOWN_TIMEOUT, |_, status| {
            (status & register::CSTS_SHUTDOWN_MASK == register::CSTS_SHUTDOWN_COMPLETE).then_some(())
        })
    }
}

impl Drop for Admin {
    fn drop(&mut self) {
        self.hardware.isolate();
    }
}

fn doorbell_pairs(hardware: &dyn Hardware, capabilities: u64) -> usize {
    hardware.register_bytes().saturating_sub(register::DOORBELLS as usize)
        / (2 * doorbell_stride(capabilities) as usize)
}
