//! Management calls between nodes: numbered JSON messages, over one connection from each caller.
//!
//! Both sides beat while they have nothing to say, so a call may take as long as it needs, and yet one
//! to a dead node fails within two seconds.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::handshake::{Credentials, Purpose, Refusal};
use super::network;
use crate::error::Told;
use crate::reactor::peers::BEAT_INTERVAL;
use crate::steward::order::Answer;
use crate::{Error, NodeId, Peer, lock};

/// Room for the routes of the most LUNs that a cluster can have.
const MESSAGE_MAX_BYTES: u32 = 256 << 20;

/// A message is its length and its JSON. One of no length is a beat.
fn encode(message: &impl Serialize) -> Vec<u8> {
    let body = serde_json::to_vec(message).expect("a message is plain data");
    [&(body.len() as u32).to_le_bytes()[..], &body].concat()
}

fn read_message<T: DeserializeOwned>(mut stream: &TcpStream) -> io::Result<T> {
    let mut length = [0; 4];
    while length == [0; 4] {
        stream.read_exact(&mut length)?;
    }
    let mut body = Vec::new();
    stream.take(u32::from_le_bytes(length).min(MESSAGE_MAX_BYTES).into()).read_to_end(&mut body)?;
    Ok(serde_json::from_slice(&body)?)
}

/// Starts a thread that writes until there are no more messages, or the stream fails.
fn start_writer(stream: &TcpStream, messages: Receiver<Vec<u8>>) -> io::Result<()> {
    let mut stream = stream.try_clone()?;
    let write = move || {
        loop {
            let written = match messages.recv_timeout(BEAT_INTERVAL) {
                Ok(message) => stream.write_all(&message),
                Err(RecvTimeoutError::Timeout) => stream.write_all(&[0; 4]),
                Err(RecvTimeoutError::Disconnected) => break,
            };
            if written.is_err() {
                break;
            }
        }
        network::hang_up(&stream);
    };
    thread::Builder::new().name("cluster".into()).spawn(write).map(drop)
}

/// Hands on each call that comes over a connection, in order, until that ends.
pub fn serve<T: DeserializeOwned>(stream: &TcpStream, mut handle: impl FnMut(T, Answer)) {
    let (replies, unsent) = mpsc::channel();
    if start_writer(stream, unsent).is_ok() {
        while let Ok((number, request)) = read_message::<(u64, T)>(stream) {
            let replies = replies.clone();
            handle(
                request,
                Box::new(move |outcome| _ = replies.send(encode(&(number, outcome.map_err(Told::from))))),
            );
        }
    }
    network::hang_up(stream);
}

#[derive(Default)]
struct Line {
    /// Present while a thread dials or reads.
    outbox: Option<Sender<Vec<u8>>>,
    waiting: HashMap<u64, Answer>,
    calls: u64,
    /// Set while the node at an address is silent: calls fail at once, and the dialling goes on behind them.
    silent: Option<String>,
}

pub struct Caller {
    credentials: Credentials,
    lines: Mutex<HashMap<NodeId, Arc<Mutex<Line>>>>,
}

fn unreachable(peer: &Peer, cause: &str) -> Error {
    Error::Unavailable(format!("node {:?} at {} cannot be reached: {cause}", peer.name, peer.address))
}

impl Caller {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, lines: Mutex::default() }
    }

    /// Never blocks. Calls to one node arrive in order, or not at all.
    pub fn call(&self, node: NodeId, peer: &Peer, request: &impl Serialize, answer: Answer) {
        let shared = lock(&self.lines).entry(node).or_default().clone();
        let mut line = lock(&shared);
        if line.outbox.is_none() {
            let (outbox, unsent) = mpsc::channel();
            let (credentials, called, shared) = (self.credentials.clone(), peer.clone(), shared.clone());
            let converse = move || {
                let Err(refusal) = converse(&credentials, (node, &called), &shared, unsent);
                end(&mut lock(&shared), &called, &refusal);
            };
            match thread::Builder::new().name("cluster".into()).spawn(converse) {
                Ok(_) => line.outbox = Some(outbox),
                Err(cause) => return answer(Err(unreachable(peer, &cause.to_string()))),
            }
        }
        if line.silent.as_ref() == Some(&peer.address) {
            return answer(Err(unreachable(peer, "it does not answer")));
        }
        line.calls += 1;
        let number = line.calls;
        line.waiting.insert(number, answer);
        // If the connection has just ended, its thread fails the call.
        line.outbox.iter().for_each(|outbox| _ = outbox.send(encode(&(number, request))));
    }

    /// There is news of a node, so the next call waits to see whether it answers.
    pub fn expect(&self, node: NodeId) {
        lock(&self.lines).get(&node).iter().for_each(|line| lock(line).silent = None);
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        lock(&self.lines).values().for_each(|line| lock(line).outbox = None);
    }
}

fn converse(
    credentials: &Credentials,
    (node, peer): (NodeId, &Peer),
    line: &Mutex<Line>,
    unsent: Receiver<Vec<u8>>,
) -> Result<std::convert::Infallible, Refusal> {
    let stream = network::dial(credentials, node, &peer.address, Purpose::Management)?;
    lock(line).silent = None;
    start_writer(&stream, unsent)?;
    loop {
        let (number, outcome) =
            read_message::<(u64, Result<Value, Told>)>(&stream).inspect_err(|_| network::hang_up(&stream))?;
        let answer = lock(line).waiting.remove(&number);
        answer.into_iter().zip([outcome]).for_each(|(answer, outcome)| answer(outcome.map_err(Error::from)));
    }
}

fn end(line: &mut Line, peer: &Peer, refusal: &Refusal) {
    use io::ErrorKind::{TimedOut, UnexpectedEof, WouldBlock};
    let kind = if let Refusal::Broken(cause) = refusal { Some(cause.kind()) } else { None };
    let is_silent = matches!(kind, Some(TimedOut | WouldBlock));
    let cause = match kind {
        _ if is_silent => "it does not answer".to_owned(),
        Some(UnexpectedEof) => "it closed the connection".to_owned(),
        _ => refusal.to_string(),
    };
    (line.outbox, line.silent) = (None, is_silent.then(|| peer.address.clone()));
    line.waiting.drain().for_each(|(_, answer)| answer(Err(unreachable(peer, &cause))));
}
