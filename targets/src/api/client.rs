//! A blocking client of the management API.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use axum::body::{Body, Bytes, to_bytes};
use axum::http::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::{runtime, time};

use super::refusal::Refusal;
use super::{EXCHANGE_TIMEOUT, socket};

type Cause = Box<dyn Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(
        "no node is serving from {}; start one with `spillway serve`, or name yours with --config or --state-dir",
        .0.display()
    )]
    NotServing(PathBuf),
    #[error("cannot open the control socket in {}: {cause}; run this as the node's own user", state_dir.display())]
    Connect { state_dir: PathBuf, cause: io::Error },
    #[error("the node gave no usable answer: {0}; see its log, and `spillway status` for what was done")]
    Exchange(Cause),
    /// The node's own words.
    #[error("{0}")]
    Refused(String),
}

pub struct Client {
    state_dir: PathBuf,
}

impl Client {
    pub fn new(state_dir: &Path) -> Self {
        Self { state_dir: state_dir.to_owned() }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        self.call(Method::GET, path, Body::empty())
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ClientError> {
        self.call(Method::POST, path, json(body)?)
    }

    pub fn patch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, ClientError> {
        self.call(Method::PATCH, path, json(body)?)
    }

    pub fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        self.call(Method::DELETE, path, Body::empty())
    }

    fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: Body) -> Result<T, ClientError> {
        let stream = socket::connect(&self.state_dir).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::ConnectionRefused => {
                ClientError::NotServing(self.state_dir.clone())
            }
            _ => ClientError::Connect { state_dir: self.state_dir.clone(), cause },
        })?;
        let (status, reply) = exchange(stream, method, path, body).map_err(ClientError::Exchange)?;
        let unreadable =
            |error: serde_json::Error| ClientError::Exchange(format!("{status}, {error}").into());
        if status.is_success() {
            return serde_json::from_slice(&reply).map_err(unreadable);
        }
        Err(serde_json::from_slice(&reply)
            .map_or_else(unreadable, |refusal: Refusal| ClientError::Refused(refusal.error)))
    }
}

fn json(body: &impl Serialize) -> Result<Body, ClientError> {
    serde_json::to_vec(body).map(Body::from).map_err(|error| ClientError::Exchange(error.into()))
}

fn exchange(
    stream: UnixStream,
    method: Method,
    path: &str,
    body: Body,
) -> Result<(StatusCode, Bytes), Cause> {
    let request = Request::builder().method(method).uri(path).header(header::HOST, "spillway").body(body)?;
    let exchange = async {
        stream.set_nonblocking(true)?;
        let stream = TokioIo::new(tokio::net::UnixStream::from_std(stream)?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let response = sender.send_request(request).await?;
        Ok((response.status(), to_bytes(Body::new(response.into_body()), usize::MAX).await?))
    };
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { time::timeout(EXCHANGE_TIMEOUT, exchange).await })?
}
