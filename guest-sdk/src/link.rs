//! Many-to-many edges between things named by a type and an id. Needs `allow.link`.

use crate::store::{NamespaceCount, Page};
use crate::{Error, Json, Result, Timestamp, host, wit};

pub use wit::link::{Direction, Entity, ListOptions, LookupOptions, Selection, Upserted};

/// What an edge has besides its ends.
#[derive(Clone, Debug, Default)]
pub struct UpsertOptions {
    /// Defaults to `related`.
    pub relation: Option<String>,
    /// An object that replaces the edge's attributes whole. Defaults to `{}`.
    pub attributes: Option<Json>,
    /// A write that repeats this key changes nothing and gives the first write's result.
    pub idempotency_key: Option<String>,
}

/// The far end of an edge.
#[derive(Clone, Debug)]
pub struct Neighbour {
    /// The edge's id.
    pub link_id: String,
    /// The far end.
    pub entity: Entity,
    /// The edge's relation.
    pub relation: String,
    /// The edge's attributes.
    pub attributes: Json,
}

/// A whole edge.
#[derive(Clone, Debug)]
pub struct Edge {
    /// Its id.
    pub link_id: String,
    /// Its namespace.
    pub namespace: String,
    /// Where it starts.
    pub source: Entity,
    /// Where it ends.
    pub target: Entity,
    /// Its relation.
    pub relation: String,
    /// Its attributes.
    pub attributes: Json,
    /// When it was created.
    pub created_at: Timestamp,
    /// When it was last written.
    pub updated_at: Timestamp,
}

/// Creates an edge, or replaces the attributes of the one with the same ends and relation.
pub fn upsert(namespace: &str, source: &Entity, target: &Entity, options: UpsertOptions) -> Result<Upserted> {
    let UpsertOptions { relation, attributes, idempotency_key } = options;
    let options = wit::link::UpsertOptions { relation, attributes: attributes.map(Json::into_text), idempotency_key };
    host::link::upsert(namespace, source, target, &options).map_err(Error::from_host)
}

/// Finds an entity's neighbours, oldest edge first.
pub fn lookup(namespace: &str, entity: &Entity, options: &LookupOptions) -> Result<Vec<Neighbour>> {
    let found = host::link::lookup(namespace, entity, options).map_err(Error::from_host)?;
    let neighbour = |wit::link::Neighbour { link_id, entity, relation, attributes }| {
        Ok(Neighbour { link_id, entity, relation, attributes: Json::from_text(attributes)? })
    };
    found.into_iter().map(neighbour).collect()
}

/// Deletes the edges that match and gives their number.
pub fn delete(namespace: &str, selection: &Selection, idempotency_key: Option<&str>) -> Result<u64> {
    host::link::delete(namespace, selection, idempotency_key).map_err(Error::from_host)
}

/// Lists edges, oldest first.
pub fn list(namespace: &str, options: &ListOptions) -> Result<Page<Edge>> {
    let page = host::link::list_edges(namespace, options).map_err(Error::from_host)?;
    let edge =
        |wit::link::Edge { link_id, namespace, source, target, relation, attributes, created_at, updated_at }| {
            let attributes = Json::from_text(attributes)?;
            Ok(Edge { link_id, namespace, source, target, relation, attributes, created_at, updated_at })
        };
    Ok(Page { items: page.items.into_iter().map(edge).collect::<Result<_>>()?, next_cursor: page.next_cursor })
}

/// Lists the granted namespaces that hold edges.
pub fn list_namespaces() -> Result<Vec<NamespaceCount>> {
    host::link::list_namespaces().map_err(Error::from_host)
}

impl Entity {
    /// The thing of this type that has this id.
    pub fn new(type_: impl Into<String>, id: impl Into<String>) -> Self {
        Self { type_: type_.into(), id: id.into() }
    }
}

/// Forward, with no filter.
impl Default for LookupOptions {
    fn default() -> Self {
        Self { direction: Direction::Forward, relation: None, to_type: None, limit: None }
    }
}

generated_defaults! {
    Selection { source, target, relation }
    ListOptions { source_type, target_type, relation, limit, cursor }
}
