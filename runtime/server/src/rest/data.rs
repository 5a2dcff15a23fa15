//! What the routes of the store and the links share, and their audit trail.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::routing::get;
use axum::{Json, Router};
use http::request::Parts;
use runnel_storage::data::audit::{self, Entry, Subject};
use runnel_storage::data::{NamespaceCount, Page};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ApiError, ApiResult, Query};
use crate::{App, Caller};

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/audit/store", get(|caller, query| trail(Subject::Store, caller, query)))
        .route("/api/audit/links", get(|caller, query| trail(Subject::Links, caller, query)))
}

/// A caller whose key has the role `admin`.
pub(super) struct Admin(pub(super) Caller);

impl FromRequestParts<App> for Admin {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let caller = Caller::from_request_parts(parts, app).await?;
        caller.require_admin()?;
        Ok(Self(caller))
    }
}

/// The header `Idempotency-Key`, which stands in for a write's `idempotency_key`.
pub(super) struct IdempotencyKey(pub(super) Option<String>);

impl FromRequestParts<App> for IdempotencyKey {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self, Infallible> {
        Ok(Self(parts.headers.get("idempotency-key").map(|key| String::from_utf8_lossy(key.as_bytes()).into())))
    }
}

/// `counted` is the name of each namespace's count.
pub(super) fn namespaces(found: Vec<NamespaceCount>, counted: &str) -> Json<Value> {
    let describe = |one: NamespaceCount| json!({ "namespace": one.namespace, counted: one.count });
    Json(json!({ "namespaces": found.into_iter().map(describe).collect::<Value>() }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    namespace: Option<String>,
    key: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

async fn trail(subject: Subject, Admin(caller): Admin, Query(query): Query<Listing>) -> ApiResult<Json<Page<Entry>>> {
    let Listing { namespace, key, limit, cursor } = query;
    caller.perform(audit::List { subject, namespace, key, limit, cursor }).await.map(Json)
}
