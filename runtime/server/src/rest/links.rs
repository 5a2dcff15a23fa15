//! `/api/links`, in the shapes of the `links.*` nodes.

use axum::routing::get;
use axum::{Json, Router};
use runnel_storage::data::Page;
use runnel_storage::links::{self, Direction, Edge, Entity, Neighbour, Upserted};
use runnel_types::{Code, Fault};
use serde::Deserialize;
use serde_json::{Value, json};

use super::data::{Admin, IdempotencyKey, namespaces};
use super::{ApiResult, JsonBody, Path, Query};
use crate::App;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/links", get(list_namespaces))
        .route("/api/links/{namespace}", get(list).post(upsert).delete(delete))
        .route("/api/links/{namespace}/lookup", get(lookup))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    #[serde(alias = "from_type")]
    left_type: Option<String>,
    #[serde(alias = "to_type")]
    right_type: Option<String>,
    relation: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    from: End,
    to: End,
    relation: Option<String>,
    attributes: Option<Value>,
    idempotency_key: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `type` and `id`")]
struct End {
    r#type: String,
    id: Value,
}

impl End {
    /// Other systems' ids are often numbers, and the nodes take those as their digits too.
    fn entity(self, field: &str) -> Result<Entity, Fault> {
        let id = match self.id {
            Value::String(text) => text,
            Value::Number(number) if !number.is_f64() => number.to_string(),
            _ => {
                return Err(Fault::new(Code::VALIDATION_ERROR, format!("`{field}.id` must be text or a whole number")));
            }
        };
        Ok(Entity { kind: self.r#type, id })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Search {
    r#type: String,
    id: String,
    #[serde(default)]
    direction: Direction,
    relation: Option<String>,
    #[serde(alias = "right_type")]
    to_type: Option<String>,
    limit: Option<u32>,
}

/// A misspelt criterion is refused, because dropping it would delete more than was meant.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Selection {
    from_type: Option<String>,
    from_id: Option<String>,
    to_type: Option<String>,
    to_id: Option<String>,
    relation: Option<String>,
    idempotency_key: Option<String>,
}

async fn list_namespaces(Admin(caller): Admin) -> ApiResult<Json<Value>> {
    Ok(namespaces(caller.perform(links::ListNamespaces).await?, "link_count"))
}

async fn list(
    Admin(caller): Admin,
    Path(namespace): Path<String>,
    Query(query): Query<Listing>,
) -> ApiResult<Json<Page<Edge>>> {
    let Listing { left_type: from_type, right_type: to_type, relation, limit, cursor } = query;
    caller.perform(links::List { namespace, from_type, to_type, relation, limit, cursor }).await.map(Json)
}

async fn upsert(
    Admin(caller): Admin,
    Path(namespace): Path<String>,
    IdempotencyKey(header): IdempotencyKey,
    JsonBody(Link { from, to, relation, attributes, idempotency_key }): JsonBody<Link>,
) -> ApiResult<Json<Upserted>> {
    let (from, to, idempotency_key) = (from.entity("from")?, to.entity("to")?, idempotency_key.or(header));
    caller.perform(links::Upsert { namespace, from, to, relation, attributes, idempotency_key }).await.map(Json)
}

async fn lookup(
    Admin(caller): Admin,
    Path(namespace): Path<String>,
    Query(Search { r#type: kind, id, direction, relation, to_type, limit }): Query<Search>,
) -> ApiResult<Json<Value>> {
    let lookup = links::Lookup { namespace, from: Entity { kind, id }, direction, relation, to_type, limit };
    let describe = |Neighbour { link_id, entity: Entity { kind, id }, relation, attributes }| json!({ "link_id": link_id, "type": kind, "id": id, "relation": relation, "attributes": attributes });
    let matches: Value = caller.perform(lookup).await?.into_iter().map(describe).collect();
    Ok(Json(json!({ "matches": matches })))
}

async fn delete(
    Admin(caller): Admin,
    Path(namespace): Path<String>,
    IdempotencyKey(header): IdempotencyKey,
    Query(query): Query<Selection>,
) -> ApiResult<Json<Value>> {
    let (from, to) = (whole("from", query.from_type, query.from_id)?, whole("to", query.to_type, query.to_id)?);
    let (relation, idempotency_key) = (query.relation, query.idempotency_key.or(header));
    let deleted = caller.perform(links::Delete { namespace, from, to, relation, idempotency_key }).await?;
    Ok(Json(json!({ "deleted_count": deleted })))
}

fn whole(end: &str, kind: Option<String>, id: Option<String>) -> Result<Option<Entity>, Fault> {
    match (kind, id) {
        (Some(kind), Some(id)) => Ok(Some(Entity { kind, id })),
        (None, None) => Ok(None),
        _ => Err(Fault::new(Code::VALIDATION_ERROR, format!("give both `{end}_type` and `{end}_id`, or neither"))),
    }
}
