//! Builds the configured front ends, and gives each reactor its share of them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use spillway_config::Config;
use spillway_engine::{Engine, LunKey, Notes};

use super::Error;
use crate::endpoints::{Endpoint, Endpoints};
use crate::fellowship::{self, Fellowship};
use crate::net::{self, Limits, Listener, Roster, Service};
use crate::reservation::{self, Reservations};
use crate::settings::Saver;
use crate::{iscsi, nvme, nvme_tcp};

/// Descriptors for all but connections: devices, rings, the catalog and the API.
const OTHER_FILES: u64 = 256;
const RESERVATIONS_NOTE: &str = "reservations";

/// Front ends that have their ports and secrets, and do not serve yet.
pub(super) struct FrontEnds {
    iscsi: Option<Bound<iscsi::Credentials>>,
    nvme_tcp: Option<Bound<nvme::Credentials>>,
}

struct Bound<Credentials> {
    endpoint: Endpoint,
    listeners: Vec<Listener>,
    credentials: Vec<Credentials>,
}

impl<Credentials> Bound<Credentials> {
    fn new(name: &str, addresses: &[SocketAddr], credentials: Vec<Credentials>) -> Result<Self, Error> {
        let listeners = addresses.iter().copied().map(Listener::bind).collect::<Result<Vec<_>, _>>()?;
        let endpoint =
            Endpoint { name: name.to_owned(), listen: listeners.iter().map(Listener::address).collect() };
        Ok(Self { endpoint, listeners, credentials })
    }

    /// Adds the listeners to `all`, with the service that `make` builds.
    fn serve<S: Service + 'static>(
        self,
        all: &mut Vec<(Listener, Arc<dyn Service>)>,
        roster: &Roster,
        make: impl FnOnce(String, Vec<SocketAddr>, Vec<Credentials>) -> S,
    ) {
        let Endpoint { name, listen } = self.endpoint;
        let service = roster.watch(make(name, listen, self.credentials));
        all.extend(self.listeners.into_iter().map(|listener| (listener, service.clone())));
    }
}

impl FrontEnds {
    pub fn bind(config: &Config) -> Result<Self, Error> {
        let (chap, dh_chap) = (iscsi_credentials(config)?, nvme_credentials(config)?);
        Ok(Self {
            iscsi: config.iscsi.as_ref().map(|on| Bound::new(&on.name, &on.listen, chap)).transpose()?,
            nvme_tcp: config
                .nvme_tcp
                .as_ref()
                .map(|on| Bound::new(&on.name, &on.listen, dh_chap))
                .transpose()?,
        })
    }

    pub fn endpoints(&self) -> Endpoints {
        Endpoints {
            iscsi: self.iscsi.as_ref().map(|bound| bound.endpoint.clone()),
            nvme_tcp: self.nvme_tcp.as_ref().map(|bound| bound.endpoint.clone()),
            metrics: None,
        }
    }

    fn reservations(&self, engine: &Engine) -> io::Result<Arc<Reservations>> {
        let Some(fellows) = engine.fellows() else {
            return Reservations::open(engine.notes(), &engine.table());
        };
        Reservations::shared(engine.notes(), Fellowship::start(fellows, self.endpoints())?)
    }

    pub fn attach(self, engine: &Engine, roster: &Roster) -> Result<(), Error> {
        let reservations = self.reservations(engine).map_err(Error::FrontEnds)?;
        let settings = engine.host_settings();
        let saver = Saver::start(move |setting| settings.save(setting)).map_err(Error::FrontEnds)?;
        let (mut listeners, mut scsi) = (Vec::new(), None);
        if let Some(bound) = self.iscsi {
            bound.serve(&mut listeners, roster, |name, addresses, credentials| {
                let target = iscsi::Target::new(
                    iscsi::Settings { name, addresses, credentials },
                    reservations.clone(),
                );
                scsi.insert(target.server()).saver.get_or_init(|| saver.clone());
                target
            });
        }
        if let Some(bound) = self.nvme_tcp {
            bound.serve(&mut listeners, roster, |name, addresses, credentials| {
                let target = nvme_tcp::Target::new(
                    nvme::Settings { name, addresses, credentials },
                    reservations.clone(),
                );
                target.save_settings_with(saver.clone());
                target
            });
        }
        if let Some(others) = reservations.fellowship() {
            fellowship::listen(others, reservations.clone(), scsi, roster.clone())
                .map_err(Error::FrontEnds)?;
        }
        let shares = net::frontends(listeners, engine.reactor_count(), limits()).map_err(Error::FrontEnds)?;
        // The first reactor accepts for all, so it starts last.
        for (reactor, sockets) in shares.into_iter().enumerate().rev() {
            engine.attach(reactor, Box::new(|| Ok(Box::new(sockets))))?;
        }
        Ok(())
    }
}

impl reservation::Store for Notes {
    fn load(&self, lun: LunKey) -> io::Result<Option<Vec<u8>>> {
        self.get(lun, RESERVATIONS_NOTE).map_err(io::Error::other)
    }

    fn save(&self, lun: LunKey, record: Option<&[u8]>) -> io::Result<()> {
        self.put(lun, RESERVATIONS_NOTE, record).map_err(io::Error::other)
    }

    fn swap(&self, lun: LunKey, old: Option<&[u8]>, new: &[u8]) -> io::Result<bool> {
        Notes::swap(self, lun, RESERVATIONS_NOTE, old, Some(new)).map_err(io::Error::other)
    }
}

/// Raises the limit on open files, and admits no more connections than leave room for our own files.
fn limits() -> Limits {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = if raised.is_ok() { maximum } else { current }.unwrap_or(u64::MAX);
    let room = usize::try_from(files.saturating_sub(OTHER_FILES).max(files / 2)).unwrap_or(usize::MAX);
    let limits = Limits::default();
    if room < limits.connections {
        tracing::warn!(
            "the limit of {files} open files leaves room for {room} connections; raise `ulimit -n`"
        );
    }
    Limits { connections: limits.connections.min(room), ..limits }
}

/// Reads every secret that the configuration names, as a start would.
pub fn check_secrets(config: &Config) -> Result<(), Error> {
    iscsi_credentials(config).and(nvme_credentials(config)).map(drop)
}

fn iscsi_credentials(config: &Config) -> Result<Vec<iscsi::Credentials>, Error> {
    let refused = |error: iscsi::SecretError| Error::Secret(error.into());
    let mut credentials = Vec::new();
    for auth in config.iscsi.iter().flat_map(|iscsi| &iscsi.auth) {
        let secret = iscsi::Secret::read(&auth.secret_file).map_err(refused)?;
        let target_secret = auth.target_secret_file.as_deref().map(|path| secret.read_counterpart(path));
        let target_secret = target_secret.transpose().map_err(refused)?;
        credentials.push(iscsi::Credentials {
            host: auth.host.clone(),
            user: auth.user.clone(),
            secret,
            target: target_secret.map(|secret| (auth.target_user.clone(), secret)),
        });
    }
    Ok(credentials)
}

fn nvme_credentials(config: &Config) -> Result<Vec<nvme::Credentials>, Error> {
    let read = |path| nvme::Secret::read(path).map_err(|error| Error::Secret(error.into()));
    let mut credentials = Vec::new();
    for auth in config.nvme_tcp.iter().flat_map(|nvme_tcp| &nvme_tcp.auth) {
        credentials.push(nvme::Credentials {
            host: auth.host.clone(),
            secret: read(&auth.secret_file)?,
            controller_secret: auth.controller_secret_file.as_deref().map(read).transpose()?,
        });
    }
    Ok(credentials)
}
