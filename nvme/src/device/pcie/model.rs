//! A model controller, which runs commands as their doorbell is written and asserts that its driver keeps
//! the rules. It reaches memory only through its own IOMMU.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use zerocopy::{FromBytes, IntoBytes};

use super::Hardware;
use super::dma::{Iommu, Space};
use crate::buffer::PAGE_BYTES;
use crate::device::tests::SIZE_BYTES;
use crate::wire::command::{DatasetRange, admin, io as opcode};
use crate::wire::identify::{self, cns};
use crate::wire::{Command, Completion, Status, U64, register};

/// Doorbells lie 8 bytes apart.
const STRIDE_SHIFT: u32 = 1;
pub const QUEUES: u16 = 3;

/// What becomes of an I/O command in place of running.
#[derive(Clone, Copy)]
pub enum Fate {
    Status(Status),
    /// It hangs until it is aborted.
    Stall,
    /// It hangs until a reset.
    Hang,
}

#[derive(Default)]
struct Ring {
    address: u64,
    entries: u16,
    head: u16,
    tail: u16,
    laps: u32,
}

#[derive(Default)]
pub struct State {
    pub entries: u16,
    pub mdts: u8,
    pub sector_shift: u8,
    pub metadata_bytes: u16,
    pub has_cache: bool,
    /// For the next I/O commands.
    pub fates: VecDeque<Fate>,
    pub has_vanished: bool,
    pub is_fatal: bool,
    pub refuses_mapping: bool,
    /// From bus addresses to memory.
    pub mapped: BTreeMap<u64, Range<usize>>,
    pub commands: Vec<Command>,
    pub submission_doorbells: u32,
    pub aborts: u32,
    pub starts: u32,
    pub is_shut_down: bool,
    pub is_isolated: bool,
    pub medium: Vec<u8>,
    registers: BTreeMap<u32, u32>,
    submissions: BTreeMap<u16, Ring>,
    completions: BTreeMap<u16, Ring>,
    stalled: Vec<(u16, u16)>,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<State>>);

pub struct Model {
    shared: Shared,
    space: Arc<Space>,
}

impl Model {
    pub fn new(change: impl FnOnce(&mut State)) -> Arc<Self> {
        let medium = vec![0; SIZE_BYTES as usize];
        let mut state = State { entries: 1024, sector_shift: 9, has_cache: true, medium, ..State::default() };
        change(&mut state);
        let shared = Shared(Arc::new(Mutex::new(state)));
        Arc::new(Self { space: Space::new(shared.clone()), shared })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.shared.0.lock().unwrap()
    }
}

impl Iommu for Shared {
    fn map(&self, memory: Range<usize>, bus_address: u64) -> io::Result<()> {
        let mut state = self.0.lock().unwrap();
        if state.refuses_mapping {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let before = state.mapped.range(..bus_address + memory.len() as u64).next_back();
        assert!(
            before.is_none_or(|(start, other)| start + other.len() as u64 <= bus_address),
            "mapped twice"
        );
        state.mapped.insert(bus_address, memory);
        Ok(())
    }

    fn unmap(&self, bus: Range<u64>) {
        self.0.lock().unwrap().mapped.retain(|start, _| !bus.contains(start));
    }
}

impl Hardware for Model {
    fn read(&self, offset: u32) -> u32 {
        let state = self.state();
        let capabilities = u64::from(state.entries - 1)
            | 10 << register::CAP_TIMEOUT_SHIFT
            | u64::from(STRIDE_SHIFT) << register::CAP_DSTRD_SHIFT
            | register::CAP_NVM_COMMAND_SET;
        match offset {
            _ if state.has_vanished => u32::MAX,
            register::CSTS => {
                u32::from(state.submissions.contains_key(&0))
                    + u32::from(state.is_fatal) * register::CSTS_FATAL
                    + u32::from(state.is_shut_down) * register::CSTS_SHUTDOWN_COMPLETE
            }
            _ => (capabilities >> (8 * offset)) as u32,
        }
    }

    fn write(&self, offset: u32, value: u32) {
        let mut state = self.state();
        match offset {
            _ if state.has_vanished => {}
            register::CC => state.configure(value),
            register::DOORBELLS.. => {
                state.ring((offset - register::DOORBELLS) >> (2 + STRIDE_SHIFT), value as u16)
            }
            _ => drop(state.registers.insert(offset, value)),
        }
    }

    fn register_bytes(&self) -> usize {
        2 * PAGE_BYTES
    }

    fn isolate(&self) {
        self.state().is_isolated = true;
    }

    fn space(&self) -> &Arc<Space> {
        &self.space
    }
}

impl State {
    fn memory<'a>(&self, bus_address: u64, bytes: usize) -> &'a mut [u8] {
        let (start, memory) = self.mapped.range(..=bus_address).next_back().expect("DMA to unmapped memory");
        let address = memory.start + (bus_address - start) as usize;
        assert!(address + bytes <= memory.end && !self.is_isolated, "DMA to unmapped memory");
        // SAFETY: the memory is mapped, and the driver has lent it to the controller.
        unsafe { std::slice::from_raw_parts_mut(std::ptr::with_exposed_provenance_mut(address), bytes) }
    }

    fn configure(&mut self, value: u32) {
        self.is_shut_down = value & register::CC_SHUTDOWN_MASK != 0;
        if value & register::CC_ENABLE == 0 {
            (self.submissions, self.completions, self.stalled, self.is_fatal) = Default::default();
        } else if !self.is_shut_down {
            let ring = |offset| Ring {
                address: u64::from(self.registers[&(offset + 4)]) << 32 | u64::from(self.registers[&offset]),
                entries: self.registers[&register::AQA] as u16 + 1,
                ..Ring::default()
            };
            self.submissions.insert(0, ring(register::ASQ));
            self.completions.insert(0, ring(register::ACQ));
            self.starts += 1;
        }
    }

    fn ring(&mut self, doorbell: u32, value: u16) {
        let queue = (doorbell / 2) as u16;
        if doorbell % 2 == 1 {
            return self.completions.get_mut(&queue).into_iter().for_each(|ring| ring.head = value);
        }
        self.submission_doorbells += u32::from(queue != 0);
        while let Some(ring) = self.submissions.get_mut(&queue).filter(|ring| ring.head != value) {
            assert!(value < ring.entries);
            let address = ring.address + 64 * u64::from(ring.head);
            ring.head = (ring.head + 1) % ring.entries;
            let command = Command::read_from_bytes(self.memory(address, 64)).unwrap();
            let cid = command.cid.get();
            if queue == 0 {
                let status = self.administer(&command);
                self.complete(0, cid, status);
                continue;
            }
            self.commands.push(command);
            match self.fates.pop_front().unwrap_or_else(|| Fate::Status(self.transfer(&command))) {
                Fate::Status(status) => self.complete(queue, cid, status),
                Fate::Stall => self.stalled.push((queue, cid)),
                Fate::Hang => {}
            }
        }
    }

    pub fn complete(&mut self, queue: u16, cid: u16, status: Status) {
        let ring = self.completions.get_mut(&queue).unwrap();
        let (address, phase) =
            (ring.address + 16 * u64::from(ring.tail), u16::from(ring.laps.is_multiple_of(2)));
        ring.tail = (ring.tail + 1) % ring.entries;
        ring.laps += u32::from(ring.tail == 0);
        assert_ne!(ring.tail, ring.head, "the completion queue has overflowed");
        // Only Set Features looks at the result.
        let result = (u64::from(QUEUES - 1) * 0x1_0001).into();
        let entry = Completion {
            result,
            cid: cid.into(),
            status: (status.to_field() | phase).into(),
            ..Default::default()
        };
        let (rest, status_field) = self.memory(address, 16).split_at_mut(14);
        rest.copy_from_slice(&entry.as_bytes()[..14]);
        super::ring::barrier();
        status_field.copy_from_slice(entry.status.as_bytes());
    }

    fn administer(&mut self, command: &Command) -> Status {
        let (id, high, address) =
            (command.cdw10.get() as u16, (command.cdw10.get() >> 16) as u16, command.dptr.address.get());
        let ring = Ring { address, entries: high + 1, ..Ring::default() };
        match command.opcode {
            admin::IDENTIFY if id == u16::from(cns::CONTROLLER) => {
                let oncs = identify::oncs::DATASET_MANAGEMENT.into();
                let identity = identify::Controller {
                    mdts: self.mdts,
                    vwc: self.has_cache.into(),
                    oncs,
                    ..Default::default()
                };
                identity.write_to(self.memory(address, PAGE_BYTES)).unwrap();
            }
            admin::IDENTIFY if command.nsid != 1 => return Status::INVALID_NAMESPACE,
            admin::IDENTIFY => {
                let mut identity = identify::Namespace {
                    nsze: (SIZE_BYTES >> self.sector_shift).into(),
                    flbas: 2,
                    ..Default::default()
                };
                identity.lbaf[2] =
                    identify::LbaFormat { ms: self.metadata_bytes.into(), lbads: self.sector_shift, rp: 0 };
                identity.write_to(self.memory(address, PAGE_BYTES)).unwrap();
            }
            admin::CREATE_CQ => {
                assert!(id <= QUEUES && high < self.entries && self.completions.insert(id, ring).is_none())
            }
            admin::CREATE_SQ => {
                assert!(command.cdw11.get() >> 16 == u32::from(id) && self.completions.contains_key(&id));
                assert!(self.submissions.insert(id, ring).is_none());
            }
            admin::DELETE_SQ => assert!(self.submissions.remove(&id).is_some()),
            admin::DELETE_CQ => {
                assert!(self.completions.remove(&id).is_some() && !self.submissions.contains_key(&id))
            }
            admin::ABORT => {
                self.aborts += 1;
                if self.stalled.extract_if(.., |stalled| *stalled == (id, high)).count() > 0 {
                    self.complete(id, high, Status::ABORT_REQUESTED);
                }
            }
            admin::SET_FEATURES => {}
            _ => return Status::INVALID_OPCODE,
        }
        Status::SUCCESS
    }

    fn transfer(&mut self, command: &Command) -> Status {
        let [first, second]: [U64; 2] = zerocopy::transmute!(command.dptr);
        if command.opcode == opcode::DATASET_MANAGEMENT {
            let range = DatasetRange::read_from_bytes(self.memory(first.get(), 16)).unwrap();
            let start = (range.slba.get() as usize) << self.sector_shift;
            self.medium[start..][..(range.nlb.get() as usize) << self.sector_shift].fill(0);
        }
        if ![opcode::READ, opcode::WRITE].contains(&command.opcode) {
            return Status::SUCCESS;
        }
        let [start, bytes] =
            [command.slba(), command.blocks().into()].map(|sectors| (sectors as usize) << self.sector_shift);
        assert!(self.mdts == 0 || bytes <= PAGE_BYTES << self.mdts, "over the transfer limit");
        if start + bytes > self.medium.len() {
            return Status::LBA_OUT_OF_RANGE;
        }
        for index in 0..bytes / PAGE_BYTES {
            let address = match index {
                0 => first,
                _ if bytes == 2 * PAGE_BYTES => second,
                _ => <[U64]>::ref_from_bytes(self.memory(second.get(), PAGE_BYTES)).unwrap()[index - 1],
            };
            let page = self.memory(address.get(), PAGE_BYTES);
            let stored = &mut self.medium[start + index * PAGE_BYTES..][..PAGE_BYTES];
            if command.opcode == opcode::READ {
                page.copy_from_slice(stored)
            } else {
                stored.copy_from_slice(page)
            }
        }
        Status::SUCCESS
    }
}
