//! `SecretService`.

use runnel_host::Result;
use runnel_storage::secrets::{self, SealedSecret};

use super::{Api, Call, each};
use crate::proto::*;
use crate::wire;

impl SecretService for Api {
    methods! {
        secret_set(SecretSetRequest),
        secret_list(SecretListRequest),
        secret_delete(SecretDeleteRequest),
        master_key_rotate(MasterKeyRotateRequest),
    }
}

async fn secret_set(call: Call, request: SecretSetRequest) -> Result<Secret> {
    call.tenant().await?.set_secret(request.name, &request.value, &request.hosts).await.map(message)
}

async fn secret_list(call: Call, _: SecretListRequest) -> Result<SecretListResponse> {
    Ok(SecretListResponse { secrets: each(call.tenant().await?.read(secrets::list).await?, message) })
}

async fn secret_delete(call: Call, request: SecretDeleteRequest) -> Result<SecretDeleteResponse> {
    call.tenant().await?.configure(move |tx| secrets::delete(tx, &request.name)).await?;
    Ok(SecretDeleteResponse {})
}

async fn master_key_rotate(call: Call, request: MasterKeyRotateRequest) -> Result<MasterKeyRotateResponse> {
    call.access.require_operator()?;
    call.app.host.with_control(move |control| control.rotate_master_key(request.new_key.as_deref())).await?;
    Ok(MasterKeyRotateResponse { in_file: call.app.host.control().master_key_is_in_file() })
}

fn message(secret: SealedSecret) -> Secret {
    Secret { name: secret.name, hosts: secret.hosts, updated_at: wire::time(secret.updated_at) }
}
