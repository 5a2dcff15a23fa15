//! Errors outside Connect: `{"error": {"code", "message", "details"}}`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use runnel_types::Fault;
use serde_json::{Value, json};

use crate::status;

pub(crate) type ApiResult<T> = Result<T, ApiError>;

/// A fault with its HTTP status.
pub(crate) struct ApiError {
    status: StatusCode,
    pub(crate) fault: Fault,
}

impl ApiError {
    /// The header that HTTP wants with this status.
    fn header(&self) -> Option<(HeaderName, HeaderValue)> {
        let details = &self.fault.details;
        match self.status {
            StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            StatusCode::METHOD_NOT_ALLOWED => {
                let methods: Vec<_> = details["allow"].as_array()?.iter().filter_map(Value::as_str).collect();
                Some((ALLOW, methods.join(", ").parse().ok()?))
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((RETRY_AFTER, details["retry_after_sec"].as_u64().unwrap_or(1).max(1).into()))
            }
            _ => None,
        }
    }
}

impl From<Fault> for ApiError {
    fn from(fault: Fault) -> Self {
        Self { status: status::of(&fault).0, fault }
    }
}

impl From<runnel_storage::Error> for ApiError {
    fn from(error: runnel_storage::Error) -> Self {
        Fault::from(error).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(json!({ "error": self.fault }))).into_response();
        response.headers_mut().extend(self.header());
        response
    }
}
