//! The plain settings that a tenant's flows read as `env`.

use runnel_storage::env;
use runnel_storage::quota::exempt;

use super::Access;
use crate::Result;

/// Sets all of these values, or none of them.
pub async fn set(access: &Access, values: Vec<(String, String)>) -> Result<()> {
    let set_all = move |tx: &mut _| values.iter().try_for_each(|(name, value)| env::set(tx, name, value));
    access.open_as_admin().await?.configure(set_all).await
}

/// Lists the names and their values.
pub async fn list(access: &Access) -> Result<Vec<(String, String)>> {
    Ok(access.open_as_admin().await?.read(env::list).await?.into_iter().collect())
}

/// Deletes one value.
pub async fn delete(access: &Access, name: String) -> Result<()> {
    access.open_as_admin().await?.configure(exempt(move |tx| env::delete(tx, &name))).await
}
