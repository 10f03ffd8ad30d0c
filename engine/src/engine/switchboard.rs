//! How orders, commands and front ends' calls find their node, and what this node does with those it gets.

use std::collections::HashMap;
use std::net::TcpStream;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::threads::Tender;
use crate::cluster::calls::{self, Caller};
use crate::control::{self, Command, Control, Driver};
use crate::error::Told;
use crate::steward::order::{Answer, Order, Outcome, from_value, to_value};
use crate::steward::{Bulletin, Steward, Threads, Waiter};
use crate::{Chart, Error, Fellows, Listener, NodeId, Peer, Table, lock};

/// Commands and front ends' calls from one node that may be in progress here at once.
const CALLS_MAX: usize = 64;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// With the leader's term.
    Order(u64, Order),
    /// Gives a [`Verdict`].
    Command(Command),
    /// Has the leader do its round now.
    Ring,
    /// Does nothing, and so shows that the node can be reached.
    Knock,
    /// Gives the listener's answer.
    Fellow(Vec<u8>),
}

/// `None` from a node that does not lead.
pub type Verdict = Option<Result<Value, Told>>;

/// The leader, while this node is it.
pub type Office = Mutex<Option<Control<Switchboard>>>;

#[derive(Clone)]
pub struct Switchboard {
    pub own: NodeId,
    pub steward: Arc<Mutex<Steward<Threads>>>,
    pub bulletin: Arc<Bulletin>,
    /// Absent for a node on its own.
    pub caller: Option<Arc<Caller>>,
}

impl Waiter for Switchboard {
    fn receive<T>(&self, answer: &Receiver<T>, timeout: Duration) -> Option<T> {
        Threads.receive(answer, timeout)
    }

    fn now(&self) -> Instant {
        Threads.now()
    }
}

impl Driver for Switchboard {
    fn send(&self, node: NodeId, chart: &Chart, term: u64, order: Order, answer: Answer) {
        match (&self.caller, chart.nodes.get(&node)) {
            _ if node == self.own => lock(&self.steward).obey(term, order, answer),
            (Some(caller), Some(peer)) => caller.call(node, peer, &Request::Order(term, order), answer),
            _ => answer(Err(Error::Unavailable(format!("node number {} is not known", node.0)))),
        }
    }
}

impl Switchboard {
    /// The outcome comes when the node answers, or is found dead.
    pub fn call(&self, node: NodeId, peer: &Peer, request: &Request) -> impl FnOnce() -> Outcome + use<> {
        let (answer, outcome) = mpsc::channel();
        if let Some(caller) = &self.caller {
            caller.call(node, peer, request, Box::new(move |outcome| drop(answer.send(outcome))));
        }
        move || outcome.recv().unwrap_or_else(|_| Err(Error::Unavailable("this node is stopping".into())))
    }
}

impl Fellows for Switchboard {
    fn table(&self) -> Arc<Table> {
        self.bulletin.table()
    }

    fn listen(&self, listener: Arc<dyn Listener>) {
        self.bulletin.listener.get_or_init(|| listener);
    }

    fn call_all(&self, message: &[u8]) -> Vec<(NodeId, Result<Vec<u8>, Error>)> {
        let (chart, request) = (self.table().chart.clone(), Request::Fellow(message.to_vec()));
        let matters = |&(&id, peer): &(&NodeId, &Peer)| {
            id != self.own && (peer.up || chart.sites.values().any(|site| site.node == id))
        };
        let calls: Vec<_> = chart
            .nodes
            .iter()
            .filter(matters)
            .map(|(&id, peer)| (id, self.call(id, peer, &request)))
            .collect();
        calls.into_iter().map(|(id, outcome)| (id, outcome().and_then(from_value))).collect()
    }
}

/// Takes the calls of other nodes.
pub struct Reception {
    pub switchboard: Switchboard,
    pub office: Arc<Office>,
    pub tender: Arc<Tender>,
    /// How many connections each node has made. Orders count on its latest alone, so none overtakes another.
    pub connections: Mutex<HashMap<NodeId, u64>>,
}

impl Reception {
    /// Returns when the connection ends.
    pub fn serve(&self, from: NodeId, stream: &TcpStream) {
        let number = *lock(&self.connections).entry(from).and_modify(|count| *count += 1).or_default();
        let in_progress = Arc::new(());
        calls::serve(stream, |request, answer| {
            let (office, bulletin) = (self.office.clone(), self.switchboard.bulletin.clone());
            let work: Box<dyn FnOnce() -> Value + Send> = match request {
                Request::Order(term, order) => {
                    let mut steward = lock(&self.switchboard.steward);
                    if lock(&self.connections)[&from] == number {
                        steward.obey(term, order, answer);
                    } else {
                        crate::cluster::network::hang_up(stream);
                    }
                    return;
                }
                Request::Ring => {
                    self.tender.wake();
                    return answer(Ok(Value::Null));
                }
                Request::Knock => return answer(Ok(Value::Null)),
                Request::Command(command) => Box::new(move || {
                    to_value(control::execute(&office, command).map(|outcome| outcome.map_err(Told::from)))
                }),
                Request::Fellow(message) => Box::new(move || {
                    to_value(
                        bulletin
                            .listener
                            .get()
                            .map(|listener| listener.hear(from, &message))
                            .unwrap_or_default(),
                    )
                }),
            };
            if Arc::strong_count(&in_progress) > CALLS_MAX {
                return answer(Err(Error::Unavailable(format!(
                    "a node has {CALLS_MAX} calls in progress; try again"
                ))));
            }
            let place = in_progress.clone();
            let run = move || {
                answer(Ok(work()));
                drop(place);
            };
            if thread::Builder::new().name("cluster".into()).spawn(run).is_err() {
                crate::cluster::network::hang_up(stream);
            }
        });
    }
}
