//! Each request, and the engine's call that answers it.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Json, Router};
use serde_json::Value;
use spillway_config::{self as config, Placement};
use spillway_engine::explain::Explanation;
use spillway_engine::status::{LunStatus, Moves, StripeSetStatus, VolumeStatus};
use spillway_engine::{Engine, Error, Event, LunUpdate, MoveOutcome, MoveSpec, Status};

use super::messages::{Growth, LunDeleted, MoreVolumes, MovesBegun, NewLun, NewStripeSet, NodeStatus};
use super::openapi::Api;
use super::refusal::{Body, Name, Refusal};
use super::{aggregates, cluster, hosts, orphans, snapshots};
use crate::endpoints::Endpoints;
use crate::net::Roster;
use crate::node::{Origin, Reloaded};

pub(super) type Answer<T> = Result<Json<T>, Refusal>;
pub(super) type Node = State<Arc<Managed>>;

pub(crate) struct Managed {
    pub engine: Arc<Engine>,
    pub endpoints: Endpoints,
    pub roster: Roster,
    pub origin: Origin,
}

#[rustfmt::skip]
fn api() -> Api {
    Api::new()
        .route("GET /v1/status", status, "The status. For exact space figures, each volume that was written makes a consistency point.")
        .route("GET /v1/status/recent", recent_status, "The status, with space figures up to ten seconds old. Fit for polling.")
        .route("GET /v1/events", events, "The latest decisions and troubles, oldest first.")
        .route("GET /v1/openapi.json", openapi, "This description.")
        .route("POST /v1/config/reload", reload, "Read the configuration file again, and apply its LUNs, stripe sets and rebalancing settings.")
        .route("GET /v1/luns", list_luns, "The LUNs, in order of ID.")
        .route("POST /v1/luns", create_lun, "Create a LUN.")
        .route("GET /v1/luns/{name}", show_lun, "One LUN.")
        .route("PATCH /v1/luns/{name}", update_lun, "Enlarge a LUN, or change its hosts, limits or mode.")
        .route("DELETE /v1/luns/{name}", delete_lun, "Delete a LUN with its data and snapshots.")
        .route("GET /v1/luns/{name}/hosts", hosts::list, "The hosts that are connected to a LUN, on the nodes that answer.")
        .route("POST /v1/luns/{name}/move", move_lun, "Move a LUN, or a range of it. Answers after the cutover.")
        .route("POST /v1/luns/{name}/clone", snapshots::clone, "Make a writable LUN from a snapshot.")
        .route("GET /v1/luns/{name}/snapshots", snapshots::list, "A LUN's snapshots, oldest first.")
        .route("POST /v1/luns/{name}/snapshots", snapshots::create, "Take a snapshot.")
        .route("DELETE /v1/luns/{name}/snapshots/{snapshot}", snapshots::delete, "Delete a snapshot.")
        .route("POST /v1/luns/{name}/snapshots/{snapshot}/restore", snapshots::restore, "Put a snapshot in place of the LUN's data.")
        .route("GET /v1/orphans", orphans::list, "What volumes hold and the catalog does not know.")
        .route("POST /v1/orphans/{number}/adopt", orphans::adopt, "Put an orphan into the catalog, and serve it.")
        .route("DELETE /v1/orphans/{number}", orphans::delete, "Delete an orphan's data.")
        .route("GET /v1/aggregates/{name}", aggregates::show, "One aggregate. Poll this to follow a scrub or a rebuild.")
        .route("POST /v1/aggregates/{name}/scrub", aggregates::scrub, "Begin a scrub.")
        .route("POST /v1/aggregates/{name}/replace", aggregates::replace, "Begin to rebuild a mirror's device on another.")
        .route("POST /v1/aggregates/{name}/relocate", cluster::relocate, "Hand an aggregate to another node, or list the checks for that.")
        .route("POST /v1/nodes/{name}/drain", cluster::drain, "Relocate all of a node's aggregates, and give it none.")
        .route("POST /v1/nodes/{name}/resume", cluster::resume, "End a drain, and bring the node's own aggregates back.")
        .route("GET /v1/moves", moves, "The moves that are under way.")
        .route("GET /v1/rebalance", explain, "What the rebalancer saw in its last window, and what it did.")
                .route("POST /v1/write-caches/reset", reset_write_caches, "Forget which NVMe hosts have turned theirs off.")
        .route("POST /v1/rebalance/pause", pause_rebalancing, "Keep the node from starting moves of its own.")
        .route("POST /v1/rebalance/resume", resume_rebalancing, "Let the node start moves of its own.")
        .route("GET /v1/stripe-sets", list_stripe_sets, "The stripe sets.")
        .route("POST /v1/stripe-sets", create_stripe_set, "Create a stripe set.")
        .route("POST /v1/stripe-sets/{name}/volumes", extend_stripe_set, "Add volumes to a stripe set.")
        .route("POST /v1/volumes/{name}/grow", grow_volume, "Enlarge a volume.")
}

/// The API in OpenAPI 3.1.
pub fn description() -> Value {
    api().description()
}

pub(crate) fn routes(managed: Managed) -> Router {
    let unknown = |status, error| async move || Refusal::new(status, error);
    api()
        .router
        .fallback(unknown(StatusCode::NOT_FOUND, "there is no such path; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(unknown(
            StatusCode::METHOD_NOT_ALLOWED,
            "this path does not take that method; use one that the Allow header lists",
        ))
        .with_state(Arc::new(managed))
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

async fn status(node: Node) -> Answer<NodeStatus> {
    node_status(node, Engine::status).await
}

async fn recent_status(node: Node) -> Answer<NodeStatus> {
    node_status(node, Engine::recent_status).await
}

async fn node_status(node: Node, take: fn(&Engine) -> Result<Status, Error>) -> Answer<NodeStatus> {
    let (endpoints, version) = (node.endpoints.clone(), env!("CARGO_PKG_VERSION").to_owned());
    ask(node, move |engine| Ok(NodeStatus { engine: take(engine)?, endpoints, version })).await
}

async fn events(node: Node) -> Answer<Vec<Event>> {
    ask(node, Engine::events).await
}

async fn openapi(node: Node) -> Answer<Value> {
    ask(node, |_| Ok(description())).await
}

async fn reload(node: Node) -> Answer<Reloaded> {
    let origin = node.origin.clone();
    ask(node, move |engine| origin.reload(engine)).await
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

async fn delete_lun(node: Node, Name(name): Name) -> Answer<LunDeleted> {
    let (roster, origin) = (node.roster.clone(), node.origin.clone());
    ask(node, move |engine| {
        let admitted = engine.table().luns().iter().find(|lun| lun.name == name).map(|lun| lun.hosts.clone());
        let hosts =
            admitted.map(|admitted| hosts::connected(engine, &roster, &admitted).0).unwrap_or_default();
        engine.delete_lun(&name)?;
        if !hosts.is_empty() {
            tracing::warn!(
                "LUN {name:?} was deleted while hosts were connected: {}",
                hosts::name_hosts(&hosts)
            );
        }
        Ok(LunDeleted { is_configured: origin.names_lun(&name), deleted: name, hosts })
    })
    .await
}

async fn move_lun(node: Node, Name(name): Name, Body(spec): Body<MoveSpec>) -> Answer<MovesBegun> {
    ask(node, move |engine| {
        engine
            .begin_move(&name, &spec)
            .map(|MoveOutcome { moves, warning, .. }| MovesBegun { moves, warning })
    })
    .await
}

async fn moves(node: Node) -> Answer<Moves> {
    ask(node, Engine::moves).await
}

async fn explain(node: Node) -> Answer<Explanation> {
    ask(node, Engine::explain).await
}

async fn reset_write_caches(node: Node) -> Answer<()> {
    ask(node, |engine| engine.host_settings().save(spillway_engine::HostSetting::ResetNvme)).await
}

async fn pause_rebalancing(node: Node) -> Answer<Explanation> {
    ask(node, |engine| engine.pause_rebalancing(true).and_then(|()| engine.explain())).await
}

async fn resume_rebalancing(node: Node) -> Answer<Explanation> {
    ask(node, |engine| engine.pause_rebalancing(false).and_then(|()| engine.explain())).await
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
