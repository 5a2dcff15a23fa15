//! `/api/store`, in the shapes of the `store.*` nodes.

use axum::routing::{get, post};
use axum::{Json, Router};
use runnel_storage::data::Page;
use runnel_storage::store::{self, Counter, Entry, Number, ValueType, Written};
use runnel_types::{Code, Fault};
use serde::Deserialize;
use serde_json::{Value, json};

use super::data::{Admin, IdempotencyKey, namespaces};
use super::{ApiError, ApiResult, JsonBody, Path, Query};
use crate::App;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/store", get(list_namespaces))
        .route("/api/store/{namespace}", get(list))
        .route("/api/store/{namespace}/{key}", get(show).put(set).delete(delete))
        .route("/api/store/{namespace}/{key}/increment", post(increment))
}

type Slot = Path<(String, String)>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    prefix: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Setting {
    value: Value,
    value_type: Option<ValueType>,
    ttl_seconds: Option<u64>,
    if_revision: Option<u64>,
    idempotency_key: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Addition {
    #[serde(default = "one")]
    by: serde_json::Number,
    initial: Option<serde_json::Number>,
    idempotency_key: Option<String>,
}

fn one() -> serde_json::Number {
    1.into()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Deletion {
    idempotency_key: Option<String>,
}

async fn list_namespaces(Admin(caller): Admin) -> ApiResult<Json<Value>> {
    Ok(namespaces(caller.perform(store::ListNamespaces).await?, "key_count"))
}

async fn list(
    Admin(caller): Admin,
    Path(namespace): Path<String>,
    Query(Listing { prefix, limit, cursor }): Query<Listing>,
) -> ApiResult<Json<Page<Entry>>> {
    caller.perform(store::List { namespace, prefix, limit, cursor }).await.map(Json)
}

async fn show(Admin(caller): Admin, Path((namespace, key)): Slot) -> ApiResult<Json<Value>> {
    let entry = caller.perform(store::Get { namespace: namespace.clone(), key: key.clone() }).await?;
    let Entry { value, value_type, revision, expires_at, .. } = entry.ok_or_else(|| missing(&namespace, &key))?;
    Ok(Json(json!({
        "found": true,
        "value": value,
        "value_type": value_type,
        "revision": revision,
        "expires_at": expires_at,
    })))
}

async fn set(
    Admin(caller): Admin,
    Path((namespace, key)): Slot,
    IdempotencyKey(header): IdempotencyKey,
    JsonBody(body): JsonBody<Setting>,
) -> ApiResult<Json<Written>> {
    let Setting { value, value_type, ttl_seconds, if_revision, idempotency_key } = body;
    let idempotency_key = idempotency_key.or(header);
    let set = store::Set { namespace, key, value, value_type, ttl_seconds, if_revision, idempotency_key };
    caller.perform(set).await.map(Json)
}

async fn increment(
    Admin(caller): Admin,
    Path((namespace, key)): Slot,
    IdempotencyKey(header): IdempotencyKey,
    JsonBody(body): JsonBody<Addition>,
) -> ApiResult<Json<Counter>> {
    let (by, initial) = (Number::from(&body.by), body.initial.as_ref().map_or(Number::Int(0), Number::from));
    let idempotency_key = body.idempotency_key.or(header);
    caller.perform(store::Increment { namespace, key, by, initial, idempotency_key }).await.map(Json)
}

async fn delete(
    Admin(caller): Admin,
    Path((namespace, key)): Slot,
    IdempotencyKey(header): IdempotencyKey,
    Query(query): Query<Deletion>,
) -> ApiResult<Json<Value>> {
    let idempotency_key = query.idempotency_key.or(header);
    let delete = store::Delete { namespace: namespace.clone(), key: key.clone(), idempotency_key };
    if caller.perform(delete).await? { Ok(Json(json!({ "deleted": true }))) } else { Err(missing(&namespace, &key)) }
}

fn missing(namespace: &str, key: &str) -> ApiError {
    Fault::new(Code::KEY_NOT_FOUND, format!("there is no key `{key}` in `{namespace}`, or it has expired")).into()
}
