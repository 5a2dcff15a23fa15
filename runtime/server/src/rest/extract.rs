//! Parts of a request, refused in the API's own error format.

use axum::extract::{FromRequest, FromRequestParts, Request};
use http::request::Parts;
use runnel_types::{Code, Fault};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::ApiError;
use crate::App;

/// A JSON body within the server's limits, whatever its content type says. An empty body reads as `{}`.
pub(crate) struct JsonBody<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<App> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> Result<Self, ApiError> {
        let bytes = app.body_limit().read(request.into_body()).await?;
        let value = if bytes.is_empty() { json!({}) } else { app.parse_json(&bytes)? };
        serde_json::from_value(value).map(Self).map_err(|error| invalid(format!("the body does not fit: {error}")))
    }
}

/// The parameters in a route's path.
pub(crate) struct Path<T>(pub(crate) T);

impl<T: DeserializeOwned + Send> FromRequestParts<App> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, app).await;
        path.map(|path| Self(path.0)).map_err(|rejection| invalid(rejection.body_text()))
    }
}

/// The query string.
pub(crate) struct Query<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|rejection| invalid(rejection.body_text()))
    }
}

fn invalid(message: String) -> ApiError {
    Fault::new(Code::VALIDATION_ERROR, message).into()
}
