//! `spillway serve`: runs a node until it is told to stop.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use spillway_config::Config;
use spillway_targets::node::{Node, Origin};

use crate::locate::Location;
use crate::output::{Output, print_line, shell_command};
use crate::{Outcome, connect, systemd};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub fn run(location: &Location, output: Output, force: bool) -> Outcome {
    let (config, origin) = location.to_serve()?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    // The demo has no file to read again, and ends with its terminal.
    if origin != Origin::Demo {
        signals.add_signal(SIGHUP)?;
    }
    // Once this is caught, a write beyond `ulimit -f` fails like any other, instead of ending the process.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let Some(node) = start(&config, &origin, force, &mut signals)? else { return Ok(()) };
    // Hosts are served whether or not anyone hears of it.
    if let Err(error) = announce(&node, &config, &origin, output) {
        tracing::warn!("{error}");
    }
    systemd::notify(&format!("READY=1\nSTATUS=Serving {}", served(&node)));

    while signals.forever().next() == Some(SIGHUP) {
        if let Err(error) = node.reload() {
            tracing::error!("cannot reload: {error}");
        }
    }
    tracing::info!("stopping");
    systemd::notify("STOPPING=1");
    thread::spawn(move || {
        // Ending at any moment is safe; the next start only has more of the log to replay.
        signals
            .forever()
            .find(|&signal| signal != SIGHUP)
            .map(signal_hook::low_level::emulate_default_handler)
    });
    Ok(node.stop()?)
}

/// Waits for what comes by itself, such as etcd after a power cut. `None` if the process is told to stop first.
fn start(config: &Config, origin: &Origin, force: bool, signals: &mut Signals) -> Outcome<Option<Node>> {
    let mut last_cause = String::new();
    loop {
        let cause = match Node::start(config, origin, force) {
            Err(error) if error.is_transient() && config.cluster.is_some() => error.to_string(),
            started => return Ok(Some(started?)),
        };
        if cause != last_cause {
            tracing::warn!("waiting to start: {cause}");
            systemd::notify(&format!("STATUS=Waiting: {}", cause.replace('\n', " ")));
            last_cause = cause;
        }
        thread::sleep(RETRY_INTERVAL);
        if signals.pending().any(|signal| signal != SIGHUP) {
            return Ok(None);
        }
    }
}

fn served(node: &Node) -> String {
    match node.engine().has_routes() {
        true => connect::summary(node.endpoints()),
        false => "no hosts until the catalog has been rebuilt; `spillway status` says how".into(),
    }
}

fn announce(node: &Node, config: &Config, origin: &Origin, output: Output) -> Outcome {
    let ready = format!("ready: node {} serves {}", config.node, served(node));
    if !output.json && !node.engine().has_routes() {
        return print_line(&ready);
    } else if output.json {
        return print_line(&format!("{ready}\n{}", serde_json::to_string(node.endpoints())?));
    }
    let commands = connect::commands(node.endpoints(), &node.engine().table());
    let status = shell_command(&[&program(), "status", "--state-dir", &config.state_dir.to_string_lossy()]);
    let what =
        if *origin == Origin::Demo { "this demo, whose data stays in its state folder" } else { "this node" };
    let page = node
        .endpoints()
        .metrics
        .map(|address| format!("\n\n# The status page is at http://{}/", connect::local(address)));
    print_line(&format!("{ready}\n{commands}\n# Manage {what}:\n{status}{}", page.unwrap_or_default()))
}

/// This program, as a shell in any folder finds it.
fn program() -> String {
    let name = std::env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
    let path = std::env::current_exe().ok().filter(|_| name.contains('/'));
    path.map_or(name, |path| path.to_string_lossy().into_owned())
}
