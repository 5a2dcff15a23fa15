//! The `links.*` nodes.

use runnel_sdk::link::{self, ListOptions, LookupOptions, Selection, UpsertOptions};
use runnel_sdk::values::{Id, Object, present};
use runnel_sdk::{Error, Json, Result, Timestamp, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::store::Nothing;

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Entity {
    #[serde(rename = "type")]
    kind: Id,
    id: Id,
}

impl From<Entity> for link::Entity {
    fn from(entity: Entity) -> Self {
        Self::new(entity.kind, entity.id)
    }
}

impl From<link::Entity> for Entity {
    fn from(entity: link::Entity) -> Self {
        Self { kind: Id(entity.type_), id: Id(entity.id) }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upsert {
    /// The collection that the link is in. The first write creates it.
    namespace: Id,
    /// Where the link starts.
    from: Entity,
    /// Where it ends.
    to: Entity,
    /// What it means. Defaults to `related`.
    relation: Option<String>,
    /// Facts about the link, which replace any earlier ones. Defaults to `{}`.
    attributes: Option<Object>,
    /// A write that repeats this key changes nothing and gives the first write's output.
    idempotency_key: Option<Id>,
}

#[derive(Serialize, JsonSchema)]
pub struct Upserted {
    /// The link's id.
    link_id: String,
    /// False if a link with the same ends and relation existed.
    created: bool,
}

/// Links two things.
#[node(name = "links.upsert")]
pub fn upsert(input: Upsert) -> Result<Upserted> {
    let options = UpsertOptions {
        relation: input.relation,
        attributes: input.attributes.map(|attributes| attributes.0),
        idempotency_key: input.idempotency_key.map(Into::into),
    };
    let upserted = link::upsert(&input.namespace, &input.from.into(), &input.to.into(), options)?;
    Ok(Upserted { link_id: upserted.link_id, created: upserted.created })
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Forward,
    Reverse,
    Either,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Lookup {
    /// The collection to look in.
    namespace: Id,
    /// The thing whose links are wanted.
    from: Entity,
    /// Links that start at it, end at it, or both. Defaults to `forward`.
    direction: Option<Direction>,
    /// Only links with this relation.
    relation: Option<String>,
    /// Only links whose far end has this type.
    to_type: Option<Id>,
    /// Another name for `to_type`.
    right_type: Option<Id>,
    /// The most matches to give. Defaults to 100.
    #[schemars(range(min = 1, max = 200))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct Match {
    link_id: String,
    #[serde(rename = "type")]
    kind: String,
    id: String,
    relation: String,
    attributes: Json,
}

#[derive(Serialize, JsonSchema)]
pub struct Matches {
    /// The far end of each link, oldest first.
    matches: Vec<Match>,
}

/// Finds what a thing is linked to.
#[node(name = "links.lookup")]
pub fn lookup(input: Lookup) -> Result<Matches> {
    if input.to_type.as_ref().zip(input.right_type.as_ref()).is_some_and(|(to, right)| to != right) {
        return Err(Error::invalid("right_type", "it is another name for `to_type`; give only one"));
    }
    let direction = match input.direction {
        None | Some(Direction::Forward) => link::Direction::Forward,
        Some(Direction::Reverse) => link::Direction::Reverse,
        Some(Direction::Either) => link::Direction::Either,
    };
    let to_type = input.to_type.or(input.right_type).map(Into::into);
    let options = LookupOptions { direction, relation: input.relation, to_type, limit: input.limit };
    let found = link::lookup(&input.namespace, &input.from.into(), &options)?;
    let matched = |link::Neighbour { link_id, entity, relation, attributes }| Match {
        link_id,
        kind: entity.type_,
        id: entity.id,
        relation,
        attributes,
    };
    Ok(Matches { matches: found.into_iter().map(matched).collect() })
}

// A criterion that evaluates to null is refused, because dropping it would delete more than was meant.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    /// The collection to delete from.
    namespace: Id,
    /// Only links that start here.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    from: Option<Entity>,
    /// Only links that end here.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    to: Option<Entity>,
    /// Only links with this relation.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    relation: Option<String>,
    /// A write that repeats this key changes nothing and gives the first write's output.
    idempotency_key: Option<Id>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    /// How many links were deleted.
    deleted_count: u64,
}

/// Deletes links. It needs `from`, `to` or both.
#[node(name = "links.delete")]
pub fn delete(input: Delete) -> Result<Deleted> {
    let selection =
        Selection { source: input.from.map(Into::into), target: input.to.map(Into::into), relation: input.relation };
    Ok(Deleted { deleted_count: link::delete(&input.namespace, &selection, input.idempotency_key.as_deref())? })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct List {
    /// The collection to list.
    namespace: Id,
    /// Only links that start at this type.
    left_type: Option<Id>,
    /// Only links that end at this type.
    right_type: Option<Id>,
    /// Only links with this relation.
    relation: Option<String>,
    /// The most items to give. Defaults to 100.
    #[schemars(range(min = 1, max = 200))]
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Item {
    link_id: String,
    namespace: String,
    from: Entity,
    to: Entity,
    relation: String,
    attributes: Json,
    created_at: Timestamp,
    updated_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
pub struct Listed {
    /// The links.
    items: Vec<Item>,
    /// Null on the last page.
    next_cursor: Option<String>,
}

/// Lists links, oldest first.
#[node(name = "links.list")]
pub fn list(input: List) -> Result<Listed> {
    let options = ListOptions {
        source_type: input.left_type.map(Into::into),
        target_type: input.right_type.map(Into::into),
        relation: input.relation,
        limit: input.limit,
        cursor: input.cursor,
    };
    let page = link::list(&input.namespace, &options)?;
    let item = |edge: link::Edge| Item {
        link_id: edge.link_id,
        namespace: edge.namespace,
        from: edge.source.into(),
        to: edge.target.into(),
        relation: edge.relation,
        attributes: edge.attributes,
        created_at: edge.created_at,
        updated_at: edge.updated_at,
    };
    Ok(Listed { items: page.items.into_iter().map(item).collect(), next_cursor: page.next_cursor })
}

#[derive(Serialize, JsonSchema)]
struct Namespace {
    namespace: String,
    link_count: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Namespaces {
    /// In order of name.
    namespaces: Vec<Namespace>,
}

/// Lists the namespaces that hold links.
#[node(name = "links.list_namespaces")]
pub fn list_namespaces(_: Nothing) -> Result<Namespaces> {
    let found = link::list_namespaces()?.into_iter();
    Ok(Namespaces {
        namespaces: found.map(|one| Namespace { namespace: one.namespace, link_count: one.count }).collect(),
    })
}
