//! A node that has started while its cluster's catalog cannot be used. It knows no LUN, and hosts must not take
//! that for their LUNs' deletion: so its ports stay closed until it has routes.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use spillway_config::Config;
use spillway_engine::Engine;

use super::front_ends::FrontEnds;
use crate::net::Roster;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Starts the front ends once the engine has routes, unless it is dropped first.
pub(super) struct Standby(Option<(Sender<()>, JoinHandle<()>)>);

impl Standby {
    pub fn start(config: Config, engine: Arc<Engine>, roster: Roster) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let wait = move || {
            while stopped.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if engine.has_routes() {
                    match FrontEnds::bind(&config).and_then(|bound| bound.attach(&engine, &roster)) {
                        Ok(()) => {
                            return tracing::info!("the catalog can be used again, and hosts are served");
                        }
                        Err(error) => return tracing::error!("{error}; restart the node"),
                    }
                }
            }
        };
        Ok(Self(Some((stop, thread::Builder::new().name("standby".into()).spawn(wait)?))))
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A thread that panicked has said so.
            _ = thread.join();
        }
    }
}
