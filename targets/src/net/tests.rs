//! The socket layer over real loopback sockets, with a toy protocol and a clock that the test moves.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, Timespec};
use spillway_engine::{Frontend, LunKey, Operation, Port, Request};

use super::mock::{MockPort, lun};
use super::*;

const MIB: usize = 1 << 20;

/// A request is `r` or `w` and a length. A read is answered with its data, a write with one byte.
#[derive(Default)]
struct Toy {
    has_spoken: bool,
}

fn request(kind: u8, length: usize) -> Vec<u8> {
    [&[kind][..], &(length as u32).to_le_bytes()].concat()
}

impl Connection for Toy {
    fn handle_input(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        let submit = |io: &mut Io<'_>, operation, buffer: spillway_engine::Buffer| {
            let (length, tag) = (buffer.len() as u64, u64::from(operation == Operation::Read));
            io.submit(Request { lun: LunKey(1), operation, offset: 0, length, buffer: Some(buffer), tag });
        };
        while io.has_room() {
            if let Some(buffer) = io.inbox.take_payload() {
                submit(io, Operation::Write { fua: false }, buffer);
            }
            let Some(&[kind, length @ ..]) = io.inbox.bytes().first_chunk::<5>() else { break };
            if !b"rw".contains(&kind) {
                io.outbox.push(b"what?");
                return Err(Close::fault("nonsense"));
            }
            self.has_spoken = true;
            let length = u32::from_le_bytes(length) as usize;
            let Some(buffer) = io.buffer(0, length) else { break };
            io.inbox.consume(5);
            match kind {
                b'r' => submit(io, Operation::Read, buffer),
                _ => io.inbox.begin_payload(buffer, 0..length),
            }
        }
        Ok(())
    }

    fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) -> Result<(), Close> {
        match completion.tag {
            0 => io.outbox.push(b"."),
            _ => io.outbox.push_buffer(completion.buffer.unwrap()),
        }
        Ok(())
    }

    fn handle_wake(&mut self, _: &mut Io<'_>) -> Result<(), Close> {
        Ok(())
    }

    fn is_logged_in(&self) -> bool {
        self.has_spoken
    }
}

#[derive(Default)]
struct Toys(Mutex<Vec<Handle>>);

impl Service for Toys {
    fn protocol(&self) -> &'static str {
        "toy"
    }

    fn open(&self, peer: Peer, _: Instant) -> Box<dyn Connection> {
        self.0.lock().unwrap().push(peer.handle);
        Box::<Toy>::default()
    }
}

struct Node {
    reactors: Vec<(Sockets, MockPort)>,
    toys: Arc<Toys>,
    address: SocketAddr,
    now: Instant,
}

impl Node {
    fn new(reactors: usize, pool_bytes: usize, limits: Limits) -> Self {
        let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (address, toys) = (listener.address(), Arc::<Toys>::default());
        let sockets = frontends(vec![(listener, toys.clone())], reactors, limits).unwrap();
        let with_port = |sockets| (sockets, MockPort::with_pool(vec![lun(1, 1 << 20)], pool_bytes));
        Self { reactors: sockets.into_iter().map(with_port).collect(), toys, address, now: Instant::now() }
    }

    fn port(&mut self) -> &mut MockPort {
        &mut self.reactors[0].1
    }

    /// Turns every reactor until `is_done`. Each turn takes a microsecond of the test's clock.
    #[track_caller]
    fn until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            self.now += Duration::from_micros(1);
            for (sockets, port) in &mut self.reactors {
                sockets.receive(port, self.now);
                sockets.send(port, self.now);
            }
            if is_done(self) {
                return;
            }
            assert!(Instant::now() < deadline, "the condition never came true");
        }
    }

    fn pass(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.now += TICK;
            self.until(|_| true);
        }
    }

    fn connect(&mut self) -> (TcpStream, Handle) {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_nonblocking(true).unwrap();
        self.until(|node| !node.toys.0.lock().unwrap().is_empty());
        (stream, self.toys.0.lock().unwrap().remove(0))
    }

    /// Sends all of `bytes`, and receives until it has `count` bytes or the stream ends.
    #[track_caller]
    fn talk(&mut self, mut stream: &TcpStream, mut bytes: &[u8], count: usize) -> Vec<u8> {
        let mut received = Vec::new();
        self.until(|_| {
            bytes = &bytes[stream.write(bytes).unwrap_or(0)..];
            let result = stream.take((count - received.len()) as u64).read_to_end(&mut received);
            let has_ended = !result.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            bytes.is_empty() && has_ended
        });
        received
    }
}

#[test]
fn payloads_of_every_size_arrive_whole_through_a_small_pool_and_a_shallow_port() {
    let mut node = Node::new(1, 2 * MIB, Limits::default());
    node.port().depth = 1;
    let (stream, _) = node.connect();
    let mut random = fastrand::Rng::with_seed(1);
    let (mut sent, mut expected) = (Vec::new(), Vec::new());
    for _ in 0..200 {
        let longest = 1 << random.u32(0..=20);
        let mut data = vec![0; random.usize(1..=longest)];
        random.fill(&mut data);
        sent.extend([request(b'w', data.len()), data.clone(), request(b'r', data.len())].concat());
        expected.extend([&b"."[..], &data].concat());
    }
    assert!(node.talk(&stream, &sent, expected.len()) == expected);
}

#[test]
fn a_peer_that_never_reads_holds_no_more_than_its_quota_and_is_dropped() {
    let mut node = Node::new(1, 8 * MIB, Limits { connection_bytes: 2 * MIB, ..Limits::default() });
    let [(flooder, handle), (other, _)] = [(); 2].map(|()| node.connect());
    node.talk(&flooder, &request(b'r', MIB).repeat(1000), 0);
    node.pass(Duration::from_secs(10));
    assert!(node.port().submitted.len() < 100 && !handle.is_finished());
    assert_eq!(node.talk(&other, &request(b'r', MIB), MIB).len(), MIB);
    node.pass(Duration::from_secs(50));
    assert!(handle.is_finished() && node.port().buffer(0, 8 * MIB).is_some());
}

#[test]
fn a_stalled_peer_that_holds_the_pool_soon_makes_way() {
    let mut node = Node::new(1, MIB, Limits::default());
    let [(staller, handle), (other, _)] = [(); 2].map(|()| node.connect());
    node.talk(&staller, &request(b'w', MIB), 0);
    node.until(|node| node.port().buffer(0, 1).is_none());
    node.talk(&other, &request(b'r', 10), 0);
    node.pass(Duration::from_secs(4));
    assert!(handle.is_finished());
    assert_eq!(node.talk(&other, &[], 10), [0; 10]);
}

#[test]
fn connections_that_wait_for_buffers_take_turns() {
    let mut node = Node::new(1, MIB, Limits::default());
    let streams = [(); 3].map(|()| node.connect().0);
    let the_pool = node.port().buffer(0, MIB);
    for (index, stream) in streams.iter().enumerate() {
        node.talk(stream, &request(b'r', 600_000 + index).repeat(2), 0);
        node.pass(TICK);
    }
    drop(the_pool);
    node.until(|node| {
        streams.iter().for_each(|mut stream| drop(stream.read_to_end(&mut Vec::new())));
        node.port().submitted.len() == 6
    });
    let order: Vec<u64> = node.port().submitted.iter().map(|request| request.2 % 10).collect();
    assert_eq!(order, [0, 1, 2, 0, 1, 2]);
}

#[test]
fn a_closed_connection_lingers_until_its_requests_complete() {
    let mut node = Node::new(1, MIB, Limits::default());
    let (stream, handle) = node.connect();
    node.port().is_paused = true;
    node.talk(&stream, &request(b'r', 10), 0);
    node.until(|node| node.port().in_flight() == 1);
    let (closer, watcher) = (handle.clone(), Handle::default());
    handle.wake_when_finished(&watcher);
    std::thread::spawn(move || closer.close()).join().unwrap();
    assert!(node.talk(&stream, &[], 1).is_empty());
    node.pass(Duration::from_secs(2));
    assert!(!handle.is_finished() && !watcher.take_wake());
    node.port().is_paused = false;
    node.until(|_| handle.is_finished());
    assert!(watcher.take_wake());
}

#[test]
fn commands_still_unread_when_their_host_hangs_up_are_not_run() {
    let mut node = Node::new(1, MIB, Limits::default());
    let (mut stream, handle) = node.connect();
    node.talk(&stream, &request(b'r', 1), 1);
    node.pass(TICK);
    stream.write_all(&[request(b'w', 1), vec![7]].concat()).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    node.until(|_| handle.is_finished());
    assert_eq!(node.port().submitted.len(), 1);
}

#[test]
fn the_last_words_reach_a_peer_that_is_still_sending() {
    let mut node = Node::new(1, MIB, Limits::default());
    let (stream, _) = node.connect();
    assert_eq!(node.talk(&stream, &[b'x'; 100_000], 100), b"what?");
}

#[test]
fn connections_spread_evenly_up_to_the_limit_and_silent_ones_make_room() {
    let mut node = Node::new(3, MIB, Limits { connections: 7, ..Limits::default() });
    let streams = [(); 6].map(|()| node.connect().0);
    streams.iter().for_each(|stream| drop(node.talk(stream, &request(b'r', 1), 1)));
    assert!(node.reactors.iter().all(|(_, port)| port.submitted.len() == 2));

    let (_silent, handle) = node.connect();
    let refused = TcpStream::connect(node.address).unwrap();
    refused.set_nonblocking(true).unwrap();
    assert!(node.talk(&refused, &[], 1).is_empty());
    node.pass(Duration::from_secs(3));
    let (_also_silent, successor) = node.connect();
    node.until(|_| handle.is_finished());
    node.pass(Duration::from_secs(14));
    assert!(!successor.is_finished());
    node.pass(Duration::from_secs(2));
    assert!(successor.is_finished());
    streams.iter().for_each(|stream| assert_eq!(node.talk(stream, &request(b'r', 1), 1), [0]));
}

#[test]
fn an_idle_front_end_lets_its_reactor_sleep_and_wakes_it_for_work() {
    let is_readable = |node: &Node, seconds| {
        let descriptor = node.reactors[0].0.descriptor();
        let timeout = Timespec { tv_sec: seconds, tv_nsec: 0 };
        rustix::event::poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], Some(&timeout)).unwrap() == 1
    };
    let mut node = Node::new(1, MIB, Limits::default());
    assert!(node.reactors[0].0.deadline().is_none() && !is_readable(&node, 0));
    let (mut stream, handle) = node.connect();
    node.talk(&stream, &request(b'r', 1), 1);
    node.pass(2 * TICK);
    assert_eq!((node.reactors[0].0.deadline(), is_readable(&node, 0)), (Some(node.now + TICK), false));
    handle.wake();
    assert!(is_readable(&node, 30));
    node.until(|node| !is_readable(node, 0));
    stream.write_all(b"r").unwrap();
    assert!(is_readable(&node, 30));
}

#[test]
fn a_busy_port_is_refused_by_name_and_a_freed_one_binds_at_once() {
    let mut node = Node::new(1, MIB, Limits::default());
    let (_stream, _) = node.connect();
    let address = node.address;
    let message = Listener::bind(address).unwrap_err().to_string();
    assert!(message.starts_with(&format!("cannot listen on {address}: the port is in use")), "{message}");
    drop(node);
    Listener::bind(address).unwrap();
}

#[test]
fn discovery_names_only_addresses_that_the_peer_can_reach() {
    let parse = |text: &str| text.split(' ').map(|each| each.parse().unwrap()).collect::<Vec<SocketAddr>>();
    let listening = parse("0.0.0.0:1 [::]:2 127.0.0.1:3 192.0.2.9:4 [fe80::1]:5 169.254.0.1:6");
    for (local, expected) in [
        ("192.0.2.1:1", "192.0.2.1:1 192.0.2.9:4"),
        ("127.0.0.1:3", "127.0.0.1:1 127.0.0.1:3 192.0.2.9:4"),
        ("[2001:db8::1]:2", "[2001:db8::1]:2 192.0.2.9:4"),
    ] {
        assert_eq!(reachable_addresses(&listening, local.parse().unwrap()), parse(expected));
    }
}
