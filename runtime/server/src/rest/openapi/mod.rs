//! `/api/openapi.json`: every REST route, and for a caller with a key the routes of each of its tenant's tables.
//!
//! The routes are listed in `routes.yaml`, in a short form that `expand` turns into OpenAPI. A test fails if a route
//! is missing there.

mod expand;
mod tables;

use std::sync::LazyLock;

use axum::extract::{FromRequestParts, State};
use axum::routing::get;
use axum::{Json, Router};
use http::header::AUTHORIZATION;
use http::request::Parts;
use runnel_storage::tables::List;
use runnel_types::{Code, Fault};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::ApiResult;
use crate::{App, Caller};

/// What `routes.yaml` holds.
#[derive(Clone, Deserialize)]
struct Source {
    /// Operations by path and method.
    paths: Map<String, Value>,
    schemas: Map<String, Value>,
}

static SOURCE: LazyLock<Result<Source, String>> = LazyLock::new(|| {
    // Its few anchors are used so often that the parser would take them for an attack.
    let options = serde_saphyr::options! { budget: serde_saphyr::budget! { enforce_alias_anchor_ratio: false } };
    serde_saphyr::from_str_with_options(include_str!("routes.yaml"), options).map_err(|error| error.to_string())
});

pub(super) fn routes() -> Router<App> {
    Router::new().route("/api/openapi.json", get(describe))
}

async fn describe(State(app): State<App>, mut request: Parts) -> ApiResult<Json<Value>> {
    let mut source = SOURCE.clone().map_err(|error| Fault::new(Code::INTERNAL, error))?;
    if request.headers.contains_key(AUTHORIZATION) {
        let caller = Caller::from_request_parts(&mut request, &app).await?;
        tables::add(&mut source, &caller.perform(List).await?);
    }
    let about = "Management is the Connect API, which its `.proto` files describe. The admin key picks a tenant with \
        the header `Runnel-Tenant`. Fetched with a key, this document has the routes of each of the tenant's tables.";
    Ok(Json(json!({
        "openapi": "3.1.0",
        "info": { "title": "Runnel", "version": env!("CARGO_PKG_VERSION"), "description": about },
        "security": [{ "key": [] }],
        "paths": source.paths.iter().map(|(path, methods)| (path, expand::path(path, methods))).collect::<Value>(),
        "components": {
            "securitySchemes": { "key": { "type": "http", "scheme": "bearer" } },
            "schemas": expand::schema(&source.schemas.into()),
        },
    })))
}
