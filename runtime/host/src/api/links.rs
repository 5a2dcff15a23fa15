//! The links between entities. Every operation needs the role `admin`.

pub use runnel_storage::data::{NamespaceCount, Page};
use runnel_storage::links::ListNamespaces;
pub use runnel_storage::links::{Delete, Direction, Edge, Entity, List, Lookup, Neighbour, Upsert, Upserted};

use super::Access;
use crate::Result;

/// Lists the namespaces that hold links.
pub async fn namespaces(access: &Access) -> Result<Vec<NamespaceCount>> {
    access.perform_as_admin(ListNamespaces).await
}

/// Lists the links of a namespace, oldest first.
pub async fn list(access: &Access, request: List) -> Result<Page<Edge>> {
    access.perform_as_admin(request).await
}

/// Links two entities, or replaces the attributes of their link.
pub async fn upsert(access: &Access, request: Upsert) -> Result<Upserted> {
    access.perform_as_admin(request).await
}

/// Finds the entities that an entity is linked to.
pub async fn lookup(access: &Access, request: Lookup) -> Result<Vec<Neighbour>> {
    access.perform_as_admin(request).await
}

/// Deletes the links that match, and returns their number.
pub async fn delete(access: &Access, request: Delete) -> Result<u64> {
    access.perform_as_admin(request).await
}
