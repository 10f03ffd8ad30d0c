//! How a request is refused, and the extractors that refuse in that form.

use axum::Json;
use axum::body::to_bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spillway_config::{Invalid, parse_name};
use spillway_engine::Error;
use tokio::time::timeout;

use super::RECEIVE_TIMEOUT;

/// Room for the longest list of hosts.
const BODY_MAX_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize, JsonSchema)]
pub(super) struct Refusal {
    #[serde(skip)]
    status: StatusCode,
    /// The cause and the remedy.
    pub error: String,
}

impl Refusal {
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string() }
    }

    pub fn invalid(error: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<Invalid> for Refusal {
    fn from(error: Invalid) -> Self {
        Self::invalid(error)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::Unavailable(_) | Error::Deposed => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

/// A JSON body, whatever content type it claims.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let late =
            |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time; send it at once");
        let unread = |error| {
            let message = format!("cannot read the body: {error}; send at most {BODY_MAX_BYTES} bytes");
            Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message)
        };
        let bytes = timeout(RECEIVE_TIMEOUT, to_bytes(request.into_body(), BODY_MAX_BYTES))
            .await
            .map_err(late)?
            .map_err(unread)?;
        serde_json::from_slice(&bytes).map(Self).map_err(|error| {
            Refusal::invalid(format!("the body is not the JSON that this request takes: {error}"))
        })
    }
}

/// The name in a request's path.
pub(super) struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let Path(name) = Path::<String>::from_request_parts(parts, state).await.map_err(Refusal::invalid)?;
        Ok(Self(parse_name(&name)?))
    }
}

/// The two names in a request's path.
pub(super) struct Names(pub String, pub String);

impl<S: Send + Sync> FromRequestParts<S> for Names {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let Path((first, second)) =
            Path::<(String, String)>::from_request_parts(parts, state).await.map_err(Refusal::invalid)?;
        Ok(Self(parse_name(&first)?, parse_name(&second)?))
    }
}
