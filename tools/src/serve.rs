//! `spillway serve`: runs a node until it is told to stop.

use std::sync::Arc;
use std::thread;

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use spillway_config::Config;
use spillway_targets::node::{Node, Origin};

use crate::locate::Location;
use crate::output::{Output, print_line, shell_command};
use crate::{Outcome, connect};

pub fn run(location: &Location, output: Output, force: bool) -> Outcome {
    let (config, origin) = location.to_serve()?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    // Once this is caught, a write beyond `ulimit -f` fails like any other, instead of ending the process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let node = Node::start(&config, &origin, force)?;
    // Hosts are served whether or not anyone hears of it.
    if let Err(error) = announce(&node, &config, &origin, output) {
        tracing::warn!("{error}");
    }

    signals.forever().next();
    tracing::info!("stopping");
    thread::spawn(move || {
        // Ending at any moment is safe; the next start only has more of the log to replay.
        signals.forever().next().map(signal_hook::low_level::emulate_default_handler)
    });
    Ok(node.stop()?)
}

fn announce(node: &Node, config: &Config, origin: &Origin, output: Output) -> Outcome {
    let ready = format!("ready: node {} serves {}", config.node, connect::summary(node.endpoints()));
    if output.json {
        return print_line(&format!("{ready}\n{}", serde_json::to_string(node.endpoints())?));
    }
    let commands = connect::commands(node.endpoints(), &node.engine().table());
    let status = shell_command(&[&program(), "status", "--state-dir", &config.state_dir.to_string_lossy()]);
    let what =
        if *origin == Origin::Demo { "this demo, whose data stays in its state folder" } else { "this node" };
    print_line(&format!("{ready}\n{commands}\n# Manage {what}:\n{status}"))
}

/// This program, as a shell in any folder finds it.
fn program() -> String {
    let name = std::env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
    let path = std::env::current_exe().ok().filter(|_| name.contains('/'));
    path.map_or(name, |path| path.to_string_lossy().into_owned())
}
