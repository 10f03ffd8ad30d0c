//! Applying the configuration file to a node that serves.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spillway_config::Config;
use spillway_engine::{Engine, Error};

use super::Origin;

/// The sections that the engine takes while it runs.
const LIVE: [&str; 3] = ["luns", "stripe_sets", "rebalance"];

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reloaded {
    pub file: PathBuf,
    /// The file's top-level keys that have changed, and apply only at the next start.
    pub needs_restart: Vec<String>,
}

impl Origin {
    /// As the file is now.
    pub(crate) fn names_lun(&self, name: &str) -> bool {
        let Self::File { path, .. } = self else { return false };
        Config::load(path).is_ok_and(|config| config.luns.iter().any(|lun| lun.name == name))
    }

    /// A file with a fault changes nothing.
    pub(crate) fn reload(&self, engine: &Engine) -> Result<Reloaded, Error> {
        let Self::File { path, config: started } = self else {
            let problem = "the demo has no configuration file; use `spillway lun set`, or serve a file";
            return Err(Error::Conflict(problem.into()));
        };
        let config = Config::load(path).map_err(|error| Error::Conflict(error.to_string()))?;
        // `--state-dir` may have overridden the file.
        let config = Config { state_dir: started.state_dir.clone(), ..config };
        let needs_restart = changed_keys(&json!(started), &json!(config));
        engine.reconfigure(&config).map_err(|error| match error {
            Error::NotFound(problem) if !needs_restart.is_empty() => {
                Error::Conflict(format!("{problem}. A new volume needs a restart"))
            }
            error => error,
        })?;
        tracing::info!(file = ?path, "reloaded the configuration");
        if !needs_restart.is_empty() {
            tracing::warn!("these changes apply only at the next start: {}", needs_restart.join(", "));
        }
        Ok(Reloaded { file: path.clone(), needs_restart })
    }
}

fn changed_keys(old: &Value, new: &Value) -> Vec<String> {
    let keys = new.as_object().into_iter().flat_map(|fields| fields.keys());
    let changed = keys.filter(|&key| !LIVE.contains(&key.as_str()) && old[key] != new[key]);
    changed.map(|key| key.trim_end_matches("_bytes").to_owned()).collect()
}
