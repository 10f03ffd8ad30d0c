//! A node as a member of a cluster: joining, its links, its rounds, and the way to the leader.

use std::os::unix::fs::MetadataExt;
use std::sync::mpsc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use spillway_config::{self as config, Config};

use super::switchboard::{Office, Reception, Request, Switchboard, Verdict};
use super::threads::Tender;
use crate::cluster::calls::Caller;
use crate::cluster::network::{self, Acceptor};
use crate::cluster::{self, Applicant, Credentials, Membership, Purpose, Secret, View};
use crate::control::{self, Candidate, Command, Settings};
use crate::reactor::Reactor;
use crate::steward::order::{Outcome, from_value};
use crate::steward::{Staff, Steward, Threads};
use crate::{Error, Peer, Site, lock};

/// How long a node waits for a leader to take it in, before its start fails.
const WELCOME_WAIT: Duration = Duration::from_secs(60);
/// How long beyond a lease a command waits for the next leader.
const ELECTION_WAIT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub struct Member {
    pub switchboard: Switchboard,
    pub office: Arc<Office>,
    pub membership: Membership,
    /// What of the node's configuration waits for volumes of other nodes.
    waiting: Mutex<Settings>,
    acceptor: Mutex<Option<Acceptor>>,
}

/// The same for a process and its successor only if that has the state folder's lock in its stead.
fn seat(config: &Config) -> Result<String, Error> {
    let boot =
        fs::read_to_string("/proc/sys/kernel/random/boot_id").map_err(Error::system("read the boot's ID"))?;
    let folder = fs::metadata(&config.state_dir).map_err(Error::system("find the state folder"))?;
    Ok(format!("{}:{}:{}", boot.trim(), folder.dev(), folder.ino()))
}

impl Member {
    pub fn join(
        (config, settings): (&Config, &config::Cluster),
        staff: &Staff<Threads>,
        tender: &Arc<Tender>,
        force: bool,
    ) -> Result<Arc<Self>, Error> {
        let (secret, listener) = (Secret::read(&settings.secret_file)?, network::listen(settings.listen)?);
        let bound = listener.local_addr().map_err(Error::system("find the cluster's port"))?;
        let address = settings.advertise.unwrap_or(bound).to_string();
        let applicant = Applicant { name: config.node.clone(), address, seat: seat(config)?, secret };
        let membership = cluster::join(settings, applicant, tender.alarm(false))?;
        let credentials = membership.credentials.clone();
        let mut steward = Steward::new(
            config,
            credentials.node,
            membership.records(),
            staff.clone(),
            crate::random()?,
            tender.alarm(true),
        );
        steward.force = force;
        let switchboard = Switchboard {
            own: credentials.node,
            bulletin: steward.bulletin(),
            steward: Arc::new(Mutex::new(steward)),
            caller: Some(Arc::new(Caller::new(credentials.clone()))),
        };
        let (office, waiting) = (Arc::<Office>::default(), Mutex::default());
        let member = Self {
            switchboard: switchboard.clone(),
            office: office.clone(),
            membership,
            waiting,
            acceptor: Mutex::new(None),
        };
        member.link_reactors(staff, &credentials)?;

        let reception =
            Reception { switchboard, office, tender: tender.clone(), connections: Mutex::default() };
        let staff = staff.clone();
        let acceptor = Acceptor::start(listener, credentials, move |node, purpose, stream| match purpose {
            Purpose::Management => reception.serve(node, &stream),
            Purpose::Jobs { from_reactor, to_reactor } => {
                let (origin, reactor) = (Site { node, reactor: from_reactor }, usize::from(to_reactor));
                // The node may have had more reactors when the caller heard of it.
                if let Some(stream) = network::polled(stream).ok().filter(|_| reactor < staff.reactors.len())
                {
                    staff.post(reactor, Box::new(move |reactor| reactor.accept(origin, stream)));
                }
            }
        });
        *lock(&member.acceptor) = Some(acceptor.map_err(Error::system("start a thread"))?);
        Ok(Arc::new(member))
    }

    /// Reactors ask a thread to dial for them, and that gives each dial a thread of its own.
    fn link_reactors(&self, staff: &Staff<Threads>, credentials: &Credentials) -> Result<(), Error> {
        let (dial, wanted) = mpsc::channel::<(usize, Site, String)>();
        for index in 0..staff.reactors.len() {
            let (dial, lease) = (dial.clone(), self.membership.lease.clone());
            let dialler =
                Box::new(move |site, address: &str| drop(dial.send((index, site, address.to_owned()))));
            let joined =
                staff.on_reactor(index, move |reactor: &mut Reactor| reactor.join_cluster(lease, dialler));
            staff.wait(joined)?.map_err(Error::system("prepare the links to other nodes"))?;
        }
        let shared = Arc::new((staff.clone(), credentials.clone()));
        let run = move || {
            for (index, site, address) in wanted {
                let own = shared.clone();
                let dial = move || {
                    let purpose = Purpose::Jobs { from_reactor: index as u16, to_reactor: site.reactor };
                    let dialled = network::dial(&own.1, site.node, &address, purpose);
                    let stream = dialled.ok().and_then(|stream| network::polled(stream).ok());
                    own.0.post(index, Box::new(move |reactor| reactor.dialled(site, stream)));
                };
                if thread::Builder::new().name("cluster".into()).spawn(dial).is_err() {
                    shared.0.post(index, Box::new(move |reactor| reactor.dialled(site, None)));
                }
            }
        };
        thread::Builder::new()
            .name("cluster".into())
            .spawn(run)
            .map(drop)
            .map_err(Error::system("start a thread"))
    }

    /// Starts the node's rounds, and waits until the leader has given it its routes and its aggregates.
    pub fn start(self: &Arc<Self>, config: &Config, tender: &Arc<Tender>) -> Result<(), Error> {
        let mut candidate = Candidate {
            config: config.clone(),
            own: self.switchboard.own,
            started: Instant::now(),
            records: self.membership.records(),
            driver: self.switchboard.clone(),
            random: crate::random()?,
            events: Default::default(),
        };
        let (member, mut last_view) = (self.clone(), View::default());
        tender.start(move |has_news| member.round(&mut candidate, &mut last_view, has_news))?;
        let deadline = Instant::now() + WELCOME_WAIT;
        while !lock(&self.switchboard.steward).take_welcome()? {
            if Instant::now() >= deadline {
                let cause = match self.membership.view().leader() {
                    Ok((name, _)) => format!(
                        "its leader {name:?} has not reached this node; see that node's log, and check `cluster.advertise`"
                    ),
                    Err(problem) => problem.to_owned(),
                };
                return Err(Error::Unavailable(format!("cannot join the cluster: {cause}")));
            }
            thread::sleep(RETRY_INTERVAL);
        }
        match self.configure(Settings::of(config)) {
            Err(Error::Unavailable(_) | Error::Deposed) => *lock(&self.waiting) = Settings::of(config),
            configured => configured?,
        }
        Ok(())
    }

    fn round(
        &self,
        candidate: &mut Candidate<Switchboard>,
        last_view: &mut View,
        has_news: bool,
    ) -> Result<(), Error> {
        let view = self.membership.view();
        if view != *last_view {
            self.switchboard
                .caller
                .iter()
                .for_each(|caller| view.members.values().for_each(|member| caller.expect(member.id)));
            view.problem
                .iter()
                .for_each(|problem| tracing::warn!("serving goes on, but nothing can be changed: {problem}"));
            last_view.clone_from(&view);
        }
        let kept = lock(&self.switchboard.steward).tend();
        let led = candidate.tend(&mut lock(&self.office), view);
        if let Ok(Some((id, leader))) = self.leader().map(|leader| leader.filter(|_| has_news)) {
            drop(self.switchboard.call(id, &leader, &Request::Ring));
        }
        let mut waiting = lock(&self.waiting);
        if *waiting != Settings::default()
            && let Ok(Some(outcome)) = self.attempt(&Command::Configure(waiting.clone()))
        {
            *waiting = outcome.and_then(from_value)?;
        }
        kept.and(led)
    }

    pub fn configure(&self, settings: Settings) -> Result<(), Error> {
        let waiting: Settings = from_value(self.command(&Command::Configure(settings))?)?;
        let names =
            waiting.stripe_sets.iter().map(|set| &set.name).chain(waiting.luns.iter().map(|lun| &lun.name));
        if waiting != Settings::default() {
            tracing::info!("these wait for volumes that are not online yet: {:?}", Vec::from_iter(names));
        }
        *lock(&self.waiting) = waiting;
        Ok(())
    }

    /// `None` if it is this node.
    fn leader(&self) -> Result<Option<(crate::NodeId, Peer)>, String> {
        let view = self.membership.view();
        let (name, leader) = view.leader()?;
        let peer = Peer { name: name.to_owned(), address: leader.address.clone(), up: true };
        Ok((leader.id != self.switchboard.own).then_some((leader.id, peer)))
    }

    /// An error, or `None`, means that nothing was done.
    fn attempt(&self, command: &Command) -> Result<Option<Outcome>, Error> {
        let Some((id, leader)) = self.leader().map_err(Error::Unavailable)? else {
            return Ok(control::execute(&self.office, command.clone()));
        };
        if !command.only_reads() {
            self.switchboard.call(id, &leader, &Request::Knock)()?;
        }
        match self.switchboard.call(id, &leader, &Request::Command(command.clone()))()
            .and_then(from_value::<Verdict>)
        {
            Ok(verdict) => Ok(verdict.map(|outcome| outcome.map_err(Error::from))),
            Err(error) if command.only_reads() => Err(error),
            Err(error) => Ok(Some(Err(Error::Unavailable(format!(
                "{error}; `spillway status` shows whether it was done"
            ))))),
        }
    }

    /// Has the leader carry a command out. If that has just died, this waits for the next.
    pub fn command(&self, command: &Command) -> Outcome {
        let deadline = Instant::now() + self.membership.lease.length + ELECTION_WAIT;
        loop {
            let cause = match self.attempt(command) {
                Ok(Some(Err(Error::Deposed))) if command.only_reads() => "the leader is changing".to_owned(),
                Ok(Some(outcome)) => return outcome,
                Ok(None) => "the leader has not taken office; see its log".to_owned(),
                Err(error) => error.to_string(),
            };
            if Instant::now() >= deadline || self.membership.view().problem.is_some() {
                return Err(Error::Unavailable(format!(
                    "the cluster takes no changes now, though hosts are served: {cause}"
                )));
            }
            thread::sleep(RETRY_INTERVAL);
        }
    }

    /// The node's aggregates are closed, so the others can take them at once.
    pub fn leave(&self) {
        lock(&self.acceptor).take();
        self.membership.leave();
    }
}
