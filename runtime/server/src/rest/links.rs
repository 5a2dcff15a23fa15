//! `/api/links`, in the shapes of the `links.*` nodes.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::links::{self, Direction};
use runnel_types::{Code, Fault, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::extract::{Header, IdempotencyKey, JsonBody, Path, Query};
use super::response::LongJson;
use super::schema::{Cursor, Limit, Millis, Name, Object, json_type};
use crate::{ApiResult, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/links", list_namespaces).doc(
            "links",
            "listLinkNamespaces",
            "The namespaces that hold links.",
        ),
        Route::rest(Method::GET, "/api/links/{namespace}", list)
            .doc("links", "listLinks", "A namespace's links, oldest first.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::POST, "/api/links/{namespace}", upsert)
            .doc("links", "upsertLink", "Links two things, or replaces the attributes of their link.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::DELETE, "/api/links/{namespace}", delete)
            .doc("links", "deleteLinks", "Deletes the links that match. It needs a whole `from` or a whole `to`.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/links/{namespace}/lookup", lookup)
            .doc("links", "lookUpLinks", "What a thing is linked to.")
            .errors(&[Code::VALIDATION_ERROR]),
    ]
}

json_type!(
    /// The id of an entity in another system.
    EntityId, inline, |_| { "type": ["string", "integer"], "minLength": 1, "maxLength": 256 }
);

json_type!(
    /// The direction in which a lookup follows links.
    DirectionName, inline, |_| { "type": "string", "enum": ["forward", "reverse", "either"], "default": "forward" }
);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `type` and `id`")]
struct Entity {
    #[schemars(with = "Name")]
    r#type: String,
    #[schemars(with = "EntityId")]
    id: Value,
}

impl Entity {
    /// Other systems' ids are often numbers, and the nodes take those as their digits too.
    fn parse(self, field: &str) -> Result<links::Entity, Fault> {
        let id = match self.id {
            Value::String(text) => text,
            Value::Number(number) if !number.is_f64() => number.to_string(),
            _ => {
                return Err(Fault::new(Code::VALIDATION_ERROR, format!("`{field}.id` must be text or a whole number")));
            }
        };
        Ok(links::Entity { kind: self.r#type, id })
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Namespaces {
    namespaces: Vec<Namespace>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Namespace {
    namespace: String,
    link_count: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct ListQuery {
    #[serde(alias = "from_type")]
    #[schemars(with = "Option<Name>")]
    left_type: Option<String>,
    #[serde(alias = "to_type")]
    #[schemars(with = "Option<Name>")]
    right_type: Option<String>,
    #[schemars(with = "Option<Name>")]
    relation: Option<String>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
    #[schemars(with = "Option<Cursor>")]
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct LinkPage {
    items: Vec<StoredLink>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Link")]
struct StoredLink {
    #[schemars(with = "String")]
    link_id: Ulid,
    namespace: String,
    #[schemars(with = "Entity")]
    from: links::Entity,
    #[schemars(with = "Entity")]
    to: links::Entity,
    relation: String,
    #[schemars(with = "Object")]
    attributes: Value,
    #[schemars(with = "Millis")]
    created_at: Timestamp,
    #[schemars(with = "Millis")]
    updated_at: Timestamp,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Link {
    from: Entity,
    to: Entity,
    #[schemars(with = "Option<Name>")]
    relation: Option<String>,
    #[schemars(with = "Option<Object>")]
    attributes: Option<Value>,
    #[schemars(with = "Option<Name>")]
    idempotency_key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct UpsertResult {
    #[schemars(with = "String")]
    link_id: Ulid,
    created: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct LookupQuery {
    #[schemars(with = "Name")]
    r#type: String,
    #[schemars(with = "Name")]
    id: String,
    #[serde(default)]
    #[schemars(with = "DirectionName")]
    direction: Direction,
    #[schemars(with = "Option<Name>")]
    relation: Option<String>,
    #[serde(alias = "right_type")]
    #[schemars(with = "Option<Name>")]
    to_type: Option<String>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Matches {
    matches: Vec<Match>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Match {
    #[schemars(with = "String")]
    link_id: Ulid,
    r#type: String,
    id: String,
    relation: String,
    #[schemars(with = "Object")]
    attributes: Value,
}

// A misspelt criterion is refused, because ignoring it would delete more than was meant.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct DeleteQuery {
    #[schemars(with = "Option<Name>")]
    from_type: Option<String>,
    #[schemars(with = "Option<Name>")]
    from_id: Option<String>,
    #[schemars(with = "Option<Name>")]
    to_type: Option<String>,
    #[schemars(with = "Option<Name>")]
    to_id: Option<String>,
    #[schemars(with = "Option<Name>")]
    relation: Option<String>,
    #[schemars(with = "Option<Name>")]
    idempotency_key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct DeleteResult {
    deleted_count: u64,
}

async fn list_namespaces(access: Access) -> ApiResult<Json<Namespaces>> {
    let found = links::namespaces(&access).await?.into_iter();
    let namespaces = found.map(|found| Namespace { namespace: found.namespace, link_count: found.count }).collect();
    Ok(Json(Namespaces { namespaces }))
}

async fn list(
    access: Access,
    Path(namespace): Path<String>,
    Query(query): Query<ListQuery>,
) -> ApiResult<LongJson<LinkPage>> {
    let ListQuery { left_type: from_type, right_type: to_type, relation, limit, cursor } = query;
    let page = links::list(&access, links::List { namespace, from_type, to_type, relation, limit, cursor }).await?;
    LongJson::of(
        &access,
        LinkPage { items: page.items.into_iter().map(StoredLink::from).collect(), next_cursor: page.next_cursor },
    )
    .await
}

async fn upsert(
    access: Access,
    Path(namespace): Path<String>,
    Header(header, _): Header<IdempotencyKey>,
    JsonBody(Link { from, to, relation, attributes, idempotency_key }): JsonBody<Link>,
) -> ApiResult<Json<UpsertResult>> {
    let (from, to, idempotency_key) = (from.parse("from")?, to.parse("to")?, idempotency_key.or(header));
    let request = links::Upsert { namespace, from, to, relation, attributes, idempotency_key };
    let links::Upserted { link_id, created } = links::upsert(&access, request).await?;
    Ok(Json(UpsertResult { link_id, created }))
}

async fn lookup(
    access: Access,
    Path(namespace): Path<String>,
    Query(LookupQuery { r#type: kind, id, direction, relation, to_type, limit }): Query<LookupQuery>,
) -> ApiResult<Json<Matches>> {
    let request = links::Lookup { namespace, from: links::Entity { kind, id }, direction, relation, to_type, limit };
    let to_match = |found| {
        let links::Neighbour { link_id, entity, relation, attributes } = found;
        Match { link_id, r#type: entity.kind, id: entity.id, relation, attributes }
    };
    Ok(Json(Matches { matches: links::lookup(&access, request).await?.into_iter().map(to_match).collect() }))
}

async fn delete(
    access: Access,
    Path(namespace): Path<String>,
    Header(header, _): Header<IdempotencyKey>,
    Query(query): Query<DeleteQuery>,
) -> ApiResult<Json<DeleteResult>> {
    let from = optional_entity("from", query.from_type, query.from_id)?;
    let to = optional_entity("to", query.to_type, query.to_id)?;
    let (relation, idempotency_key) = (query.relation, query.idempotency_key.or(header));
    let deleted_count =
        links::delete(&access, links::Delete { namespace, from, to, relation, idempotency_key }).await?;
    Ok(Json(DeleteResult { deleted_count }))
}

impl From<links::Edge> for StoredLink {
    fn from(found: links::Edge) -> Self {
        let links::Edge { link_id, namespace, from, to, relation, attributes, created_at, updated_at } = found;
        Self { link_id, namespace, from, to, relation, attributes, created_at, updated_at }
    }
}

fn optional_entity(end: &str, kind: Option<String>, id: Option<String>) -> Result<Option<links::Entity>, Fault> {
    match (kind, id) {
        (Some(kind), Some(id)) => Ok(Some(links::Entity { kind, id })),
        (None, None) => Ok(None),
        _ => Err(Fault::new(Code::VALIDATION_ERROR, format!("give both `{end}_type` and `{end}_id`, or neither"))),
    }
}
