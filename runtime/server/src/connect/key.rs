//! Converts the messages of `KeyService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::keys;

use super::{Api, MethodContext, each};
use crate::convert;
use crate::proto::*;

impl KeyService for Api {
    methods! {
        key_create(KeyCreateRequest),
        key_list(KeyListRequest),
        key_revoke(KeyRevokeRequest),
    }
}

async fn key_create(
    context: MethodContext,
    KeyCreateRequest { name, roles }: KeyCreateRequest,
) -> Result<KeyCreateResponse> {
    let (made, key) = keys::create(&context.access, name, roles).await?;
    Ok(KeyCreateResponse { key, name: made.name, roles: made.roles })
}

async fn key_list(context: MethodContext, _: KeyListRequest) -> Result<KeyListResponse> {
    let keys = keys::list(&context.access).await?;
    let keys = each(keys, |key| Key { name: key.name, roles: key.roles, created_at: convert::time(key.created_at) });
    Ok(KeyListResponse { keys })
}

async fn key_revoke(context: MethodContext, request: KeyRevokeRequest) -> Result<KeyRevokeResponse> {
    keys::revoke(&context.access, request.name).await?;
    Ok(KeyRevokeResponse {})
}
