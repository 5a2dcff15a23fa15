//! The key-value store. Every operation needs the role `admin`.

pub use runnel_storage::data::{NamespaceCount, Page};
use runnel_storage::store::ListNamespaces;
pub use runnel_storage::store::{Counter, Delete, Get, Increment, List, Number, Set, StoreEntry, ValueType, Written};

use super::Access;
use crate::Result;

/// Lists the namespaces that hold keys.
pub async fn namespaces(access: &Access) -> Result<Vec<NamespaceCount>> {
    access.perform_as_admin(ListNamespaces).await
}

/// Lists the entries of a namespace in the order of their keys.
pub async fn list(access: &Access, request: List) -> Result<Page<StoreEntry>> {
    access.perform_as_admin(request).await
}

/// Returns the entry of a key, or `None` if the key is absent or has expired.
pub async fn get(access: &Access, request: Get) -> Result<Option<StoreEntry>> {
    access.perform_as_admin(request).await
}

/// Stores a value.
pub async fn set(access: &Access, request: Set) -> Result<Written> {
    access.perform_as_admin(request).await
}

/// Adds to a stored number.
pub async fn increment(access: &Access, request: Increment) -> Result<Counter> {
    access.perform_as_admin(request).await
}

/// Deletes a key, and returns whether it existed.
pub async fn delete(access: &Access, request: Delete) -> Result<bool> {
    access.perform_as_admin(request).await
}
