//! `/api/store`, in the shapes of the `store.*` nodes.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::store::{self, Number};
use runnel_types::{Code, Fault, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::extract::{Header, IdempotencyKey, JsonBody, Path, Query};
use super::response::LongJson;
use super::schema::{Any, Cursor, Deleted, Limit, Millis, Name, json_type};
use crate::{ApiError, ApiResult, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/store", list_namespaces).doc(
            "store",
            "listStoreNamespaces",
            "The namespaces that hold keys.",
        ),
        Route::rest(Method::GET, "/api/store/{namespace}", list)
            .doc("store", "listKeys", "A namespace's entries, in order of key.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/store/{namespace}/{key}", get)
            .doc("store", "getKey", "A stored value.")
            .errors(&[Code::KEY_NOT_FOUND]),
        Route::rest(Method::PUT, "/api/store/{namespace}/{key}", set)
            .doc("store", "setKey", "Stores a value.")
            .errors(&[Code::VALIDATION_ERROR, Code::CONFLICT]),
        Route::rest(Method::DELETE, "/api/store/{namespace}/{key}", delete)
            .doc("store", "deleteKey", "Deletes a key.")
            .errors(&[Code::KEY_NOT_FOUND]),
        Route::rest(Method::POST, "/api/store/{namespace}/{key}/increment", increment)
            .doc("store", "incrementKey", "Adds to a stored number.")
            .errors(&[Code::VALIDATION_ERROR]),
    ]
}

/// A namespace and a key.
type KeyPath = Path<(String, String)>;

json_type!(
    /// The type of a stored value.
    ValueType, named, |_| { "type": "string", "enum": ["string", "number", "boolean", "json"] }
);

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Namespaces {
    namespaces: Vec<Namespace>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Namespace {
    namespace: String,
    key_count: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct ListQuery {
    prefix: Option<String>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
    #[schemars(with = "Option<Cursor>")]
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct EntryPage {
    items: Vec<StoreEntry>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct StoreEntry {
    #[schemars(with = "String")]
    store_id: Ulid,
    namespace: String,
    key: String,
    #[schemars(with = "Any")]
    value: Value,
    #[schemars(with = "ValueType")]
    value_type: store::ValueType,
    revision: u64,
    #[schemars(with = "Option<Millis>")]
    expires_at: Option<Timestamp>,
    #[schemars(with = "Millis")]
    created_at: Timestamp,
    #[schemars(with = "Millis")]
    updated_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct StoredValue {
    found: bool,
    #[schemars(with = "Any")]
    value: Value,
    #[schemars(with = "ValueType")]
    value_type: store::ValueType,
    revision: u64,
    #[schemars(with = "Option<Millis>")]
    expires_at: Option<Timestamp>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Setting {
    #[schemars(with = "Any")]
    value: Value,
    #[schemars(with = "Option<ValueType>")]
    value_type: Option<store::ValueType>,
    #[schemars(range(min = 1, max = 31_536_000))]
    ttl_seconds: Option<u64>,
    /// 0 means that the key must be absent.
    if_revision: Option<u64>,
    #[schemars(with = "Option<Name>")]
    idempotency_key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct SetResult {
    revision: u64,
    created: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Addition {
    #[serde(default = "one")]
    by: serde_json::Number,
    #[schemars(extend("default" = 0))]
    initial: Option<serde_json::Number>,
    #[schemars(with = "Option<Name>")]
    idempotency_key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct IncrementResult {
    #[schemars(with = "f64")]
    value: Number,
    revision: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct DeleteQuery {
    #[schemars(with = "Option<Name>")]
    idempotency_key: Option<String>,
}

fn one() -> serde_json::Number {
    1.into()
}

async fn list_namespaces(access: Access) -> ApiResult<Json<Namespaces>> {
    let found = store::namespaces(&access).await?.into_iter();
    let namespaces = found.map(|found| Namespace { namespace: found.namespace, key_count: found.count }).collect();
    Ok(Json(Namespaces { namespaces }))
}

async fn list(
    access: Access,
    Path(namespace): Path<String>,
    Query(ListQuery { prefix, limit, cursor }): Query<ListQuery>,
) -> ApiResult<LongJson<EntryPage>> {
    let page = store::list(&access, store::List { namespace, prefix, limit, cursor }).await?;
    LongJson::of(
        &access,
        EntryPage { items: page.items.into_iter().map(StoreEntry::from).collect(), next_cursor: page.next_cursor },
    )
    .await
}

async fn get(access: Access, Path((namespace, key)): KeyPath) -> ApiResult<Json<StoredValue>> {
    let entry = store::get(&access, store::Get { namespace: namespace.clone(), key: key.clone() }).await?;
    let store::StoreEntry { value, value_type, revision, expires_at, .. } =
        entry.ok_or_else(|| not_found(&namespace, &key))?;
    Ok(Json(StoredValue { found: true, value, value_type, revision, expires_at }))
}

async fn set(
    access: Access,
    Path((namespace, key)): KeyPath,
    Header(header, _): Header<IdempotencyKey>,
    JsonBody(body): JsonBody<Setting>,
) -> ApiResult<Json<SetResult>> {
    let Setting { value, value_type, ttl_seconds, if_revision, idempotency_key } = body;
    let idempotency_key = idempotency_key.or(header);
    let request = store::Set { namespace, key, value, value_type, ttl_seconds, if_revision, idempotency_key };
    let store::Written { revision, created } = store::set(&access, request).await?;
    Ok(Json(SetResult { revision, created }))
}

async fn increment(
    access: Access,
    Path((namespace, key)): KeyPath,
    Header(header, _): Header<IdempotencyKey>,
    JsonBody(body): JsonBody<Addition>,
) -> ApiResult<Json<IncrementResult>> {
    let (by, initial) = (Number::from(&body.by), body.initial.as_ref().map_or(Number::Int(0), Number::from));
    let request = store::Increment { namespace, key, by, initial, idempotency_key: body.idempotency_key.or(header) };
    let store::Counter { value, revision } = store::increment(&access, request).await?;
    Ok(Json(IncrementResult { value, revision }))
}

async fn delete(
    access: Access,
    Path((namespace, key)): KeyPath,
    Header(header, _): Header<IdempotencyKey>,
    Query(query): Query<DeleteQuery>,
) -> ApiResult<Json<Deleted>> {
    let idempotency_key = query.idempotency_key.or(header);
    let request = store::Delete { namespace: namespace.clone(), key: key.clone(), idempotency_key };
    if store::delete(&access, request).await? { Ok(Json(Deleted::YES)) } else { Err(not_found(&namespace, &key)) }
}

impl From<store::StoreEntry> for StoreEntry {
    fn from(found: store::StoreEntry) -> Self {
        let store::StoreEntry {
            store_id,
            namespace,
            key,
            value,
            value_type,
            revision,
            expires_at,
            created_at,
            updated_at,
        } = found;
        Self { store_id, namespace, key, value, value_type, revision, expires_at, created_at, updated_at }
    }
}

fn not_found(namespace: &str, key: &str) -> ApiError {
    Fault::new(Code::KEY_NOT_FOUND, format!("there is no key `{key}` in `{namespace}`, or it has expired")).into()
}
