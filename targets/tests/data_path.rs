//! On a whole node, from the socket to the device, a read or a write allocates nothing and takes no lock.
//!
//! Timers, management and consistency points do both now and then. So the load runs in rounds, and one round
//! must pass with neither.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use spillway_config::Config;
use spillway_perf::{Load, Until, Workload};
use spillway_targets::locks_taken;
use spillway_targets::node::{Node, Origin};

const ROUNDS_MAX: usize = 50;
const IQN: &str = "iqn.2026-12.local.spillway:test";

static REACTOR_ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

fn is_reactor() -> bool {
    let mut name = [0_u8; 16];
    // SAFETY: the kernel writes a name of at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name.starts_with(b"reactor-")
}

struct Counting;

// SAFETY: every call is passed on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        REACTOR_ALLOCATIONS.fetch_add(is_reactor().into(), Relaxed);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above, and the pointer came from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn assert_a_round_is_clean(what: &str, mut round: impl FnMut()) {
    let mut counts = Vec::new();
    while counts.last() != Some(&(0, 0)) {
        assert!(counts.len() < ROUNDS_MAX, "{what}: allocations and locks in each round: {counts:?}");
        let before = (REACTOR_ALLOCATIONS.load(Relaxed), locks_taken());
        round();
        counts.push((REACTOR_ALLOCATIONS.load(Relaxed) - before.0, locks_taken() - before.1));
    }
}

/// Just enough of an iSCSI initiator to read and write, one command at a time.
struct Initiator {
    stream: TcpStream,
    cmd_sn: u32,
}

impl Initiator {
    fn log_in(address: SocketAddr) -> Self {
        let mut initiator = Self { stream: TcpStream::connect(address).unwrap(), cmd_sn: 0 };
        initiator.stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let keys = format!("InitiatorName={IQN}-host\0TargetName={IQN}\0");
        let reply = initiator.exchange([0x43, 0x87], |header| header[8] = 0x80, keys.as_bytes());
        assert_eq!((reply[0], reply[36]), (0x23, 0));
        // This takes the unit attention of a new session.
        initiator.transfer(1, 0, false);
        initiator
    }

    /// Moves 4 KiB, and returns the SCSI status.
    fn transfer(&mut self, lun: u8, block: u32, is_write: bool) -> u8 {
        let (flags, operation, data) =
            if is_write { (0xa1, 0x2a, &[7; 4096][..]) } else { (0xc1, 0x28, &[][..]) };
        let fill = |header: &mut [u8; 48]| {
            (header[9], header[22], header[32], header[40]) = (lun, 0x10, operation, 8);
            header[34..38].copy_from_slice(&(block * 8).to_be_bytes());
        };
        let reply = self.exchange([0x01, flags], fill, data);
        self.cmd_sn += 1;
        assert!(reply[0] == 0x21 || reply[..2] == [0x25, 0x81], "{reply:x?}");
        reply[3]
    }

    fn exchange(&mut self, start: [u8; 2], fill: impl FnOnce(&mut [u8; 48]), data: &[u8]) -> [u8; 48] {
        let mut header = [0; 48];
        header[..2].copy_from_slice(&start);
        header[4..8].copy_from_slice(&(data.len() as u32).to_be_bytes());
        header[24..28].copy_from_slice(&self.cmd_sn.to_be_bytes());
        fill(&mut header);
        self.stream.write_all(&[&header, data, &[0; 3][..data.len().wrapping_neg() % 4]].concat()).unwrap();
        self.stream.read_exact(&mut header).unwrap();
        let bytes = u32::from_be_bytes([0, header[5], header[6], header[7]]) as usize;
        self.stream.read_exact(&mut vec![0; bytes.next_multiple_of(4)]).unwrap();
        header
    }
}

#[test]
fn in_steady_state_no_read_or_write_allocates_or_locks() {
    let folder = tempfile::tempdir().unwrap();
    // With two cores or more, one of the LUNs is across a ring from any connection.
    let yaml = format!(
        "state_dir: state
iscsi: {{ listen: ['127.0.0.1:0'], name: '{IQN}' }}
nvme_tcp: {{ listen: ['127.0.0.1:0'] }}
aggregates:
  - {{ name: file, devices: [{{ path: a.img, size: 2GiB }}], volumes: [v0] }}
  - {{ name: memory, devices: [{{ memory: 2GiB }}], volumes: [v1] }}
luns: [{{ name: a, id: 1, size: 4MiB, volume: v0 }}, {{ name: b, id: 2, size: 4MiB, volume: v1 }}]"
    );
    let config = Config::parse(yaml.as_bytes(), &folder.path().join("node.yaml")).unwrap();
    let node = Node::start(&config, &Origin::Demo, false).unwrap();
    let (nvme_tcp, iscsi) = (&node.endpoints().nvme_tcp, &node.endpoints().iscsi);
    let [nvme_tcp, iscsi] = [nvme_tcp, iscsi].map(|endpoint| endpoint.as_ref().unwrap().listen[0]);

    // Whole blocks, parts of blocks, and data that is solicited.
    for (block_bytes, digests, fua) in [(4096, false, false), (512, false, true), (256 << 10, true, false)] {
        let (namespaces, span_bytes) = (vec![1, 2], Some((128 * block_bytes).min(4 << 20)));
        let workload = Workload { namespaces, span_bytes, read_percent: 50, ..Workload::new(nvme_tcp) };
        let mut load = Load::connect(Workload { block_bytes, digests, fua, depth: 8, ..workload }).unwrap();
        assert_a_round_is_clean(&format!("NVMe/TCP, {block_bytes} bytes"), || {
            assert!(load.run(Until::Passes(1)).unwrap().total.requests >= 32);
        });
        // From now on reads go through the trees too.
        node.engine().status().unwrap();
    }

    let mut initiator = Initiator::log_in(iscsi);
    initiator.transfer(2, 0, false);
    assert_a_round_is_clean("iSCSI", || {
        for block in 0..64 {
            assert_eq!(initiator.transfer(1 + block as u8 % 2, block, block % 4 < 2), 0);
            // Long enough for the reactors to fall asleep.
            thread::sleep(Duration::from_micros(if block % 16 == 0 { 2000 } else { 0 }));
        }
    });
    assert!(REACTOR_ALLOCATIONS.load(Relaxed) > 0 && locks_taken() > 0, "a start and a login are counted");
}
