//! Each request, and the engine's call that answers it.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use spillway_config::{self as config, Placement};
use spillway_engine::explain::Explanation;
use spillway_engine::status::{LunStatus, Moves, StripeSetStatus, VolumeStatus};
use spillway_engine::{Engine, Error, Event, LunUpdate, MoveSpec, Status};

use super::messages::{Deleted, Growth, MoreVolumes, MovesBegun, NewLun, NewStripeSet, NodeStatus};
use super::refusal::{Body, Name, Refusal};
use super::{aggregates, snapshots};
use crate::net::Roster;
use crate::node::Endpoints;

pub(super) type Answer<T> = Result<Json<T>, Refusal>;
pub(super) type Node = State<Arc<Managed>>;

pub(super) struct Managed {
    engine: Arc<Engine>,
    endpoints: Endpoints,
    pub roster: Roster,
}

pub(crate) fn routes(engine: Arc<Engine>, endpoints: Endpoints, roster: Roster) -> Router {
    let unknown = |status, error| async move || Refusal::new(status, error);
    Router::new()
        .route("/v1/status", get(|node| status(node, Engine::status)))
        .route("/v1/status/recent", get(|node| status(node, Engine::recent_status)))
        .route("/v1/events", get(events))
        .route("/v1/luns", get(list_luns).post(create_lun))
        .route("/v1/luns/{name}", get(show_lun).patch(update_lun).delete(delete_lun))
        .route("/v1/luns/{name}/move", post(move_lun))
        .route("/v1/luns/{name}/clone", post(snapshots::clone))
        .route("/v1/luns/{name}/snapshots", get(snapshots::list).post(snapshots::create))
        .route("/v1/luns/{name}/snapshots/{snapshot}", delete(snapshots::delete))
        .route("/v1/luns/{name}/snapshots/{snapshot}/restore", post(snapshots::restore))
        .route("/v1/aggregates/{name}", get(aggregates::show))
        .route("/v1/aggregates/{name}/scrub", post(aggregates::scrub))
        .route("/v1/aggregates/{name}/replace", post(aggregates::replace))
        .route("/v1/moves", get(moves))
        .route("/v1/rebalance", get(explain))
        .route("/v1/rebalance/pause", post(|node| pause_rebalancing(node, true)))
        .route("/v1/rebalance/resume", post(|node| pause_rebalancing(node, false)))
        .route("/v1/stripe-sets", get(list_stripe_sets).post(create_stripe_set))
        .route("/v1/stripe-sets/{name}/volumes", post(extend_stripe_set))
        .route("/v1/volumes/{name}/grow", post(grow_volume))
        .fallback(unknown(StatusCode::NOT_FOUND, "there is no such path; docs/api.md lists them"))
        .method_not_allowed_fallback(unknown(
            StatusCode::METHOD_NOT_ALLOWED,
            "this path does not take that method; use one that the Allow header lists",
        ))
        .with_state(Arc::new(Managed { engine, endpoints, roster }))
}

/// Runs `call` on a thread that may block.
pub(super) async fn ask<T: Send + 'static>(
    State(node): Node,
    call: impl FnOnce(&Engine) -> Result<T, Error> + Send + 'static,
) -> Answer<T> {
    let answer = tokio::task::spawn_blocking(move || call(&node.engine)).await;
    Ok(Json(answer.map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))??))
}

pub(super) fn find<T>(what: &str, name: &str, mut all: Vec<T>, name_of: fn(&T) -> &str) -> Result<T, Error> {
    match all.iter().position(|item| name_of(item) == name) {
        Some(index) => Ok(all.swap_remove(index)),
        None => Err(Error::not_found(what, name, all.iter().map(name_of))),
    }
}

pub(super) fn lun(status: Status, name: &str) -> Result<LunStatus, Error> {
    find("LUN", name, status.luns, |lun| &lun.name)
}

fn stripe_set(status: Status, name: &str) -> Result<StripeSetStatus, Error> {
    find("stripe set", name, status.stripe_sets, |set| &set.name)
}

async fn status(node: Node, take: fn(&Engine) -> Result<Status, Error>) -> Answer<NodeStatus> {
    let (endpoints, version) = (node.endpoints.clone(), env!("CARGO_PKG_VERSION").to_owned());
    ask(node, move |engine| Ok(NodeStatus { engine: take(engine)?, endpoints, version })).await
}

async fn events(node: Node) -> Answer<Vec<Event>> {
    ask(node, |engine| Ok(engine.events())).await
}

async fn list_luns(node: Node) -> Answer<Vec<LunStatus>> {
    ask(node, |engine| Ok(engine.status()?.luns)).await
}

async fn show_lun(node: Node, Name(name): Name) -> Answer<LunStatus> {
    ask(node, move |engine| lun(engine.status()?, &name)).await
}

async fn create_lun(node: Node, Body(new): Body<NewLun>) -> Answer<LunStatus> {
    let limits = config::Limits::default().with(new.max_iops, new.max_bandwidth)?;
    let NewLun { name, size_bytes, id, volume, stripe_set, hosts, sector_bytes, read_only, pinned, .. } = new;
    let placement = match (volume, stripe_set) {
        (None, None) => Placement::Automatic,
        (Some(volume), None) => Placement::Volume(volume),
        (None, Some(set)) => Placement::StripeSet(set),
        (Some(_), Some(_)) => return Err(Refusal::invalid("give either a volume or a stripe_set, not both")),
    };
    let (hosts, sector_bytes) = (hosts.checked()?, sector_bytes.unwrap_or(config::SECTOR_DEFAULT_BYTES));
    let spec =
        config::Lun { name, id, size_bytes, placement, hosts, sector_bytes, read_only, pinned, limits };
    ask(node, move |engine| {
        engine.create_lun(&spec)?;
        lun(engine.recent_status()?, &spec.name)
    })
    .await
}

async fn update_lun(node: Node, Name(name): Name, Body(mut update): Body<LunUpdate>) -> Answer<LunStatus> {
    update.hosts = update.hosts.map(config::Hosts::checked).transpose()?;
    ask(node, move |engine| {
        engine.update_lun(&name, update)?;
        lun(engine.recent_status()?, &name)
    })
    .await
}

async fn delete_lun(node: Node, Name(name): Name) -> Answer<Deleted> {
    ask(node, |engine| engine.delete_lun(&name).map(|()| Deleted { deleted: name })).await
}

async fn move_lun(node: Node, Name(name): Name, Body(spec): Body<MoveSpec>) -> Answer<MovesBegun> {
    ask(node, move |engine| Ok(MovesBegun { moves: engine.move_lun(&name, &spec)? })).await
}

async fn moves(node: Node) -> Answer<Moves> {
    ask(node, |engine| Ok(engine.moves())).await
}

async fn explain(node: Node) -> Answer<Explanation> {
    ask(node, |engine| Ok(engine.explain())).await
}

async fn pause_rebalancing(node: Node, paused: bool) -> Answer<Explanation> {
    ask(node, move |engine| engine.pause_rebalancing(paused).map(|()| engine.explain())).await
}

async fn list_stripe_sets(node: Node) -> Answer<Vec<StripeSetStatus>> {
    ask(node, |engine| Ok(engine.recent_status()?.stripe_sets)).await
}

async fn create_stripe_set(node: Node, Body(new): Body<NewStripeSet>) -> Answer<StripeSetStatus> {
    let NewStripeSet { name, volumes, width_bytes, algorithm } = new;
    let width_bytes = width_bytes.unwrap_or(config::STRIPE_WIDTH_DEFAULT_BYTES);
    let set = config::StripeSet { name, volumes, width_bytes, algorithm };
    ask(node, move |engine| {
        engine.create_stripe_set(&set)?;
        stripe_set(engine.recent_status()?, &set.name)
    })
    .await
}

async fn extend_stripe_set(
    node: Node,
    Name(name): Name,
    Body(more): Body<MoreVolumes>,
) -> Answer<StripeSetStatus> {
    ask(node, move |engine| {
        engine.extend_stripe_set(&name, &more.volumes)?;
        stripe_set(engine.recent_status()?, &name)
    })
    .await
}

async fn grow_volume(node: Node, Name(name): Name, Body(growth): Body<Growth>) -> Answer<VolumeStatus> {
    ask(node, move |engine| {
        engine.grow_volume(&name, growth.size_bytes)?;
        find("volume", &name, engine.status()?.volumes, |volume| &volume.name)
    })
    .await
}
