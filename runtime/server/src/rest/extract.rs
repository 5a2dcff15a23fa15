//! The extractors of handlers' arguments. Each refuses in the API's own error format, and describes itself for OpenAPI.

use std::convert::Infallible;
use std::marker::PhantomData;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use http::request::Parts;
use runnel_host::api::Access;
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::ApiError;
use super::openapi::{Describe, OperationBuilder};
use crate::App;
use crate::body::RequestMemory;

/// A JSON body within the server's limits, whatever its content type says. An empty body reads as `{}`.
///
/// The name of `T` appears in the message that refuses a body of another shape.
pub(crate) struct JsonBody<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<App> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> Result<Self, ApiError> {
        let (mut head, body) = request.into_parts();
        let (access, memory) =
            (Access::from_request_parts(&mut head, app).await?, RequestMemory::of(&head.extensions)?);
        let bytes = app.body_limit().read(body, &memory, 2).await?;
        let value = if bytes.is_empty() { json!({}) } else { app.parse_json(bytes, &access, &memory).await? };
        serde_json::from_value(value).map(Self).map_err(|error| invalid(format!("the body does not fit: {error}")))
    }
}

/// The parameters in a route's path.
pub struct Path<T>(pub T);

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

/// The query string as pairs, for a handler that parses it itself because names repeat or contain a column's name. The
/// fields of `T` are the parameters that the description lists.
pub(crate) struct QueryPairs<T>(pub(crate) Vec<(String, String)>, pub(crate) PhantomData<T>);

impl<T> FromRequestParts<App> for QueryPairs<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, ApiError> {
        Query::from_request_parts(parts, app).await.map(|Query(pairs)| Self(pairs, PhantomData))
    }
}

/// The name and the description of a request header.
pub(crate) trait HeaderSpec {
    const NAME: &str;
    const DESCRIPTION: &str;
}

/// The value of the optional request header `H`.
pub(crate) struct Header<H>(pub(crate) Option<String>, pub(crate) PhantomData<H>);

impl<H: HeaderSpec> FromRequestParts<App> for Header<H> {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self, Infallible> {
        Ok(Self(parts.headers.get(H::NAME).map(|value| String::from_utf8_lossy(value.as_bytes()).into()), PhantomData))
    }
}

/// The header that a write may have instead of its `idempotency_key`.
pub(crate) struct IdempotencyKey;

impl HeaderSpec for IdempotencyKey {
    const NAME: &str = "Idempotency-Key";
    const DESCRIPTION: &str = "A repeat changes nothing and gives the first result.";
}

/// A body that the handler reads as it arrives. `T` describes it.
pub(crate) struct StreamedBody<T>(pub(crate) Body, pub(crate) PhantomData<T>);

impl<T> FromRequest<App> for StreamedBody<T> {
    type Rejection = Infallible;

    async fn from_request(request: Request, _: &App) -> Result<Self, Infallible> {
        Ok(Self(request.into_body(), PhantomData))
    }
}

/// The names of a path's parameters are in the route's path, so the type adds nothing.
impl<T> Describe for Path<T> {}

impl<T: JsonSchema> Describe for JsonBody<T> {
    fn describe(operation: &mut OperationBuilder) {
        let schema = operation.request_schemas.subschema_for::<T>();
        operation.body("application/json", schema.to_value());
    }
}

impl<T: JsonSchema> Describe for Query<T> {
    fn describe(operation: &mut OperationBuilder) {
        operation.query::<T>();
    }
}

impl<T: JsonSchema> Describe for QueryPairs<T> {
    fn describe(operation: &mut OperationBuilder) {
        operation.query::<T>();
    }
}

impl<H: HeaderSpec> Describe for Header<H> {
    fn describe(operation: &mut OperationBuilder) {
        operation.parameter("header", H::NAME, false, json!({ "type": "string", "description": H::DESCRIPTION }));
    }
}

impl<T: Describe> Describe for StreamedBody<T> {
    fn describe(operation: &mut OperationBuilder) {
        T::describe(operation);
    }
}

fn invalid(message: String) -> ApiError {
    Fault::new(Code::VALIDATION_ERROR, message).into()
}
