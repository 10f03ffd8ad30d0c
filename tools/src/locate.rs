//! Finds a command's node from `--config`, `--state-dir`, or neither.

use std::env;
use std::path::{self, Path, PathBuf};

use clap::Args;
use spillway_config::Config;
use spillway_targets::api::Client;
use spillway_targets::node::Origin;

use crate::Outcome;

/// That of the Debian package's service.
const SERVICE_STATE_DIR: &str = "/var/lib/spillway";

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct Location {
    /// The node's configuration file
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The node's state folder [default: the configuration's, or else ~/.local/state/spillway]
    #[arg(long, global = true, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
}

impl Location {
    /// A user who names no node, and has never served one, means the system's service.
    pub fn client(&self) -> Outcome<Client> {
        let (own, service) = (self.state_dir()?, Path::new(SERVICE_STATE_DIR));
        let is_named =
            self.config.is_some() || self.state_dir.is_some() || env::var_os("XDG_STATE_HOME").is_some();
        Ok(Client::new(if is_named || own.exists() || !service.exists() { &own } else { service }))
    }

    /// What to serve: the given file, the file last served from the state folder, or the demo.
    pub fn to_serve(&self) -> Outcome<(Config, Origin)> {
        let file = match &self.config {
            Some(file) => file.clone(),
            None => match Origin::recorded(&self.state_dir()?)? {
                Some(Origin::File { path, .. }) => path,
                Some(Origin::Demo) | None => return Ok((Config::demo(&self.state_dir()?)?, Origin::Demo)),
            },
        };
        let mut config = Config::load(&file)?;
        if self.state_dir.is_some() || self.config.is_none() {
            config.state_dir = self.state_dir()?;
        }
        Ok((config.clone(), Origin::File { path: path::absolute(file)?, config: config.into() }))
    }

    /// The given file, or what was last served from the state folder, even if its file is gone.
    pub fn last_served(&self) -> Outcome<Config> {
        if self.config.is_some() {
            return Ok(self.to_serve()?.0);
        }
        let state_dir = self.state_dir()?;
        match Origin::recorded(&state_dir)? {
            Some(Origin::File { config, .. }) => Ok(Config { state_dir, ..*config }),
            Some(Origin::Demo) => Ok(Config::demo(&state_dir)?),
            None => Err(format!(
                "no node has served from {}; name yours with --config or --state-dir",
                state_dir.display()
            )
            .into()),
        }
    }

    fn state_dir(&self) -> Outcome<PathBuf> {
        match (&self.state_dir, &self.config) {
            (Some(folder), _) => Ok(path::absolute(folder)?.components().collect()),
            (None, Some(file)) => Ok(Config::load(file)?.state_dir),
            (None, None) => user_state_dir(),
        }
    }
}

/// As the XDG base directory specification has it.
fn user_state_dir() -> Outcome<PathBuf> {
    let named = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| Path::is_absolute(path));
    let base = named.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(base.ok_or("there is no home folder to keep state in; give --state-dir DIR")?.join("spillway"))
}
