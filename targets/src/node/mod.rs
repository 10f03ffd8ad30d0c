//! Assembles a node: the state folder, the engine, the front ends and the management API.
//!
//! Whatever can refuse a start without writing (the lock, the secrets, the ports) is tried first.

mod front_ends;
mod reload;
mod standby;
mod state;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use front_ends::FrontEnds;
pub use front_ends::check_secrets;
pub use reload::Reloaded;
use spillway_config::Config;
use spillway_engine::Engine;
use standby::Standby;
pub use state::{Origin, StateLock};

use crate::api;
use crate::endpoints::Endpoints;
use crate::monitor::Monitor;
use crate::net::{Listener, Roster};

/// A process that was just killed holds its lock and its ports a moment longer.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the state folder {} is in use by {holder}; stop that first, or name another folder", path.display())]
    StateInUse { path: PathBuf, holder: String },
    #[error("cannot use the state folder {}: {cause}; name a folder that this user can write", path.display())]
    State { path: PathBuf, cause: io::Error },
    #[error("cannot read {}: {cause}; name the node's configuration with --config", path.display())]
    Record { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Bind(#[from] crate::net::BindError),
    #[error(transparent)]
    Secret(Box<dyn std::error::Error + Send + Sync>),
    #[error(transparent)]
    Engine(#[from] spillway_engine::Error),
    #[error("cannot start the front ends: {0}")]
    FrontEnds(io::Error),
}

impl Error {
    /// Whether a start that has failed so can succeed later with nothing mended, as when etcd is not up yet.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Engine(spillway_engine::Error::Unavailable(_) | spillway_engine::Error::Deposed))
    }
}

/// A node that serves. Its fields are in the order in which they must end.
pub struct Node {
    standby: Option<Standby>,
    api: api::Server,
    monitor: Option<Monitor>,
    engine: Arc<Engine>,
    endpoints: Endpoints,
    origin: Origin,
    _state: StateLock,
}

impl Node {
    /// With `force`, devices that hold something else are erased.
    pub fn start(config: &Config, origin: &Origin, force: bool) -> Result<Self, Error> {
        let state_dir = &config.state_dir;
        let existing = StateLock::existing(state_dir)?;
        let was_killed = api::socket_path(state_dir).exists();
        let bind = || {
            let metrics = config.metrics.as_ref().map(|metrics| Listener::bind(metrics.listen));
            Ok::<_, Error>((FrontEnds::bind(config)?, metrics.transpose()?))
        };
        let (front_ends, metrics) = if was_killed { outwait_predecessor(bind) } else { bind() }?;
        let is_new = existing.is_none();
        let state = existing.map_or_else(|| StateLock::create(state_dir), Ok)?;
        let engine = Arc::new(Engine::open(config, force).inspect_err(|_| {
            // This succeeds only if the folder is still empty.
            _ = is_new && fs::remove_dir(state_dir).is_ok();
        })?);
        state.record(origin)?;
        let roster = Roster::default();
        let endpoints =
            Endpoints { metrics: metrics.as_ref().map(Listener::address), ..front_ends.endpoints() };
        let standby = if engine.has_routes() {
            front_ends.attach(&engine, &roster).map(|()| None)?
        } else {
            drop(front_ends);
            Some(Standby::start(config.clone(), engine.clone(), roster.clone()).map_err(Error::FrontEnds)?)
        };
        let monitor = metrics.map(|listener| Monitor::start(listener.into_socket(), engine.clone()));
        let monitor = monitor.transpose().map_err(Error::FrontEnds)?;
        let managed = api::Managed {
            engine: engine.clone(),
            endpoints: endpoints.clone(),
            roster,
            origin: origin.clone(),
        };
        let api = api::Server::start(state_dir, api::routes(managed))
            .map_err(|cause| state::unusable(state_dir, cause))?;
        Ok(Self { standby, api, monitor, engine, endpoints, origin: origin.clone(), _state: state })
    }

    pub fn endpoints(&self) -> &Endpoints {
        &self.endpoints
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Applies what can change in the configuration file without a restart.
    pub fn reload(&self) -> Result<Reloaded, Error> {
        Ok(self.origin.reload(&self.engine)?)
    }

    /// Ends every connection, and makes everything durable.
    pub fn stop(self) -> Result<(), Error> {
        drop((self.standby, self.api, self.monitor));
        Ok(self.engine.stop()?)
    }
}

fn outwait_predecessor<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(_) if start.elapsed() < PREDECESSOR_WAIT => thread::sleep(RETRY_INTERVAL),
            result => return result,
        }
    }
}
