//! A connection's two phases, as the socket layer sees them.

use std::sync::Arc;

use spillway_engine::Completion;

use super::Shared;
use super::login::Login;
use super::session::Session;
use crate::net::{self, Close, Io, Peer};

pub enum Connection {
    Login(Box<Login>),
    FullFeature(Box<Session>),
}

impl Connection {
    pub fn new(shared: Arc<Shared>, peer: Peer) -> Self {
        Self::Login(Box::new(Login::new(shared, peer)))
    }
}

impl net::Connection for Connection {
    fn handle_input(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        if let Self::Login(login) = self
            && let Some(session) = login.handle_input(io)?
        {
            *self = Self::FullFeature(Box::new(session));
        }
        match self {
            Self::Login(_) => Ok(()),
            Self::FullFeature(session) => session.handle_input(io),
        }
    }

    fn handle_completion(&mut self, io: &mut Io<'_>, completion: Completion) -> Result<(), Close> {
        if let Self::FullFeature(session) = self {
            session.handle_completion(io, completion);
        }
        Ok(())
    }

    fn handle_wake(&mut self, io: &mut Io<'_>) -> Result<(), Close> {
        match self {
            Self::Login(_) => Ok(()),
            Self::FullFeature(session) => session.handle_wake(io),
        }
    }

    fn is_logged_in(&self) -> bool {
        matches!(self, Self::FullFeature(_))
    }
}
