//! A tenant's API keys. They are kept in the control database, so these operations do not open the tenant.

pub use runnel_control::Key;
use ulid::Ulid;

use super::Access;
use crate::Result;

/// Creates a key, and gives it with its token. Only a hash of the token is stored, so it cannot be shown again.
pub async fn create(access: &Access, name: String, roles: Vec<String>) -> Result<(Key, String)> {
    let tenant = administered_tenant(access)?;
    // Without this check, any admin could make a key that may change `production`.
    let production_role = &access.record()?.production_role;
    if roles.iter().any(|role| Some(role.trim().to_lowercase()) == *production_role) {
        access.require_production_role()?;
    }
    access.host.with_control(move |control| control.create_key(tenant, &name, &roles)).await
}

/// Lists the keys, without their tokens.
pub async fn list(access: &Access) -> Result<Vec<Key>> {
    let tenant = administered_tenant(access)?;
    access.host.with_control(move |control| control.keys(tenant)).await
}

/// Revokes a key, so that further requests with it are refused.
pub async fn revoke(access: &Access, name: String) -> Result<()> {
    let tenant = administered_tenant(access)?;
    access.host.with_control(move |control| control.revoke_key(tenant, &name)).await
}

fn administered_tenant(access: &Access) -> Result<Ulid> {
    access.require_admin()?;
    Ok(access.active_record()?.id)
}
