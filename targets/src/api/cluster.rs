//! The requests that move aggregates between the nodes of a cluster. Each returns when that is done.

use spillway_engine::RelocationSpec;
use spillway_engine::status::Relocation;

use super::refusal::{Body, Name};
use super::routes::{Answer, Node, ask};

pub(super) async fn relocate(
    node: Node,
    Name(name): Name,
    Body(spec): Body<RelocationSpec>,
) -> Answer<Relocation> {
    ask(node, move |engine| engine.relocate(&name, &spec)).await
}

pub(super) async fn drain(node: Node, Name(name): Name) -> Answer<Vec<Relocation>> {
    ask(node, move |engine| engine.drain_node(&name)).await
}

pub(super) async fn resume(node: Node, Name(name): Name) -> Answer<Vec<Relocation>> {
    ask(node, move |engine| engine.resume_node(&name)).await
}
