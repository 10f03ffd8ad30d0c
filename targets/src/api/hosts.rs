//! Which hosts are connected to a LUN, for the requests that change it under them.

use spillway_engine::{Engine, Error, Hosts};

use super::refusal::Name;
use super::routes::{Answer, Node, ask, lun};
use crate::fellowship::connected_hosts;
use crate::net::Roster;

const HOSTS_NAMED_MAX: usize = 8;

/// Describes each connected host that `hosts` admits. With them comes an error if a node did not say.
pub(super) fn connected(engine: &Engine, roster: &Roster, hosts: &Hosts) -> (Vec<String>, Result<(), Error>) {
    let mut all = roster.admitted_by(hosts);
    let is_complete = engine.fellows().map_or(Ok(()), |fellows| connected_hosts(&*fellows, hosts, &mut all));
    (all, is_complete)
}

/// The first few hosts, for a message.
pub fn name_hosts(hosts: &[String]) -> String {
    let more = (hosts.len() > HOSTS_NAMED_MAX).then(|| format!("{} more", hosts.len() - HOSTS_NAMED_MAX));
    Vec::from_iter(hosts.iter().take(HOSTS_NAMED_MAX).cloned().chain(more)).join(", ")
}

pub(super) async fn list(node: Node, Name(name): Name) -> Answer<Vec<String>> {
    let roster = node.roster.clone();
    ask(node, move |engine| Ok(connected(engine, &roster, &lun(engine.recent_status()?, &name)?.hosts).0))
        .await
}
