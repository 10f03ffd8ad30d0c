//! The requests that scrub an aggregate and replace its devices. Both return once the work has begun.

use spillway_engine::status::AggregateStatus;
use spillway_engine::{Engine, Error};

use super::messages::Replacement;
use super::refusal::{Body, Name, Refusal};
use super::routes::{Answer, Node, ask, find};

fn aggregate(engine: &Engine, name: &str) -> Result<AggregateStatus, Error> {
    find("aggregate", name, engine.recent_status()?.aggregates, |aggregate| &aggregate.name)
}

pub(super) async fn show(node: Node, Name(name): Name) -> Answer<AggregateStatus> {
    ask(node, move |engine| aggregate(engine, &name)).await
}

pub(super) async fn scrub(node: Node, Name(name): Name) -> Answer<AggregateStatus> {
    ask(node, move |engine| engine.scrub(&name).and_then(|()| aggregate(engine, &name))).await
}

pub(super) async fn replace(
    node: Node,
    Name(name): Name,
    Body(Replacement { old, new, force }): Body<Replacement>,
) -> Answer<AggregateStatus> {
    if !new.is_absolute() && !new.to_str().is_some_and(spillway_config::Backing::is_nvme_name) {
        return Err(Refusal::invalid(format!("the path {new:?} is relative; give it from the root")));
    }
    ask(node, move |engine| {
        engine.replace_device(&name, &old, new, force)?;
        aggregate(engine, &name)
    })
    .await
}
