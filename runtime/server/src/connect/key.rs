//! `KeyService`.

use runnel_host::Result;

use super::{Api, Call, each};
use crate::proto::*;
use crate::wire;

impl KeyService for Api {
    methods! {
        key_create(KeyCreateRequest),
        key_list(KeyListRequest),
        key_revoke(KeyRevokeRequest),
    }
}

async fn key_create(call: Call, KeyCreateRequest { name, roles }: KeyCreateRequest) -> Result<KeyCreateResponse> {
    let tenant = call.access.tenant(&call.app)?;
    // Otherwise any admin could make themselves a key for `production`.
    if roles.iter().any(|role| Some(role.trim().to_lowercase()) == tenant.production_role) {
        call.access.require_production_role(&call.app)?;
    }
    let tenant = tenant.id;
    let (made, key) = call.app.host.with_control(move |control| control.create_key(tenant, &name, &roles)).await?;
    Ok(KeyCreateResponse { key, name: made.name, roles: made.roles })
}

async fn key_list(call: Call, _: KeyListRequest) -> Result<KeyListResponse> {
    let tenant = call.tenant_id()?;
    let keys = call.app.host.with_control(move |control| control.keys(tenant)).await?;
    let keys = each(keys, |key| Key { name: key.name, roles: key.roles, created_at: wire::time(key.created_at) });
    Ok(KeyListResponse { keys })
}

async fn key_revoke(call: Call, request: KeyRevokeRequest) -> Result<KeyRevokeResponse> {
    let tenant = call.tenant_id()?;
    call.app.host.with_control(move |control| control.revoke_key(tenant, &request.name)).await?;
    Ok(KeyRevokeResponse {})
}
