//! Tenants as a whole. A tenant's admin may look at that tenant; everything else needs the operator's key.

use std::sync::Arc;

use runnel_control::Tenant as Record;
pub use runnel_storage::backup::SCHEMA_VERSION;
use ulid::Ulid;

use super::Access;
use crate::Result;
pub use crate::host::Health;

/// A tenant's record, and where it is open.
pub struct TenantInfo {
    /// The tenant's name, limits and state.
    pub record: Arc<Record>,
    /// Whether this instance or another has its database open.
    pub is_open: bool,
    /// The URL of the instance that serves it, if the server has several instances.
    pub instance: Option<String>,
}

/// Creates a tenant, in a group on Turso if one is named.
pub async fn create(access: &Access, name: String, turso_group: Option<String>) -> Result<TenantInfo> {
    access.require_operator()?;
    Ok(describe(access, access.host.create_tenant(name, turso_group).await?))
}

/// Lists the tenants that the key may act in.
pub fn list(access: &Access) -> Result<Vec<TenantInfo>> {
    access.require_admin()?;
    let records = match access.key().tenant {
        None => access.host.control().tenants(),
        Some(_) => vec![access.active_record()?],
    };
    Ok(records.into_iter().map(|record| describe(access, record)).collect())
}

/// Gives one tenant.
pub fn get(access: &Access, name: &str) -> Result<TenantInfo> {
    access.require_admin()?;
    Ok(describe(access, access.record_named(name)?))
}

/// Changes a tenant's limits, with effect at once. Each change is a limit's name and its new value.
pub async fn set_limits(access: &Access, name: String, changes: Vec<(String, String)>) -> Result<TenantInfo> {
    access.require_operator()?;
    Ok(describe(access, access.host.set_limits(name, changes).await?))
}

/// Makes a tenant refuse events and its own keys, until it is resumed.
pub async fn suspend(access: &Access, name: &str) -> Result<TenantInfo> {
    let id = operated_tenant(access, name)?;
    Ok(describe(access, access.host.with_control(move |control| control.suspend(id)).await?))
}

/// Makes a suspended or deleted tenant active again.
pub async fn resume(access: &Access, name: &str) -> Result<TenantInfo> {
    let id = operated_tenant(access, name)?;
    Ok(describe(access, access.host.with_control(move |control| control.resume(id)).await?))
}

/// Deletes a tenant in a way that [`resume`] can undo until the tenant is purged.
pub async fn delete(access: &Access, name: &str) -> Result<TenantInfo> {
    Ok(describe(access, access.host.delete_tenant(operated_tenant(access, name)?).await?))
}

/// Destroys a deleted tenant and its database for good.
pub async fn purge(access: &Access, name: &str) -> Result<()> {
    access.host.purge_tenant(operated_tenant(access, name)?).await
}

/// Brings a tenant's database to this release's schema, as its next use would.
pub async fn migrate(access: &Access, name: &str) -> Result<TenantInfo> {
    Ok(describe(access, access.host.migrate_tenant(operated_tenant(access, name)?).await?))
}

/// Checks a tenant's database. With `thorough` it reads every page.
pub async fn health(access: &Access, name: &str, thorough: bool) -> Result<Health> {
    Ok(access.host.health(operated_tenant(access, name)?, thorough).await)
}

/// The id of the tenant that an operation for the operator names.
pub(super) fn operated_tenant(access: &Access, name: &str) -> Result<Ulid> {
    access.require_operator()?;
    Ok(access.record_named(name)?.id)
}

fn describe(access: &Access, record: Arc<Record>) -> TenantInfo {
    let holder = access.host.control().holder(&record);
    let is_leased = holder.as_ref().is_some_and(|holder| record.owner == Some(holder.id));
    let is_open = access.host.is_open(record.id) || is_leased;
    TenantInfo { record, is_open, instance: holder.map(|holder| holder.url) }
}
