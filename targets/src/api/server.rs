//! Serves HTTP on the control socket, from a thread of its own and within fixed limits.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::UnixListener;
use tokio::sync::{Semaphore, oneshot};
use tokio::{runtime, time};

use super::{EXCHANGE_TIMEOUT, RECEIVE_TIMEOUT, socket};

/// Further clients wait in the socket's queue.
const CONNECTIONS_MAX: usize = 64;
const HEAD_MAX_BYTES: usize = 16 << 10;
/// Calls into the engine that may block at once.
const WORKERS_MAX: usize = 8;
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping it removes the socket, and waits for the calls that are inside the engine.
pub(crate) struct Server {
    path: PathBuf,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    pub fn start(state_dir: &Path, routes: Router) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(WORKERS_MAX)
            .thread_name("api-worker")
            .build()?;
        let listener = runtime.block_on(async { UnixListener::from_std(socket::listen(state_dir)?) })?;
        runtime.spawn(accept(listener, routes));
        let (stop, stopped) = oneshot::channel();
        let thread =
            thread::Builder::new().name("api".into()).spawn(move || _ = runtime.block_on(stopped))?;
        Ok(Self { path: socket::socket_path(state_dir), running: Some((stop, thread)) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that stays behind is harmless: the next start replaces it.
        _ = fs::remove_file(&self.path);
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

async fn accept(listener: UnixListener, routes: Router) {
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            time::sleep(ACCEPT_RETRY_INTERVAL).await;
            continue;
        };
        let exchange = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(RECEIVE_TIMEOUT)
            .max_buf_size(HEAD_MAX_BYTES)
            .half_close(true)
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            // A client that fails loses its own connection, and knows why.
            _ = time::timeout(EXCHANGE_TIMEOUT, exchange).await;
            drop(place);
        });
    }
}
