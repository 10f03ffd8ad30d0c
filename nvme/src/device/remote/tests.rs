//! The remote device against a model target on loopback, which has a volatile cache and can lose power.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Mutex, MutexGuard};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use zerocopy::IntoBytes;

use super::*;
use crate::buffer::{PAGE_BYTES, Pool};
use crate::device::tests::{SIZE_BYTES, exercise, run, run_all};
use crate::device::{self, Segment};
use crate::wire::command::{admin, io as opcode};
use crate::wire::identify::{self, cns};
use crate::wire::tcp::{CapsuleCommand, CapsuleResponse, Framing, Initialize, Transfer, flags, pdu};
use crate::wire::{Command, Completion, Status, fabrics};

const QUICK: Timing = Timing { settle: Duration::from_millis(5), ..TIMING };

#[derive(Default)]
struct State {
    cached: Vec<u8>,
    stored: Vec<u8>,
    identity: [u8; 5],
    is_off: bool,
    /// So many of the next I/O commands get no answer.
    ignores: u32,
    /// The power fails for a moment at the next I/O command.
    will_crash: bool,
    sockets: Vec<TcpStream>,
}

impl State {
    fn crash(&mut self) {
        self.cached.clone_from(&self.stored);
        self.sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    /// The status, and the data for the host.
    fn execute(&mut self, command: &Command, data: &[u8], is_admin: bool) -> (Status, Vec<u8>) {
        let range =
            command.slba() as usize * 512..(command.slba() as usize + command.blocks() as usize) * 512;
        let mut page = vec![0; PAGE_BYTES];
        match (is_admin, command.opcode, command.cdw10.get() as u8) {
            (true, admin::IDENTIFY, cns::CONTROLLER) => {
                let identity =
                    identify::Controller { mdts: 5, vwc: 1, ioccsz: 0x4000.into(), ..Default::default() };
                identity.write_to(&mut page).unwrap();
            }
            (true, admin::IDENTIFY, cns::NAMESPACE) => {
                let mut identity =
                    identify::Namespace { nsze: (SIZE_BYTES / 512).into(), ..Default::default() };
                identity.lbaf[0].lbads = 9;
                identity.write_to(&mut page).unwrap();
            }
            (true, admin::IDENTIFY, _) => self.identity.write_to_prefix(&mut page).unwrap(),
            (false, opcode::READ, _) if range.end > self.cached.len() => {
                return (Status::LBA_OUT_OF_RANGE, Vec::new());
            }
            (false, opcode::READ, _) => page = self.cached[range].to_vec(),
            (false, opcode::WRITE, _) => {
                if command.is_fua() {
                    self.stored[range.clone()].copy_from_slice(data);
                }
                self.cached[range].copy_from_slice(data);
                page.clear();
            }
            _ => page.clear(),
        }
        (Status::SUCCESS, page)
    }
}

#[derive(Clone)]
struct Target {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Target {
    fn start() -> Self {
        static TARGETS: AtomicU8 = AtomicU8::new(1);
        let [a, b, c, d] = std::process::id().to_be_bytes();
        let (identity, zeros) =
            ([TARGETS.fetch_add(1, Ordering::Relaxed), a, b, c, d], vec![0; SIZE_BYTES as usize]);
        let state = State { cached: zeros.clone(), stored: zeros, identity, ..State::default() };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let target = Self { address: listener.local_addr().unwrap(), state: Arc::new(Mutex::new(state)) };
        let server = target.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().filter(|_| !server.state().is_off) {
                let server = server.clone();
                server.state().sockets.push(socket.try_clone().unwrap());
                std::thread::spawn(move || server.serve(socket));
            }
        });
        target
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn open(&self, timing: Timing) -> Result<Arc<dyn Device>, OpenError> {
        self.remote().open_with(false, timing)
    }

    fn remote(&self) -> Remote<'static> {
        Remote {
            name: "model",
            address: self.address,
            subsystem: "nqn.model",
            namespace: 1,
            host: "nqn.h",
            node: "n",
        }
    }

    fn serve(&self, mut socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        socket.read_exact(&mut [0; size_of::<Initialize>()])?;
        socket.write_all(Initialize::new(pdu::IC_RESP, 0, 1 << 20).as_bytes())?;
        let (framing, mut is_admin) = (Framing::default(), true);
        loop {
            let mut capsule = CapsuleCommand::default();
            socket.read_exact(capsule.as_mut_bytes())?;
            let CapsuleCommand { common, command } = capsule;
            let mut data = vec![0; common.plen.get() as usize - usize::from(common.hlen)];
            socket.read_exact(&mut data)?;
            let mut state = self.state();
            if command.opcode == fabrics::OPCODE && command.fctype() == fabrics::fctype::CONNECT {
                is_admin = command.cdw10.get() == 0;
            } else if !is_admin && std::mem::take(&mut state.will_crash) {
                state.crash();
                return Ok(());
            } else if !is_admin && state.ignores > 0 {
                state.ignores -= 1;
                continue;
            }
            let (status, data) = state.execute(&command, &data, is_admin);
            drop(state);
            if !data.is_empty() {
                let common = framing.header::<Transfer>(pdu::C2H_DATA, flags::LAST_PDU, data.len());
                let header = Transfer {
                    common,
                    cccid: command.cid,
                    length: (data.len() as u32).into(),
                    ..Default::default()
                };
                socket.write_all(&[header.as_bytes(), &data].concat())?;
            }
            // As a result this says ready, 32 entries a queue, and 2 queues.
            let (result, status) = (0x1_001f.into(), status.to_field().into());
            let completion = Completion { result, cid: command.cid, status, ..Default::default() };
            let common = framing.header::<CapsuleResponse>(pdu::CAPSULE_RESP, 0, 0);
            socket.write_all(CapsuleResponse { common, completion }.as_bytes())?;
        }
    }
}

fn write(queue: &mut dyn Queue, page: u8) -> io::Result<()> {
    let mut buffer = Pool::new(1).unwrap().take(PAGE_BYTES).unwrap();
    buffer.fill(page);
    let offset = u64::from(page) * PAGE_BYTES as u64;
    run(queue, &[device::Command::Write { offset, from: &[Segment::of(&mut buffer)] }]).remove(0)
}

#[test]
fn it_keeps_what_is_written_and_its_queues_can_be_made_without_end() {
    let device = Target::start().open(QUICK).unwrap();
    exercise(&*device);
    for _ in 0..10 {
        let mut queues: Vec<_> = (0..2).map(|_| device.queue().unwrap()).collect();
        queues.iter_mut().for_each(|queue| run_all(&mut **queue, &[device::Command::Flush]));
        assert!(device.queue().err().unwrap().to_string().contains("fewer volumes"));
    }
}

#[test]
fn no_write_is_lost_with_the_targets_cache() {
    let target = Target::start();
    let device = target.open(QUICK).unwrap();
    let (mut first, mut second) = (device.queue().unwrap(), device.queue().unwrap());
    write(&mut *first, 1).unwrap();
    target.state().will_crash = true;
    write(&mut *second, 2).unwrap();
    let mut sleeper = [PollFd::from_borrowed_fd(first.descriptor().unwrap(), PollFlags::IN)];
    assert_eq!(
        poll(&mut sleeper, Some(&Timespec::default())),
        Ok(0),
        "an idle queue would keep its reactor awake"
    );
    write(&mut *first, 3).unwrap();
    assert_eq!([1, 2, 3].map(|page| target.state().cached[page * PAGE_BYTES]), [1, 2, 3]);
}

#[test]
fn a_command_without_an_answer_is_sent_again_only_after_the_old_controller_has_expired() {
    let (target, timing) = (
        Target::start(),
        Timing { keep_alive: Duration::from_secs(1), command: Duration::from_millis(400), ..QUICK },
    );
    let mut queue = target.open(timing).unwrap().queue().unwrap();
    let start = Instant::now();
    target.state().ignores = 1;
    write(&mut *queue, 1).unwrap();
    assert!(start.elapsed() >= timing.command + timing.keep_alive);
}

#[test]
fn commands_fail_while_the_target_is_away_or_is_another_and_work_once_it_is_back() {
    let changes: [fn(&mut State); 2] = [|state| state.is_off ^= true, |state| state.identity[1] ^= 0x80];
    for change in changes {
        let target = Target::start();
        let mut queue = target.open(Timing { outage: Duration::ZERO, ..QUICK }).unwrap().queue().unwrap();
        write(&mut *queue, 1).unwrap();
        change(&mut target.state());
        target.state().crash();
        assert!(write(&mut *queue, 2).unwrap_err().to_string().contains("cannot be reached"));
        change(&mut target.state());
        let start = Instant::now();
        while write(&mut *queue, 2).is_err() {
            assert!(start.elapsed() < Duration::from_secs(60), "it never came back");
            std::thread::sleep(QUICK.settle);
        }
    }
}

#[test]
fn a_namespace_without_reservations_is_locked_by_whichever_address_for_as_long_as_a_queue_lasts() {
    let (target, other_way) = (Target::start(), Target::start());
    other_way.state().identity = target.state().identity;
    let queue = target.open(QUICK).unwrap().queue().unwrap();
    assert!(matches!(other_way.open(QUICK), Err(OpenError::InUse { .. })));
    let seizer = Remote { node: "other", ..other_way.remote() };
    assert_eq!(seizer.probe().unwrap().kind, device::FenceKind::None);
    assert!(matches!(seizer.open(true), Err(OpenError::InUse { .. })));
    drop(queue);
    other_way.open(QUICK).unwrap();
}
