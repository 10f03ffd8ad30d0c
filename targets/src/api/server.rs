//! Serves HTTP on the control socket or on a port, from a thread of its own and within fixed limits.

use std::future::poll_fn;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io, net};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{Semaphore, oneshot};
use tokio::{runtime, time};

use super::{EXCHANGE_TIMEOUT, RECEIVE_TIMEOUT, socket};

/// Further clients wait in the socket's queue.
const CONNECTIONS_MAX: usize = 64;
const HEAD_MAX_BYTES: usize = 16 << 10;
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(100);
const MANAGEMENT: Bounds = Bounds { workers: 8, exchange: EXCHANGE_TIMEOUT };

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// Calls into the engine that may block at once.
    pub workers: usize,
    /// From connecting to the end of the answer.
    pub exchange: Duration,
}

type Accept<Listener, Stream, Address> = fn(&Listener, &mut Context) -> Poll<io::Result<(Stream, Address)>>;

/// Dropping it removes its socket, and waits for the calls that are inside the engine.
pub(crate) struct Server {
    path: Option<PathBuf>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    pub fn start(state_dir: &Path, routes: Router) -> io::Result<Self> {
        let listen = || UnixListener::from_std(socket::listen(state_dir)?);
        let mut server = Self::run("api", listen, UnixListener::poll_accept, routes, MANAGEMENT)?;
        server.path = Some(socket::socket_path(state_dir));
        Ok(server)
    }

    /// `listener` must not block.
    pub fn on_port(
        name: &str,
        listener: net::TcpListener,
        routes: Router,
        bounds: Bounds,
    ) -> io::Result<Self> {
        Self::run(name, || TcpListener::from_std(listener), TcpListener::poll_accept, routes, bounds)
    }

    fn run<
        Listener: Send + Sync + 'static,
        Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static,
        Address: Send + 'static,
    >(
        name: &str,
        listen: impl FnOnce() -> io::Result<Listener>,
        accept: Accept<Listener, Stream, Address>,
        routes: Router,
        bounds: Bounds,
    ) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(bounds.workers)
            .thread_name(format!("{name}-worker"))
            .build()?;
        let listener = runtime.block_on(async { listen() })?;
        runtime.spawn(async move {
            let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
            while let Ok(place) = places.clone().acquire_owned().await {
                let Ok((stream, _)) = poll_fn(|context| accept(&listener, context)).await else {
                    time::sleep(ACCEPT_RETRY_INTERVAL).await;
                    continue;
                };
                let exchange = time::timeout(bounds.exchange, exchange(stream, routes.clone()));
                // A client that fails loses its own connection, and knows why.
                tokio::spawn(async move { drop((exchange.await, place)) });
            }
        });
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Self { path: None, running: Some((stop, thread)) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that stays behind is harmless: the next start replaces it.
        _ = self.path.as_ref().map(fs::remove_file);
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) -> hyper::Result<()> {
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(RECEIVE_TIMEOUT)
        .max_buf_size(HEAD_MAX_BYTES)
        .half_close(true)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes))
        .await
}
