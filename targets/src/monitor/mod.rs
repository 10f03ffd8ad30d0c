//! The read-only port for watching a node: Prometheus metrics, and the status page.

mod chart;
mod history;
mod html;
mod map;
mod metrics;
mod nodes;
mod page;
mod rates;
#[cfg(test)]
mod tests;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Serialize;
use spillway_engine::explain::Explanation;
use spillway_engine::{Engine, Error, Status};

use self::history::{History, Sampler};
pub use self::nodes::{has_leader, node_rows};
use self::page::Page;
pub use self::rates::{LunRate, Rates, ReactorRate, VolumeRate, format_microseconds};
use crate::api::{Bounds, Server};

/// Anyone may connect, so few calls may be inside the engine at once, and none may linger.
const BOUNDS: Bounds = Bounds { workers: 1, exchange: Duration::from_secs(30) };
const HTML: &str = "text/html; charset=utf-8";
const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

struct Watched {
    engine: Arc<Engine>,
    history: Arc<History>,
}

/// Serves until it is dropped.
pub(crate) struct Monitor {
    _server: Server,
    _sampler: Sampler,
}

impl Monitor {
    pub fn start(listener: TcpListener, engine: Arc<Engine>) -> io::Result<Self> {
        let history = Arc::<History>::default();
        let sampler = Sampler::start(engine.clone(), history.clone())?;
        let routes = Router::new()
            .route("/", get(|watched| answer(watched, HTML, |watched| page(watched, true))))
            .route("/still", get(|watched| answer(watched, HTML, |watched| page(watched, false))))
            .route("/metrics", get(|watched| answer(watched, EXPOSITION, metrics)))
            .fallback(async || (StatusCode::NOT_FOUND, "there is no such page; try / or /metrics\n"))
            .with_state(Arc::new(Watched { engine, history }));
        Ok(Self { _server: Server::on_port("monitor", listener, routes, BOUNDS)?, _sampler: sampler })
    }
}

/// Without a leader it is not asked for, since the question would wait for an election.
fn explanation(engine: &Engine, status: &Status) -> Option<Explanation> {
    has_leader(status).then(|| engine.explain().ok()).flatten()
}

fn page(Watched { engine, history }: &Watched, refreshes: bool) -> Result<String, Error> {
    let status = engine.recent_status()?;
    let explanation = explanation(engine, &status);
    let events = explanation.as_ref().and_then(|_| engine.events().ok()).unwrap_or_default();
    Ok(Page { status, explanation, events, samples: history.samples(), refreshes }.render())
}

fn metrics(Watched { engine, .. }: &Watched) -> Result<String, Error> {
    let status = engine.recent_status()?;
    Ok(metrics::render(&status, explanation(engine, &status).as_ref()))
}

async fn answer(
    State(watched): State<Arc<Watched>>,
    content_type: &'static str,
    render: fn(&Watched) -> Result<String, Error>,
) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    let rendered = tokio::task::spawn_blocking(move || render(&watched).map_err(|error| error.to_string()));
    match rendered.await.unwrap_or_else(|error| Err(error.to_string())) {
        Ok(text) => (headers, text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, [(header::REFRESH, "5")], error).into_response(),
    }
}

/// A state or a mode, as the API spells it.
pub fn word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}
